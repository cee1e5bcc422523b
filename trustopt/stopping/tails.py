"""Tells how f comes to be level: like exp(−x), a tail with no minimum, or like max(0, x)², a hinge."""

import math
from collections.abc import Callable
from itertools import combinations

SLOPE_DECAY = 1e-12
"""If the slope decays by this factor before it reaches 0, f has a tail. If not, it has a hinge."""
SLOPES_NEEDED = 8
"""On a tail, this many nonzero slopes that close in on the level region span that factor."""
HINGE_POWER = 5
"""Beside a hinge the slope decays too, but no faster than this power of the distance from it."""
GROWTH = 1e3
"""The factor by which the change in f grows over each of the two stretches that `dies_away` compares."""
HINGE_RATIO = 4.0
"""Beside a hinge of power p, the second stretch is the p-th root of GROWTH times the first: 5.6 for p = 4."""
LEAST_CHANGE = 1e-12
"""The first stretch begins where f has changed by this fraction of its change far out, or by its noise."""
MOST_EXTENSIONS, MOST_HALVINGS = 8, 60


def slope_dies_away(slope: Callable[[float], float]) -> bool:
    """Whether f has a tail, by its exact slope along a line. f is level at 0 and steep at 1."""
    if slope(0.0) != 0:
        return True
    edge, steep, slopes = 0.0, 1.0, {1.0: slope(1.0)}
    for _ in range(MOST_HALVINGS):
        middle = (edge + steep) / 2
        if slope_there := slope(middle):
            steep, slopes[middle] = middle, slope_there
        else:
            edge = middle
        if len(slopes) >= SLOPES_NEEDED:
            break
    return any(
        slopes[near] < slopes[far] * min(SLOPE_DECAY, ((near - steep) / (far - steep)) ** HINGE_POWER)
        for far, near in combinations(slopes, 2)
    )


def dies_away(change: Callable[[float], float], end: float, noise: float) -> bool:
    """Whether f has a tail, by its values alone. Its change is within the noise at 0, and beyond it at `end`.

    Going out from the level region, the change grows a thousandfold over one stretch, and again over the
    next. On a tail the second stretch is no longer than the first. Beside a hinge it is far longer. A
    function that never changes much is taken to have a tail. A jump, or the edge of its domain, is none.
    """
    far = abs(change(end))
    least = max(noise, LEAST_CHANGE * far if far < math.inf else 0.0)
    for _ in range(MOST_EXTENSIONS):
        if not far < GROWTH**3 * noise:
            break
        end *= 1.5
        far = abs(change(end))
    else:
        return True
    first, second, third = (_crossing(change, end, least * GROWTH**k) for k in range(3))
    return third - second < HINGE_RATIO * (second - first)


def _crossing(change: Callable[[float], float], end: float, level: float) -> float:
    """By bisection, a distance at which the change is between `level` and twice that."""
    start = 0.0
    for _ in range(MOST_HALVINGS):
        size = abs(change(middle := (start + end) / 2))
        start, end = (middle, end) if size < level else (start, middle)
        if level <= size <= 2 * level:
            break
    return end
