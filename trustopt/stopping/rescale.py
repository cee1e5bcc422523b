"""Tells a variable that tends to 0 from one whose best value is merely tiny beside its start.

Accuracy is measured against each variable's size, which is the largest magnitude that it has had. From a
start of 1, a minimizer at 1e-23 then looks like one at 0. Only f and its slope at 0 itself tell them apart.
"""

import numpy as np

from trustopt._core import Vector
from trustopt._core.box import Mask
from trustopt._core.state import Jump, Point
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.objective import Objective
from trustopt._objectives.rounding import CLEAR, squared_rounding, term_size
from trustopt.stopping.curvature_check import CurvatureCheck
from trustopt.stopping.findings import Restart

TINY_VALUE = 1e-9
"""A size is too large once the variable is below this fraction of it, and a move of that fraction changes f
by more than f itself and than its terms."""
STEP_FROM_ZERO = 1e-100
"""The step that measures a slope at 0, as a fraction of the size: far below any minimizer, and far above
underflow."""
WITHIN_THE_FLOOR = 10.0
"""Values within this many times the rounding of terms that cancel in them are 0 at any scale."""
SMALL_VALUE = 1e-3
"""A variable below this fraction of its size may be on its way to 0 along with those, only more slowly."""
FAR_SMALLER, LARGE_NOISE = 1e-4, 1e-3
"""Noise is in question if a variable is below the first fraction of its size, and the noise is above the
second fraction of f."""


def restart_at_a_smaller_scale(point: Point) -> Restart | None:
    """A restart, if f depends on some variable far more finely than the variable's size allows for."""
    objective, x = Objective.of(point), point.x
    sizes = objective.sizes.typical
    tiny = np.abs(x) < TINY_VALUE * sizes
    if objective.domain.is_bounded:
        tiny &= ~(objective.pressing(point) & (objective.domain.sides(x) != 0))
    if not np.count_nonzero(tiny):
        return None
    floor = objective.noise.floor
    if floor and np.linalg.norm(objective.value_at(point)) <= WITHIN_THE_FLOOR * floor:
        return None
    rises = np.abs(sizes * (point.H @ (tiny * sizes * fixed_random_vector(x.size))))
    tiny &= (rises < np.inf) & (TINY_VALUE**2 * rises > abs(point.f))
    if tiny.any():
        tiny &= TINY_VALUE**2 * rises > term_size(x, point.H)
    if not tiny.any():
        return None

    # Rounding keeps a step from shrinking a variable by more than 16 digits. From 0 there is no such limit.
    vanishing = np.abs(x) < SMALL_VALUE * sizes
    for variables in (vanishing, tiny) if (vanishing != tiny).any() else (tiny,):
        zero = objective.try_at(np.where(variables, 0.0, x)) if x[variables].any() else point
        if zero.f == 0 <= point.f:
            return _restart_beside_zero(zero, point, np.where(tiny, sizes, 0.0))
        if zero.f <= point.f and _is_least_at_zero(zero, tiny):
            return None
    start = zero if zero.f <= point.f else point
    moves = sizes * np.sqrt(abs(start.f)) / np.sqrt(rises)  # They change f by about its own value.
    return Restart(Jump(start.x - x, point.f - start.f), np.where(tiny & (moves > 0), moves, sizes))


def restart_to_measure_the_noise_anew(check: CurvatureCheck) -> Restart | None:
    """A restart, if noise was measured over a size that a variable has left far behind.

    A line of that length may have crossed a whole peak, whose shape then passed for noise.
    """
    point, objective = check.point, Objective.of(check.point)
    if not (objective.by_differences and point.noise > LARGE_NOISE * abs(point.f)):
        return None
    if objective.noise.floor:  # That was the same along lines of two lengths, so it is no shape.
        return None
    sizes = objective.sizes.typical
    has_shrunk = np.abs(point.x) < FAR_SMALLER * sizes
    is_not_zero = check.row_bends(point.x) > CLEAR**2 * point.noise
    if not (has_shrunk & is_not_zero).any():
        return None
    # The rounding of large residuals is no shape either, and the run needs it to tell that it is done.
    is_rounding = point.noise <= squared_rounding(term_size(point.x, point.H))
    return None if is_rounding else Restart(Jump(np.zeros(sizes.size), 0.0), sizes)


def _restart_beside_zero(zero: Point, point: Point, sizes: Vector) -> Restart | None:
    """A restart at 0, if f is negative just beside it. Where f is exactly 0, rounding hides no slope."""
    objective, v = Objective.of(point), sizes * np.abs(fixed_random_vector(sizes.size))
    if (curvature := v @ (point.H @ v)) < 0:  # That is a saddle, and says nothing against the sizes.
        return None
    for side in v, -v:
        if (slope := objective.try_at(zero.x + STEP_FROM_ZERO * side).f / STEP_FROM_ZERO) < 0:
            lower = objective.try_at(zero.x - slope / curvature * side)
            if lower.f < 0:
                # Rounding would spoil a jump to there, so it ends at 0, with the right sizes.
                fitting = np.where(sizes > 0, np.abs(lower.x), 0.0)
                new_sizes = np.where(fitting > 0, fitting, objective.sizes.typical)
                return Restart(Jump(zero.x - point.x, point.f), new_sizes)
    return None


def _is_least_at_zero(zero: Point, variables: Mask) -> bool:
    """Whether these variables have no way down from 0. An infinite slope there is left to the other tests."""
    objective = Objective.of(zero)
    if objective.by_differences:  # Their steps are too long to show a slope at this scale.
        return zero.f == -np.inf
    return not (zero.has_finite_gradient() and objective.free_gradient(zero)[variables].any())
