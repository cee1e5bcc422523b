"""Finite differences as a source of first derivatives: along each variable, or by groups of variables."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from trustopt._core import DENSE_LIMIT, DenseMatrix, Indices, Matrix, SparseMatrix, Vector, to_dense
from trustopt._core.box import Mask
from trustopt._objectives.differences.first import Differences
from trustopt._objectives.differences.offsets import SHORTEST_STEP, SHRINK
from trustopt._objectives.objective import Objective
from trustopt._objectives.sources.source import Accuracy, Complaint, D, Source, SourcePoint, V
from trustopt._tracer import colour_columns, rows_of_entries

FINITE_DIFFERENCES = "finite differences"
STRAIGHT, NEARLY_STRAIGHT = 1e-3, 0.1
"""A step suits if its column of the Jacobian changes by less than the first fraction over it. The second must
do where the doubles allow no shorter step."""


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
        if complaint is Complaint.HESSIAN_DUE:
            self.differences.is_hessian_due = True
        if complaint is Complaint.NEAR_MINIMIZER:
            return self.differences.switch_to_central(point.x)
        is_about_gradient = complaint in (Complaint.GRADIENT_UNCONFIRMED, Complaint.GRADIENT_INACCURATE)
        if is_about_gradient and self.differences.forgets_false_noise(point.x):
            return True
        is_unconfirmed = complaint is Complaint.GRADIENT_UNCONFIRMED
        if is_unconfirmed and point.J is None and self.differences.finds_more_noise(point.x, point.value):
            return True
        is_biased = is_unconfirmed and self.differences.are_biased_by_offsets
        if is_biased or complaint is Complaint.GRADIENT_INACCURATE:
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

    def __init__(self, objective: Objective, pattern: Callable[[], Matrix]) -> None:
        """`pattern` is asked for after the function's first call, which shows what rows it has."""
        self._objective, self._given_pattern = objective, pattern
        self._was_tested = np.zeros(objective.sizes.typical.size, bool)

    @cached_property
    def _pattern(self) -> SparseMatrix:
        return sparse.csr_array(self._given_pattern() != 0)

    @cached_property
    def _group_of(self) -> Indices:
        return colour_columns(rows_of_entries(self._pattern), self._pattern.indices, self._pattern.shape)

    @property
    def calls(self) -> int:
        """The calls of the user's function for one Jacobian."""
        return 2 * (int(self._group_of.max()) + 1)

    def jacobian(self, point: SourcePoint[V, D]) -> SparseMatrix:
        x, objective = point.x, self._objective
        value, sizes = np.atleast_1d(point.value), objective.sizes
        if objective.given_steps:
            return self.with_steps(x, value, objective.given_steps(x))
        usual = objective.precision ** (1 / 3)
        straight = max(STRAIGHT, SHRINK * usual)  # Single precision needs steps that are less straight.
        steps = np.clip(straight * sizes.narrowing, SHORTEST_STEP, usual) * sizes.at(x)
        J, bends = self._differences(x, value, steps)
        suspects = ~(bends <= straight) & (np.abs(x) > sizes.typical / 2) & ~self._was_tested
        if not suspects.any() or objective.is_observed:
            return J
        self._was_tested |= suspects
        narrowing = self._narrowing(x, value, steps, suspects)
        if not (narrowing < 1).any():
            return J
        sizes.narrow(narrowing)
        return self.jacobian(point)

    def _narrowing(self, x: Vector, value: Vector, steps: Vector, pending: Mask) -> Vector:
        """The scale of variables such as dates, over their values. It shows once their steps are straight.

        Noise bends the values at every length. Coarse rounding may leave them perfectly straight by chance.
        """
        shortest, narrowing = SHORTEST_STEP * np.abs(x), np.ones(x.size)
        while (pending := pending & (steps > shortest)).any():
            steps = np.where(pending, np.maximum(steps / SHRINK, shortest), steps)
            bends = self._differences(x, value, steps)[1]
            most = np.where(steps > shortest, STRAIGHT, NEARLY_STRAIGHT)
            is_straight = pending & (bends <= most) & (bends > STRAIGHT / SHRINK**2)
            narrowing[is_straight] = (steps / np.abs(x) / bends)[is_straight]
            pending = pending & ~is_straight
        return narrowing

    def with_steps(self, x: Vector, value: Vector, steps: Vector) -> SparseMatrix:
        """The Jacobian at x, where the function has this value, from a given step for each variable."""
        return self._differences(x, value, steps)[0]

    def _differences(self, x: Vector, value: Vector, steps: Vector) -> tuple[SparseMatrix, Vector]:
        """The Jacobian, and the fraction by which each of its columns changes over its step."""
        objective, domain, groups = self._objective, self._objective.domain, self.calls // 2
        rows, columns = rows_of_entries(self._pattern), self._pattern.indices

        # A variable moves to both sides if the bounds allow it, and else twice to the side with more room.
        above, below = domain.upper - x, x - domain.lower
        fits = np.minimum(above, below) >= steps
        aside = np.where(above >= below, np.minimum(steps, above / 2), -np.minimum(steps, below / 2))
        first_end = domain.project(x + np.where(fits, steps, aside))
        second_end = domain.project(x + np.where(fits, -steps, 2 * aside))

        points = [
            np.where(self._group_of == group, end, x)
            for end in (first_end, second_end)
            for group in range(groups)
        ]
        rises = (objective.values(points) - value).reshape(2, groups, -1)
        first_rise, second_rise = rises[:, self._group_of[columns], rows]

        # Each entry is the slope of the parabola through its three values. A fixed variable has none.
        a, b = (first_end - x)[columns], (second_end - x)[columns]
        slopes = np.where(a == b, 0.0, (first_rise * (b / a) - second_rise * (a / b)) / (b - a))
        changes = np.where(a == b, 0.0, 2 * a * (first_rise / a - second_rise / b) / (a - b))
        change, slope = (np.bincount(columns, np.abs(entries), x.size) for entries in (changes, slopes))
        J = sparse.csr_array((slopes, columns, self._pattern.indptr), self._pattern.shape)
        return J, np.where(change == 0, 0.0, change / slope)
