"""The best step in the plane of steepest descent and Newton's step.

Source: Yuan, "Matrix computation problems in trust region algorithms for optimization", (2.19) to (2.21).
"""

from dataclasses import dataclass
from math import inf

from trustopt._core import Exit, Step, StepWithin, Vector
from trustopt._linalg.eigen import lowest_pair
from trustopt._linalg.lanczos import Lanczos
from trustopt._linalg.subspace import Subspace
from trustopt.steps.method import Method, Subproblem
from trustopt.steps.negative_curvature import EIGENVALUE_ROUNDING

LANCZOS_STEPS, EIGENVALUE_RTOL = 30, 1e-3
"""A rough estimate of the least eigenvalue will do, since the shift is raised until it works."""


@dataclass(frozen=True)
class Subspace2D(Method):
    """Minimizes the model in the plane of g and Newton's step, which holds both dogleg paths.

    Where H is not positive definite, the Newton step is that of a shifted H.
    """

    name = "subspace-2d"
    factored = True

    def prepare(self, problem: Subproblem) -> StepWithin:
        newton = newton_step(problem, 0.0)
        on_boundary = None

        def within(radius: float) -> Step:
            nonlocal on_boundary
            if newton is not None and problem.norm(newton) <= radius:
                return problem.step(
                    newton.copy(), -0.5 * problem.pair(newton, problem.g), Exit.INTERIOR, 0.0, 1
                )
            on_boundary = on_boundary or best_in_plane(problem, newton)
            return on_boundary(radius)

        return within


def newton_step(problem: Subproblem, shift: float) -> Vector | None:
    """−(H + shift·M)⁻¹g, or None unless that matrix is positive definite."""
    factor = problem.factor(shift)
    step = None if factor is None else problem.vector(-factor.solve(problem.g))
    return step if step is not None and problem.norm(step) < inf else None


def best_in_plane(problem: Subproblem, newton: Vector | None) -> StepWithin:
    """The exact solver for the plane of g and `newton`, or of g and a shifted Newton step if that is None."""
    second = _shifted_newton_step(problem) if newton is None else newton
    plane = Subspace(problem, problem.lift(problem.g), second)

    def within(radius: float) -> Step:
        s, decrease, exit, _ = plane.minimize(problem.g, radius)
        return problem.step(s, decrease, Exit.BOUNDARY if exit is Exit.HARD_CASE else exit, iterations=1)

    return within


def _shifted_newton_step(problem: Subproblem) -> Vector:
    """The shift is 1.5 times a short Lanczos estimate of −λ₁, raised until H + shift·M can be factored."""
    lowest = lowest_pair(Lanczos(problem, problem.random_dual()), LANCZOS_STEPS, EIGENVALUE_RTOL)
    if not problem.steepest[1] or not lowest.largest:
        return lowest.vector
    shift = max(-1.5 * lowest.value, EIGENVALUE_ROUNDING * lowest.largest, 0.1 * lowest.residual)
    while (step := newton_step(problem, shift)) is None:
        shift *= 4
    return step
