"""The products AᵀWB in which B is dense: a BLAS call each, or one sparse matrix times a dense one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from trustopt._core import DenseMatrix, Indices, Vector, altered
from trustopt._tracer.graph.nodes import Node, Op


class DenseBlock(NamedTuple):
    """A dense block of a matrix. No row or column comes twice."""

    rows: Indices
    columns: Indices
    values: Node


def sum_of_products(a: DenseMatrix, b: DenseMatrix) -> DenseMatrix:
    """a @ b, in a way that lets other threads run.

    `matmul` keeps the interpreter's lock if its result is small. `dot` does not, but it would copy
    a matrix that has gaps between its rows.
    """
    has_gaps = (a.ndim > 1 and not a.flags.forc) or (b.ndim > 1 and not b.flags.forc)
    return a @ b if has_gaps else a.dot(b)


def _gram(left: DenseMatrix, weights: Vector, right: DenseMatrix) -> DenseMatrix:
    """AᵀWB, where W is the diagonal matrix of the weights."""
    return sum_of_products(left.T, weights[:, None] * right)


def _symmetric_gram(matrix: DenseMatrix, weights: Vector) -> DenseMatrix:
    """AᵀWA. Weights of one sign allow BLAS's symmetric update, at half the work."""
    negative = weights.max() <= 0
    if not (negative or weights.min() >= 0):
        return _gram(matrix, weights, matrix)
    half = np.sqrt(np.abs(weights))[:, None] * matrix
    gram = sum_of_products(half.T, half)
    return -gram if negative else gram


class Gram(Op):
    """A product AᵀWB of dense matrices, or its diagonal. It is a sum over the rows of all its arguments."""

    differentiable = False

    def work(self, node: Node) -> float:
        rows = node.args[0].shape[0]
        per_product = 2.2e-5 if self is SYMMETRIC_GRAM else 4e-5
        return 8 + rows * per_product * node.size + 1.5e-3 * node.args[0].size + 5e-4 * node.size


GRAM, SYMMETRIC_GRAM = Gram(_gram), Gram(_symmetric_gram)
GRAM_DIAGONAL = Gram(
    lambda left, weights, right: sum_of_products(weights, left * right), name="gram_diagonal"
)


class SparseTimesDense(Op):
    """A sparse matrix, of which the first argument holds the entries, times the second."""

    differentiable = False

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> None:
        pattern = sparse.coo_array(
            (np.ones(rows.size), (rows.astype(np.int32), columns.astype(np.int32))), shape
        )

        def sparse_times_dense(data: Vector, dense: DenseMatrix) -> DenseMatrix:
            return np.reshape(altered(pattern, data=data) @ dense, (shape[0], -1))

        super().__init__(sparse_times_dense)

    def work(self, node: Node) -> float:
        return 40 + node.args[0].size * (3e-3 + 6e-4 * node.shape[1])


class TakeRows(Op):
    """Some fixed rows of a matrix."""

    differentiable = False

    def __init__(self, rows: Indices) -> None:
        super().__init__(lambda matrix: matrix.take(rows, axis=0), ("rows", rows.tobytes()), "take_rows")
