"""Sparse matrices with a fixed pattern, whose entries are a constant linear map of weights that vary."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from trustopt._core import Indices, Matrix, Vector
from trustopt._tracer.graph.elementwise import ADD, MULTIPLY
from trustopt._tracer.graph.linear import join, reshape, take
from trustopt._tracer.graph.nodes import CONSTANT, Array, Graph, Mask, Node, Op, Shape, positions

MAX_ENTRIES = 16_000_000
"""The most contributions to one matrix. While they are being sorted, each takes about 60 bytes."""
BATCH = 100_000
"""Contributions are put together until they are this many, and the cost of a NumPy call no longer shows."""
SHORT_COORDINATE_LIST = 20_000
"""Below this many entries, sorting them into CSR costs less than the slower calls of the coordinate form."""
SLOTS_PER_CONTRIBUTION = 8
"""A table of a matrix's diagonals replaces a sort if it has at most this many slots for each contribution."""
SAMPLE_STRIDE = 101
"""One contribution in this many is looked at first, to see whether they lie on few diagonals."""
Choice = Indices | Mask | slice
"""Which elements of a vector to keep."""
E = TypeVar("E", bound=np.generic)


class Unstructured(Exception):
    """The function has no structure that we can read, or none that is worth its memory."""


def require_room(count: float) -> None:
    """Raises `Unstructured` if this many contributions would take too much memory."""
    if count > MAX_ENTRIES:
        raise Unstructured


def flat(array: NDArray[E], shape: Shape) -> NDArray[E]:
    """The elements of an array that is broadcast to `shape`."""
    if array.shape == shape:
        return array.ravel()
    whole = np.empty(shape, array.dtype)
    whole[...] = array
    return whole.ravel()


class Values(NamedTuple):
    """The numbers `factors * node.flat[places]`; or just `factors`, if there is no node."""

    factors: Array | float
    """An array, or one number for all."""
    node: Node | None = None
    places: Indices = np.zeros(0, int)

    @staticmethod
    def of(node: Node | None, shape: Shape) -> Values:
        """The elements of a node that is broadcast to `shape`. None stands for ones."""
        if node is None:
            return Values(1.0)
        if node.stage == CONSTANT:
            return Values(flat(node.value, shape) if node.shape else float(node.value))
        return Values(1.0, node, flat(positions(node.shape), shape))

    def at(self, chosen: Choice) -> Values:
        """The chosen numbers."""
        factors = self.factors if isinstance(self.factors, float) else self.factors[chosen]
        return Values(factors, self.node, self.places[chosen]) if self.node else Values(factors)

    def times(self, g: Graph, other: Values) -> Values:
        """The elementwise product. It adds a node only if both factors vary with x."""
        factors = self.factors * other.factors
        if self.node is None or other.node is None:
            varying = self if self.node else other
            return Values(factors, varying.node, varying.places)
        product = MULTIPLY(g, self.gathered(g), other.gathered(g))
        return Values(factors, product, np.arange(product.size))

    def scaled(self, factors: Array | float) -> Values:
        """The product with constants."""
        return Values(self.factors * factors, self.node, self.places)

    def gathered(self, g: Graph) -> Node:
        """`node.flat[places]`, without the factors."""
        node, places = self.node, self.places
        assert node is not None
        if node.size == places.size and np.array_equal(places, np.arange(node.size)):
            return reshape(g, node, places.shape)
        return take(g, node if node.shape else reshape(g, node, (1,)), g.constant(places))


class Entries(NamedTuple):
    """Contributions to a matrix. Those that share a place add up."""

    rows: Indices
    columns: Indices
    values: Values

    def at(self, chosen: Choice) -> Entries:
        """The chosen contributions."""
        return Entries(self.rows[chosen], self.columns[chosen], self.values.at(chosen))

    def without_zeros(self) -> Entries:
        """The contributions whose constant factor is not 0."""
        factors = self.values.factors
        if isinstance(factors, float) or np.count_nonzero(factors) == factors.size:
            return self
        return self.at(factors.nonzero()[0])


