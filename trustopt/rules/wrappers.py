"""Radius rules that adjust another rule. Those that remember serve one run at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from trustopt._core import Exit, Hessian, Quadratic
from trustopt._core.move import Move
from trustopt._core.state import RadiusRule, State, Trial
from trustopt._linalg.limited_bfgs import LimitedMemoryHessian
from trustopt._objectives.rounding import CLEAR, noise_at_most, term_size
from trustopt.rules.ratio import safe_ratio

NEAR_ONE = 0.5
"""A ratio within this distance of 1 shows that the model has roughly predicted the decrease."""


@dataclass(frozen=True)
class Capped:
    """A rule with the user's first radius, or cap on the radius."""

    rule: RadiusRule
    first: float | None
    cap: float

    def initial(self, model: Quadratic) -> float:
        own = self.rule.initial(model)  # It also tells the rule that a run begins.
        return min(self.first or own, self.cap)

    def judge(self, state: State, trial: Trial) -> bool:
        return self.rule.judge(state, trial)

    def resize(self, state: State, trial: Trial, accepted: bool) -> float:
        return min(self.rule.resize(state, trial, accepted), self.cap)


def ratio_is_near_one(state: State, trial: Trial) -> bool:
    return abs(trial.ratio - 1) <= NEAR_ONE


class WaryOfSignChanges:
    """In a run's first steps, lets a variable reach or cross 0 only where the model has proved accurate.

    A rate, a width or a denominator that passes through 0 changes the shape of a fit. f may well be lower on
    the far side of that pole, in a basin from which there is no way back.
    """

    STEPS = 5
    """The accepted steps after which a run has chosen its basin."""
    CUT_SHORT = 0.25
    """What a step counts for if the region has cut it short, as while an amplitude grows to its size."""

    def __init__(
        self, rule: RadiusRule, is_accurate: Callable[[State, Trial], bool] = ratio_is_near_one
    ) -> None:
        self.rule, self._is_accurate = rule, is_accurate

    def initial(self, model: Quadratic) -> float:
        self._accepted = 0.0
        return self.rule.initial(model)

    def judge(self, state: State, trial: Trial) -> bool:
        x, after = state.x, trial.point.x
        if not self._accepted:
            self._x0 = x
        self._crossing_at = math.inf
        """The fraction of the step at which its last change of sign occurs, if that rejects the step."""
        if not self.rule.judge(state, trial):
            return False
        if self._accepted < self.STEPS and np.count_nonzero(crossing := x * after <= 0):
            crossing &= x * self._x0 > 0
            matters = trial.step.decrease > CLEAR * state.point.noise
            if matters and crossing.any() and not self._is_accurate(state, trial):
                self._crossing_at = float((x / (x - after))[crossing].max())
        return self._crossing_at > 1

    def resize(self, state: State, trial: Trial, accepted: bool) -> float:
        self._accepted += accepted * (self.CUT_SHORT if trial.step.exit == Exit.BOUNDARY else 1)
        if self._crossing_at <= 1:  # The next step is to end a little short of the change of sign.
            return max(0.8 * self._crossing_at, 0.25) * trial.step.norm
        return self.rule.resize(state, trial, accepted)


class Rejudged(ABC):
    """A rule that gives a rejected trial another ratio, by `revised_ratio`, and has it judged again."""

    def __init__(self, rule: RadiusRule) -> None:
        self.rule = rule
        self._revised: Trial | None = None

    @abstractmethod
    def revised_ratio(self, state: State, trial: Trial) -> float: ...

    def initial(self, model: Quadratic) -> float:
        return self.rule.initial(model)

    def judge(self, state: State, trial: Trial) -> bool:
        self._revised = None
        if self.rule.judge(state, trial):
            return True
        if trial.ratio == -math.inf:
            return False
        revised = Trial(trial.step, trial.point, self.revised_ratio(state, trial))
        if revised.ratio > trial.ratio and self.rule.judge(state, revised):
            self._revised = revised
        return self._revised is not None

    def resize(self, state: State, trial: Trial, accepted: bool) -> float:
        return self.rule.resize(state, self._revised if accepted and self._revised else trial, accepted)


