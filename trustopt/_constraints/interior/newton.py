"""Newton's equations for the barrier problem, in primal-dual form (Nocedal and Wright, section 19.3).

With the slacks and the bounds' multipliers eliminated, and with S and Z their diagonal matrices:

    [ W + Z/S + shift    Aᵀ  ] [  dx ]   =   the errors in stationarity, feasibility and complementarity.
    [        A         −S/Z  ] [ −dy ]

W is the Hessian of the Lagrangian. The upper Z/S is that of the bounds, and the lower S/Z that of the rows.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from trustopt._constraints.interior.barrier import BarrierProblem, Direction, Iterate
from trustopt._constraints.interior.scales import size_of_f, sizes_of_rows
from trustopt._constraints.program import ROUNDING
from trustopt._core import Matrix, Vector
from trustopt._core.state import Code, Halt
from trustopt._linalg.kkt import KKTFactorizer, Solve

FIRST_SHIFT, LEAST_SHIFT, LARGEST_SHIFT = 1e-4, 1e-12, 1e30
"""Relative to a typical curvature. These and the factors below are those of Wächter and Biegler (2006)."""
FIRST_GROWTH, GROWTH, DECAY = 100.0, 8.0, 1 / 3
LEAST_STABILIZATION, MOST_STABILIZATION = 1e-11, 1e-3
OVER_OWN = 1e8
"""The factorization adds about 1e-13 of a typical curvature, which must stay well below a variable's own."""
SLACK_OVER_ROUNDING = 10.0
"""However small μ becomes, no slack is aimed at less than this many times its rounding error."""


class NewtonSystem:
    """The equations at one point. `factored` gives them with a shift that makes the model convex."""

    def __init__(self, problem: BarrierProblem, point: Iterate, W: Matrix, factorizer: KKTFactorizer) -> None:
        self.problem, self.point, self.W = problem, point, W
        sample, k, m = point.sample, problem.inequalities, problem.rows
        self.sizes = np.maximum(problem.sizes, sample.magnitudes)
        self.row_sizes = sizes_of_rows(sample, self.sizes)
        self.f_size = size_of_f(sample, W, self.sizes) + problem.mu or 1.0
        self.typical = self.f_size / self.sizes**2
        """A curvature for each variable, of which the shift is a multiple."""
        self.stiffness = point.z / point.s
        self._of_bounds = problem.onto_variables(self.stiffness[k:])
        self._of_rows = np.concatenate((self._stabilization(), 1 / self.stiffness[:k]))
        self.least_products = SLACK_OVER_ROUNDING * problem.least_slacks(sample) * point.z
        self.matrix = factorizer.matrix(W, sample.A)
        z = point.y[m:]
        self.stationarity = sample.g - point.y[:m] @ sample.A - problem.onto_variables(problem.signs * z)
        """The gradient of the Lagrangian."""
        self.stationarity[problem.is_fixed] = 0.0
        self.forces = np.abs(sample.g) + np.abs(point.y[:m]) @ sample.abs_A + problem.onto_variables(z)
        """The sum of the sizes of its terms."""
        self.stationarity[np.abs(self.stationarity) <= ROUNDING * self.forces] = 0.0

    @cached_property
    def for_regularization(self) -> Vector:
        """The typical curvatures, but less for a variable whose own they would drown."""
        own = np.abs(self.W.diagonal()) + self.forces / self.sizes
        return np.where(
            own > 0, np.clip(OVER_OWN * own, LEAST_SHIFT * self.typical, self.typical), self.typical
        )

    @cached_property
    def violation(self) -> float:
        """The largest, relative to the size of its row."""
        return float(np.max(self.point.sample.violations / self.row_sizes, initial=0.0))

    def _stabilization(self) -> Vector:
        """What stands in the place of S/Z for the equations: 0, unless they depend on each other.

        Beside their common surface such equations look independent, by an angle as large as the violation.
        That would forbid any step along the surface. So they are relaxed, by more than the square of that
        angle and less than the violation itself (stabilized SQP: Wright, 1998).
        """
        sizes = self.row_sizes[: self.problem.equalities]
        if not self.problem.is_stabilized:
            return np.zeros(sizes.size)
        return np.clip(self.violation**1.5, LEAST_STABILIZATION, MOST_STABILIZATION) * sizes**2 / self.f_size

    def factored(self, shift: float = 0.0, last_shift: float = 0.0) -> Factored:
        """With the least shift, from `shift` on, at which the matrix has the right inertia."""
        typical = np.where(self.problem.is_fixed, np.inf, self.for_regularization)
        while not (
            solve := self.matrix.factor(self._of_bounds + shift * self.typical, self._of_rows, typical)
        ):
            if shift == 0:
                shift = max(LEAST_SHIFT, DECAY * last_shift) if last_shift else FIRST_SHIFT
            else:
                shift *= GROWTH if last_shift else FIRST_GROWTH
            if not shift <= LARGEST_SHIFT:
                raise Halt(Code.LINEAR_ALGEBRA, "The derivatives are too large to solve for a step.")
        return Factored(self, solve, shift)

    def length(self, direction: Direction) -> float:
        """In the norm of the trust region, in which each variable and each row's slack has its own size."""
        problem = self.problem
        k, x = problem.inequalities, direction.x / self.sizes
        s = direction.s[:k] / (self.point.s[:k] + self.row_sizes[problem.equalities :])
        return float(np.sqrt(max(x @ x, s @ s / max(k, 1))))

    def curvature(self, direction: Direction) -> float:
        """Of the barrier problem's Lagrangian along the direction."""
        return float(direction.x @ (self.W @ direction.x) + self.stiffness @ direction.s**2)


