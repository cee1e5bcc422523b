"""Stand-ins for reductions, statistics, polynomials and calculus."""

from __future__ import annotations

from functools import partial
from math import exp, prod

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import DTypeLike

from trustopt._tracer.rules.lowering import take_at
from trustopt._tracer.values.contracts import Array, Axis, Function
from trustopt._tracer.values.proxies import dispatch, guarded_value

from .arrays import as_array
from .registry import STAND_INS, available, stands_for


def _masked(a: Array, where: Array, neutral: float) -> Array:
    return a if where is True else np.where(where, a, neutral)


@stands_for(np.sum)
def _sum(
    a: Array,
    axis: Axis = None,
    dtype: DTypeLike | None = None,
    *,
    initial: Array = None,
    where: Array = True,
    keepdims: bool = False,
) -> Array:
    if where is True and initial is None:
        return NotImplemented
    return np.sum(_masked(a, where, 0.0), axis) + (0.0 if initial is None else initial)


@stands_for(np.mean)
def _mean(a: Array, axis: Axis = None, *, where: Array, keepdims: bool = False) -> Array:
    return np.sum(a, axis, where=where) / np.sum(np.broadcast_to(where, a.shape), axis)


def _max_or_min_from_initial(
    reduction: Function,
    ufunc: np.ufunc,
    a: Array,
    axis: Axis = None,
    *,
    initial: Array,
    where: Array = True,
    keepdims: bool = False,
) -> Array:
    return ufunc(reduction(_masked(a, where, initial), axis), initial)


STAND_INS.update(
    {
        np.max: partial(_max_or_min_from_initial, np.max, np.maximum),
        np.min: partial(_max_or_min_from_initial, np.min, np.minimum),
    }
)
STAND_INS[np.nansum] = lambda a, axis=None, keepdims=False: np.sum(a, axis, where=~np.isnan(a))
STAND_INS[np.nanmean] = lambda a, axis=None, keepdims=False: _mean(a, axis, where=~np.isnan(a))
STAND_INS[np.nanprod] = lambda a, axis=None, keepdims=False: np.prod(a, axis, where=~np.isnan(a))
STAND_INS[np.nancumsum] = lambda a, axis=None: np.cumsum(_masked(a, ~np.isnan(a), 0.0), axis)
STAND_INS[np.nancumprod] = lambda a, axis=None: np.cumprod(_masked(a, ~np.isnan(a), 1.0), axis)
STAND_INS[np.nanmax] = lambda a, axis=None, keepdims=False: np.max(_masked(a, ~np.isnan(a), -np.inf), axis)
STAND_INS[np.nanmin] = lambda a, axis=None, keepdims=False: np.min(_masked(a, ~np.isnan(a), np.inf), axis)
STAND_INS[np.nanstd] = lambda a, axis=None, ddof=0, keepdims=False: np.sqrt(np.nanvar(a, axis, ddof=ddof))
STAND_INS[np.nanmedian] = lambda a, axis=None: (
    np.median(a[~np.isnan(a)]) if axis is None or a.ndim == 1 else NotImplemented
)


@stands_for(np.nanvar)
def _nanvar(a: Array, axis: Axis = None, *, ddof: int = 0, keepdims: bool = False) -> Array:
    present = ~np.isnan(a)
    deviations = np.where(present, a - np.nanmean(a, axis, keepdims=True), 0.0)
    return np.sum(deviations**2, axis) / (np.sum(present, axis) - ddof)


