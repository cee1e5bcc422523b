"""Stand-ins for the splines and interpolants of scipy.interpolate, in one variable."""

from __future__ import annotations

from functools import partial

import numpy as np

from trustopt._tracer.graph.functions import derivative_family
from trustopt._tracer.rules.lowering import elementwise
from trustopt._tracer.values.contracts import Array, Value
from trustopt._tracer.values.proxies import dispatch, guarded_value, plain, recorder_in
from trustopt._tracer.values.traced import Traced

from .arrays import as_array
from .numerics import piecewise_linear
from .registry import REPLACEMENTS, STAND_INS, DeferredObject, stands_for
from .signals import MAX_SAMPLES, scipy_function


def _spline_at(spline: Value, x: Array, nu: int = 0) -> Array:
    """Records a plain spline at traced points. The spline itself supplies its derivatives."""
    if np.ndim(spline(np.ravel(plain(x))[:1])) != 1:
        return NotImplemented
    return dispatch(elementwise, derivative_family(lambda k, a: spline(a, k))(nu), x)


STAND_INS |= {f"scipy.interpolate.{kind}.__call__": _spline_at for kind in ("_PPolyBase", "PPoly", "BSpline")}


@stands_for("scipy.interpolate.UnivariateSpline.__call__")
def _fitpack_spline_at(spline: Value, x: Array, nu: int = 0, ext: int | str | None = None) -> Array:
    """Records a `UnivariateSpline`. If it is constant beyond its ends, x is clipped first.

    FITPACK would give the slope at the end there, and not 0.
    """
    degree = len(spline.get_coeffs()) - len(spline.get_knots()) + 1
    ext = spline.ext if ext is None else ext
    if ext in (3, "const"):
        if nu:
            return NotImplemented
        x = np.clip(x, *spline.get_knots()[[0, -1]])
    return _spline_at(lambda a, k=0: spline(a, k, ext) if k <= degree else np.zeros(np.shape(a)), x, nu)


@stands_for("scipy.interpolate.splev", sequences=True)
def _splev(x: Array, tck: Array, der: int = 0) -> Array:
    basis = scipy_function("scipy.interpolate.BSpline")
    if recorder_in((tck,)):
        return _BSpline(recorder_in((tck,)), basis, tck, {})(x, der)
    return _spline_at(basis(*tck) if isinstance(tck, (tuple, list)) else tck, as_array(x), der)


class _BSpline(DeferredObject):
    """A B-spline with traced coefficients. Its value is the matrix of basis functions times those."""

    def __call__(self, x: Array, nu: int = 0) -> Array:
        knots, coefficients, degree = self._args
        coefficients, x = as_array(coefficients), as_array(x)
        basis = self._make(guarded_value(knots), np.eye(len(coefficients)), degree, **self._kwargs)
        return basis(guarded_value(x), nu) @ coefficients


REPLACEMENTS["scipy.interpolate.BSpline"] = lambda t, c, k, **options: _BSpline(
    recorder_in((t, c)), scipy_function("scipy.interpolate.BSpline"), (t, c, k), options
)


def _interp1d_at(line: Value, x: Array, knots: Array = None, heights: Array = None) -> Array:
    """Records a plain `interp1d` at traced points. Traced knots and heights, sorted, may replace its own."""
    knots, heights = line.x if knots is None else knots, line.y if heights is None else heights
    if heights.ndim != 1 or line._kind not in ("linear", "spline"):
        return NotImplemented
    if line._kind == "linear":
        inside = piecewise_linear(x, knots, heights)
    else:
        spline = line._spline  # It is read now, so that a replay cannot fail for the lack of it.
        inside = _spline_at(lambda a, k=0: spline(a, k)[..., 0], x)
    if line.bounds_error or isinstance(line.fill_value, str):
        return inside
    below, above = line.fill_value if type(line.fill_value) is tuple else (line.fill_value,) * 2
    return np.where(x < knots[0], below, np.where(x > knots[-1], above, inside))


STAND_INS["scipy.interpolate._Interpolator1D.__call__"] = lambda line, x: (
    _interp1d_at(line, x) if type(line).__name__ == "interp1d" else NotImplemented
)


class _Interpolant(DeferredObject):
    """An interpolant through traced heights.

    It is linear in them, and so a weighted sum of the interpolants through the unit vectors. The one through
    zeros is an offset, which end conditions or a fill value may cause.
    """

    def __call__(self, x: Array, *args: Value, **kwargs: Value) -> Array:
        (knots, heights, *more), x = self._args, as_array(x)
        if self._make.__name__ == "interp1d" and (line := self.value)._kind == "linear":
            order = np.argsort(knots)
            result = _interp1d_at(line, x, knots[order], heights[order])
        elif recorder_in((knots, more, self._kwargs, x)) or heights.ndim != 1 or len(heights) > MAX_SAMPLES:
            result = NotImplemented
        else:
            units = np.vstack([np.zeros(len(heights)), np.eye(len(heights))])
            offset, *basis = [
                self._make(knots, unit, *more, **self._kwargs)(x, *args, **kwargs) for unit in units
            ]
            result = offset + np.tensordot(heights, np.array(basis) - offset, 1)
        if not isinstance(result, Traced):
            self.recorder.refuse(
                f"there is no derivative rule for {self._make.__name__} with these arguments"
            )
        return result


def _interpolant(name: str, x: Array, y: Array, *args: Value, **kwargs: Value) -> _Interpolant:
    given = (as_array(x), as_array(y), *args)
    return _Interpolant(recorder_in((given, kwargs)), scipy_function(name), given, kwargs)


for _name in ("CubicSpline", "InterpolatedUnivariateSpline", "interp1d", "make_interp_spline"):
    REPLACEMENTS[f"scipy.interpolate.{_name}"] = partial(_interpolant, f"scipy.interpolate.{_name}")
