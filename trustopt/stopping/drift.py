"""Is the run only on its way to infinity, along a valley whose floor never rises again?

Far out in such a valley the slope is lost in the noise, and every local test is passed. What gives it away is
the way that the run came: each doubling of x gained less than the one before, and it follows the floor.
"""

from itertools import pairwise

import numpy as np

from trustopt._core import Vector, largest
from trustopt._objectives.rounding import CLEAR, noise_at_least
from trustopt.stopping.progress import Doubling, Progress
from trustopt.stopping.second_order import CurvatureCheck

ALONG_THE_FLOOR = 1e-2
"""Along a valley's floor, the curvature is below this share of what the variables have one by one."""
HIDDEN = 1e7
"""A doubling that gained this many times the noise was still well in view, and so is whatever lies ahead."""
NEXT_TO_NOTHING = 1e-2
"""A share of f's whole fall."""
LOCATED = 1e-3
"""A Newton step below this share of x has located a minimizer."""


def gains_are_dying(doublings: list[Doubling], noise: float) -> bool:
    """Towards a distant minimizer, each doubling of x gains more than the last."""
    gains = [before.f - after.f for before, after in pairwise(doublings)]
    return len(gains) >= 3 and all(after - before <= CLEAR * noise for before, after in pairwise(gains))


def went_far_for_nothing(progress: Progress, f: float) -> bool:
    """Whether the last half of the way gained next to nothing beside the first."""
    return progress.f_half_way - f < NEXT_TO_NOTHING * (progress.f0 - f)


def drift(x: Vector, earlier: Vector) -> Vector:
    """The tangent at x of the way from `earlier`. Such valleys are power laws, and straight in logarithms."""
    same_sign = x * earlier > 0
    way = np.where(same_sign, x * np.log(np.abs(x / earlier)), x - earlier)
    return way / (largest(way / np.maximum(np.abs(x), np.abs(way) + 1e-300)) or 1.0)


def runaway_variable(found: CurvatureCheck, doublings: list[Doubling], stalled: bool) -> int | None:
    """The variable that leads the way to infinity, or None if the run is not on such a way."""
    if not gains_are_dying(doublings, found.point.noise):
        return None
    if doublings[-2].f - doublings[-1].f > HIDDEN * noise_at_least(found.point, found.stiffness):
        return None
    x, H, earlier = found.point.x, found.point.H, doublings[-2].x
    if (heading := found.heading()) is None:
        if not stalled:
            return None
    elif found.is_strict and largest(heading / np.where(x == 0, found.sizes, x)) < LOCATED:
        return None
    v = drift(x, earlier)
    if not abs(v @ (H @ v)) <= ALONG_THE_FLOOR * (found.uncoupled_curvatures() @ v**2):
        return None
    return int(np.argmax(np.abs(x) / np.maximum(np.abs(doublings[0].x), 1e-3 * found.sizes)))
