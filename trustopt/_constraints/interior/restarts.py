"""What follows one run of the loop, as a list of rules: another run on the same problem, or the end."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from trustopt._constraints.interior.landing import Solution, land, unproven
from trustopt._constraints.interior.offsets import SMALL_PART, lengths_beside_offsets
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


def at_a_solution(end: End) -> Start | Finish | None:
    """A run that has converged stands, unless the derivatives cannot decide and the values of f object."""
    if not (end.optimality and end.status.code == Code.CONVERGED):
        return None
    if end.search and not is_clear_minimizer(end.optimality):
        least_gain = 2 * end.optimality.gap + end.optimality.noise
        if sequel := _by_the_surface(
            end, end.optimality, least_gain, may_finish=end.start.is_from_the_surface
        ):
            return sequel
    status = WITHOUT_MULTIPLIERS if rows_without_multipliers(end.optimality).any() else end.status
    return Finish(status, end.landed)


def along_the_surface(end: End) -> Start | Finish | None:
    """After a stall, the method for problems without constraints may get further, or find the cause."""
    if not (end.optimality and end.status is STALLED):
        return None
    least_gain = end.optimality.noise + NOTABLE_DECREASE * abs(end.sample.f)
    # Where only equations hold x, a minimizer on their surface is one of the problem itself.
    return _by_the_surface(end, end.optimality, least_gain, may_finish=not end.optimality.active.any())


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


def _by_the_surface(
    end: End, optimality: Optimality, least_gain: float, may_finish: bool
) -> Start | Finish | None:
    """Minimize f on the surface of the active constraints. If it `may_finish`, a minimizer there will do."""
    sizes = optimality.newton.system.sizes
    if end.search is None or (found := end.search(end.landed, sizes)) is None:
        return None
    if found.failure:
        return Finish(found.failure, unproven(found.lowest))
    is_near = (np.abs(found.lowest.x - end.sample.x) <= SAME_POINT * sizes).all()
    if may_finish and found.is_minimizer and is_near:
        return Finish(CONVERGED, end.landed._replace(sample=found.lowest))
    if found.gain > least_gain:
        return replace(end.again(), sample=found.lowest, needs_new_sizes=True, is_from_the_surface=True)
    return None


def _lands_on_zero(optimality: Optimality) -> bool:
    """Whether f is 0 on the bounds that hold x, so that it has no smaller scale to find."""
    if not optimality.held.any():
        return False
    end, landed = optimality.newton.system.point.sample, land(optimality).sample
    return landed.f == 0 and bool((landed.violations <= NEARLY_FEASIBLE * end.abs_A @ np.abs(end.x)).all())
