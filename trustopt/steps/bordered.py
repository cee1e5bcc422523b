"""The global solution from the least eigenpairs of the bordered matrix B(t) = [[t, gᵀ], [g, H]].

Source: Yuan, "Matrix computation problems in trust region algorithms for optimization", (2.32).

If (θ, (y₀, y)) is B(t)'s least eigenpair, then s = y/y₀ solves (H − θM)s = −g with H − θM semidefinite: it is
the solution for the radius ‖s‖. The paper gives no way to choose t. Here the subproblem is solved exactly in
the span of g, H's lowest eigenvector and every y so far, and that solution's t = −λ − gᵀs is tried next.
"""

from dataclasses import dataclass

import numpy as np

from trustopt._core import EPS, EUCLIDEAN, Exit, Hessian, Step, StepWithin, Vector
from trustopt._linalg.cg import ConjugateGradients
from trustopt._linalg.eigen import bounded_below, lowest_pair
from trustopt._linalg.lanczos import Lanczos
from trustopt._linalg.metrics import InverseMetric
from trustopt._linalg.space import Space, iteration_limit, plus
from trustopt._linalg.subspace import Subspace
from trustopt.steps.method import Method, Subproblem
from trustopt.steps.steihaug import truncated_cg

MOST_EIGENPROBLEMS = 40
"""The default limit on the values of t. A handful are usually enough."""
RESIDUAL_REDUCTION = 1e-3
"""Each eigenproblem is solved until its residual has fallen by this factor."""
LOOSEST_EIGENVECTOR, TIGHTEST_EIGENVECTOR = 1e-3, 1e-14
"""H's lowest eigenvector is found to a tenth of the step's tolerance, kept between these."""


@dataclass(frozen=True)
class Bordered(Method):
    """Finds the global solution from eigenpairs of the bordered matrix, with products alone.

    It handles the hard case. `maxiter` limits the values of t.
    """

    name = "bordered"
    maxiter: int | None = None

    def prepare(self, problem: Subproblem) -> StepWithin:
        return BorderedSearch(problem, MOST_EIGENPROBLEMS if self.maxiter is None else self.maxiter).within


class BorderedSearch:
    """Runs the method at one point. Its subspace and its Lanczos vectors serve every radius."""

    def __init__(self, problem: Subproblem, limit: int) -> None:
        self.problem, self.limit = problem, limit
        self.subspace = Subspace(problem, problem.lift(problem.g))
        self.random_lanczos = Lanczos(problem, problem.random_dual())
        self.has_lowest = False

    def within(self, radius: float) -> Step:
        """Solve in the subspace, and widen that until the solution holds in the whole space."""
        problem, subspace, rtol = self.problem, self.subspace, max(self.problem.rtol, 10 * EPS)
        for iteration in range(self.limit + 1):
            s, _, exit, multiplier = subspace.minimize(problem.g, radius)
            gradient = problem.g + subspace.coordinates(s[: problem.n]) @ subspace.images
            r = plus(gradient, multiplier, problem.dual(s))  # (H + λM)s + g
            residual = problem.norm(problem.lift(r))
            target = rtol * max(problem.steepest[1], multiplier * radius)
            solved = residual <= target
            if solved and self._is_global(multiplier):
                break
            if iteration == self.limit:
                exit = Exit.LIMIT
                break
            if not solved:
                # Aim a little below the target, but no eigenproblem needs to get there alone.
                reduction = max(RESIDUAL_REDUCTION, 0.3 * target / residual)
                if self._widen(s, r, multiplier, radius, reduction):
                    continue
                if self._is_global(multiplier):  # Nothing new was found, so the rest is rounding.
                    break
            # s is stationary but not the global solution: the subspace lacks H's lowest eigenvector.
            self.add_lowest()
        return problem.measured_step(s, radius, exit, multiplier, iteration)

    def _is_global(self, multiplier: float) -> bool:
        """Whether H + λM is semidefinite. With the lowest eigenvector in the subspace, it is."""
        return self.has_lowest or bounded_below(self.random_lanczos, -multiplier)

    def add_lowest(self) -> None:
        """Add H's lowest eigenvector to the subspace, once."""
        rtol = min(LOOSEST_EIGENVECTOR, max(0.1 * self.problem.rtol, TIGHTEST_EIGENVECTOR))
        if not self.has_lowest:
            self.subspace.add(lowest_pair(self.random_lanczos, rtol=rtol).vector)
        self.has_lowest = True

    def _widen(self, s: Vector, r: Vector, multiplier: float, radius: float, reduction: float) -> bool:
        """Add B(t)'s least eigenvector to the subspace, and return whether it was a new direction.

        B(t) gives only points on the boundary, so where λ = 0 a correction by CG is added instead.
        """
        problem = self.problem
        if multiplier:
            return self.subspace.add(_least_eigenvector(problem, s, r, multiplier, radius, reduction))
        cg, limit = ConjugateGradients(problem, r), iteration_limit(None, problem.n)
        return self.subspace.add(truncated_cg(problem, cg, 2 * radius, reduction * reduction, limit)[0])


def _least_eigenvector(
    problem: Subproblem, s: Vector, r: Vector, multiplier: float, radius: float, reduction: float
) -> Vector:
    """Find the part y of B(t)'s least eigenvector, by Lanczos from (1, s). The radius is scaled to 1."""
    border = problem.g / radius
    t = -multiplier - problem.pair(s, border) / radius

    def product(v: Vector) -> Vector:
        y = v[1:]
        return np.concatenate(([t * v[0] + border.dot(y)], plus(problem.product(y), v[0], border)))

    metric = InverseMetric(lambda v: np.concatenate((v[:1], problem.metric.solve(v[1:]))))
    space = Space(Hessian(problem.n + 1, product), metric if problem.offset else EUCLIDEAN)
    lanczos = Lanczos(space, np.concatenate(([1.0], problem.dual(s) / radius)))
    pair = lowest_pair(lanczos, rtol=EPS, atol=reduction * problem.norm(problem.lift(r)) / radius)
    return problem.lift(space.dual(pair.vector)[1:])
