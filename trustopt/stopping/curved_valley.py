"""Follows a level valley round its bends, to see whether its floor goes down farther on.

A peak that has shrunk onto one data point can trade its height against its width and centre, and f stays the
same to the last digit. That looks like a family of minimizers. But once the peak is wide enough to reach the
next points, f may decrease. No straight line stays in such a valley, so one variable is moved in long steps,
and f is minimized over the others after each.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from trustopt._core import SMALL, Indices, Vector, is_finite, to_dense
from trustopt._core.state import Jump, Point
from trustopt._objectives.objective import Objective
from trustopt._objectives.residuals import ResidualPoint
from trustopt.stopping.candidate import Candidate
from trustopt.stopping.curvature_check import WEAK_CURVATURE
from trustopt.stopping.dense_check import TAKES_PART, DenseCheck
from trustopt.stopping.line_probe import FIRST_LENGTH, STEEP_RISE
from trustopt.stopping.valleys import runaway_variable

MOST_VARIABLES = 6
"""A valley in more variables than this would cost too many minimizations."""
MOST_BY_DIFFERENCES = 12
"""So would any valley in a problem with more variables than this, if its Hessians cost calls."""
STRIDE, STRIDES = 4.0, 4
"""A variable is multiplied or divided by the first number, up to the second number of times."""
SPARE_CALLS = 100
"""No further walk begins once the walks have cost this many more calls of f than the run itself."""
MOST_NEWTON_STEPS, MOST_HALVINGS = 12, 8
"""The limits on the way back to the floor, and on the search along each of its steps."""
LEAST_GAIN = 0.1
"""A step that gains less than this fraction of the height above the floor will not get back to it."""
LEVEL = 1e-8
"""The floor is reached when f is this near to its value at the candidate, as a fraction of that value."""
NEARLY_SINGULAR = 1e5
"""The curvature is in question if correlations raise some entry of H⁻¹ by this factor."""
WORTHWHILE = 1e3
"""A decrease must be this many times LEVEL. A valley that leads to infinity offers less."""


def round_the_bends(c: Candidate) -> Iterator[Jump | None]:
    """Takes one short step along a flat direction that the run has not followed, and then the long ones."""
    is_left_to_gtol = c.forgone == math.inf and c.progress.slope > 0
    has_walls = c.idle.size < c.point.x.size
    if isinstance(c.check, DenseCheck) and has_walls and not (is_left_to_gtol or c.is_exact_fit):
        for direction in c.untested_directions():
            yield _short_step_and_back_to_the_floor(c, c.check, direction)
    # A fit's tolerances are usually its library's defaults, and not the user's own word on what is enough.
    is_fit = isinstance(c.point, ResidualPoint)
    if (is_fit or not is_left_to_gtol) and _may_be_in_a_level_valley(c):
        yield from _lower_point_in_the_valley(c)


def _short_step_and_back_to_the_floor(c: Candidate, check: DenseCheck, direction: Vector) -> Jump | None:
    """Steps both ways along a flat direction, and then down the wall by Newton's step."""
    if (v := c.line.unit(direction)) is None:
        return None
    for s in FIRST_LENGTH * v, -FIRST_LENGTH * v:
        there = c.objective.try_at(c.point.x + s)
        is_on_a_wall = c.line.least_rise < there.f - c.point.f < math.inf
        if is_on_a_wall and (lower := c.line.step(s + check.step_where_curved(there.g))):
            return lower
    return None


def _may_be_in_a_level_valley(c: Candidate) -> bool:
    """Whether a small problem is at a stationary point, at which f has not been brought to 0."""
    is_small = 1 < c.point.x.size <= (MOST_BY_DIFFERENCES if c.objective.hessian_calls() else SMALL)
    if not (c.is_stationary and is_small):
        return False
    if c.objective.hessian_calls() and c.check.is_barely_definite and not c.idle.size:
        return False  # Most such points are minimizers, and each step of the walk would cost many calls.
    # A run that began near 0 has only the variables' own effects to say what is small.
    least_effect = c.check.row_bends(c.point.x).min()
    return abs(c.point.f) > LEVEL * max(abs(c.progress.f0), least_effect)


