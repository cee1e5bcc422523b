"""Two stopping tests that never stop a run. They try f far along the way that it has come, and jump there.

The model sees only its own region. The run's path can show a trend that reaches much farther.
"""

import math
from collections.abc import Iterable
from itertools import takewhile

import numpy as np

from trustopt._core import Vector
from trustopt._core.state import Jump, Point, State, StopTest
from trustopt._objectives.objective import Objective
from trustopt.stopping.per_run import PerRun

WINDOW = 50
"""Iterations between tries, so that a try in vain adds 2% to the evaluations."""
AHEAD = [2.0**k for k in range(2, 20)]
"""The multiples of a drift that are tried."""
FAR_OUT, LEAST_GROWTH = 10.0, 3.0
"""A variable is running off if it exceeds the first multiple of its first size, and the second multiple of
its value at the last try."""
FEW = 0.01
"""If a larger fraction of the variables grow like that, their first sizes were merely too small."""
BEHIND = [4.0**-k for k in range(4)]
"""The trial points lie behind the point of the last try, by these multiples of the move since then."""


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
            jump = None
            if earlier and (gain := earlier[1] - state.f) > 0:
                drift = state.x - earlier[0]
                jump = _best_jump(state.point, (multiple * drift for multiple in AHEAD), gain)
            earlier = state.x, state.f
            return jump

        return extrapolate


class ThroughInfinity(PerRun):
    """A `StopTest` that never stops a run. When a few variables run off, it tries f on their other side.

    Where f depends on 1/t, it is smooth through t = ∞, and its minimum may lie beyond. That is so for a point
    of a scene whose rays diverge. Steps can only carry t further out, and the whole fit would fail for it.
    """

    def for_run(self, first: State) -> StopTest:
        if FEW * first.x.size < 1:
            return lambda state: None
        far_out, earlier = FAR_OUT * Objective.of(first.point).sizes.typical, first.x

        def try_the_other_side(state: State) -> Jump | None:
            nonlocal earlier, far_out
            is_running_off = np.abs(state.x) > np.maximum(far_out, LEAST_GROWTH * np.abs(earlier))
            if not (count := np.count_nonzero(is_running_off)):
                return None
            way, earlier = is_running_off * (state.x - earlier), state.x
            if count > FEW * state.x.size:
                return None
            room = Objective.of(state.point).domain.steps_from(state.x)
            steps = takewhile(room.contains, (-(1 + multiple) * way for multiple in BEHIND))
            if (jump := _best_jump(state.point, steps, state.point.noise)) is None:
                far_out = 2 * far_out  # So tries in vain become rare.
            return jump

        return try_the_other_side


def _best_jump(point: Point, steps: Iterable[Vector], least_gain: float) -> Jump | None:
    """Tries the steps for as long as each gains more than the one before, and returns the last such step."""
    objective, jump = Objective.of(point), None
    for s in steps:
        gain = point.f - objective.try_at(point.x + s).f
        if not (jump.decrease if jump else least_gain) < gain < math.inf:
            break
        jump = Jump(s, gain)
    return jump
