"""The problems of `curve_fit_many`."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from trustopt._core import Vector
from trustopt._core.box import Mask
from trustopt._fitting import columns
from trustopt._fitting.data import CURE, CurveData
from trustopt._fitting.failures import named_result
from trustopt._fitting.model import Curve, bare_values
from trustopt._fitting.parameters import Parameters, bounds_layout, default_start, read_start
from trustopt._fitting.solve import solve
from trustopt._fitting.weights import PINNING_WEIGHT, Weights
from trustopt._many.each import Each, Numbers, PerFit, Slot, filled, slots_in
from trustopt._many.job import Block, Parameterization
from trustopt._many.objectives import read_many_bounds
from trustopt._many.robust import robust_covariances
from trustopt._many.table import Rows
from trustopt._objectives.foreign import as_floats, mask_of, unit_of
from trustopt._objectives.layout import Layout
from trustopt._objectives.losses import read_loss
from trustopt._result.result import Result
from trustopt._solve.in_step.algebra import MANY, Array
from trustopt._solve.in_step.costs import CostOfMany
from trustopt._solve.in_step.descent import MOST_VARIABLES, Fits
from trustopt._solve.in_step.hopeless import is_hopeless
from trustopt._solve.in_step.verdict import Verdict
from trustopt._tracer import nearby
from trustopt.optimize._curve_runner import CurveRunner
from trustopt.optimize._minpack import as_keywords


@dataclass(frozen=True)
class Curves:
    """x, y and sigma have a slot wherever they differ from fit to fit."""

    model: Callable[..., Any]
    x: Any
    y: Slot
    sigma: Any
    parameters: Parameterization
    absolute_sigma: bool
    nan_policy: str | None
    keywords: Mapping[str, Any]
    """The other keywords of `curve_fit`."""

    @classmethod
    def read(
        cls,
        per_fit: PerFit,
        model: Callable[..., Any],
        data: tuple[Any, Each, Any],
        p0: Any,
        bounds: Any,
        absolute_sigma: bool,
        nan_policy: str | None,
        keywords: Mapping[str, Any],
    ) -> Self:
        """`data` are xdata, ydata and sigma."""
        if nan_policy not in (None, "omit", "raise"):
            raise ValueError(f"nan_policy must be 'omit', 'raise' or None, not {nan_policy!r}.")
        x, y, sigma = map(per_fit.with_slots, data, ("xdata", "ydata", "sigma"))
        if not slots_in(x) and isinstance(x, list | tuple):
            x = np.ma.masked_array(as_floats(x), mask) if (mask := mask_of(x)) is not None else as_floats(x)
        for given in (
            () if sigma is None or not y.shape else (getattr(sigma, "shape", None) or np.shape(sigma),)
        ):
            if not isinstance(sigma, Slot) and given not in ((), (1,), y.shape, 2 * y.shape):
                raise ValueError(
                    f"sigma has shape {given}, but each fit has {y.shape[0]} points. "
                    "If it differs from fit to fit, write sigma=trustopt.each(sigma)."
                )
        names: list[str] = []

        def flatten(given: Any) -> Vector:
            names[:], start = read_start(model, given)
            return start

        start = Numbers.read(per_fit.with_slots(p0, "p0"), flatten)
        if np.ndim(p0) > 1 if isinstance(p0, np.ndarray) else False:
            raise ValueError(
                f"p0 has shape {p0.shape}. For a start for each fit, write p0=trustopt.each(p0)."
            )
        bounds = per_fit.with_slots(bounds, "bounds")
        sides = read_many_bounds(bounds, bounds_layout(bounds, names), len(names), sides_first=True)
        if not (start.slots or sides.slots):
            Parameters.read(model, p0, bounds)
        parameters = Parameterization(Layout(names=names), start, sides)
        return cls(model, x, y, sigma, parameters, absolute_sigma, nan_policy, keywords)

    def block(self, arrays: Sequence[Any], count: int) -> Block:
        return _CurveBlock(self, arrays, count)


class _CurveBlock(Block):
    is_vector = True

    def __init__(self, job: Curves, arrays: Sequence[Any], count: int) -> None:
        super().__init__(job.parameters.start, job.parameters.bounds, arrays, count)
        self._job, self._arrays, (lower, upper) = job, arrays, self.bounds
        self._unknown = np.isnan(job.parameters.start.shared)
        if self._unknown.any():
            self.x0[self._unknown] = default_start(lower, upper)[self._unknown]
        self.refuse(~np.isfinite(self.x0).all(axis=0), "its p0 is not finite")
        self.refuse(((self.x0 < lower) | (self.x0 > upper)).any(axis=0), "its p0 is outside its bounds")
        self.loss = read_loss(job.keywords.get("loss", "linear"), job.keywords.get("f_scale", 1.0))
        self.data, self.may_move_in_step = [], np.zeros(count, bool)
        self._x, self._correlated, self._weights = job.x, Weights(), np.ones((count, 1))
        given = [job.sigma, *arrays]
        if job.y.shape and not any(unit_of(array) is not None for array in given):
            self._read_data(count)

    def _read_data(self, count: int) -> None:
        """Every fit gets all the points, and a missing one has no weight."""
        job, given = self._job, self._arrays[self._job.y.number]
        y, mask = as_floats(given), mask_of(given)
        unobserved = np.zeros(y.shape, bool) if mask is None else mask.copy()
        suits = np.full(count, not self._unknown.any() and job.parameters.size <= MOST_VARIABLES)
        suits &= self._runner(0).may_go_in_step and job.keywords.get("jac") is None

        weights = None
        if job.sigma is not None:
            sigma = as_floats(filled(job.sigma, self._arrays))
            if sigma.shape[isinstance(job.sigma, Slot) :] == 2 * job.y.shape and y.shape[1] > 1:
                self._correlated = Weights() if isinstance(job.sigma, Slot) else Weights.of(sigma)
                suits &= not isinstance(job.sigma, Slot)
            else:
                sigma = np.broadcast_to(sigma.reshape(count, -1) if slots_in(job.sigma) else sigma, y.shape)
                is_masked = mask_of(filled(job.sigma, self._arrays)) is not None
                unobserved |= np.isinf(sigma) | (np.isnan(sigma) & (is_masked or job.nan_policy == "omit"))
                weights = np.where(unobserved, 0.0, 1 / sigma)
                self.refuse(~np.isfinite(weights).all(axis=1), "its sigma has a 0 or a NaN")
                # A far heavier point pins the curve, which the single fit knows how to do.
                suits &= abs(weights).max(axis=1) <= PINNING_WEIGHT * np.where(
                    unobserved, np.inf, abs(weights)
                ).min(axis=1)

        own_x, gaps = self._read_x(y.shape)
        dropped = gaps | (np.isnan(y) & ~unobserved)
        if job.nan_policy == "raise" and dropped.any():
            raise ValueError(f"The input contains nan values. {CURE}")
        if job.nan_policy is None:
            self.refuse(dropped.any(axis=1), "its data have a NaN, and nan_policy is not 'omit'")
        missing = dropped | unobserved
        self.refuse((np.isinf(y) & ~missing).any(axis=1), "its ydata have an inf")
        self.points = y.shape[1] - np.count_nonzero(missing, axis=1)
        free = np.count_nonzero(self.bounds.lower < self.bounds.upper, axis=0)
        self.refuse(self.points < np.maximum(free, 1), "it has fewer points than parameters")
        if missing.any():
            y, weights = (
                np.where(missing, 0.0, y),
                np.where(missing, 0.0, 1.0 if weights is None else weights),
            )
            if self._correlated.are_correlated:
                suits &= ~missing.any(axis=1)
            elif dropped.any() and suits.any() and not self._is_pointwise(own_x, y.shape[1]):
                suits &= ~dropped.any(axis=1)
        self._weights = self._weights if weights is None else weights
        self.data = [y, *([] if weights is None else [weights]), *own_x]
        self._count_of_x = len(own_x)
        self.may_move_in_step = suits & all(type(x) is np.ndarray and x.dtype.kind in "biuf" for x in own_x)

    def _read_x(self, shape: tuple[int, int]) -> tuple[list[Array], Mask]:
        """The arrays of x that differ from fit to fit, and the points whose x is missing.

        A missing x is replaced by that of another point, so that the model stays finite there.
        """
        x, no_gaps = self._job.x, np.zeros(shape, bool)
        slots = slots_in(x)
        if isinstance(x, dict) or any(self._arrays[slot.number].dtype == object for slot in slots):
            return [self._arrays[slot.number] for slot in slots], no_gaps
        if isinstance(x, Slot):
            numbers = as_floats(self._arrays[x.number])
        elif slots:
            parts = [as_floats(part) for part in filled(x, self._arrays)]
            lifted = [part if isinstance(given, Slot) else part[None] for part, given in zip(parts, x)]
            numbers = np.stack(np.broadcast_arrays(*lifted), axis=1)
        elif isinstance(x, np.ndarray) and not x.dtype.names:
            numbers = as_floats(x)[None]
        else:
            return [], no_gaps
        gaps = no_gaps
        if numbers.ndim > 1 and numbers.shape[-1] == shape[1] and (is_nan := np.isnan(numbers)).any():
            gaps = is_nan.reshape(len(numbers), -1, shape[1]).any(axis=1)
            spread = (slice(None), *[None] * (numbers.ndim - 2))
            known = np.take_along_axis(numbers, gaps.argmin(axis=1)[spread][..., None], axis=-1)
            numbers = np.where(gaps[spread], known, numbers)
        self._x = Slot(0, ()) if slots else numbers[0]
        return [numbers] if slots else [], gaps | no_gaps

    def _x_of(self, own_x: Sequence[Any]) -> Any:
        return filled(self._x, dict(zip([slot.number for slot in slots_in(self._x)], own_x)))

    def _is_pointwise(self, own_x: list[Array], m: int) -> bool:
        """Whether leaving points out of x, as a single fit does, leaves the model at the others as it is."""
        row = int(np.argmin(np.any([fits for fits, _ in self.faults], axis=0)))
        x, p = self._x_of([part[row] for part in own_x]), nearby(self.x0[:, row], self.box(row))
        if not columns.has_points(x, (m,)):
            return True
        is_even, is_early = np.arange(m) % 2 == 0, np.arange(m) < m / 2
        with suppress(Exception):  # The model may need its whole grid.
            whole = as_floats(self._job.model(x, *p))
            return all(
                np.allclose(
                    self._job.model(columns.select(x, kept), *p), whole[kept], 1e-12, 0, equal_nan=True
                )
                for kept in (is_even, ~is_even, is_early, ~is_early)
            )
        return False

    def function(self, x: Any, *data: Any) -> Any:
        y, first_of_x = data[0], len(data) - self._count_of_x
        values = bare_values(self._job.model(self._x_of(data[first_of_x:]), *x), None)
        if np.shape(values) not in (y.shape, ()):
            raise ValueError(f"The model returns shape {np.shape(values)}, but a row of ydata has {y.shape}.")
        return self._correlated.apply((values - y) * data[1] if first_of_x > 1 else values - y)

    def covariances(self, cost: CostOfMany, fits: Fits, verdict: Verdict, rows: Rows) -> Vector:
        free = len(fits.x) - (0 if verdict.held is None else np.count_nonzero(verdict.held, axis=0))
        freedom, is_absolute = self.points[rows] - free, self._job.absolute_sigma
        if self.loss is not None:
            return robust_covariances(
                cost, fits, verdict.held, self.loss, self._observed(rows), freedom, is_absolute
            )
        return (
            verdict.inverse
            if is_absolute
            else np.where(freedom > 0, verdict.inverse * 2 * fits.model.f / freedom, np.inf)
        )

    def _observed(self, rows: Rows) -> Mask:
        return np.broadcast_to(self._weights[rows] != 0, self.data[0][rows].shape).T

    def hopeless(self, cost: CostOfMany, fits: Fits, rows: Rows) -> Mask:
        if self._correlated.are_correlated:
            return super().hopeless(cost, fits, rows)
        weights = np.broadcast_to(self._weights[rows], self.data[0][rows].shape).T
        y = self.data[0][rows].T * weights
        first, last = (np.hstack([t.value for _, t in cost.terms(x, fits.rows)]) for x in (fits.x0, fits.x))
        at_start = cost(fits.x0, fits.rows, fits.rows < 0)
        return is_hopeless(MANY, fits, at_start, first + y, y, weights, (last * last).sum(axis=0))

    def _runner(self, row: int) -> CurveRunner:
        keywords = dict(self._job.keywords)
        jac, method = keywords.pop("jac", None), keywords.pop("method", None)
        return CurveRunner(self.box(row), method, None if callable(jac) else jac, as_keywords(keywords))

    def _curve(self, row: int) -> Curve:
        job, values = self._job, [array[row] for array in self._arrays]
        x, y, sigma = filled((job.x, job.y, job.sigma), values)

        def at_the_start(x: Any) -> Vector:
            return as_floats(bare_values(job.model(x, *self.x0[:, row]), unit_of(y)))

        data, jac = CurveData.read(x, y, sigma, None, job.nan_policy, at_the_start), job.keywords.get("jac")
        self.points[row] = data.size
        return Curve(job.model, jac if callable(jac) else None, False, data)

    def call_at_the_start(self, row: int) -> None:
        self._curve(row).residuals(self.x0[:, row].copy())

    def alone(self, row: int) -> Result:
        names = list(self._job.parameters.layout.names or ())
        parameters = Parameters(names, self.x0[:, row].copy(), self._unknown, self.box(row))
        try:
            result = named_result(solve(self._runner(row), self._curve(row), parameters), parameters)
        except RuntimeError as error:
            if not isinstance(result := getattr(error, "result", None), Result):
                raise
        if self._job.absolute_sigma:
            result._set_covariance(result._covariance.with_unit_variance())
        return result
