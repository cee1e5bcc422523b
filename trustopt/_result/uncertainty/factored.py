"""Inverses of large matrices, dense or sparse, from their Cholesky factors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.linalg.lapack import dpotrf, dpotri
from scipy.sparse.linalg import splu

from trustopt._core import Matrix, Vector, require_dense_fits
from trustopt._core.box import Mask
from trustopt._linalg.cholesky import dense_rows
from trustopt._linalg.factorization import Plan
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._linalg.sparse_cholesky import IN_ORDER, SYMMETRIC_LU, has_positive_pivots
from trustopt._result.uncertainty.dense import FLAT, MARGIN_OVER_NOISE, NOISY_HESSIAN, diagonal_roots

MOST_FACTOR_WORK = 3e7
"""The counted work of the costliest sparse factorization that is attempted: about half a minute."""
MOST_ENTRIES_VISITED = 2e10
"""The work of the costliest diagonal of a sparse inverse that is attempted, which takes about as long."""
POWER_STEPS = 6
"""Enough for the power method to find the size of an extreme eigenvalue, which is all that is needed."""
LEAST_SHIFT = 2e-14
"""A smaller shift of a unit diagonal would be lost in the rounding of the factorization."""
SHIFT_RATIO = 10
"""The ratio of the two shifts that tell a singular matrix's undetermined parameters from the others."""
UNDETERMINED_GROWTH = 1.5
"""A variance that grows by this factor at the smaller shift is set by the shift, and not by the data."""


class DenseFactor:
    """The Cholesky factor of a dense matrix."""

    def __init__(self, lower: Vector) -> None:
        self._lower = lower

    def solve(self, B: Vector) -> Vector:
        return linalg.cho_solve((self._lower, True), B, check_finite=False)

    @cached_property
    def inverse_diagonal(self) -> Vector:
        return dpotri(self._lower, lower=True)[0].diagonal().copy()


class SparseFactor:
    """LDLᵀ of the matrix with its rows and columns in `order`."""

    def __init__(self, lu: sparse.linalg.SuperLU, order: NDArray[np.intp]) -> None:
        self._lu, self._order, self._position = lu, order, np.argsort(order)

    def solve(self, B: Vector) -> Vector:
        return self._lu.solve(B[self._order])[self._position]

    @cached_property
    def inverse_diagonal(self) -> Vector:
        return takahashi_diagonal(self._lu.L, self._lu.U.diagonal())[self._lu.perm_c][self._position]


def takahashi_diagonal(L: sparse.csc_array, pivots: Vector) -> Vector:
    """The diagonal of Z = (LDLᵀ)⁻¹, in about the time of the factorization.

    If column j of L has the entries l in the rows S below its diagonal, then Z[S, j] = −Z[S, S]·l, and
    Z[j, j] = 1/D[j] − lᵀZ[S, j] (Takahashi, Fagan and Chen, 1973). The first row in S is j's parent in the
    elimination tree, whose own block of Z holds all of Z[S, S]. So the tree is walked from its roots.
    """
    below = sparse.csc_array(sparse.tril(L, -1))
    below.sort_indices()
    if np.sum(np.diff(below.indptr).astype(float) ** 2) > MOST_ENTRIES_VISITED:
        raise _too_much_fill(pivots.size)
    starts, diagonal = below.indptr.tolist(), 1 / pivots
    patterns, children = _elimination_tree(below)
    waiting = [(j, np.empty((0, 0))) for j, rows in enumerate(patterns) if not rows.size and children[j]]
    while waiting:
        j, known = waiting.pop()
        rows, column = patterns[j], below.data[starts[j] : starts[j + 1]]
        if column.size < rows.size:
            entries, column = column, np.zeros(rows.size)
            column[rows.searchsorted(below.indices[starts[j] : starts[j + 1]])] = entries
        if 0 < rows.size < len(known):
            places = patterns[rows[0]].searchsorted(rows) + 1
            places[0] = 0
            known = known.take(places, 0).take(places, 1)
        image = known.dot(column)
        diagonal[j] += column.dot(image)
        if children[j]:
            block = np.empty((rows.size + 1, rows.size + 1))
            block[0, 0], block[1:, 1:] = diagonal[j], known
            block[0, 1:] = block[1:, 0] = -image
            waiting.extend((child, block) for child in children[j])
    return diagonal


def _elimination_tree(below: sparse.csc_array) -> tuple[list[NDArray[np.intp]], list[list[int]]]:
    """Each column's rows and children. SuperLU drops entries that came out as 0, which are put back."""
    starts = below.indptr.tolist()
    patterns = [below.indices[start:end] for start, end in pairwise(starts)]
    children: list[list[int]] = [[] for _ in patterns]
    for j in range(len(patterns)):
        if inherited := [patterns[child][1:] for child in children[j] if patterns[child].size > 1]:
            patterns[j] = np.unique(np.concatenate([patterns[j], *inherited]))
        if patterns[j].size:
            children[patterns[j][0]].append(j)
    return patterns, children


