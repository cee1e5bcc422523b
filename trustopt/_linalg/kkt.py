"""Factors the symmetric, indefinite matrices of Newton's method under constraints.

    K = [ W + diag(d)      Aᵀ    ]
        [      A       −diag(e)  ]        with d ≥ 0 and e ≥ 0.

A step from K leads downhill if W + diag(d) is positive definite on the null space of the rows of A whose
e is 0, counting the others as penalties. That is so exactly if K has one negative eigenvalue for each row
of A, which the signs of its pivots show (Nocedal and Wright, 2006, Theorem 16.3).
"""

from collections.abc import Callable
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg.lapack import dsytrf, dsytrs
from scipy.sparse.linalg import LinearOperator, SuperLU, gmres, splu

from trustopt._core import Matrix, Vector, altered, largest, to_dense
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._linalg.sparse_cholesky import IN_ORDER, SYMMETRIC_LU

Solve: TypeAlias = Callable[[Vector], Vector]
Indices: TypeAlias = NDArray[np.intp]

ALWAYS_DENSE = 150
"""Up to this order, LAPACK factors K sooner than a sparse matrix can be set up."""
DENSE_FRACTION = 0.15
"""A matrix with more than this fraction of its entries would fill up anyway."""
WITH_PIVOTING, WITHOUT_PIVOTING = 1e-13, 1e-10
"""What is added to the diagonal of the equilibrated K, so that redundant rows and flat directions leave it
regular. A fixed order of elimination needs more, and iterative refinement then takes it out again."""
LARGEST_REGULARIZATION = 1e-5
STABLE = 1e-3
"""The largest relative residual of a solve at which the factors and their inertia are believed."""
SAFE_PIVOT = 1e-4
"""A row whose equilibrated e is above this can be eliminated beforehand, at the loss of four digits."""
REFINED, USABLE = 1e-8, 1e-6
"""The relative residuals at which iterative refinement stops, and above which GMRES carries on."""
FAST_REFINEMENT, GMRES_STEPS = 10, 15


class _Storage(Protocol):
    """The equilibrated K in a form that can be factored."""

    regularization: float

    def factor(self, diagonal: Vector) -> tuple[Solve, int] | None:
        """A solver and the number of negative pivots, with this added to the diagonal. None if singular."""


class KKTFactorizer:
    """Makes the matrices of one run. It keeps the analysis of their sparsity from one point to the next."""

    def __init__(self) -> None:
        self._pattern: _Pattern | None = None
        self.factorizations = 0

    def matrix(self, W: Matrix, A: Matrix) -> "KKTMatrix":
        (m, n), entries = A.shape, _count(W) + 2 * _count(A)
        if n + m <= ALWAYS_DENSE or entries > DENSE_FRACTION * n * (n + 2 * m):
            return KKTMatrix(self, to_dense(W), to_dense(A), None)
        W, A = sparse.csr_array(W), sparse.csr_array(A)
        if self._pattern is None or not self._pattern.is_that_of(W, A):
            self._pattern = _Pattern(W, A)
        return KKTMatrix(self, W, A, self._pattern)


class KKTMatrix:
    """K for one W and A, and for any diagonals."""

    def __init__(self, owner: KKTFactorizer, W: Matrix, A: Matrix, pattern: "_Pattern | None") -> None:
        self._owner, self._W, self._A, self._pattern = owner, W, A, pattern
        self._curvatures = np.abs(W.diagonal())
        self._squares = A * A if isinstance(A, np.ndarray) else altered(A, data=A.data**2)

    def factor(self, d: Vector, e: Vector, typical: Vector) -> Solve | None:
        """A solver for K, or None if K has too many negative eigenvalues.

        `typical` is a curvature for each variable beside which a far smaller one counts as none. A variable
        whose `typical` is infinite is held fixed.
        """
        columns = 1 / np.sqrt(np.maximum(typical, self._curvatures + d))
        lengths = np.sqrt(self._squares @ columns**2 + e)
        rows = np.divide(1.0, lengths, out=np.zeros(e.size), where=lengths > 0)
        scale = np.concatenate((columns, rows))
        diagonal = np.concatenate((d, -e)) * scale * scale
        storage: _Storage
        if self._pattern is None:
            storage = _Dense(
                self._W * columns * columns[:, None], self._A * columns * rows[:, None], diagonal
            )
        else:
            storage = _Sparse(self._pattern, self._pattern.values(self._W, self._A, scale, diagonal))
        added = np.repeat([storage.regularization, -storage.regularization], [d.size, e.size])
        while True:
            self._owner.factorizations += 1
            solve, negatives = storage.factor(added) or (None, -1)
            if solve and negatives == e.size:
                return lambda b: scale * solve(scale * b)
            if negatives > e.size or not e.size or -added[-1] > LARGEST_REGULARIZATION:
                return None
            added[d.size :] *= 100  # Rounding has turned the pivot of a redundant row positive.


