"""The inequality subproblem, with a radius of 1 and rows of unit length."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trustopt._core import Hessian, Matrix, Vector
from trustopt._linalg.eigen import Eigenpair, leftmost
from trustopt.steps.linear_inequalities.region import Region
from trustopt.steps.negative_curvature import SURVEY_STEPS, has_negative_curvature

MOST_ASSEMBLED = 150
"""Up to this n, H is assembled and each Newton step is one eigendecomposition."""


@dataclass
class InequalityProblem:
    """Minimize m(x) = gᵀx + ½xᵀHx subject to Ax ≤ b, within the region."""

    H: Hessian
    g: Vector
    A: Matrix
    b: Vector
    region: Region

    @cached_property
    def lowest(self) -> Eigenpair:
        return leftmost(
            self.H, self.region.metric, self.H.n if self.H.n <= MOST_ASSEMBLED else SURVEY_STEPS, rtol=1e-6
        )

    @property
    def nonconvex(self) -> bool:
        return has_negative_curvature(self.lowest)

    @cached_property
    def slope(self) -> float:
        return self.region.dual_norm(self.g)

    def length(self, x: Vector) -> float:
        """The length of x, or of a typical step if x is shorter. In a vast region, both are far below 1."""
        curvature = self.lowest.largest
        return max(self.slope / curvature if 0 < self.slope < curvature else 1.0, self.region.norm(x))

    def size(self, x: Vector) -> float:
        """How large the model's terms are at that length."""
        length = self.length(x)
        return (self.slope + self.lowest.largest * length) * length or 1.0

    def value(self, x: Vector) -> float:
        return float((self.g + self.H @ x / 2) @ x)


def scaled(matrix: Matrix, rows: Vector | None = None, columns: Vector | None = None) -> Matrix:
    """diag(rows)·matrix·diag(columns), as a new dense or CSR array."""
    matrix = matrix.copy()
    if isinstance(matrix, np.ndarray):
        matrix *= 1.0 if rows is None else rows[:, None]
        matrix *= 1.0 if columns is None else columns
    else:
        matrix.data *= 1.0 if rows is None else np.repeat(rows, np.diff(matrix.indptr))
        matrix.data *= 1.0 if columns is None else columns[matrix.indices]
    return matrix


def row_lengths(matrix: Matrix) -> Vector:
    """Safe from overflow and underflow, since rows come in any units."""
    if isinstance(matrix, np.ndarray):
        return np.hypot.reduce(matrix, axis=1, initial=0.0)
    lengths, filled = np.zeros(matrix.shape[0]), np.diff(matrix.indptr) > 0
    lengths[filled] = np.hypot.reduceat(abs(matrix.data), matrix.indptr[:-1][filled])
    return lengths


def squared(matrix: Matrix) -> Matrix:
    return matrix * matrix if isinstance(matrix, np.ndarray) else matrix.power(2)