class _ConstantMatvec(Op):
    """A constant sparse matrix times a vector."""

    def __init__(self, data: Vector, rows: Indices, columns: Indices, shape: tuple[int, int]) -> None:
        self._count = data.size
        if data.size < SHORT_COORDINATE_LIST or shape[0] == 1:
            order = sorting_order(rows, shape[0])
            matrix = sparse.csr_array(
                (data.take(order), columns.take(order), starts_of(rows, shape[0])), shape
            )
        else:
            matrix = sparse.coo_array((data, (rows, columns)), shape)
        super().__init__(matrix.__matmul__, name="sparse_product")

    def work(self, node: Node) -> float:
        return 4 + 1.2e-3 * self._count + 3e-4 * node.size


def added_up(g: Graph, parts: Sequence[tuple[Indices, Values]], size: int) -> Node:
    """A node of `size` sums, to which each part adds its values at its targets.

    It is one constant sparse matrix times the concatenation of the parts' nodes, plus a constant.
    """
    fixed: Array | None = None  # The sum of the parts that are constant.
    starts: dict[Node, int] = {}  # Where each node begins in the concatenation of them all.
    count = sum(targets.size for targets, values in parts if values.node)
    rows, columns, data = np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count)
    length = end = 0
    for targets, (factors, node, places) in parts:
        if node is None:
            if isinstance(factors, float) and not factors:
                continue
            sums = np.bincount(targets, np.full(targets.size, factors), size).astype(float, copy=False)
            fixed = sums if fixed is None else fixed + sums
            continue
        if node not in starts:
            starts[node], length = length, length + node.size
        span = slice(end, end + targets.size)
        end = span.stop
        rows[span], columns[span], data[span] = targets, places + starts[node], factors
    if not count:
        return g.constant(np.zeros(size) if fixed is None else fixed)
    pieces = [reshape(g, node, (node.size,)) for node in starts]
    weights = pieces[0] if len(pieces) == 1 else join(g, pieces, 0, stacked=False)
    spread = _ConstantMatvec(data, rows, columns, (size, length))
    varying = g.apply(spread, (weights,), (size,))
    return varying if fixed is None else ADD(g, varying, g.constant(fixed))


class Compressed(NamedTuple):
    """A matrix in CSR form, with sorted columns and no repeats, whose values are a node."""

    starts: Indices
    columns: Indices
    values: Node

    @staticmethod
    def of(g: Graph, matrix: Matrix) -> Compressed:
        """A constant sparse matrix."""
        matrix = sparse.csr_array(matrix, dtype=float)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return Compressed(matrix.indptr, matrix.indices, g.constant(matrix.data))

    def rows(self) -> Indices:
        """The row of each entry."""
        return np.repeat(np.arange(self.starts.size - 1), self.starts[1:] - self.starts[:-1])


def compress(g: Graph, parts: Iterable[Entries], shape: tuple[int, int], upper: bool = False) -> Compressed:
    """The sum of the parts. With `upper`, what lies below the diagonal goes to its mirror image."""
    places, sizes, values = [], [], []
    for batch in _in_batches(parts):
        rows = np.concatenate([part.rows for part in batch], dtype=np.int32)
        columns = np.concatenate([part.columns for part in batch], dtype=np.int32)
        places.append((np.minimum(rows, columns), np.maximum(rows, columns)) if upper else (rows, columns))
        sizes.append([part.rows.size for part in batch])
        values += [part.values for part in batch]
    own_rows, own_columns, targets = _distinct(places, *shape)
    spans = [each[a:b] for each, size in zip(targets, sizes) for a, b in pairwise([0, *accumulate(size)])]
    total = added_up(g, list(zip(spans, values)), own_rows.size)
    return Compressed(starts_of(own_rows, shape[0]), own_columns.astype(np.int32), total)