def _count(matrix: Matrix) -> int:
    return int(np.count_nonzero(matrix)) if isinstance(matrix, np.ndarray) else matrix.nnz


class _Dense:
    """Bunch and Kaufman's LDLᵀ. Of many rows, those that are far from active are eliminated first."""

    regularization = WITH_PIVOTING

    def __init__(self, W: Vector, A: Vector, diagonal: Vector) -> None:
        self._W, self._A, self._diagonal = W, A, diagonal

    def factor(self, diagonal: Vector) -> tuple[Solve, int] | None:
        W, A, n = self._W, self._A, len(self._W)
        diagonal = diagonal + self._diagonal
        if diagonal.size <= ALWAYS_DENSE:
            return _factor_dense(W, A, diagonal)
        is_eliminated = np.concatenate((np.zeros(n, bool), diagonal[n:] < -SAFE_PIVOT))
        B, pivots = A[is_eliminated[n:]], diagonal[is_eliminated]
        root = B / np.sqrt(-pivots)[:, None]
        factors = _factor_dense(W + root.T @ root, A[~is_eliminated[n:]], diagonal[~is_eliminated])
        if factors is None:
            return None

        def solve(b: Vector) -> Vector:
            reduced, solution = b[~is_eliminated], np.empty(b.size)
            reduced[:n] -= (b[is_eliminated] / pivots) @ B
            solution[~is_eliminated] = factors[0](reduced)
            solution[is_eliminated] = (b[is_eliminated] - B @ solution[:n]) / pivots
            return solution

        return solve, factors[1] + pivots.size


def _factor_dense(W: Vector, A: Vector, diagonal: Vector) -> tuple[Solve, int] | None:
    n, order = len(W), diagonal.size
    K = np.zeros((order, order), order="F")
    K[:n, :n], K[n:, :n] = W, A
    K.ravel("K")[:: order + 1] += diagonal
    factors, swaps, failed = dsytrf(K, lower=1, lwork=32 * order, overwrite_a=1)
    pivots = factors.diagonal()
    if failed or not np.isfinite(pivots).all():
        return None
    # LAPACK marks both rows of a 2 × 2 pivot, which has one eigenvalue of each sign.
    negatives = np.count_nonzero(pivots[swaps > 0] < 0) + np.count_nonzero(swaps < 0) // 2
    return lambda b: dsytrs(factors, swaps, b, lower=1)[0], int(negatives)


class _Pattern:
    """Where the entries of W, A and the diagonal go in K, in an order of elimination with little fill."""

    def __init__(self, W: sparse.csr_array, A: sparse.csr_array) -> None:
        self._indices = W.indptr, W.indices, A.indptr, A.indices
        self.more_regularization = 0.0
        """What the variables' pivots have been found to need, for factors in this order to be stable."""
        m, n = A.shape
        self.size, everyone = n + m, np.arange(n + m)
        self._in_W = np.repeat(everyone[:n], np.diff(W.indptr)), W.indices.astype(np.intp)
        self._in_A = np.repeat(everyone[n:], np.diff(A.indptr)), A.indices.astype(np.intp)
        rows = np.concatenate((self._in_W[0], *self._in_A, everyone))
        columns = np.concatenate((self._in_W[1], *self._in_A[::-1], everyone))
        self.position = _minimum_degree(rows, columns, self.size)
        self.order = np.argsort(self.position)
        keys = self.position[columns] * self.size + self.position[rows]
        keys, self._slots = np.unique(keys, return_inverse=True)
        self.diagonal = self._slots[-self.size :]
        self._rows = (keys % self.size).astype(np.intc)
        self._starts = np.searchsorted(keys, np.arange(self.size + 1) * self.size).astype(np.intc)

    def is_that_of(self, W: sparse.csr_array, A: sparse.csr_array) -> bool:
        return all(map(np.array_equal, self._indices, (W.indptr, W.indices, A.indptr, A.indices)))

    def values(self, W: sparse.csr_array, A: sparse.csr_array, scale: Vector, diagonal: Vector) -> Vector:
        """The stored entries of K, with its rows and columns scaled."""
        of_W = W.data * scale[self._in_W[0]] * scale[self._in_W[1]]
        of_A = A.data * scale[self._in_A[0]] * scale[self._in_A[1]]
        return np.bincount(self._slots, np.concatenate((of_W, of_A, of_A, diagonal))).astype(
            float, copy=False
        )

    def matrix(self, values: Vector) -> sparse.csc_array:
        matrix = sparse.csc_array((values, self._rows, self._starts), (self.size, self.size))
        matrix.has_canonical_format = True
        return matrix


