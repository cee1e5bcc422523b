"""Tells a variable that tends to 0 from one whose best value is merely tiny beside its start.

Accuracy is measured against each variable's size, which is the largest magnitude that it has had. From a
start of 1, a minimizer at 1e-23 then looks like one at 0. Only f and its slope at 0 itself tell them apart.
"""

import numpy as np

from trustopt._box import Mask
from trustopt._core import Vector
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._noise import term_size
from trustopt._objectives.objective import Objective
from trustopt._state import Jump, Point
from trustopt._stopping.findings import Restart

OUTGROWN = 1e-9
"""A size is useless once the variable, and the move in it that matters to f, are below this share of it."""
VANISHING = 1e-3
"""A variable below this share of its size may be on its way to 0 along with those, only more slowly."""


def restart_at_a_smaller_scale(point: Point) -> Restart | None:
    """A restart, if f depends on some variable far more finely than the variable's size allows for."""
    objective, x = Objective.of(point), point.x
    sizes = objective.sizes.typical
    tiny = np.abs(x) < OUTGROWN * sizes
    if objective.domain.is_bounded:
        tiny &= ~(objective.pressing(point) & (objective.domain.sides(x) != 0))
    if not np.count_nonzero(tiny):
        return None
    moves = _moves_that_matter(point, np.where(tiny, sizes, 0.0))
    if not (tiny := moves < OUTGROWN * sizes).any():
        return None
    vanishing = np.abs(x) < VANISHING * sizes
    sizes = np.where(tiny & (moves > 0), moves, sizes)

    stay = Restart(Jump(np.zeros(x.size), 0.0), sizes)

    # Rounding keeps a step from shrinking a variable by more than 16 digits. From 0 there is no such limit.
    for variables in (vanishing, tiny) if (vanishing != tiny).any() else (tiny,):
        zero = objective.try_at(np.where(variables, 0.0, x)) if x[variables].any() else point
        if zero.f <= point.f and _is_least_at_zero(zero, tiny):
            return None
    return Restart(Jump(zero.x - x, point.f - zero.f), sizes) if zero.f <= point.f else stay


def _moves_that_matter(point: Point, sizes: Vector) -> Vector:
    """For each variable with a size, the move that changes f by as much as f or its terms. Else infinity."""
    v = sizes * fixed_random_vector(sizes.size)
    rises = np.abs(sizes * (point.H @ v))
    change = abs(point.f)
    if rises.max() * OUTGROWN**2 > change:  # Otherwise the terms are not worth their product.
        change = max(change, term_size(point.x, point.H))
    return np.where((rises > 0) & (rises < np.inf), sizes * np.sqrt(change) / np.sqrt(rises), np.inf)


def _is_least_at_zero(zero: Point, variables: Mask) -> bool:
    """Whether these variables have no way down from 0. An infinite slope there is left to the other tests."""
    objective = Objective.of(zero)
    if objective.by_differences:  # Their steps are too long to show a slope at this scale.
        return zero.f in (0, -np.inf)
    return not (zero.has_finite_gradient() and objective.free_gradient(zero)[variables].any())
