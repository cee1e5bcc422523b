"""Generic points near x. A start of zeros or of equal values hides many a fault that shows there."""

from __future__ import annotations

import numpy as np

from trustopt._core import Vector
from trustopt._core.box import Box

NEARBY = 0.02
"""The relative distance of the point from x."""
ALTERNATIVES = (1.0, -1.0, 0.1, -0.1, 0.01, -0.01)
"""The multiples of the usual move that are tried, where the function may not be called everywhere."""


def irregular(count: int) -> Vector:
    """Fixed numbers between 0.3 and 1 with no pattern. A random generator takes longer to make."""
    return 0.65 + 0.35 * np.sin(np.arange(1.0, count + 1) ** 2)


def nearby(x: Vector, box: Box | None = None) -> Vector:
    """A point near x, at which a variable keeps its sign, and one that is 0 becomes positive."""
    move = generic_move(x)
    if box is not None and box.condition is not None:
        others = (factor * move for factor in ALTERNATIVES)
        move = next((other for other in others if box.allows(x + within(box, x, other))), move)
    return x + within(box, x, move)


def generic_move(x: Vector) -> Vector:
    """A small move from x, by a different fraction of each variable."""
    fractions = NEARBY * irregular(x.size)
    return np.where(x == 0, fractions, -x * fractions)


def within(box: Box | None, x: Vector, move: Vector) -> Vector:
    """The move, kept within half the way to a bound. It is reversed where there is far more room behind."""
    if box is None or not box.is_bounded:
        return move
    ahead = box.project(x + 2 * move) - x
    behind = box.project(x - 2 * move) - x
    return np.where(np.abs(ahead) >= np.abs(behind) / 2, ahead, behind) / 2
