"""Stand-ins for convolutions, linear filters and interpolants."""

from __future__ import annotations

import inspect
import sys
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from trustopt._tracer.graph.functions import derivative_family
from trustopt._tracer.rules.lowering import elementwise
from trustopt._tracer.values.proxies import dispatch, guarded_value, plain, recorder_in
from trustopt._tracer.values.traced import Traced

from .arrays import as_array
from .numerics import broken_line
from .registry import REPLACEMENTS, STAND_INS, DeferredObject, available, stands_for

MOST_WINDOW_ELEMENTS = 20_000_000
MOST_SAMPLES = 2000
"""A linear map of a signal is recorded as a dense matrix, up to this length."""


def _public(name: str) -> Any:
    """A function of SciPy's whose module the user has imported."""
    module, _, function = name.rpartition(".")
    return getattr(sys.modules[module], function)


@stands_for(np.convolve)
def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    short, long = sorted((np.atleast_1d(as_array(a)), np.atleast_1d(as_array(v))), key=len)
    m, n = len(short), len(long)
    if m * n > MOST_WINDOW_ELEMENTS:
        return NotImplemented
    first, count = {"full": (0, n + m - 1), "same": ((m - 1) // 2, n), "valid": (m - 1, n - m + 1)}[mode]
    padded = np.concatenate([np.zeros(m - 1), long, np.zeros(m - 1)])
    return np.dot(padded[np.add.outer(np.arange(first, first + count), np.arange(m))], short[::-1])


STAND_INS[np.polymul] = _convolve


@stands_for(np.correlate)
def _correlate(a: Any, v: Any, mode: str = "valid") -> Any:
    if len(a) < len(v):
        swapped = _correlate(v, a, mode)
        return swapped if swapped is NotImplemented else np.conj(swapped)[::-1]
    return _convolve(a, np.conj(as_array(v))[::-1], mode)


@stands_for("scipy.signal.fftconvolve", "scipy.signal.oaconvolve")
def _convolve_in_any_dimension(in1: Any, in2: Any, mode: str = "full") -> Any:
    a, b = as_array(in1), as_array(in2)
    firsts = [
        {"full": 0, "same": (m - 1) // 2, "valid": min(m, n) - 1}[mode] for n, m in zip(a.shape, b.shape)
    ]
    counts = [{"full": n + m - 1, "same": n, "valid": abs(n - m) + 1}[mode] for n, m in zip(a.shape, b.shape)]
    a, b = (b, a) if b.size > a.size else (a, b)
    if np.prod(counts) * b.size > MOST_WINDOW_ELEMENTS:
        return NotImplemented
    padded = np.pad(a, [(m - 1, m - 1) for m in b.shape])
    places = np.lib.stride_tricks.sliding_window_view(np.arange(padded.size).reshape(padded.shape), b.shape)
    places = places[tuple([slice(first, first + count) for first, count in zip(firsts, counts)])]
    return np.ravel(padded)[places.reshape(-1, b.size)] @ np.ravel(b)[::-1]


@stands_for("scipy.signal.convolve")
def _convolve_by_any_method(in1: Any, in2: Any, mode: str = "full", method: str = "auto") -> Any:
    return _convolve_in_any_dimension(in1, in2, mode)


@stands_for("scipy.signal.convolve2d")
def _convolve2d(in1: Any, in2: Any, mode: str = "full", boundary: str = "fill") -> Any:
    return _convolve_in_any_dimension(in1, in2, mode) if boundary == "fill" else NotImplemented


@stands_for("scipy.signal.lfilter")
def _lfilter(b: Any, a: Any, x: Any, axis: int = -1) -> Any:
    """The recurrence is a triangular system."""
    b, a, x = np.atleast_1d(as_array(b)), np.atleast_1d(as_array(a)), as_array(x)
    if x.ndim != 1 or (len(a) > 1 and len(x) > MOST_SAMPLES):
        return NotImplemented
    if (driven := _convolve(b, x)) is NotImplemented:
        return NotImplemented
    driven = driven[: len(x)]
    if len(a) == 1:
        return driven / a[0]
    lags = np.subtract.outer(np.arange(len(x)), np.arange(len(x)))
    matrix = np.append(a, 0.0)[np.where((lags >= 0) & (lags < len(a)), lags, len(a))]
    return dispatch(linalg.solve_triangular, matrix, driven, lower=True)


def _linear_in_the_signal(name: str, signal: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Its matrix is what it makes of the unit vectors."""
    if np.ndim(signal) != 1 or len(signal) > MOST_SAMPLES or recorder_in((args, kwargs)):
        return NotImplemented
    fun = _public(name)
    given = inspect.signature(fun).bind(signal, *args, **kwargs).arguments
    if isinstance(given.get("output"), np.ndarray):
        signal.recorder.refuse(f"{name} writes to `output`")
    if given.get("cval"):
        return NotImplemented
    return signal @ np.array([fun(unit, *args, **kwargs) for unit in np.eye(len(signal))])


for _name in (
    *[
        f"ndimage.{kind}{suffix}"
        for kind in ("gaussian_filter", "uniform_filter", "convolve", "correlate")
        for suffix in ("", "1d")
    ],
    *("signal.savgol_filter", "signal.detrend", "integrate.simpson", "integrate.romb", "fft.dct", "fft.idct"),
):
    STAND_INS[f"scipy.{_name}"] = partial(_linear_in_the_signal, f"scipy.{_name}")
for _fun in available(np.fft, "fft ifft rfft irfft fft2 ifft2 fftn ifftn"):
    STAND_INS[f"scipy.fft.{_fun.__name__}"] = _fun


_RFFT_NORMS = {None: 0.0, "backward": 0.0, "ortho": 0.5, "forward": 1.0}
"""The power of the length by which the forward transform is divided."""


@stands_for(np.fft.rfft)
def _rfft(a: Any, n: int | None = None, axis: int = -1, norm: str | None = None) -> Any:
    """Half of the whole transform, where autograd's rule is missing or wrong."""
    n = a.shape[axis] if n is None else n
    if n % 2 == 0 and norm != "forward":
        return NotImplemented
    half = np.fft.fft(_resized(np.moveaxis(a, axis, -1), n))[..., : n // 2 + 1]
    return np.moveaxis(half / n ** _RFFT_NORMS[norm], -1, axis)


@stands_for(np.fft.irfft)
def _irfft(a: Any, n: int | None = None, axis: int = -1, norm: str | None = None) -> Any:
    """The whole inverse, in which each term counts twice unless it is its own mirror image."""
    n = 2 * (a.shape[axis] - 1) if n is None else n
    if n % 2 == 0 and norm != "forward":
        return NotImplemented
    counts = np.where(2 * np.arange(n // 2 + 1) % n == 0, 1.0, 2.0)
    whole = np.fft.ifft(_resized(_resized(np.moveaxis(a, axis, -1), counts.size) * counts, n))
    return np.moveaxis(np.real(whole) * n ** _RFFT_NORMS[norm], -1, axis)


def _resized(a: Any, length: int) -> Any:
    """With the last axis cut short, or padded with zeros."""
    missing = length - a.shape[-1]
    return np.concatenate([a, np.zeros((*a.shape[:-1], missing))], -1) if missing > 0 else a[..., :length]


def _spline_at(spline: Any, x: Any, nu: int = 0) -> Any:
    """A plain spline at traced points. It knows its own derivatives."""
    if np.ndim(spline(np.ravel(plain(x))[:1])) != 1:
        return NotImplemented
    return dispatch(elementwise, derivative_family(lambda k, a: spline(a, k))(nu), x)


STAND_INS |= {f"scipy.interpolate.{kind}.__call__": _spline_at for kind in ("_PPolyBase", "PPoly", "BSpline")}


@stands_for("scipy.interpolate.UnivariateSpline.__call__")
def _fitpack_spline_at(spline: Any, x: Any, nu: int = 0, ext: Any = None) -> Any:
    """If it is constant beyond its ends, FITPACK gives the slope at the end there, and not 0."""
    degree, ext = spline._eval_args[2], spline.ext if ext is None else ext
    if ext in (3, "const"):
        if nu:
            return NotImplemented
        x = np.clip(x, *spline.get_knots()[[0, -1]])
    return _spline_at(lambda a, k=0: spline(a, k, ext) if k <= degree else np.zeros(np.shape(a)), x, nu)


@stands_for("scipy.interpolate.splev", sequences=True)
def _splev(x: Any, tck: Any, der: int = 0) -> Any:
    basis = _public("scipy.interpolate.BSpline")
    if recorder_in((tck,)):
        return _BSpline(recorder_in((tck,)), basis, tck, {})(x, der)
    return _spline_at(basis(*tck) if isinstance(tck, (tuple, list)) else tck, as_array(x), der)


class _BSpline(DeferredObject):
    """With traced coefficients."""

    def __call__(self, x: Any, nu: int = 0) -> Any:
        knots, coefficients, degree = self._args
        coefficients, x = as_array(coefficients), as_array(x)
        return (
            self._make(guarded_value(knots), np.eye(len(coefficients)), degree, **self._kwargs)(
                guarded_value(x), nu
            )
            @ coefficients
        )


REPLACEMENTS["scipy.interpolate.BSpline"] = lambda t, c, k, **options: _BSpline(
    recorder_in((t, c)), _public("scipy.interpolate.BSpline"), (t, c, k), options
)


def _interp1d_at(line: Any, x: Any, knots: Any = None, heights: Any = None) -> Any:
    """`line` is a real `interp1d`, with sorted points. Traced ones may be given in their place."""
    knots, heights = line.x if knots is None else knots, line.y if heights is None else heights
    if heights.ndim != 1 or line._kind not in ("linear", "spline"):
        return NotImplemented
    inside = (
        broken_line(x, knots, heights)
        if line._kind == "linear"
        else _spline_at(lambda a, k=0: line._spline(a, k)[..., 0], x)
    )
    if line.bounds_error or isinstance(line.fill_value, str):
        return inside
    below, above = line.fill_value if type(line.fill_value) is tuple else (line.fill_value,) * 2
    return np.where(x < knots[0], below, np.where(x > knots[-1], above, inside))


STAND_INS["scipy.interpolate._Interpolator1D.__call__"] = lambda line, x: (
    _interp1d_at(line, x) if type(line).__name__ == "interp1d" else NotImplemented
)


class _Interpolant(DeferredObject):
    """Through traced heights. A spline is linear in them: a sum of the splines of the unit vectors."""

    def __call__(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        (knots, heights, *more), x = self._args, as_array(x)
        if self._make.__name__ == "interp1d" and (line := self.value)._kind == "linear":
            order = np.argsort(knots)
            result = _interp1d_at(line, x, knots[order], heights[order])
        elif recorder_in((knots, more, self._kwargs, x)) or heights.ndim != 1 or len(heights) > MOST_SAMPLES:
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


def _interpolant(name: str, x: Any, y: Any, *args: Any, **kwargs: Any) -> _Interpolant:
    given = (as_array(x), as_array(y), *args)
    return _Interpolant(recorder_in((given, kwargs)), _public(name), given, kwargs)


for _name in ("CubicSpline", "InterpolatedUnivariateSpline", "interp1d", "make_interp_spline"):
    REPLACEMENTS[f"scipy.interpolate.{_name}"] = partial(_interpolant, f"scipy.interpolate.{_name}")
