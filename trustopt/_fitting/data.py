"""Reads the data of `curve_fit` from any container, checks them, and leaves out the missing points."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from trustopt._core import Indices, Vector
from trustopt._core.box import Mask
from trustopt._fitting import columns, labels, waves
from trustopt._fitting.columns import Shape
from trustopt._fitting.forms_of_x import Model, widened, with_unit_if_needed
from trustopt._fitting.weights import Weights
from trustopt._objectives.foreign import IS_COMPLEX, as_floats, as_plain, mask_of, unit_of, without_labels

NOT_FINITE = "{}: array must not contain infs or NaNs, or other missing values such as NaT. {}"
CURE = "nan_policy='omit' leaves out the points with a missing value."
HAS_NAN = "The input contains nan values, in {}. " + CURE
COMPLEX_DATA = "ydata is complex. Stack its real and imaginary parts, and those of the model."


@dataclass(frozen=True)
class CurveData:
    """The points of a fit, with their weights."""

    x: Any
    """Lists, tuples and arrays become float arrays. Anything else, such as a data frame, keeps its type."""
    y: Vector
    """It has the shape that the model must return, and is 0 at a point that is not observed."""
    weights: Weights
    """The weights of the observed points."""
    observed: Indices | None = None
    """The flat positions of the points that count, or None for all.

    A masked y or an infinite sigma takes a point out of the fit, but not out of x, since a model such as a
    convolution needs its whole grid.
    """
    unit: object = None
    """The unit of ydata, if it was a quantity."""
    axes: Sequence[labels.Axis] = ()
    """The labels of ydata, if it had any."""

    @classmethod
    def read(
        cls,
        xdata: object,
        ydata: object,
        sigma: object,
        check_finite: bool | None,
        nan_policy: str | None,
        call_model: Model,
    ) -> Self:
        """Check the arguments. `call_model` shows the forms of x that the model takes, and what it reads.

        A point that is dropped leaves x too, if that can be done. One that is unobserved stays in x.
        """
        if nan_policy == "propagate":
            raise ValueError("`nan_policy='propagate'` is not supported by this function.")
        if nan_policy not in (None, "raise", "omit"):
            raise ValueError("nan_policy must be one of {None, 'raise', 'omit'}")
        labels.require_paired(xdata, ydata, sigma)
        axes, ydata, sigma = labels.axes_of(ydata), _unwrapped(ydata), _unwrapped(sigma)
        y = read_numbers(ydata, "ydata")
        if not y.size:
            raise ValueError("`ydata` must not be empty!")
        x = read_numbers(xdata, "xdata") if _is_array_of_numbers(xdata) else widened(xdata, call_model)
        deviations, unobserved = _read_sigma(sigma, ydata, y.shape)
        if (mask := mask_of(ydata)) is not None:
            unobserved |= mask

        checks = nan_policy is None if check_finite is None else check_finite
        policy = "check" if checks else nan_policy
        if columns.is_array_like(x):
            dropped = _dropped_from_array(x, mask_of(xdata), unobserved, policy)
        else:
            dropped = _dropped_from_table(x, unobserved, policy, call_model)
        if policy and not np.isfinite(y).all():
            dropped |= _omitted("ydata", np.isnan(y) & ~unobserved, np.isinf(y) & ~unobserved, policy)
        if policy == "omit" and deviations is not None:
            unobserved |= np.isnan(_diagonal(deviations)).reshape(y.shape)

        if isinstance(xdata, np.ndarray) and unit_of(xdata) is not None:
            x = with_unit_if_needed(xdata, x, call_model)

        kept = ~(dropped | unobserved)
        if kept.all():
            return cls(x, y, Weights.of(deviations), None, unit_of(ydata), axes)
        if not kept.any():
            raise ValueError("`ydata` must not be empty! Every point is masked, missing or without weight.")
        if deviations is not None:
            flat = kept.ravel()
            deviations = deviations[flat] if deviations.ndim == 1 else deviations[np.ix_(flat, flat)]
        weights = Weights.of(deviations)
        y = np.where(kept, y, 0.0)
        if dropped.any() and columns.has_points(x, y.shape):
            x, y, kept = columns.select(x, ~dropped), y[~dropped], kept[~dropped]
            axes = [
                labels.Axis(name, index[~dropped])
                for name, index in axes
                if y.ndim == len(axes) and index is not None
            ]
        return cls(x, y, weights, None if kept.all() else np.flatnonzero(kept), unit_of(ydata), axes)

    @property
    def size(self) -> int:
        """The number of observed points."""
        return self.y.size if self.observed is None else self.observed.size

    def at_observed(self, rows: Any) -> Any:
        """Pick the observed rows, from one row for each point of y."""
        return rows if self.observed is None else rows[self.observed]

    def weighted(self, rows: Any) -> Any:
        """The observed rows, divided by their standard deviations."""
        return self.weights.apply(rows if self.observed is None else rows[self.observed])

    def at_all_points(self, residuals: Vector) -> Vector:
        """The residuals, with a 0 for each point that is not observed."""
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

    def frequency_in(self, r: Vector) -> float | None:
        """The angular frequency of a wave that these residuals show, if they show one."""
        return None if (x := self.axis()) is None else waves.significant_frequency(self.at_observed(x), r)

    def subset(self, chosen: Indices) -> Self | None:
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
        return None if np.isfinite(self.y).all() else "ydata"


def _unwrapped(value: Any) -> object:
    """The array within one of Dask's or xarray's, whose mask or unit NumPy would drop."""
    is_lazy = hasattr(type(value), "__dask_graph__") and value.__dask_graph__() is not None
    return without_labels(value.compute() if is_lazy else value)


def _is_array_of_numbers(x: object) -> bool:
    """Whether SciPy would turn x into floats. An array with named fields is passed on as it is."""
    return isinstance(x, list | tuple | range) or (isinstance(x, np.ndarray) and not x.dtype.names)


def read_numbers(value: object, name: str) -> Vector:
    try:
        return as_floats(value)
    except (TypeError, ValueError) as error:
        if name == "ydata" and str(error) == IS_COMPLEX:
            raise TypeError(COMPLEX_DATA) from None
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"{name} must be an array of real numbers, or one quantity with one unit, but: {error}"
        ) from None


def _read_sigma(sigma: object, ydata: object, shape: Shape) -> tuple[Vector | None, Mask]:
    """A flat sigma or a covariance matrix, in the unit of y; and the points whose sigma is masked or inf."""
    if sigma is None:
        return None, np.zeros(shape, bool)
    m, given = int(np.prod(shape)), as_plain(sigma).shape
    is_matrix = m > 1 and given == (m, m)
    if not (is_matrix or np.prod(given) == 1 or given in ((m,), shape)):
        raise ValueError(f"`sigma` has incorrect shape. It must be {(m,)} or {(m, m)}, not {given}.")
    deviations = read_numbers(_in_unit_of(sigma, ydata, 2 if is_matrix else 1), "sigma")
    if (mask := mask_of(sigma)) is not None:
        deviations = np.where(mask, np.inf, deviations)
    if not is_matrix:
        deviations = np.broadcast_to(deviations.ravel(), m)
    return deviations, np.isinf(_diagonal(deviations)).reshape(shape)


def _diagonal(deviations: Vector) -> Vector:
    return deviations.diagonal() if deviations.ndim == 2 else deviations


def _in_unit_of(sigma: Any, ydata: Any, power: int) -> object:
    """Convert sigma to this power of the unit of ydata, if both are quantities, or are times."""
    if (times := as_plain(sigma)).dtype.kind == "m" and (of_y := as_plain(ydata).dtype).kind in "mM":
        unit, count = np.datetime_data(of_y)
        return times / np.ones((), f"m8[{count}{unit}]")
    if unit_of(sigma) is None or (power == 1 and unit_of(sigma) == unit_of(ydata)):
        return sigma
    if unit_of(ydata) is None:  # A percentage is a pure number. Any other unit is taken to be that of y.
        with suppress(TypeError, ValueError):
            return sigma.to("")
        return sigma
    try:
        # A difference of temperatures, or of magnitudes, has another unit than they have themselves.
        unit = unit_of(ydata - ydata)
        if power == 2:
            return sigma.to(unit**2)
        if hasattr(type(sigma), "magnitude"):  # pint would convert 1 °C to 274 K.
            sigma = sigma - type(sigma)(0, unit_of(sigma))
        return sigma.to(getattr(unit, "function_unit", unit))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The unit of sigma, '{unit_of(sigma)}', does not suit that of ydata, '{unit_of(ydata)}'."
        ) from error


def _omitted(name: str, missing: Mask, infinite: Mask, policy: str) -> Mask:
    """The missing points, to be left out. Raises ValueError if the policy does not allow that."""
    if infinite.any():
        raise ValueError(NOT_FINITE.format(name, "Leave out the points with an inf, or mask them."))
    if policy == "check" and missing.any():
        raise ValueError(NOT_FINITE.format(name, CURE))
    if policy == "raise" and missing.any():
        raise ValueError(HAS_NAN.format(name))
    return missing


def _dropped_from_table(table: object, unobserved: Mask, policy: str | None, call_model: Model) -> Mask:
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


def _dropped_from_array(x: Any, mask: Mask | None, unobserved: Mask, policy: str | None) -> Mask:
    """The points to drop because their x is masked, or is missing and the policy allows that."""
    shape, dropped = unobserved.shape, np.zeros(unobserved.shape, bool)
    is_float_array = type(x) is np.ndarray and x.dtype == float
    if is_float_array and np.isfinite(x).all():
        return dropped
    gaps = columns.gaps_in(x)
    infinite = np.isinf(x) & (policy == "check") if is_float_array else np.zeros(gaps.shape, bool)
    masked = np.zeros(gaps.shape, bool) if mask is None else mask
    lacking, left_out = columns.by_point(gaps, shape), columns.by_point(masked, shape)
    if lacking is None or left_out is None:
        if masked.any() or (policy == "omit" and gaps.any()):
            raise ValueError(
                f"xdata has masked or missing values, but its shape {gaps.shape} does not show to which "
                f"points of ydata, of shape {shape}, they belong. Leave those points out."
            )
        if policy:
            _omitted("xdata", gaps, infinite, policy)
        return dropped
    left_out = left_out | unobserved
    if not policy:
        return lacking & left_out
    is_infinite = np.asarray(columns.by_point(infinite, shape))
    _omitted("xdata", lacking & ~left_out, is_infinite & ~left_out, policy)
    return lacking | is_infinite


def _is_read(name: Hashable, table: object, call_model: Model) -> bool:
    """Whether the model needs this column. A gap in any other is no reason to lose a point."""
    try:
        with np.errstate(all="ignore"):
            whole, without = (as_floats(call_model(x)) for x in (table, columns.without_column(table, name)))
    except Exception:  # Each library has its own error for a column that is not there.
        return True
    return not np.array_equal(whole, without, equal_nan=True)
