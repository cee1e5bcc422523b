"""Finite differences like SciPy's own, for the points at which an exact slope would mislead its methods.

That is a huge slope, as of √x at a bound, or a slope of 0, as of |x| or a constraint x² + y² at the origin.
"""

import math
from collections.abc import Iterable

import numpy as np

from trustopt._core import EPS, Vector, is_finite
from trustopt._core.box import Box, Mask
from trustopt._core.state import Point
from trustopt._objectives.objective import Objective

SCIPY_STEP = 1.5e-8
"""SciPy's own step for a difference, as a fraction of a variable's size."""
STEEP = 1e-5
"""No smooth f rises by this fraction of itself over such a step."""
FLAT = 1e-11
"""Where its slope is 0, no smooth f changes by this fraction of itself over such a step."""
STEEPER_THAN_INSIDE = 10
"""A slope at a bound is suspect if it is this many times that of every variable away from its bounds."""
BENT = 1e-3
"""Over such a step, no smooth function leaves its tangent by this fraction of the tangent's terms."""


def slopes_for_scipy(objective: Objective, point: Point, start: Point) -> Vector:
    """The gradient at a point where f is finite, with the slopes that hold over a step of SciPy's."""
    x, g, box = point.x, point.g.copy(), objective.domain
    if point.f == start.f and not g.all():
        g = _with_ways_off_kinks(objective, point)
    if not box.is_bounded and is_finite(g):
        return g
    steps = SCIPY_STEP * objective.sizes.typical
    is_beside_a_bound = np.minimum(x - box.lower, box.upper - x) < steps
    if not np.count_nonzero(is_beside_a_bound) and is_finite(g):
        return g
    is_steep = is_beside_a_bound & (np.abs(g) * steps > STEEP * max(abs(point.f), abs(start.f)))
    is_useless = (is_steep | ~np.isfinite(g)) & (box.upper - box.lower > 2 * steps)
    if is_useless.any():
        g[is_useless] = secants(objective, x, np.array([point.f]), steps, np.flatnonzero(is_useless))[0]
    elif not is_beside_a_bound.all():
        usual = np.maximum(np.abs(g), np.abs(start.g))[~is_beside_a_bound].max()
        is_suspect = is_beside_a_bound & (np.abs(g) > STEEPER_THAN_INSIDE * usual)
        g = _with_slopes_from_inside(objective, x, g, is_suspect * (moved_inside(box, x, steps) - x))
    return g


def _with_ways_off_kinks(objective: Objective, point: Point) -> Vector:
    """The gradient, with a secant for each slope of 0 beside which f falls. One call shows a smooth f."""
    x, g, steps = point.x, point.g.copy(), SCIPY_STEP * objective.sizes.typical
    move, least_change = (g == 0) * (moved_inside(objective.domain, x, steps) - x), FLAT * abs(point.f)
    if move.any() and abs(objective.values([x + move])[0, 0] - point.f) > least_change:
        flat = np.flatnonzero(move)
        slopes = secants(objective, x, np.array([point.f]), steps, flat)[0]
        g[flat] = np.where(slopes * move[flat] < -least_change, slopes, 0.0)
    return g


def _with_slopes_from_inside(objective: Objective, x: Vector, g: Vector, move: Vector) -> Vector:
    """The gradient, with the slopes after the move for those variables along which f falls far less there.

    At 0, x·log(x + 1e-300) has a slope of −690, which holds for no step that SciPy can take.
    """
    falls = g * move < 0
    if not (falls.any() and math.isfinite((inside := objective.try_at(x + falls * move)).f)):
        return g
    return np.where(falls & (np.abs(inside.g) < np.abs(g) / 2), inside.g, g)


def has_kink(objective: Objective, x: Vector, value: Vector, J: Vector) -> Mask:
    """The values that do not follow their Jacobian over one short step, as at a tie in a maximum."""
    moved = moved_inside(objective.domain, x, SCIPY_STEP * objective.sizes.typical)
    miss = np.abs(objective.values([moved])[0] - value - J @ (moved - x))
    return miss > BENT * (np.abs(J) @ np.abs(moved - x)) + 10 * EPS * np.abs(value)


def scipys_steps(x: Vector) -> Vector:
    return SCIPY_STEP * np.maximum(np.abs(x), 1.0)


def moved_inside(domain: Box, x: Vector, steps: Vector) -> Vector:
    """x after each variable has stepped towards its farther bound, so that it stays in the domain."""
    return domain.project(x + np.where(domain.upper - x < x - domain.lower, -steps, steps))


def secants(
    objective: Objective, x: Vector, value: Vector, steps: Vector, variables: Iterable[int]
) -> Vector:
    """One-sided differences of the objective's values, in a column for each of the `variables`.

    A fixed variable gets 0.
    """
    domain, columns = objective.domain, []
    x = domain.project(x)
    moved = moved_inside(domain, x, steps)
    for index in variables:
        point, step = x.copy(), moved[index] - x[index]
        point[index] = moved[index]
        columns.append((objective.values([point])[0] - value) / step if step else np.zeros(value.size))
    return np.column_stack(columns)


def secant_jacobian(objective: Objective, x: Vector, value: Vector) -> Vector:
    """The whole Jacobian, with SciPy's steps."""
    return secants(objective, x, value, scipys_steps(x), range(x.size))
