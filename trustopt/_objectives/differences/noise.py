"""Measures the noise in a function from a few values along one line.

Source: Moré and Wild, "Estimating computational noise" (2011). High differences of a smooth function vanish,
and what is left is noise. We take a median where they take a mean, so that one kink or jump is no noise.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from trustopt._core import EPS, Matrix, Vector
from trustopt._core.box import Box
from trustopt._linalg.fixed_random import fixed_random_vector

Evaluate = Callable[[Sequence[Vector]], Matrix]
"""The values at some points, a row for each. A row is NaN outside the function's domain."""

POINTS = 10
"""They give seven third differences, of which a single jump spoils three."""
SPACINGS = (1e-8, 1e-5, 3e-3)
"""In typical sizes. Rounding shows at any spacing; single precision needs the second, and the changing steps
of an ODE solver or the entries of a table need the third."""
DEVIATIONS_PER_MEDIAN = 1.48 / math.sqrt(20)
"""For independent normal errors, their standard deviation over the median size of a third difference."""
UNEVEN, DEGREE = np.sqrt([2, 5, 11, 19, 29, 41, 53, 67, 83, 97]), 4
"""Places along a line, and the degree of the polynomial that is fitted to the values there. At even places,
the rounding errors of a straight line repeat themselves, and cancel in its differences."""
MOST_SPACINGS = 5


def noise_along_a_line(evaluate: Evaluate, x: Vector, moves: Vector, domain: Box) -> Vector:
    """The standard deviation of each value, from points about `moves` apart; 0 where none shows."""
    return _deviations(_values_along_a_line(evaluate, x, moves, domain))


def _values_along_a_line(evaluate: Evaluate, x: Vector, moves: Vector, domain: Box) -> Matrix:
    v = _direction(x, moves, domain)
    return evaluate([x + k * v for k in range(1, POINTS + 1)])


def _deviations(values: Matrix) -> Vector:
    third = np.diff(values, 3, axis=0)
    third -= np.median(third, axis=0)
    # A smooth trend changes sign once. Differences of noise alternate.
    alternates = np.count_nonzero(np.diff(third > 0, axis=0), axis=0) >= 3
    deviation = DEVIATIONS_PER_MEDIAN * np.sort(np.abs(third), axis=0)[3]
    return np.where(alternates & np.isfinite(third).all(axis=0), deviation, 0.0)


def _direction(x: Vector, moves: Vector, domain: Box) -> Vector:
    """A random mixture of the moves, which fits into the box once for each point."""
    v = moves * fixed_random_vector(x.size)
    v = np.where(domain.project(x + POINTS * v) == x + POINTS * v, v, -v)
    return np.where(domain.project(x + POINTS * v) == x + POINTS * v, v, 0.0)


def _scatter(values: Matrix) -> Vector:
    """The standard deviation of each value about a polynomial through the `UNEVEN` points."""
    basis = np.linalg.qr(np.vander(UNEVEN - UNEVEN.mean(), DEGREE + 1))[0]
    rises = values - values[0]
    return np.linalg.norm(rises - basis @ (basis.T @ rises), axis=0) / math.sqrt(POINTS - DEGREE - 1)


