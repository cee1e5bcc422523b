"""Moré and Sorensen's iteration: a safeguarded Newton's method for the λ with ‖(H + λM)⁻¹g‖ = radius.

Source: Yuan, "Matrix computation problems in trust region algorithms for optimization", (2.6) to (2.9).

One bound decides when to stop. If K = H + λM is positive definite, λ ≥ 0 and s = −K⁻¹g, then no step gains
more than ½(sᵀKs + λ·radius²), and a point s + τz on the boundary falls short of that by ½τ²zᵀKz.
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
    s: Vector
    decrease: float
    exit: Exit
    multiplier: float


class _Trial:
    """What one factorization of K = H + shift·M tells, for any radius."""

    def __init__(self, problem: Subproblem, shift: float, factor: Factor) -> None:
        self.problem, self.shift, self.factor = problem, shift, factor
        self.s = problem.vector(-factor.solve(problem.g))
        self.norm, self.energy = problem.norm(self.s), -problem.pair(self.s, problem.g)

    def bound(self, radius: float) -> float:
        return 0.5 * (self.energy + self.shift * radius * radius)

    def invert(self, v: Vector) -> _Direction:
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
        """Newton's step on 1/‖s‖, which never passes the multiplier."""
        if not self.norm:
            return 0.0
        return self.shift + (self.norm / radius - 1) / self.tangent.stretch / self.tangent.cosine

    def to_boundary(self, direction: _Direction, radius: float) -> tuple[float, float]:
        """The τ nearest 0 with ‖s + τz‖ = radius, and what that point loses; inf if there is none."""
        share, along = self.norm / radius, self.problem.dot(self.s, direction.z) / radius
        room = 1 - share * share
        if share > 10 or not along * along + room > 0:  # from far outside, s + τz would cancel
            return 0.0, inf
        tau = radius * room / (along + copysign(sqrt(along * along + room), along))
        return tau, 0.5 * direction.curvature * tau * tau


