"""Tries f on the shortest steps that change it, where the other probes and the differences may be too coarse.

Their lengths are fractions of each variable's size. But a date is far larger than the distances over which
it acts, and at a kink the derivatives describe f over no distance at all.
"""

import math
from collections.abc import Iterator

import numpy as np

from trustopt._core import EPS, Vector, largest
from trustopt._core.box import Mask
from trustopt._core.state import Jump, Point, round_off
from trustopt._linalg.face import OnFace
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.objective import Objective
from trustopt._objectives.rounding import CLEAR
from trustopt.stopping.candidate import HARDLY_MOVED, MOST_GROUPS, Candidate
from trustopt.stopping.endings import FEW_DOUBLES
from trustopt.stopping.findings import Finding, Restart
from trustopt.stopping.line_probe import FIRST_LENGTH, STEEP_RISE, LineProbe
from trustopt.stopping.stationarity import MOST_NOISE, NEGLIGIBLE_GAIN
from trustopt.stopping.symmetry import shows_symmetry

NARROW = 1e-8
"""A run that stays within this fraction of a variable's size has few digits left for its differences."""
VISIBLE_RISE = 100.0
"""The model is tested where it predicts a rise of this many times the least change that counts."""
LAST_BITS = (2 * EPS, 3 * EPS, 5 * EPS, 7 * EPS)
"""Steps of these lengths change only the last bits of x, so they show the noise in f."""
LONGEST, SHORTEST, LENGTH_RATIO = FIRST_LENGTH / 10, 10 * EPS, 10.0
"""The lengths of the search, which begins where the other probes end, and the factor between neighbours."""
SHORTEST_TEST = 50 * EPS
"""Over this length, the rounding of x changes a parabola's rise by only a few percent."""
ABOVE_THE_NOISE = 30.0
"""A decrease counts if it is this many times the scatter over the last bits."""
STILL_FALLING = 1.5
"""A longer step is taken only if it gains this many times more. Else it may land far out on a plateau."""
INSIDE = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
"""The distances from a bound at which f is tried. The slopes are taken at the last."""
LONGEST_DIFFERENCE = 1e-5
"""About the length of a central difference's first step."""


def at_short_range(c: Candidate) -> Iterator[Finding]:
    """Searches at short range along the directions in which the run has not put its model to the test."""
    if not (c.is_below_its_model or c.least_travel < HARDLY_MOVED):
        return
    directions = c.untested_directions()
    # A stall there may mean that the slopes are wrong, though f follows the model's curvature.
    is_suspect = c.progress.stalled and c.objective.by_differences and c.least_travel < NARROW
    for v in _mixtures_to_test(c):
        if is_suspect or not follows_its_model(c.line, c.point, v):
            directions.append(v)
            unmoved = (c.travel == 0).nonzero()[0]
            # In the mixture, the rise along one variable can hide the dip along another.
            if c.objective.hessian_calls() and unmoved.size <= MOST_GROUPS and np.count_nonzero(v) > 1:
                directions.extend(c.only(variable[None], v) for variable in unmoved)
            break
    for direction in directions:
        yield lower_point_nearby(c.line, c.point, direction, c.progress.f0 - c.point.f)


def just_inside_the_bounds(c: Candidate) -> Iterator[Finding]:
    """Moves the variables off their bounds, if the slopes just inside lead away from them.

    x·log(x) is often written to leave out the terms with x = 0. Its infinite slope there is lost with them.
    """
    objective, point = c.objective, c.point
    if not objective.domain.is_bounded or objective.by_differences:
        return
    room = objective.domain.upper - objective.domain.lower
    inward = -objective.domain.sides(point.x) * np.minimum(c.check.sizes, room)
    # Newton's method takes so few calls that one more would count. Its matrix usually shows a lost term.
    if objective.has_user_hess and not c.is_below_its_model and _curves_in_each(point, inward != 0):
        return
    if not inward.any() or not math.isfinite((there := objective.try_at(point.x + INSIDE[-1] * inward)).f):
        return
    leads_away = there.g * inward < -2 * np.abs(point.g * inward) - STEEP_RISE * c.line.least_decrease
    if leads_away.any():
        yield c.line.first_lower(inward * leads_away, INSIDE)


def _curves_in_each(point: Point, variables: Mask) -> bool:
    H = point.H.whole if isinstance(point.H, OnFace) else point.H
    return bool((H @ (variables * fixed_random_vector(variables.size)))[variables].all())