class Noise:
    """What a run has measured of its function's noise. Nothing is measured until a run has trouble."""

    def __init__(self, evaluate: Evaluate, domain: Box) -> None:
        self._evaluate, self._domain = evaluate, domain
        self.narrowing: Vector | float = 1.0
        """Shortens the line for variables that act on a finer scale than their size, such as a date."""
        self.forget()

    def forget(self) -> None:
        """Drop what has been measured, as when the run goes on at another scale."""
        self.deviations: Vector | None = None
        """Of each value."""
        self.floor = 0.0
        """The noise that is left when the values are 0, if `measure_floor` has found any."""
        self._level = self._size = 0.0
        self._slope = 0.0
        """How fast the values changed along the last line."""
        self._tried: tuple[Vector, int] | None = None

    def level(self, size: float) -> float:
        """The norm of the noise in values of this norm.

        Noise is taken to shrink with the values, down to the floor if one was found. If it does not, the
        run stalls, and it is measured again.
        """
        return max(self._level * min(1.0, size / self._size) if self._size else self._level, self.floor)

    def measure_floor(self, x: Vector, sizes: Vector, rounding: Callable[[float], float]) -> Vector | None:
        """Look for the rounding of terms that cancel, as in cosh(x) − 1, which stays as the values vanish.

        It shows as a scatter that is the same along a short line and a longer one, unlike that of a kink.
        Only variables with a nonzero size move. `rounding` gives the error that is expected anyway in values
        of some norm. Returns the moves over which the floor showed, or None if there is none.
        """

        def along_a_line(moves: Vector) -> Matrix:
            v = _direction(x, moves, self._domain)
            return self._evaluate([x + t * v for t in UNEVEN])

        moves = SPACINGS[1] * sizes
        for _ in range(MOST_SPACINGS):
            values = along_a_line(moves)
            if not np.diff(values, axis=0).any(axis=1).all():  # Some neighbours are rounded to one value.
                moves = 300 * moves
                continue
            level = float(np.linalg.norm(deviations := _scatter(values)))
            if level <= 10 * rounding(float(np.linalg.norm(values, axis=1).max())):
                return None
            if level < 0.05 * (change := np.linalg.norm(np.ptp(values, axis=0))):
                values = along_a_line(20 * moves)
                farther = float(np.linalg.norm(_scatter(values)))
                if level / 5 < farther < 5 * level and np.linalg.norm(np.ptp(values, axis=0)) > 10 * change:
                    self.deviations, self.floor = deviations, max(level, farther)
                    return moves
                # A function's own shape would be stronger and grow faster. This is rounding that shrinks.
                if level < 1e-9 * change and farther < 1e3 * level:
                    return None
            moves = moves / 100
        return None

    def measure(self, x: Vector, size: float, sizes: Vector, precision: float) -> bool:
        """Look for noise well above what was assumed, at ever wider spacings, and say if there is any."""
        sizes = sizes * self.narrowing
        assumed = max(self.level(size), 3 * precision * size)
        here = self._tried is not None and bool((np.abs(x - self._tried[0]) <= SPACINGS[-1] * sizes).all())
        for k in range(self._tried[1] if self._tried and here else 0, len(SPACINGS)):
            self._tried = x, k + 1
            deviations = self._deviations_at(x, size, sizes, SPACINGS[k])
            if (level := float(np.linalg.norm(deviations))) > 3 * assumed:
                self.deviations, self._level, self._size, self._tried = deviations, level, size, (x, k)
                return True
        return False

    def _deviations_at(self, x: Vector, size: float, sizes: Vector, spacing: float) -> Vector:
        """A line may climb to where the values have far more rounding than at x. That must not count."""
        values = _values_along_a_line(self._evaluate, x, spacing * sizes, self._domain)
        deviations, ranges = _deviations(values), np.ptp(values, axis=0)
        is_rounding = deviations <= 10 * EPS / spacing * ranges
        slope_before = self._slope
        self._slope = float(np.median(np.linalg.norm(np.diff(values, axis=0), axis=1))) / spacing
        if spacing > SPACINGS[0]:  # The first line has shown what rounding does at x.
            # Values that change far less than the shorter line promised have run through a peak or a period.
            is_shape = np.linalg.norm(ranges) < slope_before * POINTS * spacing / 3
            return np.where(is_rounding | is_shape, 0.0, deviations)
        if deviations.size == 1 and deviations[0] and is_rounding[0] and ranges[0] > size:
            moves = np.maximum(spacing * sizes * math.sqrt(size / ranges[0]), 100 * EPS * np.abs(x))
            return noise_along_a_line(self._evaluate, x, moves, self._domain)
        return np.where(deviations <= 10 * EPS * ranges, 0.0, deviations)
