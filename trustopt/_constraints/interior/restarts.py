"""What follows one run of the loop, as a list of rules: another run on the same problem, or the end."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from trustopt._constraints.interior.landing import Solution, land, unproven
from trustopt._constraints.interior.offsets import SMALL_PART, Signs, lengths_beside_offsets
from trustopt._constraints.interior.optimality import NEARLY_FEASIBLE, Optimality
from trustopt._constraints.interior.origin import is_least_at_zero
from trustopt._constraints.interior.pinch import lower_point_beyond, rows_without_multipliers
from trustopt._constraints.interior.scales import size_of_f, were_far_too_large
from trustopt._constraints.interior.sufficiency import is_clear_minimizer
from trustopt._constraints.interior.verdict import CONVERGED, DEPENDENT, STALLED
from trustopt._constraints.program import Sample
from trustopt._core import Vector
from trustopt._core.state import Code, Status

DEEPEST = 1e-70
"""As a fraction of the first size of f. Towards a minimizer at 0, a run could else begin again for ever."""
NOTABLE_DECREASE = 1e-6
"""A run that stalls is started afresh for as long as that lowers f by this share."""
MOST_OFFSETS = 2
"""On a fine grid, neighbours differ by little, so each run would find more variables that look like dates."""
EXACT = 1e-13
"""A relative error in x that is hardly more than rounding."""
OVER_GAP = 10.0
"""An f within this many times its error may be 0."""
SAME_POINT = 1e-4
"""In the variables' sizes. So near, the multipliers and the curvature at the end of a run still hold."""
WITHOUT_MULTIPLIERS = Status(
    Code.CONVERGED,
    "Optimization terminated successfully: x is feasible, and no lower feasible point was found near it. The "
    "gradients of the active constraints vanish or depend on each other here, so the multipliers mean "
    "nothing.",
)


class Found(NamedTuple):
    """What the method for problems without constraints has found, on the surface of the active ones."""

    lowest: Sample
    gain: float
    """How much lower f is there."""
    is_minimizer: bool
    failure: Status | None
    """Set if f has no minimizer that way."""


SurfaceSearch = Callable[[Solution, Vector], Found | None]
"""Minimizes f along the active constraints, from a solution whose variables have these sizes."""


@dataclass(frozen=True)
class Start:
    """Where and how a run begins, with what the rules remember of the runs before it."""

    sample: Sample
    needs_new_sizes: bool = False
    lengths: Vector | None = None
    """The scales of the variables that have turned out to have offsets, and 0 for the others."""
    offsets_found: int = 0
    """How many runs have ended so."""
    is_stabilized: bool = False
    """Whether the equations are treated as if they depended on each other."""
    is_from_the_surface: bool = False
    """Whether a search on the surface of the active constraints has led here."""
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
    search: SurfaceSearch | None = None

    @cached_property
    def landed(self) -> Solution:
        assert self.optimality is not None
        return land(self.optimality)

    @cached_property
    def is_clear(self) -> bool:
        """Whether the run has converged to a point at which the derivatives settle the matter."""
        assert self.optimality is not None
        return self.status.code == Code.CONVERGED and is_clear_minimizer(
            self.optimality, self.landed.sample.f
        )

    def on_the_surface(self) -> Found | None:
        """Minimize f from here, on the surface of the active constraints."""
        assert self.optimality is not None
        return self.search(self.landed, self.optimality.newton.system.sizes) if self.search else None

    def again(self) -> Start:
        """A start from here, with a fresh barrier parameter and fresh multipliers."""
        return replace(self.start, sample=self.sample, needs_new_sizes=False, lengths=None)


class Finish(NamedTuple):
    """The end of the whole method."""

    status: Status
    solution: Solution | None = None
    """None for the best point that the runs have seen."""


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
    if end.start.offsets_found >= MOST_OFFSETS or not (signs := _signs_of_offsets(end, end.optimality)):
        return None
    lengths = lengths_beside_offsets(end.sample, end.optimality.newton.system.problem.sizes, signs)
    # A variable that is measured from an offset has one already, unless it has gone far from it.
    lengths[lengths > SMALL_PART * end.sample.magnitudes] = 0.0
    if not lengths.any():
        return None
    return replace(
        end.again(), needs_new_sizes=True, lengths=lengths, offsets_found=end.start.offsets_found + 1
    )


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


