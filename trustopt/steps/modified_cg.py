"""Conjugate gradients that raise a shift λ whenever a step would go more than halfway to the boundary.

Source: Yuan, "Matrix computation problems in trust region algorithms for optimization", Algorithm 2.5.
"""

from dataclasses import dataclass

from trustopt._core import Exit, Step, StepWithin, Vector
from trustopt._linalg.space import finite, iteration_limit, plus
from trustopt._linalg.subspace import Subspace
from trustopt.steps.method import Method, Subproblem

NEAR_BOUNDARY = 1e-3
"""The paper's ε, in radii."""


@dataclass(frozen=True)
class ModifiedCG(Method):
    """Yuan's modified conjugate gradients, which approach the boundary by halves.

    The printed method can stop short of the Cauchy decrease. So this one ends with the best step in the plane
    of g and the last iterate.
    """

    name = "modified-cg"
    maxiter: int | None = None

    def prepare(self, problem: Subproblem) -> StepWithin:
        limit = iteration_limit(self.maxiter, problem.n)

        def within(radius: float) -> Step:
            x, iterations = _iterate(problem, radius, limit)
            plane = Subspace(problem, problem.lift(problem.g), x)
            s, decrease, exit, _ = plane.minimize(problem.g, radius)
            exit = Exit.LIMIT if iterations == limit else Exit.BOUNDARY if exit is Exit.HARD_CASE else exit
            return problem.step(s, decrease, exit, iterations=iterations)

        return within


def _iterate(problem: Subproblem, radius: float, limit: int) -> tuple[Vector, int]:
    """Algorithm 2.5. The gradient r of the shifted model is kept in units of ‖g‖."""
    d, unit = problem.steepest
    x, r, residual, shift = problem.zero(), -problem.dual(d), 1.0 if unit else 0.0, 0.0
    for k in range(limit):
        norm = problem.norm(x)
        if norm >= (1 - NEAR_BOUNDARY) * radius or residual <= (problem.rtol if k else 0.0):
            return x, k
        image = plus(problem.product(d), shift, problem.dual(d))
        slope, curvature = -unit * residual * residual, finite(problem.pair(d, image))
        halfway = problem.to_boundary(x, d, 0.5 * (norm + radius))
        restart = -slope >= curvature * halfway
        length = halfway if restart else -slope / curvature
        if not length:
            return x, k
        x, r = plus(x, length, d), plus(r, length / unit, image)
        if restart:  # (2.18): the rise in λ that would make this length CG's own
            rise = (-slope / length - curvature) / problem.dot(d, d)
            shift, r = shift + rise, plus(r, rise / unit, problem.dual(x))
        uphill = problem.lift(r)
        previous, residual = residual, finite(problem.norm(uphill))
        d = -uphill if restart else plus(-uphill, residual / previous * residual / previous, d)
    return x, limit
