"""Judges a jump in a profile. The edge of f's domain ends an interval, but an overflow does not."""

import math

import numpy as np

from trustopt._core import Vector
from trustopt._result.uncertainty.final_point import FinalPoint

RUN_OFF = 10
"""A parameter that a refit takes to this many times its estimate may be on its way to infinity."""
ROUND_DIGITS, EDGE_ACCURACY = 3, 4e-6
"""An edge is at a round number if it has so few digits, within this fraction of the way to it."""


@np.errstate(all="ignore")
def may_be_overflow(final: FinalPoint, x: Vector, index: int, first_step: float) -> bool:
    """Whether the jump just before x, on the profile of x[index], may come from the range of the floats.

    NumPy reports the cause. Compiled code does not, so there an edge has to look intended: it is at a round
    number, or a likelihood becomes 0 within the `first_step` of the profile.
    """
    objective, value, estimate = final.objective, x[index], final.x[index]
    try:
        errors, there = objective.floating_point_errors(x), objective.values([x])[0]
    finally:
        final.call_at_x()
    has_run_off, distance = abs(value) > RUN_OFF * abs(estimate), abs(value - estimate)
    # Underflow is usually harmless, so it counts only after the parameter has run off.
    if "overflow" in errors or ("underflow" in errors and has_run_off):
        return True
    if errors - {"underflow"} or np.isfinite(there).all() or _is_round(value, EDGE_ACCURACY * distance):
        return False
    return not (there.size == 1 and there[0] == math.inf and distance <= first_step)


def _is_round(value: float, accuracy: float) -> bool:
    return min(abs(value), abs(value - float(f"{value:.{ROUND_DIGITS}g}"))) <= accuracy
