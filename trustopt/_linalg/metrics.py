"""Metrics beyond the diagonal ones: a matrix with its factors, or an inverse alone."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dnrm2
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.sparse.linalg import LinearOperator, cg

from trustopt._core import Euclidean, Matrix, Metric, Scaled, Vector, require_dense_fits

INVERSION_RTOL = 1e-12
"""The accuracy to which CG inverts M⁻¹, so that the product with M is as good as exact."""


@dataclass(frozen=True)
class MatrixMetric:
    """M as a dense or CSR array, with a way to solve Ms = r."""

    matrix: Matrix
    inverse: Callable[[Vector], Vector]

    def solve(self, r: Vector) -> Vector:
        return self.inverse(r)

    def apply(self, s: Vector) -> Vector:
        return self.matrix @ s


@dataclass(frozen=True)
class InverseMetric:
    """M known only by r → M⁻¹r. The matrix-free steps never call `apply`, which has to iterate."""

    inverse: Callable[[Vector], Vector]

    def solve(self, r: Vector) -> Vector:
        return self.inverse(r)

    def apply(self, s: Vector) -> Vector:
        length = dnrm2(s) or 1.0
        operator = LinearOperator((len(s), len(s)), self.inverse, dtype=float)
        return length * cg(operator, s / length, rtol=INVERSION_RTOL)[0]


def with_entries(metric: Metric, n: int) -> Euclidean | Scaled | MatrixMetric:
    """The same metric in a form that can be added to H. One that hides its entries costs n solves."""
    if isinstance(metric, Euclidean | Scaled | MatrixMetric):
        return metric
    require_dense_fits(n)
    factor, failed = dpotrf(np.array([metric.solve(unit) for unit in np.eye(n)]))
    if failed:
        raise ValueError("The metric must be positive definite, but its inverse is indefinite or singular.")
    matrix = dpotrs(factor, np.eye(n))[0]
    return MatrixMetric((matrix + matrix.T) / 2, metric.solve)
