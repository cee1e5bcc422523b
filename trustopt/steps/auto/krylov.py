"""The Krylov step of `auto`: truncated CG, with a preconditioner that may be kept from point to point."""

from __future__ import annotations

import math
from dataclasses import dataclass

from trustopt._core import EPS, Exit, Quadratic, Step, StepWithin, Vector
from trustopt._linalg.cg import ConjugateGradients, Map
from trustopt._linalg.cholesky import Solve
from trustopt._linalg.pricing import krylov_work
from trustopt._linalg.reusable import Jacobi, Preconditioner
from trustopt.steps.method import Method, Subproblem
from trustopt.steps.steihaug import cg_path, remembering, truncated_cg

LEAST_DIGITS = 0.15
"""On a mesh CG's residual does not fall at first. A step that ends by then counts as gaining this much."""
CAUCHY_FRACTION = 0.2
"""A preconditioned step must gain this fraction of what the Cauchy point does, or plain CG takes its
place."""
GAIN_OF_THE_LAST_ITERATION = 3.0
"""With a costly preconditioner, CG ends on an iteration that is not measured. It gains about this factor."""
WASTE_BEFORE_RENEWAL = 0.5
"""A preconditioner is renewed once its age has added this fraction of its price to the work of CG."""


@dataclass
class Effort:
    """What some steps cost in counted work, and by how many digits they cut their residuals."""

    work: float = 0.0
    digits: float = 0.0
    iterations: int = 0
    product: float = 0.0
    """The work of one iteration without its preconditioner."""


@dataclass(frozen=True)
class TruncatedCG(Method):
    """Follows CG's path to the edge of the region, whatever the preconditioner, and adds up its `effort`."""

    limit: int
    effort: Effort
    solve: Solve | None = None
    """None for the region's own metric."""
    solve_work: float = 0.0

    def prepare(self, problem: Subproblem) -> StepWithin:
        images: list[Vector] = []
        solves: list[Vector] = []
        self.effort.product = krylov_work(problem.model.H)
        iteration_work, is_first_radius = self.effort.product + self.solve_work, True
        precondition = self._in_space(problem)
        rtol = problem.rtol * (GAIN_OF_THE_LAST_ITERATION if self.solve_work else 1)

        def within(radius: float) -> Step:
            nonlocal is_first_radius
            solve = precondition and self.solve_work and remembering(precondition, solves, problem.n)
            product = remembering(problem.product, images, problem.n)
            cg = ConjugateGradients(problem, problem.g, product, solve or precondition)
            s, decrease, exit, iterations = truncated_cg(problem, cg, radius, rtol, self.limit)
            if self.solve_work and exit is Exit.INTERIOR:
                s, decrease = _along_the_last_direction(problem, cg, radius)
            if is_first_radius:  # A shorter step reads back the same path.
                self.effort.work += iterations * iteration_work + self.solve_work
                self.effort.iterations += iterations
                # With a costly preconditioner, even a step that the region cuts short follows Newton's.
                least = 1.0 if self.solve_work and exit is not Exit.LIMIT else LEAST_DIGITS
                self.effort.digits += max(-math.log10(max(cg.residual, problem.rtol**2, EPS)), least)
            is_first_radius = False
            if precondition and exit is not Exit.INTERIOR and _falls_short(problem, decrease, radius):
                return cg_path(problem, self.limit)(radius)
            return problem.step(s, decrease, exit, 0.0 if exit is Exit.INTERIOR else None, iterations)

        return within

    def _in_space(self, problem: Subproblem) -> Map | None:
        if self.solve is None:
            return None
        if isinstance(self.solve, Jacobi) and problem.scale is not None:
            return Jacobi(self.solve.diagonal * problem.scale * problem.scale)
        solve = problem.solver(self.solve)
        return lambda r: problem.vector(solve(r))


def _along_the_last_direction(
    problem: Subproblem, cg: ConjugateGradients, radius: float
) -> tuple[Vector, float]:
    """The solve that measured the last residual gave a direction too. Following it costs only a product."""
    if cg.residual > EPS and (curvature := cg.curvature()) > 0:
        length = -cg.slope / curvature
        if problem.norm(point := cg.point(length)) < radius:
            return point, cg.decrease_at(length)
    return cg.s, cg.decrease


def _falls_short(problem: Subproblem, decrease: float, radius: float) -> bool:
    """A preconditioner can send the path to the edge along a variable that f hardly feels."""
    linear = problem.steepest[1] * radius
    return decrease < CAUCHY_FRACTION * linear and decrease < CAUCHY_FRACTION * problem.cauchy(radius)[1]


class ReusedPreconditioner:
    """Keeps a preconditioner until the iterations that its age has added would have paid for half of one."""

    def __init__(self, preconditioner: Preconditioner, solve: Solve) -> None:
        self.preconditioner, self.solve = preconditioner, solve
        self._fresh_rate: float | None = None
        """The work for each digit while the preconditioner was new."""
        self._waste, self._builds = 0.0, 1

    def note(self, effort: Effort) -> None:
        """Takes account of one point's steps."""
        digits = max(effort.digits, 1.0)
        if self._fresh_rate is None:
            self._fresh_rate = effort.work / digits
        self._waste += max(0.0, effort.work - self._fresh_rate * digits)

    def renew_if_stale(self, model: Quadratic) -> None:
        """Build a new preconditioner if that is due. If none can be made, the old one stays."""
        if self._waste >= WASTE_BEFORE_RENEWAL * self.preconditioner.build_work:
            self._waste, self._builds = 0.0, self._builds + 1
            if solve := self.preconditioner.build(model.H, model):
                self.solve, self._fresh_rate = solve, None

    def take_builds(self) -> int:
        """How many have been made since the last call."""
        count, self._builds = self._builds, 0
        return count
