"""Tells from values alone how f comes to be level: like exp(−x), which has no minimum, or like max(0, x)²."""

import math
from collections.abc import Callable

FAINTEST = 1e-12
"""The level region ends where f has changed by this share of its change far out, or by its noise."""
GROWTH = 1e3
"""The factor by which the change grows over the stretch that is measured."""
STEEPER_THAN_A_POWER = 200.0
"""Over three such stretches a tail grows by a further GROWTH², and a hinge of power p by about 3ᵖ."""
MOST_HALVINGS = 60


def dies_away(change: Callable[[float], float], end: float, noise: float) -> bool:
    """Whether the change in f, which is within the noise at 0 and beyond it at `end`, has a tail.

    A function that is undefined at `end` shows no tail.
    """
    for _ in range(8):  # Go on to where the change has enough digits.
        if not (far := abs(change(end))) < GROWTH**2 * noise:
            break
        end *= 1.5
    if not far < math.inf:
        return False
    least = max(noise, FAINTEST * far)
    edge, clear = (_crossing(change, end, level) for level in (least, GROWTH * least))
    if far < GROWTH * least:
        return True  # It never grows much, as a hinge would.
    return abs(change(edge + 3 * (clear - edge))) > STEEPER_THAN_A_POWER * abs(change(clear))


def _crossing(change: Callable[[float], float], end: float, level: float) -> float:
    """By bisection, a distance at which the change is between `level` and twice that."""
    start = 0.0
    for _ in range(MOST_HALVINGS):
        size = abs(change(middle := (start + end) / 2))
        start, end = (middle, end) if size < level else (start, middle)
        if level <= size <= 2 * level:
            break
    return end
