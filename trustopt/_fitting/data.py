"""The data of `curve_fit`: read from any container, checked, and without the points that are missing."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from trustopt._core import Vector
from trustopt._core.box import Mask
from trustopt._fitting import columns, waves
from trustopt._fitting.columns import Shape
from trustopt._fitting.weights import Weights
from trustopt._objectives.foreign import as_floats, as_plain, mask_of, unit_of

NOT_FINITE = "{}: array must not contain infs or NaNs, or other missing values such as NaT. {}"
CURE = "nan_policy='omit' leaves out the points with a missing value."
HAS_NAN = "The input contains nan values, in {}. " + CURE


@dataclass(frozen=True)
class CurveData:
    x: Any
    """Lists, tuples and arrays become float arrays. Anything else, such as a data frame, stays as it is."""
    y: Vector
    """In the shape that the model must return. It is 0 at a point that is not observed."""
    weights: Weights
    """Of the observed points."""
    observed: np.ndarray | None = None
    """The flat positions of the points that count, or None for all.

    A masked y or an infinite sigma takes a point out of the fit, but not out of x, since a model such as a
    convolution needs its whole grid.
    """
    unit: Any = None
    """That of ydata, if it was a quantity."""

    @classmethod
    def read(
        cls,
        xdata: Any,
        ydata: Any,
        sigma: Any,
        check_finite: bool | None,
        nan_policy: str | None,
        call_model: Callable[[Any], Any],
    ) -> Self:
        """`call_model` gives the model's values for an x, which show what it reads of a table."""
        if nan_policy == "propagate":
            raise ValueError("`nan_policy='propagate'` is not supported by this function.")
        if nan_policy not in (None, "raise", "omit"):
            raise ValueError("nan_policy must be one of {None, 'raise', 'omit'}")
        if as_plain(ydata).dtype.kind == "c":
            raise TypeError("ydata is complex. Stack its real and imaginary parts, and those of the model.")
        y = _numbers(ydata, "ydata")
        if not y.size:
            raise ValueError("`ydata` must not be empty!")
        x = _numbers(xdata, "xdata") if _is_array_of_numbers(xdata) else xdata
        spread, unobserved = _read_sigma(sigma, ydata, y.shape)
        if (mask := mask_of(ydata)) is not None:
            unobserved |= mask

        checks = nan_policy is None if check_finite is None else check_finite
        policy = "check" if checks else nan_policy
        if columns.is_array_like(x):
            dropped = _lacking_in_array(x, mask_of(xdata), unobserved, policy)
        else:
            dropped = _lacking_in_table(x, unobserved, policy, call_model)
        if policy and not np.isfinite(y).all():
            dropped |= _omitted("ydata", np.isnan(y) & ~unobserved, np.isinf(y) & ~unobserved, policy)
        if policy == "omit" and spread is not None:
            unobserved |= np.isnan(_diagonal(spread)).reshape(y.shape)

        kept = ~(dropped | unobserved)
        if kept.all():
            return cls(x, y, Weights.of(spread), None, unit_of(ydata))
        if not kept.any():
            raise ValueError("`ydata` must not be empty! Every point is masked, missing or without weight.")
        weights = Weights.of(None if spread is None else spread[np.ix_(*[kept.ravel()] * spread.ndim)])
        y = np.where(kept, y, 0.0)
        if dropped.any() and columns.has_points(x, y.shape):
            x, y, kept = columns.select(x, ~dropped), y[~dropped], kept[~dropped]
        return cls(x, y, weights, None if kept.all() else np.flatnonzero(kept), unit_of(ydata))

    @property
    def size(self) -> int:
        """The number of observed points."""
        return self.y.size if self.observed is None else self.observed.size

    def at_observed(self, rows: Any) -> Any:
        """From one row for each point of y."""
        return rows if self.observed is None else rows[self.observed]

    def weighted(self, rows: Any) -> Any:
        """The observed rows, divided by their standard deviations."""
        return self.weights.apply(rows if self.observed is None else rows[self.observed])

    def at_all_points(self, residuals: Vector) -> Vector:
        """With a 0 for each point that is not observed."""
        if self.observed is None:
            return residuals
        whole = np.zeros(self.y.size)
        whole[self.observed] = residuals
        return whole

    def axis(self) -> Vector | None:
        """x as floats, if it is one number for each point."""
        if not (columns.is_array_like(self.x) and np.shape(self.x) == self.y.shape):
            return None
        try:
            return as_floats(self.x).ravel()
        except (TypeError, ValueError):
            return None

    def dominant_frequency(self) -> float | None:
        """The angular frequency of the data, if they look like a wave."""
        if (x := self.axis()) is None:
            return None
        return waves.dominant_frequency(self.at_observed(x), self.at_observed(self.y.ravel()))

    def subset(self, chosen: np.ndarray) -> Self | None:
        """The observed points with these ascending numbers. None if they cannot be picked out."""
        if self.weights.are_correlated or not columns.has_points(self.x, self.y.shape):
            return None
        kept = np.zeros(self.y.shape, bool)
        kept.flat[chosen if self.observed is None else self.observed[chosen]] = True
        factors = self.weights.factors
        weights = Weights(None if factors is None else factors[chosen])
        x = columns.select(self.x, kept)
        return replace(self, x=x, y=self.y[kept], weights=weights, observed=None)

    def missing_values(self) -> str | None:
        """Where the data still have a missing value, in words."""
        if gaps := columns.gaps_by_column(self.x, self.y.shape):
            return f"xdata, in {', '.join(map(repr, gaps))}"
        if columns.is_array_like(self.x) and columns.gaps_in(self.x).any():
            return "xdata"
        return "ydata" if np.isnan(self.y).any() else None


