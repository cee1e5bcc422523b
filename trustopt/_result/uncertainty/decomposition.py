"""Chooses how to invert a Hessian, or the JᵀJ of a fit, by its size and its form."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from trustopt._core import DENSE_LIMIT, Matrix, Vector, gram, is_finite, to_dense
from trustopt._core.box import Mask
from trustopt._objectives.jacobians import Regression
from trustopt._objectives.objective import LARGEST_DECOMPOSED
from trustopt._result.uncertainty.dense import DenseInverse, invert_gram, invert_hessian, triangular_factor
from trustopt._result.uncertainty.factored import invert_by_factors

LARGEST_SMALL = 300
"""Up to this n, eigenvalues take a few milliseconds at most. Above it, a factorization is tried first."""
SMALL_JACOBIAN = 1e5
"""A sparse J with no more entries than this, zeros included, is treated as a dense one."""
WELL_CONDITIONED = 1e-10
"""JᵀJ gives the errors to five digits if its scaled eigenvalues are within this ratio."""
LARGEST_JACOBIAN = 1e8
"""The most entries of a J whose singular values are computed, if it was not dense already."""


class Decomposition(Protocol):
    """The inverse of a symmetric matrix. Its entries for an `undetermined` parameter mean nothing."""

    @property
    def undetermined(self) -> Mask:
        """The parameters that take part in a direction along which f is flat."""

    @property
    def downhill(self) -> Mask:
        """The parameters that take part in a direction of negative curvature."""

    @property
    def is_noisy(self) -> bool:
        """Whether noise in the matrix leaves the inverse uncertain by 10% or more."""

    @property
    def flat_directions(self) -> int:
        """The size of the matrix, less its rank."""

    def solve(self, B: Vector) -> Vector: ...

    def diagonal(self) -> Vector: ...

    def matrix(self) -> Vector: ...


def of_hessian(H: Matrix, error: float, free: Mask) -> Decomposition:
    """Invert the block of the `free` variables. `error` is the relative accuracy of H."""
    H = H if free.all() else H[free][:, free]
    if (n := H.shape[0]) > LARGEST_SMALL:
        if is_finite(H) and (inverse := invert_by_factors(H, error, n > LARGEST_DECOMPOSED)):
            return inverse
        if n > LARGEST_DECOMPOSED:
            raise ValueError(
                "x is not a minimizer: the Hessian there curves downward, or is not finite. "
                "So it has no errors. Continue the run from x."
            )
    return invert_hessian(to_dense(H), error)


def of_jacobian(fit: Regression, free: Mask) -> Decomposition:
    """Invert JᵀJ, for the columns of the `free` variables."""
    J, n = fit.J, int(np.count_nonzero(free))
    if not n:
        return DenseInverse.unknown(0)
    if isinstance(J, LinearOperator):
        require_entries_fit(free.size)
        return of_hessian(by_columns(lambda v: J.T @ (J @ v), free.size), fit.error**2, free)
    J = J if n == free.size else J[:, free]
    entries = J.shape[0] * n
    if isinstance(J, np.ndarray) or entries <= SMALL_JACOBIAN:
        require_entries_fit(n)
        return invert_gram(to_dense(J), fit.error)
    J = sparse.csr_array(J)
    if not is_finite(J) and n <= LARGEST_DECOMPOSED:
        return DenseInverse.unknown(n)
    require_entries_fit(int(np.diff(J.indptr).max()))  # One full row of J fills all of JᵀJ.
    if n > LARGEST_DECOMPOSED or entries > LARGEST_JACOBIAN:
        return of_hessian(gram(J), fit.error**2, np.ones(n, bool))
    # JᵀJ has half the digits of J. So J itself decides, unless JᵀJ is clearly regular.
    inverse = invert_by_factors(gram(J), max(fit.error**2, WELL_CONDITIONED), may_be_singular=False)
    return inverse or invert_gram(triangular_factor(J), fit.error)


def by_columns(product: Callable[[Vector], Vector], n: int) -> Vector:
    """The entries of a symmetric matrix, from its products with the unit vectors."""
    return np.array([product(np.eye(1, n, i)[0]) for i in range(n)])


def require_entries_fit(n: int) -> None:
    """Refuse a dense n × n matrix that is too large for memory."""
    if n > DENSE_LIMIT:
        raise ValueError(
            f"The errors would need a dense {n} × {n} matrix, and the limit is n = {DENSE_LIMIT}. "
            "Give a sparse hess or jac with no full row, or hold most parameters fixed with equal bounds."
        )
