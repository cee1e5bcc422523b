"""The tests at a point with bounds: they see only the free variables, on a face of the box.

A variable whose gradient points out of the box has a multiplier of the right sign, and is held. One whose
multiplier is next to 0 is degenerate: f may still curve downward into the box along it.
"""

from collections.abc import Callable, Iterator

import numpy as np

from trustopt._core import SMALL, Vector, is_finite, to_dense
from trustopt._core.box import Mask
from trustopt._core.state import Point
from trustopt._linalg.copositive import negative_curvature_in_cone
from trustopt._linalg.face import OnFace
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._linalg.limited_bfgs import LimitedMemoryHessian
from trustopt._objectives.objective import Objective
from trustopt._objectives.rounding import CLEAR
from trustopt.stopping.curvature_check import CurvatureCheck

DEGENERATE_SHIFT = 1e-5
"""A multiplier is next to 0 if a change of x by this fraction, ten times the usual accuracy, could cancel
it."""
MOST_FACES = 6
"""The faces of the box on which the curvature is checked, in the search for a direction into it."""
LARGEST_SEARCHED = 300
"""Up to this n, a search of the dense Hessian for a way into the box takes a second at most."""
NEGLIGIBLE_GAP = 1e-9
"""The fraction of the run's decrease that may be left between a point and a bound that it cannot meet."""


def on_face(point: Point, held: Mask, B: LimitedMemoryHessian | None = None) -> Point:
    """The point as the tests see it with these variables held. The model B spares a product with H."""
    if not held.any():
        return point
    g, sizes = np.where(held, 0.0, point.g), Objective.of(point).sizes.typical
    H = OnFace(point.H, held, 1 / B.inverse_diagonal) if B else OnFace.balanced(point.H, held, point.g, sizes)
    return point.with_derivatives(g, H)


def has_reached_its_bounds(point: Point, total_decrease: float) -> bool:
    """Whether next to nothing is left to gain on the way to the bounds that are held but not met.

    log x decreases for ever on the way to 0, however short that is.
    """
    objective, x = Objective.of(point), point.x
    if not objective.domain.is_bounded:
        return True
    gaps = np.minimum(x - objective.domain.lower, objective.domain.upper - x)
    is_short_of_its_bound = objective.pressing(point) & (gaps > 4 * np.spacing(np.abs(x)))
    left = np.abs(point.g * gaps)[is_short_of_its_bound].sum()
    return bool(left <= max(CLEAR * point.noise, NEGLIGIBLE_GAP * total_decrease))


def degenerate(point: Point, gtol: float, B: LimitedMemoryHessian | None = None) -> Mask:
    """The variables on a bound, and not fixed, whose multiplier may as well be 0."""
    objective = Objective.of(point)
    domain, sizes = objective.domain, objective.sizes.typical
    on_a_bound = (domain.sides(point.x) != 0) & (domain.lower < domain.upper)
    if not on_a_bound.any():
        return on_a_bound
    coupling = np.abs((B.without_pairs() if B else point.H) @ (sizes * fixed_random_vector(sizes.size)))
    return on_a_bound & (np.abs(point.g) <= DEGENERATE_SHIFT * coupling + CLEAR * point.noise / sizes + gtol)


def directions_into_the_box(
    point: Point, gtol: float, B: LimitedMemoryHessian | None, check_at: Callable[[Point], CurvatureCheck]
) -> Iterator[tuple[CurvatureCheck, Vector]]:
    """Directions of little or negative curvature in which degenerate variables may leave their bounds.

    Each round holds the variables that block the last direction. That is cheap but may miss one, so where
    the first round found any, the Hessian itself is searched at the end.
    """
    objective, loose = Objective.of(point), degenerate(point, gtol, B)
    if not loose.any():
        return
    sides, pressed = objective.domain.sides(point.x), objective.pressing(point) & ~loose
    held, first = pressed, None
    for _ in range(MOST_FACES):
        check = check_at(on_face(point, held, B))
        if not (directions := check.nonpositive_directions()):
            break
        first = first or check
        v = directions[0]
        blocked_ahead, blocked_behind = loose & (v * sides > 0), loose & (v * sides < 0)
        yield check, np.where(blocked_ahead, 0.0, v)
        yield check, np.where(blocked_behind, 0.0, -v)
        moves = np.abs(v / check.sizes)
        blocked = (
            blocked_ahead if moves[blocked_ahead].sum() <= moves[blocked_behind].sum() else blocked_behind
        )
        if not (blocked & ~held).any():
            break
        held = held | blocked
    if first and (way := _direction_by_the_hessian(point, ~pressed, loose)) is not None:
        yield first, way


def _direction_by_the_hessian(point: Point, movable: Mask, loose: Mask) -> Vector | None:
    """A direction of negative curvature in which no `loose` variable leaves the box, if H is affordable."""
    objective = Objective.of(point)
    if point.x.size > (SMALL if objective.hessian_calls() else LARGEST_SEARCHED):
        return None
    inward = (np.where(loose, -objective.domain.sides(point.x), 1) * objective.sizes.typical)[movable]
    H = to_dense(point.H.matrix())[np.ix_(movable, movable)] * inward * inward[:, None]
    if not is_finite(H) or (d := negative_curvature_in_cone(H, loose[movable])) is None:
        return None
    way = np.zeros(point.x.size)
    way[movable] = inward * d
    return way
