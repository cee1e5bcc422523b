"""Checks the derivative by each variable against differences, in a number of calls that is fixed for all n.

A variable's *effect* is the change in f that its slope predicts over its step.
Along one direction, a variable with a large effect on f would drown an error in the slope of another. So
variables are grouped by their effect, and within a group each takes a step that has the same effect.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from trustopt._core import EPS, Vector
from trustopt._tracer.generic_points import irregular

STEP_FRACTIONS = (0.4, 0.1, 0.01)
"""The steps, as fractions of half the segment. The long one clears noise and a cache's tolerance."""
TOLERANCE = 1e-3
"""A slope may be off by this fraction of its variable's effect.

That is far above the error of a difference, and far below that of a wrong rule.
"""
SAME_ERROR = 0.3
"""A wrong slope is off by the same amount at two steps, to within this fraction. Noise and kinks are not."""
MOST_ROUGHNESS = 0.1
"""If the values are rougher than this fraction of their difference, the step cannot show a slope."""
ROUNDINGS = 100
"""A difference may be off by this many roundings of f."""
LEAST_EFFECT = 1e6
"""A step is not shortened to a smaller effect than this many roundings of f."""
LEAST_EFFECT_POWER = 0.4
"""If f has fewer digits than a float, the least effect uses this fraction of them."""
WITHIN_A_STEP = (1.0, 0.618, -0.271)
"""Fractions of a step. They are uneven, so that no period of f fits them all."""
SHARE_OF_THE_ERROR, SHORTENING = 0.05, 1e-2
"""If a slope varies by this share of its supposed error, the steps are shortened by the second factor."""
TINY = 1e-300
"""Takes the place of an effect of 0, whose logarithm is needed."""
GROUP_RATIO, MOST_GROUPS = 100.0, 4
"""The effects in one group differ by up to this factor, or by more if there would be too many groups."""


class Segment(NamedTuple):
    """The segment from x to a point near it.

    All points that a test uses lie in the box that it spans, and so within any bounds.
    """

    middle: Vector
    half: Vector
    is_among_ripples: bool = False
    """Whether a longer segment passed over ripples of f. Then steps that cannot tell are still too long."""

    @classmethod
    def between(cls, x: Vector, nearby: Vector) -> Segment:
        return cls((x + nearby) / 2, (nearby - x) / 2)

    def refutes(
        self,
        fun: Callable[[Vector], Vector],
        centre: Vector,
        slopes: Vector,
        precision: float = EPS,
        slopes_at: Callable[[Vector], Vector | None] | None = None,
    ) -> bool:
        """Whether differences show that `slopes` is not the gradient of `fun(x) @ irregular(m)`.

        `fun` gives m numbers, and `centre` is its value at the middle. If all is well, each group of
        variables takes 2 or 4 calls. Where `fun` is not finite there is no evidence either way.
        `slopes_at` gives the claimed slopes at other points, and shows if the steps pass over ripples of f.
        """
        slopes_known = np.isfinite(slopes)
        slopes, half = np.where(slopes_known, slopes, 0.0), np.where(slopes_known, self.half, 0.0)
        rounding = precision * (np.abs(centre).max(initial=0) + np.abs(slopes * self.middle).max())
        least = min(LEAST_EFFECT, precision**-LEAST_EFFECT_POWER) * rounding
        for direction, effect in _balanced_directions(half, slopes, least):
            line = _Line(fun, self.middle, centre, direction, slopes, effect, precision)
            error = line.confirmed_error()
            if error == 0 or (np.isnan(error) and not self.is_among_ripples):
                continue
            if not (np.isnan(error) or (slopes_at and line.spans_ripples(slopes_at, error))):
                return True
            shorter = Segment(self.middle, SHORTENING * self.half, is_among_ripples=True)
            has_room = (np.abs(shorter.half) > ROUNDINGS * precision * np.abs(self.middle)).any()
            return bool(has_room) and shorter.refutes(fun, centre, slopes, precision, slopes_at)
        return False


def _balanced_directions(half: Vector, slopes: Vector, least: float) -> Iterator[tuple[Vector, float]]:
    """A direction for each group, with the effect that one of its variables has along it."""
    effects = np.maximum(np.abs(slopes * half), max(least, TINY))
    if not (moving := half != 0).any():
        return
    depths = np.log(effects[moving].max()) - np.log(effects)
    # The width is a little more than needed, so that the smallest effect still falls in the last group.
    width = max(np.log(GROUP_RATIO), 1.001 * depths[moving].max() / MOST_GROUPS)
    groups = np.where(moving, depths // width, -1)
    for group in range(MOST_GROUPS):
        if (members := groups == group).any():
            effect = float(effects[members].min())
            # Unequal fractions keep the errors of two variables from cancelling.
            yield np.where(members, half * (effect / effects) * irregular(half.size)[::-1], 0.0), effect


class _Line(NamedTuple):
    """The test along one direction through `middle`, where `fun` has the value `centre`."""

    fun: Callable[[Vector], Vector]
    middle: Vector
    centre: Vector
    direction: Vector
    slopes: Vector
    effect: float
    precision: float

    def confirmed_error(self) -> float:
        """The error that two lengths of step both measure. 0 if one bears the slope out, and else NaN."""
        earlier = np.nan
        for fraction in STEP_FRACTIONS:
            error = self._error(fraction)
            if error == 0 or abs(error - earlier) < SAME_ERROR * abs(error):
                return error
            earlier = error
        return np.nan

    def spans_ripples(self, slopes_at: Callable[[Vector], Vector | None], error: float) -> bool:
        """Whether the claimed slope varies within the shortest step, by enough to explain the error.

        Steps in proportion to a date pass over many periods of f, and measure only the slope of their trend.
        """
        others = (slopes_at(self.middle + t * STEP_FRACTIONS[-1] * self.direction) for t in WITHIN_A_STEP)
        changes = [(other - self.slopes) @ self.direction for other in others if other is not None]
        return any(abs(change) > SHARE_OF_THE_ERROR * abs(error) for change in changes)

    def _error(self, fraction: float) -> float:
        """The measured slope less the claimed one: 0 if they agree, and NaN if the difference cannot tell."""
        weights = irregular(self.centre.size)

        def differences(k: int) -> tuple[Vector, Vector, float]:
            before, after = (self.middle + sign * k * fraction * self.direction for sign in (-1, 1))
            return (
                self.fun(before) - self.centre,
                self.fun(after) - self.centre,
                float(self.slopes @ (after - before)),
            )

        before, after, claimed = differences(1)
        moved = (before != 0) | (after != 0)
        rounding = (
            ROUNDINGS * self.precision * np.linalg.norm(self.centre[moved] if moved.any() else self.centre)
        )
        allowed = TOLERANCE * fraction * self.effect + rounding
        if abs((after - before) @ weights - claimed) <= allowed:
            return 0.0
        # The central difference disagrees, so go on to one of fourth order.
        far_before, far_after, far_claimed = differences(2)
        change = (8 * (after - before) - (far_after - far_before)) / 6
        error = float(change @ weights) - (8 * claimed - far_claimed) / 6
        if abs(error) <= allowed:
            return 0.0
        # The fourth difference measures what a kink or noise can do to the first.
        roughness = 2 * np.linalg.norm(far_before + far_after - 4 * (before + after))
        is_clear = roughness + allowed < abs(error) and roughness < MOST_ROUGHNESS * np.linalg.norm(change)
        return error / fraction if is_clear else np.nan
