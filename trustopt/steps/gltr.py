"""The generalized Lanczos trust-region method: Steihaug's CG, carried on along the boundary.

Source: Gould, Lucidi, Roma and Toint, "Solving the trust-region subproblem using the Lanczos method",
Algorithm 5.1.
"""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from math import copysign, hypot, inf
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import ddot

from trustopt._core import EPS, Exit, Step, StepWithin, Vector
from trustopt._linalg import tridiagonal
from trustopt._linalg.lanczos import Lanczos
from trustopt._linalg.secular import line_minimum, sphere_crossing
from trustopt._linalg.space import finite, iteration_limit
from trustopt.steps.gltr_policies import Policy, PolicyLike, as_policy
from trustopt.steps.method import Method, Subproblem

ROUNDING_IN_T = 100 * EPS
"""The error in T's entries, relative to the largest. A predicted decrease below that is not believed."""
LEAST_SHORTFALL, MOST_SHORTFALL = 1e-9, 0.5
"""The step s = Qh may gain less than h predicts by the solver's tolerance, kept between these fractions."""
RESIDUAL_NEAR_SADDLE = 1e-8
"""A residual of this fraction of ‖λs‖ is small enough, however small g is."""


@dataclass(frozen=True)
class GLTR(Method):
    """The generalized Lanczos trust-region step, which minimizes the model over a growing Krylov space.

    `policy` says how long to go on once the step is on the boundary: see docs/subproblems.md. The Lanczos
    vectors are kept after a rejection, so the shorter step needs no new product with H.
    """

    name = "gltr"
    policy: str | PolicyLike = "optimal"
    maxiter: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        as_policy(self.policy)

    @cached_property
    def _policy(self) -> Policy:
        return as_policy(self.policy)

    def prepare(self, problem: Subproblem) -> StepWithin:
        return _Search(problem, self._policy, iteration_limit(self.maxiter, problem.n)).within


class _Solution(NamedTuple):
    """The solution h of the tridiagonal subproblem (5.3): the step, in the coordinates of the basis Q."""

    T: tuple[Vector, Vector]
    h: Vector
    multiplier: float
    decrease: float


