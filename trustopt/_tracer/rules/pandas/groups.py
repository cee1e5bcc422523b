"""Groups and windows of pandas' tables that have traced columns."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from trustopt._tracer.rules.pandas.tables import (
    CALLBACK_METHODS,
    GROUPINGS,
    REDUCTIONS,
    Table,
    TableCodes,
    labelled,
    method_caller,
    with_columns,
)
from trustopt._tracer.values.proxies import Proxy, guarded_value, plain
from trustopt._tracer.values.traced import Traced


class _Windows(Proxy):
    """What `rolling` and its kin return."""

    MOST_ROWS = 2000

    def __init__(self, kind: str, table: Table, /, *args: Any, **kwargs: Any) -> None:
        self._table, self._of = (
            table,
            operator.methodcaller(kind, *guarded_value(args), **guarded_value(kwargs)),
        )
        self._width = args[0] if kind == "rolling" and len(args) == 1 and not kwargs else None
        self.recorder = table.recorder

    @property
    def value(self) -> Any:
        return self._of(self._table.value)

    def __getitem__(self, key: Any) -> Any:
        return self._of(guarded_value(self._table))[key]

    def __getattr__(self, name: str) -> Callable[[], Any]:
        table, data, width = self._table, self._table.to_numpy(), self._width
        if type(width) is int and name in REDUCTIONS:
            windows = data[np.add.outer(np.arange(len(table) - width + 1), np.arange(width))]
            full = getattr(np, name)(windows, axis=1, **({"ddof": 1} if name in ("std", "var") else {}))
            result = np.concatenate([np.full((width - 1, *full.shape[1:]), np.nan), full])
        elif name in ("mean", "sum") and len(table) <= self.MOST_ROWS and not np.isnan(plain(data)).any():
            units = sys.modules["pandas"].DataFrame(np.eye(len(table)), table.index)
            matrix = getattr(self._of(units), name)().to_numpy()
            result = np.nan_to_num(matrix) @ data
            result[np.isnan(matrix).any(axis=1)] = np.nan
        else:
            return getattr(self._of(guarded_value(table)), name)
        return lambda: labelled(getattr(self._of(table.value), name)(), result)


class _Groups(Proxy):
    """What `groupby` returns. It groups the codes, and each group is decoded for its computation."""

    def __init__(
        self, recorder: Any, groups: Any, codes: TableCodes, plain_groups: Callable[[], Any]
    ) -> None:
        self.recorder, self._groups, self._codes, self._plain_groups = recorder, groups, codes, plain_groups

    @property
    def value(self) -> Any:
        return self._plain_groups()

    def __len__(self) -> int:
        return len(self._groups)

    def __getitem__(self, key: Any) -> _Groups:
        return _Groups(self.recorder, self._groups[key], self._codes, lambda: self.value[key])

    def __iter__(self) -> Iterator[Any]:
        return map(self._codes.decode, self._groups)

    def __getattr__(self, name: str) -> Any:
        if name in REDUCTIONS:
            return partial(self._each, "agg", name)
        if name in ("cumsum", "cumprod", "diff", "pct_change"):
            return partial(self._each, "transform", name)
        if name in CALLBACK_METHODS:
            return partial(self._each, name)
        if name in ("count", "first", "get_group", "head", "last", "ngroup", "shift", "size", "tail"):
            return partial(self._codes.rearranged, getattr(self._groups, name))
        if hasattr(type(self._groups), name):
            self.recorder.stop_because(f"there is no derivative rule for groupby's {name}")
            return getattr(self.value, name)
        return self[name]

    def _each(self, how: str, /, func: Any = None, *args: Any, **kwargs: Any) -> Any:
        groups, codes, fun = self._groups, self._codes, func
        if fun is None:  # `agg(total=("y", "sum"))`
            return codes.rearranged(
                getattr(groups, how), **{name: self._callbacks(part) for name, part in kwargs.items()}
            )
        if isinstance(fun, list | dict):
            return codes.rearranged(getattr(groups, how), self._callbacks(fun), *args, **kwargs)
        if (
            fun in ("sum", "mean")
            and groups.ndim == 1
            and how in ("agg", "transform")
            and not (args or kwargs)
        ):
            bins, column = groups.ngroup().to_numpy(), codes.decode(groups.obj.to_numpy())
            if bins.dtype.kind == "i" and isinstance(column, Traced) and not np.isnan(column.value).any():
                totals: Any = np.bincount(bins, column) / (np.bincount(bins) if fun == "mean" else 1.0)
                like, totals = (groups.first(), totals) if how == "agg" else (groups.obj, totals[bins])
                return labelled(with_columns(like, {0: totals.value}), totals)
        return codes.rearranged(getattr(groups, how), self._callbacks(fun), *args, **kwargs)

    def _callbacks(self, spec: Any) -> Any:
        """What `agg` takes, with a callback of the same name for each function or name of one."""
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


def _groupby(table: Table, /, *args: Any, **kwargs: Any) -> _Groups:
    codes, group = (
        TableCodes(),
        operator.methodcaller("groupby", *guarded_value(args), **guarded_value(kwargs)),
    )
    return _Groups(table.recorder, group(codes.encode(table)), codes, partial(group, table.value))


GROUPINGS["groupby"] = _groupby
GROUPINGS.update({kind: partial(_Windows, kind) for kind in ("ewm", "expanding", "resample", "rolling")})
