"""The data of a block of curves as arrays with a row for each fit, which is what moving in step needs.

Every fit keeps all the points, and one that is missing has no weight.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from trustopt._core import Vector
from trustopt._core.box import Mask
from trustopt._fitting import columns
from trustopt._fitting.data import CURE
from trustopt._fitting.forms_of_x import Model, widened
from trustopt._fitting.weights import PINNING_WEIGHT, Weights
from trustopt._many.each import Slot, filled, slots_in
from trustopt._objectives.foreign import as_floats, mask_of
from trustopt._solve.in_step.algebra import Array

SAME_CURVE = 1e-12
"""Two ways of calling a model agree to this fraction if they do the same."""


class CurveRows:
    """The data, weights and missing points of a block. x, y and sigma have slots, which `arrays` fills."""

    def __init__(self, x: Any, y: Slot, sigma: Any, arrays: Sequence[Any], nan_policy: str | None) -> None:
        self.y, mask = as_floats(arrays[y.number]), mask_of(arrays[y.number])
        self._unobserved = np.zeros(self.y.shape, bool) if mask is None else mask.copy()
        self.faults: list[tuple[Any, str]] = []
        """Masks of the fits that cannot start, with the reason."""
        self.suits = np.ones(len(self.y), bool)
        """The fits that these arrays describe in full."""
        self.weights: Vector | None = None
        self.decorrelation = Weights()
        """For a sigma that is a covariance matrix."""
        if sigma is not None:
            self._read_sigma(sigma, arrays, nan_policy)
        self._x, self.own_x = x, [arrays[slot.number] for slot in slots_in(x)]
        self._dropped = self._read_x(arrays) | (np.isnan(self.y) & ~self._unobserved)
        """The points that a single fit would take out of x as well."""
        self.suits &= all(type(part) is np.ndarray and part.dtype.kind in "biuf" for part in self.own_x)

        if nan_policy == "raise" and self._dropped.any():
            raise ValueError(f"The input contains nan values. {CURE}")
        if nan_policy is None:
            self.faults.append(
                (self._dropped.any(axis=1), "its data have a NaN, and nan_policy is not 'omit'")
            )
        missing = self._dropped | self._unobserved
        self.faults.append(((np.isinf(self.y) & ~missing).any(axis=1), "its ydata have an inf"))
        self.points = self.y.shape[1] - np.count_nonzero(missing, axis=1)
        if missing.any():
            self.y = np.where(missing, 0.0, self.y)
            self.weights = np.where(missing, 0.0, 1.0 if self.weights is None else self.weights)
            self.suits &= ~(missing.any(axis=1) & self.decorrelation.are_correlated)

    def x_of(self, own_x: Sequence[Any]) -> Any:
        """The x of one fit, from its row of each array in `own_x`."""
        if not own_x:
            return self._x
        return filled(self._x, dict(zip([slot.number for slot in slots_in(self._x)], own_x)))

    def weights_of(self, rows: Array) -> Vector:
        """The weights of the points, with a column for each of these fits."""
        return np.ones((self.y.shape[1], rows.size)) if self.weights is None else self.weights[rows].T

    def _read_sigma(self, given: Any, arrays: Sequence[Any], nan_policy: str | None) -> None:
        (count, m), is_own = self.y.shape, isinstance(given, Slot)
        sigma, is_masked = as_floats(filled(given, arrays)), mask_of(filled(given, arrays)) is not None
        if m > 1 and sigma.shape[is_own:] == (m, m):
            if is_own or not np.isfinite(sigma).all():
                self.suits[:] = False
            else:
                self.decorrelation = Weights.of(sigma)
            return
        sigma = np.broadcast_to(sigma.reshape(count, -1) if is_own else sigma, (count, m))
        self._unobserved |= np.isinf(sigma) | (np.isnan(sigma) & (is_masked or nan_policy == "omit"))
        self.weights = np.where(self._unobserved, 0.0, 1 / sigma)
        self.faults.append((~np.isfinite(self.weights).all(axis=1), "its sigma has a 0 or a NaN"))
        # A point above a wide gap in the weights pins the curve, which a single fit knows how to do.
        ascending = np.sort(abs(self.weights), axis=1)
        lighter, heavier = ascending[:, :-1], ascending[:, 1:]
        self.suits &= ~((lighter > 0) & (heavier > PINNING_WEIGHT * lighter)).any(axis=1)

    def _read_x(self, arrays: Sequence[Any]) -> Mask:
        """Gives the points whose x is missing. They get another point's, so that the model stays finite."""
        x, gaps, m = self._x, np.zeros(self.y.shape, bool), self.y.shape[1]
        if isinstance(x, dict) or any(part.dtype == object for part in self.own_x):
            return gaps
        if isinstance(x, Slot):
            numbers = as_floats(arrays[x.number])
        elif self.own_x:
            parts = [as_floats(arrays[p.number] if isinstance(p, Slot) else [p]) for p in x]
            if len({part.shape[1:] for part in parts}) > 1:
                raise ValueError("The parts of xdata have different shapes. Pass them in a dict.")
            numbers = np.stack(np.broadcast_arrays(*parts), axis=1)
        elif isinstance(x, np.ndarray) and not x.dtype.names:
            numbers = as_floats(x)[None]
        else:
            return gaps
        if numbers.ndim > 1 and numbers.shape[-1] == m and (is_nan := np.isnan(numbers)).any():
            lacking = is_nan.any(axis=tuple(range(1, numbers.ndim - 1)), keepdims=True)
            known = np.take_along_axis(numbers, lacking.argmin(axis=-1, keepdims=True), axis=-1)
            numbers, gaps = np.where(lacking, known, numbers), gaps | lacking.reshape(-1, m)
        self._x, self.own_x = (Slot(0, ()), [numbers]) if self.own_x else (numbers[0], [])
        return gaps

    def adapt_to(self, model: Model, row: int) -> None:
        """Asks the model, for one fit, what may be done to x without changing the curve."""
        if not self.own_x:
            self._x = widened(self._x, model)
        x, m = self.x_of([part[row] for part in self.own_x]), self.y.shape[1]
        # A column with labels is slow to compute with, and one of xarray's cannot be recorded.
        has_labels = columns.is_array_like(x) and not isinstance(x, np.ndarray)
        if has_labels and _agree(lambda: model(np.array(x, float)), lambda: model(x)):
            x = self._x = np.array(x, float)
        if self._dropped.any() and columns.has_points(x, (m,)):
            # A model that reads x[0] or x.mean() changes when a single fit drops points from x.
            is_even, is_early = np.arange(m) % 2 == 0, np.arange(m) < m / 2
            if not all(_is_pointwise(model, x, kept) for kept in (is_even, ~is_even, is_early, ~is_early)):
                self.suits &= ~self._dropped.any(axis=1)


def _is_pointwise(model: Model, x: Any, kept: Mask) -> bool:
    return _agree(lambda: model(columns.select(x, kept)), lambda: as_floats(model(x))[kept])


def _agree(first: Callable[[], Any], second: Callable[[], Any]) -> bool:
    try:
        return np.allclose(as_floats(first()), as_floats(second()), SAME_CURVE, 0, equal_nan=True)
    except Exception:  # The model may need its whole grid, or the labels.
        return False
