"""The region ‖Dx‖ ≤ 1. A large D is factored, not inverted, so that a sparse A stays sparse."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, onenormest, splu

from trustopt._core import EUCLIDEAN, Matrix, Metric, Vector
from trustopt._linalg.metrics import MatrixMetric
from trustopt.steps.constraint_inputs import as_rows

WORST_CONDITION = 1e12
"""A D with a larger condition number, after its columns are scaled, is refused as singular."""


@dataclass(frozen=True)
class Region:
    """‖Dx‖ ≤ 1, where None stands for D = I. `solve(r, transposed)` is D⁻¹r or D⁻ᵀr."""

    D: Matrix | None = None
    solve: Callable[[Vector, bool], Vector] = lambda r, transposed: r

    def in_ball(self, x: Vector) -> Vector:
        return x if self.D is None else self.D @ x

    def norm(self, x: Vector) -> float:
        return float(norm(self.in_ball(x)))

    def inverse(self, n: int) -> Matrix:
        """D⁻¹ as a dense array."""
        return np.array([self.solve(unit, False) for unit in np.eye(n)]).T

    def dual_norm(self, gradient: Vector) -> float:
        """The largest gradientᵀx in the region."""
        return float(norm(self.solve(gradient, True)))

    def normal(self, x: Vector) -> Vector:
        return x if self.D is None else self.D.T @ (self.D @ x)

    @property
    def metric(self) -> Metric:
        if self.D is None:
            return EUCLIDEAN
        DtD = LinearOperator(self.D.shape, self.normal, dtype=float)
        return MatrixMetric(DtD, lambda r: self.solve(self.solve(r, True), False))


def as_region(D: object, n: int) -> tuple[Region, Vector]:
    """The region of D·diag(widths), whose columns have a largest entry of 1, and those widths."""
    if D is None:
        return Region(), np.ones(n)
    D = as_rows(D, n, "D")
    if D.shape != (n, n):
        raise ValueError(
            f"D must have shape ({n}, {n}), but has shape {D.shape}. Give a diagonal as np.diag(d)."
        )
    singular = ValueError("D must be invertible, for ‖Ds‖ to bound the step, but is singular or nearly so.")
    columns = sparse.csc_array(D)
    largest = abs(columns).max(axis=0).toarray().ravel()
    if not largest.all():
        raise singular
    widths = 1 / largest
    if columns.count_nonzero() == np.count_nonzero(D.diagonal()):
        return Region(), widths
    columns = columns @ sparse.diags_array(widths)
    try:
        lu = splu(sparse.csc_array(columns))
    except RuntimeError:
        raise singular from None
    inverse = LinearOperator((n, n), lu.solve, lambda r: lu.solve(r, "T"), dtype=float)
    if not onenormest(inverse, t=1) < WORST_CONDITION:  # with one column the estimate draws nothing at random
        raise singular
    D = sparse.csr_array(columns) if sparse.issparse(D) else D * widths
    return Region(D, lambda r, transposed: lu.solve(r, "T" if transposed else "N")), widths
