"""Leaves a fraction of the downward curvature out of the model, where Newton's steps overshoot.

In √(a² + ε), the root curves down by almost as much as the square curves up. Their sum is next to nothing,
but only until `a` changes its sign, so Newton's step is far too long for that element. A region shortens the
step for all elements alike. Leaving out the root's curvature shortens it just where that is needed: the model
is then that of iteratively reweighted least squares, which lies above f. The fraction moves between the two
models as Levenberg and Marquardt's parameter does, and falls to 0 near a minimizer.
"""

from __future__ import annotations

from trustopt._core import SMALL, Exit, Quadratic, Step, StepSolver, StepWithin, Vector, altered
from trustopt._core.move import Move

INCREASE, DECREASE = 4.0, 3.0
"""The factors by which the fraction is multiplied after a poor step, and divided after a good one."""
LEAST_DECREASE, UNDO_MARGIN = 1.5, 1.3
"""A decrease that proves too large is undone with this margin, and the next one is smaller. With fixed
factors, the fraction would swing for ever across the few values that suit."""
RECOVERY_POWER = 1.6
"""After each decrease that holds, the factor is raised to this power, until it is back at its first value."""
LARGEST_FRACTION = 2.0
"""At 1 the downward curvature is left out, and at 2 it counts as upward."""
SMALLEST_FRACTION = 1e-3
"""A smaller fraction is set to 0."""
POOR_RATIO, GOOD_RATIO = 0.5, 0.9
"""A step is poor or good if the decrease in f is below or above this fraction of the predicted one."""
FIRST_POOR_RATIO = 0.1
"""Damping takes several steps to fade, so only a step that is poorer still sets it off."""


class Damped:
    """Gives a solver the damped model, and chooses the fraction of the downward curvature, for one run.

    A small problem needs none of it, since its region can be shaped to each variable.
    """

    def __init__(self, solver: StepSolver) -> None:
        self._solver, self.fraction = solver, 0.0
        self._divisor, self._has_just_decreased = DECREASE, False
        self._last: tuple[Vector, Step] | None = None
        """The last step that was proposed, with the gradient that it started from."""

    def __call__(self, model: Quadratic) -> StepWithin:
        if model.H.n <= SMALL:
            return self._solver(model)
        self._learn(model)
        H = model.H.damped(self.fraction) if self.fraction else None
        within, is_first = self._solver(altered(model, H=H) if H else model), True

        def step_within(radius: float) -> Step:
            nonlocal within, is_first
            if not is_first and self._increase() and (H := model.H.damped(self.fraction)):
                within = self._solver(altered(model, H=H))
            self._last, is_first = (model.g, within(radius)), False
            return self._last[1]

        return step_within

    def _learn(self, model: Quadratic) -> None:
        """Judges the step that led here. The mean of the slopes at its ends gives the decrease in f."""
        last, self._last, ratio = self._last, None, 1.0
        if last and last[1] is model.last and last[1].decrease > 0:
            g, step = last
            ratio = Move.along(step, g, model.g).decrease_by_slopes / step.decrease
        poor = POOR_RATIO if self.fraction else FIRST_POOR_RATIO
        if ratio < poor or (last and last[1].exit == Exit.NEGATIVE_CURVATURE):
            self._increase()
        elif ratio > GOOD_RATIO:
            self._decrease()

    def _decrease(self) -> None:
        if self._has_just_decreased:
            self._divisor = min(DECREASE, self._divisor**RECOVERY_POWER)
        self.fraction = self.fraction / self._divisor if self.fraction > SMALLEST_FRACTION else 0.0
        self._has_just_decreased = True

    def _increase(self) -> bool:
        """Raises the fraction, and says whether it could still rise."""
        before, factor = self.fraction, INCREASE
        if before and self._has_just_decreased:
            factor = UNDO_MARGIN * self._divisor
            self._divisor = max(LEAST_DECREASE, self._divisor**0.5)
        self.fraction = min(LARGEST_FRACTION, factor * before) if before else 1.0
        self._has_just_decreased = False
        return self.fraction > before
