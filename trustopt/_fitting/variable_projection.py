"""Better starts for a curve fit, by variable projection.

Most models are linear in some of their parameters, such as amplitudes and offsets. For any values of the
others, the best linear ones come from one linear solve. A fit over the others alone has no valley in which an
amplitude and an offset run off together, and it is small enough to be searched from many starts.

Source: Golub and Pereyra, "The differentiation of pseudo-inverses and nonlinear least squares problems whose
variables separate" (1973).
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

from trustopt._core import Vector
from trustopt._core.box import Box, Mask
from trustopt._fitting.model import Curve
from trustopt._fitting.waves import ways_to_write
from trustopt._objectives.foreign import as_floats
from trustopt._objectives.ledger import Ledger
from trustopt._solve.fit_problem import FitProblem

TRIES, REFINED = 400, 3
"""How many starts a search looks at, and from how many of the best it descends."""
REFINED_WAVES = 2
"""From how many of those that have the frequency of the data."""
PLAIN_NUMBERS = (0.5, 2.0, -1.0)
SLOW_DAMPING = 0.01
"""As a share of the frequency: a rate of decay that leaves many cycles."""
ITERATIONS = 60
STRAIGHT = 1e-5
"""A second difference below this share of the first is rounding, even in single precision."""


class VariableProjection:
    """A curve as a function of its nonlinear parameters alone. Each call of the model is charged to `ledger`.

    `linear` marks the parameters in which the model is jointly linear. None finds them from values near `p0`.
    """

    def __init__(self, curve: Curve, box: Box, ledger: Ledger, p0: Vector, linear: Mask | None) -> None:
        self._curve, self._y, self._box, self._ledger = curve, curve.target(), box, ledger
        self._movable, self._scales = box.lower < box.upper, _scales(curve.data.x)
        self.linear = self._movable & (self._linear_by_values(p0) if linear is None else linear)
        self.nonlinear = self._movable & ~self.linear

    def starts(
        self,
        p0: Vector,
        unknown: Mask,
        frequency: Callable[[], float | None],
        is_alias: Callable[[Vector], bool],
        everywhere: bool,
    ) -> Iterator[Vector]:
        """Ever costlier starts: the projected fit from p0, and then those from the best of many points.

        Those differ from p0 in the `unknown` parameters. If the data look like a wave of some angular
        `frequency`, the first points each give that to one parameter. The rest are tried `everywhere`.
        """

        def from_the_best(tried: Vector, count: int) -> Iterator[Vector]:
            points, costs = zip(*((p, _squares(r)) for p, r in map(self.projected, tried)))
            ranked = (points[k] for k in np.argsort(costs, kind="stable"))
            return map(self._descend, itertools.islice(itertools.filterfalse(is_alias, ranked), count))

        if self.linear.any():
            yield self._descend(p0)
        if not (varied := self.nonlinear & unknown).any():
            return
        if (angular := frequency()) is not None:
            # Plain numbers come first, since a phase of the size of x would fit as well.
            for scales in (np.array([*PLAIN_NUMBERS, angular * SLOW_DAMPING]), self._scales):
                yield from from_the_best(self._with_frequency(p0, varied, angular, scales), REFINED_WAVES)
        if everywhere:
            yield from from_the_best(self._combinations(p0, varied, self._scales, TRIES), REFINED)

    def _value(self, p: Vector) -> Vector:
        self._ledger.count_values()
        try:
            with np.errstate(all="ignore"):
                return self._curve.values(p)
        except Exception:  # The search goes where the user's start would not have, and the model may object.
            return np.full(self._y.size, np.nan)

    def _moved(self, p: Vector, index: int | np.intp, size: float) -> Vector:
        """p with one entry moved by `size`, or as far as the box allows on its roomier side."""
        moved, box = p.copy(), self._box
        moved[index] += size if box.upper[index] - p[index] >= p[index] - box.lower[index] else -size
        return box.project(moved)

    @np.errstate(all="ignore")
    def projected(self, p: Vector) -> tuple[Vector, Vector]:
        """p with the best linear parameters, and its residuals."""
        linear = self.linear
        origin = self._box.project(np.where(linear, 0.0, p))
        base, columns = self._value(origin), []
        if not linear.any():
            return origin, base - self._y
        for index in np.flatnonzero(linear):
            moved = self._moved(origin, index, max(1.0, np.abs(base).max()))
            columns.append((self._value(moved) - base) / (moved[index] - origin[index]))
        A = np.column_stack(columns)
        lengths = np.abs(A).max(axis=0)
        if not (np.isfinite(lengths).all() and np.isfinite(base).all()):
            return p, np.full(base.size, np.nan)
        lengths[lengths < 1e-150] = np.inf  # Such a column would need a coefficient whose square overflows.
        A, target = A / lengths, self._y - base
        solution = np.linalg.lstsq(A, target, rcond=1e-10)[0]
        low, high = (
            (side - origin)[linear] * np.minimum(lengths, 1e300)
            for side in (self._box.lower, self._box.upper)
        )
        if ((solution < low) | (solution > high)).any():
            solution = lsq_linear(A, target, (low, high), method="bvls").x
        origin[linear] += solution / lengths
        return self._box.project(origin), A @ solution - target

    def _descend(self, p: Vector) -> Vector:
        others = self.nonlinear

        def with_others(values: Vector) -> Vector:
            whole = p.copy()
            whole[others] = values
            return whole

        if self.linear.any() and others.any() and np.isfinite(self.projected(p)[1]).all():
            bounds = {"bounds": (self._box.lower[others], self._box.upper[others])}
            fit = FitProblem.read(
                lambda q: self.projected(with_others(q))[1], "2-point", p[others], None, bounds
            )
            found = fit.run({"maxiter": ITERATIONS, "rtol": 1e-3}).outcome()
            p = with_others(found.fields["x"])
        return self.projected(p)[0]

    def _combinations(self, p0: Vector, varied: Mask, scales: Vector, most: int) -> Vector:
        """Points in which each varied parameter has one of the scales: all such, or a fixed sample."""
        count = int(varied.sum())
        tried = np.tile(p0, (min(scales.size**count, most), 1))
        if scales.size**count <= most:
            tried[:, varied] = list(itertools.product(scales, repeat=count))
        else:
            tried[:, varied] = np.random.default_rng(0).choice(scales, (most, count))
        return self._box.project(tried)

    def _with_frequency(self, p0: Vector, varied: Mask, frequency: float, scales: Vector) -> Vector:
        """Points in which one varied parameter has the frequency, in each way of writing it."""
        forms, indices = ways_to_write(frequency), np.flatnonzero(varied)
        tried, each = [], max(TRIES // (forms.size * indices.size), 1)
        for index, form in itertools.product(indices, forms):
            is_it = np.arange(p0.size) == index
            tried.append(self._combinations(np.where(is_it, form, p0), varied & ~is_it, scales, each))
        return np.vstack(tried)

    def _linear_by_values(self, p0: Vector) -> Mask:
        """Take in each parameter with which the model stays straight along a line through those taken."""
        linear, places = (
            np.zeros(p0.size, bool),
            self._combinations(p0, self._movable, self._scales, TRIES)[:40],
        )
        for p in self._box.project(np.vstack([p0 * np.linspace(1.1, 1.3, p0.size), places])):
            here = self._value(p)
            if not np.ptp(here) > STRAIGHT * np.abs(here).max():
                continue  # Where the curve has overflowed or is flat, nothing can be told.
            far = p
            for index in np.flatnonzero(self._movable):
                farther = self._moved(far, index, (0.5 + 0.1 * index) * (abs(p[index]) or 1.0))
                alone = np.where(np.arange(p.size) == index, farther, p)
                if all(self._is_straight(p, here, end) for end in (alone, farther)):
                    linear[index], far = True, farther
            break
        return linear

    def _is_straight(self, p: Vector, here: Vector, end: Vector) -> bool:
        """Entry by entry, so that a large linear term cannot hide the bend in a small one."""
        rise, third = self._value(end) - here, self._value(p + (end - p) / 3) - here
        allowed = STRAIGHT * (np.abs(rise) + np.abs(here))
        return bool((np.abs(rise) > 100 * allowed).any() and (np.abs(3 * third - rise) <= allowed).all())


@np.errstate(over="ignore")
def _squares(r: Vector) -> float:
    return float(r @ r)


def _scales(x: Any) -> Vector:
    """What a nonlinear parameter usually is: a pure number, a place on the x axis, a width or a rate."""
    try:
        values = as_floats(x).ravel()
    except (TypeError, ValueError):
        values = np.empty(0)
    values = values[np.isfinite(values)]
    if not (values.size and (span := np.ptp(values))):
        return np.array([0.5, 2.0, -1.0, 0.1, 10.0])
    places = np.quantile(values, np.linspace(0.1, 0.9, 7))
    widths, rates = span * np.array([0.03, 0.1, 0.4]), np.array([1, -1, 4, -4, 10, 18, 30]) / span
    return np.concatenate([PLAIN_NUMBERS, places, widths, rates])
