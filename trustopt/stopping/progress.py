"""A record of how a run is going, and the decision that it has stalled."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dasum, ddot

from trustopt._core import Exit, Vector, largest
from trustopt._core.state import Point, State, Trial, round_off
from trustopt._objectives.objective import Objective
from trustopt._objectives.rounding import CLEAR, noise_at_most, term_size

SHORT, MINUTE, LAST_DIGITS, LAST_BIT = 1e-6, 1e-10, 1e-13, 1e-15
"""Relative lengths of a step. Over a short one, a smooth f follows its model to rounding; over a minute one,
so does an f with a kink. The last two hardly change x, and may not change it at all."""
RESOLVED = 1e3
"""A decrease of this many times the noise has three digits."""
CREEP_WINDOW = 100
COSTLY_CREEP_WINDOW, COSTLY_CREEP = 25, 1e-10
"""Where calls are the cost, a run ends once f is this share of what it was, and a window leaves a quarter."""


class Move(NamedTuple):
    """An accepted step, and what f and its slope did along it."""

    s: Vector
    length: float
    """The largest change in a variable, relative to its size."""
    fall: float
    predicted: float
    slope_before: float
    slope_after: float

    def slope_errors(self, noise: float) -> Vector:
        """The most that each entry of g can be off, given how well the mean slope matches the fall."""
        misfit = abs(self.fall + (self.slope_before + self.slope_after) / 2)
        return (misfit + CLEAR * noise) / np.abs(self.s)


class Doubling(NamedTuple):
    x: Vector
    f: float


class Record(NamedTuple):
    """The extremes of a run since f last fell."""

    f: float
    least_slope: float
    greatest_slope: float
    widest_radius: float


def gradient_is_falling(slope: float, length: float, last: Move | None, record: Record) -> bool:
    """Below the noise in f, convergence still shows as shorter steps and a gradient down by 30%."""
    return (last is None or length < 0.95 * last.length) and slope < 0.7 * record.least_slope


def is_leaving_a_saddle(slope: float, record: Record) -> bool:
    """There the gradient grows tenfold before f is seen to fall."""
    return slope > 10 * record.greatest_slope


def is_futile(predicted: float, length: float, accepted: bool, noise: float) -> bool:
    """Whether a step that did not lower f was too small to have done so. A long, rejected one is not."""
    return not predicted > CLEAR * noise or not length > LAST_DIGITS or (accepted and length < SHORT)


def error_is_first_order(ratios: list[float]) -> bool:
    """Whether the last three trials were all poor, and no better for being ever shorter.

    With a right gradient, 1 − ρ shrinks in step with the trial's length, and that has fallen fourfold.
    """
    return (
        len(ratios) >= 3
        and -math.inf < ratios[-3]
        and 1 - ratios[-1] > (1 - ratios[-3]) / 2
        and ratios[-1] > -math.inf
    )


class Progress:
    """Call `observe` with every state. The run has stalled after `patience` futile iterations in a row."""

    def __init__(self, state: State, patience: int) -> None:
        self._sizes, self._patience = Objective.of(state.point).sizes, patience
        self.x0, self.f0, self.sizes0 = state.x, state.f, self._sizes.typical
        self.underflowed: int | None = None
        """A variable whose effect on f had underflowed, until a search moved it to x0."""
        self.move: Move | None = None
        """The last accepted step."""
        self.last_resolved_move: Move | None = None
        """The last one whose decrease stood well clear of the noise in f."""
        self.slope_errors: Vector | float = math.inf
        """The least of those that any such step has shown. They are kept only if there are bounds."""
        self.slope = self.last_slope = math.inf
        """The gradient's length in typical sizes, now and at the point before."""
        self.doublings: list[Doubling] = []
        """The last few points at which x had grown to twice its size at the one before."""
        self._f_earlier = math.inf
        self._f_settled: float | None = None
        """f when a step first failed to halve it. Earlier values say more of the start than of f."""
        self.creep = 0.0
        """After a stall by creeping, what the last window of iterations gained."""
        self.products, self._growth = 0, 1.0
        self._restart(state)

    @property
    def f_half_way(self) -> float:
        """f when x was at most half as large as it has since become."""
        return self.doublings[-2].f if len(self.doublings) > 1 else math.inf

    def observe(self, state: State) -> None:
        if (trial := state.trial) is None:
            return
        if trial.step.exit != Exit.DETOUR:
            self._observe_trial(state, trial)
        else:
            self.move = None if trial.step.s.any() else self.move
            self._restart(state)

    def _restart(self, state: State) -> None:
        self.slope = self._slope_at(state.point)
        self._point, self.stalled = state.point, False
        self.poor_ratios: list[float] = []
        """Of the trials since the last one that was not poor."""
        self._new_record(state)

    def _slope_at(self, point: Point) -> float:
        return dasum(Objective.of(point).free_gradient(point) * self._sizes.typical)

    def _new_record(self, state: State) -> None:
        self._record, self._futile = Record(state.f, self.slope, self.slope, state.radius), 0
        self.surprise = 0.0
        """The largest |actual − predicted| on a short step since f last fell: noise in f, or a kink."""
        self.roughness = 0.0
        """The same on a minute step."""

    def _observe_trial(self, state: State, trial: Trial) -> None:
        step, before, last, record = trial.step, self._point, self.move, self._record
        noise, accepted = before.noise, state.accepted
        self.products += step.products
        length = largest(step.s / self._sizes.typical)
        if length < SHORT and math.isfinite(surprise := abs(before.f - trial.point.f - step.decrease)):
            self.surprise = max(self.surprise, surprise)
            self.roughness = max(self.roughness, surprise if length < MINUTE else 0.0)
        self.poor_ratios = (
            [*self.poor_ratios[-2:], trial.ratio] if trial.ratio < 0.25 and length < 1e-2 else []
        )
        if accepted:
            self._observe_move(state.point, trial, length, noise)

        if state.f < record.f - CLEAR * noise:
            self._new_record(state)
        elif gradient_is_falling(self.slope, length, last, record) or is_leaving_a_saddle(self.slope, record):
            low, high = min(self.slope, record.least_slope), max(self.slope, record.greatest_slope)
            self._record, self._futile = record._replace(least_slope=low, greatest_slope=high), 0
        elif accepted and step.exit != Exit.INTERIOR and state.radius > record.widest_radius:
            self._record = record._replace(widest_radius=state.radius)  # A small region is still opening up.
        else:
            self._futile += is_futile(step.decrease, length, accepted, noise)
        unmoved = length < LAST_BIT and np.array_equal(trial.point.x, before.x)
        self.stalled = unmoved or self._futile >= self._patience or self._is_creeping(state)

    def _observe_move(self, point: Point, trial: Trial, length: float, noise: float) -> None:
        step, before, self._point = trial.step, self._point, point
        slopes = ddot(before.g, step.s), ddot(point.g, step.s)
        self.move = Move(step.s, length, before.f - point.f, step.decrease, *slopes)
        if step.decrease > RESOLVED * noise:
            self.last_resolved_move = self.move
            if Objective.of(point).domain.is_bounded:
                self.slope_errors = np.minimum(self.slope_errors, self.move.slope_errors(noise))
        if self._f_settled is None and abs(point.f) > abs(before.f) / 2:
            self._f_settled = point.f
        self.last_slope, self.slope = self.slope, self._slope_at(point)
        if (growth := largest(point.x / self.sizes0)) > 2 * self._growth:
            self._growth, self.doublings = growth, [*self.doublings[-3:], Doubling(point.x, point.f)]

    def _is_creeping(self, state: State) -> bool:
        """Whether the last window of iterations gained less than rounding would hide in f's whole fall.

        Near f = 0 each of them can still be resolved, and a degenerate valley would then take a million.
        """
        self.creep = 0.0
        if state.nit % COSTLY_CREEP_WINDOW:  # The longer window is a multiple of it.
            return False
        costly = Objective.of(state.point).hessian_calls() is not None
        if not costly and state.nit % CREEP_WINDOW:
            return False
        gain, self._f_earlier = self._f_earlier - state.f, state.f
        limit = round_off(self.f0 - state.f)
        if costly:
            creeps = 0 <= gain / 3 <= abs(state.f) <= COSTLY_CREEP * abs(self._f_settled or 0.0)
        else:
            creeps = 0 <= gain <= limit and gain <= noise_at_most(
                state.point, term_size(state.x, state.model.H)
            )
        self.creep = gain if creeps else 0.0
        return creeps
