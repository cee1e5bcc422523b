"""Jacobians in their three forms (dense, sparse and operator), and sparse ones by differences."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from trustopt._core import Hessian, Matrix, Vector, gram
from trustopt._core.box import Box
from trustopt._tracer import colour_columns, rows_of_entries

DIFFERENCE_ERROR = 1e-9
"""The relative error of a Jacobian by central differences."""


class Regression(NamedTuple):
    """What a fit knows of its errors. The covariance is squares/(m − n) times (JᵀJ)⁻¹."""

    J: Matrix
    squares: float | None
    """The sum of the squared residuals, or its like for a robust loss. None if their variance is 1."""
    error: float
    """J's relative accuracy."""


def gram_hessian(J: Matrix) -> Hessian:
    """JᵀJ, as a matrix unless J is an operator."""
    if isinstance(J, LinearOperator):
        return Hessian(J.shape[1], lambda v: J.T @ (J @ v))
    return Hessian.of(gram(J))


def conditioning(J: Matrix) -> float:
    """The least singular value over the largest, with J's nonzero columns scaled to length 1."""
    lengths = np.linalg.norm(J, axis=0)
    if not (lengths.any() and np.isfinite(lengths).all()):
        return 1.0
    sigma = np.linalg.svd(J[:, lengths > 0] / lengths[lengths > 0], compute_uv=False)
    return float(sigma[-1] / sigma[0])


def with_rows_scaled(J: Matrix, factors: Vector) -> Matrix:
    if isinstance(J, np.ndarray):
        return factors[:, None] * J
    diagonal = sparse.diags_array(factors, format="csr")
    return (aslinearoperator(diagonal) if isinstance(J, LinearOperator) else diagonal) @ J


class GroupedDifferences:
    """A sparse Jacobian by central differences. Variables that share no residual move in the same call."""

    def __init__(self, pattern: Matrix, values: Callable[[Sequence[Vector]], Matrix], domain: Box) -> None:
        self._pattern = pattern = sparse.csr_array(pattern != 0)
        self._values, self._domain = values, domain
        self._rows, self._columns = rows_of_entries(pattern), pattern.indices
        self._colours = colour_columns(self._rows, self._columns, pattern.shape)
        self.calls = 2 * (int(self._colours.max()) + 1)

    def __call__(self, x: Vector, r: Vector, steps: Vector) -> sparse.csr_array:
        above, below = self._domain.upper - x, x - self._domain.lower
        fits = np.minimum(above, below) >= steps
        aside = np.where(above >= below, np.minimum(steps, above / 2), -np.minimum(steps, below / 2))
        ends = [
            self._domain.project(x + np.where(fits, sign * steps, k * aside)) for sign, k in ((1, 1), (-1, 2))
        ]
        groups = range(self._colours.max() + 1)
        rises = (
            self._values([np.where(self._colours == group, end, x) for end in ends for group in groups]) - r
        )
        first, second = rises.reshape(2, len(groups), -1)[:, self._colours[self._columns], self._rows]
        a, b = ((end - x)[self._columns] for end in ends)
        slopes = np.where(a == b, 0.0, (first * (b / a) - second * (a / b)) / (b - a))  # Those of a parabola.
        return sparse.csr_array((slopes, self._columns, self._pattern.indptr), self._pattern.shape)