def _lower_point_in_the_valley(c: Candidate) -> Iterator[Jump | None]:
    """Walks both ways along each variable that is idle, or takes part in a direction without curvature."""
    x, flat = c.point.x, c.nonpositive or _with_false_curvature(c)
    if not (flat or c.idle.size):
        return
    takes_part = np.isin(np.arange(x.size), c.idle)
    for direction in flat:
        moves = np.abs(direction / c.check.sizes)
        takes_part |= moves > TAKES_PART * moves.max()
    # Farther along a valley that leads to infinity, rounding would make minima of its own.
    runs_off = runaway_variable(c.check, c.progress.doublings, c.progress.stalled) is not None
    if runs_off or np.count_nonzero(takes_part) > MOST_VARIABLES:
        return
    tolerance, lowest = max(LEVEL * abs(c.point.f), STEEP_RISE * c.point.noise), c.point
    ledger = c.objective.ledger
    last_call = 2 * ledger.nfev + SPARE_CALLS
    for factor in STRIDE, 1 / STRIDE:
        pending = takes_part & ~c.objective.pressing(c.point) & (x != 0)
        for index in np.flatnonzero(pending).tolist():
            is_wanted = pending[index] and ledger.nfev < last_call
            for floor in _walk(c, flat, index, factor, tolerance) if is_wanted else ():
                lowest = min(lowest, floor, key=lambda point: point.f)
                if floor.f < c.point.f - WORTHWHILE * tolerance:
                    break
                # A variable that has gone as far in the walk of another needs no walk of its own.
                pending &= ~(np.log(np.abs(floor.x / x)) / math.log(factor) > STRIDES - 1)
    s, decrease = lowest.x - x, c.point.f - lowest.f
    yield Jump(s, decrease) if decrease > WORTHWHILE * tolerance and c.line.counts(decrease, s) else None


def _with_false_curvature(c: Candidate) -> list[Vector]:
    """The direction of least curvature, if one more Newton step changes that curvature entirely.

    Just beside the floor of a valley that bends, f curves along the valley too.
    """
    if c.objective.hessian_calls() or (deviations := c.check.deviations()) is None:
        return []
    if not (deviations**2 * c.check.diagonal_magnitudes()).max() > NEARLY_SINGULAR:
        return []
    v, there = c.check.most_sensitive_direction(), c.objective.domain.project(c.point.x + c.check.newton().s)
    curvature, point = v @ (c.point.H @ v), c.objective.try_at(there)
    return [v] if math.isfinite(point.f) and abs(v @ (point.H @ v) - curvature) > curvature / 10 else []


def _walk(c: Candidate, flat: list[Vector], index: int, factor: float, tolerance: float) -> Iterator[Point]:
    """The points of the floor as one variable is multiplied by `factor` again and again, until it rises."""
    objective, level = c.objective, c.point.f + tolerance
    x, is_held = c.point.x, np.arange(c.point.x.size) == index
    others = np.flatnonzero(~(is_held | objective.pressing(c.point)))
    slopes = powers = is_held * 1.0
    if flat and flat[-1][index]:
        slopes = flat[-1] / flat[-1][index]
        powers = np.where(x == 0, 0.0, slopes * x[index] / x)
    for _ in range(STRIDES):
        # Most valleys are straight, or are power laws as that of a product is. They need no minimization.
        guesses = x + (factor - 1) * x[index] * slopes, x * factor**powers, np.where(is_held, factor * x, x)
        start = _lowest(objective, guesses, level)
        floor = start and _descend(objective, start, others, level)
        if not (floor and floor.f <= level):
            return
        yield floor
        slopes = (floor.x - x) / (floor.x[index] - x[index])
        powers = np.where(floor.x * x > 0, np.log(floor.x / x) / math.log(factor), 0.0)
        x = floor.x


def _lowest(objective: Objective, guesses: Iterable[Vector], level: float) -> Point | None:
    """The first guess at which f is below `level`, or else the lowest. None if f is defined at none."""
    points = []
    for x in guesses:
        if is_finite(x) and objective.domain.contains(x):
            points.append(objective.try_at(x))
            if points[-1].f <= level:
                break
    return min((point for point in points if math.isfinite(point.f)), key=lambda point: point.f, default=None)


def _descend(objective: Objective, point: Point, variables: Indices, level: float) -> Point:
    """Takes Newton's steps in these variables, until f is below `level` or ceases to decrease."""
    for _ in range(MOST_NEWTON_STEPS):
        if not (height := point.f - level) > 0:
            break
        start = point
        for step in _newton_steps(start, variables):
            trials = (
                objective.try_at(objective.domain.project(start.x + step / 2**halvings))
                for halvings in range(MOST_HALVINGS)
            )
            lower = next((trial for trial in trials if trial.f < start.f), start)
            point = min(point, lower, key=lambda one: one.f)
        if start.f - point.f < LEAST_GAIN * height:
            break
    return point


def _newton_steps(point: Point, variables: Indices) -> Iterator[Vector]:
    """Newton's steps in these variables: along the most curved direction, along the first two, and so on.

    The last directions may lie along the valley, where the model is of no use.
    """
    H, g = to_dense(point.H.matrix())[np.ix_(variables, variables)], point.g[variables]
    if not (is_finite(H) and is_finite(g) and g.any()):
        return
    roots = np.sqrt(np.abs(H.diagonal()))
    roots[roots == 0] = np.inf
    curvatures, vectors = np.linalg.eigh(H / roots / roots[:, None])
    step = np.zeros(point.x.size)
    for k in np.argsort(-np.abs(curvatures)):
        if abs(curvatures[k]) > WEAK_CURVATURE:
            direction = vectors[:, k] / roots
            step[variables] -= direction * (g @ direction) / abs(curvatures[k])
            yield step.copy()
