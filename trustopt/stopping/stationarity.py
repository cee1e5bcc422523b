"""Decides whether x is stationary: within gtol, within rtol of a minimizer, or as close as noise allows.

These endings follow NL2SOL's: Dennis, Gay and Welsch, "An adaptive nonlinear least-squares algorithm" (1981).
"""

import math

import numpy as np

from trustopt._core import EPS, Vector, largest
from trustopt._core.state import Point, round_off
from trustopt._linalg.face import OnFace
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.objective import Objective
from trustopt._objectives.rounding import CLEAR, noise_at_least, noise_at_most, squared_rounding, term_size
from trustopt.models.response import positive_median
from trustopt.stopping.curvature_check import CurvatureCheck, ErrorOfStep, NewtonStep
from trustopt.stopping.progress import Progress

MANY_SHORT_STEPS = 40
"""After this many steps in a row within rtol, each variable's accuracy is measured against its typical size
alone. Until then it is measured against |x|, which a variable that tends to 0 can never satisfy."""
LEAST_MAGNITUDE = 1e-14
"""In that test, this fraction of a variable's size stands in for a smaller |x|."""
MANY_VARIABLES = 1000
"""Among this many variables, some are a thousand times nearer to 0 than the others by mere chance."""
SLOWEST_CONTRACTION = 0.9
"""Steps and gradients that shrink by a factor nearer to 1 give no estimate of the distance that is left."""
CLEAR_MOVE = 1e-2
"""A change in a variable by this fraction of its size is more than a small correction."""
LEAST_MOVE = 4 * EPS
"""A change by a smaller fraction may be lost in rounding."""
MOST_ROUNDING = 1e-4
"""The rounding estimate grows with the curvature, so near a pole it could explain any stall. Once x has
clearly moved, the estimate is capped at this fraction of the decrease so far."""
MOST_NOISE = 1e-2
"""Noise above this fraction of the decrease so far would explain almost any point, so it explains none."""
NEGLIGIBLE_GAIN = 1e-20
"""A gain below this fraction of the decrease so far is none, as in NL2SOL's absolute function convergence."""
STEPS_LEFT = 4.0
"""A limited-memory run is typically this many of its last steps away from the minimizer."""
LEAST_SPACING = 1.15
"""Between two tests, such a run must grow by this factor, since each test costs a fixed fraction of it."""
OVERFLOWING_CURVATURE = 1e200
FORGONE_MARGIN = 5.0
"""Where the curvature dies away, f can decrease by a few times as much as Newton's step predicts."""
FAST_CONTRACTION, SHARE_OF_THE_BIAS = 0.3, 0.5
"""Solvers within f shift its minimizer. Once a step leaves over the first share of the gradient, the run may
end where the decrease that is left is the second share of what that shift can cost."""
WITHIN_THE_SOLVERS_TOLERANCE = "x is a minimizer to within the tolerance of the solver that f calls"


def within_gtol(point: Point, gtol: float) -> str | None:
    """The reason for success if ‖g‖ ≤ gtol. With bounds, g is the projected gradient, x − P(x − g)."""
    domain, g = Objective.of(point).domain, point.g
    g = np.clip(g, point.x - domain.upper, point.x - domain.lower) if domain.is_bounded else g
    norm = math.sqrt(g.dot(g))
    return f"‖g‖ = {norm:.2g} is within gtol = {gtol:g}" if norm <= gtol else None


def within_the_noise(point: Point) -> str:
    return f"x is a minimizer to within the noise in f, which is about {point.noise / 2:.1g}"


def _within_the_rounding(point: Point) -> str:
    is_noisy = point.noise > round_off(point.f)
    return within_the_noise(point) if is_noisy else "x is a minimizer to within the rounding error of f"


def _is_below_the_noise(decrease: float, point: Point) -> bool:
    """Whether f is noisier than double precision would make it, and the decrease is well below that noise."""
    return point.noise > round_off(point.f) and decrease <= point.noise / CLEAR


def _has_moved(check: CurvatureCheck, progress: Progress) -> bool:
    scales = check.sizes * Objective.of(check.point).sizes.narrowing
    return largest((check.point.x - progress.x0) / scales) > CLEAR_MOVE


