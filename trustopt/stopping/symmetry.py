"""Tells whether a symmetry may have kept a run out of some directions, in which a saddle could then hide.

A run that is free to move in every direction is itself a search for negative curvature: it cannot converge
while the gradient has any part along such a direction. But a run that starts on a plane of symmetry stays on
it, as two factors that start equal stay equal. The learned diagonal of the limited-memory model breaks every
symmetry except those that exchange or reflect variables, and these leave plain traces.
"""

import numpy as np

from trustopt._core import Vector
from trustopt._core.box import Mask

UNMOVED = 1e-9
"""A variable within this fraction of its size from its start has been moved by rounding alone."""
SAME = 1e-6
"""Moves that agree to this fraction count as equal."""
CHANCE = 0.03
"""Among n variables the fraction is at most this over n, or some two would agree by chance."""


def shows_symmetry(way: Vector, first_step: Vector, sizes: Vector) -> bool:
    """Whether some variable has not moved, or two have moved alike, both in all and in the first step."""
    if (np.abs(way) <= UNMOVED * sizes).any():
        return True
    order = np.argsort(np.abs(way))
    return bool((_equals_the_next(way[order]) & _equals_the_next(first_step[order])).any())


def _equals_the_next(moves: Vector) -> Mask:
    lengths = np.abs(moves)
    return np.abs(np.diff(lengths)) < min(SAME, CHANCE / moves.size) * lengths[1:]
