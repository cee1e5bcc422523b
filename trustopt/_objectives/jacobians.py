"""Operations on a Jacobian in any of its three forms: dense, sparse or an operator."""

from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from trustopt._core import DenseMatrix, Hessian, Matrix, SparseMatrix, Vector, altered, gram, matvec_work
from trustopt._core.box import Mask
from trustopt._linalg.sparse_gram import SparseGram

Jacobian: TypeAlias = Matrix | LinearOperator

DIFFERENCE_ERROR = 1e-9
"""The relative error of a Jacobian by central differences."""
MOST_PAIRS_PER_ENTRY = 200
"""JᵀJ counts as dense if the rows of J have more entries than this, on an average weighted by length."""
WEIGHTLESS, LEAST_ORDINARY = 1e-7, 0.01
"""A row has no weight if its share in the residuals and in J is below the first fraction, while no other row
has less than the second fraction of an average share."""


class Regression(NamedTuple):
    """What the errors of a fit are computed from. The covariance is squares/(m − n) times (JᵀJ)⁻¹."""

    J: Jacobian
    squares: float | None
    """The sum of the squared residuals, or its equivalent for a robust loss. None if their variance is 1."""
    error: float
    """The relative error of J."""
    known_variance: float = 1.0
    """The factor on (JᵀJ)⁻¹ if the residuals' variance is 1. Only a robust loss changes it."""


class GramStructure:
    """The `Structure` of JᵀJ: what it costs, and where its entries are.

    It takes over the analysis of an `earlier` one, if that was of the same sparse pattern.
    """

    def __init__(self, J: Matrix, earlier: SparseGram | None = None) -> None:
        self._J, self._earlier = J, earlier

    @cached_property
    def analysis(self) -> SparseGram | None:
        """None for a dense J."""
        if isinstance(self._J, np.ndarray):
            return None
        return self._earlier if self._earlier and self._earlier.serves(self._J) else SparseGram(self._J)

    @cached_property
    def matrix(self) -> Matrix:
        return self.analysis(self._J) if self.analysis and self.is_sparse else gram(self._J)

    @property
    def is_sparse(self) -> bool:
        """Whether JᵀJ is sparse. One long row of a sparse J is enough to fill it."""
        return self.analysis is not None and self.analysis.pairs <= MOST_PAIRS_PER_ENTRY * self._J.size

    def product_work(self) -> float:
        return 2 * matvec_work(self._J)

    def discovery_work(self) -> float:
        return self.assembly_work() if self.is_sparse else 0.0

    def pattern(self) -> SparseMatrix | None:
        return self.analysis.pattern if self.analysis and self.is_sparse else None

    def assembly_work(self) -> float:
        J = self._J
        return 200 + 0.02 * self.analysis.pairs if self.analysis else 3e-5 * J.size * J.shape[1]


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
    if isinstance(J, LinearOperator):
        return aslinearoperator(sparse.diags_array(factors, format="csr")) @ J
    J = J.tocsr()
    return altered(J, data=J.data * np.repeat(factors, np.diff(J.indptr)))


def weightless_rows(r: Vector, J: Jacobian) -> Mask | None:
    """The residuals that a weight of 0, or of nearly 0, has taken out of a fit. None if there are none.

    They are negligible, and so are their slopes. A tiny weight leaves a wide gap to all the other rows, which
    the tails of a peak do not.
    """
    sizes = np.abs(r)
    if isinstance(J, LinearOperator) or not sizes.min() <= WEIGHTLESS * sizes.max() > 0:
        return None
    entries = abs(J)
    sums = np.ones(r.size) @ entries
    sizes = sizes / sizes.max() + entries @ (1 / np.where(sums > 0, sums, np.inf))
    has_a_gap = not ((sizes > WEIGHTLESS) & (sizes < LEAST_ORDINARY / r.size)).any()
    leaves_enough = np.count_nonzero(sizes > WEIGHTLESS) > J.shape[1]  # Or the heavy rows are pinned points.
    weightless = sizes <= (WEIGHTLESS if has_a_gap and leaves_enough else 0.0)
    return weightless if weightless.any() else None
