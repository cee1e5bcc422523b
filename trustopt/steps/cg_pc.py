"""CG until it leaves the region, then projection and contraction; and the two baselines of its paper.

Source: He, "Solving trust region problem in large scale optimization", §5 and §6. His c is g and his a the
radius.

He assumes that H is semidefinite, and we do not. His method runs first as it is printed. Its answer, with the
multiplier λ, is accepted if a short Lanczos run shows that H has no eigenvalue below −λ/2. Only if that fails
is the least eigenvalue found, and the method run again on H shifted by it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import NamedTuple

from trustopt._core import Exit, Quadratic, Step, StepWithin, Vector
from trustopt._linalg.cg import ConjugateGradients
from trustopt._linalg.eigen import Eigenpair, bounded_below, lowest_pair
from trustopt._linalg.lanczos import Lanczos
from trustopt._linalg.space import finite, iteration_limit, plus
from trustopt.steps.inputs import as_positive
from trustopt.steps.method import Method, Subproblem

Converged = Callable[[Vector, Vector], bool]
"""A stopping test on the iterate x and the gradient Hx + c."""
TEST_EVERY = 5
"""He tests for convergence after every fifth step."""
TIGHTEST_GAP = 1e-14
"""Rounding hides a duality gap below this fraction of the decrease."""
MOST_LANCZOS_STEPS = 300
"""The products that may be spent on H's least eigenvalue at one point."""
STEPS_FOR_THE_NORM = 12
"""This many Lanczos steps give ‖H‖ well within the factor of 2 that the projection method allows."""
LOOSEST_EIGENVALUE, TIGHTEST_EIGENVALUE = 1e-2, 1e-10
"""The least eigenvalue is found to the step's own tolerance, kept between these fractions of ‖H‖."""
EIGENVALUE_ROUNDING = 1e-13
"""A negative eigenvalue within this fraction of ‖H‖ is taken to be 0."""


@dataclass(frozen=True, repr=False)
class CGPCStep(Step):
    """A `Step` with the figures of He's tables. Its `iterations` are l + k."""

    l: int = 0
    """The steps of CG."""
    mu: float = 0.0
    """The scaling μ; 0 if CG ended inside the region."""
    k: int = 0
    """The steps of projection and contraction."""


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


class _Spectrum:
    """Answers questions about H's eigenvalues from one Lanczos run, which grows only as far as they need."""

    def __init__(self, problem: Subproblem) -> None:
        self._problem = problem

    @cached_property
    def _lanczos(self) -> Lanczos:
        return Lanczos(self._problem, self._problem.random_dual())

    def is_above(self, bound: float) -> bool:
        """Whether it can be shown that no eigenvalue lies below `bound`."""
        return bounded_below(self._lanczos, bound, MOST_LANCZOS_STEPS)

    @cached_property
    def norm(self) -> float:
        return lowest_pair(self._lanczos, STEPS_FOR_THE_NORM).largest

    @cached_property
    def lowest(self) -> Eigenpair:
        rtol = min(LOOSEST_EIGENVALUE, max(self._problem.rtol, TIGHTEST_EIGENVALUE))
        return lowest_pair(self._lanczos, MOST_LANCZOS_STEPS, rtol)

    @cached_property
    def shift(self) -> float:
        """The least shift that makes H + shift·M semidefinite, with a margin for the eigenvalue's error."""
        lowest = self.lowest
        if lowest.value >= -EIGENVALUE_ROUNDING * lowest.largest:
            return 0.0
        return min(lowest.residual, -lowest.value) - lowest.value


@dataclass(frozen=True)
class _Convex:
    """The subproblem with H + shift·M in place of H, which is taken to be semidefinite."""

    problem: Subproblem
    spectrum: _Spectrum
    radius: float
    shift: float = 0.0
    is_assumed: bool = False
    """Whether nothing is known yet of H's eigenvalues. Negative curvature then ends a run."""
    visit: Callable[[Vector], None] = lambda x: None
    """Is shown each iterate, from the start at 0 on."""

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
        """Whether x, scaled to the boundary, is within the tolerance of the optimum.

        If H + σM is semidefinite, then m(x) − m* ≤ zᵀx + a‖z‖, where z = Hx + c + σMx. While convexity is
        only assumed, σ is half the multiplier, since that is far cheaper to prove than σ = 0.
        """
        problem, c = self.problem, self.problem.g
        t = self.radius / (problem.norm(x) or self.radius)
        x, y = t * x, plus(c, t, y - c)
        z = plus(y, self.multiplier(x, y) / 2, problem.dual(x)) if self.is_assumed else y
        gap = problem.pair(x, z) + self.radius * problem.norm(problem.lift(z))
        decrease = 0.5 * (self.shift * self.radius * self.radius - problem.pair(x, y + c))
        return gap <= max(problem.rtol, TIGHTEST_GAP) * decrease

    def multiplier(self, x: Vector, y: Vector) -> float:
        """The λ ≥ 0 that fits y + λMx = 0 best, for x on the boundary."""
        return max(0.0, -self.problem.pair(x, y) / self.radius / self.radius)

    def lowest_eigenvalue_allowed(self, run: Run) -> float:
        """How far below 0 the eigenvalues of H may reach, for the run's point to be within the tolerance."""
        if run.k:
            return -run.multiplier / 2
        # From an interior solution, the eigenvalue −σ gains at most ½σ(2a)², across the whole region.
        decrease = -0.5 * self.problem.pair(run.x, self.problem.g)
        return -self.problem.rtol * decrease / 2 / self.radius / self.radius