def _noise_is_small(check: CurvatureCheck, progress: Progress) -> bool:
    """Whether the noise is small beside the run's whole decrease. A start at a minimizer has none."""
    if check.is_definite and not _has_moved(check, progress):
        return True
    return CLEAR * check.point.noise <= MOST_NOISE * (progress.f0 - check.point.f)


def is_within_noise(check: CurvatureCheck, newton: NewtonStep, progress: Progress) -> bool:
    """Whether the Newton step would gain no more than the noise in f, as the last steps measured it."""
    point, total_decrease = check.point, progress.f0 - check.point.f
    most_rounding = noise_at_most(point, term_size(point.x, point.H))
    if not check.largest_curvature < OVERFLOWING_CURVATURE:
        return False
    if Objective.of(point).by_differences and progress.tiny_step_error > max(
        most_rounding, squared_rounding(check.largest_curvature)
    ):
        return False
    if progress.creep > max(noise_at_least(point, check.largest_curvature), NEGLIGIBLE_GAIN * total_decrease):
        return False  # f still decreases. On the wall of a curved valley, Newton's step cannot say how far.
    if point.f == 0 and newton.decrease <= round_off(total_decrease):
        return True  # Terms have cancelled exactly, as in cosh(x) − 1, so f shows nothing of its rounding.
    measured = min(max(4 * progress.short_step_error, progress.creep), most_rounding)
    rounding = max(measured, squared_rounding(check.largest_curvature))
    if _has_moved(check, progress):
        rounding = min(rounding, MOST_ROUNDING * total_decrease)
    if point.noise > round_off(point.f):
        return _noise_is_small(check, progress) and newton.decrease <= max(2 * point.noise, rounding)
    return newton.decrease <= max(CLEAR * point.noise, rounding)


def curvature_is_real(check: CurvatureCheck, progress: Progress) -> bool:
    """Whether one more value of f bears out the curvature. Differences of a noisy f show a false one."""
    point, v = check.point, check.sizes * fixed_random_vector(check.sizes.size)
    noise = max(progress.tiny_step_error, round_off(abs(point.f) + progress.f0 - point.f))
    expected_rise = max(1e4 * noise, 100 * point.noise)  # The second is larger in single precision.
    curvature = abs(float(v @ (point.H @ v)))
    if not (check.largest_curvature < math.inf and curvature < math.inf):
        return False
    if not 0 < 2 * expected_rise < 1e-3 * curvature:  # The probe would be too long to stay near x.
        return True
    length = max(math.sqrt(2 * expected_rise / curvature), LEAST_MOVE)
    rise = Objective.of(point).try_at(point.x + length * v).f - point.f
    return not abs(rise) < expected_rise / 100


def best_newton_step(check: CurvatureCheck) -> NewtonStep:
    """Newton's step; or for an ill-conditioned fit the Gauss–Newton step, if that is longer.

    H has lost the digits of its least eigenvalues where J still has them. But a very long Gauss–Newton step
    may only mean that J is singular, so that one is left to a probe.
    """
    newton, point = check.newton(), check.point
    if check.is_definite or (s := Objective.of(point).gauss_newton_step(point)) is None:
        return newton
    if largest(newton.s / check.sizes) < largest(s / check.sizes) < CLEAR_MOVE:
        return NewtonStep(s, max(newton.decrease, -float(point.g @ s) / 2))
    return newton


