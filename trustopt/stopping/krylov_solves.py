"""The two solves by conjugate gradients with which a large problem's curvature is checked.

One is Newton's system Hs = −g. The other is the search, which solves Hy = −z for a random z. CG cannot
converge on that unless H is positive definite, or z all but misses the other directions. So convergence is
the certificate, and measures the least curvature. Where CG fails, it yields the direction.
"""

import math
from typing import NamedTuple

from trustopt._core import Exit, Hessian, Metric, Quadratic, Step, Vector, largest
from trustopt._linalg.cg import MeasuringCG
from trustopt._linalg.cholesky import Solve
from trustopt._linalg.space import Breakdown
from trustopt.steps.method import Subproblem
from trustopt.steps.steihaug import truncated_cg

NEWTON_RADIUS = 1e-3
"""As a fraction of the sizes. A Newton step that is longer fails every test, so it need not be finished."""
SEARCH_RTOL = 0.05
"""A search for negative curvature ends when its residual is this fraction of a typical component of z. That
is also about the chance that z has a smaller part along any one direction."""
THOROUGH_SEARCH_RTOL = 0.02
"""The same for a search on whose least curvature the accuracy of x rests."""


class ResumableCG:
    """Steihaug's step for one radius, which can be taken up again for a smaller residual.

    Unlike the step solver, it keeps no products for a second radius.
    """

    def __init__(self, model: Quadratic, radius: float, precondition: Solve | None = None) -> None:
        self.problem = problem = Subproblem(model)
        solve = precondition and problem.solver(precondition)
        self.cg = MeasuringCG(
            problem, problem.g, problem.product, solve and (lambda r: problem.vector(solve(r)))
        )
        self._radius, self.iterations = radius, 0

    def solve_to(self, rtol: float, limit: int) -> Step:
        """The step with this residual, or after `limit` iterations in all."""
        s, decrease, exit = self.cg.s, self.cg.decrease, Exit.INTERIOR
        if self.cg.residual > rtol:
            left = limit - self.iterations
            s, decrease, exit, iterations = truncated_cg(self.problem, self.cg, self._radius, rtol, left)
            self.iterations += iterations
        return self.problem.step(s, decrease, exit, 0.0 if exit is Exit.INTERIOR else None, self.iterations)

    def remainder(self) -> Vector:
        """Hs + g at the last iterate."""
        return self.cg.remainder() / (1.0 if self.problem.scale is None else self.problem.scale)


class Search(NamedTuple):
    """How the solve for a random vector ended."""

    step: Step
    least: float = 0.0
    """The least eigenvalue of the preconditioned H; 0 if the search has not shown it to be positive."""
    greatest: float = math.inf

    @property
    def condition_number(self) -> float:
        return self.greatest / self.least if self.least > 0 else math.inf

    def nonpositive_directions(self, sizes: Vector, flat_below: float) -> list[Vector]:
        """The direction that it found, unless the curvature along it is above this, measured in the sizes."""
        step = self.step
        has_left = step.exit in (Exit.BOUNDARY, Exit.NEGATIVE_CURVATURE)
        return [step.s] if has_left or 2 * step.decrease <= flat_below * largest(step.s / sizes) ** 2 else []


def search(
    H: Hessian, z: Vector, metric: Metric, radius: float, rtol: float, limit: int, give_up_below: float = 0.0
) -> Search:
    """Truncated CG on Hy = −z, in a region so wide that only a flat or negative direction leaves it."""
    model = Quadratic(z, H, metric, rtol)
    try:
        system = ResumableCG(model, radius)
        step = system.solve_to(system.problem.rtol, 1 if give_up_below else limit)
        while step.exit == Exit.LIMIT and system.iterations < limit:
            if system.cg.extreme_eigenvalues()[0] < give_up_below:
                break
            step = system.solve_to(system.problem.rtol, min(system.iterations + 3, limit))
    except Breakdown:
        return Search(Subproblem(model).step_without_hessian(radius))
    if step.exit == Exit.NEGATIVE_CURVATURE:  # In the step, the earlier directions may outweigh it.
        direction = system.cg.direction
        return Search(system.problem.step(direction, step.decrease, step.exit, None, step.iterations))
    return Search(step, *system.cg.extreme_eigenvalues()) if step.exit == Exit.INTERIOR else Search(step)
