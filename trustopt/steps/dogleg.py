"""Powell's dogleg and Dennis and Mei's double dogleg: paths from 0 through the Cauchy point to Newton's.

Source: named in Yuan, "Matrix computation problems in trust region algorithms for optimization", §2.
"""

from dataclasses import dataclass
from functools import cache

from trustopt._core import Exit, Step, StepWithin
from trustopt._linalg.space import plus
from trustopt.steps.method import Method, Subproblem
from trustopt.steps.subspace_2d import best_in_plane, newton_step


@dataclass(frozen=True)
class Dogleg(Method):
    """The dogleg step, on the path from 0 to the model's minimizer c along −g, and on to N = −H⁻¹g.

    There is no such path unless H is positive definite. The step is then that of `Subspace2D`.
    """

    name = "dogleg"
    factored = True

    def bend(self, cauchy_share: float) -> float:
        """The η of the corner ηN, given the decrease at c as a fraction of that at N."""
        return 1.0

    def prepare(self, problem: Subproblem) -> StepWithin:
        newton = newton_step(problem, 0.0)
        if newton is None:
            return best_in_plane(problem, None)
        newton_norm, NHN = problem.norm(newton), -problem.pair(newton, problem.g)
        fallback = cache(lambda: best_in_plane(problem, newton))

        def along_newton(t: float, exit: Exit, multiplier: float | None = None) -> Step:
            return problem.step(t * newton, NHN * t * (1 - 0.5 * t), exit, multiplier, 1)

        def within(radius: float) -> Step:
            if newton_norm <= radius:
                return along_newton(1.0, Exit.INTERIOR, 0.0)
            length, gain = problem.cauchy(radius)
            if length >= radius:
                return problem.cauchy_step(radius)
            if not NHN > 0:  # H is singular to rounding
                return fallback()(radius)
            eta = self.bend(min(1.0, 2 * gain / NHN))
            if eta * newton_norm <= radius:
                return along_newton(radius / newton_norm, Exit.BOUNDARY)
            cauchy = length * problem.steepest[0]
            leg = eta * newton - cauchy
            t = problem.to_boundary(cauchy, leg, radius)
            # s = ac + bN, and cᵀHc = cᵀHN = −gᵀc = 2·gain, so the decrease needs no product.
            a, b = 1 - t, t * eta
            decrease = 2 * gain * a * (1 - 0.5 * a - b) + NHN * b * (1 - 0.5 * b)
            return problem.step(plus(cauchy, t, leg), decrease, Exit.BOUNDARY, iterations=1)

        return within


@dataclass(frozen=True)
class DoubleDogleg(Dogleg):
    """The path 0, c, ηN, N, which turns towards Newton's direction sooner."""

    name = "double-dogleg"

    def bend(self, cauchy_share: float) -> float:
        """Dennis and Mei's choice of η."""
        return 0.2 + 0.8 * cauchy_share