def _too_much_fill(n: int) -> ValueError:
    return ValueError(
        f"The errors of these {n} parameters are too costly: the factor of their sparse Hessian fills in, "
        "and would take minutes or more. Hold most of them fixed, with equal bounds, and fit the others."
    )


def _factor(A: Matrix, shift: float) -> DenseFactor | SparseFactor | None:
    """Factor A + shift·I. None unless that is positive definite."""
    n = A.shape[0]
    if isinstance(A, np.ndarray):
        shifted = np.array(A, order="F")
        shifted[np.diag_indices(n)] += shift
        lower, failed = dpotrf(shifted, lower=True, overwrite_a=True)
        return None if failed else DenseFactor(lower)
    A, order = sparse.csc_array(A + shift * sparse.eye_array(n)), np.arange(n)
    try:
        # The minimum-degree ordering takes n² steps if it meets a dense row, so those are put last by hand.
        if (is_dense := dense_rows(np.diff(A.indptr))).any():
            rest = order[~is_dense]
            position = splu(A[rest][:, rest], **SYMMETRIC_LU).perm_c
            order = np.concatenate((rest[np.argsort(position)], order[is_dense]))
        lu = splu(A[order][:, order], **(IN_ORDER if is_dense.any() else SYMMETRIC_LU))
    except RuntimeError:  # A pivot is exactly 0.
        return None
    return SparseFactor(lu, order) if has_positive_pivots(lu) else None


@dataclass(frozen=True)
class FactoredInverse:
    """The inverse of a positive semidefinite matrix, which `root` scales to a unit diagonal."""

    factor: DenseFactor | SparseFactor
    root: Vector
    undetermined: Mask
    is_noisy: bool = False
    flat_directions: int = 0

    @property
    def downhill(self) -> Mask:
        return np.zeros(self.root.size, bool)

    def solve(self, B: Vector) -> Vector:
        return self.factor.solve(B / self.root[:, None]) / self.root[:, None]

    def diagonal(self) -> Vector:
        return self.factor.inverse_diagonal / self.root / self.root

    def matrix(self) -> Vector:
        require_dense_fits(self.root.size)
        inverse = self.solve(np.eye(self.root.size))
        return (inverse + inverse.T) / 2


def invert_by_factors(H: Matrix, error: float, may_be_singular: bool) -> FactoredInverse | None:
    """Invert H by its Cholesky factor. None if H curves downward.

    If H is singular to within its relative `error`, it is shifted if it `may_be_singular`, and else refused.
    """
    root = diagonal_roots(H)
    if isinstance(H, np.ndarray):
        A = H / root / root[:, None]
    else:
        A = sparse.csr_array(sparse.diags_array(1 / root) @ H @ sparse.diags_array(1 / root))
        A.sum_duplicates()
        if A.nnz and Plan(A).work > MOST_FACTOR_WORK:
            raise _too_much_fill(root.size)
    flat = max(FLAT, error) * max(_largest_eigenvalue(A.dot, root.size), 1.0)
    is_noisy, factor = error > NOISY_HESSIAN, _factor(A, 0.0)
    least_trusted = flat * (MARGIN_OVER_NOISE if is_noisy else 1)
    if factor and _largest_eigenvalue(factor.solve, root.size) * least_trusted < 1:
        return FactoredInverse(factor, root, np.zeros(root.size, bool))
    if not may_be_singular:
        return None
    # An error in H can make a zero eigenvalue negative, and only the second shift is sure to cover that.
    for shift in max(flat / SHIFT_RATIO, LEAST_SHIFT), 2 * flat:
        if (factor := _factor(A, shift)) and (stiffer := _factor(A, SHIFT_RATIO * shift)):
            undetermined = factor.inverse_diagonal > UNDETERMINED_GROWTH * stiffer.inverse_diagonal
            # Each eigenvalue of 0 adds 1/shift to the trace of the inverse, and the others next to nothing.
            flat_directions = round(shift * factor.inverse_diagonal.sum())
            return FactoredInverse(factor, root, undetermined, is_noisy, flat_directions)
    return None


def _largest_eigenvalue(multiply: Callable[[Vector], Vector], n: int) -> float:
    """A rough estimate, by the power method."""
    v, size = fixed_random_vector(n), 1.0
    for _ in range(POWER_STEPS):
        v = multiply(v / (float(np.linalg.norm(v)) or 1.0))
        size = float(np.linalg.norm(v))
    return size
