"""Recognizes a run that is on its way to infinity, along a valley whose floor never rises again.

Far out in such a valley the slope is lost in the noise, and every local test is passed. But the run's
history shows it: each doubling of x gained less than the one before, and the path follows the floor.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from trustopt._core import SMALL, Vector, largest
from trustopt._core.state import round_off
from trustopt._objectives.rounding import CLEAR, noise_at_least
from trustopt.stopping.candidate import Candidate
from trustopt.stopping.curvature_check import CurvatureCheck
from trustopt.stopping.findings import Finding, Plateau
from trustopt.stopping.line_probe import STEEP_RISE
from trustopt.stopping.progress import LEVEL, Landmark

ALONG_THE_FLOOR = 1e-2
"""Along a valley's floor, the curvature is below this fraction of the one that the diagonal of H would
give."""
CLEAR_GAIN = 1e7
"""If the last doubling gained this many times the noise, the local tests can be trusted with what lies
ahead."""
SHORT_NEWTON_STEP = 1e-3
"""A Newton step below this fraction of x has located a minimizer."""
ABSURD_GROWTH = 1e30
"""A variable grows by this factor only where f hardly feels it, or on the way to a well determined value."""
FIRST_STRETCH, LAST_STRETCH = 1e-4, 0.1
"""The parts of a variable's way, at its two ends, on which the noise in f is compared."""
HIDDEN = 100.0
"""A run ends in a dip of the noise, so a change of this many deviations may be nothing more."""
NOISE_POINTS, NOISE_SPACING = 8, 1e-3
"""The values that measure the noise, and their distance as a fraction of the way. That is wide, since a
coarsely rounded term changes only now and then."""
MOST_GROWN = 2
"""How many of the variables that have grown are examined, with the least curved first."""


def on_the_way_to_infinity(c: Candidate) -> Iterator[Finding]:
    """Reports a variable that doubles for ever smaller gains, or that has gone far and is not determined."""
    runaway = runaway_variable(c.check, c.progress.doublings, c.progress.stalled)
    if runaway is not None and not _has_only_drifted(c, runaway):
        yield Plateau(runaway, in_a_valley=True)
    large_error = STEEP_RISE * _rounding_of(c, c.point.f)
    if abs(c.excess) > large_error or c.point.noise > large_error:
        yield _stopped_by_its_own_rounding(c)
    if (c.nonpositive or c.idle.size or c.progress.underflowed is not None) and not c.is_exact_fit:
        yield from _undetermined_after_a_plateau(c)


def gains_are_shrinking(doublings: list[Landmark], noise: float) -> bool:
    """Whether each doubling of x gained less than the last. Towards a distant minimizer, each gains more."""
    gains = [before.f - after.f for before, after in pairwise(doublings)]
    return len(gains) >= 3 and all(after - before <= CLEAR * noise for before, after in pairwise(gains))


def path_tangent(x: Vector, earlier: Vector) -> Vector:
    """The tangent at x of the way from `earlier`. Such valleys are power laws, and straight in logarithms."""
    same_sign = x * earlier > 0
    way = np.where(same_sign, x * np.log(np.abs(x / earlier)), x - earlier)
    relative_length = largest(way / np.maximum(np.abs(x), np.abs(way) + 1e-300))
    return way / (relative_length or 1.0)


def runaway_variable(check: CurvatureCheck, doublings: list[Landmark], stalled: bool) -> int | None:
    """The variable that leads the way to infinity, or None if the run is not on such a way."""
    rounding = noise_at_least(check.point, check.largest_curvature)
    # Far out, a large run has not reached the floor at each doubling, so its gains are uneven.
    if not gains_are_shrinking(doublings, rounding if check.sizes.size > SMALL else check.point.noise):
        return None
    if doublings[-2].f - doublings[-1].f > CLEAR_GAIN * rounding:
        return None
    x, H, earlier = check.point.x, check.point.H, doublings[-2].x
    if (newton := check.newton_step_if_cheap()) is None:
        if not stalled:
            return None
    elif check.is_definite and largest(newton / np.where(x == 0, check.sizes, x)) < SHORT_NEWTON_STEP:
        return None
    v = path_tangent(x, earlier)
    if not abs(v @ (H @ v)) <= ALONG_THE_FLOOR * (check.diagonal_magnitudes() @ v**2):
        return None
    return int(np.argmax(np.abs(x) / np.maximum(np.abs(doublings[0].x), 1e-3 * check.sizes)))


