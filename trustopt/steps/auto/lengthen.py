"""Longer steps towards a minimizer at which the Hessian is singular.

On xᵖ Newton's method covers only 1/(p − 1) of the distance at each step. It gives itself away by steps that
are parallel and shrink by a steady ratio q, so their sum, 1/(1 − q) times the next one, can be taken at once.
"""

import math

from scipy.linalg.blas import ddot

from trustopt._core import Exit, Quadratic, Step, StepSolver, StepWithin, Vector, altered

PARALLEL = 0.99
"""The least cosine between two steps."""
MOST = 4.0
"""How much longer each stretch may be than the last. On an exponential the sum has no end."""
LEAST = 1.2
"""A shorter stretch gains too little to risk a rejection."""
FASTEST, SLOWEST = 0.3, 1.1
"""The range of q. Below it Newton's method is fast enough by itself, and above it the steps are growing."""


class Lengthened:
    """Wraps the step solver of one run."""

    def __init__(self, solver: StepSolver) -> None:
        self._solver = solver
        self._last: tuple[Step, Vector, float] | None = None
        """The last step offered, the Newton step behind it, and the ratio of their lengths."""

    def __call__(self, model: Quadratic) -> StepWithin:
        within = self._solver(model)
        before = self._last if self._last and self._last[0] is model.last else None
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
            if earlier and step.norm > 0.1 * earlier[0].norm / earlier[2] ** 3:  # A quick first look at q.
                factor = min(_factor(model, step, *earlier[1:]), radius / step.norm)
            if model.box and factor > 1:
                factor = min(factor, model.box.longest(0 * step.s, step.s))
            factor = factor if factor > LEAST else 1.0
            offered = step if factor == 1 else _stretched(step, factor)
            self._last, untried = (offered, step.s, factor), None if factor == 1 else _unpaid(step)
            return offered

        return step_within


def _factor(model: Quadratic, step: Step, earlier: Vector, taken: float) -> float:
    """How far to stretch `step`, given the Newton step before it, of which `taken` times was taken."""
    weighted = model.metric.apply(earlier)
    length = math.sqrt(ddot(earlier, weighted))
    if not ddot(step.s, weighted) > PARALLEL * step.norm * length > 0:
        return 1.0
    q = step.norm / length
    if not FASTEST / taken**2 < q < SLOWEST:
        return 1.0
    return taken * (min(1 / (1 - q), MOST) if q < 1 else MOST)


def _unpaid(step: Step) -> Step:
    """The same step, for a second offer: its work has been reported."""
    return altered(step, products=0, factorizations=0)


def _stretched(step: Step, factor: float) -> Step:
    """On xᵖ with p = factor + 1, the whole fall is 2(p − 1)/p times the one that Newton's model predicts."""
    return altered(
        step,
        s=factor * step.s,
        decrease=step.decrease * 2 * factor / (factor + 1),
        norm=factor * step.norm,
        exit=Exit.LENGTHENED,
    )
