"""Stand-ins for convolutions, linear filters and Fourier transforms."""

from __future__ import annotations

import inspect
import sys
from functools import partial

import numpy as np
from scipy import linalg

from trustopt._tracer.values.contracts import Array, Function, Value
from trustopt._tracer.values.proxies import dispatch, recorder_in

from .arrays import as_array
from .registry import STAND_INS, available, stands_for

MAX_WINDOW_ELEMENTS = 20_000_000
"""A convolution is recorded as a matrix of sliding windows, if that has at most this many elements (160 MB).
"""
MAX_SAMPLES = 2000
"""A linear map of a signal is recorded as a dense matrix, up to this length (32 MB)."""


def scipy_function(name: str) -> Function:
    """Fetches a function of SciPy's by its full name. The user has imported its module already."""
    module, _, function = name.rpartition(".")
    return getattr(sys.modules[module], function)


@stands_for(np.convolve)
def _convolve(a: Array, v: Array, mode: str = "full") -> Array:
    """Multiplies the sliding windows of the longer signal by the reversed shorter one."""
    short, long = sorted((np.atleast_1d(as_array(a)), np.atleast_1d(as_array(v))), key=len)
    m, n = len(short), len(long)
    if m * n > MAX_WINDOW_ELEMENTS:
        return NotImplemented
    first, count = {"full": (0, n + m - 1), "same": ((m - 1) // 2, n), "valid": (m - 1, n - m + 1)}[mode]
    padded = np.concatenate([np.zeros(m - 1), long, np.zeros(m - 1)])[first : first + count + m - 1]
    return np.dot(padded[np.add.outer(np.arange(count), np.arange(m))], short[::-1])


STAND_INS[np.polymul] = _convolve


@stands_for(np.correlate)
def _correlate(a: Array, v: Array, mode: str = "valid") -> Array:
    if len(a) < len(v):
        swapped = _correlate(v, a, mode)
        return swapped if swapped is NotImplemented else np.conj(swapped)[::-1]
    return _convolve(a, np.conj(as_array(v))[::-1], mode)


@stands_for("scipy.signal.fftconvolve", "scipy.signal.oaconvolve")
def _convolve_in_any_dimension(in1: Array, in2: Array, mode: str = "full") -> Array:
    a, b = as_array(in1), as_array(in2)
    firsts = [
        {"full": 0, "same": (m - 1) // 2, "valid": min(m, n) - 1}[mode] for n, m in zip(a.shape, b.shape)
    ]
    counts = [{"full": n + m - 1, "same": n, "valid": abs(n - m) + 1}[mode] for n, m in zip(a.shape, b.shape)]
    a, b = (b, a) if b.size > a.size else (a, b)
    if np.prod(counts) * b.size > MAX_WINDOW_ELEMENTS:
        return NotImplemented
    padded = np.pad(a, [(m - 1, m - 1) for m in b.shape])
    places = np.lib.stride_tricks.sliding_window_view(np.arange(padded.size).reshape(padded.shape), b.shape)
    places = places[tuple([slice(first, first + count) for first, count in zip(firsts, counts)])]
    return np.ravel(padded)[places.reshape(-1, b.size)] @ np.ravel(b)[::-1]


@stands_for("scipy.signal.convolve")
def _convolve_by_any_method(in1: Array, in2: Array, mode: str = "full", method: str = "auto") -> Array:
    return _convolve_in_any_dimension(in1, in2, mode)


@stands_for("scipy.signal.convolve2d")
def _convolve2d(in1: Array, in2: Array, mode: str = "full", boundary: str = "fill") -> Array:
    return _convolve_in_any_dimension(in1, in2, mode) if boundary == "fill" else NotImplemented


@stands_for("scipy.signal.lfilter")
def _lfilter(b: Array, a: Array, x: Array, axis: int = -1) -> Array:
    """Solves the filter's recurrence as a lower triangular system."""
    b, a, x = np.atleast_1d(as_array(b)), np.atleast_1d(as_array(a)), as_array(x)
    if x.ndim != 1 or (len(a) > 1 and len(x) > MAX_SAMPLES):
        return NotImplemented
    if (driven := _convolve(b, x)) is NotImplemented:
        return NotImplemented
    driven = driven[: len(x)]
    if len(a) == 1:
        return driven / a[0]
    lags = np.subtract.outer(np.arange(len(x)), np.arange(len(x)))
    matrix = np.append(a, 0.0)[np.where((lags >= 0) & (lags < len(a)), lags, len(a))]
    return dispatch(linalg.solve_triangular, matrix, driven, lower=True)


def _linear_in_the_signal(name: str, signal: Array, /, *args: Value, **kwargs: Value) -> Array:
    """Records a linear filter as a product with its matrix, which it finds by filtering the unit vectors."""
    if np.ndim(signal) != 1 or len(signal) > MAX_SAMPLES or recorder_in((args, kwargs)):
        return NotImplemented
    fun = scipy_function(name)
    given = inspect.signature(fun).bind(signal, *args, **kwargs).arguments
    if isinstance(given.get("output"), np.ndarray):
        signal.recorder.refuse(f"{name} writes to `output`")
    if given.get("cval"):  # Padding with a constant other than 0 is not linear.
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
def _rfft(a: Array, n: int | None = None, axis: int = -1, norm: str | None = None) -> Array:
    """Takes half of the complex transform, where autograd's rule for `rfft` is missing or wrong."""
    n = a.shape[axis] if n is None else n
    if n % 2 == 0 and norm != "forward":
        return NotImplemented
    half = np.fft.fft(_resized(np.moveaxis(a, axis, -1), n))[..., : n // 2 + 1]
    return np.moveaxis(half / n ** _RFFT_NORMS[norm], -1, axis)


@stands_for(np.fft.irfft)
def _irfft(a: Array, n: int | None = None, axis: int = -1, norm: str | None = None) -> Array:
    """Uses the complex inverse, in the same cases.

    Each term counts twice, unless it is its own mirror image.
    """
    n = 2 * (a.shape[axis] - 1) if n is None else n
    if n % 2 == 0 and norm != "forward":
        return NotImplemented
    counts = np.where(2 * np.arange(n // 2 + 1) % n == 0, 1.0, 2.0)
    whole = np.fft.ifft(_resized(_resized(np.moveaxis(a, axis, -1), counts.size) * counts, n))
    return np.moveaxis(np.real(whole) * n ** _RFFT_NORMS[norm], -1, axis)


def _resized(a: Array, length: int) -> Array:
    """Cuts the last axis to this length, or pads it with zeros."""
    missing = length - a.shape[-1]
    return np.concatenate([a, np.zeros((*a.shape[:-1], missing))], -1) if missing > 0 else a[..., :length]


def _square_wave(t: Value, duty: Value = 0.5) -> Value:
    return np.where(t % (2 * np.pi) < 2 * np.pi * duty, 1.0, -1.0)


def _sawtooth(t: Value, width: float = 1.0) -> Value:
    if width != 1:
        return NotImplemented
    return t % (2 * np.pi) / np.pi - 1


STAND_INS |= {"scipy.signal.square": _square_wave, "scipy.signal.sawtooth": _sawtooth}
