"""Decides what to do where large terms cancel in f, so that their rounding may hide a way down.

A polynomial in raw dates is the usual case. But an exact fit has nothing left to hide, and is let pass.
"""

import numpy as np

from trustopt._core.state import Jump, Point
from trustopt._objectives.objective import Objective
from trustopt._objectives.rounding import CLEAR, noise_at_least, squared_rounding, term_size
from trustopt.stopping.curvature_check import CurvatureCheck
from trustopt.stopping.findings import LostInRounding, Restart
from trustopt.stopping.progress import NEARLY_ZERO

EXACT_FIT = 1e-13
"""An f below this fraction of its values at the start and at 0 is as good as 0."""
FEW_DIGITS = 1e-3
"""Rounding above this fraction of f can hide the floor of a valley."""
OUTGROWN = 1e6
"""A size of this many times its variable's value comes from a poor start, and overrates the rounding."""


def has_outdated_sizes(check: CurvatureCheck) -> bool:
    """Whether all of f passes for rounding, by the sizes of variables that have since become far smaller."""
    x = check.point.x
    if not squared_rounding(check.largest_curvature) > check.point.f > 0:
        return False
    return bool(((x != 0) & (check.sizes > OUTGROWN * np.abs(x))).any())


def has_lost_its_digits(check: CurvatureCheck, f0: float) -> bool:
    """Whether several variables cancel so closely in a valley that rounding leaves f only a few digits."""
    point = check.point
    if check.is_definite or np.min(Objective.of(point).sizes.narrowing) < 1:  # An offset has another cure.
        return False
    rounding = noise_at_least(point, term_size(point.x, point.H)) - CLEAR * point.noise
    if not 0 < FEW_DIGITS * point.f < rounding:
        return False
    return not _is_exact_fit(point, f0, Objective.of(point).try_at(np.zeros(point.x.size)))


def _is_exact_fit(point: Point, f0: float, zero: Point) -> bool:
    """A poor start says little of f's scale, so the value at 0 counts too."""
    return not point.f > EXACT_FIT * np.fmin(abs(f0), abs(zero.f))


def way_out_of_the_rounding(
    check: CurvatureCheck, f0: float, is_lost: bool
) -> Restart | LostInRounding | None:
    """A restart where the terms are smaller, or else a failure if the valley `is_lost` in their rounding."""
    point = check.point
    zero = Objective.of(point).try_at(np.zeros(point.x.size))
    if _is_exact_fit(point, f0, zero):
        return None
    if is_lost and zero.f < point.f:
        return Restart(Jump(zero.x - point.x, point.f - zero.f), check.sizes)
    if zero.f > 0 and has_outdated_sizes(check):
        return Restart(Jump(np.zeros(point.x.size), 0.0), check.sizes)
    return LostInRounding() if is_lost else None


def restart_if_f_is_not_nearly_zero(check: CurvatureCheck) -> Restart | None:
    """For a run that creeps where f is nearly 0: a restart, if only a poor start makes f seem so small."""
    point, zeros = check.point, np.zeros(check.point.x.size)
    is_substantial = abs(point.f) > NEARLY_ZERO * abs(Objective.of(point).try_at(zeros).f) > 0
    return Restart(Jump(zeros, 0.0), check.sizes) if is_substantial else None
