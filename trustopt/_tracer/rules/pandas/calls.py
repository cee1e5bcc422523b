"""Calls that have a series or a frame among their arguments, or that belong to pandas."""

from __future__ import annotations

import numpy as np

from trustopt._tracer.instrument.calls import TAKES_CALLBACK
from trustopt._tracer.rules.pandas import groups, methods  # noqa: F401  (they fill TABLE_METHODS)
from trustopt._tracer.rules.pandas.tables import (
    CALLBACK_METHODS,
    REDUCTIONS,
    Indexer,
    Table,
    aligned,
    is_pandas,
    labelled,
    numbers,
    rearranged,
)
from trustopt._tracer.rules.stand_ins import NUMPY_EQUIVALENTS
from trustopt._tracer.values.contracts import Arguments, Keywords, PandasObject, Recorder, Value
from trustopt._tracer.values.proxies import dispatch, guarded_value, map_nested, plain

_AS_METHODS = {getattr(np, name): name for name in (*REDUCTIONS - {"median"}, "cumsum", "cumprod")}
"""NumPy hands these to pandas' methods, which skip missing values."""
_COMPUTING = frozenset({"crosstab", "cut", "eval", "merge_asof", "pivot_table", "qcut"})
"""These compute with the numbers or compare them, so codes cannot pass through."""


def numerical(fun: Value, args: Arguments, kwargs: Keywords) -> Value:
    """Records an operator, or a function of NumPy or SciPy, that has a table among its arguments."""
    function: Value = getattr(fun, "fun", fun)  # without autograd's wrapper
    if function in _AS_METHODS and type(args[0]) is Table:
        defaults = {"ddof": 0} if function in (np.std, np.var) else {}
        axis = args[1] if len(args) > 1 else kwargs.get("axis", None if args[0].ndim == 2 else 0)
        return getattr(args[0], _AS_METHODS[function])(**{**defaults, **kwargs, "axis": axis})
    meaning = NUMPY_EQUIVALENTS.get(function, function)
    is_elementwise = type(meaning) is np.ufunc and meaning.signature is None
    value = function(*plain(args), **plain(kwargs))
    if meaning is np.matmul and all(hasattr(plain(arg), "iloc") for arg in args):  # `@` pairs equal labels
        left, right = args
        args = (left, right if right.index.equals(left.axes[-1]) else right.reindex(left.axes[-1]))
    arrays = [aligned(arg, value) if is_elementwise else numbers(arg) for arg in args]
    result = dispatch(fun, *arrays, **map_nested(numbers, kwargs))
    return result if isinstance(value, (tuple, list)) else labelled(value, result)


def call(recorder: Recorder, fun: Value, args: Arguments, kwargs: Keywords) -> Value:
    """Records a function or method of pandas that has a traced argument."""
    owner = getattr(fun, "__self__", None)
    if is_pandas(owner) and hasattr(owner, "iloc"):
        changes_owner = kwargs.get("inplace") or fun.__name__ == "insert"
        table = _start_tracing(recorder, owner) if changes_owner else Table(owner, {}, recorder)
        return getattr(table, fun.__name__)(*args, **kwargs)
    if getattr(fun, "__name__", "") in _COMPUTING:
        return fun(*guarded_value(args), **guarded_value(kwargs))
    return rearranged(fun, *args, **kwargs)


def _start_tracing(recorder: Recorder, original: PandasObject) -> Table:
    """Makes and registers the traced form of a plain table that is about to be changed."""
    table = Table(original, {}, recorder)
    recorder.register_form(original, table)
    return table


def assign(recorder: Recorder, target: Value, key: Value, value: Value) -> None:
    """Records `target[key] = value`, for a table or its `loc`. The user's own table gets plain numbers."""
    if type(target) is Table:
        target[key] = value
    elif hasattr(target, "iloc"):
        _start_tracing(recorder, target)[key] = value
    else:
        Indexer(_start_tracing(recorder, target.obj), target.name)[key] = value


# A plain table's `apply` may get traced values from its function.
for _kind in ("DataFrame", "Series", "GroupBy", "DataFrameGroupBy", "SeriesGroupBy"):
    TAKES_CALLBACK.update({f"pandas.{_kind}.{name}": rearranged for name in (*CALLBACK_METHODS, "assign")})
