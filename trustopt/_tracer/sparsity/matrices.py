"""Puts contributions together into a Hessian or a Jacobian, sparse or dense."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from trustopt._core import (
    DENSE_LIMIT,
    SMALL,
    DenseMatrix,
    Indices,
    Matrix,
    Vector,
    altered,
    require_dense_fits,
)
from trustopt._tracer.graph.elementwise import MULTIPLY
from trustopt._tracer.graph.linear import reshape
from trustopt._tracer.graph.nodes import Graph, Node, Value
from trustopt._tracer.graph.scaled import as_full_node
from trustopt._tracer.sparsity.entries import (
    Compressed,
    Entries,
    Values,
    compress,
)
from trustopt._tracer.sparsity.gram import DenseBlock
from trustopt._tracer.sparsity.jacobians import Jacobians
from trustopt._tracer.sparsity.maps import DenseMap, NodeJacobian, Rows

MAX_FILL = 0.25
"""A pattern with a larger fraction of nonzeros counts as dense."""
LARGEST_CACHED = 250_000
"""A matrix with more entries outgrows the cache, which makes it slow to add its transpose."""


class AssemblyPlan(NamedTuple):
    """How to make a matrix at any point: compute the nodes, and pass their values to `finish`."""

    nodes: list[Node]
    finish: Callable[..., Value]
    work: float
    """The counted work of `finish`."""
    pattern: sparse.csr_array | None = None


def hessian(g: Graph, parts: Iterable[Entries], blocks: list[DenseBlock], n: int) -> AssemblyPlan:
    """The plan for the symmetric part of the sum of the parts and the blocks."""
    dense = n <= SMALL or _area(blocks) > MAX_FILL / 2 * n * n
    if dense and n > DENSE_LIMIT:
        return AssemblyPlan([], partial(_refuse_dense, n), math.inf)
    if not dense:
        parts, blocks = chain(parts, map(_as_entries, blocks)), []
    every = np.arange(n)
    triangle = compress(g, chain(parts, [Entries(every, every, Values(0.0))]), (n, n), upper=True)
    rows, (_, columns, values) = triangle.rows(), triangle
    if dense or 2 * rows.size - n > MAX_FILL * n * n:
        return _dense(rows * n + columns, values, blocks, (n, n), symmetric=True)
    return _mirrored(g, triangle, rows)


def _mirrored(g: Graph, triangle: Compressed, rows: Indices) -> AssemblyPlan:
    """The plan for the symmetric part of an upper triangle, in CSR form. `rows` are those of its entries."""
    starts, columns, values = triangle
    n = starts.size - 1
    # Row i of the whole is column i of the triangle, down to the diagonal, and then the rest of its row i.
    numbers = np.arange(rows.size)
    by_columns = sparse.csr_array((numbers, columns, starts), (n, n)).tocsc()
    order, before = by_columns.data, by_columns.indptr
    whole = before + starts - np.arange(n + 1, dtype=np.int32)  # Where each row of the whole starts.
    sources, indices = np.empty(whole[-1], np.intp), np.empty(whole[-1], np.int32)
    below = numbers + np.repeat((whole - before)[:-1], np.diff(before))
    above = numbers + np.repeat((whole - starts)[1:], np.diff(starts))
    # Each entry of the triangle has a place below the diagonal, and one above it.
    sources[below], indices[below] = order, by_columns.indices
    sources[above], indices[above] = numbers, columns
    pattern = sparse.csr_array((np.ones(indices.size), indices, whole), (n, n))
    pattern.has_canonical_format = True
    halved = MULTIPLY(g, values, g.constant(np.where(rows == columns, 1.0, 0.5)))
    return AssemblyPlan(
        [halved], lambda data: altered(pattern, data=data.take(sources)), 2 + 1e-3 * sources.size, pattern
    )


def jacobian(jacobians: Jacobians, output: Node) -> AssemblyPlan:
    """The plan for the Jacobian of a vector."""
    g, shape = jacobians.g, (output.size, jacobians.n)
    jacobians.prepare([output])
    blocks, rest, every = [], NodeJacobian(), np.arange(output.size)
    for rows, term in jacobians[output].items():
        map, column = rows.map, reshape(g, as_full_node(g, term, output.shape), (output.size, 1))
        if map is jacobians.identity and not rows.picks.shape and not rows.gaps:
            blocks.append(DenseBlock(every, rows.picks.reshape(1), column))
        elif isinstance(map, DenseMap) and map.classes == 1 and _are_all_rows(rows, every):
            blocks.append(DenseBlock(every, map.columns[0], MULTIPLY(g, column, map.matrix)))
        else:
            rest[rows] = term
    parts = jacobians.entries(rest, output.shape)
    dense = shape[1] <= SMALL or _area(blocks) > MAX_FILL * shape[0] * shape[1]
    if not dense:
        parts, blocks = [*parts, *[_as_entries(block) for block in blocks]], []
    matrix = compress(g, parts, shape)
    if dense or matrix.columns.size > MAX_FILL * shape[0] * shape[1]:
        return _dense(
            matrix.rows() * shape[1] + matrix.columns, matrix.values, blocks, shape, symmetric=False
        )
    pattern = sparse.csr_array((np.ones(matrix.columns.size), matrix.columns, matrix.starts), shape)
    return AssemblyPlan([matrix.values], lambda data: altered(pattern, data=data.copy()), 2.0, pattern)


def _refuse_dense(n: int) -> Matrix:
    """Raises the error for a dense Hessian that is too large, but only once it is asked for."""
    require_dense_fits(n)
    raise AssertionError("the matrix fits after all")


def _area(blocks: Sequence[DenseBlock]) -> int:
    return sum(block.values.size for block in blocks)


def _are_all_rows(rows: Rows, every: Indices) -> bool:
    return rows.map.size == every.size and np.array_equal(rows.picks, every)


def _as_entries(block: DenseBlock) -> Entries:
    rows, columns, values = block
    return Entries(
        np.repeat(rows, columns.size), np.tile(columns, rows.size), Values.of(values, values.shape)
    )


def _place(rows: Indices, columns: Indices) -> tuple[Indices | slice, ...]:
    """A block's index, with slices where they serve: those are several times faster."""
    i, j = _as_slice(rows), _as_slice(columns)
    return (i, j) if isinstance(i, slice) or isinstance(j, slice) else np.ix_(rows, columns)


def _as_slice(indices: Indices) -> Indices | slice:
    """The indices as a slice, if they are evenly spaced and rising."""
    step = int(indices[1] - indices[0]) if indices.size > 1 else 1
    return (
        slice(indices[0], indices[-1] + 1, step) if step > 0 and (np.diff(indices) == step).all() else indices
    )


def _dense(
    targets: Indices, values: Node, blocks: list[DenseBlock], shape: tuple[int, int], symmetric: bool
) -> AssemblyPlan:
    """The plan for a dense matrix, with `values` at the flat positions `targets`, plus the blocks."""
    places = [_place(block.rows, block.columns) for block in blocks]

    def finish(entries: Vector, *arrays: DenseMatrix) -> DenseMatrix:
        matrix = np.zeros(shape)
        matrix.ravel()[targets] = entries
        for place, block in zip(places, arrays):
            matrix[place] += block
        if symmetric:
            matrix *= 0.5
            return matrix + matrix.T
        return matrix

    size = shape[0] * shape[1]
    transposing = 1e-2 * size if symmetric and size > LARGEST_CACHED else 0.0
    work = 5 + 3 * len(blocks) + 3e-3 * (size + targets.size) + transposing
    return AssemblyPlan([values, *[block.values for block in blocks]], finish, work)
