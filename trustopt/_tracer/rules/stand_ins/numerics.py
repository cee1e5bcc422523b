"""Stand-ins for reductions, statistics, polynomials and calculus."""

from __future__ import annotations

from functools import partial, reduce
from math import prod
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from trustopt._tracer.rules.lowering import take_at
from trustopt._tracer.values.proxies import dispatch, guarded_value

from .arrays import as_array
from .registry import STAND_INS, available, stands_for


def _masked(a: Any, where: Any, neutral: float) -> Any:
    return a if where is True else np.where(where, a, neutral)


@stands_for(np.sum)
def _sum(
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    *,
    initial: Any = None,
    where: Any = True,
    keepdims: bool = False,
) -> Any:
    if where is True and initial is None:
        return NotImplemented
    return np.sum(_masked(a, where, 0.0), axis) + (0.0 if initial is None else initial)


@stands_for(np.mean)
def _mean(a: Any, axis: Any = None, *, where: Any, keepdims: bool = False) -> Any:
    return np.sum(a, axis, where=where) / np.sum(np.broadcast_to(where, a.shape), axis)


def _extreme(
    reduction: Any,
    ufunc: Any,
    a: Any,
    axis: Any = None,
    *,
    initial: Any,
    where: Any = True,
    keepdims: bool = False,
) -> Any:
    return ufunc(reduction(_masked(a, where, initial), axis), initial)


STAND_INS.update(
    {np.max: partial(_extreme, np.max, np.maximum), np.min: partial(_extreme, np.min, np.minimum)}
)
STAND_INS[np.nansum] = lambda a, axis=None, keepdims=False: np.sum(a, axis, where=~np.isnan(a))
STAND_INS[np.nanmean] = lambda a, axis=None, keepdims=False: _mean(a, axis, where=~np.isnan(a))
STAND_INS[np.nanprod] = lambda a, axis=None, keepdims=False: np.prod(a, axis, where=~np.isnan(a))
STAND_INS[np.nanmax] = lambda a, axis=None, keepdims=False: np.max(_masked(a, ~np.isnan(a), -np.inf), axis)
STAND_INS[np.nanmin] = lambda a, axis=None, keepdims=False: np.min(_masked(a, ~np.isnan(a), np.inf), axis)
STAND_INS[np.nanstd] = lambda a, axis=None, ddof=0, keepdims=False: np.sqrt(np.nanvar(a, axis, ddof=ddof))
STAND_INS[np.nanmedian] = lambda a, axis=None: (
    np.median(a[~np.isnan(a)]) if axis is None or a.ndim == 1 else NotImplemented
)


