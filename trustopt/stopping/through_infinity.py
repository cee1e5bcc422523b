"""A jump for a few variables that are running off, to the side from which they would come back."""

import numpy as np

from trustopt._core import Vector
from trustopt._core.state import Jump, Point, State, StopTest
from trustopt._objectives.objective import Objective
from trustopt.stopping.per_run import PerRun

FAR_OUT, LEAST_GROWTH = 10.0, 3.0
"""A variable is running off if it exceeds the first multiple of its first size, and the second multiple of
its value at the last try."""
FEW = 0.01
"""If a larger fraction of the variables grow like that, their first sizes were merely too small."""
MULTIPLES = [4.0**-k for k in range(4)]
"""The trial points lie behind the point of the last try, by these multiples of the move since then. Each is
tried only if the one before has lowered f."""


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
            if (jump := _best_jump(state.point, way)) is None:
                far_out = 2 * far_out  # So tries in vain become rare.
            return jump

        return try_the_other_side


def _best_jump(point: Point, way: Vector) -> Jump | None:
    objective, jump = Objective.of(point), None
    for multiple in MULTIPLES:
        s = -(1 + multiple) * way
        if not objective.domain.steps_from(point.x).contains(s):
            break
        gain = point.f - objective.try_at(point.x + s).f
        if not (jump.decrease if jump else point.noise) < gain < np.inf:
            break
        jump = Jump(s, gain)
    return jump
