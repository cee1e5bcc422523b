"""Is x stationary: within gtol, within rtol of the model's minimizer, or as close as noise allows?

The endings follow NL2SOL's: Dennis, Gay and Welsch, "An adaptive nonlinear least-squares algorithm" (1981).
"""

import math

import numpy as np

from trustopt._core import largest
from trustopt._core.state import Point, round_off
from trustopt._linalg.face import OnFace
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.objective import Objective
from trustopt._objectives.rounding import CLEAR, noise_at_least, noise_at_most, squared_rounding, term_size
from trustopt.stopping.progress import Progress
from trustopt.stopping.second_order import CurvatureCheck, NewtonStep

MANY_SHORT_MOVES = 40
"""After this many steps in a row within rtol, a variable that tends to 0 is held to its size alone."""
SLIVER = 1e-14
"""A variable that tends to 0 has no digits to count, so this share of its size stands in for it."""
CONTRACTING = 0.9
"""Steps and gradients that shrink more slowly than this give no estimate of the distance left."""
LEFT_THE_START, SHARE_OF_THE_FALL = 1e-2, 1e-4
"""The rounding estimate grows with the curvature, so near a pole it could explain any stall. Once x has moved
by the first share of its size, the estimate is capped at the second share of the decrease so far."""
NOISY_SHARE = 1e-2
"""The share of f's fall that its noise may hide."""
NOTHING_LEFT = 1e-20
"""Gains below this share of f's fall count as none, as in NL2SOL's absolute function convergence."""


def within_gtol(point: Point, gtol: float) -> str | None:
    """With bounds, the gradient is the projected one: x − P(x − g)."""
    domain, g = Objective.of(point).domain, point.g
    g = np.clip(g, point.x - domain.upper, point.x - domain.lower) if domain.is_bounded else g
    norm = math.sqrt(g.dot(g))
    return f"‖g‖ = {norm:.2g} is within gtol = {gtol:g}" if norm <= gtol else None


def _within_the_noise(point: Point) -> str:
    return f"x is a minimizer to within the noise in f, which is about {point.noise / 2:.1g}"


def _has_moved(found: CurvatureCheck, progress: Progress) -> bool:
    return largest((found.point.x - progress.x0) / found.sizes) > LEFT_THE_START


def _noise_is_small(found: CurvatureCheck, progress: Progress) -> bool:
    """Noise that is not small beside the run's whole decrease would explain almost any point."""
    if found.is_strict and not _has_moved(found, progress):
        return True
    return CLEAR * found.point.noise <= NOISY_SHARE * (progress.f0 - found.point.f)


def is_within_noise(found: CurvatureCheck, newton: NewtonStep, progress: Progress) -> bool:
    """Whether the Newton step would gain no more than the noise in f, as the last steps measured it."""
    point = found.point
    ceiling = noise_at_most(point, term_size(point.x, point.H))
    if not found.stiffness < 1e200 or (Objective.of(point).by_differences and progress.roughness > ceiling):
        return False
    if progress.creep > max(noise_at_least(point, found.stiffness), NOTHING_LEFT * (progress.f0 - point.f)):
        return False  # f still falls. On the wall of a curved valley, the Newton step says little of how far.
    measured = min(max(4 * progress.surprise, progress.creep), ceiling)
    excused = max(measured, squared_rounding(found.stiffness))
    if _has_moved(found, progress):
        excused = min(excused, SHARE_OF_THE_FALL * (progress.f0 - point.f))
    if point.noise > round_off(point.f):
        return _noise_is_small(found, progress) and newton.decrease <= max(2 * point.noise, excused)
    return newton.decrease <= max(CLEAR * point.noise, excused)


def curvature_is_real(found: CurvatureCheck, progress: Progress) -> bool:
    """Differences of a noisy f show a huge curvature, which one more value of f does not bear out."""
    point, v = found.point, found.sizes * fixed_random_vector(found.sizes.size)
    rise = 1e4 * max(progress.roughness, round_off(abs(point.f) + progress.f0 - point.f))
    curvature = abs(float(v @ (point.H @ v)))
    if not (found.stiffness < math.inf and curvature < math.inf):
        return False
    if not 0 < 2 * rise < 1e-3 * curvature:  # The probe would be too long to stay near x.
        return True
    measured = Objective.of(point).try_at(point.x + math.sqrt(2 * rise / curvature) * v).f - point.f
    return not abs(measured) < rise / 100


def best_newton_step(found: CurvatureCheck) -> NewtonStep:
    """H has lost the digits of its least eigenvalues where J still has them, so a fit asks J as well.

    A long step of Gauss and Newton's may only mean that J is singular. That one is left to a probe.
    """
    newton, point = found.newton(), found.point
    if found.is_strict or (s := Objective.of(point).gauss_newton_step(point)) is None:
        return newton
    if largest(newton.s / found.sizes) < largest(s / found.sizes) < LEFT_THE_START:
        return NewtonStep(s, max(newton.decrease, -float(point.g @ s) / 2))
    return newton


