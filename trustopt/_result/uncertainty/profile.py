"""Confidence intervals from profiles: f along one parameter, minimized over all the others.

A profile is measured by ζ, the square root of twice the rise in f, in units of the residuals' variance. For
a linear model ζ is the distance from the estimate in standard errors, and for others it is nearly straight,
so a root finder needs few refits.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeWarning, brentq

from trustopt._core import Vector, largest
from trustopt._core.box import Box
from trustopt._core.warnings import warn
from trustopt._result.uncertainty.edges import RUN_OFF, may_be_overflow
from trustopt._result.uncertainty.refits import Effort, Refits

FARTHEST = 1e12
"""An end that is not reached within this many times the first step counts as infinite."""
END_ACCURACY = 1e-6
"""The accuracy of an end, relative to its distance from the estimate."""
AS_PREDICTED = 0.5
"""A step continues the path if its rise in ζ is within this fraction of the prediction."""
STRAIGHT = 0.05
"""A step across 0 must be within this fraction, which shows that the profile is a parabola."""
FIRST_OVERSHOOT, LAST_OVERSHOOT = 1.02, 1.1
"""The first step, and any later one that aims at the end, go this far past it so as to bracket it."""
BLIND_STEP = 0.1
"""Without a standard error, the first step is this fraction of the estimate."""
STEP_GROWTH = 1.5
"""While the steps succeed, the factor by which they grow itself grows by this."""
NEGLIGIBLE_ZETA = 0.01
"""A change in ζ that the errors of the refits could make, and that moves no end."""
NEAR_ZERO = 1e-3
"""A profile that is no parabola comes this near to 0, as a fraction of the estimate, before it crosses."""
MOST_HALVINGS = 3
"""A profile that still falls over a step halved so often does fall, and has not skipped a ridge."""
LEVEL_OVER, LEVEL_RISE = 30, 0.03
"""A profile has levelled off if the distance grew by the first factor, and ζ by less than the second."""
LEVEL_BEYOND = 1e5
"""A profile that is level after this many first steps stays level, until rounding makes it rise."""
OTHER_BRANCH = 0.05
"""A refit from another start that is this much lower in ζ shows that the path had lost the valley."""
MOST_BRANCHES = 4
"""The fits of other profiles from which one end is refitted, at most."""
LEAP = 2.0
"""A refit has left the path if it misses its predicted place by this many times the predicted move, and by
more than a standard error."""
MOST_LEAPS = 8
"""After this many on one walk they are accepted, since a parameter that runs off leaps at every step."""
LOWER_MINIMUM = 0.1
"""A refit whose ζ would be this far below 0 has found a minimum that is worth a warning."""
ROUNDING = 1e-12
"""Errors below this fraction of the parameters' sizes come from data that have no noise."""
SAME_POINT = 1e-5
"""A lower point within this fraction of x is the same minimizer, with more digits, as on exact data."""
FAR_LOWER = 0.3
"""A minimum whose ζ is below 0 by this fraction of the quantile would move the ends by 5%."""
WELL_INSIDE = 0.9
"""Below this fraction of the quantile, ζ only has to show the way, so a refit need not converge."""
SETTLED_OVER = 3
"""Such a refit ends once this many steps have lowered ζ by a tenth of what is negligible."""


class LowerMinimum(Exception):
    """The path of a profile has led to a fit so much better that no interval around the estimate is right."""


class _Sample(NamedTuple):
    """A point of a profile."""

    value: float
    zeta: float
    x: Vector
    is_unfinished: bool = False
    depth: float = 0.0
    """How far ζ would be below 0, if f is lower than at the estimate."""


