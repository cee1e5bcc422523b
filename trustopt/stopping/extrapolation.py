"""Long jumps for a run that drifts one way in small steps, as it does down a slope covered with ripples."""

import math

from trustopt._core.state import Jump, Point, State
from trustopt._objectives.objective import Objective

WINDOW = 50
"""Iterations between tries, so that a try in vain adds 2% to the evaluations."""
STRETCHES = [2.0**k for k in range(2, 20)]


class Extrapolation:
    """A `StopTest` that never stops a run. Every 50 iterations it tries f farther along the run's drift.

    Ripples keep the region small, and the model cannot see the trend beneath them. The way that the run came
    does show it. This resembles the pattern move of Hooke and Jeeves (1961).
    """

    _mark: Point | None = None

    def __call__(self, state: State) -> Jump | None:
        if state.nit % WINDOW:
            return None
        point, mark, self._mark = state.point, self._mark, state.point.detached()
        objective = Objective.of(point)
        if mark is None or Objective.of(mark) is not objective or not mark.f > point.f:
            return None
        drift, jump, best = point.x - mark.x, None, mark.f - point.f
        for stretch in STRETCHES:
            gain = point.f - objective.try_at(point.x + stretch * drift).f
            if not best < gain < math.inf:
                break
            jump, best = Jump(stretch * drift, gain), gain
        return jump