def _minimum_degree(rows: Indices, columns: Indices, size: int) -> Indices:
    """The position of each unknown in SuperLU's minimum-degree order.

    Nearly full rows, such as that of a budget, would make the search quadratic. They simply go last.
    """
    counts = np.bincount(rows, minlength=size)
    is_full = counts > 10 * np.sqrt(size)
    kept = (rows == columns) | ~(is_full[rows] | is_full[columns])
    dominant = np.where(rows == columns, counts[rows] + 1.0, 1.0)
    model = sparse.csc_array((dominant[kept], (rows[kept], columns[kept])), (size, size))
    position = splu(model, **SYMMETRIC_LU).perm_c.astype(np.intp)
    return np.argsort(np.argsort(position + size * is_full)) if is_full.any() else position


class _Sparse:
    """SuperLU with its pivots on the diagonal, which makes it an LDLᵀ (Vanderbei, 1995)."""

    regularization = WITHOUT_PIVOTING

    def __init__(self, pattern: _Pattern, values: Vector) -> None:
        self._pattern, self._values = pattern, values

    def factor(self, diagonal: Vector) -> tuple[Solve, int] | None:
        pattern, test = self._pattern, fixed_random_vector(self._pattern.size)
        while True:
            regularized = self._with(diagonal + pattern.more_regularization * (diagonal > 0))
            lu = _without_pivoting(regularized)
            is_stable = lu is not None and largest(regularized @ lu.solve(test) - test) <= STABLE
            if is_stable or pattern.more_regularization >= LARGEST_REGULARIZATION:
                break
            # Where W has zeros on its diagonal, two tiny pivots can meet, and leave no digits.
            pattern.more_regularization = 100 * max(pattern.more_regularization, WITHOUT_PIVOTING)
        if lu is None:
            return None
        K, solve = self._with(diagonal * (WITH_PIVOTING / WITHOUT_PIVOTING)), lu.solve
        negatives = int(np.count_nonzero(lu.U.diagonal() < 0))
        return lambda b: _refined(K, solve, b[pattern.order])[pattern.position], negatives

    def _with(self, diagonal: Vector) -> sparse.csc_array:
        values = self._values.copy()
        values[self._pattern.diagonal] += diagonal
        return self._pattern.matrix(values)


def _without_pivoting(K: sparse.csc_array) -> SuperLU | None:
    """None if a pivot is exactly 0."""
    try:
        lu = splu(K, **IN_ORDER)
    except RuntimeError:
        return None
    return lu if np.array_equal(lu.perm_r, lu.perm_c) else None


def _refined(K: sparse.csc_array, nearby: Solve, b: Vector) -> Vector:
    """Solve with K, given a solver for a matrix near it.

    Iterative refinement is slow along the few directions in which K is nearly singular, and GMRES then takes
    over. Pivoting would do as well, but can fill the factors completely.
    """
    solution, size, last = nearby(b), largest(b) or 1.0, np.inf
    while True:
        residual = b - K @ solution
        error = largest(residual) / size
        if not REFINED < error < last / FAST_REFINEMENT:
            break
        solution, last = solution + nearby(residual), error
    if not USABLE < error < np.inf:
        return solution
    preconditioned = LinearOperator(K.shape, lambda v: K @ nearby(v), dtype=float)
    return solution + nearby(
        gmres(preconditioned, residual, rtol=USABLE / error / 10, restart=GMRES_STEPS, maxiter=1)[0]
    )
