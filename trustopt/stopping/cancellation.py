"""Decides what to do where large terms cancel in f, so that their rounding may hide a way down.

A polynomial in raw dates is the usual case. But an exact fit has nothing left to hide, and is let pass.
"""

import numpy as np

from trustopt._core.state import Jump
from trustopt._objectives.objective import Objective
from trustopt._objectives.rounding import squared_rounding
from trustopt.stopping.curvature_check import CurvatureCheck
from trustopt.stopping.findings import LostInRounding, Restart
from trustopt.stopping.progress import NEARLY_ZERO

EXACT_FIT = 1e-13
"""An f below this fraction of its values at the start and at 0 is as good as 0."""
OUTGROWN = 1e6
"""A size of this many times its variable's value comes from a poor start, and overrates the rounding."""


def has_outdated_sizes(check: CurvatureCheck) -> bool:
    """Whether all of f passes for rounding, by the sizes of variables that have since become far smaller."""
    x = check.point.x
    if not squared_rounding(check.largest_curvature) > check.point.f > 0:
        return False
    return bool(((x != 0) & (check.sizes > OUTGROWN * np.abs(x))).any())


def way_out_of_the_rounding(
    check: CurvatureCheck, f0: float, is_lost: bool
) -> Restart | LostInRounding | None:
    """A restart where the terms are smaller, or else a failure if the valley `is_lost` in their rounding."""
    point = check.point
    zero = Objective.of(point).try_at(np.zeros(point.x.size))  # A poor start says little of f's scale.
    if not point.f > EXACT_FIT * np.fmin(abs(f0), abs(zero.f)):
        return None
    if is_lost and zero.f < point.f:
        return Restart(Jump(zero.x - point.x, point.f - zero.f), check.sizes)
    if zero.f > 0 and has_outdated_sizes(check):
        return Restart(Jump(np.zeros(point.x.size), 0.0), check.sizes)
    return LostInRounding() if is_lost else None


def way_out_of_the_creeping(check: CurvatureCheck) -> Restart | None:
    """For a run that creeps where f is nearly 0: a restart, if only a poor start makes f seem so small."""
    point, zeros = check.point, np.zeros(check.point.x.size)
    is_substantial = abs(point.f) > NEARLY_ZERO * abs(Objective.of(point).try_at(zeros).f) > 0
    return Restart(Jump(zeros, 0.0), check.sizes) if is_substantial else None
