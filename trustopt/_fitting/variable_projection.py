"""Finds better starts for a curve fit, by variable projection.

Most models are linear in some of their parameters, such as amplitudes and offsets. For any values of the
others, the best linear ones come from one linear solve. A fit over the others alone has no valley in which an
amplitude and an offset run off together, and it is small enough to be searched from many starts.

Source: Golub and Pereyra, "The differentiation of pseudo-inverses and nonlinear least squares problems whose
variables separate" (1973).
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import lsq_linear

from trustopt._core import Vector
from trustopt._core.box import Box, Mask
from trustopt._fitting.bumps import largest_bump
from trustopt._fitting.model import Curve
from trustopt._fitting.waves import ways_to_write
from trustopt._objectives.foreign import as_floats
from trustopt._objectives.ledger import Ledger
from trustopt._solve.fit_problem import FitProblem
from trustopt._tracer import Undo

SEARCH_POINTS, DESCENTS = 400, 3
"""A search evaluates the fit at this many points, and descends from this many of the best."""
DESCENTS_FOR_WAVES = 2
"""The number of descents from points that have the frequency of the data."""
DESCENTS_FOR_BUMPS = 2
"""The number of descents from points that have a term on a bump or a wave in the residuals."""
PLAIN_NUMBERS = (0.5, 2.0, -1.0)
"""Values to try for a parameter without units, such as an exponent or a phase."""
POWERS_OF_TEN = np.array([10.0**k for k in range(-12, 13)])
"""Values to try for one whose unit is not that of x, such as a temperature."""
MOST_WITH_DEPTH = 4
"""With more nonlinear parameters, there are too many ways to choose a place, a width and a depth."""
SLOW_DAMPING = 0.01
"""A rate of decay that leaves many cycles, as a fraction of the frequency."""
DESCENT_MAXITER, DESCENT_RTOL = 60, 1e-3
"""A descent is short and rough, since a full run follows it."""
LINEARITY_PLACES = 40
"""The test of linearity tries this many points, until it finds one where the curve is finite and not flat."""
NEGLIGIBLE_COLUMN = 1e-150
"""A smaller column would need a coefficient whose square overflows."""
LINEAR_RCOND = 1e-10
"""The linear solve drops smaller singular values, which its differences cannot measure."""
STRAIGHT = 1e-5
"""A second difference below this fraction of the first is rounding, even in single precision."""


class VariableProjection:
    """A curve as a function of its nonlinear parameters alone. Each call of the model is charged to `ledger`.

    `linear` marks the parameters in which the model is jointly linear. If it is None, they are found from
    the model's values near `p0`.
    """

    def __init__(self, curve: Curve, box: Box, ledger: Ledger, p0: Vector, linear: Mask | None) -> None:
        self._curve, self._y, self._box, self._ledger = curve, curve.target(), box, ledger
        self._undo = Undo(curve.values)
        self._undo.keep_copies([curve.data.x] if isinstance(curve.data.x, np.ndarray) else [])
        self._movable, self._typical_values = box.lower < box.upper, _typical_values(curve.data.x)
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
        """Yield starts, the cheapest first. Each is the end of a descent over the nonlinear parameters.

        1. A descent from p0.
        2. If the data look like a wave, descents from points that give its `frequency` to one parameter.
        3. With `everywhere`, descents from points that have a term on the largest bump in the data, and then
           from the best of many combinations of typical values.

        Only the `unknown` parameters differ from p0 at those points.
        """

        def from_the_best(tried: Vector, count: int) -> Iterator[Vector]:
            best = itertools.islice((p for p in self._ranked(tried) if not is_alias(p)), count)
            return map(self._descend, best)

        if self.linear.any():
            yield self._descend(p0)
        if not (varied := self.nonlinear & unknown).any():
            return
        if (angular := frequency()) is not None:
            # Plain numbers come first, since a phase of the size of x would fit as well.
            for scales in (np.array([*PLAIN_NUMBERS, angular * SLOW_DAMPING]), self._typical_values):
                yield from from_the_best(
                    self._with_frequency(p0, varied, angular, scales), DESCENTS_FOR_WAVES
                )
        if everywhere:
            yield from self.on_the_largest_bump(p0, self._curve.about_a_constant(), unknown)
            values = self._typical_values
            if np.count_nonzero(varied) == 1:  # There is time for a parameter with units of its own.
                values = np.concatenate((values, POWERS_OF_TEN))
            yield from from_the_best(self._combinations(p0, varied, values, SEARCH_POINTS), DESCENTS)

    def on_the_largest_bump(
        self, p: Vector, r: Vector, unknown: Mask, most_squares: float = np.inf
    ) -> Iterator[Vector]:
        """Yield starts that differ from p in that a term lies on the largest bump in the residuals r.

        It is not known which parameters are that term's place and width, so every pair is tried. A depth
        that multiplies another parameter is not linear, so a third may get the bump's relative height.
        """
        data, varied = self._curve.data, np.flatnonzero(self.nonlinear & unknown)
        if (x := data.axis()) is None or not (bump := largest_bump(data.at_observed(x), r)):
            return
        contrast, tried = bump.height / (np.median(np.abs(self._y)) or np.inf), []
        for i, j in itertools.islice(itertools.product(varied, repeat=2), SEARCH_POINTS // 6):
            thirds = [k for k in varied if len({i, j, k}) == 3] if varied.size <= MOST_WITH_DEPTH else []
            depths = [(i, 0.0), *itertools.product(thirds, (contrast, -contrast))]
            for (k, depth), width in itertools.product(depths, (bump.width, 1 / bump.width, bump.width**2)):
                tried.append(moved := p.copy())
                moved[k], moved[j], moved[i] = depth, width, bump.place
        yield from self._from_the_best_few(tried, most_squares)

    def on_a_wave(self, p: Vector, frequency: float, unknown: Mask, most_squares: float) -> Iterator[Vector]:
        """Yield starts that differ from p in that one parameter gives this angular frequency."""
        varied, positions = np.flatnonzero(self.nonlinear & unknown), np.arange(p.size)
        tried = [np.where(positions == i, form, p) for i in varied for form in ways_to_write(frequency)]
        yield from self._from_the_best_few(tried, most_squares)

    def _from_the_best_few(self, tried: list[Vector], most_squares: float) -> Iterator[Vector]:
        if tried:
            tried_once = np.unique(self._box.project(np.array(tried)), axis=0)
            yield from map(self._descend, self._ranked(tried_once, most_squares)[:DESCENTS_FOR_BUMPS])

    def _ranked(self, tried: Vector, most_squares: float = np.inf) -> list[Vector]:
        """These points with their linear parameters solved for, the best first, up to `most_squares`."""
        projections = [self.projected(p) for p in tried]
        squares = np.array([_sum_of_squares(r) for _, r in projections])
        return [
            projections[k][0] for k in np.argsort(squares, kind="stable") if not squares[k] > most_squares
        ]

    def _value(self, p: Vector) -> Vector:
        """The weighted model at p, or NaN if it raises an error."""
        self._ledger.count_values()
        try:
            with np.errstate(all="ignore"):
                values = self._curve.values(p)
        except Exception as error:  # The search tries values that the user never meant the model to take.
            self.after_an_error(p, error)
            return np.full(self._y.size, np.nan)
        with np.errstate(all="ignore"):
            self._undo.after_an_ordinary_call(p.copy(), values.copy(), self._ledger.count_values)
        return values

    def after_an_error(self, p: Vector, error: Exception) -> None:
        """Raises `ChangedData` if the call that ended in this error has left the model changed."""
        self._undo.after_an_ordinary_error(p, error, self._ledger.count_values)

    def _moved(self, p: Vector, index: int | np.intp, size: float) -> Vector:
        """p with one entry moved by `size`, or as far as the box allows on its roomier side."""
        moved, box = p.copy(), self._box
        moved[index] += size if box.upper[index] - p[index] >= p[index] - box.lower[index] else -size
        return box.project(moved)

    @np.errstate(all="ignore")
    def projected(self, p: Vector) -> tuple[Vector, Vector]:
        """Solve for the linear parameters at p. Gives the new p, and its residuals."""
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
        lengths[lengths < NEGLIGIBLE_COLUMN] = np.inf
        A, target = A / lengths, self._y - base
        solution = np.linalg.lstsq(A, target, rcond=LINEAR_RCOND)[0]
        finite_lengths = np.minimum(lengths, 1e300)  # 0·inf would make a bound NaN.
        low = (self._box.lower - origin)[linear] * finite_lengths
        high = (self._box.upper - origin)[linear] * finite_lengths
        if ((solution < low) | (solution > high)).any():
            solution = lsq_linear(A, target, (low, high), method="bvls").x
        origin[linear] += solution / lengths
        return self._box.project(origin), A @ solution - target

    def _descend(self, p: Vector) -> Vector:
        """Fit the nonlinear parameters from p, and solve for the linear ones at each step."""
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
            found = fit.run({"maxiter": DESCENT_MAXITER, "rtol": DESCENT_RTOL}).outcome()
            p = with_others(found.x)
        return self.projected(p)[0]

    def _combinations(self, p0: Vector, varied: Mask, scales: Vector, most: int) -> Vector:
        """The points at which each varied parameter has one of the scales, or a fixed sample of `most`."""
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
        tried, each = [], max(SEARCH_POINTS // (forms.size * indices.size), 1)
        for index, form in itertools.product(indices, forms):
            is_frequency = np.arange(p0.size) == index
            start = np.where(is_frequency, form, p0)
            tried.append(self._combinations(start, varied & ~is_frequency, scales, each))
        return np.vstack(tried)

    @np.errstate(all="ignore")
    def _linear_by_values(self, p0: Vector) -> Mask:
        """Find the linear parameters from values alone.

        A parameter joins them if the model is straight along it, and along it and the earlier ones together.
        """
        linear = np.zeros(p0.size, bool)
        near_p0 = p0 * np.linspace(1.1, 1.3, p0.size)  # Unequal factors, since a default p0 is all ones.
        elsewhere = self._combinations(p0, self._movable, self._typical_values, SEARCH_POINTS)[
            :LINEARITY_PLACES
        ]
        for p in self._box.project(np.vstack([near_p0, elsewhere])):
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
        """Whether the model changes linearly from p to `end`.

        Each point is tested, so that a large linear term cannot hide the bend in a small one.
        """
        rise, third = self._value(end) - here, self._value(p + (end - p) / 3) - here
        allowed = STRAIGHT * (np.abs(rise) + np.abs(here))
        return bool((np.abs(rise) > 100 * allowed).any() and (np.abs(3 * third - rise) <= allowed).all())


@np.errstate(over="ignore")
def _sum_of_squares(r: Vector) -> float:
    return float(r @ r)


def _typical_values(x: object) -> Vector:
    """Values to try for a nonlinear parameter: pure numbers, places on the x axis, widths and rates."""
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
