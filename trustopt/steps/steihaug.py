"""Steihaug and Toint's truncated conjugate gradients.

Source: Yuan, "Matrix computation problems in trust region algorithms for optimization", Algorithm 2.2.
"""

from dataclasses import dataclass

from trustopt._core import Exit, Step, StepWithin, Vector
from trustopt._linalg.cg import ConjugateGradients, Map
from trustopt._linalg.space import MEMORY_BUDGET, Space, iteration_limit
from trustopt.steps.method import Method, Subproblem


@dataclass(frozen=True)
class Steihaug(Method):
    """Truncated conjugate gradients, which stop on convergence, at the boundary or on negative curvature."""

    name = "steihaug"
    maxiter: int | None = None

    def prepare(self, problem: Subproblem) -> StepWithin:
        return cg_path(problem, iteration_limit(self.maxiter, problem.n))


def cg_path(problem: Subproblem, limit: int, precondition: Map | None = None) -> StepWithin:
    """Truncated CG for any radius.

    CG takes the same path for every radius, so after a rejection its products and solves are read back.
    """
    images: list[Vector] = []
    solves: list[Vector] = []

    def within(radius: float) -> Step:
        solve = precondition and remembering(precondition, solves, problem.n)
        cg = ConjugateGradients(problem, problem.g, remembering(problem.product, images, problem.n), solve)
        s, decrease, exit, iterations = truncated_cg(problem, cg, radius, problem.rtol, limit)
        return problem.step(s, decrease, exit, 0.0 if exit is Exit.INTERIOR else None, iterations)

    return within


def truncated_cg(
    space: Space, cg: ConjugateGradients, radius: float, rtol: float, limit: int
) -> tuple[Vector, float, Exit, int]:
    """The step, its decrease, why it ended, and the iterations."""
    if not cg.residual:
        return cg.s, 0.0, Exit.INTERIOR, 0
    for k in range(1, limit + 1):
        curvature = cg.curvature()
        if curvature > 0:
            length = -cg.slope / curvature
            point = cg.point(length)
        if curvature <= 0 or not space.norm(point) < radius:
            length = space.to_boundary(cg.s, cg.direction, radius)
            exit = Exit.BOUNDARY if curvature > 0 else Exit.NEGATIVE_CURVATURE
            return cg.point(length), cg.decrease_at(length), exit, k
        cg.advance(length, point)
        if cg.residual <= rtol:
            return cg.s, cg.decrease, Exit.INTERIOR, k
    return cg.s, cg.decrease, Exit.LIMIT, limit


def remembering(function: Map, images: list[Vector], n: int) -> Map:
    """Wrap a map so that it first gives back the stored `images` in order, and then stores new ones."""
    known = iter(images.copy())
    room = MEMORY_BUDGET // (32 * n)

    def remembered(v: Vector) -> Vector:
        image = next(known, None)
        if image is None:
            image = function(v)
            if len(images) < room:
                images.append(image)
        return image

    return remembered