class Stationarity:
    """For one run. `looks_close` is cheap, and says when `reason`, which costs a solve, is worth asking."""

    def __init__(self, progress: Progress, gtol: float | None, rtol: float, ftol: float) -> None:
        self._progress, self._gtol, self._rtol, self._ftol = progress, gtol, rtol, ftol
        self.forgone = math.inf
        """The fall in f that stopping here gives up, where that is known."""
        self._look_again_below = math.inf
        self._last_distance = 0.0
        self._short_moves = 0

    def looks_close(self, point: Point) -> bool:
        """Call this once at each accepted point."""
        progress = self._progress
        if progress.move and self._is_within_ftol(point, abs(progress.move.fall)):
            return True
        if self._gtol is not None:
            return within_gtol(point, self._gtol) is not None
        if progress.slope == 0 or progress.move is None:
            self._look_again_below = math.inf
            return progress.slope == 0
        self._short_moves = self._short_moves + 1 if progress.move.length <= self._rtol else 0
        if self._short_moves and self._short_moves % MANY_SHORT_MOVES == 0:
            return True
        next_length = progress.move.length * min(1.0, progress.slope / (progress.last_slope or math.inf))
        return next_length <= 3 * self._rtol and progress.slope < self._look_again_below

    def reason(self, found: CurvatureCheck) -> str | None:
        """Why x counts as stationary, in words; None if it does not."""
        point, progress = found.point, self._progress
        if self._gtol is not None and (reason := within_gtol(point, self._gtol)):
            return reason
        if progress.slope == 0:
            if isinstance(point.H, OnFace):
                return "the gradient is 0, or points out of the bounds"
            return "the gradient is 0" + ("" if found.stiffness else ", and f may be constant around x")
        newton = best_newton_step(found)
        if self._gtol is None and self._is_within_rtol(found, newton):
            self.forgone = 5 * newton.decrease
            reason = f"x is within rtol = {self._rtol:g} of a minimizer"
            if Objective.of(point).by_differences and point.noise > max(
                round_off(point.f), self._rtol**2 * found.stiffness
            ):
                if not _noise_is_small(found, progress):
                    return None
                reason = _within_the_noise(point)  # It is within rtol only of where the differences vanish.
        elif newton.exact and self._is_within_ftol(point, newton.decrease):
            self.forgone = 5 * newton.decrease
            reason = f"f is within ftol = {self._ftol:g} of a minimum"
        elif progress.stalled and is_within_noise(found, newton, progress):
            reason = "x is a minimizer to within the rounding error of f"
            if point.noise > round_off(point.f):
                reason = _within_the_noise(point)
            if self._gtol is not None:
                reason += f", although ‖g‖ = {np.linalg.norm(point.g):.2g} is above gtol"
        else:
            return None
        return (
            None if Objective.of(point).by_differences and not curvature_is_real(found, progress) else reason
        )

    def _is_within_ftol(self, point: Point, decrease: float) -> bool:
        """L-BFGS-B's test, which has units, but on what is left to gain and not only on the last step."""
        return decrease < self._ftol * max(abs(point.f), 1.0)

    def _is_within_rtol(self, found: CurvatureCheck, newton: NewtonStep) -> bool:
        """Whether the Newton steps shrink, and all that remains of them is small beside x and f's fall.

        Steps that shrink by a factor q add up to 1/(1 − q) times the first.
        """
        point, progress, rtol = found.point, self._progress, self._rtol
        distance = largest(newton.s / found.sizes)
        before = max(progress.move.length if progress.move else 0.0, self._last_distance)
        self._last_distance = distance
        q = distance / before if before else math.inf
        lingering = self._short_moves >= MANY_SHORT_MOVES
        excess = largest(newton.s / np.maximum(np.abs(point.x), SLIVER * found.sizes)) / rtol
        if distance / rtol < 1 - q < excess or lingering:  # Some variable is near 0, beside its size.
            rounding = max(point.noise / CLEAR, squared_rounding(term_size(point.x, point.H)))
            excess = distance / rtol if lingering or newton.decrease <= rounding else excess
        self._look_again_below = progress.slope * min(max(1 / (excess or 1.0), 1e-4), 0.5)
        if not newton.decrease <= max(rtol**2 * (progress.f0 - point.f), point.noise):
            return False
        if lingering:
            return excess <= 1
        contracting = q < CONTRACTING and progress.slope < CONTRACTING * progress.last_slope
        return newton.exact and contracting and excess <= 1 - q
