"""Tells from a run's last moves that forward differences at its newest point would be wasted."""

import math

import numpy as np

from trustopt._core import Vector, largest

FEW_STEPS = 10
"""A forward difference misplaces the minimizer by about its own step. Once x moves by no more than this many
of those, the run would only wander."""
LAST_MOVE = 3e-6
"""If the next move will be below this fraction of the sizes, the stopping test is about to ask for central
differences."""
FAST_CONTRACTION = 0.03
"""Only moves that shrink by this factor foretell the next. In a valley, short ones occur far from the end."""


class Pace:
    """Follows the points at which a run takes its first derivatives."""

    def __init__(self) -> None:
        self._x: Vector | None = None
        self._move = self._norm = math.nan
        """The length of the move that led to x, as a fraction of the sizes, and the values' norm there."""
        self.has_misled = False
        """Whether it has foretold an end that did not come. In a curved valley it would do so again."""

    def visit(self, x: Vector, scales: Vector, norm: float) -> None:
        if self._x is not None:
            self._move = largest((x - self._x) / scales)
        self._x, self._norm = x, norm

    def is_ending(self, x: Vector, scales: Vector, norm: float, is_fit: bool) -> bool:
        """Whether the run converges so fast that x is likely to be its last point."""
        if self._x is None or self.has_misled or not (self._move and self._norm):
            return False
        move = largest((x - self._x) / scales)
        # Residuals that tend to 0 shrink with the distance that is left, and show that one move sooner.
        contraction = min(move / self._move, norm / self._norm if is_fit else math.inf)
        return contraction < FAST_CONTRACTION and 0 < contraction * move < LAST_MOVE

    def is_wandering(self, x: Vector, forward_steps: Vector) -> bool:
        """Whether the move to x was as short as the error of forward differences."""
        if self._x is None:
            return False
        moves = np.abs(x - self._x)
        return bool(np.count_nonzero(moves)) and not np.count_nonzero(moves > FEW_STEPS * forward_steps)
