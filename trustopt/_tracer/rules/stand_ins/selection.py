"""Stand-ins for indexing, and for the functions that choose among values or sort them."""

from __future__ import annotations

import operator

import autograd.numpy as anp
import numpy as np

from trustopt._tracer.rules.codebook import Codebook
from trustopt._tracer.rules.lowering import take_at
from trustopt._tracer.values.contracts import Array, Axis, Value
from trustopt._tracer.values.proxies import dispatch, guarded_value, plain, recorder_in
from trustopt._tracer.values.traced import Traced, is_active

from .arrays import as_array
from .registry import STAND_INS, ZERO_DERIVATIVE, available, replaces, stands_for

ZERO_DERIVATIVE.update(
    available(np, "digitize signbit argsort lexsort isin spacing nanargmax nanargmin"),
    [np.linalg.matrix_rank],
)


@replaces(operator.getitem)
def _getitem(a: Value, key: Value) -> Value:
    """Records `a[key]` for any key. `np.r_[...]` and `np.c_[...]` come here too."""
    if not isinstance(a, (Traced, np.ndarray)):
        is_concatenator = isinstance(a, (type(np.r_), type(np.c_), type(anp.r_), type(anp.c_)))
        return Codebook().rearranged(operator.getitem, a, key) if is_concatenator else a[guarded_value(key)]
    parts = [_index_part(part) for part in (key if type(key) is tuple else (key,))]
    if recorder_in(parts) and not any(map(np.ndim, parts)) and np.ndim(plain(a)[tuple(plain(parts))]):
        # The result is a view, and a later write to it must go to a fixed place.
        parts = guarded_value(parts)
    return dispatch(take_at, a, *parts)


def _index_part(part: Value) -> Value:
    """The ends of a slice set the shape, so they get a guard. A list of indices becomes an array."""
    if type(part) is slice:
        return guarded_value(part)
    return as_array(part) if np.ndim(plain(part)) else part


@stands_for(np.clip)
def _clip(
    a: Array, a_min: Array = None, a_max: Array = None, *, min: Array = None, max: Array = None
) -> Array:
    """Exactly on a limit, the slope is that of the inside, where a solver with the same bounds will go."""
    for limit, is_beyond in ((a_min, np.less), (min, np.less), (a_max, np.greater), (max, np.greater)):
        if limit is not None:
            a = np.where(is_beyond(a, limit), limit, a)
    return a


STAND_INS[np.fmax] = lambda a, b: np.maximum(np.where(np.isnan(a), b, a), np.where(np.isnan(b), a, b))
STAND_INS[np.fmin] = lambda a, b: -np.fmax(-a, -b)
STAND_INS[np.heaviside] = lambda x, at_zero: np.where(x == 0, at_zero, (x > 0) * 1.0)
STAND_INS[np.ptp] = lambda a, axis=None: np.max(a, axis) - np.min(a, axis)
STAND_INS[np.imag] = lambda a: np.zeros(a.shape)
STAND_INS[np.divmod] = lambda a, b: (a // b, a % b)
STAND_INS[np.modf] = lambda a: (a - np.trunc(a), np.trunc(a))


def _not_finite(x: Array, **replacements: Array) -> Array:
    """Returns what `nan_to_num` puts in the place of each NaN or infinity, and 0 elsewhere."""
    return np.where(np.isfinite(x), 0.0, np.nan_to_num(x, **replacements))


ZERO_DERIVATIVE.add(_not_finite)


@stands_for(np.nan_to_num)
def _nan_to_num(x: Array, **replacements: Array) -> Array:
    return np.where(np.isfinite(x), x, dispatch(_not_finite, x, **replacements))


@stands_for(np.select, sequences=True)
def _select(condlist: Array, choicelist: Array, default: Array = 0) -> Array:
    for k in reversed(range(len(condlist))):
        default = np.where(as_array(condlist[k]), as_array(choicelist[k]), default)
    return default


@stands_for(np.pad)
def _pad(array: Array, pad_width: Array, mode: str = "constant", **options: Value) -> Array:
    if mode in ("constant", "edge", "wrap", "reflect", "symmetric") and "reflect_type" not in options:
        return Codebook().rearranged(np.pad, array, pad_width, mode, **options)
    return NotImplemented


@stands_for(np.flip)
def _flip(m: Array, axis: Axis = None) -> Array:
    axes = range(m.ndim) if axis is None else np.atleast_1d(axis) % m.ndim
    return m[tuple([slice(None, None, -1 if k in axes else 1) for k in range(m.ndim)])]


@stands_for(np.take)
def _take(a: Array, indices: Array, axis: int | None = None) -> Array:
    a = as_array(a)
    if axis is None:
        a, axis = np.ravel(a), 0
    return dispatch(take_at, a, *[slice(None)] * (axis % a.ndim), indices)


@stands_for(np.take_along_axis)
def _take_along_axis(arr: Array, indices: Array, axis: int | None = -1) -> Array:
    if axis is None:
        arr, axis = np.ravel(arr), 0
    key = list(np.indices(arr.shape, sparse=True))
    key[axis] = indices
    return dispatch(take_at, arr, *key)


@stands_for(np.sort)
def _sort(a: Array, axis: int | None = -1, kind: str | None = None) -> Array:
    return _take_along_axis(a, np.argsort(a, axis), axis)


@stands_for(np.unique)
def _unique(ar: Array) -> Array:
    ordered = _sort(ar, None)
    return ordered[np.diff(ordered, prepend=-np.inf) > 0]


@stands_for(np.quantile)
def _quantile(a: Array, q: Array, axis: int | None = None) -> Array:
    """Interpolates linearly between the two nearest sorted values, as NumPy does by default."""
    if is_active(q):
        return NotImplemented
    ordered = np.moveaxis(_sort(a, axis), axis or 0, 0)
    place = np.asarray(q) * (len(ordered) - 1)
    below, above = ordered[np.floor(place).astype(int)], ordered[np.ceil(place).astype(int)]
    return below + np.reshape(place % 1, place.shape + (1,) * (ordered.ndim - 1)) * (above - below)


STAND_INS[np.median] = lambda a, axis=None: _quantile(a, 0.5, axis)
STAND_INS[np.percentile] = lambda a, q, axis=None: _quantile(a, as_array(q) / 100, axis)
