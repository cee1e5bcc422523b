"""Groups and windows of pandas' tables that have traced columns."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from trustopt._tracer.rules.pandas.tables import (
    CALLBACK_METHODS,
    REDUCTIONS,
    TABLE_METHODS,
    Table,
    TableCodes,
    labelled,
    method_caller,
    with_columns,
)
from trustopt._tracer.values.contracts import PandasObject, Recorder, Value
from trustopt._tracer.values.proxies import Proxy, guarded_value, plain
from trustopt._tracer.values.traced import Traced


class _Windows(Proxy):
    """Stands for what `rolling`, `expanding`, `ewm` and `resample` return.

    A plain rolling window is recorded as an array of windows. Any other mean or sum is linear in the data, so
    it is recorded as a matrix, which pandas computes from the unit vectors.
    """

    MAX_ROWS = 2000
    """That matrix is dense, and takes 32 MB at this size."""

    def __init__(self, kind: str, table: Table, /, *args: Value, **kwargs: Value) -> None:
        self._table, self._of = (
            table,
            operator.methodcaller(kind, *guarded_value(args), **guarded_value(kwargs)),
        )
        self._width = args[0] if kind == "rolling" and len(args) == 1 and not kwargs else None
        self.recorder = table.recorder

    @property
    def value(self) -> Value:
        return self._of(self._table.value)

    def __getitem__(self, key: Value) -> Value:
        return self._of(guarded_value(self._table))[key]

    def __getattr__(self, name: str) -> Callable[[], Value]:
        table, data, width = self._table, self._table.to_numpy(), self._width
        if type(width) is int and name in REDUCTIONS:
            windows = data[np.add.outer(np.arange(len(table) - width + 1), np.arange(width))]
            full = getattr(np, name)(windows, axis=1, **({"ddof": 1} if name in ("std", "var") else {}))
            result = np.concatenate([np.full((width - 1, *full.shape[1:]), np.nan), full])
        elif name in ("mean", "sum") and len(table) <= self.MAX_ROWS and not np.isnan(plain(data)).any():
            units = sys.modules["pandas"].DataFrame(np.eye(len(table)), table.index)
            matrix = getattr(self._of(units), name)().to_numpy()
            result = np.nan_to_num(matrix) @ data
            result[np.isnan(matrix).any(axis=1)] = np.nan
        else:
            return getattr(self._of(guarded_value(table)), name)
        return lambda: labelled(getattr(self._of(table.value), name)(), result)


class _Groups(Proxy):
    """Stands for what `groupby` returns. pandas groups the codes, and we decode each group to compute."""

    def __init__(
        self, recorder: Recorder, groups: PandasObject, codes: TableCodes, plain_groups: Callable[[], Value]
    ) -> None:
        self.recorder, self._groups, self._codes, self._plain_groups = recorder, groups, codes, plain_groups

    @property
    def value(self) -> Value:
        return self._plain_groups()

    def __len__(self) -> int:
        return len(self._groups)

    def __getitem__(self, key: Value) -> _Groups:
        return _Groups(self.recorder, self._groups[key], self._codes, lambda: self.value[key])

    def __iter__(self) -> Iterator[Value]:
        return map(self._codes.decode, self._groups)

    def __getattr__(self, name: str) -> Value:
        if name in REDUCTIONS:
            return partial(self._on_each_group, "agg", name)
        if name in ("cumsum", "cumprod", "diff", "pct_change"):
            return partial(self._on_each_group, "transform", name)
        if name in CALLBACK_METHODS:
            return partial(self._on_each_group, name)
        if name in ("count", "first", "get_group", "head", "last", "ngroup", "shift", "size", "tail"):
            return partial(self._codes.rearranged, getattr(self._groups, name))
        if hasattr(type(self._groups), name):
            self.recorder.stop_because(f"there is no derivative rule for groupby's {name}")
            return getattr(self.value, name)
        return self[name]

    def _on_each_group(self, how: str, /, func: Value = None, *args: Value, **kwargs: Value) -> Value:
        """Records `agg`, `transform` or `apply`, which `how` names."""
        groups, codes, fun = self._groups, self._codes, func
        if fun is None:  # `agg(total=("y", "sum"))`
            return codes.rearranged(
                getattr(groups, how), **{name: self._callbacks(part) for name, part in kwargs.items()}
            )
        if isinstance(fun, list | dict):
            return codes.rearranged(getattr(groups, how), self._callbacks(fun), *args, **kwargs)
        is_total = fun in ("sum", "mean") and how in ("agg", "transform") and not (args or kwargs)
        if is_total and groups.ndim == 1:
            # One operation serves all the groups, however many there are.
            bins, column = groups.ngroup().to_numpy(), codes.decode(groups.obj.to_numpy())
            if bins.dtype.kind == "i" and isinstance(column, Traced) and not np.isnan(column.value).any():
                totals: Value = np.bincount(bins, column) / (np.bincount(bins) if fun == "mean" else 1.0)
                like, totals = (groups.first(), totals) if how == "agg" else (groups.obj, totals[bins])
                return labelled(with_columns(like, {0: totals.value}), totals)
        return codes.rearranged(getattr(groups, how), self._callbacks(fun), *args, **kwargs)

    def _callbacks(self, spec: Value) -> Value:
        """Replaces each function in an argument of `agg`, or its name, by a callback that works on codes."""
        if isinstance(spec, dict):
            return {column: self._callbacks(part) for column, part in spec.items()}
        if isinstance(spec, list):
            return [self._callbacks(part) for part in spec]
        if isinstance(spec, tuple):
            return (spec[0], self._callbacks(spec[1]))
        if spec in ("count", "first", "last", "size"):
            return spec
        callback = self._codes.callback(method_caller(spec) if isinstance(spec, str) else spec)
        callback.__name__ = getattr(spec, "__name__", str(spec))
        return callback


def _groupby(table: Table, /, *args: Value, **kwargs: Value) -> _Groups:
    codes, group = (
        TableCodes(),
        operator.methodcaller("groupby", *guarded_value(args), **guarded_value(kwargs)),
    )
    return _Groups(table.recorder, group(codes.encode(table)), codes, partial(group, table.value))


TABLE_METHODS["groupby"] = _groupby
TABLE_METHODS.update({kind: partial(_Windows, kind) for kind in ("ewm", "expanding", "resample", "rolling")})
