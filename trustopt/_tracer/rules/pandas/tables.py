"""Series and frames with traced columns.

A `Table` holds the real object, so labels, alignment and errors are pandas' own. Arithmetic is repeated on
traced arrays. Whatever only selects or rearranges is recorded by running it on codes, as rules/codebook.py
explains.
"""

from __future__ import annotations

import operator
import sys
from collections.abc import Iterator
from functools import partial

import numpy as np

from trustopt._tracer.instrument.calls import is_users, traceable
from trustopt._tracer.rules.codebook import Codebook
from trustopt._tracer.values.contracts import Function, PandasObject, Recorder, Value
from trustopt._tracer.values.proxies import (
    Proxy,
    add_operators,
    for_output,
    guarded_value,
    plain,
    recorder_in,
)
from trustopt._tracer.values.traced import Traced


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


_LABEL_ATTRIBUTES = _names("axes columns dtype dtypes empty index keys name ndim shape size")
"""These do not depend on the numbers."""
_OUTPUT_METHODS = _names(
    "describe hist info plot to_csv to_excel to_json to_markdown to_parquet to_pickle to_string"
)
_REARRANGING_METHODS = _names(
    "T align assign astype bfill copy count drop droplevel dropna ffill fillna filter get head isna isnull "
    "item items iterrows itertuples join melt merge notna notnull pivot reindex reindex_like rename repeat "
    "reset_index select_dtypes set_axis set_index shift sort_index squeeze stack tail take to_dict to_frame "
    "rename_axis to_list tolist transpose unstack xs"
)
_SORTING_METHODS = _names("idxmax idxmin nlargest nsmallest rank sort_values")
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
TABLE_METHODS: dict[str, Function] = {}
"""Further methods of `Table`, by name. methods.py and groups.py fill it."""


def is_pandas(value: Value) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, (pandas.Series, pandas.DataFrame, pandas.Index))


def is_table(value: Value) -> bool:
    return type(value) is Table or is_pandas(value)


def numbers(value: Value) -> Value:
    """Returns the array of a series or frame, traced or plain, and anything else as it is."""
    return value.to_numpy() if is_table(value) else value


def labelled(value: Value, result: Value) -> Value:
    """Combines a traced result with the labels of `value`, which is pandas' own result for the same call."""
    if not (isinstance(result, Traced) and is_pandas(value)):
        return result if isinstance(result, Traced) else value
    result = np.reshape(result, value.shape) if result.shape != value.shape else result
    if value.ndim == 1:
        return Table(value, {0: result}, result.recorder)
    table = Table(value, {k: result[:, k] for k in range(value.shape[1])}, result.recorder)
    table._block = result
    return table


class TableCodes(Codebook):
    """A codebook that also translates tables, and the user's callbacks that pandas will call on them."""

    def _encode_one(self, value: Value) -> Value:
        if type(value) is Table:
            columns = {k: self._encode_one(column) for k, column in value._columns.items()}
            return with_columns(value.value, columns)
        if is_users(value):
            return self.callback(value)
        return super()._encode_one(value)

    def callback(self, fun: Function) -> Function:
        """Wraps fun so that pandas passes and gets codes, while fun itself works on traced values."""
        return lambda *args, **kwargs: self.encode(traceable(fun)(*self.decode(args), **kwargs))

    def _decode_one(self, value: Value) -> Value:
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
                return value if all(map(operator.is_, cells, before)) else _row_of_objects(value, cells)
        if not columns:
            return value
        decoded, recorder = with_columns(value, plain(columns)), recorder_in(columns.values())
        # If the recording has stopped meanwhile, the codes have become plain numbers.
        return Table(decoded, columns, recorder) if recorder and recorder.is_running else decoded


def _row_of_objects(like: PandasObject, cells: list[Value]) -> Value:
    """Makes a series of objects with the labels of `like`. Its cells may be traced numbers."""
    held = np.empty(len(cells), object)
    for k, cell in enumerate(cells):
        held[k] = cell
    return type(like)(held, like.index, dtype=object, name=like.name)


def with_columns(table: PandasObject, columns: dict[int, Value]) -> Value:
    """Copies a plain table, with new contents for the columns at these positions."""
    if table.ndim == 1:
        return type(table)(columns[0], table.index, name=table.name) if columns else table.copy()
    table = table.copy()
    for k, column in columns.items():
        table.isetitem(k, column)
    return table


def rearranged(fun: Function, /, *args: Value, **kwargs: Value) -> Value:
    """Records a call of pandas that does no arithmetic."""
    return TableCodes().rearranged(fun, *args, **kwargs)


def method_caller(name: str) -> Function:
    return lambda owner, *args, **kwargs: getattr(owner, name)(*args, **kwargs)


