"""Holds the derivative by each variable against differences, in a number of calls that does not grow with n.

Along one direction, a variable with a large effect on f would drown an error in the slope of another. So
variables are grouped by their effect, and within a group each takes a step that has the same effect.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from trustopt._core import EPS, Vector
from trustopt._tracer.generic_points import irregular

STEP_SHARES = (0.4, 0.1, 0.01)
"""Of the way from the middle to either end. The long step clears noise and a cache's tolerance."""
TOLERANCE = 1e-3
"""Of one variable's effect. It is far above the error of a difference, and far below that of a wrong rule."""
SAME_ERROR = 0.3
"""A wrong slope is off by the same amount at two steps, to within this share. Noise and kinks are not."""
MOST_ROUGHNESS = 0.1
"""Of a difference. If the values are rougher than this, the step is too long or too short to show a slope."""
ROUNDINGS = 100
"""A difference may be off by this many roundings of f."""
LEAST_EFFECT = 1e6
"""In roundings of f. A step is not shortened to a smaller effect than this."""
GROUP_RATIO, MOST_GROUPS = 100.0, 4
"""The effects in one group differ by up to this factor, or by more if there would be too many groups."""


class Segment(NamedTuple):
    """All points that a test uses lie in the box between x and a point near it, and so within any bounds."""

    middle: Vector
    half: Vector

    @classmethod
    def between(cls, x: Vector, nearby: Vector) -> Segment:
        return cls((x + nearby) / 2, (nearby - x) / 2)

    def refutes(
        self, fun: Callable[[Vector], Vector], centre: Vector, slopes: Vector, precision: float = EPS
    ) -> bool:
        """Whether differences show that `slopes` is not the gradient of `fun(x) @ irregular(m)`.

        `fun` gives m numbers, and `centre` is its value at the middle. If all is well, each group of
        variables takes 2 or 4 calls. Where `fun` is not finite there is no evidence either way.
        """
        slopes_known = np.isfinite(slopes)
        slopes, half = np.where(slopes_known, slopes, 0.0), np.where(slopes_known, self.half, 0.0)
        rounding = precision * (np.abs(centre).max(initial=0) + np.abs(slopes * self.middle).max())
        least = min(LEAST_EFFECT, precision**-0.4) * rounding
        return any(
            _Line(fun, self.middle, centre, direction, slopes, effect, precision).is_refuted()
            for direction, effect in _balanced_directions(half, slopes, least)
        )


def _balanced_directions(half: Vector, slopes: Vector, least: float) -> Iterator[tuple[Vector, float]]:
    """A direction for each group, with the effect that one of its variables has along it."""
    effects = np.maximum(np.abs(slopes * half), max(least, 1e-300))
    if not (moving := half != 0).any():
        return
    depths = np.log(effects[moving].max()) - np.log(effects)
    width = max(np.log(GROUP_RATIO), 1.001 * depths[moving].max() / MOST_GROUPS)
    groups = np.where(moving, depths // width, -1)
    for group in range(MOST_GROUPS):
        if (members := groups == group).any():
            effect = float(effects[members].min())
            # Unequal shares keep the errors of two variables from cancelling.
            yield np.where(members, half * (effect / effects) * irregular(half.size)[::-1], 0.0), effect


class _Line(NamedTuple):
    fun: Callable[[Vector], Vector]
    middle: Vector
    centre: Vector
    direction: Vector
    slopes: Vector
    effect: float
    precision: float

    def is_refuted(self) -> bool:
        """Whether two lengths of step measure the same error, and none shows the slope to be right."""
        earlier = np.nan
        for share in STEP_SHARES:
            error = self._error(share)
            if error == 0:
                return False
            if abs(error - earlier) < SAME_ERROR * abs(error):
                return True
            earlier = error
        return False

    def _error(self, share: float) -> float:
        """The measured slope less the claimed one: 0 if they agree, and NaN if the difference cannot tell."""
        weights = irregular(self.centre.size)

        def rises(k: int) -> tuple[Vector, Vector, float]:
            before, after = (self.middle + sign * k * share * self.direction for sign in (-1, 1))
            return (
                self.fun(before) - self.centre,
                self.fun(after) - self.centre,
                float(self.slopes @ (after - before)),
            )

        before, after, claimed = rises(1)
        moved = (before != 0) | (after != 0)
        rounding = (
            ROUNDINGS * self.precision * np.linalg.norm(self.centre[moved] if moved.any() else self.centre)
        )
        allowed = TOLERANCE * share * self.effect + rounding
        if abs((after - before) @ weights - claimed) <= allowed:
            return 0.0
        far_before, far_after, far_claimed = rises(2)
        change = (8 * (after - before) - (far_after - far_before)) / 6
        error = float(change @ weights) - (8 * claimed - far_claimed) / 6
        if abs(error) <= allowed:
            return 0.0
        # The fourth difference measures what a kink or noise can do to the first.
        roughness = 2 * np.linalg.norm(far_before + far_after - 4 * (before + after))
        is_clear = roughness + allowed < abs(error) and roughness < MOST_ROUGHNESS * np.linalg.norm(change)
        return error / share if is_clear else np.nan
