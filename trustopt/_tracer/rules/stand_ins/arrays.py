"""Stand-ins for the functions that make, convert and join arrays, or only ask about their shapes."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from trustopt._tracer import private_names
from trustopt._tracer.graph.linear import join, reshape
from trustopt._tracer.graph.number_types import from_floats, to_floats
from trustopt._tracer.rules.lowering import concatenated, stacked
from trustopt._tracer.values.contracts import Array, Function, Value
from trustopt._tracer.values.proxies import (
    LEAF_TYPES,
    NUMBERS,
    TRACED_FORMS,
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


def as_array(a: Array) -> Array:
    """Does what `np.asarray` does, for anything that may hold traced values.

    A traced number stays as it is.
    """
    a = traced_form(a) if TRACED_FORMS else a
    if isinstance(a, Traced):
        return a if a.recorder.is_running else np.asarray(a.value)
    if hasattr(type(a), "to_numpy"):
        return a.to_numpy()
    if not isinstance(a, (list, tuple)) or NUMBERS.issuperset(kinds := set(map(type, a))):
        return np.asarray(a)
    recorder = recorder_in(a) if kinds <= REAL_SCALARS else None
    if recorder and recorder.is_running and all(getattr(p, "recorder", recorder) is recorder for p in a):
        # A fast path for a flat list of numbers, which loops build by the thousand.
        g = recorder.graph
        nodes = [part.node if type(part) is TracedFloat else g.number(part) for part in a]
        values = np.array([part.value if type(part) is TracedFloat else part for part in a])
        recorder.count(values)
        return recorder.wrap(values, join(g, nodes, 0, stacked=True))
    return dispatch(
        stacked, *[part if type(part) in LEAF_TYPES - {np.ndarray} else as_array(part) for part in a]
    )


def _converted(convert: Function, a: Array, /, *args: Value, **kwargs: Value) -> Array:
    """Records a function that returns the same numbers in another array, perhaps of another dtype."""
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
REPLACEMENTS[private_names.array_from_scalar_or_array.fun] = lambda args, kwargs, a: _converted(
    np.array, a, *args, **kwargs
)
REPLACEMENTS[private_names.array_from_args.fun] = lambda args, kwargs, *a: _converted(
    np.array, a, *args, **kwargs
)
REPLACEMENTS[private_names.concatenate_args.fun] = lambda axis, *parts: dispatch(np.concatenate, parts, axis)
STAND_INS[np.copy] = lambda a, order="K", subok=False: a


def _on_plain_values(unwrap: Function, fun: Function, /, *args: Value, **kwargs: Value) -> Array:
    return fun(*unwrap(args), **unwrap(kwargs))


_READ_ONLY_SHAPE_AND_TYPE = (
    "shape ndim size result_type can_cast iscomplexobj isrealobj isscalar iterable zeros_like ones_like "
    "empty_like diag_indices_from triu_indices_from tril_indices_from may_share_memory shares_memory"
)
for _fun in available(np, _READ_ONLY_SHAPE_AND_TYPE):
    REPLACEMENTS[_fun] = partial(_on_plain_values, plain, _fun)
for _fun in available(
    np,
    "save savez savez_compressed savetxt array2string array_str array_repr format_float_positional",
):
    REPLACEMENTS[_fun] = partial(_on_plain_values, for_output, _fun)


@replaces(np.full)
def _full(shape: Array, fill_value: Array, dtype: DTypeLike | None = None) -> Array:
    return dispatch(np.array, dispatch(np.broadcast_to, as_array(fill_value), guarded_value(shape)), dtype)


@replaces(np.full_like)
def _full_like(a: Array, fill_value: Array, dtype: DTypeLike | None = None, shape: Array = None) -> Array:
    like = np.empty_like(plain(a), dtype, shape=shape)
    return _full(like.shape, fill_value, like.dtype)


@stands_for(np.linspace)
def _linspace(start: Array, stop: Array, num: Array = 50, endpoint: bool = True) -> Array:
    return start + np.multiply.outer(np.linspace(0, 1, guarded_value(num), endpoint), stop - start)


@stands_for(np.logspace)
def _logspace(start: Array, stop: Array, num: Array = 50, endpoint: bool = True, base: Array = 10.0) -> Array:
    return base ** _linspace(start, stop, num, endpoint)


@stands_for(np.geomspace)
def _geomspace(start: Array, stop: Array, num: Array = 50, endpoint: bool = True) -> Array:
    return start * (stop / start) ** np.linspace(0, 1, guarded_value(num), endpoint)


@replaces(np.arange)
def _arange(*args: Array) -> Array:
    """The length is held by a guard, and the values follow the start and the step."""
    if not any(isinstance(plain(arg), float) for arg in args):
        return np.arange(*guarded_value(args))
    start, stop = args[:2] if len(args) > 1 else (0, args[0])
    step = args[2] if len(args) > 2 else 1
    length = guarded_value(np.ceil((stop - start) / step))
    return start + step * np.arange(float(length))


@stands_for(np.concatenate, sequences=True)
def _concatenate(arrays: Array, axis: int | None = 0, dtype: DTypeLike | None = None) -> Array:
    parts = [as_array(part) for part in arrays]
    return dispatch(concatenated, axis or 0, *(map(np.ravel, parts) if axis is None else parts))


@stands_for(np.stack, sequences=True)
def _stack(arrays: Array, axis: int = 0) -> Array:
    whole = as_array(list(arrays))
    return np.moveaxis(whole, 0, axis) if axis else whole


@stands_for(np.hstack, sequences=True)
def _hstack(tup: Array) -> Array:
    parts = [np.atleast_1d(as_array(part)) for part in tup]
    return _concatenate(parts, int(parts[0].ndim > 1))


@stands_for(np.vstack, sequences=True)
def _vstack(tup: Array) -> Array:
    return _concatenate([np.atleast_2d(as_array(part)) for part in tup])


@stands_for(np.column_stack, sequences=True)
def _column_stack(tup: Array) -> Array:
    return _concatenate([np.reshape(a, (-1, 1)) if a.ndim < 2 else a for a in map(as_array, tup)], 1)


@stands_for(np.append)
def _append(arr: Array, values: Array, axis: int | None = None) -> Array:
    return _concatenate([arr, values], axis)


def _in_double_precision(fun: Function, *args: Array) -> Array:
    """Joins parts of other dtypes by widening them first, since the rules for joining take only float64."""
    wide = [a.astype(np.result_type(a.dtype, float)) if isinstance(a, Traced) else a for a in args]
    if all(a is b or a.dtype == b.dtype for a, b in zip(args, wide)):
        return NotImplemented
    return dispatch(fun, *wide)


STAND_INS.update({fun: partial(_in_double_precision, fun) for fun in (stacked, concatenated)})


def _split(default_axis: int, a: Array, sections: Value, axis: int | None = None) -> list[Array]:
    """Splits by slicing, at the places where NumPy splits an array of positions."""
    axis = min(default_axis, a.ndim - 1) if axis is None else axis % a.ndim
    lengths = [len(part) for part in np.array_split(np.arange(a.shape[axis]), guarded_value(sections))]
    ends, earlier_axes = np.cumsum(lengths).tolist(), [slice(None)] * axis
    return [a[(*earlier_axes, slice(start, end))] for start, end in zip([0, *ends], ends)]


STAND_INS.update(dict.fromkeys((np.split, np.array_split, np.vsplit), partial(_split, 0)))
STAND_INS[np.hsplit] = partial(_split, 1)
STAND_INS[np.dsplit] = partial(_split, 2)
STAND_INS[np.broadcast_arrays] = lambda *arrays, subok=False: [
    np.broadcast_to(a, np.broadcast_shapes(*map(np.shape, arrays))) for a in arrays
]
only_rearranges(*available(np, "block delete diagflat dstack insert meshgrid resize compress extract choose"))
only_rearranges(np.lib.stride_tricks.sliding_window_view)
