"""The reasons to follow one run of the loop by another on the same problem, as a list of rules."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from trustopt._constraints.interior.landing import land
from trustopt._constraints.interior.offsets import SMALL_PART, lengths_beside_offsets
from trustopt._constraints.interior.optimality import NEARLY_FEASIBLE, Optimality
from trustopt._constraints.interior.origin import is_least_at_zero
from trustopt._constraints.interior.pinch import lower_point_beyond
from trustopt._constraints.interior.scales import size_of_f, were_far_too_large
from trustopt._constraints.interior.verdict import DEPENDENT, STALLED
from trustopt._constraints.program import Sample
from trustopt._core import Vector
from trustopt._core.state import Code, Status

DEEPEST = 1e-70
"""As a fraction of the first size of f. Towards a minimizer at 0, a run could else begin again for ever."""
NOTABLE_DECREASE = 1e-6
"""A run that stalls is started afresh for as long as that lowers f by this share."""


@dataclass(frozen=True)
class Start:
    """Where and how a run begins, with what the rules remember of the runs before it."""

    sample: Sample
    needs_new_sizes: bool = False
    lengths: Vector | None = None
    """The scales of the variables that have turned out to have offsets, and 0 for the others."""
    is_stabilized: bool = False
    """Whether the equations are treated as if they depended on each other."""
    f_at_last_stall: float = math.inf
    least_f_size: float = 0.0
    """No run is begun for changes in f that are smaller. It is 0 until the sizes are first replaced."""


@dataclass(frozen=True)
class End:
    """How a run has ended."""

    start: Start
    status: Status
    sample: Sample
    optimality: Optimality | None = None
    """None if the run could not begin."""
    may_rescale: bool = False
    """False if the sizes are the user's own."""

    def again(self) -> Start:
        """A start from here, with a fresh barrier parameter and fresh multipliers."""
        return replace(self.start, sample=self.sample, needs_new_sizes=False, lengths=None)


RestartRule = Callable[[End], Start | None]


def with_smaller_sizes(end: End) -> Start | None:
    """After a distant start, the tolerances may have been far too wide for where the run has ended."""
    if not (end.optimality and end.may_rescale) or end.status.code == Code.MAXITER:
        return None
    problem, W = end.optimality.newton.system.problem, end.optimality.newton.system.W
    if not were_far_too_large(problem.sizes, problem.first_f_size, end.sample, W):
        return None
    least = end.start.least_f_size or DEEPEST * problem.first_f_size
    if size_of_f(end.sample, W, end.sample.magnitudes) <= least or _lands_on_zero(end.optimality):
        return None
    if end.status.code == Code.CONVERGED and is_least_at_zero(end.optimality):
        return None
    return replace(end.again(), needs_new_sizes=True, least_f_size=least)


def about_an_offset(end: End) -> Start | None:
    """From a distant start, it shows only at the end that a variable is like a date."""
    if not end.optimality or end.status.code in (Code.MAXITER, Code.UNBOUNDED):
        return None
    lengths = lengths_beside_offsets(end.sample, end.optimality.newton.system.problem.sizes, is_start=False)
    # A variable that is measured from an offset has one already, unless it has gone far from it.
    lengths[lengths > SMALL_PART * end.sample.magnitudes] = 0.0
    return replace(end.again(), needs_new_sizes=True, lengths=lengths) if lengths.any() else None


def beyond_a_pinch(end: End) -> Start | None:
    """Where the feasible set narrows to a point, f may be lower on its far side."""
    if end.optimality and end.status.code == Code.CONVERGED and (lower := lower_point_beyond(end.optimality)):
        return replace(end.again(), sample=lower)
    return None


def with_stabilized_equations(end: End) -> Start | None:
    """Equations that depend on each other need a run that allows for it."""
    return replace(end.again(), is_stabilized=True) if end.status is DEPENDENT else None


def after_a_stall(end: End) -> Start | None:
    """A fresh run may get further, if the last one did."""
    f = end.sample.f
    if end.status is STALLED and f < end.start.f_at_last_stall - NOTABLE_DECREASE * abs(f):
        return replace(end.again(), f_at_last_stall=f)
    return None


RULES: tuple[RestartRule, ...] = (
    with_smaller_sizes,
    about_an_offset,
    beyond_a_pinch,
    with_stabilized_equations,
    after_a_stall,
)


def restart_after(end: End) -> Start | None:
    """The start that the first rule to apply asks for."""
    return next(filter(None, (rule(end) for rule in RULES)), None)


def _lands_on_zero(optimality: Optimality) -> bool:
    """Whether f is 0 on the bounds that hold x, so that it has no smaller scale to find."""
    if not optimality.held.any():
        return False
    end, landed = optimality.newton.system.point.sample, land(optimality).sample
    return landed.f == 0 and bool((landed.violations <= NEARLY_FEASIBLE * end.abs_A @ np.abs(end.x)).all())
