"""The generalized Lanczos trust-region method: Steihaug's CG, carried on along the boundary.

Source: Gould, Lucidi, Roma and Toint, "Solving the trust-region subproblem using the Lanczos method",
Algorithm 5.1.
"""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from math import copysign, hypot
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import ddot

from trustopt._core import EPS, Exit, Step, StepWithin, Vector
from trustopt._linalg import tridiagonal
from trustopt._linalg.lanczos import Lanczos
from trustopt._linalg.secular import line_minimum, sphere_crossing
from trustopt._linalg.space import finite, iteration_limit
from trustopt.steps.gltr_policies import Policy, as_policy
from trustopt.steps.method import Method, Subproblem


@dataclass(frozen=True)
class GLTR(Method):
    """The generalized Lanczos trust-region step, which minimizes the model over a growing Krylov space.

    `policy` says how long to go on once the step is on the boundary: see docs/subproblems.md. The Lanczos
    vectors are kept after a rejection, so the shorter step needs no new product with H.
    """

    name = "gltr"
    policy: Any = "optimal"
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
    """Of the tridiagonal subproblem (5.3)."""

    T: tuple[Vector, Vector]
    h: Vector
    multiplier: float
    decrease: float


class _Search:
    def __init__(self, problem: Subproblem, policy: Policy, limit: int) -> None:
        self.problem, self.policy, self.limit = problem, policy, limit
        self.lanczos = Lanczos(problem, problem.g)
        self.slope = self.lanczos.couplings[0]

    def within(self, radius: float) -> Step:
        problem, fraction = self.problem, self.policy.fraction
        if not self.slope:
            return problem.step(problem.zero(), 0.0, Exit.INTERIOR, 0.0)
        lengths, cg_decrease, exit = self._follow_cg(radius)
        first = last = len(lengths)
        if fraction and exit in (Exit.BOUNDARY, Exit.NEGATIVE_CURVATURE):
            best, finished = self._follow_boundary(first, radius)
            last = len(best.h)
            # On a badly scaled H, T's rounding can swamp the decrease, while CG's own figures stay right.
            noise = 100 * EPS * max(map(abs, self.lanczos.diagonal)) * radius * radius
            if best.decrease > noise and (fraction == 1 or cg_decrease < fraction * best.decrease):
                chosen = self._first_with(fraction * best.decrease, first, best, radius)
                step = self._recover(chosen, radius, Exit.BOUNDARY if finished else Exit.LIMIT, last)
                if step.decrease >= (1 - min(0.5, max(problem.rtol, 1e-9))) * chosen.decrease - noise:
                    return step
                if not self.lanczos.orthogonal:  # lost orthogonality spoiled the step: start again with care
                    self.lanczos = Lanczos(problem, problem.g, orthogonal=True)
                    return self.within(radius)
                if step.decrease >= cg_decrease:
                    return step
        s = self.lanczos.combine_directions(lengths)
        slope = problem.pair(s, problem.g)
        multiplier = 0.0 if exit is Exit.INTERIOR else None
        return self._settle(s, slope, -2 * (cg_decrease + slope), radius, exit, multiplier, last)

    def _follow_cg(self, radius: float) -> tuple[list[float], float, Exit]:
        """Steihaug's path, in scalars: the length along each direction, the decrease, and how it ends.

        ‖s‖², sᵀp/‖p‖ (both in radii) and ‖p‖ come from the recurrences (5.11) to (5.13).
        """
        lanczos, target = self.lanczos, self.problem.rtol * self.slope
        lengths: list[float] = []
        residual, decrease, square, along, size = -self.slope, 0.0, 0.0, 0.0, 1.0
        for k in range(self.limit):
            if k == lanczos.size:
                lanczos.extend(cg=True)
            curvature = lanczos.pivots[k]
            move = abs(residual) / curvature * size / radius if curvature > 0 else 2.0
            if not square + move * (2 * along + move) < 1:
                lengths.append(copysign(sphere_crossing(along, 1 - square) * radius / size, residual))
                decrease += (residual - 0.5 * curvature * lengths[-1]) * lengths[-1]
                return lengths, decrease, Exit.BOUNDARY if curvature > 0 else Exit.NEGATIVE_CURVATURE
            lengths.append(residual / curvature)
            decrease += 0.5 * residual * lengths[-1]
            ratio = lanczos.couplings[k + 1] / curvature
            residual *= -ratio
            if abs(residual) <= target:
                return lengths, decrease, Exit.INTERIOR
            square += move * (2 * along + move)
            carried = ratio * size
            size = hypot(1.0, carried)
            along = (along + move) * carried / size
        return lengths, decrease, Exit.LIMIT

    def _follow_boundary(self, first: int, radius: float) -> tuple[_Solution, bool]:
        """Grow the basis until the residual (5.7) is small or the policy says stop; False at the limit."""
        lanczos, n, rtol, extra = (
            self.lanczos,
            self.problem.n,
            self.problem.rtol,
            self.policy.extra_iterations,
        )
        last = self.limit if extra is None else min(self.limit, first + extra)
        k, guess = min(last, lanczos.size), 0.0
        while True:
            solution = self._solve(k, radius, guess)
            guess = solution.multiplier
            # Near a saddle g is tiny beside λs, and rtol·‖g‖ may be beyond the reach of rounding.
            target = max(rtol * self.slope, min(rtol, 1e-8) * guess * radius)
            if lanczos.couplings[k] * abs(solution.h[-1]) <= target:
                return solution, True
            if k == last:
                return solution, k < self.limit
            # A solve costs as much as several products of a small problem, so a long basis skips some.
            self._extend(
                min(last, k + 1 + min(2 * (k - first) // 3, (10_000 + 50 * k) // n)), solution, target
            )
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
        T = self.lanczos.tridiagonal(k)
        h, multiplier = tridiagonal.solve_tridiagonal(*T, self.slope, radius, guess)
        return _Solution(
            T, h, multiplier, finite(0.5 * (multiplier * radius * radius - self.slope * float(h[0])))
        )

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
        """s = Qh. HQ = MQT holds even when Q is no longer orthogonal, and gives Hs for no product."""
        problem, h, k = self.problem, solution.h, len(solution.h)
        coordinates = np.zeros((2, k + 1))
        coordinates[0, :k] = h
        coordinates[1, :k] = tridiagonal.times(*solution.T, h)
        coordinates[1, k] = self.lanczos.couplings[k] * h[-1]
        s, image = self.lanczos.combine(coordinates)
        slope, curvature = ddot(s, problem.g, problem.n), problem.dot(s, image)
        return self._settle(s, slope, curvature, radius, exit, solution.multiplier, iterations)

    def _settle(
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
