"""Takes exact steps for as long as the model predicts f accurately.

`auto` is cautious with negative curvature, which rarely lasts. Where f is nearly quadratic it does last, and
the cautious step would only double its length from one iteration to the next.
"""

import math

from trustopt._core import SMALL, Exit, Quadratic, Step, StepSolver, StepWithin, Vector
from trustopt._core.move import Move
from trustopt.models.gauss_newton import GaussNewtonHessian

LARGEST_MODEL_ERROR = 3e-2
"""The model is trusted as far out as the relative error of its prediction should stay below this."""


class ExactWhileAccurate:
    """Takes `exact` steps in a region where the model should be accurate, and `cautious` ones otherwise."""

    def __init__(self, cautious: StepSolver, exact: StepSolver) -> None:
        self._cautious, self._exact = cautious, exact
        self._last: tuple[Vector, Step] | None = None

    def __call__(self, model: Quadratic) -> StepWithin:
        trusted_radius = self._trusted_radius(model)
        within = None if trusted_radius else self._cautious(model)

        def step_within(radius: float) -> Step:
            nonlocal within
            within = within or (self._exact if radius < trusted_radius else self._cautious)(model)
            self._last = model.g, within(radius)
            return self._last[1]

        return step_within

    def _trusted_radius(self, model: Quadratic) -> float:
        """How far the model should stay accurate, if the last step's error grows in proportion to length."""
        if self._last is None or self._last[1] is not model.last or model.g.size > SMALL:
            return 0.0
        g, step = self._last
        if step.exit == Exit.INTERIOR or isinstance(model.H, GaussNewtonHessian):
            return 0.0
        error = abs(Move.along(step, g, model.g).decrease_by_slopes - step.decrease)
        return LARGEST_MODEL_ERROR * step.decrease / error * step.norm if error else math.inf
