"""Finite differences as a source of first derivatives: along each variable, or by groups of variables."""

import numpy as np
from scipy import sparse

from trustopt._core import DENSE_LIMIT, DenseMatrix, Matrix, SparseMatrix, to_dense
from trustopt._objectives.differences.first import Differences
from trustopt._objectives.objective import Objective
from trustopt._objectives.sources.source import Accuracy, Complaint, D, Source, SourcePoint, V
from trustopt._tracer import colour_columns, rows_of_entries

FINITE_DIFFERENCES = "finite differences"


class ByDifferences(Source[V, D]):
    """Differences along each variable, which become more accurate as complaints come in."""

    name = FINITE_DIFFERENCES

    def __init__(self, differences: Differences) -> None:
        self.differences = differences

    @property
    def accuracy(self) -> Accuracy:
        return self.differences.accuracy

    def jacobian(self, point: SourcePoint[V, D]) -> DenseMatrix:
        m, n = np.size(point.value), point.x.size
        if m * n > DENSE_LIMIT**2:
            raise MemoryError(
                f"finite differences would need a dense {m} × {n} Jacobian. "
                "Pass jac_sparsity, or a jac that returns a sparse array."
            )
        rows, point.curvatures = self.differences.derivatives(point.x, point.value)
        return rows.T

    def improve(self, point: SourcePoint[V, D], complaint: Complaint) -> bool:
        if complaint is Complaint.NEAR_MINIMIZER:
            return self.differences.switch_to_central(point.x)
        if complaint is Complaint.GRADIENT_INACCURATE:
            return self.differences.switch_to_extrapolated(point.x, point.value)
        if complaint is Complaint.ILL_CONDITIONED:
            if point.J is None:
                return self.differences.align_with_hessian(point.x, to_dense(point.H.matrix()))
            return self.differences.align_with_jacobian(point.x, to_dense(point.J))
        return False


class ByGroups(Source[V, D]):
    """A sparse Jacobian by central differences, where the user has given its pattern.

    Variables that share no residual move in the same call, as in Curtis, Powell and Reid (1974).
    """

    name = FINITE_DIFFERENCES
    accuracy = Accuracy.GROUPED

    def __init__(self, objective: Objective, pattern: Matrix) -> None:
        self._objective = objective
        self._pattern = sparse.csr_array(pattern != 0)
        self._rows, self._columns = rows_of_entries(self._pattern), self._pattern.indices
        self._group_of = colour_columns(self._rows, self._columns, self._pattern.shape)
        self._groups = int(self._group_of.max()) + 1

    @property
    def calls(self) -> int:
        """The calls of the user's function for one Jacobian."""
        return 2 * self._groups

    def jacobian(self, point: SourcePoint[V, D]) -> SparseMatrix:
        x, objective, domain = point.x, self._objective, self._objective.domain
        if objective.given_steps:
            steps = objective.given_steps(x)
        else:
            steps = objective.precision ** (1 / 3) * objective.sizes.at(x)

        # A variable moves to both sides if the bounds allow it, and else twice to the side with more room.
        above, below = domain.upper - x, x - domain.lower
        fits = np.minimum(above, below) >= steps
        aside = np.where(above >= below, np.minimum(steps, above / 2), -np.minimum(steps, below / 2))
        first_end = domain.project(x + np.where(fits, steps, aside))
        second_end = domain.project(x + np.where(fits, -steps, 2 * aside))

        points = [
            np.where(self._group_of == group, end, x)
            for end in (first_end, second_end)
            for group in range(self._groups)
        ]
        rises = (objective.values(points) - point.value).reshape(2, self._groups, -1)
        first_rise, second_rise = rises[:, self._group_of[self._columns], self._rows]

        # Each entry is the slope of the parabola through its three values. A fixed variable has none.
        a, b = (first_end - x)[self._columns], (second_end - x)[self._columns]
        slopes = np.where(a == b, 0.0, (first_rise * (b / a) - second_rise * (a / b)) / (b - a))
        return sparse.csr_array((slopes, self._columns, self._pattern.indptr), self._pattern.shape)
