"""Tells from values alone how f comes to be level: like exp(−x), which has no minimum, or like max(0, x)².

Going out from the level region, the change in f grows a thousandfold over one stretch, and again over the
next. On a tail the second stretch is no longer than the first. Beside a hinge it is far longer.
"""

import math
from collections.abc import Callable

GROWTH = 1e3
"""The factor by which the change grows over each stretch."""
LONGER = 4.0
"""Beside a hinge of power p, the second stretch is the p-th root of GROWTH times the first: 5.6 for p = 4."""
FAINTEST = 1e-12
"""The first stretch begins where f has changed by this share of its change far out, or by its noise."""
MOST_EXTENSIONS, MOST_HALVINGS = 8, 60


def dies_away(change: Callable[[float], float], end: float, noise: float) -> bool:
    """Whether the change in f, which is within the noise at 0 and beyond it at `end`, has a tail.

    A function that never changes much is taken to have one. A jump, or the edge of its domain, is none.
    """
    for _ in range(MOST_EXTENSIONS):
        if not (far := abs(change(end))) < GROWTH**3 * noise:
            break
        end *= 1.5
    else:
        return True
    least = max(noise, FAINTEST * far if far < math.inf else 0.0)
    first, second, third = (_crossing(change, end, least * GROWTH**k) for k in range(3))
    return third - second < LONGER * (second - first)


def _crossing(change: Callable[[float], float], end: float, level: float) -> float:
    """By bisection, a distance at which the change is between `level` and twice that."""
    start = 0.0
    for _ in range(MOST_HALVINGS):
        size = abs(change(middle := (start + end) / 2))
        start, end = (middle, end) if size < level else (start, middle)
        if level <= size <= 2 * level:
            break
    return end
