"""Leaves a fraction of the downward curvature out of the model, where Newton's steps overshoot.

In √(a² + ε), the root curves down by almost as much as the square curves up. Their sum is next to nothing,
but only until `a` changes its sign, so Newton's step is far too long for that element. A region shortens the
step for all elements alike. Leaving out the root's curvature shortens it just where that is needed: the model
is then that of iteratively reweighted least squares, which lies above f. The fraction moves between the two
models as Levenberg and Marquardt's parameter does, and falls to 0 near a minimizer.
"""

from __future__ import annotations

from trustopt._core import Exit, Hessian, Quadratic, Step, StepSolver, StepWithin, Vector, altered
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


class Damping:
    """Chooses the fraction of the downward curvature to leave out, for one run.

    It acts only on Hessians that are sums of terms, and that are assembled anyway.
    """

    def __init__(self, enabled: bool = True) -> None:
        self._enabled, self.fraction = enabled, 0.0
        self._divisor, self._has_just_decreased = DECREASE, False
        self._last: tuple[Vector, Step] | None = None
        """The last step that was proposed, with the gradient that it started from."""

    def learn(self, model: Quadratic) -> None:
        """Judges the step that led here. The mean of the slopes at its ends gives the decrease in f."""
        last, self._last, ratio = self._last, None, 1.0
        if last and last[1] is model.last and last[1].decrease > 0:
            g, step = last
            ratio = Move.along(step, g, model.g).decrease_by_slopes / step.decrease
        if ratio < POOR_RATIO or (last and last[1].exit == Exit.NEGATIVE_CURVATURE):
            self._increase()
        elif ratio > GOOD_RATIO:
            self._decrease()

    def hessian(self, H: Hessian) -> Hessian:
        """H without the present fraction of its downward curvature."""
        damped = H.terms.damped(self.fraction) if self.fraction and H.terms else None
        return H if damped is None else Hessian.of(damped)

    def applied(self, solver: StepSolver, model: Quadratic) -> StepWithin:
        """The solver's steps on the damped model. Each rejection damps it more."""
        if not (self._enabled and model.H.terms and model.H.terms.can_be_damped):
            model.H.assemble()
            return solver(model)
        within: StepWithin | None = None

        def step_within(radius: float) -> Step:
            nonlocal within
            if within is None or self._increase():
                (H := self.hessian(model.H)).assemble()
                within = solver(model if H is model.H else altered(model, H=H))
            self._last = model.g, within(radius)
            return self._last[1]

        return step_within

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