class _Search:
    """Runs GLTR at one point. The Lanczos basis is built once, and serves every radius."""

    def __init__(self, problem: Subproblem, policy: Policy, limit: int) -> None:
        self.problem, self.policy, self.limit = problem, policy, limit
        self.lanczos = Lanczos(problem, problem.g)
        self.slope = self.lanczos.couplings[0]

    def within(self, radius: float) -> Step:
        """Follow CG until it converges or meets the boundary, and then improve the step on the boundary."""
        problem = self.problem
        if not self.slope:
            return problem.step(problem.zero(), 0.0, Exit.INTERIOR, 0.0)
        lengths, cg_decrease, exit = self._follow_cg(radius)
        iterations = len(lengths)
        if self.policy.fraction and exit in (Exit.BOUNDARY, Exit.NEGATIVE_CURVATURE):
            best, finished = self._follow_boundary(len(lengths), radius)
            iterations = len(best.h)
            if step := self._improved_step(best, finished, len(lengths), cg_decrease, radius):
                return step
        # CG's own point, which on the boundary is the Steihaug–Toint point.
        s = self.lanczos.combine_directions(lengths)
        slope = problem.pair(s, problem.g)
        curvature = -2 * (cg_decrease + slope)
        multiplier = 0.0 if exit is Exit.INTERIOR else None
        return self._rescaled(s, slope, curvature, radius, exit, multiplier, iterations)

    def _improved_step(
        self, best: _Solution, finished: bool, cg_steps: int, cg_decrease: float, radius: float
    ) -> Step | None:
        """The iterate on the boundary that the policy chooses, or None if CG's own point is to be taken."""
        problem, fraction = self.problem, self.policy.fraction
        # On a badly scaled H, T's rounding can swamp the decrease, while CG's own figures stay right.
        noise = ROUNDING_IN_T * max(map(abs, self.lanczos.diagonal)) * radius * radius
        wanted = fraction * best.decrease
        if not best.decrease > noise or (fraction < 1 and cg_decrease >= wanted):
            return None
        chosen = self._first_with(wanted, cg_steps, best, radius)
        step = self._recover(chosen, radius, Exit.BOUNDARY if finished else Exit.LIMIT, len(best.h))
        shortfall = min(MOST_SHORTFALL, max(problem.rtol, LEAST_SHORTFALL))
        if step.decrease >= (1 - shortfall) * chosen.decrease - noise:
            return step
        if not self.lanczos.orthogonal:  # The basis has lost its orthogonality, so build one that keeps it.
            self.lanczos = Lanczos(problem, problem.g, orthogonal=True)
            return self.within(radius)
        return step if step.decrease >= cg_decrease else None

    def _follow_cg(self, radius: float) -> tuple[list[float], float, Exit]:
        """Run CG inside the region. Returns the length along each direction p, the decrease, and the ending.

        No vector is formed. The norms come from the recurrences (5.11) to (5.13), and the pivots of T = LDLᵀ
        are the curvatures pᵀHp.
        """
        lanczos, target = self.lanczos, self.problem.rtol * self.slope
        lengths: list[float] = []
        residual, decrease = -self.slope, 0.0  # The residual has a sign, which is that of the next length.
        s_squared = 0.0  # ‖s‖², in radii.
        s_along_p = 0.0  # sᵀp/‖p‖, in radii.
        p_norm = 1.0
        for k in range(self.limit):
            if k == lanczos.size:
                lanczos.extend(cg=True)
            curvature = lanczos.pivots[k]
            # The distance to the minimizer along p, in radii. Without curvature there is no minimizer.
            move = abs(residual) / curvature * p_norm / radius if curvature > 0 else inf
            next_squared = s_squared + move * (2 * s_along_p + move)
            if not next_squared < 1:
                to_boundary = sphere_crossing(s_along_p, 1 - s_squared) * radius / p_norm
                lengths.append(copysign(to_boundary, residual))
                decrease += (residual - 0.5 * curvature * lengths[-1]) * lengths[-1]
                return lengths, decrease, Exit.BOUNDARY if curvature > 0 else Exit.NEGATIVE_CURVATURE
            lengths.append(residual / curvature)
            decrease += 0.5 * residual * lengths[-1]
            ratio = lanczos.couplings[k + 1] / curvature
            residual *= -ratio
            if abs(residual) <= target:
                return lengths, decrease, Exit.INTERIOR
            # The next p is a new unit vector of the basis, plus `ratio` times this p.
            old_part = ratio * p_norm
            p_norm = hypot(1.0, old_part)
            s_squared, s_along_p = next_squared, (s_along_p + move) * old_part / p_norm
        return lengths, decrease, Exit.LIMIT

    def _follow_boundary(self, first: int, radius: float) -> tuple[_Solution, bool]:
        """Grow the basis until the residual (5.7) is small or the policy says stop; False at the limit."""
        lanczos, rtol, extra = self.lanczos, self.problem.rtol, self.policy.extra_iterations
        last = self.limit if extra is None else min(self.limit, first + extra)
        k, guess = min(last, lanczos.size), 0.0
        while True:
            solution = self._solve(k, radius, guess)
            guess = solution.multiplier
            # Near a saddle g is tiny beside λs, and rtol·‖g‖ may be beyond the reach of rounding.
            target = max(rtol * self.slope, min(rtol, RESIDUAL_NEAR_SADDLE) * guess * radius)
            if lanczos.couplings[k] * abs(solution.h[-1]) <= target:
                return solution, True
            if k == last:
                return solution, k < self.limit
            skipped = _solves_to_skip(k, first, self.problem.n)
            self._extend(min(last, k + 1 + skipped), solution, target)
            k = lanczos.size

    def _extend(self, size: int, solution: _Solution, target: float) -> None:
        """Grow the basis to `size`, but stop once the residual for the old multiplier is within the target.

        The multiplier only rises with the basis, and the residual falls as it does, so that is a bound.
        """
        lanczos, shift = self.lanczos, solution.multiplier
        residual = lanczos.couplings[-1] * abs(float(solution.h[-1]))
        pivot = tridiagonal.last_pivot(*solution.T, shift) if size > lanczos.size + 1 else 0.0
        while lanczos.size < size and residual > target and not lanczos.exhausted:
            coupling = lanczos.couplings[-1]
            lanczos.extend()
            if pivot > 0:
                pivot = lanczos.diagonal[-1] + shift - coupling / pivot * coupling
                residual *= lanczos.couplings[-1] / pivot if pivot > 0 else 1.0

    def _solve(self, k: int, radius: float, guess: float) -> _Solution:
        """Solve the subproblem in the span of the first k vectors. `guess` is a first value for λ."""
        T = self.lanczos.tridiagonal(k)
        h, multiplier = tridiagonal.solve_tridiagonal(*T, self.slope, radius, guess)
        decrease = finite(0.5 * (multiplier * radius * radius - self.slope * float(h[0])))
        return _Solution(T, h, multiplier, decrease)

    def _first_with(self, decrease: float, first: int, best: _Solution, radius: float) -> _Solution:
        """The earliest iterate with this decrease. The subspaces are nested, so bisection finds it."""
        if decrease >= best.decrease:
            return best
        seen = {len(best.h): best}

        def reaches(k: int) -> bool:
            seen[k] = self._solve(k, radius, best.multiplier)
            return seen[k].decrease >= decrease

        return seen[bisect_left(range(len(best.h)), True, lo=first, key=reaches)]

    def _recover(self, solution: _Solution, radius: float, exit: Exit, iterations: int) -> Step:
        """Form the step s = Qh.

        HQ = MQT holds even when Q is no longer orthogonal, and gives Hs without a product.
        """
        problem, h, k = self.problem, solution.h, len(solution.h)
        coordinates = np.zeros((2, k + 1))
        coordinates[0, :k] = h
        coordinates[1, :k] = tridiagonal.times(*solution.T, h)
        coordinates[1, k] = self.lanczos.couplings[k] * h[-1]
        s, image = self.lanczos.combine(coordinates)
        slope, curvature = ddot(s, problem.g, problem.n), problem.dot(s, image)
        return self._rescaled(s, slope, curvature, radius, exit, solution.multiplier, iterations)

    def _rescaled(
        self,
        s: Vector,
        slope: float,
        curvature: float,
        radius: float,
        exit: Exit,
        multiplier: float | None,
        iterations: int,
    ) -> Step:
        """Stretch s to make up for the difference between its true norm and that of its coordinates."""
        longest = radius / (self.problem.norm(s) or radius)
        t = min(1.0, longest) if exit is Exit.INTERIOR else line_minimum(min(slope, 0.0), curvature, longest)
        return self.problem.step(t * s, -(slope + 0.5 * curvature * t) * t, exit, multiplier, iterations)


def _solves_to_skip(size: int, first: int, n: int) -> int:
    """How many iterations may pass before the tridiagonal subproblem is solved again.

    The paper solves it every time, but where n is small one solve costs as much as several products. So we
    skip as many products as a solve costs, and at most two thirds of those made on the boundary so far.
    """
    solve_in_products = (10_000 + 50 * size) // n
    return min(2 * (size - first) // 3, solve_in_products)
