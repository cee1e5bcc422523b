"""The traced form of a sparse matrix. SciPy computes each plain result, with its format and errors."""

from __future__ import annotations

import operator
from functools import partialmethod

import numpy as np
from scipy import sparse

from trustopt._tracer.graph.linear import reshape
from trustopt._tracer.rules.lowering import sparse_dot
from trustopt._tracer.rules.sparse.entries import Entries, Rearrangement
from trustopt._tracer.rules.stand_ins import as_array
from trustopt._tracer.values.contracts import Array, Function, Recorder, Value
from trustopt._tracer.values.proxies import NUMBERS, Proxy, add_operators, guarded_value, plain
from trustopt._tracer.values.traced import Traced


class TracedSparse(Proxy):
    """A sparse matrix that depends on x. A method with no rule ends the recording, and SciPy's runs."""

    def __init__(self, value: Value, entries: Entries, recorder: Recorder) -> None:
        if value.ndim != 2 or value.dtype != float:
            recorder.refuse("a sparse array in it is not a matrix of real numbers")
        self.value, self.recorder, self._entries = value, recorder, entries
        self._written: dict[tuple[int, int], Value] = {}
        """Single entries that were assigned since `_entries` was made, as by a loop of assembly."""

    shape = property(lambda self: self.value.shape)
    ndim = property(lambda self: 2)
    dtype = property(lambda self: self.value.dtype)
    format = property(lambda self: self.value.format)
    nnz = property(lambda self: self.value.nnz)
    T = property(lambda self: self.transpose())

    @property
    def entries(self) -> Entries:
        if self._written:
            rows, columns = np.array(list(self._written)).T
            self._entries = self._entries.overwritten(rows, columns, as_array(list(self._written.values())))
            self._written = {}
        return self._entries

    def traced_parts(self) -> list[Traced]:
        return [values for values in [self.entries.values] if isinstance(values, Traced)]

    def __getattr__(self, name: str) -> Value:
        if not name.startswith("_") and hasattr(self.value, name):
            self.recorder.stop_because(f"there is no derivative rule for a sparse matrix's {name}")
        return getattr(self.value, name)

    def _same_entries(self, method: str, *args: Value, **kwargs: Value) -> TracedSparse:
        value = getattr(self.value, method)(*args, **kwargs)
        return self if value is self.value else TracedSparse(value, self.entries, self.recorder)

    def _tidied(self, method: str) -> None:
        getattr(self.value, method)()

    def transpose(self) -> TracedSparse:
        return TracedSparse(self.value.T, self.entries.transposed(), self.recorder)

    def toarray(self) -> Array:
        return self.entries.dense()

    def todense(self) -> Array:
        return _with_value(self.value.todense(), self.entries.dense())

    def diagonal(self, k: int = 0) -> Array:
        places = np.arange(self.value.diagonal(k).size)
        return self.entries.at(places + max(-k, 0), places + max(k, 0))

    def sum(self, axis: int | None = None) -> Array:
        entries = self.entries.transposed() if axis in (0, -2) else self.entries
        sums = entries.times_dense(np.ones(entries.shape[1]))
        return _with_value(self.value.sum(axis), np.sum(sums) if axis is None else sums)

    def dot(self, other: Array) -> Value:
        return self @ other if np.ndim(plain(other)) else self * other

    def multiply(self, other: Array) -> TracedSparse:
        value, entries = self.value.multiply(plain(other)), self.entries
        if value.shape != self.shape:
            self.recorder.refuse("it broadcasts a sparse matrix that depends on x")
        if theirs := entries_of(other):
            factors = theirs.at(entries.rows % theirs.shape[0], entries.columns % theirs.shape[1])
        else:
            factors = np.broadcast_to(as_array(other), self.shape)[entries.rows, entries.columns]
        return TracedSparse(value, entries.with_values(entries.values * factors), self.recorder)

    def setdiag(self, values: Array, k: int = 0) -> None:
        self.value.setdiag(plain(values := as_array(values)), k)
        places = np.arange(self.value.diagonal(k).size)[: len(values) if values.ndim else None]
        values = values[: places.size] if values.ndim else values * np.ones(places.size)
        self._entries = self.entries.overwritten(places + max(-k, 0), places + max(k, 0), values)

    def _negated(self) -> TracedSparse:
        return TracedSparse(-self.value, self.entries.with_values(-self.entries.values), self.recorder)

    def _place(self, key: Value) -> tuple[int, int] | None:
        """The row and the column, if the key names one entry."""
        if type(key) is tuple and len(key) == 2 and all(isinstance(k, int | np.integer) for k in key):
            return key[0] % self.shape[0], key[1] % self.shape[1]
        return None

    def __getitem__(self, key: Value) -> Value:
        value = self.value[key := guarded_value(key)]
        if not self.recorder.is_running:
            return value
        if place := self._place(key):
            if place in self._written:
                return self._written[place]
            return self._entries.at(*place) if isinstance(self._entries.values, Traced) else value
        moves = Rearrangement(entries_of)
        numbers = moves.numbered(self)[key]
        if sparse.issparse(value):
            return TracedSparse(value, moves.entries(numbers), self.recorder)
        return _with_value(value, moves.values(numbers))

    def __setitem__(self, key: Value, value: Value) -> None:
        self.value[key := guarded_value(key)] = plain(value)
        if not self.recorder.is_running:
            return
        if (place := self._place(key)) and (type(value) in NUMBERS or not np.ndim(value)):
            self._written[place] = value * 1.0
            return
        rows, columns = (
            np.broadcast_to(places, self.shape)[key] for places in np.indices(self.shape, sparse=True)
        )
        values = theirs.dense() if (theirs := entries_of(value)) else as_array(value)
        values = np.ravel(values if values.size == rows.size else np.broadcast_to(values, rows.shape))
        self._entries = self.entries.overwritten(rows.ravel(), columns.ravel(), values)


