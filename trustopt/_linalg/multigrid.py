"""Algebraic multigrid, as a preconditioner for Hessians like those of a diffusion or an elastic body.

Where each node has several unknowns, the traces of their blocks form a graph's Laplacian. That is coarsened,
and every unknown is interpolated in the same way.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from trustopt._core import EPS, DenseMatrix, Indices, Matrix, SparseMatrix, Vector, altered, is_finite
from trustopt._linalg.aggregation import interpolation
from trustopt._linalg.cholesky import Solve
from trustopt._linalg.fixed_random import fixed_normal_vector

FEWEST_VARIABLES = 5000
"""With fewer variables, a factorization is cheap."""
MOST_PER_ROW = 30
"""The most neighbours that a node may have on average. Jacobi's preconditioner serves denser graphs."""
MOST_FIELDS = 4
"""The most unknowns at a node."""
COARSEST_LEVEL_SIZE = 100
ROUNDING = 30 * EPS
"""An eigenvalue below this fraction of the entries that it comes from counts as 0."""
LEAST_COARSENING = 1.5
"""A level that is not this many times smaller than the last is not worth its work."""
MOST_POSITIVE = 0.25
"""The positive entries off the diagonal may add up to this fraction of the negative ones."""
SMOOTHING = 1.6
"""The weight of Jacobi's smoother, which divides by each row's sum of magnitudes. Below 2 it never diverges.
Gauss–Seidel takes fewer cycles, but each of its sweeps costs three products."""
STIFF_CONSTANT = 0.2
"""Multigrid gains nothing if a constant vector has this fraction of the diagonal's curvature nearly
everywhere, as under a blur or a strong ridge."""


class _Level(NamedTuple):
    matrix: SparseMatrix
    smoother: Vector
    interpolation: SparseMatrix
    restriction: SparseMatrix


def multigrid_work(pattern: Matrix) -> tuple[float, float, float] | None:
    """The counted work of building the levels and of one cycle, and the cycles that a digit takes.

    None if multigrid is out of the question.
    """
    n = pattern.shape[0]
    if (
        isinstance(pattern, np.ndarray)
        or n < FEWEST_VARIABLES
        or pattern.nnz > MOST_FIELDS * MOST_PER_ROW * n
    ):
        return None
    fields = _nodes(pattern).shape[1]
    if pattern.nnz > fields * MOST_PER_ROW * n:
        return None
    cycles = 3 if fields == 1 else 7  # The interpolation knows nothing of a body's rotations.
    return 5000 + 0.5 * n / fields + 0.06 * pattern.nnz, 200 + 0.02 * n + 0.0025 * pattern.nnz, cycles


def multigrid(matrix: SparseMatrix) -> Solve | None:
    """One symmetric V-cycle of smoothed aggregation; None if the matrix does not suit it.

    Downward curvature on the coarsest level counts as upward. So the cycle is positive definite, as CG needs.
    """
    diagonal, nodes = matrix.diagonal(), _nodes(matrix)
    if not diagonal.min() > 0 or (nodes.shape[1] == 1 and has_stiff_constants(matrix, diagonal)):
        return None
    # Each field gets units in which its typical diagonal entry is 1.
    units = np.empty(diagonal.size)
    units[nodes] = np.exp(-np.log(diagonal[nodes]).mean(axis=0) / 2)
    A = altered(
        matrix, data=matrix.data * np.repeat(units, np.diff(matrix.indptr)) * units.take(matrix.indices)
    )
    levels: list[_Level] = []
    magnitudes = diagonal * units**2
    while A.shape[0] > COARSEST_LEVEL_SIZE:
        graph = _traces(A, nodes)
        if not (levels or _is_like_a_laplacian(graph)) or not graph.diagonal().all():
            break
        P = _for_each_field(interpolation(graph), nodes)
        if not 0 < LEAST_COARSENING * P.shape[1] <= A.shape[0]:
            break
        levels.append(_Level(A, _smoother(A), P, P.T.tocsr()))
        magnitudes = levels[-1].restriction @ magnitudes
        A, nodes = levels[-1].restriction @ (A @ P), np.arange(P.shape[1]).reshape(-1, nodes.shape[1])
    if not levels or not is_finite(A):
        return None
    is_small = A.shape[0] <= COARSEST_LEVEL_SIZE
    coarsest = positive_inverse(A.toarray(), magnitudes) if is_small else sparse.diags_array(_smoother(A))

    def cycle(r: Vector, depth: int = 0) -> Vector:
        if depth == len(levels):
            return coarsest @ r
        A, smoother, P, R = levels[depth]
        s = smoother * r
        s += P @ cycle(R @ (r - A @ s), depth + 1)
        s += smoother * (r - A @ s)
        return s

    return lambda r: units * cycle(units * r)