class BelowTheNoise(Rejudged):
    """Judges a Newton step by the gradients at its ends, where rounding in f could hide the decrease.

    Near a minimizer, f changes with the square of the error in x, and the gradient in proportion to it. So
    the gradient can still tell a good step from a bad one when f cannot. `rule` decides all other steps.
    """

    def revised_ratio(self, state: State, trial: Trial) -> float:
        step, point = trial.step, state.point
        if step.exit != Exit.INTERIOR:
            return -math.inf
        H, factorizer = state.model.H, state.model.factorizer
        if isinstance(H, LimitedMemoryHessian):
            H = H.without_pairs()
        elif factorizer and factorizer.in_use:
            # Such a run has the matrix, while its first product would have to be compiled.
            H = Hessian.of(H.matrix())
        if max(step.decrease, trial.point.f - point.f) > noise_at_most(point, term_size(point.x, H)):
            return -math.inf
        ratio = Move.along(step, point.g, trial.point.g).decrease_by_slopes / step.decrease
        return ratio if abs(ratio - 1) < NEAR_ONE else -math.inf


class BySlopesNearTheEnd:
    """Judges the late steps of a limited-memory model by the slopes at their ends, and not by f.

    Such a run takes many steps that gain very little, and a simulation's f often has too few digits to show
    that. Source: the approximate Wolfe conditions of Hager and Zhang (2005). `rule` decides all other steps.
    """

    SMALL_CHANGE = 1e-8
    """A change in f below this fraction of both |f| and the decrease so far may be noise."""

    def __init__(self, rule: RadiusRule) -> None:
        self.rule = rule

    def initial(self, model: Quadratic) -> float:
        self._highest = -math.inf
        return self.rule.initial(model)

    def judge(self, state: State, trial: Trial) -> bool:
        self._judged, step, f = trial, trial.step, state.f
        if isinstance(state.model.H, LimitedMemoryHessian) and trial.ratio > -math.inf:
            self._highest = max(self._highest, f)
            small = self.SMALL_CHANGE * min(abs(f), self._highest - f)
            if max(step.decrease, trial.point.f - f) < small and trial.point.has_finite_gradient():
                decrease = Move.along(step, state.point.g, trial.point.g).decrease_by_slopes
                self._judged = Trial(step, trial.point, decrease / step.decrease)
        return self.rule.judge(state, self._judged)

    def resize(self, state: State, trial: Trial, accepted: bool) -> float:
        return self.rule.resize(state, self._judged, accepted)


class NonMonotone(Rejudged):
    """Accepts a rise in f that stays below the last few values, so that steps may cut across a curved valley.

    The actual and the predicted decrease are both measured from the highest of those values. That is a form
    of Algorithm 10.1.2 of Conn, Gould and Toint (2000), which Ceres uses too. It applies only while progress
    is slow. In the first steps, and while f decreases fast, almost any step would pass, and could undo the
    progress or leave the basin that the user started in. If the next step does not make up for a rise, the
    rule is monotone for a while, and for longer each time.
    """

    MEMORY = 5
    """How many values count, as in Ceres."""
    DELAY = 10
    """The accepted steps before the first rise."""
    MAX_LEAD = 15.0
    """With f this many predicted decreases below the highest value, any step would pass."""

    def initial(self, model: Quadratic) -> float:
        self._accepted, self._allowed_from = 0, self.DELAY
        self._pause = 2
        """The accepted steps for which the rule is monotone after a rise that did not pay."""
        self._recent: list[tuple[float, float]] = []
        """f, and the decrease predicted from there, at the last accepted points."""
        return super().initial(model)

    def revised_ratio(self, state: State, trial: Trial) -> float:
        if self._accepted < self._allowed_from or trial.step.exit == Exit.LENGTHENED:
            return -math.inf
        highest = self._recent.index(max(self._recent))
        reference, f = self._recent[highest][0], state.point.f
        if f > self._recent[-1][0] or reference - f > self.MAX_LEAD * trial.step.decrease:
            return -math.inf
        predicted = trial.step.decrease + sum(decrease for _, decrease in self._recent[highest:])
        # A rise must not widen the region, so its ratio is kept below that of a good step.
        return min(safe_ratio(reference, trial.point.f, predicted, state.point.noise), 0.5)

    def resize(self, state: State, trial: Trial, accepted: bool) -> float:
        if accepted:
            self._accepted += 1
            if self._recent and state.point.f > (before := self._recent[-1][0]):
                if trial.point.f < before:  # This step has made up for the rise.
                    self._pause, self._allowed_from = max(2, self._pause // 2), 0
                else:
                    self._pause *= 4
                    self._allowed_from = self._accepted + self._pause
            self._recent = [*self._recent[1 - self.MEMORY :], (state.point.f, trial.step.decrease)]
        return super().resize(state, trial, accepted)
