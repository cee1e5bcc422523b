"""Bends each step so that it follows a curved valley.

A straight step along the floor climbs the outer wall, which the quadratic model cannot foresee. Where the
steps are nearly parallel, the change in H over the last one gives the third derivatives along the next, at no
evaluation. The step is then moved sideways, back to the floor, as by a second-order correction.

Source: Transtrum and Sethna, arXiv 1201.5885, on geodesic acceleration.
"""

import math

from scipy.linalg.blas import ddot, dnrm2

from trustopt._core import (
    SMALL,
    Exit,
    Matrix,
    Quadratic,
    Scaled,
    Step,
    StepSolver,
    StepWithin,
    Vector,
    altered,
)
from trustopt.models.gauss_newton import GaussNewtonHessian

LEAST_COSINE, MOST_GROWTH = 0.8, 10.0
"""The last step tells how f bends along the next only if they are nearly parallel, and of like length."""
LONGEST_BEND = 0.375
"""As a fraction of the step, as in GSL. Beyond it, the terms of the next order would matter too."""
POINTS_BEFORE_BENDING = 3
"""The points before the first bend. A run that is over sooner has met no valley."""
MOST_UNEXPLAINED = 0.25
"""The mean of two Hessians must explain the change in g to within this fraction of their difference. That
fails where the third derivatives vary much, and for a secant model, which is 0.5 off by construction."""


def multiple_of_last(last: Vector, step: Step, scale: Vector) -> float:
    """The multiple of the last step that is nearest to this one, or 0 if they are not nearly parallel."""
    before = last / scale
    if not (length := dnrm2(before)):
        return 0.0
    along = ddot(step.s / scale, before) / length
    return along / length if LEAST_COSINE * step.norm < along < MOST_GROWTH * length else 0.0


def bent(step: Step, bend: Vector, scale: Vector, radius: float) -> Step:
    """The end of the parabola t·s + t²·bend, with t ≤ 1 to suit the radius. `bend` is in scaled variables.

    It keeps the straight step's norm, by which the radius rule and the next bend go.
    """
    if not dnrm2(bend) < LONGEST_BEND * step.norm:
        return step
    t = min(1.0, radius / dnrm2(step.s / scale + bend))
    return altered(step, s=t * step.s + t * t * bend * scale, decrease=t * step.decrease)


class SecondOrderCorrection:
    """Adds a second-order correction to each step of a solver, for one run.

    It is off above n = 50, where one bend suits few of the variables, and adds iterations.
    """

    def __init__(self, solver: StepSolver) -> None:
        self._solver, self._points = solver, 0
        self._last: tuple[Vector, Matrix] | None = None
        """g and H at the last point."""

    def __call__(self, model: Quadratic) -> StepWithin:
        within, before, metric = self._solver(model), self._last, model.metric
        self._points, self._last = self._points + 1, None
        is_due = (
            self._points >= POINTS_BEFORE_BENDING and model.g.size <= SMALL and isinstance(metric, Scaled)
        )
        if not is_due or isinstance(model.H, GaussNewtonHessian):
            return within
        assert isinstance(metric, Scaled)

        def step_within(radius: float) -> Step:
            step = within(radius)
            if not model.H.explicit:
                return step
            self._last = model.g, model.H.matrix()
            if not before or step.exit == Exit.PROJECTED:
                return step
            bend = _back_to_the_floor(model, step, metric.scale, *before)
            better = step if bend is None else bent(step, bend, metric.scale, radius)
            return step if model.box and not model.box.contains(better.s) else better

        return step_within


def _back_to_the_floor(
    model: Quadratic, step: Step, scale: Vector, g_before: Vector, H_before: Matrix
) -> Vector | None:
    """The Cauchy step, across `step`, that undoes the gradient which the third derivatives add at its end."""
    if model.last is None or not (t := multiple_of_last(last := model.last.s, step, scale)):
        return None
    H = model.H.matrix()
    now, then = H @ last, H_before @ last
    unexplained = model.g - g_before - (now + then) / 2
    if not dnrm2(unexplained * scale) < MOST_UNEXPLAINED * dnrm2((now - then) * scale):
        return None
    added_gradient = t * (H @ step.s - H_before @ step.s) - t * t / 2 * (now - then)
    is_moving = step.s != 0  # A variable that a bound holds must stay where it is.
    across, along = added_gradient * scale * is_moving, step.s / scale
    across -= ddot(across, along) / ddot(along, along) * along
    square = ddot(across, across)
    curvature = ddot(across * scale, H @ (across * scale)) + (step.multiplier or 0.0) * square
    return -square / curvature * across if 0 < curvature < math.inf else None
