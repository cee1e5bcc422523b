"""A record of how a run is going, and the decision that it has stalled."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import ddot

from trustopt._core import SMALL, Exit, Vector, largest
from trustopt._core.box import Mask
from trustopt._core.move import Move
from trustopt._core.state import Point, State, Trial, round_off
from trustopt._linalg.limited_bfgs import LimitedMemoryHessian
from trustopt._objectives.objective import Objective
from trustopt._objectives.rounding import CLEAR, noise_at_most, term_size

# The length of a step is its largest change in a variable, relative to that variable's size.
LOCAL_STEP = 1e-2
"""Over a shorter step, a model with a right gradient should predict the decrease in f fairly well."""
SHORT_STEP = 1e-6
"""Over a shorter step, a smooth f follows its model to within rounding."""
TINY_STEP = 1e-10
"""Over a shorter step, so does an f with a kink."""
STEP_IN_THE_LAST_DIGITS, STEP_IN_THE_LAST_BIT = 1e-13, 1e-15
"""The first hardly changes x, and the second may not change it at all."""
POOR_RATIO = 0.25
WELL_MEASURED = 1e3
"""A decrease of this many times the noise is known to three digits."""
NEGLIGIBLE_DOUBLING = 1e-10
"""A doubling of x is futile if it gains less than this fraction of f, and of the run's decrease."""
LEAST_VALUE = 1e-140
"""A little below this, the squares of the slopes on an exponential tail underflow."""
LEVEL = 1e-9
"""When this fraction of the decrease is left, x has about five digits in the directions that curve well."""
STEPS_TO_LEARN = 40
"""A limited-memory model may take this many steps to learn a nearly flat direction from exact gradients."""
NEXT_TO_NOTHING = 1e-2
"""As a fraction of the run's whole decrease."""
CREEP_WINDOW = 100
"""The number of iterations over which a run must gain more than rounding error."""
COSTLY_CREEP_WINDOW, NEARLY_ZERO = 25, 1e-10
"""Where derivatives cost calls, the window is shorter. Such a run is creeping if f has come down to this
fraction of its early value, and a whole window fails to divide it by 4."""


@dataclass(slots=True)
class AcceptedMove(Move):
    """An accepted step, with its relative length and the decrease in f that was measured."""

    length: float
    decrease: float

    def slope_errors(self, noise: float) -> Vector:
        """The most that each entry of g can be off, given how well the slopes explain the decrease."""
        return (abs(self.decrease - self.decrease_by_slopes) + CLEAR * noise) / np.abs(self.s)


class Landmark(NamedTuple):
    """A point that the run has passed, with its value."""

    x: Vector
    f: float


class PastSearch(NamedTuple):
    """The least curvature that a search has measured at x, with these variables held on their bounds."""

    least: float
    x: Vector
    held: Mask


class Extremes(NamedTuple):
    """The value of f when it last clearly decreased, and the extremes of the run since then."""

    f: float
    least_slope: float
    greatest_slope: float
    widest_radius: float


def gradient_is_falling(slope: float, length: float, last: AcceptedMove | None, seen: Extremes) -> bool:
    """Whether the step is shorter and the gradient 30% smaller: progress, even if noise in f hides it."""
    return (last is None or length < 0.95 * last.length) and slope < 0.7 * seen.least_slope


def is_leaving_a_saddle(slope: float, seen: Extremes) -> bool:
    """Whether the gradient has grown tenfold, as it does beside a saddle before f visibly decreases."""
    return slope > 10 * seen.greatest_slope


def is_futile(predicted: float, length: float, accepted: bool, noise: float) -> bool:
    """Whether a step that did not lower f was too small to have done so. A long, rejected step is not."""
    is_large_enough = predicted > CLEAR * noise and length > STEP_IN_THE_LAST_DIGITS
    return not is_large_enough or (accepted and length < SHORT_STEP)


def error_is_first_order(ratios: list[float]) -> bool:
    """Whether the last three trials were all poor, and no better for being ever shorter.

    With a right gradient, 1 − ρ shrinks in step with the trial's length, and that has shrunk fourfold.
    """
    if len(ratios) < 3 or -math.inf in (ratios[-3], ratios[-1]):
        return False
    return 1 - ratios[-1] > (1 - ratios[-3]) / 2