def has_stiff_constants(matrix: SparseMatrix | sparse.dia_array, diagonal: Vector) -> bool:
    """Whether the smooth vectors, which multigrid is there for, have curvature enough for Jacobi's method."""
    ratios = matrix @ np.ones(diagonal.size) / diagonal
    ratios = ratios[ratios != 1]  # Such a variable is tied to no other.
    return bool(np.count_nonzero(ratios < STIFF_CONSTANT) <= ratios.size / 20)


def _nodes(matrix: SparseMatrix) -> Indices:
    """The variables of each node, in a row. They share a pattern, and lie together or field by field."""
    n = matrix.shape[0]
    sums = altered(matrix, data=np.ones(matrix.nnz)) @ fixed_normal_vector(n)  # These tell patterns apart.
    for fields in range(MOST_FIELDS, 1, -1):
        if n % fields == 0:
            for nodes in np.arange(n).reshape(-1, fields), np.arange(n).reshape(fields, -1).T:
                if np.mean(sums[nodes[:, 1:]] == sums[nodes[:, :1]]) > 0.9:
                    return nodes
    return np.arange(n)[:, None]


def _traces(A: SparseMatrix, nodes: Indices) -> SparseMatrix:
    """The trace of the block between each two nodes."""
    count, fields = nodes.shape
    if fields == 1:
        return A
    if nodes[0, 1] == 1:
        blocks = A.tobsr((fields, fields))
        return sparse.csr_array(
            (np.einsum("kii->k", blocks.data), blocks.indices, blocks.indptr), (count, count)
        )
    first, *others = (A[start : start + count, start : start + count] for start in nodes[0])
    return sum(others, first)


def _for_each_field(P: SparseMatrix, nodes: Indices) -> SparseMatrix:
    """The interpolation of the variables, from that of the nodes. The coarse variables are interleaved."""
    fields = nodes.shape[1]
    if fields == 1:
        return P
    node, field = np.divmod(np.argsort(nodes, axis=None, kind="stable"), fields)
    rows = P[node]
    columns = (fields * rows.indices + np.repeat(field, np.diff(rows.indptr))).astype(rows.indices.dtype)
    return sparse.csr_array((rows.data, columns, rows.indptr), (nodes.size, fields * P.shape[1]))


def _is_like_a_laplacian(graph: SparseMatrix) -> bool:
    negative = -np.minimum(graph.data, 0).sum()
    return bool(graph.data.sum() + negative - graph.diagonal().sum() < MOST_POSITIVE * negative)


def _smoother(A: SparseMatrix) -> Vector:
    sums = altered(A, data=np.abs(A.data)) @ np.ones(A.shape[0])
    return np.divide(SMOOTHING, sums, out=np.zeros(sums.size), where=sums > 0)


def positive_inverse(matrix: DenseMatrix, magnitudes: Vector) -> DenseMatrix:
    """The pseudo-inverse of the coarsest operator, with the absolute eigenvalues.

    `magnitudes` are those of the fine entries that have gone into each row. Their rounding can hide a null
    vector, such as the motion of a free body, along which the steps would then drift.
    """
    roots = np.sqrt(np.where(magnitudes > 0, magnitudes, 1.0))
    values, vectors = np.linalg.eigh(matrix / roots / roots[:, None])
    vectors /= roots[:, None]
    kept = np.abs(values) > ROUNDING
    return vectors[:, kept] / np.abs(values[kept]) @ vectors[:, kept].T
