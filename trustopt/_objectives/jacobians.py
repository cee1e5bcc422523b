"""Operations on a Jacobian in any of its three forms: dense, sparse or an operator."""

from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from trustopt._core import DenseMatrix, Hessian, Matrix, SparseMatrix, Vector, gram, matvec_work

Jacobian: TypeAlias = Matrix | LinearOperator

DIFFERENCE_ERROR = 1e-9
"""The relative error of a Jacobian by central differences."""
MOST_PAIRS_PER_ENTRY = 200
"""JᵀJ counts as dense if the rows of J have more entries than this, on an average weighted by length."""


class Regression(NamedTuple):
    """What the errors of a fit are computed from. The covariance is squares/(m − n) times (JᵀJ)⁻¹."""

    J: Jacobian
    squares: float | None
    """The sum of the squared residuals, or its equivalent for a robust loss. None if their variance is 1."""
    error: float
    """The relative error of J."""


class GramStructure:
    """The `Structure` of JᵀJ: what it costs, and where its entries are."""

    def __init__(self, J: Matrix) -> None:
        self._J = J

    @cached_property
    def matrix(self) -> Matrix:
        return gram(self._J)

    @property
    def is_sparse(self) -> bool:
        """Whether JᵀJ is sparse. One long row of a sparse J is enough to fill it."""
        return not isinstance(self._J, np.ndarray) and self._pairs <= MOST_PAIRS_PER_ENTRY * self._J.nnz

    def product_work(self) -> float:
        return 2 * matvec_work(self._J)

    def discovery_work(self) -> float:
        return self.assembly_work() if self.is_sparse else 0.0

    def pattern(self) -> SparseMatrix | None:
        return self._pattern if self.is_sparse else None

    @cached_property
    def _pattern(self) -> SparseMatrix:
        """Entries that happen to be 0 at this point count too, so that the pattern serves later points."""
        J = self._J
        assert not isinstance(J, np.ndarray)
        return gram(sparse.csr_array((np.ones(J.nnz, np.float32), J.indices, J.indptr), J.shape))

    def assembly_work(self) -> float:
        J = self._J
        return 3e-5 * J.size * J.shape[1] if isinstance(J, np.ndarray) else 200 + 0.02 * self._pairs

    @cached_property
    def _pairs(self) -> float:
        """The pairs of entries that share a row of a sparse J. Each is one multiplication in JᵀJ."""
        assert not isinstance(self._J, np.ndarray)
        return float(np.sum(np.diff(self._J.indptr).astype(float) ** 2))


def gram_hessian(J: Jacobian) -> Hessian:
    """JᵀJ, as a matrix unless J is an operator."""
    if isinstance(J, LinearOperator):
        return Hessian(J.shape[1], lambda v: J.T @ (J @ v))
    return Hessian.of(gram(J))


def conditioning(J: DenseMatrix) -> float:
    """The least singular value of J over its largest, after its nonzero columns are scaled to length 1."""
    lengths = np.linalg.norm(J, axis=0)
    if not (lengths.any() and np.isfinite(lengths).all()):
        return 1.0
    singular_values = np.linalg.svd(J[:, lengths > 0] / lengths[lengths > 0], compute_uv=False)
    return float(singular_values[-1] / singular_values[0])


def with_rows_scaled(J: Jacobian, factors: Vector) -> Jacobian:
    """diag(factors)·J, in the same form as J."""
    if isinstance(J, np.ndarray):
        return factors[:, None] * J
    diagonal = sparse.diags_array(factors, format="csr")
    return (aslinearoperator(diagonal) if isinstance(J, LinearOperator) else diagonal) @ J
