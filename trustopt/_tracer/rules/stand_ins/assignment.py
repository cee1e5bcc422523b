"""Replacements for every way to write into an array. All of them end in `assign`."""

from __future__ import annotations

import operator

import numpy as np
from scipy import special

from trustopt._tracer.graph.elementwise import with_masked_derivatives
from trustopt._tracer.graph.nodes import positions
from trustopt._tracer.values.contracts import Arguments, Array, Function, Keywords, Value
from trustopt._tracer.values.proxies import dispatch, guarded_value, plain, recorder_in
from trustopt._tracer.values.traced import Traced, TracedArray, is_active

from .arrays import as_array
from .numerics import accumulated
from .registry import replaces


@replaces(operator.setitem)
def assign(target: Value, key: Value, value: Value) -> None:
    """Records `target[key] = value`. A plain target gets plain numbers, and has a traced form from now on."""
    recorder, value = recorder_in((target, key, value)), as_array(value)
    if recorder is None or not isinstance(target, (TracedArray, np.ndarray)):
        target[guarded_value(key)] = guarded_value(value)
        return
    if isinstance(key, Traced) and key.dtype == bool and key.shape == target.shape and not value.ndim:
        # `y[y < 0] = 0` needs no guard if it is recorded as `where`, so one tape serves every mask.
        key, value = ..., np.where(key, value, target)
    key = guarded_value(tuple(map(_as_key, key)) if type(key) is tuple else _as_key(key))
    if type(target) is not TracedArray or not target.recorder.is_running:
        if not isinstance(value, Traced):
            plain(target)[key] = value
            return
        target = recorder.start_tracing(plain(target))
    if value.dtype != target.dtype:
        value = value.astype(target.dtype)
    node = value.node if isinstance(value, Traced) else recorder.graph.constant(value.copy())
    if target.written is None and is_active(target) and not np.isfinite(target.value[key]).all():
        # A NaN that is overwritten, as by `y[t == 0] = 1` after 0/0, must not reach the derivatives.
        g, kept = recorder.graph, np.ones(target.shape, bool)
        kept[key] = False
        target.store(..., target.value, with_masked_derivatives(g, target.node, g.constant(kept)))
    target.store(key, plain(value), node)


def _as_key(part: Array) -> Array:
    return part.to_numpy() if hasattr(type(part), "to_numpy") else part


def call_with_out(out: Value, fun: Function, args: Arguments, kwargs: Keywords) -> Array:
    """Records a call that has `out`, and perhaps a ufunc's `where`, as a plain call and an assignment."""
    (target,) = out if type(out) is tuple else (out,)
    if type(fun) is np.ufunc and (where := kwargs.pop("where", True)) is not True:
        # The elements that are left out get the argument 1, at which the derivative is finite.
        harmless = [np.where(where, as_array(arg), 1.0) for arg in args]
        result = np.where(where, dispatch(fun, *harmless, **kwargs), target)
    else:
        result = dispatch(fun, *args, **kwargs)
    assign(target, ..., result)
    return target


@replaces(np.copyto)
def _copy_to(dst: Array, src: Array, casting: str = "same_kind", where: Array = True) -> None:
    assign(dst, ..., src if where is True else np.where(where, as_array(src), dst))


@replaces(np.put)
def _put(a: Array, ind: Array, v: Array) -> None:
    places = np.ravel(guarded_value(ind)) % a.size
    assign(a, np.unravel_index(places, a.shape), dispatch(np.resize, as_array(v), places.size))


@replaces(np.fill_diagonal)
def _fill_diagonal(a: Array, val: Array) -> None:
    assign(a, np.diag_indices(min(a.shape), a.ndim), val)


@replaces(np.putmask)
def _put_mask(a: Array, mask: Array, values: Array) -> None:
    _copy_to(a, dispatch(np.resize, as_array(values), a.shape), where=mask)


@replaces(np.place)
def _place(arr: Array, mask: Array, vals: Array) -> None:
    _put(arr, np.flatnonzero(guarded_value(mask)), vals)


_REDUCTIONS: dict[np.ufunc, Function] = {
    np.add: np.sum,
    np.multiply: np.prod,
    np.maximum: np.max,
    np.minimum: np.min,
}
_REDUCTIONS |= {np.logaddexp: special.logsumexp, np.logical_and: np.all, np.logical_or: np.any}


def ufunc_method(ufunc: np.ufunc, method: str, args: Arguments, kwargs: Keywords) -> Array:
    """Records a ufunc's `reduce`, `accumulate`, `outer`, `at` or `reduceat`."""
    a, *rest = args
    options = {name: value for name, value in kwargs.items() if value is not None or name == "axis"}
    if method == "outer" and not options:
        a, b = map(as_array, args)
        return ufunc(np.reshape(a, a.shape + (1,) * b.ndim), b)
    if method == "at" and ufunc in (np.add, np.subtract):
        places = positions(a.shape)[guarded_value(rest[0])]
        amounts = np.ravel(np.broadcast_to(as_array(rest[1]), places.shape))
        return assign(a, ..., ufunc(a, np.bincount(places.ravel(), amounts, a.size).reshape(a.shape)))
    if method == "reduceat" and ufunc is np.add and np.ndim(a) == 1:
        starts = guarded_value(rest[0])
        if (np.diff(starts) > 0).all():
            segment_of = np.searchsorted(starts, np.arange(starts[0], len(a)), "right") - 1
            return np.bincount(segment_of, a[starts[0] :])
    axis = options.pop("axis", rest[0] if rest else 0)
    if method == "reduce" and ufunc in _REDUCTIONS:
        return dispatch(_REDUCTIONS[ufunc], as_array(a), axis=axis, **options)
    if method == "accumulate" and ufunc in _REDUCTIONS and not options:
        if ufunc is np.multiply:
            return np.cumprod(as_array(a), axis)
        return np.cumsum(as_array(a), axis) if ufunc is np.add else accumulated(ufunc, as_array(a), axis)
    return getattr(ufunc, method)(*guarded_value(args), **guarded_value(kwargs))