def _is_array_of_numbers(x: Any) -> bool:
    """What SciPy turns into floats. An array with named fields is passed on as it is."""
    return isinstance(x, list | tuple) or (isinstance(x, np.ndarray) and not x.dtype.names)


def _numbers(value: Any, name: str) -> Vector:
    try:
        return as_floats(value)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be an array of real numbers, but: {error}") from None


def _read_sigma(sigma: Any, ydata: Any, shape: Shape) -> tuple[Vector | None, Mask]:
    """A flat sigma or a covariance matrix, in the unit of y; and the points whose sigma is masked or inf."""
    if sigma is None:
        return None, np.zeros(shape, bool)
    m, given = int(np.prod(shape)), as_plain(sigma).shape
    is_matrix = m > 1 and given == (m, m)
    if not (is_matrix or np.prod(given) == 1 or given in ((m,), shape)):
        raise ValueError(f"`sigma` has incorrect shape. It must be {(m,)} or {(m, m)}, not {given}.")
    spread = _numbers(_in_unit_of(sigma, ydata, 2 if is_matrix else 1), "sigma")
    if (mask := mask_of(sigma)) is not None:
        spread = np.where(mask, np.inf, spread)
    if not is_matrix:
        spread = np.broadcast_to(spread.ravel(), m)
    return spread, np.isinf(_diagonal(spread)).reshape(shape)


def _diagonal(spread: Vector) -> Vector:
    return spread.diagonal() if spread.ndim == 2 else spread


def _in_unit_of(sigma: Any, ydata: Any, power: int) -> Any:
    if unit_of(sigma) is None or unit_of(ydata) is None or (power == 1 and unit_of(sigma) == unit_of(ydata)):
        return sigma
    try:
        # A difference of temperatures has another unit than a temperature.
        return sigma.to(unit_of(ydata - ydata) ** power)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The unit of sigma, '{unit_of(sigma)}', does not suit that of ydata, '{unit_of(ydata)}'."
        ) from error


def _omitted(name: str, missing: Mask, infinite: Mask, policy: str) -> Mask:
    """The missing points, if the policy is to leave them out."""
    if infinite.any():
        raise ValueError(NOT_FINITE.format(name, "Leave out the points with an inf, or mask them."))
    if policy == "check" and missing.any():
        raise ValueError(NOT_FINITE.format(name, CURE))
    if policy == "raise" and missing.any():
        raise ValueError(HAS_NAN.format(name))
    return missing


def _lacking_in_table(
    table: Any, unobserved: Mask, policy: str | None, call_model: Callable[[Any], Any]
) -> Mask:
    """The points to drop because a column that the model reads is masked there, or may be omitted."""
    shape, dropped = unobserved.shape, np.zeros(unobserved.shape, bool)
    masked = columns.gaps_by_column(table, shape, mask_of)
    # Without a policy a table may have other gaps, since the model may fill them.
    gaps = columns.gaps_by_column(table, shape) if policy in ("omit", "raise") else masked
    for name, missing in gaps.items():
        if _is_read(name, table, call_model):
            if policy == "raise" and (missing & ~unobserved & ~masked.get(name, np.False_)).any():
                raise ValueError(HAS_NAN.format(f"the column {name!r} of xdata"))
            dropped |= missing
    return dropped


def _lacking_in_array(x: Any, mask: Mask | None, unobserved: Mask, policy: str | None) -> Mask:
    """The points to drop because their x is masked, or is missing and the policy allows that."""
    shape, dropped = unobserved.shape, np.zeros(unobserved.shape, bool)
    is_ours = type(x) is np.ndarray and x.dtype == float
    if is_ours and np.isfinite(x).all():
        return dropped
    gaps = columns.gaps_in(x)
    infinite = np.isinf(x) & (policy == "check") if is_ours else np.zeros(gaps.shape, bool)
    masked = np.zeros(gaps.shape, bool) if mask is None else mask
    lacking, excused = columns.by_point(gaps, shape), columns.by_point(masked, shape)
    if lacking is None or excused is None:
        if masked.any() or (policy == "omit" and gaps.any()):
            raise ValueError(
                f"xdata has masked or missing values, but its shape {gaps.shape} does not show to which "
                f"points of ydata, of shape {shape}, they belong. Leave those points out."
            )
        if policy:
            _omitted("xdata", gaps, infinite, policy)
        return dropped
    excused = excused | unobserved
    if not policy:
        return lacking & excused
    is_infinite = np.asarray(columns.by_point(infinite, shape))
    _omitted("xdata", lacking & ~excused, is_infinite & ~excused, policy)
    return lacking | is_infinite


def _is_read(name: Hashable, table: Any, call_model: Callable[[Any], Any]) -> bool:
    """Whether the model needs this column. A gap in any other is no reason to lose a point."""
    try:
        with np.errstate(all="ignore"):
            whole, without = call_model(table), call_model(columns.without_column(table, name))
    except Exception:  # Each library has its own error for a column that is not there.
        return True
    return not np.array_equal(whole, without, equal_nan=True)
