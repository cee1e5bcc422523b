"""Checks the point at which a method of SciPy's stopped, and carries on from there if f can fall by much."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dposv

from trustopt._core import SMALL, Vector, to_dense
from trustopt._core.state import Halt, Point
from trustopt._objectives.objective import Objective
from trustopt._solve.observers import Observer
from trustopt._solve.outcome import Outcome
from trustopt._solve.runs import Run

SCIPYS_DIFFERENCES = "SciPy's finite differences"
FRACTION_OF_DECREASE = 1e-6
"""A further decrease matters if it is this fraction of SciPy's own. Its default tests aim at about 1e-9."""
FRACTION_OF_F, FRACTION_OF_X = 1e-7, 1e-3
"""It also matters if it changes both f and x by these fractions. After a very poor start, only this shows."""
ABOVE_NOISE = 100
"""In either case it must be this many times the noise in f."""
STEP_RTOL = 1e-3
"""The accuracy of the trial step. A looser solve would not find the way along a valley."""


def _matters(point: Point, first_f: float, gain: float, s: Vector, sizes: Vector) -> bool:
    """Whether a step s from the point, which lowers f by `gain`, is worth a run of our own loop."""
    changes_f_and_x = gain > FRACTION_OF_F * abs(point.f) and (np.abs(s) > FRACTION_OF_X * sizes).any()
    adds_to_decrease = gain > FRACTION_OF_DECREASE * (first_f - point.f)
    return bool(gain > ABOVE_NOISE * point.noise and (adds_to_decrease or changes_f_and_x))


@np.errstate(all="ignore")
def is_next_to_a_minimizer(point: Point, first_f: float) -> bool:
    """Whether a small Hessian is positive definite, and even Newton's whole step would gain little.

    That is the usual case, and it is settled here without making the parts of a run.
    """
    if point.x.size > SMALL:
        return False
    objective = Objective.of(point)
    try:
        if not point.has_finite_gradient():
            return False
        if not np.count_nonzero(free := ~objective.pressing(point)):
            return True
        H, g = to_dense(point.H.matrix())[free][:, free], point.g[free]
    except Halt:
        return False
    _, s, is_indefinite = dposv(H, -g)
    gain = -float(g.dot(s)) / 2
    # The size that is assumed for a variable that starts at 0 is left out, since it may be far too large.
    sizes = np.maximum(np.abs(point.x), objective.sizes.largest / 100)[free]
    return not is_indefinite and math.isfinite(gain) and not _matters(point, first_f, gain, s, sizes)


def finish(run: Run, first_f: float, observers: Sequence[Observer], first: Outcome) -> Outcome | None:
    """Carry out `run`, which starts where `first` stopped. Returns None if there was little to gain.

    The check itself costs one value of f at most: it asks what one step of our model would gain.
    """
    with np.errstate(all="ignore"):
        try:
            point = run.objective.at(run.x0)
            if not point.has_finite_gradient():
                return None
            run.objective.sizes.visit(point.x)
            model = replace(run.parts.build(point, None), rtol=STEP_RTOL)
            step = run.parts.solver(model)(math.sqrt(point.x.size))
        except Halt:
            return None
    sizes = run.objective.sizes.at(point.x)
    if not _matters(point, first_f, step.decrease, step.s, sizes):
        return None
    outcome = run.outcome(observers)
    moved = run.layout.flatten(outcome.fields["x"]) - point.x
    if not _matters(point, first_f, point.f - outcome.f, moved, sizes):
        return None
    assert first.scipy_run is not None
    return replace(
        outcome,
        method=f"{first.method}, which stopped short at f = {point.f:.8g}; then {outcome.method}",
        scipy_run=replace(first.scipy_run, stopped_short=True),
    )
