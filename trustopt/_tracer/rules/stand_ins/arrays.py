"""Stand-ins for the functions that make, convert and join arrays, or only ask about their shapes."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from autograd.numpy import numpy_wrapper

from trustopt._tracer.graph.linear import join, reshape
from trustopt._tracer.graph.number_types import from_floats, to_floats
from trustopt._tracer.rules.lowering import concatenated, stacked
from trustopt._tracer.values.proxies import (
    LEAF_TYPES,
    NUMBERS,
    TRACED_FORMS,
    Proxy,
    dispatch,
    for_output,
    guarded_value,
    plain,
    recorder_in,
    traced_form,
)
from trustopt._tracer.values.traced import Traced, TracedFloat

from .registry import REPLACEMENTS, STAND_INS, available, only_rearranges, replaces, stands_for

REAL_SCALARS = NUMBERS | {TracedFloat}


def as_array(a: Any) -> Any:
    """`np.asarray` for whatever may hold traced values. A traced number stays as it is."""
    a = traced_form(a) if TRACED_FORMS else a
    if isinstance(a, Traced):
        return a if a.recorder.is_running else np.asarray(a.value)
    if hasattr(type(a), "to_numpy"):
        return a.to_numpy()
    if not isinstance(a, (list, tuple)) or NUMBERS.issuperset(kinds := set(map(type, a))):
        return np.asarray(a)
    recorder = recorder_in(a) if kinds <= REAL_SCALARS else None
    if (
        recorder
        and recorder.is_running
        and all(getattr(part, "recorder", recorder) is recorder for part in a)
    ):
        g = recorder.graph
        nodes = [part.node if type(part) is TracedFloat else g.number(part) for part in a]
        values = np.array([part.value if type(part) is TracedFloat else part for part in a])
        recorder.count(values)
        return recorder.wrap(values, join(g, nodes, 0, stacked=True))
    return dispatch(
        stacked, *[part if type(part) in LEAF_TYPES - {np.ndarray} else as_array(part) for part in a]
    )


def _converted(convert: Callable[..., Any], a: Any, /, *args: Any, **kwargs: Any) -> Any:
    """For the functions that give the same numbers in another array, perhaps of another type."""
    a, args, kwargs = as_array(a), guarded_value(args), guarded_value(kwargs)
    value = convert(plain(a), *args, **kwargs)
    if not isinstance(a, Traced):
        return value
    dtype, g = np.asarray(value).dtype, a.recorder.graph
    if dtype.hasobject:
        return a.copy()
    if dtype.kind not in "biufc":
        return convert(for_output(a), *args, **kwargs)
    if dtype == a.dtype and np.shape(value) == a.shape:
        return a.recorder.wrap(value, a.node, [a])
    parts = tuple([reshape(g, part, np.shape(value)) for part in to_floats(g, a.node, a.dtype)])
    return a.recorder.wrap(value, from_floats(g, parts, dtype), [a])


_CONVERSIONS = "array asarray asanyarray ascontiguousarray asfortranarray asarray_chkfinite matrix asmatrix"
for _fun in (*available(np, _CONVERSIONS + " astype float64 float32 complex128 int64 int32"), float):
    REPLACEMENTS[_fun] = partial(_converted, _fun)
REPLACEMENTS[np.fromiter] = lambda items, dtype, count=-1: _converted(
    np.array, list(items)[: None if count < 0 else count], dtype
)
REPLACEMENTS[numpy_wrapper._array_from_scalar_or_array.fun] = lambda args, kwargs, a: _converted(
    np.array, a, *args, **kwargs
)
REPLACEMENTS[numpy_wrapper.array_from_args.fun] = lambda args, kwargs, *a: _converted(
    np.array, a, *args, **kwargs
)
REPLACEMENTS[numpy_wrapper.concatenate_args.fun] = lambda axis, *parts: dispatch(np.concatenate, parts, axis)
STAND_INS[np.copy] = lambda a, order="K", subok=False: a


def _on_plain_values(unwrap: Callable[[Any], Any], fun: Any, /, *args: Any, **kwargs: Any) -> Any:
    return fun(*unwrap(args), **unwrap(kwargs))


_ASK_ABOUT_FORM = (
    "shape ndim size result_type can_cast iscomplexobj isrealobj isscalar iterable zeros_like ones_like "
    "empty_like diag_indices_from triu_indices_from tril_indices_from may_share_memory shares_memory"
)
for _fun in available(np, _ASK_ABOUT_FORM):
    REPLACEMENTS[_fun] = partial(_on_plain_values, plain, _fun)
for _fun in available(
    np,
    "save savez savez_compressed savetxt array2string array_str array_repr format_float_positional",
):
    REPLACEMENTS[_fun] = partial(_on_plain_values, for_output, _fun)


@replaces(np.full)
def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    return dispatch(np.array, dispatch(np.broadcast_to, as_array(fill_value), guarded_value(shape)), dtype)


@replaces(np.full_like)
def _full_like(a: Any, fill_value: Any, dtype: Any = None, shape: Any = None) -> Any:
    like = np.empty_like(plain(a), dtype, shape=shape)
    return _full(like.shape, fill_value, like.dtype)


@stands_for(np.linspace)
def _linspace(start: Any, stop: Any, num: Any = 50, endpoint: bool = True) -> Any:
    return start + np.multiply.outer(np.linspace(0, 1, guarded_value(num), endpoint), stop - start)


@stands_for(np.logspace)
def _logspace(start: Any, stop: Any, num: Any = 50, endpoint: bool = True, base: Any = 10.0) -> Any:
    return base ** _linspace(start, stop, num, endpoint)


@stands_for(np.geomspace)
def _geomspace(start: Any, stop: Any, num: Any = 50, endpoint: bool = True) -> Any:
    return start * (stop / start) ** np.linspace(0, 1, guarded_value(num), endpoint)


@replaces(np.arange)
def _arange(*args: Any) -> Any:
    """A guard holds the length."""
    start, stop, step = (*(0, *args)[len(args) > 1 :], 1)[:3]
    if not any(isinstance(plain(arg), float) for arg in args):
        return np.arange(*guarded_value(args))
    return start + step * np.arange(float(guarded_value(np.ceil((stop - start) / step))))


@stands_for(np.concatenate, sequences=True)
def _concatenate(arrays: Any, axis: int | None = 0, dtype: Any = None) -> Any:
    parts = [as_array(part) for part in arrays]
    return dispatch(concatenated, axis or 0, *(map(np.ravel, parts) if axis is None else parts))


@stands_for(np.stack, sequences=True)
def _stack(arrays: Any, axis: int = 0) -> Any:
    whole = as_array(list(arrays))
    return np.moveaxis(whole, 0, axis) if axis else whole


@stands_for(np.hstack, sequences=True)
def _hstack(tup: Any) -> Any:
    parts = [np.atleast_1d(as_array(part)) for part in tup]
    return _concatenate(parts, int(parts[0].ndim > 1))


@stands_for(np.vstack, sequences=True)
def _vstack(tup: Any) -> Any:
    return _concatenate([np.atleast_2d(as_array(part)) for part in tup])


@stands_for(np.column_stack, sequences=True)
def _column_stack(tup: Any) -> Any:
    return _concatenate([np.reshape(a, (-1, 1)) if a.ndim < 2 else a for a in map(as_array, tup)], 1)


@stands_for(np.append)
def _append(arr: Any, values: Any, axis: int | None = None) -> Any:
    return _concatenate([arr, values], axis)


def _in_double_precision(fun: Any, *args: Any) -> Any:
    wide = [a.astype(np.result_type(a.dtype, float)) if isinstance(a, Proxy) else a for a in args]  # type: ignore[attr-defined]
    return (
        dispatch(fun, *wide)
        if any(a.dtype != b.dtype for a, b in zip(args, wide) if a is not b)
        else NotImplemented
    )


STAND_INS.update({fun: partial(_in_double_precision, fun) for fun in (stacked, concatenated)})


def _split(axis_of: Callable[[Any], int], a: Any, sections: Any, axis: int | None = None) -> Any:
    axis = axis_of(a) if axis is None else axis % a.ndim
    ends = np.cumsum(
        [len(part) for part in np.array_split(np.arange(a.shape[axis]), guarded_value(sections))]
    ).tolist()
    return [a[(*[slice(None)] * axis, slice(start, end))] for start, end in zip([0, *ends], ends)]


STAND_INS.update(dict.fromkeys((np.split, np.array_split, np.vsplit), partial(_split, lambda a: 0)))
STAND_INS[np.hsplit], STAND_INS[np.dsplit] = (
    partial(_split, lambda a: int(a.ndim > 1)),
    partial(_split, lambda a: 2),
)
STAND_INS[np.broadcast_arrays] = lambda *arrays, subok=False: [
    np.broadcast_to(a, np.broadcast_shapes(*map(np.shape, arrays))) for a in arrays
]
only_rearranges(*available(np, "block delete diagflat dstack insert meshgrid resize compress extract choose"))
only_rearranges(np.lib.stride_tricks.sliding_window_view)