class Profile:
    """The profile of one parameter. `errors` are the standard errors of all, and need not be finite.

    `variance` is that of a residual, and 1 where f is a negative log-likelihood.
    """

    def __init__(
        self, refits: Refits, effort: Effort, variance: float, index: int, errors: Vector, name: str
    ) -> None:
        self._effort = effort
        self._refits, self._variance, self._index, self._name = refits, variance, index, name
        self.centre, self.error = float(refits.final.x[index]), float(errors[index])
        self._errors = errors
        self.bounds = float(refits.box.lower[index]), float(refits.box.upper[index])
        self._path = {self.centre: _Sample(self.centre, 0.0, refits.final.x)}
        """The samples that are known to lie in the estimate's own valley."""
        self._has_warned, self._leaps = False, 0
        self._well_inside = 0.0
        self._given_up_at: dict[float, float] = {}
        """For a bound toward which the refits ceased to converge, the last value at which they did."""

    def zeta(self, value: float) -> float:
        """ζ with the parameter held at `value`; inf outside f's domain."""
        if value not in self._path:
            self._path[value] = self._sample(value)
        return self._path[value].zeta

    def interval(self, quantile: float) -> tuple[float, float]:
        """Where ζ first reaches `quantile` on each side, or else the bound. NaN if the refits fail."""
        if not 0 < self._variance < math.inf:  # An exact fit, or one with no degrees of freedom left.
            is_known = self._variance == 0 and self.error != math.inf
            return (self.centre, self.centre) if is_known else self.bounds
        if self.error < math.inf and self._is_exact_to_rounding():
            low, high = np.clip(self.centre + quantile * self.error * np.array([-1, 1]), *self.bounds)
            return float(low), float(high)
        self._well_inside = WELL_INSIDE * quantile
        return self._end(self.bounds[0], quantile), self._end(self.bounds[1], quantile)

    def fits_within(self, quantile: float) -> list[Vector]:
        """The points of the path so far whose ζ is below `quantile`."""
        return [sample.x for sample in self._path.values() if sample.zeta < quantile]

    def extended(self, end: float, bound: float, quantile: float, fits: list[Vector]) -> float:
        """The `end` toward `bound`, moved on if one of these good `fits` leads to a lower branch there."""
        side, fits = math.copysign(1.0, bound - self.centre), list(fits)
        for _ in range(MOST_BRANCHES):
            beyond = [x for x in fits if (x[self._index] - end) * side > 0]
            if not beyond or end == bound:
                break
            nearest = min(beyond, key=lambda x: abs(x[self._index] - end))
            if lower := self._on_a_lower_branch(end, quantile, [nearest]):
                end = self._end(bound, quantile, lower)
            fits = [x for x in beyond if x is not nearest]
        return end

    def warn_of_unknown(self, bound: float) -> None:
        """Say why the end toward `bound` is NaN."""
        warn(
            f"The refits along {self._name} did not converge beyond {self._given_up_at[bound]:.6g}, which is "
            "still inside its interval. That end is NaN. Bound or fix the parameters that the data hardly "
            "determine, or rewrite a model that overflows there. If its domain ends there, give that bound.",
            OptimizeWarning,
        )

    def _is_exact_to_rounding(self) -> bool:
        """Whether all errors are so small that a profile would show nothing but rounding."""
        final = self._refits.final
        sizes = np.fmax(final.objective.sizes.typical, np.abs(final.x))
        # The typical sizes may be those of a start that was far too large, so they cannot decide alone.
        has_all_digits = (self._errors > 0) & (self._errors < ROUNDING * np.abs(final.x))
        return bool(has_all_digits.any() and not (self._errors > ROUNDING * sizes).any())

    def _end(self, bound: float, quantile: float, branch: _Sample | None = None) -> float:
        """Walk outward by continuation, and halve each step whose ζ is not as the last ones predict.

        A long step could pass a pole and land on another good fit, or lose a narrow valley. The walk begins
        at the estimate, or else on a lower `branch` that was found farther out.
        """
        has_error = 0 < self.error < math.inf
        slope = 1 / self.error if has_error else math.nan
        if has_error:
            first_step = FIRST_OVERSHOOT * quantile * self.error
        else:
            first_step = BLIND_STEP * (abs(self.centre) or 1.0)
        step, self._leaps = first_step, 0
        walked, halvings, growth = [self._path[self.centre]], 0, 2.0
        self._effort.begin_an_end()
        while not self._effort.is_used_up:
            if branch:
                walked, halvings, far = [walked[0], branch], 0, abs(branch.value - self.centre)
                slope, step, branch = branch.zeta / far, far / 10, None
            last = walked[-1]
            distance, room = abs(last.value - self.centre), abs(bound - last.value)
            is_far_and_level = has_error and distance > LEVEL_BEYOND * first_step and self._is_level(walked)
            if not room or is_far_and_level or distance > FARTHEST * first_step:
                return bound
            step = min(step, room)
            value = bound if step == room else last.value + math.copysign(step, bound - last.value)
            rise = slope * step
            new = self._sample(value, last.zeta + _largest_allowed_rise(rise))
            is_shortest = step <= max(
                END_ACCURACY * distance, 4 * math.ulp(last.value), first_step / FARTHEST**2
            )
            if not (is_shortest or self._follows(walked, new, rise, quantile, halvings)):
                if new.is_unfinished and halvings >= MOST_HALVINGS and self._is_level(walked):
                    return bound
                step, halvings = self._shortened(step, last, new, quantile), halvings + 1
                continue
            if new.depth > FAR_LOWER * quantile:
                raise LowerMinimum(new.x)
            self._path[value] = new
            if new.zeta >= quantile:
                end = value if is_shortest else self._crossing(last.value, value, quantile)
                if len(walked) > 1:
                    starts = self._beyond_infinity(self._path[end].x) or [self._refits.final.x]
                    branch = self._on_a_lower_branch(end, quantile, starts)
                if branch:
                    continue
                has_failed = new.is_unfinished and new.zeta < 10 * quantile
                if is_shortest and (
                    has_failed or may_be_overflow(self._refits.final, new.x, self._index, first_step)
                ):
                    break
                return end
            walked.append(new)
            slope = (new.zeta - last.zeta) / step
            is_bending_up = new.zeta - last.zeta > max(rise, 0) * (1 + AS_PREDICTED / 2) + NEGLIGIBLE_ZETA
            growth = 1.0 if is_bending_up or halvings else STEP_GROWTH * growth
            to_the_end = LAST_OVERSHOOT * (quantile - new.zeta) / slope if slope > 0 else math.inf
            step, halvings = min(growth * step, max(to_the_end, 0.01 * step)), 0
        self._given_up_at[bound] = walked[-1].value
        return math.nan

    def _follows(
        self, walked: list[_Sample], new: _Sample, rise: float, quantile: float, halvings: int
    ) -> bool:
        """Whether `new` continues the path so far, given the predicted `rise` in ζ, which may be NaN."""
        last = walked[-1]
        actual = new.zeta - last.zeta
        is_straight = abs(actual - rise) <= STRAIGHT * rise
        if self._crosses_zero(last, new) and not is_straight:
            ends_on_a_bound = new.value == 0 and 0 in self.bounds
            return ends_on_a_bound and new.zeta < quantile
        if last.value != self.centre:
            # Near the end, a leap may have passed over values that are outside the interval.
            is_near_the_end = max(new.zeta, last.zeta + rise) > quantile / 2
            if is_near_the_end and self._has_leapt(walked[-2], last, new):
                return False
            does_not_fall = actual >= min(rise, 0) * (1 + AS_PREDICTED) - NEGLIGIBLE_ZETA
            return actual <= _largest_allowed_rise(rise) and (does_not_fall or halvings >= MOST_HALVINGS)
        # The rest is about the first step, whose prediction rests on the standard error alone.
        if math.isnan(rise):
            return new.zeta < quantile / 2
        if new.zeta < NEGLIGIBLE_ZETA:
            return True
        if not (abs(actual - rise) <= AS_PREDICTED / 2 * rise or new.zeta < 10 * NEGLIGIBLE_ZETA):
            return False
        # A long first step may meet its prediction by chance, so its midpoint must do so too.
        middle = self._sample((last.value + new.value) / 2)
        if self._has_leapt(last, middle, new):
            return False
        return middle.zeta <= (1 + AS_PREDICTED) * new.zeta / 2 + NEGLIGIBLE_ZETA

    def _has_leapt(self, before: _Sample, last: _Sample, new: _Sample) -> bool:
        """Whether `new` is far from the line through the other two, as when two components swap labels."""
        predicted = (last.x - before.x) * (new.value - last.value) / (last.value - before.value)
        scales = np.where(self._errors > 0, self._errors, np.inf)
        has_leapt = largest((new.x - last.x - predicted) / scales) > max(
            1.0, LEAP * largest(predicted / scales)
        )
        self._leaps += has_leapt
        return has_leapt and self._leaps <= MOST_LEAPS

    def _shortened(self, step: float, last: _Sample, new: _Sample, quantile: float) -> float:
        """The step to try after this one has failed."""
        # A first step from a huge standard error can overshoot by orders of magnitude.
        step /= 10 if last.value == self.centre and new.zeta > 10 * quantile else 2
        return min(step, 0.9 * abs(last.value)) if self._crosses_zero(last, new) else step

    def _on_a_lower_branch(self, end: float, quantile: float, starts: list[Vector]) -> _Sample | None:
        """Look for a better fit at a supposed end, as when two components can swap roles.

        If there is one, the end is still inside the interval, and the path goes on from that fit.
        """
        found = min((self._refit(end, start) for start in starts), key=lambda sample: sample.zeta)
        if not found.zeta < quantile - OTHER_BRANCH:
            return None
        side = end - self.centre
        self._path = {at: sample for at, sample in self._path.items() if (at - self.centre) * side <= 0}
        self._path[end] = found
        return found

    def _crosses_zero(self, last: _Sample, new: _Sample) -> bool:
        """Whether a step passes 0 from afar. Poles are often there, and a model may fit again beyond one."""
        return last.value * new.value <= 0 and abs(last.value) > NEAR_ZERO * abs(self.centre)

    def _is_level(self, walked: list[_Sample]) -> bool:
        """Whether ζ has stopped rising along the samples so far."""
        last = walked[-1]
        nearer = abs(last.value - self.centre) / LEVEL_OVER
        before = [sample for sample in walked[1:] if abs(sample.value - self.centre) <= nearer]
        return bool(before) and last.zeta - before[-1].zeta < LEVEL_RISE

    def _crossing(self, inner: float, outer: float, quantile: float) -> float:
        """The value between these two at which ζ equals `quantile`."""
        tolerance = END_ACCURACY * abs(outer - self.centre)
        return brentq(lambda value: self.zeta(value) - quantile, inner, outer, xtol=tolerance, disp=False)

    def _sample(self, value: float, expected: float = math.inf) -> _Sample:
        """Refit from the line through the two nearest samples, and from elsewhere if ζ exceeds `expected`."""
        side = [
            sample
            for sample in self._path.values()
            if sample.zeta < math.inf and (sample.value - self.centre) * (value - self.centre) >= 0
        ]
        nearest, *others = sorted(side, key=lambda sample: abs(sample.value - value))
        if not others:
            return self._refit(value, nearest.x)
        fraction = (value - nearest.value) / (others[0].value - nearest.value)
        found = self._refit(value, nearest.x + fraction * (others[0].x - nearest.x))
        if found.zeta < math.inf and not found.zeta > expected:
            return found
        starts = self._beyond_infinity(found.x) if found.is_unfinished else []
        retries = [self._refit(value, start) for start in starts or [nearest.x]]
        return min(found, *retries, key=lambda sample: sample.zeta)

    def _beyond_infinity(self, end: Vector) -> list[Vector]:
        """If some parameters have run off, starts at which they have the other sign.

        That is how two components pass through each other. The others move a little, to either side.
        """
        x = self._refits.final.x
        has_run_off = abs(end) > RUN_OFF * abs(x)
        has_run_off[self._index] = False
        if not has_run_off.any():
            return []
        return [np.where(has_run_off, -x, end + side * (end - x)) for side in (0.5, -0.5)]

    def _refit(self, value: float, start: Vector) -> _Sample:
        """Minimize from `start` with the parameter held at `value`."""
        refits, index = self._refits, self._index
        lower, upper = refits.box.lower.copy(), refits.box.upper.copy()
        start = refits.box.project(start).copy()
        lower[index] = upper[index] = start[index] = value
        try:
            found = refits.refit(start, Box(lower, upper), self._is_enough)
        finally:
            refits.final.call_at_x()
        self._effort.spend(found)
        zeta, x = self._signed_zeta(found.f), refits.final.x
        if zeta < 0 and largest((found.x - x) / refits.final.objective.sizes.at(x)) < SAME_POINT:
            zeta = 0.0
        if zeta < -LOWER_MINIMUM and not self._has_warned:
            self._has_warned = True
            message = f"With {self._name} held at {value:.6g}, f is lower than at x. Fit again from there."
            warn(message, OptimizeWarning)
        return _Sample(value, max(zeta, 0.0), found.x, found.is_unfinished, max(-zeta, 0.0))

    def _signed_zeta(self, f: float) -> float:
        """ζ for this value of f. It is negative below the estimate's, and inf outside f's domain."""
        square = 2 * (f - self._refits.f) / self._variance
        return math.copysign(math.sqrt(abs(square)), square) if square < math.inf else math.inf

    def _is_enough(self, values: Sequence[float]) -> bool:
        """Whether a refit has shown its point to be well inside the interval, and ζ has all but settled.

        Where another parameter runs off or is not determined, ζ settles long before x does.
        """
        zeta = self._signed_zeta(values[-1])
        if abs(zeta) < NEGLIGIBLE_ZETA / 10:
            return True
        if not (zeta < self._well_inside and len(values) > SETTLED_OVER):
            return False
        return self._signed_zeta(values[-1 - SETTLED_OVER]) - zeta < NEGLIGIBLE_ZETA / 10


def _largest_allowed_rise(predicted: float) -> float:
    return max(predicted, 0) * (1 + AS_PREDICTED) + NEGLIGIBLE_ZETA
