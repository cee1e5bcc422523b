"""Measurements for a variable such as a date, which is a large offset plus the small part that matters.

A step in proportion to its value would pass over all the features of f. Its steps must instead follow the
distance over which f changes, down to a few spacings of the doubles.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from trustopt._core import EPS, Vector, largest, two_norm
from trustopt._core.box import Mask
from trustopt._core.state import Point
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.differences.noise import UNEVEN_PLACES, scatter
from trustopt._objectives.differences.stencils import Neighbourhood, directional
from trustopt._objectives.objective import Objective

SHORTEST_STEP = 2 * EPS
"""As a fraction of x. It is two to four spacings of the doubles, so that half of it still moves x."""
SHRINK = 30
"""Each try at a shorter step divides it by this, which shrinks a parabola's bend about 1000 times."""
FEWEST_DOUBLES, MOST_UNITS = 16.0, 1e4
"""A line must pass this many doubles to keep its points apart. Their places need no more than four digits."""
SCATTERS_PER_ROUNDING = 30.0
"""Rounding scatters x by about a fifth of EPS·x. The rest of this factor is a margin."""
SLIGHT_CHANGE = 1e-3
"""A step is surely short enough if it changes the gradient by no more than this fraction."""
AGREEMENT, ROUGH_AGREEMENT = 1e-2, 0.2
"""A step suits if a much shorter one changes the curvature by less than the first fraction."""
ABRUPT_GROWTH = 5.0
"""A curvature that grows by this factor when the step shrinks is none, but a jump or noise."""
MOST_NOISE = 0.1
"""A change in the gradient that does not shrink with the step is noise, if it is below this fraction of the
gradient. A step across a whole peak or period changes it by more."""


def share_that_is_rounded(around: Neighbourhood, lengths: Vector, slopes: Vector) -> float:
    """The rounding error that the function makes in some variables, as a share of EPS times their values.

    It is 1 if a variable is multiplied or divided first, and next to 0 if its offset is first subtracted,
    which is exact. Only rounding scatters the values about a smooth curve, so those on a short line tell
    which. The line moves each variable by its entry in `lengths`, and f has about these `slopes` there.
    """
    x, moving = around.x, lengths > 0
    spacings = np.spacing(np.abs(x) + lengths)
    doubles = np.maximum(lengths / spacings, FEWEST_DOUBLES)
    # Whole multiples of a whole number of spacings put the points exactly on the line.
    units = min(doubles[moving].min(), MOST_UNITS)
    places = np.round(units * UNEVEN_PLACES / UNEVEN_PLACES[-1])
    v = np.where(moving, spacings * np.round(doubles / units), 0.0)
    v = np.where(x + places[-1] * v > around.domain.upper, -v, v)
    if not around.domain.contains(x + places[-1] * v):
        return 1.0
    values = around.evaluate([x + k * v for k in places])
    if not np.diff(values, axis=0).any(axis=1).all():  # Rounding has swallowed a whole move.
        return 1.0
    by_its_own_slope = two_norm(np.ptp(values, axis=0)) / largest(places[-1] * v[moving] / x[moving])
    if_rounded = EPS * max(two_norm(x[moving] * slopes[moving]), by_its_own_slope)
    excess = two_norm(scatter(values, places / units)) - EPS * around.size  # The values are rounded too.
    return float(np.fmin(SCATTERS_PER_ROUNDING * np.maximum(excess, 0.0) / if_rounded, 1.0))


class OffsetSearch:
    """Finds the variables whose steps are too long for differences of the gradient at one point.

    It costs nothing unless a difference changes the gradient much, in variables that have hardly moved.
    Variables of one order of magnitude are tested together, and once until the run restarts.
    """

    def __init__(self, gradient: Callable[[Vector], Vector], point: Point, steps: Vector) -> None:
        self._gradient, self._point, self._steps = gradient, point, steps
        self._objective = Objective.of(point)
        self._has_hardly_moved = self._objective.sizes.has_hardly_moved(point.x)

    def narrows_after(self, v: Vector, product: Vector) -> bool:
        """Examine the variables that this product with H makes suspect. True if their steps must shrink."""
        if not self._has_hardly_moved.any() or self._objective.is_observed:
            return False
        x, sizes = self._point.x, self._objective.sizes
        changes = np.abs(product) * sizes.typical / (largest(v / self._steps) or 1.0)
        slopes = np.abs(self._point.g) * sizes.typical
        # One slope may be 0 by chance. A difference that was not finite has left a product of 0.
        is_steep = changes > SLIGHT_CHANGE * np.maximum(slopes, SLIGHT_CHANGE * largest(slopes))
        is_suspect = self._has_hardly_moved & (v != 0) & (is_steep | ~product.any())
        if not is_suspect.any():
            return False
        orders, has_narrowed = np.floor(np.log10(np.abs(x))), False
        for order in sorted(set(orders[is_suspect].tolist()) - sizes.orders_tested):
            group = self._has_hardly_moved & (orders == order)
            sizes.orders_tested.add(order)
            if (narrowing := self._narrowing(group)) < 1:
                sizes.narrow(np.where(group, narrowing, 1.0))
                has_narrowed = True
        return has_narrowed

    def _narrowing(self, group: Mask) -> float:
        """The distance over which the curvature of these variables changes, as a fraction of their values."""
        x, g, domain = self._point.x, self._point.g, self._objective.domain
        v = np.where(group, x * np.sign(fixed_random_vector(x.size)), 0.0)

        def curvatures(fraction: float) -> Vector:
            moves = (x + fraction * v) - x  # The doubles hold these exactly.
            return directional(self._gradient, x, g, moves, np.abs(moves), domain)[group] / moves[group]

        first = largest(self._steps[group] / x[group])
        tries = max(math.ceil(math.log(first / SHORTEST_STEP, SHRINK)), 0)
        longer, slopes = curvatures(first), np.abs(g / x)[group]
        pending, narrowing = np.ones(longer.size, bool), 1.0
        for fraction, next_fraction in pairwise(np.geomspace(first, SHORTEST_STEP, tries + 1)):
            shorter = curvatures(next_fraction)
            agrees = pending & (np.abs(longer - shorter) <= AGREEMENT * np.abs(shorter))
            if fraction < first and (agrees & (shorter != 0)).any():
                narrowing = fraction / AGREEMENT
            is_abrupt = np.abs(shorter) > ABRUPT_GROWTH * np.abs(longer)
            is_noise = is_abrupt & (np.abs(shorter) * next_fraction < MOST_NOISE * slopes)
            pending &= ~(agrees | is_noise)
            if not pending.any():
                return narrowing
            longer = shorter

        # The doubles allow no shorter step, so rough agreement among the last few must do.
        gaps = np.abs([curvatures(k * SHORTEST_STEP) - longer for k in (2, 3)])
        if (pending & (gaps < ROUGH_AGREEMENT * np.abs(longer)).all(axis=0)).any():
            return SHORTEST_STEP / AGREEMENT
        return narrowing