class Stationarity:
    """The first-order test of one run. `looks_close` is cheap, and says when `reason` is worth its solve."""

    def __init__(self, progress: Progress, gtol: float | None, rtol: float, ftol: float) -> None:
        self._progress, self._gtol, self._rtol, self._ftol = progress, gtol, rtol, ftol
        self.forgone = math.inf
        """The decrease in f that stopping here gives up, where that is known."""
        self._look_again_below = math.inf
        """After a test has failed, the slope at which the next one could pass."""
        self._may_hide_more_above = math.inf
        """The same, after a test that failed only because of what a flat direction could hide."""
        self._last_distance = 0.0
        self._short_steps = self._points_at_last_test = 0

    def looks_close(self, point: Point) -> bool:
        """Whether the last step and the gradient suggest convergence. Call it once at each accepted point."""
        progress, move = self._progress, self._progress.move
        if move and self._is_within_ftol(point, abs(move.decrease)):
            return True
        if self._gtol is not None:
            return within_gtol(point, self._gtol) is not None
        if progress.slope == 0 or move is None:
            self._look_again_below = self._may_hide_more_above = math.inf
            return progress.slope == 0
        self._short_steps = self._short_steps + 1 if move.length <= self._rtol else 0
        if progress.slope >= self._may_hide_more_above:
            return False
        if progress.limited_memory and progress.points < LEAST_SPACING * self._points_at_last_test:
            return False
        if self._short_steps and self._short_steps % MANY_SHORT_STEPS == 0:
            return True
        if self._has_reached_the_solvers_errors(point, move.predicted):
            return True
        if progress.limited_memory:
            is_small = STEPS_LEFT * move.length <= self._rtol
            is_small |= _is_below_the_noise(STEPS_LEFT * move.predicted, point)
            return is_small and progress.slope < self._look_again_below
        next_length = move.length * min(1.0, progress.slope / (progress.last_slope or math.inf))
        return next_length <= 3 * self._rtol and progress.slope < self._look_again_below

    def reason(self, check: CurvatureCheck) -> str | None:
        """Why x counts as stationary, in words; None if it does not."""
        point, self._points_at_last_test = check.point, self._progress.points
        if self._gtol is not None and (reason := within_gtol(point, self._gtol)):
            return reason
        if self._progress.slope == 0:
            if isinstance(point.H, OnFace):
                return "the gradient is 0, or points out of the bounds"
            return "the gradient is 0" + (
                "" if check.largest_curvature else ", and f may be constant around x"
            )
        reason = self._reason_by_newtons_step(check, best_newton_step(check))
        if reason and Objective.of(point).by_differences and not curvature_is_real(check, self._progress):
            return None
        return reason

    def _reason_by_newtons_step(self, check: CurvatureCheck, newton: NewtonStep) -> str | None:
        point, progress = check.point, self._progress
        if self._gtol is None and (magnitudes := self._magnitudes_if_within_rtol(check, newton)) is not None:
            if not self._hides_nothing(check, newton, lambda step: largest(step.s / magnitudes) / self._rtol):
                return _within_the_rounding(point) if progress.stalled else None
            self.forgone = FORGONE_MARGIN * newton.decrease
            accuracy = self._rtol * float(np.min(Objective.of(point).sizes.narrowing))
            harmless_noise = max(round_off(point.f), accuracy**2 * check.largest_curvature)
            if Objective.of(point).by_differences and point.noise > harmless_noise:
                # x is within rtol only of a point where the noisy differences vanish.
                return within_the_noise(point) if _noise_is_small(check, progress) else None
            if Objective.of(point).solver_errors_at(point).bias > harmless_noise:
                return WITHIN_THE_SOLVERS_TOLERANCE
            return f"x is within rtol = {self._rtol:g} of a minimizer"
        if self._is_within_the_solvers_tolerance(check, newton):
            self.forgone = FORGONE_MARGIN * max(newton.decrease, point.noise)
            return WITHIN_THE_SOLVERS_TOLERANCE
        if newton.is_complete and self._is_within_ftol(point, newton.decrease):
            self.forgone = FORGONE_MARGIN * newton.decrease
            return f"f is within ftol = {self._ftol:g} of a minimum"
        if self._can_end_within_the_noise(check, newton):
            self.forgone = FORGONE_MARGIN * point.noise
            return within_the_noise(point)
        if not (progress.stalled and is_within_noise(check, newton, progress)):
            return None
        reason = _within_the_rounding(point)
        if self._gtol is not None:
            reason += f", although ‖g‖ = {np.linalg.norm(point.g):.2g} is above gtol"
        return reason

    def _is_within_the_solvers_tolerance(self, check: CurvatureCheck, newton: NewtonStep) -> bool:
        """The gradient comes from the solvers' equations, so it is of use where f is mostly noise."""
        point, progress = check.point, self._progress
        if progress.stalled:
            is_small = (
                newton.decrease < Objective.of(point).solver_errors_at(point).noise > round_off(point.f)
            )
        else:
            needed = newton.decrease / SHARE_OF_THE_BIAS
            is_small = self._gtol is None and self._has_reached_the_solvers_errors(point, needed)
        return is_small and newton.is_complete and (check.is_definite or _noise_is_small(check, progress))

    def _has_reached_the_solvers_errors(self, point: Point, decrease: float) -> bool:
        """Whether the gradient has ceased to fall fast, and f's solvers err by more than this decrease."""
        bias = Objective.of(point).solver_errors_at(point).bias
        return decrease < bias and self._progress.slope > FAST_CONTRACTION * self._progress.last_slope

    def _is_within_ftol(self, point: Point, decrease: float) -> bool:
        """L-BFGS-B's test, which has units. We put it to what is left to gain as well as to the last step."""
        return decrease < self._ftol * max(abs(point.f), 1.0)

    def _can_end_within_the_noise(self, check: CurvatureCheck, newton: NewtonStep) -> bool:
        """A limited-memory run would take long to stall, since its gradient goes on shrinking."""
        point, progress = check.point, self._progress
        if not (self._gtol is None and progress.limited_memory and newton.is_complete):
            return False
        if not (_is_below_the_noise(newton.decrease, point) and _noise_is_small(check, progress)):
            return False
        return progress.stalled or self._hides_nothing(
            check, newton, lambda step: step.decrease / point.noise
        )

    def _hides_nothing(self, check: CurvatureCheck, newton: NewtonStep, error: ErrorOfStep) -> bool:
        """Whether Newton's step would still pass, with all that it may have missed along a flat direction."""
        worst = check.worst_error(newton, error)
        self._may_hide_more_above = math.inf if worst <= 1 else self._slope_that_could_pass(worst)
        return worst <= 1

    def _slope_that_could_pass(self, error: float) -> float:
        """The error shrinks with the gradient, and must come down to 1."""
        return self._progress.slope * min(max(1 / (error or 1.0), 1e-4), 0.5)

    def _magnitudes_if_within_rtol(self, check: CurvatureCheck, newton: NewtonStep) -> Vector | None:
        """What rtol is relative to, if the Newton steps shrink and all that remains of them is within it.

        Steps that shrink by a factor q add up to 1/(1 − q) times the first.
        """
        point, progress, rtol = check.point, self._progress, self._rtol
        distance = largest(newton.s / check.sizes)
        distance_before = max(progress.move.length if progress.move else 0.0, self._last_distance)
        self._last_distance = distance
        q = distance / distance_before if distance_before else math.inf

        least: Vector | float = LEAST_MAGNITUDE
        if progress.limited_memory:
            # Among many variables some are small by chance, and each digit of theirs would cost many steps.
            least, q = max(LEAST_MAGNITUDE, float(np.mean(np.abs(point.x) / check.sizes))), 0.0
        elif point.x.size >= MANY_VARIABLES:
            least = _typical_magnitudes(check)
        magnitudes = np.maximum(np.abs(point.x), least * check.sizes)

        # The step in multiples of rtol, relative to each variable's size and to its value.
        error_by_size, error = distance / rtol, largest(newton.s / magnitudes) / rtol
        has_lingered = self._short_steps >= MANY_SHORT_STEPS
        if has_lingered or (error_by_size < 1 - q < error and _is_lost_in_rounding(newton, point)):
            # Some variable is near 0, and more of its digits cannot be had.
            magnitudes, error = check.sizes, error_by_size
        self._look_again_below = self._slope_that_could_pass(error)

        if not newton.decrease <= max(rtol**2 * (progress.f0 - point.f), point.noise):
            return None
        contracts = q < SLOWEST_CONTRACTION and progress.slope < SLOWEST_CONTRACTION * progress.last_slope
        if has_lingered:
            is_within = error <= 1
        elif progress.limited_memory:  # Its steps shrink too unevenly to give a factor q.
            is_within = newton.is_complete and error <= 1
        else:
            is_within = newton.is_complete and contracts and error <= 1 - q
        return magnitudes if is_within else None


def _typical_magnitudes(check: CurvatureCheck) -> Vector:
    """For each variable, in its size, the move that changes f as much as a typical variable's value does.

    A variable that is small by chance is measured against that. One that is small by its units is not,
    since f curves all the more in it.
    """
    values = np.abs(check.point.x) / check.sizes
    curvatures = check.diagonal_magnitudes() * check.sizes**2
    moves = np.sqrt(positive_median(curvatures * values**2) / curvatures)
    return np.fmax(np.fmin(moves, positive_median(values)), LEAST_MAGNITUDE)


def _is_lost_in_rounding(newton: NewtonStep, point: Point) -> bool:
    return newton.decrease <= max(point.noise / CLEAR, squared_rounding(term_size(point.x, point.H)))
