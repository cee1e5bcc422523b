"""Tests a derivative against differences along one direction, without knowing which step suits them."""

from collections.abc import Callable, Sequence
from enum import Enum, auto

import numpy as np

from trustopt._core import Vector

STEP_POWERS = (0, 1, -1, 2, -2, 3, -3, 4, -4)
"""The powers of ten by which the first step is multiplied, in the order in which they are tried."""
FIRST_MOVE = 1e-6
"""The first step moves no variable by more than this fraction of its size, unless noise calls for more."""
TOLERANCE = 2e-3
"""A relative error in a derivative that no user of a standard error would notice."""
CONSISTENT = 0.05
"""Two differences prove a derivative wrong if the gap between them is below this fraction of its error."""


class Agreement(Enum):
    YES = auto()
    NO = auto()
    UNKNOWN = auto()
    """No two steps gave the same difference, because of noise or a kink."""


def compare(
    claimed: Vector,
    difference: Callable[[float], Vector],
    first_step: float,
    powers: Sequence[int] = STEP_POWERS,
    tolerance: float = TOLERANCE,
) -> Agreement:
    """Whether `difference(step)` gives the `claimed` derivative.

    `difference` gives NaN for a step that cannot be taken. A step that is too long or too short spoils a
    difference, but only by chance makes it agree with the claim, or with that over ten times the step.
    """
    size = np.abs(claimed).max()
    differences: dict[int, Vector] = {}
    if not (0 < size < np.inf and 0 < first_step < np.inf):
        return Agreement.UNKNOWN
    for power in powers:
        measured = difference(first_step * 10.0**power)
        if np.abs(measured - claimed).max() <= tolerance * size:
            return Agreement.YES
        differences[power] = measured
    for power in [power for power in differences if power + 1 in differences]:
        shorter, longer = differences[power], differences[power + 1]
        scale = min(np.abs(shorter - claimed).max(), np.abs(shorter).max())
        if np.abs(longer - shorter).max() < CONSISTENT * scale:
            return Agreement.NO
    return Agreement.UNKNOWN
