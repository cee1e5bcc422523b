"""Decides which signs of an offset count at the end of a run.

Near any solution the active rows leave no room, and a function whose slope vanishes bends at once. Those are
also the signs of a variable like a date. So each counts only where the run has left a question open.
"""

import numpy as np

from trustopt._constraints.interior.offsets import SMALL_PART, Signs
from trustopt._constraints.interior.optimality import Optimality
from trustopt._constraints.interior.pinch import rows_without_multipliers
from trustopt._constraints.interior.runs import End
from trustopt._constraints.program import Sample
from trustopt._core.state import Code

EXACT = 1e-13
"""A relative error in x that is hardly more than rounding."""
OVER_GAP = 10.0
"""An f within this many times its error may be 0."""


def signs_to_heed(end: End, optimality: Optimality) -> Signs | None:
    """None if the run has left nothing open, so that offsets would add nothing."""
    is_converged = end.status.code == Code.CONVERGED
    final = end.landed.sample if is_converged else end.sample
    misses_a_row = _misses_a_row(optimality, final)
    if is_converged and optimality.has_the_digits_of_f:
        # f is settled, but the tolerance on x may have spanned a whole curve of a row, or a well of f.
        has_landed = final is not end.sample and not misses_a_row
        if has_landed and end.is_clear:
            return None
        with_slopes = ~rows_without_multipliers(optimality)
        return Signs(bend_of_rows=with_slopes, bend_of_f=not end.is_clear, room_in_rows=False)

    is_active_set_unknown = misses_a_row or optimality.has_undecided_slacks
    if abs(end.sample.f) > OVER_GAP * (optimality.gap + optimality.noise):
        # f is not 0, so if it bends over a small part of x, that is its true scale.
        return Signs(room_in_rows=is_active_set_unknown or not end.is_clear)

    if not is_converged:  # Differences that span a whole bend give a gap beside which any f is 0.
        return Signs()

    # f may be 0 at the solution. It then seems to bend, which matters only if a row may keep it above 0.
    may_be_held_up = is_active_set_unknown and abs(final.f) > EXACT**2 * optimality.newton.system.f_size
    return Signs(bend_of_f=may_be_held_up, room_in_rows=may_be_held_up or misses_a_row)


def _misses_a_row(optimality: Optimality, final: Sample) -> bool:
    """Whether the last point violates a row by more than it would if the rows were straight and agreed."""
    system = optimality.newton.system
    sample = system.point.sample
    expected = EXACT * system.row_sizes + SMALL_PART * sample.abs_A @ np.abs(final.x - sample.x)
    return bool((final.violations > expected).any())
