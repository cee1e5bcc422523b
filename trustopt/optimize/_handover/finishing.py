"""Checks the point at which a method of SciPy's stopped, and carries on from there if f can fall by much."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dposv

from trustopt._core import SMALL, Hessian, Vector, to_dense
from trustopt._core.box import Mask
from trustopt._core.state import Code, Halt, Point, State
from trustopt._objectives.objective import Objective
from trustopt._solve.observers import Observer
from trustopt._solve.outcome import Outcome
from trustopt._solve.runs import Run
from trustopt.optimize._handover.kinks import scipy_was_near_enough
from trustopt.stopping.rescale import restart_at_a_smaller_scale

SCIPYS_DIFFERENCES = "SciPy's finite differences"
FRACTION_OF_DECREASE = 1e-6
"""A further decrease matters if it is this fraction of SciPy's own. Its default tests aim at about 1e-9."""
FRACTION_OF_F, FRACTION_OF_X = 1e-7, 1e-3
"""It also matters if it changes both f and x by these fractions. After a very poor start, only this shows."""
ABOVE_NOISE = 100
"""In either case it must be this many times the noise in f."""
STEP_RTOL = 1e-3
"""The accuracy of the trial step. A looser solve would not find the way along a valley."""
UNMOVED = 1e-6
"""A variable that ends within this fraction of its size from its start has shown no effect on f."""
NO_EFFECT = 1e-4
"""A variable may be on a plateau if f bends over its size by this fraction of f and of the decrease."""


def gain_matters(point: Point, first_f: float, gain: float, s: Vector, sizes: Vector) -> bool:
    """Whether a step s from the point, which lowers f by `gain`, is worth a run of our own loop."""
    changes_f_and_x = gain > FRACTION_OF_F * abs(point.f) and (np.abs(s) > FRACTION_OF_X * sizes).any()
    adds_to_decrease = gain > FRACTION_OF_DECREASE * abs(first_f - point.f)
    return bool(gain > ABOVE_NOISE * point.noise and (adds_to_decrease or changes_f_and_x))


def own_sizes(point: Point) -> Vector:
    """The variables' sizes, without the one that is assumed for a start at 0, which may be far too large."""
    return np.maximum(np.abs(point.x), Objective.of(point).sizes.largest / 100)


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
        if restart_at_a_smaller_scale(point):
            return False
        H, g = to_dense(point.H.matrix())[free][:, free], point.g[free]
    except Halt:
        return False
    if _any_has_no_effect(point, first_f, H.diagonal(), free):
        return False
    _, s, is_indefinite = dposv(H, -g)
    gain = -float(g.dot(s)) / 2
    sizes = own_sizes(point)[free]
    return not is_indefinite and math.isfinite(gain) and not gain_matters(point, first_f, gain, s, sizes)


def _any_has_no_effect(point: Point, first_f: float, curvatures: Vector, free: Mask) -> bool:
    """Whether f hardly curves in one of the free variables, as where a rate has grown until its term is 0."""
    bends = curvatures * np.maximum(point.x[free] ** 2, 1.0)  # SciPy's tolerances assume a size of 1 or more.
    return bool((bends <= NO_EFFECT * min(abs(point.f), first_f - point.f)).any())


def _is_stuck(point: Point, start: Point) -> bool:
    """Whether SciPy has left a variable at its start, as it does on a plateau or at a flat saddle."""
    objective = Objective.of(point)
    unmoved = (np.abs(point.x - start.x) <= UNMOVED * objective.sizes.typical)[~objective.pressing(point)]
    # Among many variables some have no effect, and a second run would cost as much as the first.
    return bool(unmoved.any() and (point.x.size <= SMALL or unmoved.all()))


def _model_cannot_tell(point: Point, first_f: float, H: Hessian) -> bool:
    """Whether only values of f can judge the point: a variable has lost its effect, or seems to be 0."""
    free = ~Objective.of(point).pressing(point)
    if point.x.size <= SMALL and _any_has_no_effect(point, first_f, H.matrix().diagonal()[free], free):
        return True
    return restart_at_a_smaller_scale(point) is not None


def finish(run: Run, start: Point, observers: Sequence[Observer], first: Outcome) -> Outcome | None:
    """Carry out `run`, which starts where `first` stopped. Returns None if there was little to gain.

    The usual check costs one value of f at most: it asks what one step of our model would gain.
    """
    sizes = run.objective.sizes
    with np.errstate(all="ignore"):
        try:
            point = run.objective.at(run.x0)
            if not point.has_finite_gradient():
                return None
            sizes.visit(point.x)
            model = replace(run.parts.build(point, None), rtol=STEP_RTOL)
            step = run.parts.solver(model)(math.sqrt(point.x.size))
            can_gain = gain_matters(point, start.f, step.decrease, step.s, sizes.at(point.x))
            is_stuck = not can_gain and _is_stuck(point, start)
            if not (can_gain or is_stuck or _model_cannot_tell(point, start.f, model.H)):
                return None
        except Halt:
            return None
    sizes_before = sizes.at(point.x)

    def has_gained(x: Vector, f: float) -> bool:
        return gain_matters(point, start.f, point.f - f, x - point.x, np.minimum(sizes_before, sizes.typical))

    def observe(state: State) -> None:
        """A callback must see no point of a run whose result is then dropped."""
        for observer in observers if has_gained(state.x, state.f) else ():
            observer(state)

    outcome = run.outcome([observe] if observers else [])
    if not (has_gained(outcome.x, outcome.f) or (is_stuck and outcome.ending.code == Code.PLATEAU)):
        return None
    if first.success and outcome.ending.code == Code.STALLED:
        if scipy_was_near_enough(run.objective, start.f, first.f, outcome.x, outcome.f):
            outcome = replace(outcome, ending=first.ending)
        outcome.refits.final.return_to_x()
    return as_continuation(first, outcome, point.f)


def as_continuation(first: Outcome, outcome: Outcome, f: float) -> Outcome:
    """Our `outcome`, which says that it went on from the value f of SciPy's run."""
    assert first.scipy_run is not None
    return replace(
        outcome,
        method=f"{first.method}, which stopped short at f = {f:.8g}; then {outcome.method}",
        scipy_run=replace(first.scipy_run, stopped_short=True),
    )
