"""Checks the point at which a method of SciPy's stopped, and carries on from there if f can fall by much."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from trustopt._core import Vector, largest
from trustopt._core.state import Halt
from trustopt._solve.observers import Observer
from trustopt._solve.outcome import Outcome
from trustopt._solve.runs import Run

SCIPYS_DIFFERENCES = "SciPy's finite differences"
SHARE_OF_THE_FALL = 1e-6
"""A gain of this share of what SciPy gained is much. Its default tests aim at about 1e-9."""
SHARE_OF_F, SHARE_OF_X = 1e-7, 1e-3
"""So is one that changes both f and x by these shares. After a very poor start, only that shows it."""
FORCING = 1e-3
"""The check must see along a valley, which a loose solve does not."""


def finish(run: Run, first_f: float, observers: Sequence[Observer], first: Outcome) -> Outcome | None:
    """The outcome of `run`, which starts where `first` stopped; or None if there was little to gain.

    The check itself costs one value of f at most: it asks what one step of our model would gain.
    """
    with np.errstate(all="ignore"):
        try:
            point = run.objective.at(run.x0)
            if not point.has_finite_gradient():
                return None
            run.objective.sizes.visit(point.x)
            model = replace(run.parts.build(point, None), rtol=FORCING)
            step = run.parts.solver(model)(math.sqrt(point.x.size))
        except Halt:
            return None
    sizes = run.objective.sizes.at(point.x)

    def is_much(gain: float, s: Vector) -> bool:
        changes_both = gain > SHARE_OF_F * abs(point.f) and largest(s / sizes) > SHARE_OF_X
        return gain > 100 * point.noise and (gain > SHARE_OF_THE_FALL * (first_f - point.f) or changes_both)

    if not is_much(step.decrease, step.s):
        return None
    outcome = run.outcome(observers)
    if not is_much(point.f - outcome.f, run.layout.flatten(outcome.fields["x"]) - point.x):
        return None
    assert first.scipy_run is not None
    return replace(
        outcome,
        method=f"{first.method}, which stopped short at f = {point.f:.8g}; then {outcome.method}",
        scipy_run=replace(first.scipy_run, stopped_short=True),
    )
