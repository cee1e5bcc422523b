"""Moré and Sorensen's iteration: a safeguarded Newton's method for the λ with ‖(H + λM)⁻¹g‖ = radius.

Source: Yuan, "Matrix computation problems in trust region algorithms for optimization", (2.6) to (2.9).

One bound decides when to stop. If K = H + λM is positive definite, λ ≥ 0 and s = −K⁻¹g, then no step gains
more than ½(sᵀKs + λ·radius²), and a point s + τz on the boundary falls short of that by ½τ²zᵀKz.

Each iteration factors K for one value of λ, here called the shift, and narrows a bracket on the solution:

1. If K cannot be factored, the shift is too small (`_after_failure`).
2. If s, moved onto the boundary, is within the tolerance of the bound, it is the step (`_examine`).
3. If s is too long, Newton's method on 1/‖s(λ)‖ = 1/radius gives the next shift.
4. If s is too short, the solution may lie at the pole λ = −λ₁, which is the hard case (`_near_the_pole`).
"""

from __future__ import annotations

from functools import cached_property
from math import copysign, inf, sqrt
from typing import NamedTuple

import numpy as np

from trustopt._core import EPS, Exit, Step, Vector
from trustopt._linalg.eigen import lowest_pair
from trustopt._linalg.factorization import Factor, gershgorin_shift
from trustopt._linalg.lanczos import Lanczos
from trustopt._linalg.secular import line_minimum
from trustopt._linalg.shift_invert import ShiftInvert
from trustopt._linalg.space import finite, plus
from trustopt._linalg.tridiagonal import solve_tridiagonal
from trustopt.steps.method import Subproblem

MANY_SOLVES = 4
"""Where a factorization costs this many solves, it pays to spend solves and products to save one."""
MOST_SOLVES = 40
"""The most solves that are spent to save one factorization."""
NEGLIGIBLE_CURVATURE = 1e-8
"""An eigenvalue or a shift below this fraction of ‖H‖ counts as 0, in guessing a shift."""
RITZ_ROUNDING = 1e-6
"""The relative error that rounding may leave in a Ritz value."""
GUESS_MARGIN = 1.05
"""A guess from Lanczos is a lower bound on the multiplier, so it is raised a little to make K definite."""
LEAST_BRACKET_STEP = 0.01
"""A new shift lies at least this fraction of the bracket above its lower end, as in Moré and Sorensen."""
FARTHEST_OUTSIDE = 10
"""In radii. From a longer s, the sum s + τz would lose its digits to cancellation."""
TIGHT_RTOL = 1e-9
"""A search that is this accurate cannot end noticeably below the Cauchy point's decrease."""

TIGHTEST_RTOL = 1e-15
"""A few rounding errors: no search can be more accurate."""

GUESS_RTOL = 1e-3
"""The accuracy of the eigenvalue behind a guess, which is well within `GUESS_MARGIN`."""


class _Direction(NamedTuple):
    """One step of inverse iteration: z = K⁻¹Mv / stretch, for unit vectors v and z."""

    z: Vector
    stretch: float
    cosine: float
    """vᵀMz."""

    @property
    def curvature(self) -> float:
        """zᵀKz."""
        return self.cosine / self.stretch


class _Candidate(NamedTuple):
    """A feasible step that the search has found."""

    s: Vector
    decrease: float
    exit: Exit
    multiplier: float


class _Factored:
    """Holds the factors of K = H + shift·M and the step s = −K⁻¹g, which serve any radius."""

    def __init__(self, problem: Subproblem, shift: float, factor: Factor) -> None:
        self.problem, self.shift, self.factor = problem, shift, factor
        self.s = problem.vector(-factor.solve(problem.g))
        self.norm, self.sKs = problem.norm(self.s), -problem.pair(self.s, problem.g)

    def bound(self, radius: float) -> float:
        """An upper bound on the decrease of any step within the radius."""
        return 0.5 * (self.sKs + self.shift * radius * radius)

    def invert(self, v: Vector) -> _Direction:
        """Take one step of inverse iteration from the unit vector v."""
        image = self.problem.vector(self.factor.solve(self.problem.dual(v)))
        stretch = finite(self.problem.norm(image) or inf)
        image /= stretch
        return _Direction(image, stretch, max(EPS, self.problem.dot(v, image)))

    @cached_property
    def tangent(self) -> _Direction:
        """The direction in which s moves as the shift falls."""
        return self.invert(self.s / self.norm)

    @cached_property
    def subspace(self) -> ShiftInvert:
        return ShiftInvert(self.problem, self.problem.g, self.factor, self.shift)

    def newton(self, radius: float) -> float:
        """The shift after one step of Newton's method on 1/‖s‖, (2.8). It never passes the solution."""
        if not self.norm:
            return 0.0
        return self.shift + (self.norm / radius - 1) / self.tangent.stretch / self.tangent.cosine

    def to_boundary(self, direction: _Direction, radius: float) -> tuple[float, float]:
        """The τ nearest 0 with ‖s + τz‖ = radius, and what that point loses; inf if there is none."""
        length, along = self.norm / radius, self.problem.dot(self.s, direction.z) / radius
        room = 1 - length * length
        if length > FARTHEST_OUTSIDE or not along * along + room > 0:
            return 0.0, inf
        tau = radius * room / (along + copysign(sqrt(along * along + room), along))
        return tau, 0.5 * direction.curvature * tau * tau


