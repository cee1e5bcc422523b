"""Lengthens the steps towards a minimizer at which the Hessian is singular.

On xᵖ Newton's method covers only 1/(p − 1) of the distance at each step. It gives itself away by steps that
are parallel and shrink by a steady ratio q, so their sum, 1/(1 − q) times the next one, can be taken at once.
"""

import math
from typing import NamedTuple

from scipy.linalg.blas import ddot

from trustopt._core import Exit, Quadratic, Step, StepSolver, StepWithin, Vector, altered

LEAST_COSINE = 0.99
"""The least cosine between two steps."""
MOST_GROWTH = 4.0
"""How much longer each stretch may be than the last. On an exponential the sum has no end."""
LEAST_STRETCH = 1.2
"""A shorter stretch gains too little to risk a rejection."""
SMALLEST_Q, LARGEST_Q = 0.3, 1.1
"""The range of q. Below it Newton's method is fast enough by itself, and above it the steps are growing."""


class _Proposal(NamedTuple):
    step: Step
    newton: Vector
    """The solver's own step, of which `step` is a multiple."""
    stretch: float


class Lengthened:
    """Stretches a solver's Newton steps where they are parallel and shrink steadily, for one run."""

    def __init__(self, solver: StepSolver) -> None:
        self._solver = solver
        self._last: _Proposal | None = None

    def __call__(self, model: Quadratic) -> StepWithin:
        within = self._solver(model)
        before = self._last if self._last and self._last.step is model.last else None
        untried: Step | None = None

        def step_within(radius: float) -> Step:
            nonlocal before, untried
            # A stretch that failed says nothing against the solver's own step.
            step = untried if untried and untried.norm <= radius else within(radius)
            self._last = untried = None
            earlier, before = before, None  # After a rejection, the plain step gets its turn.
            if step.exit not in (Exit.INTERIOR, Exit.NEGATIVE_CURVATURE) or not step.norm > 0:
                return step
            factor = 1.0
            # The lengths alone rule out most steps, which saves measuring the angle.
            if earlier and step.norm > 0.1 * earlier.step.norm / earlier.stretch**3:
                factor = min(
                    _stretch_factor(model, step, earlier.newton, earlier.stretch), radius / step.norm
                )
            if model.box and factor > 1:
                factor = min(factor, model.box.longest(0 * step.s, step.s))
            factor = factor if factor > LEAST_STRETCH else 1.0
            proposed = step if factor == 1 else _stretched(step, factor)
            self._last = _Proposal(proposed, step.s, factor)
            untried = None if factor == 1 else _without_work(step)
            return proposed

        return step_within


def _stretch_factor(model: Quadratic, step: Step, earlier: Vector, taken: float) -> float:
    """How far to stretch `step`, given the Newton step before it, of which `taken` times was taken."""
    weighted = model.metric.apply(earlier)
    length = math.sqrt(max(ddot(earlier, weighted), 0.0))  # Rounding can cost a model norm its sign.
    if not ddot(step.s, weighted) > LEAST_COSINE * step.norm * length > 0:
        return 1.0
    q = step.norm / length
    if not SMALLEST_Q / taken**2 < q < LARGEST_Q:
        return 1.0
    return taken * (min(1 / (1 - q), MOST_GROWTH) if q < 1 else MOST_GROWTH)


def _without_work(step: Step) -> Step:
    """The same step, to be proposed again: its work has been reported already."""
    return altered(step, products=0, factorizations=0)


def _stretched(step: Step, factor: float) -> Step:
    """The longer step. On xᵖ with p = factor + 1, it gains 2(p − 1)/p times what Newton's model predicts."""
    return altered(
        step,
        s=factor * step.s,
        decrease=step.decrease * 2 * factor / (factor + 1),
        norm=factor * step.norm,
        exit=Exit.LENGTHENED,
    )
