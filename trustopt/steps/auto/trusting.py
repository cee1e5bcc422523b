"""Exact steps for as long as the model proves exact.

`auto` is wary of negative curvature, which rarely lasts. Where f is nearly quadratic it does last, and the
wary step would only double its length from one iteration to the next.
"""

import math

from trustopt._core import SMALL, Exit, Quadratic, Step, StepSolver, StepWithin, Vector
from trustopt._core.move import Move
from trustopt.models.gauss_newton import GaussNewtonHessian

ACCURATE = 3e-2
"""The error in the predicted decrease, at the edge of the region, below which the model is trusted."""


class Trusting:
    """For one run: `exact` steps as far out as the model should stay accurate, and `wary` ones otherwise."""

    def __init__(self, wary: StepSolver, exact: StepSolver) -> None:
        self._wary, self._exact = wary, exact
        self._last: tuple[Vector, Step] | None = None

    def __call__(self, model: Quadratic) -> StepWithin:
        reach = self._trusted_radius(model)
        within = None if reach else self._wary(model)

        def step_within(radius: float) -> Step:
            nonlocal within
            within = within or (self._exact if radius < reach else self._wary)(model)
            self._last = model.g, within(radius)
            return self._last[1]

        return step_within

    def _trusted_radius(self, model: Quadratic) -> float:
        """The mean of the slopes at a step's ends gives the decrease in f. The error grows with length."""
        if self._last is None or self._last[1] is not model.last or model.g.size > SMALL:
            return 0.0
        g, step = self._last
        if step.exit == Exit.INTERIOR or isinstance(model.H, GaussNewtonHessian):
            return 0.0
        error = abs(step.decrease - Move.along(step, g, model.g).decrease_by_slopes)
        return ACCURATE * step.decrease / error * step.norm if error else math.inf
