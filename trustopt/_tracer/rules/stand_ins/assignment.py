"""Every way to write into an array. All of them end in `assign`."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
from scipy import special

from trustopt._tracer.graph.elementwise import with_masked_derivatives
from trustopt._tracer.graph.nodes import positions
from trustopt._tracer.values.proxies import dispatch, guarded_value, plain, recorder_in
from trustopt._tracer.values.traced import Traced, TracedArray, is_active

from .arrays import as_array
from .numerics import running
from .registry import replaces


@replaces(operator.setitem)
def assign(target: Any, key: Any, value: Any) -> None:
    """target[key] = value. A plain target keeps plain numbers, and is traced from now on."""
    recorder, value = recorder_in((target, key, value)), as_array(value)
    if recorder is None or not isinstance(target, (TracedArray, np.ndarray)):
        target[guarded_value(key)] = guarded_value(value)
        return
    if isinstance(key, Traced) and key.dtype == bool and key.shape == target.shape and not value.ndim:
        key, value = ..., np.where(key, value, target)  # replayed, so that the mask may change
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
        g, kept = recorder.graph, np.ones(target.shape, bool)  # as in `y[t == 0] = 1` after 0/0
        kept[key] = False
        target.store(..., target.value, with_masked_derivatives(g, target.node, g.constant(kept)))
    target.store(key, plain(value), node)


def _as_key(part: Any) -> Any:
    return part.to_numpy() if hasattr(type(part), "to_numpy") else part


def call_with_out(out: Any, fun: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """A call with `out`, and perhaps with a ufunc's `where`."""
    (target,) = out if type(out) is tuple else (out,)
    if type(fun) is np.ufunc and (where := kwargs.pop("where", True)) is not True:
        harmless = [np.where(where, as_array(arg), 1.0) for arg in args]
        result = np.where(where, dispatch(fun, *harmless, **kwargs), target)
    else:
        result = dispatch(fun, *args, **kwargs)
    assign(target, ..., result)
    return target


@replaces(np.copyto)
def _copy_to(dst: Any, src: Any, casting: str = "same_kind", where: Any = True) -> None:
    assign(dst, ..., src if where is True else np.where(where, as_array(src), dst))


@replaces(np.put)
def _put(a: Any, ind: Any, v: Any) -> None:
    places = np.ravel(guarded_value(ind)) % a.size
    assign(a, np.unravel_index(places, a.shape), dispatch(np.resize, as_array(v), places.size))


@replaces(np.fill_diagonal)
def _fill_diagonal(a: Any, val: Any) -> None:
    assign(a, np.diag_indices(min(a.shape), a.ndim), val)


@replaces(np.putmask)
def _put_mask(a: Any, mask: Any, values: Any) -> None:
    _copy_to(a, dispatch(np.resize, as_array(values), a.shape), where=mask)


@replaces(np.place)
def _place(arr: Any, mask: Any, vals: Any) -> None:
    _put(arr, np.flatnonzero(guarded_value(mask)), vals)


_REDUCTIONS: dict[Any, Any] = {np.add: np.sum, np.multiply: np.prod, np.maximum: np.max, np.minimum: np.min}
_REDUCTIONS |= {np.logaddexp: special.logsumexp, np.logical_and: np.all, np.logical_or: np.any}


def ufunc_method(ufunc: Any, method: str, args: Any, kwargs: dict[str, Any]) -> Any:
    """`reduce`, `accumulate`, `outer`, `at` and `reduceat`."""
    a, *rest = args
    options = {name: value for name, value in kwargs.items() if value is not None or name == "axis"}
    if method == "outer" and not options:
        a, b = map(as_array, args)
        return ufunc(np.reshape(a, a.shape + (1,) * b.ndim), b)
    if method == "at" and ufunc in (np.add, np.subtract):
        places = positions(a.shape)[guarded_value(rest[0])]
        amounts = np.ravel(np.broadcast_to(as_array(rest[1]), places.shape))
        return assign(a, ..., ufunc(a, np.bincount(places.ravel(), amounts, a.size).reshape(a.shape)))
    if (
        method == "reduceat"
        and ufunc is np.add
        and np.ndim(a) == 1
        and (np.diff(starts := guarded_value(rest[0])) > 0).all()
    ):
        return np.bincount(np.searchsorted(starts, np.arange(starts[0], len(a)), "right") - 1, a[starts[0] :])
    axis = options.pop("axis", rest[0] if rest else 0)
    if method == "reduce" and ufunc in _REDUCTIONS:
        return dispatch(_REDUCTIONS[ufunc], as_array(a), axis=axis, **options)
    if method == "accumulate" and ufunc in _REDUCTIONS and not options:
        return np.cumsum(as_array(a), axis) if ufunc is np.add else running(ufunc, as_array(a), axis)
    return getattr(ufunc, method)(*guarded_value(args), **guarded_value(kwargs))