class Factored:
    """A `NewtonSystem` that is ready to be solved."""

    def __init__(self, system: NewtonSystem, solve: Solve, shift: float) -> None:
        self.system, self._solve, self.shift = system, solve, shift

    def solve(self, stationarity: Vector, residuals: Vector, products: Vector) -> Direction:
        """The direction that removes the first two errors, and adds `products` to each s·z."""
        problem, point = self.system.problem, self.system.point
        s, z, k, first = point.s, point.z, problem.inequalities, problem.equalities
        upper = problem.onto_variables(problem.signs * products[k:] / s[k:]) - stationarity
        lower = np.where(np.abs(residuals) > point.sample.c_noise / 2, -residuals, 0.0)
        lower[first:] += products[:k] / z[:k]
        solution = self._solve(np.concatenate((upper, lower)))
        dx, dy = solution[: problem.n], -solution[problem.n :]
        of_rows, of_bounds = (products[:k] - s[:k] * dy[first:]) / z[:k], problem.signs * dx[problem.bounded]
        dz = (products[k:] - z[k:] * of_bounds) / s[k:]
        return Direction(dx, np.concatenate((of_rows, of_bounds)), np.concatenate((dy, dz)))

    @cached_property
    def to_solution(self) -> Direction:
        """Newton's step for the conditions of the problem itself, with μ = 0: the affine-scaling step."""
        point = self.system.point
        return self.solve(self.system.stationarity, point.r, -point.s * point.z)

    def to_central_path(self, correction: Vector | float = 0.0) -> Direction:
        """Newton's step for the barrier problem. The `correction` is added to the goal for each s·z."""
        return self._for_barrier(self.system.point.r, correction)

    @cached_property
    def tangential(self) -> Direction:
        """The part of that step which leaves the residuals as they are."""
        return self._for_barrier(np.zeros(self.system.problem.rows), 0.0)

    def curvature_in_x(self, direction: Direction) -> float:
        """The size of the Lagrangian's own curvature along the direction, plus that of the shift."""
        system, x = self.system, direction.x
        return float(abs(x @ (system.W @ x)) + self.shift * (system.typical @ x**2))

    def _for_barrier(self, residuals: Vector, correction: Vector | float) -> Direction:
        system = self.system
        problem, point = system.problem, system.point
        goals = np.maximum(problem.mu, system.least_products) + correction
        return self.solve(
            system.stationarity + problem.mu * problem.pull, residuals, goals - point.s * point.z
        )


def longest_step(values: Vector, change: Vector, fraction: float = 1.0) -> float:
    """The largest t ≤ 1 for which t·change takes away no more than this fraction of any of the values."""
    steepest = -float((change / values).min(initial=0.0))
    return 1.0 if steepest <= fraction else fraction / steepest