class Progress:
    """Follows one run. Call `observe` with every state.

    The run has stalled after `patience` futile iterations in a row, or when it only creeps.
    """

    def __init__(self, state: State, patience: int) -> None:
        self._objective, self._patience = Objective.of(state.point), patience
        self._sizes = self._objective.sizes
        self.x0, self.f0, self.sizes0 = state.x, state.f, self._sizes.typical
        self.underflowed: int | None = None
        """A variable whose effect on f had underflowed, until a search moved it to its value in x0."""
        self.move: AcceptedMove | None = None
        """The last accepted step."""
        self.g_before = state.point.g
        """The gradient at its start."""
        self.last_measured_move: AcceptedMove | None = None
        """The last step whose decrease was far above the noise in f."""
        self.slope_errors: Vector | float = math.inf
        """The tightest bounds on the errors in g that any such step has given. Kept only with bounds on x."""
        self.slope = self.last_slope = math.inf
        """The gradient's 1-norm, with the variables measured in their sizes: here, and at the point
        before."""
        self.doublings: list[Landmark] = []
        """The last few points at which x had grown to twice its size at the one before."""
        self.creep = 0.0
        """If the run has stalled by creeping, what the last window of iterations gained."""
        self.points = 1
        """The points that the run has accepted, with its start. Each has cost a gradient."""
        self.products = 0
        """The products with H that the steps have taken."""
        self.limited_memory: LimitedMemoryHessian | None = None
        """The model's matrix, if it is of that kind. Such a run converges only linearly."""
        self.earlier_steps: list[Vector] = []
        """The steps that led to the last two points whose number was a power of 2."""
        self.first_step: Vector | None = None
        """It keeps any symmetry of the start. Rounding may break that within a few more steps."""
        self.levelled_off = Landmark(state.x, state.f)
        """In a limited-memory run, the point since which f has hardly decreased."""
        self.past_search: PastSearch | None = None
        """The last thorough search of the curvature, which a later test may use again."""
        self._growth = 1.0
        self._f_a_window_ago, self._has_crept = math.inf, False
        self._early_f: float | None = None
        """f when a step first failed to halve it. Earlier values say more about the start than about f."""
        self._begin_at(state)

    @property
    def f_half_way(self) -> float:
        """f when x was at most half as large as it has since become; infinite if it never was."""
        return self.doublings[-2].f if len(self.doublings) > 1 else math.inf

    def has_died_away(self, f: float) -> bool:
        """Whether a limited-memory run has gone far out on a tail, until f is too small for its model."""
        return bool(self.limited_memory and len(self.doublings) > 1 and 0 < f < LEAST_VALUE * min(self.f0, 1))

    def travel(self, x: Vector) -> Vector:
        """About how far each variable has moved. A few steps count too, since it may be back at its start."""
        way = np.abs(x - self.x0)
        for s in self.earlier_steps:
            np.maximum(way, np.abs(s), out=way)
        return way

    def observe(self, state: State) -> None:
        H = state.model.H
        self.limited_memory = H if isinstance(H, LimitedMemoryHessian) else None
        if (trial := state.trial) is None:
            return
        if trial.step.exit != Exit.DETOUR:
            self._observe_trial(state, trial)
        else:
            self.move = None if trial.step.s.any() else self.move
            self._begin_at(state)

    def _begin_at(self, state: State) -> None:
        """Starts the count towards a stall anew: at the first point, and after a jump."""
        self.slope = self._slope_at(state.point)
        self._point, self.stalled = state.point, False
        self.poor_ratios: list[float] = []
        """The ratios of the latest trials, for as long as they have been both short and poor."""
        self._reset_extremes(state)

    def _slope_at(self, point: Point) -> float:
        return float(np.abs(self._objective.free_gradient(point) * self._sizes.typical).sum())

    def _reset_extremes(self, state: State) -> None:
        self._extremes, self._futile_steps = Extremes(state.f, self.slope, self.slope, state.radius), 0
        self.short_step_error = 0.0
        """The largest |actual − predicted decrease| on a short step since f last decreased: noise, or a
        kink."""
        self.tiny_step_error = 0.0
        """The same on a tiny step, where it can only be noise."""

    def _observe_trial(self, state: State, trial: Trial) -> None:
        step, before, last_move, seen = trial.step, self._point, self.move, self._extremes
        noise, accepted, growth_before = before.noise, state.accepted, self._growth
        self.products += step.products
        length = largest(step.s / self._sizes.typical)
        if length < SHORT_STEP and math.isfinite(error := abs(before.f - trial.point.f - step.decrease)):
            self.short_step_error = max(self.short_step_error, error)
            if length < TINY_STEP:
                self.tiny_step_error = max(self.tiny_step_error, error)
        is_poor = trial.ratio < POOR_RATIO and length < LOCAL_STEP
        self.poor_ratios = [*self.poor_ratios[-2:], trial.ratio] if is_poor else []
        if accepted:
            self._observe_move(state.point, trial, length, noise)

        slope = self.slope
        if state.f < seen.f - CLEAR * noise:
            self._reset_extremes(state)
        elif gradient_is_falling(slope, length, last_move, seen) or is_leaving_a_saddle(slope, seen):
            least, greatest = min(slope, seen.least_slope), max(slope, seen.greatest_slope)
            self._extremes, self._futile_steps = seen._replace(least_slope=least, greatest_slope=greatest), 0
        elif accepted and step.exit != Exit.INTERIOR and state.radius > seen.widest_radius:
            self._extremes = seen._replace(widest_radius=state.radius)  # A small region is still growing.
        else:
            self._futile_steps += is_futile(step.decrease, length, accepted, noise)
        is_unmoved = length < STEP_IN_THE_LAST_BIT and np.array_equal(trial.point.x, before.x)
        self.stalled = (
            is_unmoved or self._futile_steps >= self._most_futile_steps() or self._is_creeping(state)
        )
        self.stalled |= self._growth != growth_before and self._is_running_off(state)
        self.stalled |= self.has_died_away(state.f)

    def _most_futile_steps(self) -> int:
        if not self.limited_memory:
            return self._patience
        # The longer such a run, the longer its stretches in which neither f nor g seems to improve.
        return max(self._patience, self.points // 10, 0 if self._objective.by_differences else STEPS_TO_LEARN)

    def _observe_move(self, point: Point, trial: Trial, length: float, noise: float) -> None:
        step, before, self._point = trial.step, self._point, point
        self.points += 1
        if self.points.bit_count() == 1:
            self.earlier_steps = [*self.earlier_steps[-1:], step.s]
        least_gain = max(LEVEL * (self.f0 - point.f), CLEAR * noise)
        if self.limited_memory and self.levelled_off.f - point.f > least_gain:
            self.levelled_off = Landmark(point.x, point.f)
        if self.first_step is None:
            self.first_step = step.s
        slopes = ddot(before.g, step.s), ddot(point.g, step.s)
        self.move = AcceptedMove(step.s, step.decrease, *slopes, length, before.f - point.f)
        self.g_before = before.g
        if step.decrease > WELL_MEASURED * noise:
            self.last_measured_move = self.move
            if self._objective.domain.is_bounded:
                self.slope_errors = np.minimum(self.slope_errors, self.move.slope_errors(noise))
        if self._early_f is None and abs(point.f) > abs(before.f) / 2:
            self._early_f = point.f
        self.last_slope, self.slope = self.slope, self._slope_at(point)
        if (growth := largest(point.x / self.sizes0)) > 2 * self._growth:
            self._growth, self.doublings = growth, [*self.doublings[-3:], Landmark(point.x, point.f)]

    def _is_running_off(self, state: State) -> bool:
        """Whether a large problem's x keeps doubling for ever smaller gains, which have become negligible.

        A small problem can afford to go on until the gains are lost in rounding.
        """
        gains = [before.f - after.f for before, after in pairwise(self.doublings)]
        if state.x.size <= SMALL or len(gains) < 3 or gains != sorted(gains, reverse=True):
            return False
        return gains[-1] < NEGLIGIBLE_DOUBLING * min(abs(state.f), self.f0 - state.f)

    def _is_creeping(self, state: State) -> bool:
        """Whether the last window of iterations gained next to nothing beside the run's whole decrease.

        Near f = 0 such gains are still above the rounding in f, so a degenerate valley could otherwise take a
        million iterations.
        """
        self.creep = 0.0
        if state.nit % COSTLY_CREEP_WINDOW:  # The longer window is a multiple of it.
            return False
        is_costly = self._objective.hessian_calls() and not self.limited_memory
        if not is_costly and state.nit % CREEP_WINDOW:
            return False
        if self.limited_memory and (state.nit // CREEP_WINDOW).bit_count() > 1:
            return False  # Slow progress is normal for it, so each window is as long as all before it.
        gain, self._f_a_window_ago = self._f_a_window_ago - state.f, state.f
        if is_costly:
            creeps = 0 <= gain / 3 <= abs(state.f) <= NEARLY_ZERO * abs(self._early_f or 0.0)
        elif creeps := 0 <= gain <= round_off(self.f0 - state.f):
            creeps = gain <= noise_at_most(state.point, term_size(state.x, state.model.H))
        if self.limited_memory:  # It may need one window to learn a flat direction, and converge in the next.
            creeps, self._has_crept = creeps and self._has_crept, creeps
        self.creep = gain if creeps else 0.0
        return creeps


def went_far_for_nothing(progress: Progress, f: float) -> bool:
    """Whether the last half of the way gained next to nothing beside the first."""
    return progress.f_half_way - f < NEXT_TO_NOTHING * (progress.f0 - f)
