"""Measures the noise in a function from a few values along one line.

Source: Moré and Wild, "Estimating computational noise" (2011). High differences of a smooth function vanish,
and what is left is noise. We take a median where they take a mean, so that one kink or jump is no noise.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from trustopt._core import EPS, DenseMatrix, Vector
from trustopt._core.box import Box
from trustopt._linalg.fixed_random import fixed_random_vector

Evaluate = Callable[[Sequence[Vector]], DenseMatrix]
"""The values at some points, a row for each. A row is NaN outside the function's domain."""

POINTS = 10
"""On one line. They give seven third differences, of which a single jump spoils three."""
SPACINGS = (1e-8, 1e-5, 3e-3)
"""Between the points, as fractions of the sizes. Rounding shows at any spacing. Single precision needs the
second, and the changing steps of an ODE solver or the entries of a table need the third."""
DEVIATIONS_PER_MEDIAN = 1.48 / math.sqrt(20)
"""For independent normal errors, their standard deviation over the median size of a third difference."""
SURPRISE = 3
"""A measurement replaces the assumed noise only if it is this many times larger."""
SLIGHT = 0.01
"""A scatter below this fraction of the change along the longest line is no feature of the model."""
MOST_UNEVEN = 300
"""No third difference of noise is this many times their median."""
LARGE_FEATURE = 0.2
"""A third difference above this fraction of the change along the longest line is the shape of f."""
FAR_SMALLER = 10
"""Once the sizes have shrunk by this factor, a line of the same spacing may show something else."""
FEWEST_ROUNDINGS, FEWEST_STAIRS, WHOLE_NUMBER = 1e3, 3, 1e-3
"""A staircase has a unit of this many roundings of a double, and this many rises that are whole multiples of
the unit, to within this tolerance."""

FLOOR_SPACING = SPACINGS[1]
"""The first spacing at which to look for noise that stays when the values vanish."""
MOST_FLOOR_LINES = 5
"""How many spacings that search may try."""
UNEVEN_PLACES = np.sqrt([2, 5, 11, 19, 29, 41, 53, 67, 83, 97])
"""Its points along a line. At even places, the rounding errors of a straight line repeat, and cancel."""
DEGREE = 4
"""Of the polynomial that is fitted to the values at those places."""


def noise_along_a_line(evaluate: Evaluate, x: Vector, moves: Vector, domain: Box) -> Vector:
    """The standard deviation of each value, from points about `moves` apart. It is 0 where none shows."""
    return _deviations(_values_along_a_line(evaluate, x, moves, domain))


def _values_along_a_line(evaluate: Evaluate, x: Vector, moves: Vector, domain: Box) -> DenseMatrix:
    v = (
        x + _direction(x, moves, domain)
    ) - x  # Rounding would space the points unevenly, and pass for noise.
    return evaluate([x + k * v for k in range(1, POINTS + 1)])