class MoreSorensen:
    """The search at one point. The last factors and the bounds on H's least eigenvalue outlive a radius."""

    def __init__(self, problem: Subproblem, tol: float, limit: int) -> None:
        self.problem, self.tol, self.limit = problem, tol, limit
        self.rtol = max(tol / 10, 1e-15)
        """The error aimed at. The whole of `tol` is used only to spare a costly factorization."""
        self.trial: _Trial | None = None
        self.lowest: Vector | None = None
        """An estimate of the least eigenvalue's eigenvector."""
        entries, weights = problem.pencil.diagonals()
        self.curvatures = entries / weights
        self.indefinite_at = -finite(float(self.curvatures.min()))
        """No shift up to this gives a positive definite K; from `definite_at` on, all do."""
        self.definite_at = inf
        self.solves = min(40, int(problem.pencil.work / (problem.pencil.solve_work + 40 + 0.01 * problem.n)))
        """How many vectors of a subspace cost as much as one factorization."""

    def within(self, radius: float) -> Step:
        self.low, self.high = max(0.0, self.indefinite_at), inf
        self.best: _Candidate | None = None
        shift = self._first_shift(radius)
        for iteration in range(1, self.limit + 1):
            trial = self._factored(shift)
            outcome = self._after_failure(shift, radius) if trial is None else self._examine(trial, radius)
            if isinstance(outcome, _Candidate):
                return self._finish(outcome, outcome.exit, radius, iteration)
            if outcome == shift and self.best:  # the bracket has closed to rounding
                return self._finish(self.best, self.best.exit, radius, iteration)
            shift = outcome
        return self._finish(self.best, Exit.LIMIT, radius, self.limit)

    def _first_shift(self, radius: float) -> float:
        if self.trial is not None:
            return self.trial.shift
        last = self.problem.model.last
        guess = last.multiplier if last is not None and last.multiplier and last.multiplier < inf else 0.0
        if guess:  # the multiplier is at most ‖g‖/radius − λ₁, and the diagonal tells λ₁'s order of size
            guess = min(guess, self.problem.steepest[1] / radius + 2 * self._size)
        if self.solves >= MANY_SOLVES:
            guess = max(guess, self._krylov_guess(radius))
        if guess > self.indefinite_at:
            return guess
        return self._after_failure(self.indefinite_at, radius)

    def _krylov_guess(self, radius: float) -> float:
        """A few products can save the factorizations that would fail: 0 unless they show H indefinite."""
        lanczos = Lanczos(
            self.problem, self.problem.g if self.problem.steepest[1] else self.problem.random_dual()
        )
        lowest = lowest_pair(lanczos, maxiter=self.solves + 4, rtol=1e-3)
        if lowest.value > -1e-8 * lowest.largest:
            return 0.0
        self.indefinite_at = max(self.indefinite_at, -lowest.value * (1 - 1e-6))
        T, slope = lanczos.tridiagonal(lanczos.size), self.problem.steepest[1]
        return 1.05 * max(
            solve_tridiagonal(*T, slope, radius)[1], min(lowest.residual, -lowest.value) - lowest.value
        )

    def _factored(self, shift: float) -> _Trial | None:
        if self.trial is None or self.trial.shift != shift:
            factor = self.problem.factor(shift)
            trial = factor and _Trial(self.problem, shift, factor)
            if trial is None or not trial.norm < inf:
                return None
            self.trial, self.definite_at = trial, min(self.definite_at, shift)
        return self.trial

    @cached_property
    def _size(self) -> float:
        return float(np.abs(self.curvatures).max())

    @cached_property
    def _gershgorin(self) -> float:
        """A shift beyond which K is positive definite, if M is diagonal; else a guess at one."""
        return gershgorin_shift(self.problem.matrix, self.problem.pencil.diagonals()[1])

    def _after_failure(self, shift: float, radius: float) -> float:
        self.indefinite_at = max(self.indefinite_at, shift)
        self.low = max(self.low, shift)
        if self.definite_at <= shift:  # H is singular, and only rounding let a smaller shift through
            self.definite_at = inf
        high = min(self.high, self.definite_at)
        if high == inf:
            pull = self.problem.steepest[1] / radius
            high = max(self._gershgorin + pull, 4 * self.low, 1e-8 * self._size) or 1.0
        return self._between(high)

    def _between(self, high: float) -> float:
        return max(sqrt(self.low) * sqrt(high), self.low + 0.01 * (high - self.low))

    def _examine(self, trial: _Trial, radius: float) -> _Candidate | float:
        """A step that is good enough, or the next shift."""
        shift, short = trial.shift, trial.norm <= radius
        if short and not shift:
            return _Candidate(trial.s, 0.5 * trial.energy, Exit.INTERIOR, 0.0)
        newton = trial.newton(radius)
        self.low, self.high = max(self.low, newton), shift if short else self.high
        if short and self.low == 0 and self.indefinite_at < 0:
            return 0.0
        allowed = self.rtol * trial.bound(radius)
        if short and 0.5 * shift * radius * radius <= allowed:
            return self._unmoved(trial)
        if trial.norm:
            tau, loss = trial.to_boundary(trial.tangent, radius)
            multiplier = max(0.0, shift - tau / trial.norm / trial.tangent.stretch) if loss < inf else shift
            candidate = self._moved(trial, trial.tangent, radius, Exit.BOUNDARY, multiplier)
            if loss <= allowed and newton > self.indefinite_at:
                return candidate
            if self.solves >= MANY_SOLVES:
                outcome = self._from_subspace(trial, radius)
                if isinstance(outcome, _Candidate):
                    return outcome
                newton = max(newton, outcome) if self.low < outcome < self.high else newton
        if not short:
            return newton if newton < self.high else self._between(self.high)
        if newton > self.indefinite_at and (newton >= self.definite_at or self.indefinite_at < 0):
            return max(newton, self.low)
        return self._near_the_pole(trial, radius, newton, allowed)

    def _from_subspace(self, trial: _Trial, radius: float) -> _Candidate | float:
        """Where solves are cheap beside a factorization, they can find the step for another shift."""
        problem = self.problem
        multiplier, s = trial.subspace.solve(radius, self.rtol, self.solves)
        if s is None or not (norm := problem.norm(s)):
            return multiplier
        slope, curvature = problem.pair(s, problem.g), problem.pair(s, problem.product(s))
        t = line_minimum(min(slope, 0.0), curvature, radius / norm)
        exit = Exit.BOUNDARY if multiplier else Exit.INTERIOR
        candidate = self._keep(_Candidate(t * s, -(slope + 0.5 * curvature * t) * t, exit, multiplier))
        # Below `definite_at` the subspace may have missed an eigenvalue, so only the bound can vouch for it.
        vouched = candidate.decrease >= (1 - self.tol) * trial.bound(radius)
        return candidate if multiplier >= self.definite_at or vouched else multiplier

    def _near_the_pole(
        self, trial: _Trial, radius: float, newton: float, allowed: float
    ) -> _Candidate | float:
        """s is short and H may be indefinite. Inverse iteration locates the pole, and ends the hard case."""
        problem, shift, z = self.problem, trial.shift, self.lowest
        if z is None:
            z = problem.lift(problem.random_dual())
            z = z / problem.norm(z) + (2 * trial.tangent.z if trial.norm else 0.0)
            z /= problem.norm(z)
        for _ in range(3 + self.solves // 4):
            direction = trial.invert(z)
            z = self.lowest = direction.z
        pole = shift - direction.curvature
        noise = 16 * EPS * float(np.abs(self.curvatures) @ np.abs(z[: problem.n] * problem.dual(z)))
        if abs(pole) <= noise:  # H is singular, and a move along z would be drift for no gain
            enough = min(self.rtol, 1e-9) * trial.energy / trial.norm / trial.norm if trial.norm else inf
            if shift <= max(enough, 8 * noise):
                return self._unmoved(trial)
            margin = max(enough / 2, 4 * noise)
        else:
            candidate = self._moved(trial, direction, radius, Exit.HARD_CASE, shift)
            if trial.to_boundary(direction, radius)[1] <= allowed or direction.curvature <= 4 * noise:
                return candidate
            sine = sqrt(max(0.0, 1 - direction.cosine * direction.cosine))
            margin = max(direction.curvature * min(0.5, 2 * sine), 0.5 * allowed / radius / radius, 2 * noise)
        self.indefinite_at = max(self.indefinite_at, pole)
        self.low = max(self.low, pole)
        guess = max(newton, pole + margin)
        return (
            guess
            if self.low <= guess < self.high and guess > self.indefinite_at
            else self._between(self.high)
        )

    def _unmoved(self, trial: _Trial) -> _Candidate:
        return _Candidate(
            trial.s, 0.5 * (trial.energy + trial.shift * trial.norm * trial.norm), Exit.INTERIOR, 0.0
        )

    def _moved(
        self, trial: _Trial, direction: _Direction, radius: float, exit: Exit, multiplier: float
    ) -> _Candidate:
        """s taken to the boundary along z, or along itself where that line misses the region."""
        tau, loss = trial.to_boundary(direction, radius)
        if loss < inf:
            return self._keep(
                _Candidate(plus(trial.s, tau, direction.z), trial.bound(radius) - loss, exit, multiplier)
            )
        t = min(1.0, radius / trial.norm)
        decrease = trial.energy * t * (1 - 0.5 * t) + 0.5 * trial.shift * (t * trial.norm) * (t * trial.norm)
        return self._keep(_Candidate(t * trial.s, decrease, exit, multiplier))

    def _keep(self, candidate: _Candidate) -> _Candidate:
        if self.best is None or candidate.decrease > self.best.decrease:
            self.best = candidate
        return candidate

    def _finish(self, candidate: _Candidate | None, exit: Exit, radius: float, iterations: int) -> Step:
        """A loose or unfinished search may not have matched the Cauchy point."""
        problem = self.problem
        if candidate is None:
            return problem.cauchy_step(radius, exit, iterations)
        if exit is Exit.LIMIT or (
            self.rtol > 1e-9 and self.trial and self.trial.shift + candidate.multiplier
        ):
            length, decrease = problem.cauchy(radius)
            if decrease > candidate.decrease:
                candidate = candidate._replace(s=length * problem.steepest[0], decrease=decrease)
        return problem.step(candidate.s, candidate.decrease, exit, candidate.multiplier, iterations)