def _mixtures_to_test(c: Candidate) -> Iterator[Vector]:
    """Mixtures of the variables in which f may not follow its model at short range."""
    groups = [c.travel < np.inf] if c.is_below_its_model else []
    untested = (c.travel < HARDLY_MOVED) & ((c.travel == 0) | c.has_an_offset)
    if not (c.is_below_its_model or c.objective.hessian_calls()):
        groups.append(_on_a_plane_of_symmetry(c, untested))
    elif not (groups and np.array_equal(groups[0], untested)):
        groups.append(untested)  # In a mixture of all, many other variables would hide these.
    mixtures = (c.line.unit(c.check.sizes * fixed_random_vector(group.size) * group) for group in groups)
    return (v for v in mixtures if v is not None)


def _on_a_plane_of_symmetry(c: Candidate, suspects: Mask) -> Mask:
    """The suspects that need a test although H is exact. It fails only on a kink, to which a symmetry leads.

    One value of f has shown any such kink already, unless an offset hides it, or the run has gained nothing
    to measure sizes by.
    """
    suspects = suspects & ((c.point.x != 0) | (c.point.f == c.progress.f0))
    way = (c.point.x - c.progress.x0)[suspects]
    is_symmetric = way.size > 0 and shows_symmetry(way, way, c.check.sizes[suspects])
    return suspects & (is_symmetric and not c.objective.has_user_hess)


def follows_its_model(line: LineProbe, point: Point, v: Vector) -> bool:
    """Whether one value of f, a very short way along v, is within half the predicted rise of the model's."""
    curvature = float(v @ (point.H @ v))
    if not curvature > 0:
        return False
    t = math.sqrt(2 * VISIBLE_RISE * line.least_decrease / curvature)
    # That length allows for the worst rounding of x, and may pass over a whole dip.
    if t < FEW_DOUBLES * EPS:
        t = SHORTEST_TEST
    if t > FIRST_LENGTH:
        return False
    if math.isnan(rise := line.rise(t * v)):
        rise = line.rise((t := -t) * v)
    return abs(rise - t * float(point.g @ v) - t * t * curvature / 2) <= t * t * curvature / 4


def lower_point_nearby(
    line: LineProbe, point: Point, direction: Vector, total_decrease: float
) -> Jump | Restart | None:
    """Closes in on x from both sides, and returns the bottom of the nearest dip, if there is one."""
    if (v := line.unit(direction)) is None:
        return None
    # What was measured as noise may be the shape of f, if it is not small beside the run's whole decrease.
    noise = max(CLEAR * round_off(point.f), min(CLEAR * point.noise, MOST_NOISE * total_decrease))
    least = max(noise, NEGLIGIBLE_GAIN * total_decrease)
    for side in v, -v:
        steps = _closing_in(line, side, least)
        if not any(step.decrease > max(least, 2 * line.explained(step.s)) for step in steps):
            continue
        # The rounding is measured, since an estimate would rest on the very Hessian that is in question.
        rounding = _rounding_along(line, point, side)
        if bottom := _nearest_dip(line, steps[::-1], max(least, ABOVE_THE_NOISE * rounding)):
            return _with_finer_differences(bottom, point)
    return None


def _rounding_along(line: LineProbe, point: Point, v: Vector) -> float:
    """The scatter of f about a line, over the last bits of x. The line is the slope on one side of a kink."""
    moves = [(point.x + t * v) - point.x for t in LAST_BITS]
    rises = np.nan_to_num([line.rise(s) for s in moves])
    lengths = np.array([largest(s / Objective.of(point).sizes.typical) for s in moves])
    return largest(rises - rises[-1] * lengths / lengths[-1]) if lengths[-1] else 0.0


def _closing_in(line: LineProbe, v: Vector, least: float) -> list[Jump]:
    """Ever shorter steps along v, with their decreases, until one changes f by no more than `least`."""
    steps, t = [], LONGEST
    while t > SHORTEST and not abs(rise := line.rise(t * v)) <= least:
        steps.append(Jump(t * v, -rise))
        t /= LENGTH_RATIO
    return steps


def _nearest_dip(line: LineProbe, steps: list[Jump], least: float) -> Jump | None:
    """Of ever longer steps, the last before f ceases to fall. None if f clearly rises before it falls."""
    bottom = None
    for step in steps:
        if not step.decrease >= (STILL_FALLING * bottom.decrease if bottom else -STEEP_RISE * least):
            break
        if step.decrease > max(least, 2 * line.explained(step.s)):
            bottom = step
    return bottom


def _with_finer_differences(jump: Jump, point: Point) -> Jump | Restart:
    """A restart, if the run's differences have steps that would pass over the whole jump."""
    objective = Objective.of(point)
    sizes = objective.sizes.typical
    length = largest(jump.s / sizes)
    if not objective.hessian_calls() or length > LONGEST_DIFFERENCE * np.min(objective.sizes.narrowing):
        return jump
    return Restart(jump, sizes, narrowing=np.where(jump.s != 0, length, 1.0))