class MoreSorensen:
    """Searches for the multiplier at one point.

    The last factors, and what is known of H's least eigenvalue, serve the next radius too.
    """

    def __init__(self, problem: Subproblem, tol: float, limit: int) -> None:
        self.problem, self.tol, self.limit = problem, tol, limit
        self.rtol = max(tol / 10, TIGHTEST_RTOL)
        """The error aimed at. The whole of `tol` is used only to spare a costly factorization."""
        self.trial: _Factored | None = None
        self.lowest: Vector | None = None
        """An estimate of the least eigenvalue's eigenvector."""
        entries, weights = problem.pencil.diagonals()
        self.curvatures = entries / weights
        self.indefinite_at = -finite(float(self.curvatures.min()))
        """No shift up to this gives a positive definite K; from `definite_at` on, all do."""
        self.definite_at = inf
        # Beside the solve, a vector of a subspace costs a fixed overhead and some arithmetic on n numbers.
        vector_work = problem.pencil.solve_work + 40 + 0.01 * problem.n
        self.solves_per_factorization = min(MOST_SOLVES, int(problem.pencil.work / vector_work))
        """How many vectors of a subspace cost as much as one factorization."""

    def within(self, radius: float) -> Step:
        """Try shifts in the bracket [low, high] until one gives a step that is accurate enough."""
        self.low, self.high = max(0.0, self.indefinite_at), inf
        self.best: _Candidate | None = None
        shift = self._first_shift(radius)
        for iteration in range(1, self.limit + 1):
            trial = self._factored(shift)
            answer = self._after_failure(shift, radius) if trial is None else self._examine(trial, radius)
            if isinstance(answer, _Candidate):
                return self._finish(answer, answer.exit, radius, iteration)
            if answer == shift and self.best:  # the bracket has closed to rounding
                return self._finish(self.best, self.best.exit, radius, iteration)
            shift = answer
        return self._finish(self.best, Exit.LIMIT, radius, self.limit)

    def _first_shift(self, radius: float) -> float:
        """The shift whose factors are at hand, or else a guess from the last step's multiplier."""
        if self.trial is not None:
            return self.trial.shift
        last = self.problem.model.last
        guess = last.multiplier if last is not None and last.multiplier and last.multiplier < inf else 0.0
        if guess:  # the multiplier is at most ‖g‖/radius − λ₁, and the diagonal tells λ₁'s order of size
            guess = min(guess, self.problem.steepest[1] / radius + 2 * self._largest_diagonal)
        if self.solves_per_factorization >= MANY_SOLVES:
            guess = max(guess, self._krylov_guess(radius))
        if guess > self.indefinite_at:
            return guess
        return self._after_failure(self.indefinite_at, radius)

    def _krylov_guess(self, radius: float) -> float:
        """Guess a shift from a few products, to save factorizations that would fail. 0 if H looks convex."""
        lanczos = Lanczos(
            self.problem, self.problem.g if self.problem.steepest[1] else self.problem.random_dual()
        )
        lowest = lowest_pair(lanczos, maxiter=self.solves_per_factorization + 4, rtol=GUESS_RTOL)
        if lowest.value > -NEGLIGIBLE_CURVATURE * lowest.largest:
            return 0.0
        self.indefinite_at = max(self.indefinite_at, -lowest.value * (1 - RITZ_ROUNDING))
        T, slope = lanczos.tridiagonal(lanczos.size), self.problem.steepest[1]
        multiplier = solve_tridiagonal(*T, slope, radius)[1]
        past_the_pole = min(lowest.residual, -lowest.value) - lowest.value
        return GUESS_MARGIN * max(multiplier, past_the_pole)

    def _factored(self, shift: float) -> _Factored | None:
        """Factor K at this shift. None unless K is positive definite."""
        if self.trial is None or self.trial.shift != shift:
            factor = self.problem.factor(shift)
            trial = factor and _Factored(self.problem, shift, factor)
            if trial is None or not trial.norm < inf:
                return None
            self.trial, self.definite_at = trial, min(self.definite_at, shift)
        return self.trial

    @cached_property
    def _largest_diagonal(self) -> float:
        return float(np.abs(self.curvatures).max())

    @cached_property
    def _gershgorin(self) -> float:
        """A shift beyond which K is positive definite, if M is diagonal; else a guess at one."""
        return gershgorin_shift(self.problem.matrix, self.problem.pencil.diagonals()[1])

    def _after_failure(self, shift: float, radius: float) -> float:
        """Note that K is not positive definite at this shift, and return a larger one."""
        self.indefinite_at = max(self.indefinite_at, shift)
        self.low = max(self.low, shift)
        if self.definite_at <= shift:  # H is singular, and only rounding let a smaller shift through
            self.definite_at = inf
        high = min(self.high, self.definite_at)
        if high == inf:
            slope_per_radius = self.problem.steepest[1] / radius
            negligible = NEGLIGIBLE_CURVATURE * self._largest_diagonal
            high = max(self._gershgorin + slope_per_radius, 4 * self.low, negligible) or 1.0
        return self._inside_bracket(high)

    def _inside_bracket(self, high: float) -> float:
        """The geometric mean of the bracket, since that can span many powers of ten."""
        return max(sqrt(self.low) * sqrt(high), self.low + LEAST_BRACKET_STEP * (high - self.low))

    def _examine(self, trial: _Factored, radius: float) -> _Candidate | float:
        """Narrow the bracket. Returns a step that is accurate enough, or else the next shift."""
        shift, is_inside = trial.shift, trial.norm <= radius
        if is_inside and not shift:
            return _Candidate(trial.s, 0.5 * trial.sKs, Exit.INTERIOR, 0.0)
        newton = trial.newton(radius)
        self.low = max(self.low, newton)
        if is_inside:
            self.high = shift
        if is_inside and self.low == 0 and self.indefinite_at < 0:
            return 0.0  # H may be definite with its Newton step inside, so try no shift at all.
        allowed = self.rtol * trial.bound(radius)  # The decrease that a step may leave untaken.
        if is_inside and 0.5 * shift * radius * radius <= allowed:
            return self._interior_candidate(trial)
        if trial.norm:
            tau, loss = trial.to_boundary(trial.tangent, radius)
            multiplier = max(0.0, shift - tau / trial.norm / trial.tangent.stretch) if loss < inf else shift
            candidate = self._boundary_candidate(trial, trial.tangent, radius, Exit.BOUNDARY, multiplier)
            if loss <= allowed and newton > self.indefinite_at:
                return candidate
            if self.solves_per_factorization >= MANY_SOLVES:
                answer = self._from_subspace(trial, radius)
                if isinstance(answer, _Candidate):
                    return answer
                newton = max(newton, answer) if self.low < answer < self.high else newton
        if not is_inside:
            return newton if newton < self.high else self._inside_bracket(self.high)
        if newton > self.indefinite_at and (newton >= self.definite_at or self.indefinite_at < 0):
            return max(newton, self.low)
        return self._near_the_pole(trial, radius, newton, allowed)

    def _from_subspace(self, trial: _Factored, radius: float) -> _Candidate | float:
        """Find the step for another shift by solves with these factors, or else a better shift."""
        problem = self.problem
        multiplier, s = trial.subspace.solve(radius, self.rtol, self.solves_per_factorization)
        if s is None or not (norm := problem.norm(s)):
            return multiplier
        slope, curvature = problem.pair(s, problem.g), problem.pair(s, problem.product(s))
        t = line_minimum(min(slope, 0.0), curvature, radius / norm)
        exit = Exit.BOUNDARY if multiplier else Exit.INTERIOR
        candidate = self._remember(_Candidate(t * s, -(slope + 0.5 * curvature * t) * t, exit, multiplier))
        # Below `definite_at` the subspace may have missed an eigenvalue, so only the bound can vouch for it.
        meets_bound = candidate.decrease >= (1 - self.tol) * trial.bound(radius)
        return candidate if multiplier >= self.definite_at or meets_bound else multiplier

    def _near_the_pole(
        self, trial: _Factored, radius: float, newton: float, allowed: float
    ) -> _Candidate | float:
        """Locate the pole −λ₁ by inverse iteration, where s is too short and H may be indefinite.

        In the hard case, s plus a multiple of the eigenvector z is the step. Otherwise this returns a shift
        just above the pole.
        """
        problem, shift, z = self.problem, trial.shift, self.lowest
        if z is None:  # The tangent lacks the eigenvector in the hard case, so add a random part.
            z = problem.lift(problem.random_dual())
            z = z / problem.norm(z) + (2 * trial.tangent.z if trial.norm else 0.0)
            z /= problem.norm(z)
        for _ in range(3 + self.solves_per_factorization // 4):
            direction = trial.invert(z)
            z = self.lowest = direction.z
        pole = shift - direction.curvature
        # The rounding error in zᵀHz, and so in the pole.
        noise = 16 * EPS * float(np.abs(self.curvatures) @ np.abs(z[: problem.n] * problem.dual(z)))
        # Either the search ends here, or the next shift is to lie a `margin` above the pole.
        if abs(pole) <= noise:  # H is singular, and a move along z would gain nothing.
            enough = min(self.rtol, TIGHT_RTOL) * trial.sKs / trial.norm / trial.norm if trial.norm else inf
            if shift <= max(enough, 8 * noise):
                return self._interior_candidate(trial)
            margin = max(enough / 2, 4 * noise)
        else:
            candidate = self._boundary_candidate(trial, direction, radius, Exit.HARD_CASE, shift)
            if trial.to_boundary(direction, radius)[1] <= allowed or direction.curvature <= 4 * noise:
                return candidate
            # The angle by which z last turned tells how far off the estimate of the pole may be.
            sine = sqrt(max(0.0, 1 - direction.cosine * direction.cosine))
            margin = max(direction.curvature * min(0.5, 2 * sine), 0.5 * allowed / radius / radius, 2 * noise)
        self.indefinite_at = max(self.indefinite_at, pole)
        self.low = max(self.low, pole)
        guess = max(newton, pole + margin)
        if self.low <= guess < self.high and guess > self.indefinite_at:
            return guess
        return self._inside_bracket(self.high)

    def _interior_candidate(self, trial: _Factored) -> _Candidate:
        """s as it is, for a shift that is too small to matter."""
        return _Candidate(
            trial.s, 0.5 * (trial.sKs + trial.shift * trial.norm * trial.norm), Exit.INTERIOR, 0.0
        )

    def _boundary_candidate(
        self, trial: _Factored, direction: _Direction, radius: float, exit: Exit, multiplier: float
    ) -> _Candidate:
        """s taken to the boundary along z, or along itself where that line misses the region."""
        tau, loss = trial.to_boundary(direction, radius)
        if loss < inf:
            return self._remember(
                _Candidate(plus(trial.s, tau, direction.z), trial.bound(radius) - loss, exit, multiplier)
            )
        t = min(1.0, radius / trial.norm)
        decrease = trial.sKs * t * (1 - 0.5 * t) + 0.5 * trial.shift * (t * trial.norm) * (t * trial.norm)
        return self._remember(_Candidate(t * trial.s, decrease, exit, multiplier))

    def _remember(self, candidate: _Candidate) -> _Candidate:
        if self.best is None or candidate.decrease > self.best.decrease:
            self.best = candidate
        return candidate

    def _finish(self, candidate: _Candidate | None, exit: Exit, radius: float, iterations: int) -> Step:
        """Make the `Step`. After a loose or unfinished search, the Cauchy point wins if it is better."""
        problem = self.problem
        if candidate is None:
            return problem.cauchy_step(radius, exit, iterations)
        is_shifted = self.trial is not None and self.trial.shift + candidate.multiplier != 0
        if exit is Exit.LIMIT or (self.rtol > TIGHT_RTOL and is_shifted):
            length, decrease = problem.cauchy(radius)
            if decrease > candidate.decrease:
                candidate = candidate._replace(s=length * problem.steepest[0], decrease=decrease)
        return problem.step(candidate.s, candidate.decrease, exit, candidate.multiplier, iterations)