def _deviations(values: DenseMatrix) -> Vector:
    """The standard deviation of the noise in each column, from its third differences."""
    third = np.diff(values, 3, axis=0)
    third -= np.median(third, axis=0)
    # A smooth trend changes sign once. Differences of noise alternate.
    sign_changes = np.count_nonzero(np.diff(third > 0, axis=0), axis=0)
    median_size = np.sort(np.abs(third), axis=0)[len(third) // 2]
    # A narrow peak under one or two of the points leaves most neighbours equal. Noise does not.
    is_widespread = np.sort(np.abs(np.diff(values, axis=0)), axis=0)[POINTS // 2] > SLIGHT**2 * median_size
    # Nor does it die away along the line, as the flank of a peak does.
    is_even = np.abs(third).max(axis=0) < MOST_UNEVEN * median_size
    is_noise = (sign_changes >= 3) & is_widespread & is_even
    deviations = np.where(is_noise, DEVIATIONS_PER_MEDIAN * median_size, 0.0)
    if deviations.size > 1:  # Among many rounded residuals, enough look like noise.
        return deviations
    return np.maximum(deviations, _noise_of_the_last_digit(values[:, 0]))


def _noise_of_the_last_digit(values: Vector) -> float:
    """The standard deviation of the rounding, if the values have only a few digits. Otherwise 0.

    Such values form a staircase, whose third differences may vanish or repeat, and so not look like noise.
    But the least gap between its higher differences is a unit of which all its rises are whole multiples.
    """
    higher = np.abs(np.concatenate([np.diff(values, order) for order in (2, 3, 4)]))
    gaps = np.diff(np.sort(higher), prepend=0.0)
    unit = float(gaps.min(where=gaps > FEWEST_ROUNDINGS * EPS * np.abs(values).max(), initial=np.inf))
    rises = np.diff(values) / unit
    is_staircase = (np.abs(rises - np.round(rises)) < WHOLE_NUMBER).all()
    has_stairs = is_staircase and np.count_nonzero(np.round(rises)) >= FEWEST_STAIRS
    return unit / math.sqrt(12) if has_stairs else 0.0  # The error is uniform within one unit.


def _has_a_large_feature(values: Vector) -> bool:
    """Whether a line departs from a parabola by much of its whole change.

    Noise of that size would have shown on a shorter line, or would leave nothing to minimize.
    """
    return bool(np.abs(np.diff(values, 3)).max() > LARGE_FEATURE * np.ptp(values))


def _direction(x: Vector, moves: Vector, domain: Box) -> Vector:
    """A random mixture of the moves. A variable whose line would leave the box turns back, or stays still."""

    def fits(v: Vector) -> Vector:
        return domain.project(x + POINTS * v) == x + POINTS * v

    v = moves * fixed_random_vector(x.size)
    v = np.where(fits(v), v, -v)
    return np.where(fits(v), v, 0.0)


def scatter(values: DenseMatrix, places: Vector = UNEVEN_PLACES) -> Vector:
    """The standard deviation of each column about a polynomial, for values at these places along a line."""
    basis = np.linalg.qr(np.vander(places - places.mean(), DEGREE + 1))[0]
    rises = values - values[0]
    return np.linalg.norm(rises - basis @ (basis.T @ rises), axis=0) / math.sqrt(POINTS - DEGREE - 1)


def _range(values: DenseMatrix) -> float:
    """How much the values change along a line."""
    return float(np.linalg.norm(np.ptp(values, axis=0)))


class _Search(NamedTuple):
    """Where noise was last looked for, and the index of the spacing with which to go on there."""

    x: Vector
    next_spacing: int


class Noise:
    """What a run has measured of its function's noise. Nothing is measured until the run has trouble."""

    def __init__(self, evaluate: Evaluate, domain: Box) -> None:
        self._evaluate, self._domain = evaluate, domain
        self.narrowing: Vector = np.ones(1)
        """Shortens the line for variables that act on a finer scale than their size, such as a date."""
        self._was_retested = False
        self.forget()

    def forget(self) -> None:
        """Drop what has been measured, as when the run goes on at another scale."""
        self.deviations: Vector | None = None
        """The standard deviation of each value, once noise has been found."""
        self.floor = 0.0
        """The noise that is left when the values are 0, if `measure_floor` has found any."""
        self.within_squares = 0.0
        """The rounding in f over √f, if `measure_floor` has found cancellation within squared terms."""
        self._level = self._size = 0.0
        """The norm of the measured noise, and that of the values where it was measured."""
        self._slope = 0.0
        """How fast the values changed along the last line."""
        self._search: _Search | None = None
        self._found_with: tuple[float, Vector] | None = None
        """The spacing and the sizes of the line that showed the noise, unless that was the shortest."""

    def level(self, size: float) -> float:
        """The norm of the noise in values whose norm is `size`.

        Noise is taken to shrink with the values, down to the floor if one was found. If it does not, the
        run stalls, and it is measured again.
        """
        shrinkage = min(1.0, size / self._size) if self._size else 1.0
        return max(self._level * shrinkage, self.floor)

    def measure(
        self, x: Vector, size: float, sizes: Vector, precision: float, lines: int = len(SPACINGS)
    ) -> bool:
        """Look for noise well above what was assumed, at ever wider spacings, and say if there is any.

        `size` is the norm of the values at x, and `sizes` are those of the variables. Only the first
        `lines` spacings are tried.
        """
        assumed = max(self.level(size), 3 * precision * size)
        whole_sizes, sizes, first = sizes, sizes * self.narrowing, 0
        if self._search and self._was_sought_near(x, whole_sizes):
            first = self._search.next_spacing
        for k in range(first, lines):
            self._search = _Search(x, k + 1)
            deviations = self._deviations_at(x, size, sizes, SPACINGS[k])
            level = float(np.linalg.norm(deviations))
            if level > SURPRISE * assumed:
                self.deviations, self._level, self._size = deviations, level, size
                self._search = _Search(x, k)
                self._found_with = (SPACINGS[k], sizes) if k else None
                return True
        has_tried_residuals = first < lines and deviations.size > 1
        return has_tried_residuals and self._finds_noise_behind_narrowing(x, size, whole_sizes, assumed)

    def measure_again(self, x: Vector, size: float, sizes: Vector, precision: float) -> bool:
        """The same for noise that is only a guess: if it was measured far from x, or follows from the type.

        No trouble points to more noise, so the longest line is taken only if it has shown some before.
        """
        if not (self._level or precision > EPS) or self._was_sought_near(x, sizes):
            return False
        was_on_the_longest = bool(self._found_with and self._found_with[0] == SPACINGS[-1])
        return self.measure(x, size, sizes, precision, len(SPACINGS) - (not was_on_the_longest))

    def _was_sought_near(self, x: Vector, sizes: Vector) -> bool:
        """Whether the last line began within its widest spacing of x."""
        reach = SPACINGS[-1] * sizes * self.narrowing
        return bool(self._search and (np.abs(x - self._search.x) <= reach).all())

    def is_refuted(self, x: Vector, sizes: Vector) -> bool:
        """Whether the values are smooth at x, though a line for far larger sizes showed noise.

        Such a line may have stepped across ripples, which the run can resolve at its present sizes. The
        test is made once, so noise that a later stall finds again is there to stay.
        """
        if self._found_with is None or self._was_retested:
            return False
        spacing, old_sizes = self._found_with
        if not (FAR_SMALLER * sizes < old_sizes).all():
            return False
        self._was_retested = True
        return not noise_along_a_line(self._evaluate, x, spacing * sizes, self._domain).any()

    def _finds_noise_behind_narrowing(self, x: Vector, size: float, sizes: Vector, assumed: float) -> bool:
        """Look along a line that is not narrowed, and undo the narrowing if it shows noise in residuals.

        A jump in a solver's error passes for a narrow feature, and a narrowed line then misses the others.
        A real feature, such as a period in a date, is large beside the residuals or beside their trend.
        """
        if not (self.narrowing < 1).any():
            return False
        values = _values_along_a_line(self._evaluate, x, SPACINGS[-1] * sizes, self._domain)
        deviations = _deviations(values)
        level = float(np.linalg.norm(deviations))
        if not SURPRISE * assumed < level < min(size, SLIGHT * _range(values)):
            return False
        self.deviations, self._level, self._size = deviations, level, size
        self.narrowing[:] = 1.0
        return True

    def _deviations_at(self, x: Vector, size: float, sizes: Vector, spacing: float) -> Vector:
        """The noise along one line, without what only that line's own length explains.

        A line may climb to where the values have far more rounding than at x, or run through a peak.
        """
        values = _values_along_a_line(self._evaluate, x, spacing * sizes, self._domain)
        deviations, ranges = _deviations(values), np.ptp(values, axis=0)
        is_rounding = deviations <= 10 * EPS / spacing * ranges
        slope_before = self._slope
        self._slope = float(np.median(np.linalg.norm(np.diff(values, axis=0), axis=1))) / spacing
        if spacing > SPACINGS[0]:  # The shortest line has already shown what rounding does at x.
            # Values that change far less than the shorter line promised have run through a peak or a period.
            is_shape_of_f = np.linalg.norm(ranges) < slope_before * POINTS * spacing / 3
            if spacing == SPACINGS[-1] and deviations.size == 1 and _has_a_large_feature(values[:, 0]):
                deviations[0] = _noise_of_the_last_digit(values[:, 0])
            return np.where(is_rounding | is_shape_of_f, 0.0, deviations)
        if deviations.size == 1 and deviations[0] and is_rounding[0] and ranges[0] > size:
            # Even this line has climbed far above f(x). On a parabola, these moves only double f.
            moves = np.maximum(spacing * sizes * math.sqrt(size / ranges[0]), 100 * EPS * np.abs(x))
            return noise_along_a_line(self._evaluate, x, moves, self._domain)
        return np.where(deviations <= 10 * EPS * ranges, 0.0, deviations)

    def measure_floor(self, x: Vector, sizes: Vector, rounding: Callable[[float], float]) -> Vector | None:
        """Look for the rounding of terms that cancel, as in cosh(x) − 1, which stays as the values vanish.

        It shows as a scatter that is the same along a short line and a longer one, unlike that of a kink.
        Only variables with a nonzero size move. `rounding` gives the error that is expected anyway in values
        of some norm. Returns the moves over which the floor showed, or None if there is none.
        """

        def along_a_line(moves: Vector) -> DenseMatrix:
            v = _direction(x, moves, self._domain)
            return self._evaluate([x + t * v for t in UNEVEN_PLACES])

        moves = FLOOR_SPACING * sizes
        for _ in range(MOST_FLOOR_LINES):
            values = along_a_line(moves)
            if not np.diff(values, axis=0).any(axis=1).all():  # Too short: some neighbours have one value.
                moves = 300 * moves
                continue
            deviations = scatter(values)
            level, change = float(np.linalg.norm(deviations)), _range(values)
            if level <= 10 * rounding(float(np.linalg.norm(values, axis=1).max())):
                return None
            if level < 0.05 * change:  # The polynomial fits, so the scatter may be noise.
                longer = along_a_line(20 * moves)
                longer_level = float(np.linalg.norm(scatter(longer)))
                is_the_same = level / 5 < longer_level < 5 * level
                if is_the_same and _range(longer) > 10 * change:
                    self.deviations, self.floor = deviations, max(level, longer_level)
                    return moves
                # The shape of f would be stronger, and grow faster. This is rounding that shrinks with f.
                if level < 1e-9 * change and longer_level < 1e3 * level:
                    self.within_squares = level / math.sqrt(change) if deviations.size == 1 else 0.0
                    return None
            moves = moves / 100  # Too long: the scatter is the shape of f.
        return None
