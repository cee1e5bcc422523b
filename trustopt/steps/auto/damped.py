"""Steps on a model that leaves out a share of the downward curvature, for where Newton's steps overshoot.

In √(a² + ε), the root curves down by almost as much as the square curves up. Their sum is next to nothing,
but only until `a` changes its sign, so Newton's step is far too long for that element. A region shortens the
step for all elements alike. Leaving out the root's curvature shortens it just where that is needed: the model
is then that of iteratively reweighted least squares, which lies above f. The share moves between the two
models as Levenberg and Marquardt's parameter does, and falls to 0 near a minimizer.
"""

from __future__ import annotations

from trustopt._core import Exit, Hessian, Quadratic, Step, StepSolver, StepWithin, Vector, altered
from trustopt._core.move import Move

RISE, FALL = 4.0, 3.0
LEAST_FALL, MARGIN = 1.5, 1.3
"""A fall that proves too far is undone with this margin, and the next one is shorter. With fixed factors, the
share would swing for ever across the few values that suit."""
RECOVERY = 1.6
"""The power by which the fall grows back after each one that holds."""
MOST = 2.0
"""At 1 the downward curvature is left out, and at 2 it counts as upward."""
LEAST = 1e-3
"""A smaller share is dropped."""
POOR, GOOD = 0.5, 0.9
"""Ratios of the decrease to the predicted one, below which the share rises and above which it falls."""


class Damping:
    """For one run. It acts only on Hessians that are sums of terms, and that are assembled anyway."""

    def __init__(self, enabled: bool = True) -> None:
        self._enabled, self._share = enabled, 0.0
        self._fall, self._has_just_fallen = FALL, False
        self._last: tuple[Vector, Step] | None = None
        """The last step offered, with the gradient that it started from."""

    def learn(self, model: Quadratic) -> None:
        """Judges the step that led here. The mean of the slopes at its ends gives the decrease in f."""
        last, self._last, ratio = self._last, None, 1.0
        if last and last[1] is model.last and last[1].decrease > 0:
            g, step = last
            ratio = Move.along(step, g, model.g).decrease_by_slopes / step.decrease
        if ratio < POOR or (last and last[1].exit == Exit.NEGATIVE_CURVATURE):
            self._raise()
        elif ratio > GOOD:
            self._lower()

    def hessian(self, H: Hessian) -> Hessian:
        damped = H.terms.damped(self._share) if self._share and H.terms else None
        return H if damped is None else Hessian.of(damped)

    def applied(self, solver: StepSolver, model: Quadratic) -> StepWithin:
        """The solver's steps on the damped model. Each rejection damps it more."""
        if not (self._enabled and model.H.terms and model.H.terms.can_be_damped):
            model.H.assemble()
            return solver(model)
        within: StepWithin | None = None

        def step_within(radius: float) -> Step:
            nonlocal within
            if within is None or self._raise():
                (H := self.hessian(model.H)).assemble()
                within = solver(model if H is model.H else altered(model, H=H))
            self._last = model.g, within(radius)
            return self._last[1]

        return step_within

    def _lower(self) -> None:
        if self._has_just_fallen:
            self._fall = min(FALL, self._fall**RECOVERY)
        self._share, self._has_just_fallen = self._share / self._fall if self._share > LEAST else 0.0, True

    def _raise(self) -> bool:
        before, rise = self._share, RISE
        if before and self._has_just_fallen:
            rise, self._fall = MARGIN * self._fall, max(LEAST_FALL, self._fall**0.5)
        self._share, self._has_just_fallen = min(MOST, rise * before or 1.0), False
        return self._share > before
