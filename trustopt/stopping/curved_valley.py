"""Follows a level valley round its bends, to see whether its floor goes down farther on.

A peak that has shrunk onto one data point can trade its height against its width and centre, and f stays the
same to the last digit. That looks like a family of minimizers. But once the peak is wide enough to reach the
next points, f may decrease. No straight line stays in such a valley, so one variable is moved in long steps,
and f is minimized over the others after each.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg import null_space, orth

from trustopt._core import SMALL, DenseMatrix, Indices, Vector, is_finite, largest, to_dense
from trustopt._core.state import Jump, Point
from trustopt._objectives.objective import Objective
from trustopt._objectives.residuals import ResidualPoint
from trustopt.stopping.candidate import Candidate
from trustopt.stopping.curvature_check import WEAK_CURVATURE
from trustopt.stopping.dense_check import TAKES_PART, DenseCheck
from trustopt.stopping.findings import Finding, Plateau
from trustopt.stopping.line_probe import FIRST_LENGTH, MIXING_ERROR, STEEP_RISE
from trustopt.stopping.running_off import runaway_variable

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
LONGEST_STEP = 30.0
"""In the variables' magnitudes. A longer step could pass over the floor, and end far out on a plateau."""
LEAST_GAIN = 0.1
"""A step that gains less than this fraction of the height above the floor will not get back to it."""
LEVEL = 1e-8
"""The floor is reached when f is this near to its value at the candidate, as a fraction of that value."""
NEARLY_SINGULAR = 1e5
"""The curvature is in question if correlations raise some entry of H⁻¹ by this factor."""
WORTHWHILE = 1e-5
"""A decrease must be this fraction of f. A valley that leads to infinity has less to give."""


def along_a_curved_valley(c: Candidate) -> Iterator[Finding]:
    """Takes one short step along a flat direction that the run has not followed, and then the long ones."""
    is_left_to_gtol = c.forgone == math.inf and c.progress.slope > 0
    has_walls = c.idle.size < c.point.x.size
    if isinstance(c.check, DenseCheck) and has_walls and not (is_left_to_gtol or c.is_exact_fit):
        for direction in c.untested_directions():
            yield _short_step_and_back_to_the_floor(c, c.check, direction)
    # A fit's tolerances are usually its library's defaults, and not the user's own word on what is enough.
    is_fit = isinstance(c.point, ResidualPoint)
    if (is_fit or not is_left_to_gtol) and _may_be_in_a_level_valley(c):
        yield _lower_point_in_the_valley(c)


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
    # The variables' own effects limit what counts as small, since the start may have had any magnitude.
    effects = c.check.diagonal_magnitudes() * c.point.x**2
    return abs(c.point.f) > LEVEL * np.clip(abs(c.progress.f0), effects.min(), effects.max() or math.inf)


def _lower_point_in_the_valley(c: Candidate) -> Jump | Plateau | None:
    """Walks along the directions without curvature, except those that belong to redundant parameters."""
    if not (flat := _flat_directions(c)):
        return None
    space = orth(np.transpose([v / c.check.sizes / largest(v / c.check.sizes) for v in flat]), TAKES_PART)
    # Farther along a valley that leads to infinity, rounding would make minima of its own.
    runs_off = runaway_variable(c.check, c.progress.doublings, c.progress.stalled) is not None
    if runs_off or _variables_in(space).size > MOST_VARIABLES:
        return None
    tolerance = max(LEVEL * abs(c.point.f), STEEP_RISE * c.point.noise)
    x, space = c.point.x, _without_redundancies(c, space, tolerance)
    lowest, farthest = c.point, np.abs(x)
    for floor in (floors := list(_walks(c, space, tolerance))):
        lowest = min(lowest, floor, key=lambda point: point.f)
        if floor.f <= c.point.f + tolerance:
            farthest = np.maximum(farthest, np.abs(floor.x))
    s, decrease = lowest.x - x, c.point.f - lowest.f
    # A small gain is worth having if it takes a spike to where it reaches more of the data.
    is_worthwhile = decrease > _worthwhile_decrease(c) or (decrease > tolerance and _has_lost_terms(c))
    if is_worthwhile and c.line.counts(decrease, s):
        return Jump(s, decrease)
    if _stays_lower(c, floors, decrease):
        return Plateau(int(np.nan_to_num(np.abs(s / x), posinf=0.0).argmax()), in_a_valley=True)
    # The terms that would give such a valley a slope have underflowed. A spike's height can grow for ever.
    unbounded = [i for i in _movable(c, space) if farthest[i] >= STRIDE**STRIDES * abs(x[i])]
    return Plateau(unbounded[0], in_a_valley=True) if unbounded and _has_lost_terms(c) else None


