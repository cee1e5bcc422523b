"""pandas' series and frames with traced columns. pandas is never imported here: only the user's code does.

A `Table` holds the real object, so labels, alignment and errors are pandas' own. Arithmetic is repeated on
traced arrays, and whatever selects or rearranges is recorded by moving codes.
"""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from trustopt._tracer.instrument.calls import is_users, traceable
from trustopt._tracer.values.codebook import Codebook
from trustopt._tracer.values.proxies import (
    Proxy,
    add_operators,
    dispatch,
    for_output,
    guarded_value,
    plain,
    recorder_in,
)
from trustopt._tracer.values.traced import Traced


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


_LABELS = _names("axes columns dtype dtypes empty index keys name ndim shape size")
_OUTPUT = _names("describe hist info plot to_csv to_excel to_json to_markdown to_parquet to_pickle to_string")
_MOVES = _names(
    "T align assign astype bfill copy count drop droplevel dropna ffill fillna filter get head isna isnull "
    "item items iterrows itertuples join melt merge notna notnull pivot reindex reindex_like rename repeat "
    "reset_index select_dtypes set_axis set_index shift sort_index squeeze stack tail take to_dict to_frame "
    "rename_axis to_list tolist transpose unstack xs"
)
_BY_ORDER = _names("idxmax idxmin nlargest nsmallest rank sort_values")
CALLBACK_METHODS = _names("agg aggregate apply map pipe transform")
REDUCTIONS = _names("all any argmax argmin max mean median min prod std sum var")
_ARITHMETIC = {
    name: getattr(operator, name) for name in _names("add sub mul truediv pow mod lt le gt ge eq ne")
}
_ARITHMETIC |= {
    "subtract": operator.sub,
    "multiply": operator.mul,
    "div": operator.truediv,
    "divide": operator.truediv,
}
GROUPINGS: dict[str, Callable[..., Any]] = {}
"""What stands in for `groupby`, `rolling` and their kin. table_groups.py fills it."""


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, (pandas.Series, pandas.DataFrame, pandas.Index))


def is_table(value: Any) -> bool:
    return type(value) is Table or is_pandas(value)


def numbers(value: Any) -> Any:
    return value.to_numpy() if is_table(value) else value


def labelled(value: Any, result: Any) -> Any:
    """The traced result of a computation, with the labels of pandas' own result."""
    if not (isinstance(result, Traced) and is_pandas(value)):
        return result if isinstance(result, Traced) else value
    result = np.reshape(result, value.shape) if result.shape != value.shape else result
    if value.ndim == 1:
        return Table(value, {0: result}, result.recorder)
    table = Table(value, {k: result[:, k] for k in range(value.shape[1])}, result.recorder)
    table._block = result
    return table


