"""Long jumps for a run that drifts one way in small steps, as it does down a slope covered with ripples."""

import math

from trustopt._core import Vector
from trustopt._core.state import Jump, Point, State, StopTest
from trustopt._objectives.objective import Objective
from trustopt.stopping.per_run import PerRun

WINDOW = 50
"""Iterations between tries, so that a try in vain adds 2% to the evaluations."""
MULTIPLES = [2.0**k for k in range(2, 20)]


class Extrapolation(PerRun):
    """A `StopTest` that never stops a run. Every 50 iterations it tries f farther along the run's drift.

    Ripples keep the region small, and the model cannot see the trend beneath them. The way that the run came
    does show it. This resembles the pattern move of Hooke and Jeeves (1961).
    """

    def for_run(self, first: State) -> StopTest:
        earlier: tuple[Vector, float] | None = None

        def extrapolate(state: State) -> Jump | None:
            nonlocal earlier
            if state.nit % WINDOW:
                return None
            jump = _best_jump(state.point, *earlier) if earlier and earlier[1] > state.f else None
            earlier = state.x, state.f
            return jump

        return extrapolate


def _best_jump(point: Point, earlier_x: Vector, earlier_f: float) -> Jump | None:
    """The multiple of the drift that gains most, if it gains more than the drift itself did."""
    drift, jump, best = point.x - earlier_x, None, earlier_f - point.f
    for multiple in MULTIPLES:
        gain = point.f - Objective.of(point).try_at(point.x + multiple * drift).f
        if not best < gain < math.inf:
            break
        jump, best = Jump(multiple * drift, gain), gain
    return jump