def _stays_lower(c: Candidate, floors: list[Point], most: float) -> bool:
    """Whether the floor is lower than the candidate by much the same amount, for the length of a whole walk.

    Noise would not be so steady. So x is no minimizer, although there is too little to gain by going on.
    """
    gains = ((c.point.f - floor.f, floor.x - c.point.x) for floor in floors)
    return sum(gain > most / 2 and c.line.counts(gain, s) for gain, s in gains) >= STRIDES


def _worthwhile_decrease(c: Candidate) -> float:
    return max(WORTHWHILE * abs(c.point.f), STEEP_RISE * c.point.noise)


def _flat_directions(c: Candidate) -> list[Vector]:
    """Directions that together span the valley. Each idle variable is one."""
    if _has_an_undetermined_variable(c) and _has_lost_terms(c):
        return [c.check.most_sensitive_direction(), *np.eye(c.point.x.size)[c.idle]]
    # Most such points are minimizers, and each step of the walk would cost many calls.
    if c.objective.hessian_calls() and c.check.is_barely_definite and not c.idle.size:
        is_in_question = (c.nonpositive or _is_nearly_singular(c)) and _has_lost_terms(c)
        return [c.check.most_sensitive_direction()] if is_in_question else []
    flat = c.nonpositive or _with_false_curvature(c)
    if c.nonpositive and isinstance(c.check, DenseCheck):
        flat = c.check.directions_without_upward_curvature()
    return [*flat, *np.eye(c.point.x.size)[c.idle]]


def _variables_in(space: DenseMatrix) -> Indices:
    """The variables that move within a space. Its columns are orthonormal, and measured in the sizes."""
    return np.flatnonzero(np.linalg.norm(space, axis=1) > TAKES_PART)


def _movable(c: Candidate, space: DenseMatrix) -> list[int]:
    """Those of them that a multiplication can move."""
    can_move = ~c.objective.pressing(c.point) & (c.point.x != 0)
    return [int(index) for index in _variables_in(space) if can_move[index]]


def _slopes(c: Candidate, space: DenseMatrix, index: int) -> Vector:
    """The shortest move within the space that adds 1 to this variable."""
    direction = c.check.sizes * (space @ space[index])
    return direction / direction[index]


def _without_redundancies(c: Candidate, space: DenseMatrix, tolerance: float) -> DenseMatrix:
    """What is left of the space without the directions in which parameters merely make up for each other.

    They do so in a + b, in a·b and in a·exp(b). The floor is then known in closed form, so two values of f
    show that it is level far to both sides.
    """
    x, curvatures = c.point.x, c.check.diagonal_magnitudes()

    def is_level(s: Vector) -> bool:
        # An error in the direction raises f, but by far less than the loss of any variable's effect would.
        least_effect = (curvatures * x**2)[np.abs(s) > TAKES_PART * np.abs(x)].min(initial=math.inf)
        error = min(MIXING_ERROR * float(curvatures @ s**2), least_effect / STEEP_RISE)
        return -tolerance <= c.line.rise(s) <= tolerance + error

    for index in _movable(c, space):
        if index not in _variables_in(space):
            continue
        slopes = _slopes(c, space, index)
        far_ends = (_closed_forms(x, slopes, index, STRIDE**k) for k in (-STRIDES, STRIDES))
        for ends in zip(*far_ends, strict=True):
            if all(is_level(end - x) for end in ends):
                space = space @ null_space(space[index][None])
                break
    return space