@stands_for(np.prod)
def _prod(
    a: Array, axis: Axis = None, *, where: Array = True, initial: Array = 1.0, keepdims: bool = False
) -> Array:
    """Multiplies one half of the factors by the other, again and again.

    That takes log n operations, and unlike the usual rule it never divides by a factor, which may be 0.
    """
    axes = tuple(range(a.ndim)) if axis is None else normalize_axis_tuple(axis, a.ndim)
    a = np.moveaxis(_masked(a, where, 1.0), axes, range(len(axes)))
    a = np.reshape(a, (prod(a.shape[: len(axes)]), *a.shape[len(axes) :]))
    while len(a) > 1:
        if len(a) % 2:
            initial = initial * a[-1]
        a = a[: len(a) // 2] * a[len(a) // 2 : len(a) // 2 * 2]
    return initial * np.sum(a, 0) if len(a) else initial + np.zeros(a.shape[1:])


def accumulated(ufunc: np.ufunc, a: Array, axis: int | None = None) -> Array:
    """Computes `ufunc.accumulate` in log n array operations, by the scan of Hillis and Steele."""
    a = np.ravel(a) if axis is None else np.moveaxis(a, axis, 0)
    width = 1  # Each element so far combines this many of the original ones.
    while width < len(a):
        a = np.concatenate([a[:width], ufunc(a[width:], a[:-width])])
        width *= 2
    return np.moveaxis(a.copy(), 0, axis or 0)


LONG_PRODUCT = 256
"""With fewer factors, the scan costs little."""
LARGEST_FACTOR = exp(5)
"""Derivatives through the logarithm of a factor beyond this, or below its inverse, would lose digits."""


@stands_for(np.cumprod)
def _cumprod(a: Array, axis: int | None = None) -> Array:
    """Many factors of a moderate size become a running sum, which takes one pass and has a sparse form."""
    a = as_array(a)
    is_long = a.dtype == float and (a.size if axis is None else a.shape[axis]) >= LONG_PRODUCT
    if is_long and np.all((a > 1 / LARGEST_FACTOR) & (a < LARGEST_FACTOR)):
        return np.exp(np.cumsum(np.log(a), axis))
    return accumulated(np.multiply, a, axis)


@stands_for(np.average)
def _average(a: Array, axis: int | None = None, weights: Array = None) -> Array:
    if weights is None:
        return np.mean(a, axis)
    a, weights = as_array(a), as_array(weights)
    if weights.shape != a.shape:
        return np.dot(np.moveaxis(a, axis, -1), weights) / np.sum(weights)  # type: ignore[arg-type]
    return np.sum(a * weights, axis) / np.sum(weights, axis)


@stands_for(np.cov)
def _cov(
    m: Array, y: Array = None, rowvar: bool = True, bias: bool = False, ddof: int | None = None
) -> Array:
    rows = dispatch(np.vstack, [a if rowvar else np.transpose(a) for a in (m, y) if a is not None])
    centred = rows - np.mean(rows, 1, keepdims=True)
    if ddof is None:
        ddof = 0 if bias else 1
    count = rows.shape[1] - ddof
    return np.squeeze(np.dot(centred, np.conj(centred.T)) / count)


@stands_for(np.corrcoef)
def _corrcoef(x: Array, y: Array = None, rowvar: bool = True) -> Array:
    covariance = _cov(x, y, rowvar)
    spread = np.sqrt(np.diag(covariance))
    return covariance / np.outer(spread, spread)


@stands_for(np.bincount)
def _bincount(x: Array, weights: Array, minlength: int = 0) -> Array:
    """Puts a guard on traced bins. With plain bins, `bincount` has a rule of its own."""
    return np.bincount(guarded_value(x), weights, minlength) if guarded_value(x) is not x else NotImplemented


@stands_for(np.polyval)
def _polyval(p: Array, x: Array) -> Array:
    p, x = as_array(p), as_array(x)
    total = p[0] + np.zeros(x.shape)
    for k in range(1, len(p)):  # Horner's rule
        total = total * x + p[k]
    return total


@stands_for(np.vander)
def _vander(x: Array, N: int | None = None, increasing: bool = False) -> Array:
    powers = range(len(x) if N is None else N)
    return np.column_stack([x**k for k in (powers if increasing else reversed(powers))])


@stands_for(np.polyfit)
def _polyfit(x: Array, y: Array, deg: int, *, w: Array = 1.0) -> Array:
    """Solves the least-squares problem with its columns scaled to unit length, as NumPy does."""
    design = np.vander(as_array(x), deg + 1) * np.reshape(w, (-1, 1))
    sizes = np.sqrt(np.sum(design**2, 0))
    return (np.dot(np.linalg.pinv(design / sizes) * w, as_array(y)).T / sizes).T


@stands_for(np.interp)
def interp(x: Array, xp: Array, fp: Array, left: Array = None, right: Array = None) -> Array:
    x, xp, fp = as_array(x), as_array(xp), as_array(fp)
    if len(xp) < 2:
        return NotImplemented
    below, above = fp[0] if left is None else left, fp[-1] if right is None else right
    return np.where(x < xp[0], below, np.where(x > xp[-1], above, piecewise_linear(x, xp, fp)))


def piecewise_linear(x: Array, xp: Array, fp: Array) -> Array:
    """Interpolates linearly through the points (xp, fp), and extends the first and the last piece."""
    k = np.searchsorted(xp[1:-1], x, side="right")
    x0, x1, f0, f1 = (dispatch(take_at, a, k) for a in (xp[:-1], xp[1:], fp[:-1], fp[1:]))
    return f0 + (x - x0) * ((f1 - f0) / (x1 - x0))


@stands_for(np.diff)
def _diff(a: Array, n: int = 1, axis: int = -1, prepend: Array = None, append: Array = None) -> Array:
    edge = list(np.shape(a))
    edge[axis] = 1
    parts = [p if np.ndim(p) else p + np.zeros(edge) for p in (prepend, a, append) if p is not None]
    return np.diff(np.concatenate(parts, axis), n, axis) if n and len(parts) > 1 else NotImplemented


@stands_for(np.ediff1d)
def _ediff1d(ary: Array, to_end: Array = None, to_begin: Array = None) -> Array:
    return np.concatenate([p for p in (to_begin, np.diff(np.ravel(ary)), to_end) if p is not None], axis=None)


def _trapezoids(y: Array, x: Array, dx: Array, axis: int) -> Array:
    """Computes the area of each trapezoid, along the last axis."""
    y = np.moveaxis(as_array(y), axis, -1)
    if x is not None:
        dx = np.diff(x if np.ndim(x) == 1 else np.moveaxis(x, axis, -1))
    return dx * (y[..., 1:] + y[..., :-1]) / 2


@stands_for(*available(np, "trapezoid trapz"), "scipy.integrate.trapezoid")
def _trapezoid(y: Array, x: Array = None, dx: Array = 1.0, axis: int = -1) -> Array:
    return np.sum(_trapezoids(y, x, dx, axis), axis=-1)


@stands_for("scipy.integrate.cumulative_trapezoid")
def _cumulative_trapezoid(
    y: Array, x: Array = None, dx: Array = 1.0, axis: int = -1, initial: Array = None
) -> Array:
    totals = np.cumsum(_trapezoids(y, x, dx, axis), axis=-1)
    if initial is not None:
        totals = np.concatenate([np.zeros((*totals.shape[:-1], 1)), totals], -1)
    return np.moveaxis(totals, -1, axis)


@stands_for(np.gradient)
def _gradient(f: Array, *spacings: Array, axis: Axis = None, edge_order: int = 1) -> Array:
    """Computes NumPy's second-order differences, as weighted means of the slopes of neighbouring chords."""
    f = as_array(f)
    axes = range(f.ndim) if axis is None else np.atleast_1d(axis).tolist()
    results = []
    if len(spacings) <= 1:
        spacings = (spacings or (1.0,)) * len(axes)
    for k, h in zip(axes, spacings):
        widths = np.diff(h) if np.ndim(h) else h * np.ones(f.shape[k] - 1)
        slopes = np.diff(np.moveaxis(f, k, -1)) / widths
        inner = (widths[1:] * slopes[..., :-1] + widths[:-1] * slopes[..., 1:]) / (widths[1:] + widths[:-1])
        first, last = slopes[..., :1], slopes[..., -1:]
        if edge_order == 2:  # on a parabola, a chord's slope is the mean of those at its ends
            first, last = 2 * first - inner[..., :1], 2 * last - inner[..., -1:]
        results.append(np.moveaxis(np.concatenate([first, inner, last], -1), -1, k))
    return results[0] if len(results) == 1 else tuple(results)


@stands_for(np.unwrap)
def _unwrap(p: Array, *, period: float = 2 * np.pi) -> Array:
    turns = np.cumsum(np.round(np.diff(p, prepend=p[..., :1]) / period), axis=-1)
    return p - period * turns
