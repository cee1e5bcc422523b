"""Replaces derivatives that fail at one point by their limit from beside it.

The tracer sees its own kinks and branches. Other special points do not show in a recording: the kinks of a
function in JAX or PyTorch, equal eigenvalues, and the origin of polar coordinates. On or next to one, the
Hessian of a smooth function lacks a term, or has lost its digits in a formula that is almost 0/0. Either way
it changes over a step that is too short to change the true Hessian, and that is how such a point is found.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from trustopt._core import DenseMatrix, Hessian, Vector, is_finite
from trustopt._core.state import Point
from trustopt._objectives.libraries.engines import LibraryExpansion
from trustopt._objectives.objective import Objective
from trustopt._objectives.sources.source import SourcePoint
from trustopt._tracer import irregular, relative_change

RATIO, FARTHEST = 10.0, 0.1
"""Each distance from x is this many times the last, up to this fraction of the size of a variable."""
TINY_SIZE = 1e-12
"""A variable of 0 does not show its units. This size is tried if a size of 1 gives no limit."""
SLOPE_WEIGHT = 1e-4
"""The gradient gives a scale to a curvature of 0. With more weight, it would hide the errors of any other."""
MOST_MISS, ROUNDINGS = 0.1, 100
"""A limit must explain the changes in f and in its gradient to this fraction, or to so many roundings."""


class _Sides(NamedTuple):
    """The points on both sides of x, at one distance."""

    ahead: SourcePoint
    behind: SourcePoint
    derivatives: DenseMatrix
    """The mean of what `_probe` gives at the two."""


class _Limit(NamedTuple):
    error: float
    """The relative change in the derivatives, from the next shorter distance to the next longer."""
    sides: _Sides


@np.errstate(all="ignore")
def limit_from_beside(point: Point) -> SourcePoint | None:
    """The point with the limit of the derivatives beside it. None if its own hold, or if there is no limit.

    At an ordinary point, this takes one more gradient and two products with a Hessian.
    """
    assert isinstance(point, SourcePoint)
    if isinstance(point.exact, LibraryExpansion) and point.exact.is_smooth():
        return None
    objective, x = Objective.of(point), point.x
    own_sizes = np.where(x == 0, 1.0, np.abs(x))
    near = _traced_at(objective, x + _shortest(objective) * own_sizes * irregular(x.size))
    if near is None:
        return None
    if point.exact is not None:  # Otherwise the rules gave NaN at x, and differences have stood in.
        there, here = (_probe(each, own_sizes)[1:] for each in (near, point))
        if relative_change(there, here) <= _tolerance(objective):
            return None
    # A small variable may be almost 0 by chance, or have small units.
    choices = np.maximum(own_sizes, 1.0), own_sizes, np.where(x == 0, TINY_SIZE, own_sizes)
    for sizes in {choice.tobytes(): choice for choice in choices}.values():
        if limit := _steadiest(point, sizes):
            return _corrected(point, limit, sizes)
    return None


def _corrected(point: SourcePoint, limit: _Limit, sizes: Vector) -> SourcePoint | None:
    """The point with the derivatives of the limit. Its own stay where they agree, being exact."""
    (ahead, behind, derivatives), own = limit.sides, _probe(point, sizes)
    if point.exact is not None and relative_change(derivatives, own) <= limit.error:
        return None
    slope_gap = np.abs(derivatives[0] - own[0]) / SLOPE_WEIGHT
    has_right_slope = point.exact is not None and slope_gap <= limit.error * np.abs(derivatives).sum(axis=0)
    H = Hessian(
        sizes.size,
        lambda v: (ahead.H @ v + behind.H @ v) / 2,
        lambda: (ahead.H.matrix() + behind.H.matrix()) / 2,
    )
    H.error = max(H.error, limit.error)
    return point.with_derivatives(np.where(has_right_slope, point.g, (ahead.g + behind.g) / 2), H)


def _shortest(objective: Objective) -> float:
    """The least relative step. It is long enough to leave a kink in spite of rounding."""
    return float(objective.precision ** (2 / 3))


def _tolerance(objective: Objective) -> float:
    """Derivatives count as equal if they share almost half of their digits."""
    return 10 * math.sqrt(objective.precision)


def _traced_at(objective: Objective, x: Vector) -> SourcePoint | None:
    """The point at x, if an engine gives its gradient."""
    point = objective.try_at(x)
    if isinstance(point, SourcePoint) and point.has_finite_gradient() and point.exact is not None:
        return point
    return None


def _probe(point: SourcePoint, sizes: Vector) -> DenseMatrix:
    """The gradient, and the Hessian times a generic direction, as two rows in units of the sizes."""
    return sizes * np.array([SLOPE_WEIGHT * point.g, point.H @ (sizes * irregular(sizes.size))])


def _steadiest(point: SourcePoint, sizes: Vector) -> _Limit | None:
    """The limit with the least error, if that keeps about a quarter of the digits."""
    tolerance = _tolerance(Objective.of(point))
    best, least_error = None, math.sqrt(tolerance)
    for limit in _limits(point, sizes):
        if limit.error < least_error and _is_smooth_between(point, limit.sides):
            best, least_error = limit, limit.error
        if least_error <= tolerance:
            break
    return best


def _limits(point: SourcePoint, sizes: Vector) -> Iterator[_Limit]:
    """An estimate of the limit at each distance, the nearest first."""
    objective, x = Objective.of(point), point.x
    distance, found = _shortest(objective), list[_Sides]()
    while distance < FARTHEST:
        move = distance * sizes * irregular(x.size)
        distance *= RATIO
        ahead, behind = _traced_at(objective, x + move), _traced_at(objective, x - move)
        if ahead is None or behind is None:
            return
        found = [*found[-2:], _Sides(ahead, behind, (_probe(ahead, sizes) + _probe(behind, sizes)) / 2)]
        if len(found) == 3:
            nearer, middle, farther = (sides.derivatives for sides in found)
            yield _Limit(relative_change(middle, nearer) + relative_change(middle, farther), found[1])


def _is_smooth_between(point: SourcePoint, sides: _Sides) -> bool:
    """Whether the sides' Hessians explain f and its gradient across x. A true kink or a spike would show."""
    ahead, behind, _ = sides
    move, rounding = (ahead.x - behind.x) / 2, ROUNDINGS * Objective.of(point).precision
    change = ahead.H @ move + behind.H @ move
    slopes = np.abs(ahead.g) @ np.abs(move)
    allowed = MOST_MISS * np.abs(change) @ np.abs(move) + rounding * slopes
    slope_miss = np.abs(ahead.g - behind.g - change) @ np.abs(move)
    value_miss = abs(ahead.f + behind.f - 2 * point.f - change @ move / 2)
    value_rounding = rounding * (abs(point.f) + np.abs(ahead.g) @ np.abs(point.x))
    return is_finite(change) and bool(slope_miss <= allowed and value_miss <= allowed + value_rounding)
