"""What follows one run of the loop, as a list of rules: another run on the same problem, or the end."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from trustopt._constraints.interior.landing import land, unproven
from trustopt._constraints.interior.offset_signs import signs_to_heed
from trustopt._constraints.interior.offsets import SMALL_PART, lengths_beside_offsets
from trustopt._constraints.interior.optimality import NEARLY_FEASIBLE, Optimality
from trustopt._constraints.interior.origin import is_least_at_zero
from trustopt._constraints.interior.pinch import lower_point_beyond, rows_without_multipliers
from trustopt._constraints.interior.runs import End, Finish, Start, SurfaceResult
from trustopt._constraints.interior.scales import size_of_f, were_far_too_large
from trustopt._constraints.interior.verdict import CONVERGED, DEPENDENT, STALLED
from trustopt._core.state import Code, Status

DEEPEST = 1e-70
"""As a fraction of the first size of f. Towards a minimizer at 0, a run could else begin again for ever."""
NOTABLE_DECREASE = 1e-6
"""A run that stalls is started afresh for as long as that lowers f by this share."""
MOST_OFFSETS = 2
"""On a fine grid, neighbours differ by little, so each run would find more variables that look like dates."""
MOST_NOISE = 0.01
"""As a share of f. A larger gain on the surface is worth one more run, whatever the noise seemed to be."""
SAME_POINT = 1e-4
"""In the variables' sizes. So near, the multipliers and the curvature at the end of a run still hold."""
WITHOUT_MULTIPLIERS = Status(
    Code.CONVERGED,
    "Optimization terminated successfully: x is feasible, and no lower feasible point was found near it. The "
    "gradients of the active constraints vanish or depend on each other here, so the multipliers mean "
    "nothing.",
)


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
    if end.start.offsets_found >= MOST_OFFSETS or not (signs := signs_to_heed(end, end.optimality)):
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
    noise = optimality.noise
    if not end.start.is_from_the_surface:  # With sizes far too large, the shape of f is measured as noise.
        noise = min(noise, MOST_NOISE * abs(end.sample.f))
    if found is None or not (found.failure or found.gain > noise):
        return Finish(status, end.landed)
    # On a faint tail the gap is only the barrier's, so an unfinished search counts once, whatever it gained.
    is_unfinished = not (found.is_minimizer or end.start.is_from_the_surface)
    is_notable = found.gain > 2 * optimality.gap + noise or (is_unfinished and found.gain > abs(end.sample.f))
    # Where the barrier has pushed x uphill, the gap says nothing of the minimizer that was left behind.
    has_climbed = end.sample.f >= end.start.sample.f
    if has_climbed and found.is_minimizer and not _is_minimizer_nearby(found, optimality):
        is_notable |= found.gain > noise + NOTABLE_DECREASE * abs(end.sample.f)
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


def _is_minimizer_nearby(found: SurfaceResult, optimality: Optimality) -> bool:
    system = optimality.newton.system
    distances = np.abs(found.lowest.x - system.point.sample.x) / system.sizes
    return found.is_minimizer and bool(distances.max() <= SAME_POINT)


def _sequel_to_search(end: End, found: SurfaceResult) -> Start | Finish:
    if found.failure:
        return Finish(found.failure, unproven(found.lowest))
    return replace(end.again(), sample=found.lowest, needs_new_sizes=True, is_from_the_surface=True)


def _lands_on_zero(optimality: Optimality) -> bool:
    """Whether f is 0 on the bounds that hold x, so that it has no smaller scale to find."""
    if not optimality.held.any():
        return False
    end, landed = optimality.newton.system.point.sample, land(optimality).sample
    return landed.f == 0 and bool((landed.violations <= NEARLY_FEASIBLE * end.abs_A @ np.abs(end.x)).all())