add_operators(TracedSparse)
TracedSparse.__neg__ = TracedSparse._negated  # type: ignore[operator]
for _name in ("asformat", "astype", "copy", "tobsr", "tocoo", "tocsc", "tocsr", "todia", "todok", "tolil"):
    setattr(TracedSparse, _name, partialmethod(TracedSparse._same_entries, _name))
for _name in ("eliminate_zeros", "sort_indices", "sum_duplicates"):
    setattr(TracedSparse, _name, partialmethod(TracedSparse._tidied, _name))


def is_sparse(value: object) -> bool:
    return type(value) is TracedSparse or sparse.issparse(value)


def entries_of(value: Value) -> Entries | None:
    """The entries of a sparse matrix, traced or plain. None for anything else."""
    if type(value) is TracedSparse:
        return value.entries
    return Entries.of_plain(value) if sparse.issparse(value) else None


def traced_sparse(recorder: Recorder, matrix: Value) -> TracedSparse:
    """The traced form of a plain matrix that may be written to. It keeps that form from now on."""
    traced = TracedSparse(matrix, Entries.of_plain(matrix), recorder)
    recorder.register_form(matrix, traced)
    return traced


def _with_value(value: Value, result: Array) -> Array:
    """SciPy's own dense value, with the derivatives of `result`."""
    if not isinstance(result, Traced):
        return value
    return result.recorder.wrap(value, reshape(result.recorder.graph, result.node, np.shape(value)))


def operate(recorder: Recorder, fun: Function, a: Value, b: Value) -> Value:
    """A binary operator, where one operand is sparse and one is traced."""
    both_have_axes = np.ndim(plain(a)) and np.ndim(plain(b))
    is_matrix_style = any(sparse.isspmatrix(plain(operand)) for operand in (a, b))
    is_product = fun is operator.matmul or (fun is operator.mul and is_matrix_style and both_have_axes)
    if is_product and TracedSparse not in (type(a), type(b)):
        if sparse.issparse(a):
            return recorder.call(sparse_dot, (a, b), {})
        return recorder.call(sparse_dot, (b.T, as_array(a).T), {}).T
    value = fun(plain(a), plain(b))
    result = _result(operator.matmul if is_product else fun, a, b) if value.dtype == float else None
    if result is None or (isinstance(result, Entries) and value.ndim != 2):
        recorder.stop_because("there is no derivative rule for this operator on a sparse matrix")
        return value
    return (
        TracedSparse(value, result, recorder) if isinstance(result, Entries) else _with_value(value, result)
    )


def _result(fun: Function, a: Value, b: Value) -> Value:
    """The operator's result: its entries if it is sparse, and else a dense array. None without a rule."""
    left, right = entries_of(a), entries_of(b)
    if fun is operator.matmul:
        if left and right:
            return left.times(right)
        if left:
            return left.times_dense(as_array(b))
        return right and right.transposed().times_dense(as_array(a).T).T
    if fun in (operator.add, operator.sub):
        if left and right:
            return left.plus(right if fun is operator.add else right.with_values(-right.values))
        if np.ndim(plain(b if left else a)):
            return fun(left.dense() if left else a, right.dense() if right else b)
        # The only number that may be added to a sparse matrix is 0, as `sum` does.
        return left or (right and right.with_values(fun(0.0, right.values)))
    if left and right:
        return left.with_values(left.values * right.at(*left[:2])) if fun is operator.mul else None
    if fun is operator.mul or (fun is operator.truediv and left):
        entries, other = (left, as_array(b)) if left else (right, as_array(a))
        assert entries is not None
        factors = np.broadcast_to(other, entries.shape)[entries[:2]] if other.ndim else other
        return entries.with_values(fun(entries.values, factors))
    return None