@stands_for(np.nanvar)
def _nanvar(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    present = ~np.isnan(a)
    deviations = np.where(present, a - np.nanmean(a, axis, keepdims=True), 0.0)
    return np.sum(deviations**2, axis) / (np.sum(present, axis) - ddof)


@stands_for(np.prod)
def _prod(a: Any, axis: Any = None, *, where: Any = True, initial: Any = 1.0, keepdims: bool = False) -> Any:
    """By halving, so that it takes few operations and never divides by a zero."""
    axes = tuple(range(a.ndim)) if axis is None else normalize_axis_tuple(axis, a.ndim)
    a = np.moveaxis(_masked(a, where, 1.0), axes, range(len(axes)))
    a = np.reshape(a, (prod(a.shape[: len(axes)]), *a.shape[len(axes) :]))
    while len(a) > 1:
        if len(a) % 2:
            initial = initial * a[-1]
        a = a[: len(a) // 2] * a[len(a) // 2 : len(a) // 2 * 2]
    return initial * np.sum(a, 0) if len(a) else initial + np.zeros(a.shape[1:])


def running(ufunc: Any, a: Any, axis: int | None = None) -> Any:
    """`ufunc.accumulate`, by doubling, so that it takes few operations."""
    a, reach = np.ravel(a) if axis is None else np.moveaxis(a, axis, 0), 1
    while reach < len(a):
        a, reach = np.concatenate([a[:reach], ufunc(a[reach:], a[:-reach])]), 2 * reach
    return np.moveaxis(a.copy(), 0, axis or 0)


STAND_INS[np.cumprod] = lambda a, axis=None: running(np.multiply, a, axis)


@stands_for(np.average)
def _average(a: Any, axis: int | None = None, weights: Any = None) -> Any:
    if weights is None:
        return np.mean(a, axis)
    a, weights = as_array(a), as_array(weights)
    if weights.shape != a.shape:
        return np.dot(np.moveaxis(a, axis, -1), weights) / np.sum(weights)  # type: ignore[arg-type]
    return np.sum(a * weights, axis) / np.sum(weights, axis)


@stands_for(np.cov)
def _cov(m: Any, y: Any = None, rowvar: bool = True, bias: bool = False, ddof: int | None = None) -> Any:
    rows = dispatch(np.vstack, [a if rowvar else np.transpose(a) for a in (m, y) if a is not None])
    centred = rows - np.mean(rows, 1, keepdims=True)
    count = rows.shape[1] - ((not bias) if ddof is None else ddof)
    return np.squeeze(np.dot(centred, np.conj(centred.T)) / count)


@stands_for(np.corrcoef)
def _corrcoef(x: Any, y: Any = None, rowvar: bool = True) -> Any:
    covariance = _cov(x, y, rowvar)
    spread = np.sqrt(np.diag(covariance))
    return covariance / np.outer(spread, spread)


@stands_for(np.bincount)
def _bincount(x: Any, weights: Any, minlength: int = 0) -> Any:
    return np.bincount(guarded_value(x), weights, minlength) if guarded_value(x) is not x else NotImplemented


@stands_for(np.polyval)
def _polyval(p: Any, x: Any) -> Any:
    p, x = as_array(p), as_array(x)
    return reduce(lambda total, k: total * x + p[k], range(1, len(p)), p[0] + np.zeros(x.shape))


@stands_for(np.vander)
def _vander(x: Any, N: int | None = None, increasing: bool = False) -> Any:
    powers = range(len(x) if N is None else N)
    return np.column_stack([x**k for k in (powers if increasing else reversed(powers))])


@stands_for(np.polyfit)
def _polyfit(x: Any, y: Any, deg: int, *, w: Any = 1.0) -> Any:
    design = np.vander(as_array(x), deg + 1) * np.reshape(w, (-1, 1))
    sizes = np.sqrt(np.sum(design**2, 0))
    return (np.dot(np.linalg.pinv(design / sizes) * w, as_array(y)).T / sizes).T


@stands_for(np.interp)
def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    x, xp, fp = as_array(x), as_array(xp), as_array(fp)
    if len(xp) < 2:
        return NotImplemented
    below, above = fp[0] if left is None else left, fp[-1] if right is None else right
    return np.where(x < xp[0], below, np.where(x > xp[-1], above, broken_line(x, xp, fp)))


def broken_line(x: Any, xp: Any, fp: Any) -> Any:
    """Through the points, with the first and the last piece continued."""
    k = np.searchsorted(xp[1:-1], x, side="right")
    x0, x1, f0, f1 = (dispatch(take_at, a, k) for a in (xp[:-1], xp[1:], fp[:-1], fp[1:]))
    return f0 + (x - x0) * ((f1 - f0) / (x1 - x0))


@stands_for(np.diff)
def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    edge = list(np.shape(a))
    edge[axis] = 1
    parts = [p if np.ndim(p) else p + np.zeros(edge) for p in (prepend, a, append) if p is not None]
    return np.diff(np.concatenate(parts, axis), n, axis) if n and len(parts) > 1 else NotImplemented


@stands_for(np.ediff1d)
def _ediff1d(ary: Any, to_end: Any = None, to_begin: Any = None) -> Any:
    return np.concatenate([p for p in (to_begin, np.diff(np.ravel(ary)), to_end) if p is not None], axis=None)


def _trapezoids(y: Any, x: Any, dx: Any, axis: int) -> Any:
    y = np.moveaxis(as_array(y), axis, -1)
    if x is not None:
        dx = np.diff(x if np.ndim(x) == 1 else np.moveaxis(x, axis, -1))
    return dx * (y[..., 1:] + y[..., :-1]) / 2


@stands_for(*available(np, "trapezoid trapz"), "scipy.integrate.trapezoid")
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    return np.sum(_trapezoids(y, x, dx, axis), axis=-1)


@stands_for("scipy.integrate.cumulative_trapezoid")
def _cumulative_trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None) -> Any:
    totals = np.cumsum(_trapezoids(y, x, dx, axis), axis=-1)
    if initial is not None:
        totals = np.concatenate([np.zeros((*totals.shape[:-1], 1)), totals], -1)
    return np.moveaxis(totals, -1, axis)


@stands_for(np.gradient)
def _gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: int = 1) -> Any:
    f = as_array(f)
    axes = range(f.ndim) if axis is None else np.atleast_1d(axis).tolist()
    results = []
    for k, h in zip(axes, spacings if len(spacings) > 1 else (spacings or (1.0,)) * len(axes)):
        widths = np.diff(h) if np.ndim(h) else h * np.ones(f.shape[k] - 1)
        slopes = np.diff(np.moveaxis(f, k, -1)) / widths
        inner = (widths[1:] * slopes[..., :-1] + widths[:-1] * slopes[..., 1:]) / (widths[1:] + widths[:-1])
        first, last = slopes[..., :1], slopes[..., -1:]
        if edge_order == 2:  # on a parabola, a chord's slope is the mean of those at its ends
            first, last = 2 * first - inner[..., :1], 2 * last - inner[..., -1:]
        results.append(np.moveaxis(np.concatenate([first, inner, last], -1), -1, k))
    return results[0] if len(results) == 1 else tuple(results)


@stands_for(np.unwrap)
def _unwrap(p: Any, *, period: float = 2 * np.pi) -> Any:
    turns = np.cumsum(np.round(np.diff(p, prepend=p[..., :1]) / period), axis=-1)
    return p - period * turns