def _in_batches(parts: Iterable[Entries]) -> Iterator[list[Entries]]:
    """Groups small parts, so that they share NumPy calls.

    Large ones go alone, so that few temporaries are alive.
    """
    batch, size, total = [], 0, 0
    for part in parts:
        batch.append(part)
        size, total = size + part.rows.size, total + part.rows.size
        require_room(total)
        if size >= BATCH:
            yield batch
            batch, size = [], 0
    yield batch or [Entries(np.zeros(0, int), np.zeros(0, int), Values(0.0))]


def _distinct(
    places: list[tuple[Indices, Indices]], m: int, n: int
) -> tuple[Indices, Indices, list[Indices]]:
    """The distinct places of an m × n matrix, in order, and the number of each contribution's place."""
    edges = [0, *accumulate(rows.size for rows, _ in places)]
    most_diagonals = SLOTS_PER_CONTRIBUTION * edges[-1] / max(m, 1)
    used = np.zeros(m + n, bool)
    for stride in (SAMPLE_STRIDE, 1) if edges[-1] > BATCH else (1,):  # A sample often shows too many.
        for rows, columns in places:
            used.put(columns[::stride] - rows[::stride] + m, True)
        if (offsets := used.nonzero()[0]).size > most_diagonals:
            bits = n.bit_length()
            keys = np.concatenate([rows for rows, _ in places], dtype=np.int64)
            keys <<= bits
            keys |= np.concatenate([columns for _, columns in places])
            distinct, ranks = _ranked(keys)
            return distinct >> bits, distinct & ((1 << bits) - 1), [ranks[a:b] for a, b in pairwise(edges)]
    # Bands and grids have few diagonals, so a table of them takes the place of a sort.
    order = used.cumsum(dtype=np.int32) - 1
    slots = [order.take(columns - rows + m) + rows * offsets.size for rows, columns in places]
    occupied = np.zeros(m * offsets.size, bool)
    for each in slots:
        occupied.put(each, True)
    found = occupied.nonzero()[0]
    numbers = np.empty(occupied.size, np.int32)
    numbers[found] = np.arange(found.size)
    rows = found // (offsets.size or 1)
    columns = rows + (offsets - m).take(found - rows * offsets.size)
    return rows, columns, [numbers.take(each, out=each) for each in slots]


def _ranked(keys: Indices) -> tuple[Indices, Indices]:
    """`np.unique` with its inverse. Sorting keys that carry their positions is faster than an argsort."""
    bits = keys.size.bit_length()
    if int(keys.max()) >> (63 - bits):  # There is no room for the positions.
        return np.unique(keys, return_inverse=True)
    keys <<= bits
    keys |= np.arange(keys.size)
    keys.sort()
    order = keys & ((1 << bits) - 1)
    keys >>= bits
    first = np.ones(keys.size, bool)
    np.not_equal(keys[1:], keys[:-1], out=first[1:])
    ranks = np.empty(keys.size, np.int32)
    ranks[order] = first.cumsum(dtype=np.int32) - 1
    return keys[first], ranks


def concatenated_ranges(starts: Indices, lengths: Indices) -> tuple[Indices, Indices]:
    """Lays the ranges [start, start + length) end to end. Gives each element's range, and the element."""
    ends = np.cumsum(lengths)
    require_room(ends[-1] if ends.size else 0)
    owners = np.repeat(np.arange(lengths.size), lengths)
    return owners, np.arange(owners.size) + np.repeat(starts - ends + lengths, lengths)


def starts_of(rows: Indices, count: int) -> Indices:
    """Where each of `count` rows begins, once the entries are sorted by row."""
    starts = np.zeros(count + 1, np.int32)
    np.bincount(rows, minlength=count).cumsum(out=starts[1:])
    return starts


def sorting_order(indices: Indices, bound: int) -> Indices:
    """A stable argsort of numbers below the bound. NumPy sorts 16-bit integers in linear time."""
    return (indices.astype(np.uint16) if bound <= 2**16 else indices).argsort(kind="stable")