def _has_only_drifted(c: Candidate, variable: int) -> bool:
    """Whether a flat direction leads this variable back to its start, with no rise in f.

    The errors of differences move a run along a family of minimizers, such as ratings that all shift alike.
    """
    late_gain, gain = c.progress.doublings[0].f - c.point.f, c.progress.f0 - c.point.f
    if c.progress.limited_memory and not c.objective.by_differences and late_gain < LEVEL * gain:
        return False  # An exact gradient lets x drift a little, but not double again and again.
    back = c.progress.x0[variable] - c.point.x[variable]
    steps = (v * back / v[variable] for v in c.nonpositive if v[variable])
    return any(c.line.rise(s) <= c.line.least_rise for s in steps)


def _stopped_by_its_own_rounding(c: Candidate) -> Plateau | None:
    """Finds a variable whose growth has raised the rounding in f, until that hides the variable's effect.

    The degrees of freedom of Student's t do so on data with thin tails: f is a difference of two huge values
    of log Γ. The rounding then makes minima of its own, at which even exact derivatives vanish.
    """
    x, x0 = c.point.x, c.progress.x0
    way = x - x0
    bends = c.check.row_bends(LAST_STRETCH * way)
    grown = np.flatnonzero(c.has_grown & (c.travel < np.inf))
    for variable in grown[np.argsort(bends[grown])][:MOST_GROWN]:
        part = c.only(variable[None], way)
        change = abs(c.line.rise(-LAST_STRETCH * part))
        follows_the_model = bends[variable] / 4 < change < bends[variable]
        if follows_the_model and change > HIDDEN * c.point.noise:
            continue
        if 0 < change < STEEP_RISE * _rounding_of(c, c.point.f):  # Large noise would have changed f more.
            continue
        early, step = x - (1 - FIRST_STRETCH) * part, NOISE_SPACING * part
        noise = _noise_along(c, x, -step)
        early_step = step * max(abs(early[variable] / x[variable]), FIRST_STRETCH)
        if change < HIDDEN * noise and noise > HIDDEN * _noise_along(c, early, early_step):
            return Plateau(int(variable))
    return None


def _noise_along(c: Candidate, x: Vector, step: Vector) -> float:
    """The deviation of the noise in f, from its fourth differences along a line. They multiply it by √70."""
    values = [c.objective.try_at(x + k * step).f for k in range(NOISE_POINTS)]
    if len(set(values)) < NOISE_POINTS / 2:  # The steps are too short to change f, so they show nothing.
        return math.nan
    return max(math.sqrt(np.mean(np.diff(values, 4) ** 2) / 70), _rounding_of(c, values[0]))


def _rounding_of(c: Candidate, f: float) -> float:
    """The error of a value of f in which nothing cancels, in the precision that the function works in."""
    return max(round_off(f), c.objective.precision * abs(f))


def _undetermined_after_a_plateau(c: Candidate) -> Iterator[Finding]:
    """Reports a variable that left a plateau, or grew absurdly, and is still not determined.

    Such a run often ends on another plateau, which is curved and so passes for a family of minimizers.
    """
    x0 = c.progress.x0
    growth = np.abs(c.point.x / np.where(x0 == 0, np.inf, x0))
    is_undetermined = np.full(x0.size, bool(c.nonpositive) and not c.check.is_barely_definite)
    is_undetermined[c.idle] = True
    if (deviations := c.check.deviations()) is not None:
        is_undetermined |= STEEP_RISE * c.line.least_decrease * deviations**2 > c.check.sizes**2
    growth = np.where(is_undetermined, growth, 0.0)
    if (underflowed := c.progress.underflowed) is not None and is_undetermined[underflowed]:
        yield Plateau(underflowed, from_the_start=True)
    elif growth.max() > ABSURD_GROWTH:
        yield Plateau(int(growth.argmax()), in_a_valley=True)