def at_a_solution(end: End) -> Start | Finish | None:
    """A run that has converged stands, unless the derivatives cannot decide and the values of f object."""
    if not ((optimality := end.optimality) and end.status.code == Code.CONVERGED):
        return None
    status = WITHOUT_MULTIPLIERS if rows_without_multipliers(optimality).any() else end.status
    found = None if end.search is None or end.is_clear else end.on_the_surface()
    if found is None or not (found.failure or found.gain > optimality.noise):
        return Finish(status, end.landed)
    is_notable = found.gain > 2 * optimality.gap + optimality.noise
    is_unconstrained = not (end.landed.active.any() or optimality.active.any())
    if is_notable and is_unconstrained and found.is_minimizer and found.lowest.is_regular():
        return Finish(status, unproven(found.lowest))
    # Toward a flat minimum each search gains a little more, so a second one in the same place is the last.
    if _is_minimizer_nearby(found, optimality) and (end.start.is_from_the_surface or not is_notable):
        return Finish(status, end.landed._replace(sample=found.lowest))
    return _sequel_to_search(end, found) if found.failure or is_notable else Finish(status, end.landed)


def along_the_surface(end: End) -> Start | Finish | None:
    """After a stall, the method for problems without constraints may get further, or find the cause."""
    if not ((optimality := end.optimality) and end.status is STALLED and (found := end.on_the_surface())):
        return None
    # Where only equations hold x, a minimizer on their surface is one of the problem itself.
    if _is_minimizer_nearby(found, optimality) and not optimality.active.any():
        return Finish(CONVERGED, end.landed._replace(sample=found.lowest))
    is_notable = found.gain > optimality.noise + NOTABLE_DECREASE * abs(end.sample.f)
    return _sequel_to_search(end, found) if found.failure or is_notable else None


RULES: tuple[Callable[[End], Start | Finish | None], ...] = (
    with_smaller_sizes,
    about_an_offset,
    beyond_a_pinch,
    at_a_solution,
    with_stabilized_equations,
    along_the_surface,
    after_a_stall,
)


def sequel_to(end: End) -> Start | Finish | None:
    """What the first rule to apply asks for."""
    return next(filter(None, (rule(end) for rule in RULES)), None)


def _signs_of_offsets(end: End, optimality: Optimality) -> Signs | None:
    """Near any solution the active rows leave no room, and a function whose slope vanishes bends at once.

    So these signs count only where a run has left something open. None if it has not.
    """
    sample, system = end.sample, optimality.newton.system
    is_converged = end.status.code == Code.CONVERGED
    final = end.landed.sample if is_converged else sample
    # A step onto the rows would meet them, if they were straight over it.
    expected = EXACT * system.row_sizes + SMALL_PART * sample.abs_A @ np.abs(final.x - sample.x)
    misses_a_row = bool((final.violations > expected).any())
    if is_converged and optimality.has_the_digits_of_f:
        is_open = misses_a_row or final is sample or not end.is_clear
        return Signs(~rows_without_multipliers(optimality), not end.is_clear, False) if is_open else None
    are_rows_open = misses_a_row or optimality.has_undecided_slacks
    if abs(sample.f) > OVER_GAP * (optimality.gap + optimality.noise):
        return Signs(True, True, are_rows_open or not end.is_clear)
    is_zero = abs(final.f) <= EXACT**2 * system.f_size
    return Signs(True, are_rows_open and not is_zero, misses_a_row or (are_rows_open and not is_zero))


def _is_minimizer_nearby(found: Found, optimality: Optimality) -> bool:
    system = optimality.newton.system
    distances = np.abs(found.lowest.x - system.point.sample.x) / system.sizes
    return found.is_minimizer and bool(distances.max() <= SAME_POINT)


def _sequel_to_search(end: End, found: Found) -> Start | Finish:
    if found.failure:
        return Finish(found.failure, unproven(found.lowest))
    return replace(end.again(), sample=found.lowest, needs_new_sizes=True, is_from_the_surface=True)


def _lands_on_zero(optimality: Optimality) -> bool:
    """Whether f is 0 on the bounds that hold x, so that it has no smaller scale to find."""
    if not optimality.held.any():
        return False
    end, landed = optimality.newton.system.point.sample, land(optimality).sample
    return landed.f == 0 and bool((landed.violations <= NEARLY_FEASIBLE * end.abs_A @ np.abs(end.x)).all())