@dataclass(frozen=True)
class CGPC(Method):
    """Runs CG until it leaves the region, and then He's projection and contraction.

    It uses his scaling μ = a/‖Hx + c‖. `maxiter` limits each of the two phases.
    """

    name = "cg-pc"
    maxiter: int | None = None

    def scaling(self, convex: _Convex, y: Vector) -> float:
        """μ, from the gradient y at the point where CG's last iterate is pulled back to the boundary."""
        return convex.radius / (convex.problem.norm(convex.problem.lift(y)) or inf)

    def step_length(self, curvature: float, mu: float) -> float:
        """ρ in x ← x − ρe, from eᵀHe/eᵀe."""
        return 1 / (1 + mu * max(curvature, 0.0))

    def run(self, model: Quadratic, radius: float, converged: Converged) -> Run:
        """The printed method, for a semidefinite H in the Euclidean norm, with the caller's stopping test."""
        problem = Subproblem(model)
        return self._run(_Convex(problem, _Spectrum(problem), radius), converged)

    def _run(self, convex: _Convex, converged: Converged) -> Run:
        problem, radius = convex.problem, convex.radius
        limit = iteration_limit(self.maxiter, problem.n)

        # The first phase: CG, for as long as its iterates stay inside.
        cg = ConjugateGradients(problem, problem.g, convex.product)
        for l in range(limit + 1):
            convex.visit(cg.s)
            if cg.residual <= (problem.rtol if l else 0.0) or l == limit:
                return Run(cg.s, l, 0.0, 0, Exit.INTERIOR if cg.residual <= problem.rtol else Exit.LIMIT)
            curvature = cg.curvature()
            if curvature < 0 and convex.is_assumed:
                return Run(cg.s, l, 0.0, 0, Exit.NEGATIVE_CURVATURE)
            length = -cg.slope / curvature if curvature > 0 else inf
            x = cg.point(length)
            if not problem.norm(x) <= radius:
                break
            cg.advance(length, x)
        if not problem.norm(x) < inf:
            x = cg.point(problem.to_boundary(cg.s, cg.direction, radius))

        # The second phase: from the nearest point of the boundary, x ← x − ρe.
        convex.visit(x)
        x = convex.project(x)
        y = convex.product(x) + problem.g
        mu, exit = self.scaling(convex, y), Exit.LIMIT
        for k in range(1, limit + 1):
            convex.visit(x)
            e = convex.error(x, y, mu)
            size = problem.norm(e)
            if size:
                e /= size
                image = convex.product(e)
                curvature = finite(problem.pair(e, image))
                if curvature < 0 and convex.is_assumed:
                    exit = Exit.NEGATIVE_CURVATURE
                    break
                move = size * self.step_length(curvature, mu)
                x, y = plus(x, -move, e), plus(y, -move, image)
            if not size or (k % TEST_EVERY == 0 and converged(x, y)):
                exit = Exit.BOUNDARY
                break
        return Run(x, l + 1, mu, k, exit, convex.multiplier(x, y))

    def iterates(self, model: Quadratic, radius: float) -> list[Vector]:
        """The points that lead to the step, for a picture: CG's, the pull back, and the projections."""
        problem = Subproblem(model)
        points: list[Vector] = []

        def visit(x: Vector) -> None:
            if not x.any():  # The method has started again, with a shift.
                points.clear()
            points.append(problem.outward(x))

        step = self.prepare(problem, visit)(radius)
        return [*points, step.s]

    def prepare(self, problem: Subproblem, visit: Callable[[Vector], None] = lambda x: None) -> StepWithin:
        spectrum, is_assumed = _Spectrum(problem), True

        def within(radius: float) -> Step:
            nonlocal is_assumed
            if is_assumed:
                convex = _Convex(problem, spectrum, radius, is_assumed=True, visit=visit)
                run = self._run(convex, convex.nearly_optimal)
                if run.exit is not Exit.NEGATIVE_CURVATURE and (
                    spectrum.is_above(convex.lowest_eigenvalue_allowed(run)) or not spectrum.shift
                ):
                    return _as_step(convex, run)
                is_assumed = False
            convex = _Convex(problem, spectrum, radius, spectrum.shift, visit=visit)
            return _as_step(convex, self._run(convex, convex.nearly_optimal))

        return within


@dataclass(frozen=True)
class FixedMuPC(CGPC):
    """He's method without its scaling (his Table 1.2). μ has the units of 1/H."""

    name = "fixed-mu-pc"
    mu: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        as_positive(self.mu, "mu")

    def scaling(self, convex: _Convex, y: Vector) -> float:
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

    def scaling(self, convex: _Convex, y: Vector) -> float:
        if self.alpha is not None:
            return self.alpha
        size = convex.spectrum.norm + convex.shift
        return 1 / size if size else super().scaling(convex, y)

    def step_length(self, curvature: float, mu: float) -> float:
        return 1.0


def _as_step(convex: _Convex, run: Run) -> CGPCStep:
    """Make the last iterate a feasible step of the original problem."""
    problem, radius, x, exit = convex.problem, convex.radius, run.x, run.exit
    if run.k:
        x = x * (radius / (problem.norm(x) or radius))
    elif convex.shift:  # The hard case: the shifted solution is inside, and the true one is not.
        z = convex.spectrum.lowest.vector
        z = z if problem.dot(x, z) >= 0 else -z
        x = plus(x, problem.to_boundary(x, z, radius), z)
        exit = Exit.HARD_CASE if exit is Exit.INTERIOR else exit
    step = problem.measured_step(x, radius, exit, convex.shift + run.multiplier, run.l + run.k)
    return CGPCStep(**vars(step), l=run.l, mu=run.mu, k=run.k)
