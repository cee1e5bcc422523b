"""The step on a limited-memory BFGS model, which needs no inner iteration.

In the region sᵀBs ≤ Δ², whose norm is the model's own, the condition (B + λB)s = −g shows that the exact step
is the quasi-Newton step −B⁻¹g, cut to length. In any other norm that step is not exact, but still leads
downhill.

With bounds, the variables that press on one are held, and the step is projected onto the box.
"""

import math

import numpy as np
from scipy.linalg.blas import ddot

from trustopt._core import Exit, Quadratic, Step, StepWithin, Vector
from trustopt._core.box import Box, Mask
from trustopt._linalg.limited_bfgs import LimitedMemoryHessian, ModelNorm
from trustopt.steps.avoided_bounds import AvoidedBounds

KEPT_SLOPE = 0.1
"""A projected step must keep this fraction of the slope that the straight one has."""
MOST_FACES = 8
"""How often one step may hold more variables and solve again."""


class LimitedMemoryStep:
    """The step solver of `method="l-bfgs"`, for one run. The model's H must be a limited-memory matrix."""

    name = "l-bfgs"

    def __init__(self) -> None:
        self._avoided = AvoidedBounds()
        self._last_box: Box | None = None

    def __call__(self, model: Quadratic) -> StepWithin:
        B, g, box = model.H, model.g, model.box
        if not isinstance(B, LimitedMemoryHessian):
            raise TypeError(
                'method="l-bfgs" needs its own model. Leave out the option `model`, or the method.'
            )
        if self._last_box and model.last and model.last.exit == Exit.PROJECTED:
            self._avoided.note_acceptance(model.last.s, self._last_box)
        self._last_box = box
        free = None if box is None else np.where(g > 0, box.lower < 0, box.upper > 0)
        direction = -B.solve(g, free)
        slope = -ddot(g, direction)  # It is also the curvature along the direction.
        if not 0 < slope < math.inf:
            return lambda radius: Step(np.zeros(g.size), 0.0, 0.0, Exit.BREAKDOWN if slope else Exit.INTERIOR)
        if isinstance(model.metric, ModelNorm):
            length = math.sqrt(slope / model.metric.unit)
        else:
            length = math.sqrt(ddot(direction, model.metric.apply(direction)))
        last: Step | None = None

        def step_within(radius: float) -> Step:
            nonlocal last
            t, exit = (radius / length, Exit.BOUNDARY) if length > radius else (1.0, Exit.INTERIOR)
            s = direction if t == 1 else t * direction
            if box is not None and free is not None:
                if last is not None:
                    self._avoided.note_rejection(last.s, box)
                self._avoided.note_undefined(model, last)
                usable = self._avoided.usable(box, B.sizes)
                if not usable.contains(s):
                    s, exit = _projected(B, g, free, s, t, usable), Exit.PROJECTED
            # For a projected step, the curvature is taken to be that along the direction.
            last = Step(s, -ddot(g, s) * (1 - t / 2), t * length, exit)
            return last

        return step_within


def _projected(B: LimitedMemoryHessian, g: Vector, free: Mask, s: Vector, t: float, box: Box) -> Vector:
    """The step s = −tB⁻¹g, brought into the box so that it still leads downhill.

    The moves of the other variables may pay off only together with one that a bound cuts short. That variable
    then stays on its bound, and the others are solved for again. Source: Bertsekas, "Projected Newton methods
    for optimization problems with simple constraints" (1982).
    """
    to_bounds = np.zeros(g.size)
    for _ in range(MOST_FACES):
        projected = box.project(s)
        if ddot(g, projected) <= KEPT_SLOPE * ddot(g, s):
            return projected + to_bounds
        is_cut_short = (projected != s) & (g * s < 0)
        to_bounds[is_cut_short], free = projected[is_cut_short], free & ~is_cut_short
        s = -t * B.solve(g, free)
    return box.project(s * (g * s < 0)) + to_bounds
