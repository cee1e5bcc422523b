"""Radius rules. Each holds only settings, so one object can serve many runs."""

import math
from dataclasses import dataclass

import numpy as np

from trustopt._core import SMALL, Exit, Quadratic, Scaled, Vector
from trustopt._core.state import State, Trial
from trustopt._linalg.limited_bfgs import ModelNorm

FIRST_RADIUS_MULTIPLE = 10.0
"""The first radius is generous, since one rejection shrinks it and growing takes many steps."""

WIDER_FROM_A_BOUND = 10.0
"""A start on a bound is seldom a guess at the answer, so its first region is this much wider."""
EXACT_MODEL, EXACT_GROWTH = 1e-9, 1e4
"""A ratio this near 1 means that f is quadratic, so the region may grow by this factor at once."""
ACCURATE_MODEL = 0.05
"""A model is accurate if the ratio is this near 1. Its error grows about in step with the length."""
SAFE_RADIUS, MOST_GROWTH = 0.3, 8.0
"""A region within this fraction of the scales holds no pole at 0, so it may grow while the accuracy lasts."""
ERROR_OF_THE_SECOND_STEP = 0.5
"""Where many variables start at 0, their scales are cautious guesses. The ratio of so short a first step
misses 1 by about the square of its length. The second radius is that at which it would miss by this much."""
POOR_RATIO, GOOD_RATIO = 0.25, 0.75
"""The textbook's ratios: below the first the region shrinks, and above the second it may grow."""
MOST_SLACK = 1e9
"""The radius stays within this many times the step's length, so that it cannot overflow in a long run."""
LEAST_FRACTION, MOST_FRACTION = 0.1, 0.5
"""The usual safeguards on an interpolated step: it must shrink, but a cubic is too rough to say by much."""

DEFAULT_FRACTION = 0.25
"""The textbook's factor, for when the cubic has no minimizer, as where f is not finite."""


@dataclass(frozen=True)
class Gould:
    """Algorithm 6.1 of Gould, Lucidi, Roma and Toint (1999), with their constants."""

    eta: float = 0.01

    def initial(self, model: Quadratic) -> float:
        return 1.0

    def judge(self, state: State, trial: Trial) -> bool:
        return trial.ratio >= self.eta

    def resize(self, state: State, trial: Trial, accepted: bool) -> float:
        if not accepted:
            return state.radius / 2
        return 2 * state.radius if trial.ratio >= 0.95 else state.radius


@dataclass(frozen=True)
class Classic:
    """The ¼, ¾ rule: Algorithm 3.1 of Leul (2018), and SciPy's."""

    eta: float = 0.15

    def initial(self, model: Quadratic) -> float:
        return 1.0

    def judge(self, state: State, trial: Trial) -> bool:
        return trial.ratio > self.eta

    def resize(self, state: State, trial: Trial, accepted: bool) -> float:
        if not accepted or trial.ratio < POOR_RATIO:
            return state.radius / 4
        if trial.ratio > GOOD_RATIO and trial.step.exit != Exit.INTERIOR:
            return 2 * state.radius
        return state.radius


@dataclass(frozen=True)
class Interpolating:
    """The default rule. It accepts a step whose ratio is above `eta`.

    After a rejection, it interpolates f along the step by a cubic, and shrinks the radius to that cubic's
    minimizer. Each radius comes from the last step's length, so no step is tried twice.
    """

    eta: float = 1e-4
    fastest: float = 3.0
    """The factor by which the radius may grow after a step that the model predicted to within 5%."""

    def initial(self, model: Quadratic) -> float:
        """The first radius: a multiple of the distance over which the gradient changes by its own size."""
        if isinstance(model.metric, ModelNorm):
            return 1.0  # That norm is scaled so that a move by the variables' sizes has about this length.
        uphill, radius = model.metric.solve(model.g), math.inf
        if 0 < (slope := math.sqrt(abs(model.g @ uphill))) < math.inf:
            change = model.H @ (uphill / slope)
            curvature = math.sqrt(abs(change @ model.metric.solve(change)))
            radius = FIRST_RADIUS_MULTIPLE * slope / (curvature or math.nan)
        if isinstance(model.metric, Scaled):
            widest = _widest_first_radius(model.g.size)
            if model.box and model.box.touches(np.zeros(model.g.size)):
                return WIDER_FROM_A_BOUND * widest
            return radius if 0 < radius < widest else widest
        return radius if 0 < radius < math.inf else 1.0

    def judge(self, state: State, trial: Trial) -> bool:
        return trial.ratio > self.eta

    def resize(self, state: State, trial: Trial, accepted: bool) -> float:
        length = trial.step.norm
        if not accepted:
            return _best_fraction(state, trial) * min(length or math.inf, state.radius)
        if trial.ratio < POOR_RATIO:
            return length / 2
        error, kept = abs(trial.ratio - 1), min(state.radius, MOST_SLACK * length)
        if error < EXACT_MODEL:
            return max(kept, EXACT_GROWTH * length)
        growth = self.fastest if error < ACCURATE_MODEL else 2 if trial.ratio > GOOD_RATIO else 1
        if trial.step.exit == Exit.BOUNDARY and isinstance(state.model.metric, Scaled):
            growth = max(growth, min(ACCURATE_MODEL / error, MOST_GROWTH, SAFE_RADIUS / length))
            if state.nit == 0 and _starts_mostly_at_zero(state.x):
                growth = max(growth, min(math.sqrt(ERROR_OF_THE_SECOND_STEP / error), EXACT_GROWTH))
        return max(kept, growth * length)


def _starts_mostly_at_zero(x0: Vector) -> bool:
    return x0.size > SMALL and int(np.count_nonzero(x0)) < x0.size / 2


def _widest_first_radius(n: int) -> float:
    """The cap on the first radius of a scaled region.

    A radius of √n lets every variable change by its whole scale. Among many variables that is too bold, so
    the cap goes over to a fraction of it.
    """
    if n == 1:
        return 0.9  # A whole scale would lead onto 0, which is often a pole.
    return min(math.sqrt(n), max(3.0, 0.3 * math.sqrt(n)))


def _best_fraction(state: State, trial: Trial) -> float:
    """Where f is least along a rejected step, by the cubic through the model and the value that was found."""
    slope = float(state.point.g @ trial.step.s)
    square = -trial.step.decrease - slope
    cube = trial.point.f - state.point.f + trial.step.decrease
    discriminant = square * square - 3 * cube * slope
    if not (0 < cube < math.inf and 0 < discriminant < math.inf):
        return DEFAULT_FRACTION
    return min(max((math.sqrt(discriminant) - square) / (3 * cube), LEAST_FRACTION), MOST_FRACTION)


@dataclass(frozen=True)
class Backtracking:
    """Armijo's rule for the line-search baselines: try the whole step, and halve it until f falls enough.

    Those solvers report the linear model's decrease, which makes the ratio test Armijo's condition.
    """

    eta: float = 0.1

    def initial(self, model: Quadratic) -> float:
        return math.inf

    def judge(self, state: State, trial: Trial) -> bool:
        return trial.ratio >= self.eta

    def resize(self, state: State, trial: Trial, accepted: bool) -> float:
        return math.inf if accepted or not trial.step.norm else trial.step.norm / 2
