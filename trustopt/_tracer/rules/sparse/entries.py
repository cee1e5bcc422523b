"""The algebra of sparse matrices with a fixed pattern, whose values may be traced.

The pattern never depends on the values, so an entry that happens to be 0 keeps its place and its derivative.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from trustopt._core import Vector
from trustopt._tracer.rules.lowering import sparse_dot
from trustopt._tracer.rules.stand_ins import as_array
from trustopt._tracer.values.contracts import Array, Value
from trustopt._tracer.values.proxies import dispatch
from trustopt._tracer.values.traced import Traced

Integers = NDArray[np.int64]


class Entries(NamedTuple):
    """The entries of a sparse matrix, sorted by row and then by column. Each place comes once."""

    rows: Integers
    columns: Integers
    values: Array
    """A plain or a traced vector."""
    shape: tuple[int, int]

    @classmethod
    def of_plain(cls, matrix: Value) -> Entries:
        found = sparse.coo_array(matrix)
        return summed(found.row, found.col, found.data, found.shape)

    @classmethod
    def of_dense(cls, array: Array) -> Entries:
        if not isinstance(array := np.atleast_2d(as_array(array)), Traced):
            return cls.of_plain(array)
        rows, columns = np.indices(array.shape).reshape(2, -1)
        return cls(rows, columns, np.ravel(array), array.shape)

    def with_values(self, values: Array) -> Entries:
        return self._replace(values=values)

    def transposed(self) -> Entries:
        return summed(self.columns, self.rows, self.values, self.shape[::-1])

    def at(self, rows: Integers | int, columns: Integers | int) -> Array:
        """The values at some places, which are 0 where there is no entry."""
        keys, wanted = self.rows * self.shape[1] + self.columns, rows * self.shape[1] + columns
        places = np.searchsorted(keys, wanted)
        places = np.where(np.append(keys, -1)[places] == wanted, places, keys.size)
        return np.concatenate([self.values, np.zeros(1)])[places]

    def dense(self) -> Array:
        return self.at(*np.indices(self.shape))

    def times_dense(self, other: Array) -> Array:
        count = self.rows.size
        starts = np.searchsorted(self.rows, np.arange(self.shape[0] + 1))
        by_row = sparse.csr_array((np.ones(count), np.arange(count), starts), (self.shape[0], count))
        return _product(
            by_row, (self.values if other.ndim == 1 else self.values[:, None]) * other[self.columns]
        )

    def times(self, other: Entries) -> Entries:
        starts = np.searchsorted(other.rows, np.arange(other.shape[0] + 1))
        counts = np.diff(starts)[self.columns]
        ours = np.arange(counts.size).repeat(counts)
        theirs = starts[self.columns][ours] + np.arange(ours.size) - (np.cumsum(counts) - counts)[ours]
        shape = self.shape[0], other.shape[1]
        return _products(
            self.rows[ours], other.columns[theirs], self.values, ours, other.values, theirs, shape
        )

    def kronecker(self, other: Entries) -> Entries:
        ours, theirs = np.indices((self.rows.size, other.rows.size)).reshape(2, -1)
        rows = self.rows[ours] * other.shape[0] + other.rows[theirs]
        columns = self.columns[ours] * other.shape[1] + other.columns[theirs]
        shape = self.shape[0] * other.shape[0], self.shape[1] * other.shape[1]
        return _products(rows, columns, self.values, ours, other.values, theirs, shape)

    def plus(self, other: Entries) -> Entries:
        rows, columns, values = (np.concatenate(pair) for pair in zip(self[:3], other[:3]))
        return summed(rows, columns, values, self.shape)

    def overwritten(self, rows: Integers, columns: Integers, values: Array) -> Entries:
        """The matrix with these values assigned. Where a place is given twice, the later value counts."""
        rows, columns = np.append(self.rows, rows), np.append(self.columns, columns)
        _, from_the_end = np.unique((rows * self.shape[1] + columns)[::-1], return_index=True)
        kept = rows.size - 1 - from_the_end
        return Entries(rows[kept], columns[kept], np.concatenate([self.values, values])[kept], self.shape)


def _product(matrix: sparse.csr_array, array: Array) -> Array:
    return dispatch(sparse_dot, matrix, array)


def summed(
    rows: Integers,
    columns: Integers,
    values: Array,
    shape: tuple[int, int],
    picks: Integers | None = None,
    weights: Vector | None = None,
) -> Entries:
    """The matrix that has the sum of `weights * values[picks]` at each place."""
    keys, places = np.unique(np.asarray(rows, np.int64) * shape[1] + columns, return_inverse=True)
    if weights is None and keys.size == places.size:
        order = np.argsort(places)
        values = values if np.array_equal(order, np.arange(order.size)) else values[order]
    else:
        picks, weights = (
            (np.arange(places.size), np.ones(places.size)) if weights is None else (picks, weights)
        )
        values = _product(sparse.csr_array((weights, (places, picks)), (keys.size, len(values))), values)
    return Entries(keys // shape[1], keys % shape[1], values, shape)


def _products(
    rows: Integers,
    columns: Integers,
    a: Value,
    of_a: Integers,
    b: Value,
    of_b: Integers,
    shape: tuple[int, int],
) -> Entries:
    """The sums of a[of_a] * b[of_b]. With one plain factor, they are one sparse product with the other."""
    if not isinstance(a, Traced):
        return summed(rows, columns, b, shape, of_b, a[of_a])
    if not isinstance(b, Traced):
        return summed(rows, columns, a, shape, of_a, b[of_b])
    return summed(rows, columns, a[of_a] * b[of_b], shape)


class Rearrangement:
    """Follows a function that only moves numbers, by calling it on their serial numbers."""

    def __init__(self, entries_of: Callable[[Value], Entries | None]) -> None:
        """`entries_of` gives those of a sparse matrix, and None for anything else."""
        self._entries_of = entries_of
        self._pool: list[Value] = [np.zeros(1)]
        self._count = 1

    def numbered(self, value: Value) -> Value:
        """A matrix, an array or nested lists of those, with serial numbers in the place of the values."""
        if value is None or isinstance(value, list | tuple):
            return value and [self.numbered(part) for part in value]
        entries = self._entries_of(value)
        values = entries.values if entries else as_array(value)
        self._pool.append(np.ravel(values))
        numbers = np.arange(self._count, self._count + values.size, dtype=float).reshape(values.shape)
        self._count += values.size
        return sparse.csr_matrix((numbers, entries[:2]), entries.shape) if entries else numbers[()]

    def values(self, numbers: Array) -> Array:
        return np.concatenate(self._pool)[np.asarray(numbers).astype(int)]

    def entries(self, numbered: Value) -> Entries:
        found = sparse.coo_array(numbered)
        found.eliminate_zeros()
        return summed(found.row, found.col, self.values(found.data), found.shape)
