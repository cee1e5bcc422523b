"""The radius rule. The radius is measured in the variables' own sizes."""

import math

from trustopt._constraints.interior.step import ACCEPTABLE_RATIO
from trustopt._core import Exit, Quadratic
from trustopt._core.state import State, Trial

FIRST_MOVE = 3
"""At first, the root mean square of the variables' moves may be this many times their sizes."""
GOOD_RATIO, GROWTH, SLOW_GROWTH, SHRINKAGE = 0.3, 4, 1.5, 0.4


class InteriorRule:
    """Grows the radius quickly, since the model changes with μ and the multipliers at every point."""

    def initial(self, model: Quadratic) -> float:
        self._before_boundary = 0.0
        return FIRST_MOVE * math.sqrt(model.g.size)

    def judge(self, state: State, trial: Trial) -> bool:
        return trial.ratio > ACCEPTABLE_RATIO

    def resize(self, state: State, trial: Trial, accepted: bool) -> float:
        if not accepted:
            if trial.step.exit is Exit.PROJECTED:
                # The steep wall of the barrier has spoilt this step, which says little of the next model.
                self._before_boundary = SHRINKAGE * state.radius
            return SHRINKAGE * trial.step.norm
        earlier, self._before_boundary = self._before_boundary, 0.0
        growth = GROWTH if trial.ratio > GOOD_RATIO else SLOW_GROWTH
        return max(state.radius, growth * trial.step.norm, earlier)
