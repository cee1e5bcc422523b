"""Coarsens a graph for algebraic multigrid: groups strongly tied nodes, and interpolates between the groups.

Sources: Vaněk, Mandel and Brezina, "Algebraic multigrid by smoothed aggregation for second and fourth order
elliptic problems" (1996). Bell, Dalton and Olson, "Exposing fine-grained parallelism in algebraic multigrid
methods" (2012), for the choice of the roots.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from trustopt._core import Indices, SparseMatrix, Vector

STRONG = 0.25
"""A tie is strong if it has this fraction of the strongest ones at its two ends, by their geometric mean."""
NEGLIGIBLE_TIES = 0.2
"""A node needs no aggregate if its ties add up to less than this fraction of its diagonal entry."""
ROUNDS = 3
"""After this many rounds of choosing roots, hardly any node is far from one."""
FARTHEST = 5
"""The most ties between one of those few and the root that it joins."""
DAMPING = 0.7
"""The weight of the Jacobi sweep that smooths the interpolation."""
MOST_PRODUCTS_PER_ENTRY = 6
"""Where the coarse operator would take more, as on a graph with hubs, the interpolation is not smoothed."""
GOLDEN = 2654435769
"""2³² over the golden ratio. Its multiples rank the nodes with no ties, and evenly."""
NONE = -1


def interpolation(A: SparseMatrix) -> SparseMatrix:
    """The matrix P that interpolates from the aggregates, for an A that is like a graph's Laplacian.

    A must store its whole diagonal. Only negative entries count as ties.
    """
    n, lengths = A.shape[0], np.diff(A.indptr)
    rows = np.repeat(np.arange(n, dtype=A.indices.dtype), lengths)
    on_diagonal = rows == A.indices
    strongest = -np.minimum.reduceat(A.data, A.indptr[:-1])
    roots = np.sqrt(STRONG * np.maximum(strongest, 0))
    kept = np.flatnonzero((A.data < -np.repeat(roots, lengths) * roots.take(A.indices)) | on_diagonal)
    starts = np.zeros(n + 1, A.indptr.dtype)
    np.bincount(rows.take(kept), minlength=n).cumsum(out=starts[1:])
    ties = sparse.csr_array((A.data.take(kept), A.indices.take(kept), starts), A.shape)

    aggregates, row_sums = _aggregates(ties), A @ np.ones(n)
    # A node that is only weakly tied, as beside a jump in the coefficients, follows its strongest tie.
    is_left = (aggregates == NONE) & (row_sums < (1 - NEGLIGIBLE_TIES) * A.data[on_diagonal])
    if is_left.any():
        best = np.flatnonzero(A.data == np.repeat(np.where(is_left, -strongest, np.nan), lengths))
        aggregates[rows[best]] = aggregates[A.indices[best]]
    is_member = aggregates != NONE
    starts = np.concatenate(([0], is_member.cumsum()), dtype=A.indptr.dtype)
    members = aggregates[is_member].astype(A.indices.dtype)
    piecewise = sparse.csr_array((np.ones(members.size), members, starts), (n, aggregates.max() + 1))
    if not members.size:
        return piecewise
    smoothed = _sweep(ties, np.flatnonzero(on_diagonal.take(kept)), row_sums) @ piecewise
    products = np.diff(smoothed.indptr).astype(float) @ lengths
    return smoothed if products <= MOST_PRODUCTS_PER_ENTRY * A.nnz else piecewise


def _aggregates(ties: SparseMatrix) -> Indices:
    """Each node's aggregate: the roots lie at least three ties apart, and the others join one nearby."""
    n, neighbours = ties.shape[0], ties.indices.astype(np.intp)
    graph = sparse.csr_array((np.ones(ties.nnz, np.float32), ties.indices, ties.indptr), ties.shape)

    def highest_nearby(values: Indices) -> Indices:
        return np.maximum.reduceat(values.take(neighbours), ties.indptr[:-1])

    rank = np.arange(1, n + 1, dtype=np.uint32) * np.uint32(GOLDEN)
    is_open, is_root = np.diff(ties.indptr) > 1, np.zeros(n, bool)
    for _ in range(ROUNDS):
        chosen = is_open & (highest_nearby(highest_nearby(rank * is_open)) == rank)
        is_root |= chosen
        is_open &= graph @ (graph @ chosen.astype(np.float32)) == 0
    is_root |= is_open & (highest_nearby(rank * is_open) == rank)
    aggregates = np.where(is_root, is_root.cumsum(dtype=np.int32) - 1, NONE)
    for distance in range(FARTHEST):
        if distance >= 2 and (aggregates[is_open] != NONE).all():
            break
        aggregates = np.where(aggregates == NONE, highest_nearby(aggregates), aggregates)
    return aggregates


def _sweep(ties: SparseMatrix, diagonal: Indices, row_sums: Vector) -> SparseMatrix:
    """One damped Jacobi sweep along the strong ties, which it overwrites. It keeps the rows' sums."""
    ties.data[diagonal] = 0.0
    pull = -(ties @ np.ones(ties.shape[0]))
    weights = np.divide(DAMPING, pull + np.maximum(row_sums, 0), out=np.zeros(pull.size), where=pull > 0)
    ties.data *= np.repeat(-weights, np.diff(ties.indptr))
    ties.data[diagonal] = np.where(pull > 0, 1 - DAMPING, 1.0)
    return ties