def _closed_forms(x: Vector, slopes: Vector, index: int, factor: float) -> tuple[Vector, Vector, Vector]:
    """The points of a line, a power law and a logarithm at which one variable is multiplied by `factor`."""
    moves, is_led = slopes * x[index], np.arange(x.size) == index
    power_law = x * factor ** np.where(x == 0, 0.0, moves / x)
    return x + (factor - 1) * moves, power_law, np.where(is_led, factor * x, x + math.log(factor) * moves)


def _walks(c: Candidate, space: DenseMatrix, tolerance: float) -> Iterator[Point]:
    """The points of the floor, both ways along each variable of the space.

    A walk pauses where the floor rises. If the valley has proved to be long, it then goes on over the rise:
    a spike that widens first meets its next few points, and only later the peak that it should have fitted.
    """
    x, level, ledger = c.point.x, c.point.f + tolerance, c.objective.ledger
    last_call, far_lower = 2 * ledger.nfev + SPARE_CALLS, c.point.f - _worthwhile_decrease(c)
    paused, is_long = [], False
    for factor in STRIDE, 1 / STRIDE:
        has_gone_far = np.zeros(x.size, bool)
        for index in _movable(c, space):
            if has_gone_far[index] or ledger.nfev >= last_call:
                continue
            for floor in (walk := _walk(c, _slopes(c, space, index), index, factor, level)):
                if floor.f > level:
                    paused.append(walk)
                    break
                yield floor
                if floor.f < far_lower:
                    paused.clear()
                    break
                is_long = True
                # A variable that has gone as far in the walk of another needs no walk of its own.
                has_gone_far |= np.log(np.abs(floor.x / x)) / math.log(factor) > STRIDES - 1
    last_call = ledger.nfev + SPARE_CALLS
    for walk in paused if is_long else ():
        for floor in walk if ledger.nfev < last_call else ():
            yield floor
            if floor.f < far_lower:
                return


def _has_an_undetermined_variable(c: Candidate) -> bool:
    """Whether H is definite, yet lets some variable move by its whole size with f as good as level."""
    deviations = c.check.deviations()
    return deviations is not None and (c.check.sizes / deviations).min() ** 2 / 2 < LEVEL * abs(c.point.f)


def _is_nearly_singular(c: Candidate) -> bool:
    deviations = c.check.deviations()
    return deviations is not None and (deviations**2 * c.check.diagonal_magnitudes()).max() > NEARLY_SINGULAR


def _has_lost_terms(c: Candidate) -> bool:
    """Whether something underflows in f, as a spike does at the data points that it misses."""
    return "underflow" in c.objective.floating_point_errors(c.point.x)


def _with_false_curvature(c: Candidate) -> list[Vector]:
    """The direction of least curvature, if one more Newton step changes that curvature entirely.

    Just beside the floor of a valley that bends, f curves along the valley too.
    """
    if c.objective.hessian_calls() or not _is_nearly_singular(c):
        return []
    v, there = c.check.most_sensitive_direction(), c.objective.domain.project(c.point.x + c.check.newton().s)
    curvature, point = v @ (c.point.H @ v), c.objective.try_at(there)
    return [v] if math.isfinite(point.f) and abs(v @ (point.H @ v) - curvature) > curvature / 10 else []


def _walk(c: Candidate, slopes: Vector, index: int, factor: float, level: float) -> Iterator[Point]:
    """The lowest points that can be found as one variable is multiplied by `factor` again and again."""
    objective, x, is_held = c.objective, c.point.x, np.arange(c.point.x.size) == index
    others = np.flatnonzero(~(is_held | objective.pressing(c.point)))
    powers = np.where(x == 0, 0.0, slopes * x[index] / x)
    for _ in range(STRIDES):
        guesses = x + (factor - 1) * x[index] * slopes, x * factor**powers, np.where(is_held, factor * x, x)
        if (start := _lowest(objective, guesses, level)) is None:
            return
        yield (floor := _descend(objective, start, others, level))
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
        start, magnitudes = point, np.maximum(np.abs(point.x), objective.sizes.typical)
        for step in _newton_steps(start, variables):
            step /= max(1.0, largest(step / magnitudes) / LONGEST_STEP)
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
