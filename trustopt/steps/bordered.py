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

MOST_VALUES = 40
INNER_GAIN = 1e-3
"""Each eigenproblem is solved until its residual has fallen by this factor."""


@dataclass(frozen=True)
class Bordered(Method):
    """Matrix-free, hard case included. `maxiter` limits the values of t."""

    name = "bordered"
    maxiter: int | None = None

    def prepare(self, problem: Subproblem) -> StepWithin:
        return BorderedSearch(problem, MOST_VALUES if self.maxiter is None else self.maxiter).within


class BorderedSearch:
    """The subspace and the search for H's lowest eigenvector, which both serve every radius."""

    def __init__(self, problem: Subproblem, limit: int) -> None:
        self.problem, self.limit = problem, limit
        self.subspace = Subspace(problem, problem.lift(problem.g))
        self.probe = Lanczos(problem, problem.random_dual())
        self.has_lowest = False

    def within(self, radius: float) -> Step:
        problem, subspace, rtol = self.problem, self.subspace, max(self.problem.rtol, 10 * EPS)
        for iteration in range(self.limit + 1):
            s, _, exit, multiplier = subspace.minimize(problem.g, radius)
            gradient = problem.g + subspace.coordinates(s[: problem.n]) @ subspace.images
            r = plus(gradient, multiplier, problem.dual(s))
            residual = problem.norm(problem.lift(r))
            target = rtol * max(problem.steepest[1], multiplier * radius)
            solved = residual <= target
            if solved and self._is_global(multiplier):
                break
            if iteration == self.limit:
                exit = Exit.LIMIT
            elif solved:
                self.add_lowest()
            elif not self._widen(s, r, multiplier, radius, max(INNER_GAIN, 0.3 * target / residual)):
                if self._is_global(multiplier):
                    break
                self.add_lowest()
        return problem.measured_step(s, radius, exit, multiplier, iteration)

    def _is_global(self, multiplier: float) -> bool:
        """Whether H + λM is semidefinite. With the lowest eigenvector in the subspace, it is."""
        return self.has_lowest or bounded_below(self.probe, -multiplier)

    def add_lowest(self) -> None:
        rtol = min(1e-3, max(0.1 * self.problem.rtol, 1e-14))
        if not self.has_lowest:
            self.subspace.add(lowest_pair(self.probe, rtol=rtol).vector)
        self.has_lowest = True

    def _widen(self, s: Vector, r: Vector, multiplier: float, radius: float, gain: float) -> bool:
        """Add the next eigenvector; or CG's correction where λ = 0, since B(t) gives only boundary points."""
        problem = self.problem
        if multiplier:
            return self.subspace.add(_least_eigenvector(problem, s, r, multiplier, radius, gain))
        cg, limit = ConjugateGradients(problem, r), iteration_limit(None, problem.n)
        return self.subspace.add(truncated_cg(problem, cg, 2 * radius, gain * gain, limit)[0])


def _least_eigenvector(
    problem: Subproblem, s: Vector, r: Vector, multiplier: float, radius: float, gain: float
) -> Vector:
    """The y of B(t), by Lanczos from (1, s), in units in which the radius is 1."""
    border = problem.g / radius
    t = -multiplier - problem.pair(s, border) / radius

    def product(v: Vector) -> Vector:
        y = v[1:]
        return np.concatenate(([t * v[0] + border.dot(y)], plus(problem.product(y), v[0], border)))

    metric = InverseMetric(lambda v: np.concatenate((v[:1], problem.metric.solve(v[1:]))))
    space = Space(Hessian(problem.n + 1, product), metric if problem.offset else EUCLIDEAN)
    lanczos = Lanczos(space, np.concatenate(([1.0], problem.dual(s) / radius)))
    pair = lowest_pair(lanczos, rtol=EPS, atol=gain * problem.norm(problem.lift(r)) / radius)
    return problem.lift(space.dual(pair.vector)[1:])