class TableCodes(Codebook):
    def _encode_one(self, value: Any) -> Any:
        if type(value) is Table:
            columns = {k: self._encode_one(column) for k, column in value._columns.items()}
            return with_columns(value.value, columns)
        if is_users(value):
            return self.callback(value)
        return super()._encode_one(value)

    def callback(self, fun: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *args, **kwargs: self.encode(traceable(fun)(*self.decode(args), **kwargs))

    def _decode_one(self, value: Any) -> Any:
        if isinstance(value, Iterator):
            return map(self.decode, value)
        if not is_pandas(value) or not hasattr(value, "iloc"):
            return super()._decode_one(value)
        columns: dict[int, Traced] = {}
        for k, dtype in enumerate(value.dtypes if value.ndim == 2 else [value.dtype]):
            if dtype.kind in "fc":
                coded = (value.iloc[:, k] if value.ndim == 2 else value).to_numpy()
                if (column := super()._decode_one(coded)) is not coded:
                    columns[k] = column
            elif dtype.kind == "O" and value.ndim == 1 and self._entries:  # a row, with numbers among words
                before = list(value)
                cells = [self._decode_one(cell) for cell in before]
                return value if all(map(operator.is_, cells, before)) else _row(value, cells)
        if not columns:
            return value
        decoded, recorder = with_columns(value, plain(columns)), recorder_in(columns.values())
        # If the recording has stopped meanwhile, the codes have become plain numbers.
        return Table(decoded, columns, recorder) if recorder and recorder.is_running else decoded


def _row(like: Any, cells: list[Any]) -> Any:
    held = np.empty(len(cells), object)
    for k, cell in enumerate(cells):
        held[k] = cell
    return type(like)(held, like.index, dtype=object, name=like.name)


def with_columns(table: Any, columns: dict[int, Any]) -> Any:
    if table.ndim == 1:
        return type(table)(columns[0], table.index, name=table.name) if columns else table.copy()
    table = table.copy()
    for k, column in columns.items():
        table.isetitem(k, column)
    return table


def rearranged(fun: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    return TableCodes().rearranged(fun, *args, **kwargs)


def method_caller(name: str) -> Callable[..., Any]:
    return lambda owner, *args, **kwargs: getattr(owner, name)(*args, **kwargs)


class Table(Proxy):
    __slots__ = ("_block", "_columns", "recorder", "value")
    __hash__: Any = None

    def __init__(self, value: Any, columns: dict[int, Any], recorder: Any) -> None:
        """`columns` holds the traced ones, by position. A series has one."""
        self.value, self._columns, self.recorder = value, columns, recorder
        self._block: Any = None

    def traced_parts(self) -> list[Traced]:
        return list(self._columns.values())

    def to_numpy(self, dtype: Any = None, copy: bool = False) -> Any:
        if not self._columns:
            return self.value.to_numpy(dtype)
        if self.value.ndim == 1 or self._block is not None:
            return np.copy(self._columns[0] if self._block is None else self._block)
        count, frame = self.value.shape[1], self.value
        return np.column_stack(
            [self._columns[k] if k in self._columns else frame.iloc[:, k].to_numpy() for k in range(count)]
        )

    values = property(to_numpy)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(guarded_value(self), dtype)

    def __len__(self) -> int:
        return len(self.value)

    def __bool__(self) -> bool:
        return bool(self.value)

    def __contains__(self, label: Any) -> bool:
        return label in self.value

    def __iter__(self) -> Iterator[Any]:
        return iter(self.to_numpy() if self.value.ndim == 1 else self.value)

    def __getitem__(self, key: Any) -> Any:
        frame = self.value
        if type(key) is str and frame.ndim == 2 and type(k := frame.columns.get_loc(key)) is int:
            return labelled(frame[key], self._columns.get(k))
        return rearranged(operator.getitem, self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        self.change(operator.setitem, key, value)

    def __delitem__(self, key: Any) -> None:
        self.change(operator.delitem, key)

    def change(self, fun: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        """Does the same in place to the real object and to its codes."""
        codes = TableCodes()
        coded = codes.encode(self)
        fun(coded, *codes.encode(args), **codes.encode(kwargs))
        fun(self.value, *plain(args), **plain(kwargs))
        decoded = codes.decode(coded)
        self._columns, self._block = decoded._columns if type(decoded) is Table else {}, None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self.value, name)
        if not hasattr(type(self.value), name) and name not in _LABELS:
            return self[name]
        if name in ("loc", "iloc", "at", "iat"):
            return Indexer(self, name)
        if name in _LABELS or name in _OUTPUT:
            return found if name in _LABELS else getattr(for_output(self), name)
        if name in _MOVES or name in CALLBACK_METHODS or name == "insert":
            return partial(self._move, name) if name != "T" else rearranged(operator.attrgetter(name), self)
        if name in REDUCTIONS:
            return partial(self._reduce, name)
        if name in GROUPINGS:
            return partial(GROUPINGS[name], self)
        if name in _BY_ORDER and self.value.ndim == 1:
            return partial(self._by_order, name)
        if name in _ARITHMETIC or name[1:] in _ARITHMETIC:
            return partial(self._combine, name)
        return getattr(guarded_value(self), name)

    def _move(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        if kwargs.get("inplace") or name == "insert":
            return self.change(method_caller(name), *args, **kwargs)
        if name in CALLBACK_METHODS and args and type(args[0]) is np.ufunc:
            return args[0](self)
        if name in ("agg", "aggregate", "apply", "transform") and not (args and callable(args[0])):
            return self._by_name(name, *args, **kwargs)
        codes = TableCodes()
        if name in CALLBACK_METHODS and args and callable(args[0]):
            args = (codes.callback(args[0]), *args[1:])
        return codes.rearranged(method_caller(name), self, *args, **kwargs)

    def _by_name(self, how: str, func: Any = None, *args: Any, **kwargs: Any) -> Any:
        """`agg("sum")` and its kin. pandas would compute with the codes, so each name becomes a callback."""
        if isinstance(func, str):
            return getattr(self, func)(*args, **kwargs)
        codes = TableCodes()
        if self.ndim == 1 and how.startswith("agg") and isinstance(func, list) and not (args or kwargs):
            parts = {getattr(part, "__name__", part): self.agg(part) for part in func}
            return rearranged(type(self.value), parts, name=self.value.name)
        if self.ndim == 2 and how.startswith("agg") and isinstance(func, dict) and not (args or kwargs):
            parts = {column: self[column].agg(part) for column, part in func.items()}
            is_flat = not any(isinstance(part, list) for part in func.values())
            return rearranged(getattr(sys.modules["pandas"], "Series" if is_flat else "DataFrame"), parts)
        if callable(func):
            return codes.rearranged(method_caller(how), self, codes.callback(func), *args, **kwargs)
        return getattr(guarded_value(self), how)(func, *args, **kwargs)

    def _reduce(self, name: str, axis: Any = 0, skipna: bool = True, **options: Any) -> Any:
        value = getattr(self.value, name)(axis=axis, skipna=skipna, **options)
        options = {"ddof": options.get("ddof", 1)} if name in ("std", "var") else {}
        data = self.to_numpy()
        skips = skipna and name not in ("all", "any") and np.isnan(plain(data)).any()
        return labelled(value, getattr(np, "nan" * bool(skips) + name)(data, axis=_axis(axis), **options))

    def _combine(self, name: str, other: Any, axis: Any = "columns") -> Any:
        value = getattr(self.value, name)(plain(other), axis=axis if self.value.ndim == 2 else 0)
        ours, theirs = aligned(self, value), aligned(other, value, _axis(axis))
        return labelled(
            value,
            _ARITHMETIC[name](ours, theirs) if name in _ARITHMETIC else _ARITHMETIC[name[1:]](theirs, ours),
        )

    def _by_order(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        """Behind a guard on the order of the values."""
        guarded_value(np.argsort(self.to_numpy()))
        if name in ("idxmax", "idxmin", "rank"):
            return getattr(self.value, name)(*args, **kwargs)
        return self.iloc[getattr(self.value.reset_index(drop=True), name)(*args, **kwargs).index]

    def _running(self, name: str, neutral: float, axis: Any) -> Any:
        data = self.to_numpy()
        missing = np.isnan(plain(data))
        result = getattr(np, name)(np.where(missing, neutral, data), axis=_axis(axis) or 0)
        return labelled(getattr(self.value, name)(axis), np.where(missing, np.nan, result))

    def cumsum(self, axis: Any = 0) -> Any:
        return self._running("cumsum", 0.0, axis)

    def cumprod(self, axis: Any = 0) -> Any:
        return self._running("cumprod", 1.0, axis)

    def cummax(self) -> Any:
        data = self.to_numpy()
        missing = np.isnan(plain(data))
        highest = np.maximum.accumulate(np.where(missing, -np.inf, data) if missing.any() else data)
        return labelled(self.value.cummax(), np.where(missing, np.nan, highest))

    def diff(self, periods: int = 1) -> Any:
        return self - self.shift(periods)

    def pct_change(self, periods: int = 1) -> Any:
        return self / self.shift(periods) - 1

    def abs(self) -> Any:
        return abs(self)

    def round(self, decimals: int = 0) -> Any:
        return labelled(self.value.round(decimals), np.round(self.to_numpy(), decimals))

    def dot(self, other: Any) -> Any:
        return self @ other

    def clip(self, lower: Any = None, upper: Any = None) -> Any:
        value = self.value.clip(plain(lower), plain(upper))
        return labelled(value, dispatch(np.clip, *[aligned(part, value) for part in (self, lower, upper)]))

    def where(self, cond: Any, other: Any = np.nan) -> Any:
        value = self.value.where(plain(cond), plain(other))
        return labelled(value, dispatch(np.where, *[aligned(part, value) for part in (cond, self, other)]))

    def mask(self, cond: Any, other: Any = np.nan) -> Any:
        return self.where(~cond, other)

    def quantile(self, q: Any = 0.5) -> Any:
        data = self.to_numpy()
        present = data[~np.isnan(plain(data))] if self.ndim == 1 else _complete(data)
        return labelled(self.value.quantile(q), np.quantile(present, q, axis=0))

    def cov(self, other: Any = None) -> Any:
        if other is None:
            return labelled(self.value.cov(), np.cov(_complete(self.to_numpy()), rowvar=False))
        return dispatch(np.cov, *self._pairs(other))[0, 1]

    def corr(self, other: Any) -> Any:
        return dispatch(np.corrcoef, *self._pairs(other))[0, 1]

    def _pairs(self, other: Any) -> tuple[Any, Any]:
        """The numbers of two series, at the labels where both have one."""
        ours, theirs = self.to_numpy(), aligned(other, self.value)
        present = ~(np.isnan(plain(ours)) | np.isnan(plain(theirs)))
        return ours[present], theirs[present]


add_operators(Table)


def _complete(data: Any) -> Any:
    """A frame's numbers. pandas would skip the missing ones column by column, which we do not follow."""
    return guarded_value(data) if np.isnan(plain(data)).any() else data


def _axis(axis: Any) -> Any:
    return {"index": 0, "rows": 0, "columns": 1}.get(axis, axis)


class Indexer(Proxy):
    """What `loc` and its kin are."""

    def __init__(self, table: Table, name: str) -> None:
        self.recorder, self._table, self._of = table.recorder, table, operator.attrgetter(name)

    @property
    def value(self) -> Any:
        return self._of(self._table.value)

    def __getitem__(self, key: Any) -> Any:
        return rearranged(lambda table, key: self._of(table)[key], self._table, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        self._table.change(lambda table, *args: operator.setitem(self._of(table), *args), key, value)


def aligned(operand: Any, result: Any, axis: int = 1) -> Any:
    """Its numbers in the order of the result's labels. Beside a frame, a series runs along `axis`."""
    if is_table(operand) and hasattr(plain(operand), "iloc") and hasattr(result, "iloc"):
        labels = result.axes if operand.ndim == result.ndim else [result.axes[axis]]
        if not all(ours.equals(theirs) for ours, theirs in zip(operand.axes, labels)):
            operand = operand.reindex(**dict(zip(("index", "columns"), labels)))
    operand = numbers(operand)
    return np.reshape(operand, (-1, 1)) if axis == 0 and np.ndim(operand) == 1 < result.ndim else operand
