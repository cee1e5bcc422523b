"""CG until it leaves the region, then projection and contraction; and the two baselines of its paper.

Source: He, "Solving trust region problem in large scale optimization", §5 and §6. His c is g and his a the
radius. He assumes that H is semidefinite, so an indefinite H is shifted by its least eigenvalue first.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from trustopt._core import Exit, Quadratic, Step, StepWithin, Vector
from trustopt._linalg.cg import ConjugateGradients
from trustopt._linalg.eigen import Eigenpair, lowest_pair
from trustopt._linalg.lanczos import Lanczos
from trustopt._linalg.space import finite, iteration_limit, plus
from trustopt.steps.inputs import as_positive
from trustopt.steps.method import Method, Subproblem

Converged = Callable[[Vector, Vector], bool]
"""A stopping test on the iterate x and the gradient Hx + c."""
TEST_EVERY = 5


class Run(NamedTuple):
    """The last iterate, which may lie outside the region, with the figures of He's tables."""

    x: Vector
    l: int
    """CG's steps."""
    mu: float
    k: int
    """The steps after CG's."""
    exit: Exit
    multiplier: float = 0.0


class _Convex:
    """The semidefinite problem with H + shift·M in place of H."""

    def __init__(self, problem: Subproblem, radius: float, shift: float) -> None:
        self.problem, self.radius, self.shift = problem, radius, shift

    def product(self, v: Vector) -> Vector:
        image = self.problem.product(v)
        return plus(image, self.shift, self.problem.dual(v)) if self.shift else image

    def project(self, x: Vector) -> Vector:
        norm = finite(self.problem.norm(x))
        return x if norm <= self.radius else x * (self.radius / norm)

    def error(self, x: Vector, y: Vector, mu: float) -> Vector:
        """e(x, μ) = x − P(x − μy), which is 0 only at a solution."""
        return x - self.project(plus(x, -mu, self.problem.lift(y)))

    def nearly_optimal(self, x: Vector, y: Vector) -> bool:
        """By convexity, m(x) − m* ≤ yᵀx + a‖y‖. This tests x scaled to the boundary."""
        problem, c = self.problem, self.problem.g
        t = self.radius / (problem.norm(x) or self.radius)
        x, y = t * x, plus(c, t, y - c)
        gap = problem.pair(x, y) + self.radius * problem.norm(problem.lift(y))
        decrease = 0.5 * (self.shift * self.radius * self.radius - problem.pair(x, y + c))
        return gap <= max(problem.rtol, 1e-14) * decrease


@dataclass(frozen=True)
class CGPC(Method):
    """He's method, with his scaling μ = a/‖Hx + c‖. `maxiter` limits each of its two phases."""

    name = "cg-pc"
    maxiter: int | None = None

    def scaling(self, convex: _Convex, y: Vector, lowest: Callable[[], Eigenpair]) -> float:
        """μ, from the gradient y at the point where CG's last iterate is pulled back to the boundary."""
        return convex.radius / (convex.problem.norm(convex.problem.lift(y)) or inf)

    def step_length(self, curvature: float, mu: float) -> float:
        """ρ in x ← x − ρe, from eᵀHe/eᵀe."""
        return 1 / (1 + mu * max(curvature, 0.0))

    def run(self, model: Quadratic, radius: float, converged: Converged) -> Run:
        """The printed method, for a semidefinite H in the Euclidean norm, with the caller's stopping test."""
        problem = Subproblem(model)
        return self._run(_Convex(problem, radius, 0.0), converged, lambda: _lowest(problem))

    def _run(self, convex: _Convex, converged: Converged, lowest: Callable[[], Eigenpair]) -> Run:
        problem, radius = convex.problem, convex.radius
        limit = iteration_limit(self.maxiter, problem.n)
        cg = ConjugateGradients(problem, problem.g, convex.product)
        for l in range(limit + 1):
            if cg.residual <= (problem.rtol if l else 0.0) or l == limit:
                return Run(cg.s, l, 0.0, 0, Exit.INTERIOR if cg.residual <= problem.rtol else Exit.LIMIT)
            curvature = cg.curvature()
            length = -cg.slope / curvature if curvature > 0 else inf
            x = cg.point(length)
            if not problem.norm(x) <= radius:
                break
            cg.advance(length, x)
        if not problem.norm(x) < inf:
            x = cg.point(problem.to_boundary(cg.s, cg.direction, radius))

        x = convex.project(x)
        y = convex.product(x) + problem.g
        mu, exit = self.scaling(convex, y, lowest), Exit.LIMIT
        for k in range(1, limit + 1):
            e = convex.error(x, y, mu)
            size = problem.norm(e)
            if size:
                e /= size
                image = convex.product(e)
                move = size * self.step_length(finite(problem.pair(e, image)), mu)
                x, y = plus(x, -move, e), plus(y, -move, image)
            if not size or (k % TEST_EVERY == 0 and converged(x, y)):
                exit = Exit.BOUNDARY
                break
        return Run(x, l + 1, mu, k, exit, max(0.0, -problem.pair(x, y) / radius / radius))

    def prepare(self, problem: Subproblem) -> StepWithin:
        lowest = _lowest(problem)
        indefinite = lowest.value < -1e-13 * lowest.largest
        shift = min(lowest.residual, -lowest.value) - lowest.value if indefinite else 0.0

        def within(radius: float) -> Step:
            convex = _Convex(problem, radius, shift)
            run = self._run(convex, convex.nearly_optimal, lambda: lowest)
            x, exit = run.x, run.exit
            if run.k:
                x = x * (radius / (problem.norm(x) or radius))
            elif indefinite:  # the hard case: the shifted solution is inside, and the true one is not
                z = lowest.vector if problem.dot(x, lowest.vector) >= 0 else -lowest.vector
                x = plus(x, problem.to_boundary(x, z, radius), z)
                exit = Exit.HARD_CASE if exit is Exit.INTERIOR else exit
            return problem.measured_step(x, radius, exit, shift + run.multiplier, run.l + run.k)

        return within


@dataclass(frozen=True)
class FixedMuPC(CGPC):
    """He's method without its scaling (his Table 1.2). μ has the units of 1/H."""

    name = "fixed-mu-pc"
    mu: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        as_positive(self.mu, "mu")

    def scaling(self, convex: _Convex, y: Vector, lowest: Callable[[], Eigenpair]) -> float:
        return self.mu


@dataclass(frozen=True)
class Projection(CGPC):
    """Goldstein's x ← P(x − α(Hx + c)), after CG (He's Table 1.3). It needs α < 2/‖H‖; None is 1/‖H‖."""

    name = "projection"
    alpha: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alpha is not None:
            as_positive(self.alpha, "alpha")

    def scaling(self, convex: _Convex, y: Vector, lowest: Callable[[], Eigenpair]) -> float:
        if self.alpha is not None:
            return self.alpha
        size = lowest().largest + convex.shift
        return 1 / size if size else super().scaling(convex, y, lowest)

    def step_length(self, curvature: float, mu: float) -> float:
        return 1.0


def _lowest(problem: Subproblem) -> Eigenpair:
    """The least eigenpair, as accurately as the step is wanted, for a bounded number of products."""
    rtol = min(1e-2, max(problem.rtol, 1e-10))
    return lowest_pair(Lanczos(problem, problem.random_dual()), maxiter=300, rtol=rtol)
