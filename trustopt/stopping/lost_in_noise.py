"""Finds a variable of a noisy black box whose effect has sunk below the noise, as that of a lost peak does.

The other probes know a plateau by the tail that leads to it, and noise hides that tail.
"""

from collections.abc import Iterator

import numpy as np

from trustopt._objectives.differences.valley import is_a_noisy_black_box
from trustopt.stopping.candidate import Candidate
from trustopt.stopping.findings import Finding, Plateau

LARGE_MOVE = 0.3
"""As a fraction of a variable's magnitude. If neither side changes f, the variable is not determined."""
GREAT_CHANGE = 30.0
"""A variable has mattered if that move once changed f by this many times the least change that counts."""


def below_the_noise(c: Candidate) -> Iterator[Finding]:
    """Gives a plateau for a variable that changed f greatly at the start, and here does not at all."""
    # No noise leaves f at exactly 0. That is the flat bottom of a hinge, whose edge has passed for noise.
    if not is_a_noisy_black_box(c.point) or c.point.f == 0:
        return
    x0, level = c.progress.x0, c.line.least_change
    moves = LARGE_MOVE * np.maximum(np.abs(c.point.x), c.progress.sizes0)
    for i in np.flatnonzero(~c.objective.pressing(c.point)).tolist():
        alone = np.array([i])
        if all(abs(c.line.rise(c.only(alone, side))) <= level for side in (moves, -moves)):
            at_the_start = c.objective.try_at(x0 + c.only(alone, LARGE_MOVE * c.progress.sizes0)).f
            if abs(at_the_start - c.progress.f0) > GREAT_CHANGE * level:
                yield Plateau(i)
                return
