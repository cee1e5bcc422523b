"""The line-search baselines of Leul (2018), chapter 1, as step solvers for the same loop.

Each finds one direction at a point, and cuts it to the radius. With the `Backtracking` rule, that is a line
search. The decrease that they report is the linear model's, as Armijo's condition needs.
"""

import math
from dataclasses import dataclass

from trustopt._core import Exit, Quadratic, Step, StepWithin, Vector
from trustopt._linalg.factorization import Factorizer

SHIFTS = [4.0**k for k in range(-5, 40)]
"""The values of τ that are tried where H is not positive definite, in units of its curvature along g."""

LEAST_CURVATURE = 1e-15
"""In the same units. With less curvature along Newton's direction, H is singular to rounding."""


def _along(model: Quadratic, direction: Vector, length: float, factorizations: int = 0) -> StepWithin:
    slope = float(model.g @ direction)

    def step_within(radius: float) -> Step:
        nonlocal factorizations
        t, exit = (radius / length, Exit.BOUNDARY) if length > radius else (1.0, Exit.INTERIOR)
        step = Step(t * direction, -t * slope, t * length, exit, factorizations=factorizations)
        factorizations = 0
        return step

    return step_within


@dataclass(frozen=True)
class SteepestDescent:
    """The direction −M⁻¹g."""

    name = "steepest-descent"

    def __call__(self, model: Quadratic) -> StepWithin:
        direction = -model.metric.solve(model.g)
        return _along(model, direction, math.sqrt(abs(model.g @ direction)))


@dataclass(frozen=True)
class NewtonDirection:
    """The direction −(H + τM)⁻¹g, with a τ that makes it lead downhill: 0 where H is positive definite."""

    name = "newton"

    def __call__(self, model: Quadratic) -> StepWithin:
        matrix, metric = model.H.assemble(), model.metric
        shifted = Factorizer.of(model).pencil(matrix, metric)
        downhill = -metric.solve(model.g)
        change = matrix @ downhill
        typical = math.sqrt(abs(change @ metric.solve(change)) / (abs(model.g @ downhill) or 1.0)) or 1.0
        for shifts in [0.0], [typical * multiple for multiple in SHIFTS]:
            if factor := shifted.least_shifted(shifts):
                direction = -factor.solve(model.g)
                # A pivot that is only rounding error passes for positive, and sends the step far away.
                length = math.sqrt(abs(direction @ metric.apply(direction)))
                if shifts[0] or -(model.g @ direction) >= LEAST_CURVATURE * typical * length**2:
                    return _along(model, direction, length, shifted.factorizations)
        return SteepestDescent()(model)
