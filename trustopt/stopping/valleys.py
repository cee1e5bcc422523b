"""Recognizes a run that is on its way to infinity, along a valley whose floor never rises again.

Far out in such a valley the slope is lost in the noise, and every local test is passed. But the run's
history shows it: each doubling of x gained less than the one before, and the path follows the floor.
"""

from itertools import pairwise

import numpy as np

from trustopt._core import SMALL, Vector, largest
from trustopt._objectives.rounding import CLEAR, noise_at_least
from trustopt.stopping.curvature_check import CurvatureCheck
from trustopt.stopping.progress import Landmark, Progress

ALONG_THE_FLOOR = 1e-2
"""Along a valley's floor, the curvature is below this fraction of the one that the diagonal of H would
give."""
CLEAR_GAIN = 1e7
"""If the last doubling gained this many times the noise, the local tests can be trusted with what lies
ahead."""
NEXT_TO_NOTHING = 1e-2
"""As a fraction of the run's whole decrease."""
SHORT_NEWTON_STEP = 1e-3
"""A Newton step below this fraction of x has located a minimizer."""


def gains_are_shrinking(doublings: list[Landmark], noise: float) -> bool:
    """Whether each doubling of x gained less than the last. Towards a distant minimizer, each gains more."""
    gains = [before.f - after.f for before, after in pairwise(doublings)]
    return len(gains) >= 3 and all(after - before <= CLEAR * noise for before, after in pairwise(gains))


def went_far_for_nothing(progress: Progress, f: float) -> bool:
    """Whether the last half of the way gained next to nothing beside the first."""
    return progress.f_half_way - f < NEXT_TO_NOTHING * (progress.f0 - f)


def path_tangent(x: Vector, earlier: Vector) -> Vector:
    """The tangent at x of the way from `earlier`. Such valleys are power laws, and straight in logarithms."""
    same_sign = x * earlier > 0
    way = np.where(same_sign, x * np.log(np.abs(x / earlier)), x - earlier)
    relative_length = largest(way / np.maximum(np.abs(x), np.abs(way) + 1e-300))
    return way / (relative_length or 1.0)


def runaway_variable(check: CurvatureCheck, doublings: list[Landmark], stalled: bool) -> int | None:
    """The variable that leads the way to infinity, or None if the run is not on such a way."""
    rounding = noise_at_least(check.point, check.largest_curvature)
    # Far out, a large run has not reached the floor at each doubling, so its gains are uneven.
    if not gains_are_shrinking(doublings, rounding if check.sizes.size > SMALL else check.point.noise):
        return None
    if doublings[-2].f - doublings[-1].f > CLEAR_GAIN * rounding:
        return None
    x, H, earlier = check.point.x, check.point.H, doublings[-2].x
    if (newton := check.newton_step_if_cheap()) is None:
        if not stalled:
            return None
    elif check.is_definite and largest(newton / np.where(x == 0, check.sizes, x)) < SHORT_NEWTON_STEP:
        return None
    v = path_tangent(x, earlier)
    if not abs(v @ (H @ v)) <= ALONG_THE_FLOOR * (check.diagonal_magnitudes() @ v**2):
        return None
    return int(np.argmax(np.abs(x) / np.maximum(np.abs(doublings[0].x), 1e-3 * check.sizes)))