class Table(Proxy):
    """Stands for a series or a frame, some of whose columns are traced."""

    __slots__ = ("_block", "_columns", "recorder", "value")
    __hash__: Value = None

    def __init__(self, value: Value, columns: dict[int, Value], recorder: Recorder) -> None:
        """`columns` holds the traced ones, by position. A series has one."""
        self.value, self._columns, self.recorder = value, columns, recorder
        self._block: Traced | None = None
        """All the columns as one matrix, if they were computed as one."""

    def traced_parts(self) -> list[Traced]:
        return list(self._columns.values())

    def to_numpy(self, dtype: Value = None, copy: bool = False) -> Value:
        if not self._columns:
            return self.value.to_numpy(dtype)
        if self.value.ndim == 1 or self._block is not None:
            return np.copy(self._columns[0] if self._block is None else self._block)
        count, frame = self.value.shape[1], self.value
        return np.column_stack(
            [self._columns[k] if k in self._columns else frame.iloc[:, k].to_numpy() for k in range(count)]
        )

    values = property(to_numpy)

    def __array__(self, dtype: Value = None, copy: bool | None = None) -> Value:
        return np.array(guarded_value(self), dtype)

    def __len__(self) -> int:
        return len(self.value)

    def __bool__(self) -> bool:
        return bool(self.value)

    def __contains__(self, label: Value) -> bool:
        return label in self.value

    def __iter__(self) -> Iterator[Value]:
        return iter(self.to_numpy() if self.value.ndim == 1 else self.value)

    def __getitem__(self, key: Value) -> Value:
        frame = self.value
        if type(key) is str and frame.ndim == 2 and type(k := frame.columns.get_loc(key)) is int:
            return labelled(frame[key], self._columns.get(k))
        return rearranged(operator.getitem, self, key)

    def __setitem__(self, key: Value, value: Value) -> None:
        self.change(operator.setitem, key, value)

    def __delitem__(self, key: Value) -> None:
        self.change(operator.delitem, key)

    def change(self, fun: Function, /, *args: Value, **kwargs: Value) -> None:
        """Applies an in-place change both to the real object and to its codes."""
        codes = TableCodes()
        coded = codes.encode(self)
        fun(coded, *codes.encode(args), **codes.encode(kwargs))
        fun(self.value, *plain(args), **plain(kwargs))
        decoded = codes.decode(coded)
        self._columns, self._block = decoded._columns if type(decoded) is Table else {}, None

    def __getattr__(self, name: str) -> Value:
        """Finds the way to record each attribute. One that is not known needs the plain table."""
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self.value, name)
        if not hasattr(type(self.value), name) and name not in _LABEL_ATTRIBUTES:
            return self[name]
        if name in ("loc", "iloc", "at", "iat"):
            return Indexer(self, name)
        if name in _LABEL_ATTRIBUTES or name in _OUTPUT_METHODS:
            return found if name in _LABEL_ATTRIBUTES else getattr(for_output(self), name)
        if name in _REARRANGING_METHODS or name in CALLBACK_METHODS or name == "insert":
            return (
                partial(self._rearrange, name) if name != "T" else rearranged(operator.attrgetter(name), self)
            )
        if name in REDUCTIONS:
            return partial(self._reduce, name)
        if name in TABLE_METHODS:
            return partial(TABLE_METHODS[name], self)
        if name in _SORTING_METHODS and self.value.ndim == 1:
            return partial(self._by_order, name)
        if name in _ARITHMETIC or name[1:] in _ARITHMETIC:
            return partial(self._combine, name)
        return getattr(guarded_value(self), name)

    def _rearrange(self, name: str, /, *args: Value, **kwargs: Value) -> Value:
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

    def _by_name(self, how: str, func: Value = None, *args: Value, **kwargs: Value) -> Value:
        """Records `agg("sum")` and the like. pandas would compute with the codes, so we call our method."""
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

    def _reduce(self, name: str, axis: Value = 0, skipna: bool = True, **options: Value) -> Value:
        value = getattr(self.value, name)(axis=axis, skipna=skipna, **options)
        options = {"ddof": options.get("ddof", 1)} if name in ("std", "var") else {}
        data = self.to_numpy()
        skips_nan = skipna and name not in ("all", "any") and np.isnan(plain(data)).any()
        reduction = getattr(np, f"nan{name}" if skips_nan else name)
        return labelled(value, reduction(data, axis=axis_number(axis), **options))

    def _combine(self, name: str, other: Value, axis: int | str = "columns") -> Value:
        """Records an arithmetic method such as `sub`, or its reflected form `rsub`."""
        value = getattr(self.value, name)(plain(other), axis=axis if self.value.ndim == 2 else 0)
        left, right = aligned(self, value), aligned(other, value, axis_number(axis))
        if name not in _ARITHMETIC:
            name, left, right = name.removeprefix("r"), right, left
        return labelled(value, _ARITHMETIC[name](left, right))

    def _by_order(self, name: str, /, *args: Value, **kwargs: Value) -> Value:
        """Records a method that sorts or ranks, with a guard on the order of the values."""
        guarded_value(np.argsort(self.to_numpy()))
        if name in ("idxmax", "idxmin", "rank"):
            return getattr(self.value, name)(*args, **kwargs)
        return self.iloc[getattr(self.value.reset_index(drop=True), name)(*args, **kwargs).index]


add_operators(Table)


def axis_number(axis: Value) -> Value:
    return {"index": 0, "rows": 0, "columns": 1}.get(axis, axis)


class Indexer(Proxy):
    """Stands for a table's `loc`, `iloc`, `at` or `iat`."""

    def __init__(self, table: Table, name: str) -> None:
        self.recorder, self._table, self._of = table.recorder, table, operator.attrgetter(name)

    @property
    def value(self) -> Value:
        return self._of(self._table.value)

    def __getitem__(self, key: Value) -> Value:
        return rearranged(lambda table, key: self._of(table)[key], self._table, key)

    def __setitem__(self, key: Value, value: Value) -> None:
        self._table.change(lambda table, *args: operator.setitem(self._of(table), *args), key, value)


def aligned(operand: Value, result: Value, axis: int = 1) -> Value:
    """Returns the operand's numbers in the order of the result's labels.

    If the result is a frame and the operand a series, the series runs along `axis`.
    """
    if is_table(operand) and hasattr(plain(operand), "iloc") and hasattr(result, "iloc"):
        labels = result.axes if operand.ndim == result.ndim else [result.axes[axis]]
        if not all(ours.equals(theirs) for ours, theirs in zip(operand.axes, labels)):
            operand = operand.reindex(**dict(zip(("index", "columns"), labels)))
    operand = numbers(operand)
    is_column = axis == 0 and np.ndim(operand) == 1 and result.ndim > 1
    return np.reshape(operand, (-1, 1)) if is_column else operand
