"""The limited-memory BFGS model, for many variables and a gradient that costs a call of the user's function.

It differs from the textbook's (Nocedal and Wright, 2006, section 7.2) in three ways. The memory is as long as
the space allows, the diagonal that the pairs update is learned from them, and each pair is made conjugate to
the one before.
"""

import math

import numpy as np
from scipy.linalg.blas import daxpy, ddot, dnrm2

from trustopt._core import Step, Vector
from trustopt._core.state import Point
from trustopt._linalg.limited_bfgs import LimitedMemoryHessian, Pairs
from trustopt._objectives.objective import Objective
from trustopt.models.equilibration import equilibrated, is_uneven, typical_length
from trustopt.models.response import positive_median

STORED_NUMBERS = 600_000
"""The pairs may take this many numbers, 4.8 MB. A step with more would take longer than many functions do."""
FEWEST_PAIRS, MOST_PAIRS = 10, 300
FORGETTING = 0.98
"""With each step, the weight of the earlier ones in the learned diagonal shrinks by this factor."""
PRIOR_WEIGHT = 0.01
"""Every variable counts as having moved by this fraction of the mean, so that little data changes little."""
RESCALE_EVERY = 8
"""After this many steps, the scales take over a quarter of what was learned, so that a wrong one cannot
last."""
NEARLY_QUADRATIC = 0.1
"""Two pairs are made conjugate if the asymmetry of their cross products is below this, as a cosine."""
NEARLY_PARALLEL = 0.9999
"""At this squared cosine between two steps, the conjugate part of the second is mostly rounding."""
MOST_LENGTHENING = 2.0
"""A step of more than twice the length that suits a curvature makes f rise along it."""
FIRST_COSINE = 0.2
"""The least cosine between s and y of the first pair. Beside a saddle, as from a small random start,
curvatures of both signs nearly cancel in sᵀy, and such a pair would mislead the model for many steps."""
FIRST_STEP = 0.03
"""The length of the first step, relative to x. It only has to show the curvature."""
FIRST_RECHECK, RECHECK_GROWTH = 64, 4
"""The point at which the scales are first examined again, and the factor between later such points."""


def longest_memory(n: int) -> int:
    return min(max(STORED_NUMBERS // (2 * n), FEWEST_PAIRS), MOST_PAIRS)


class LearnedDiagonal:
    """The shape of the inverse Hessian's diagonal, from how far each variable and its slope have moved.

    If H were diagonal, |sᵢ|/|yᵢ| would be 1/Hᵢᵢ. Coupling between the variables makes that a rough estimate,
    so the shape is its geometric mean with `scales`².
    """

    def __init__(self, scales: Vector) -> None:
        self.squared_scales = scales * scales
        self._steps, self._changes = np.zeros((2, scales.size))
        """The weighted sums of sᵢ² and of yᵢ²."""
        self._count = 0

    def shape_after(self, s: Vector, y: Vector, sy: float) -> Vector:
        """Takes in a pair, and gives the new shape."""
        for total, v in (self._steps, s), (self._changes, y):
            total *= FORGETTING
            daxpy(v * v, total, a=1 / sy)
        ratios = _with_prior(self._steps / self.squared_scales)
        ratios /= _with_prior(self._changes * self.squared_scales)
        correction = np.sqrt(np.sqrt(ratios, out=ratios), out=ratios)
        shape = self.squared_scales * correction
        self._count += 1
        if self._count % RESCALE_EVERY == 0:
            self.squared_scales = self.squared_scales * np.sqrt(np.sqrt(correction))
        return shape


def _with_prior(squares: Vector) -> Vector:
    """The squares over their mean, plus the prior. It works in place."""
    # BLAS's `dasum` would round according to the array's place in memory, and runs would not repeat.
    squares *= squares.size / (squares.sum() or math.inf)
    squares += PRIOR_WEIGHT
    return squares


class LimitedBFGS:
    """The limited-memory update. It keeps at most `memory` pairs, or with None as many as space allows."""

    def __init__(self, memory: int | None = FEWEST_PAIRS) -> None:
        self._memory = memory

    def start(self, diagonal: Vector) -> None:
        self._pairs = Pairs(self._memory or longest_memory(diagonal.size))
        self._inverse_diagonal = 1 / diagonal
        self.diagonal = LearnedDiagonal(np.sqrt(self._inverse_diagonal))

    def learn(self, s: Vector, y: Vector) -> None:
        sy = ddot(s, y)
        least = 0.0 if self._pairs.blocks else FIRST_COSINE * self._length_product(s, y)
        if not sy > least:  # f does not clearly curve upward along s, so the next step may be longer.
            self._inverse_diagonal = 2 * self._inverse_diagonal
            return
        shape = self.diagonal.shape_after(s, y, sy)
        if last := self._pairs.latest():
            s, y, sy = _made_conjugate(s, y, sy, *last)
        magnitude = self._magnitude(shape, s, y, sy)
        if 0 < magnitude < math.inf:
            shape *= magnitude
            self._inverse_diagonal = shape
            self._pairs.append(s, y, sy)

    def _magnitude(self, shape: Vector, s: Vector, y: Vector, sy: float) -> float:
        """The geometric mean of Barzilai and Borwein's two step lengths, after Oren and Spedicato (1976).

        The diagonal stands for the directions that the pairs do not cover. A step along a nearly flat
        direction makes the mean far too long for those, and the next steps would undo what the run has done.
        So it is limited by the shorter of the two lengths, for the part of y that the pairs do not explain.
        """
        yy = ddot(y, y * shape) or math.nan
        mean = math.sqrt(ddot(s, s / shape) / yy)
        if not mean > MOST_LENGTHENING * sy / yy:
            return mean
        rest = self._pairs.unexplained(y)
        return min(mean, MOST_LENGTHENING * sy / (ddot(rest, rest * shape) or math.nan))

    def _length_product(self, s: Vector, y: Vector) -> float:
        """‖s‖·‖y‖, in the scaled variables."""
        scales = np.sqrt(self._inverse_diagonal)
        return dnrm2(s / scales) * dnrm2(y * scales)

    def snapshot(self, sizes: Vector | None = None) -> LimitedMemoryHessian:
        sizes = np.ones(self._inverse_diagonal.size) if sizes is None else sizes
        return LimitedMemoryHessian(self._inverse_diagonal, self._pairs.blocks, sizes)


def _made_conjugate(
    s: Vector, y: Vector, sy: float, last_s: Vector, last_y: Vector
) -> tuple[Vector, Vector, float]:
    """The pair less its part along the last one, if f is nearly quadratic here. The last pair has sᵀy = 1.

    The update then keeps the last secant equation too. Source: Vlček and Lukšan, "A conjugate directions
    approach to improve the limited-memory BFGS method" (2012).
    """
    a, b = ddot(s, last_y), ddot(y, last_s)  # They are equal on a quadratic.
    if (a - b) * (a - b) < NEARLY_QUADRATIC**2 * sy and 0 < a * b < NEARLY_PARALLEL * sy:
        return daxpy(last_s, s.copy(), a=-a), daxpy(last_y, y.copy(), a=-b), sy - a * b
    return s, y, sy


class LimitedMemory:
    """The curvature of the limited-memory model, for one run at a time.

    It takes the variables to be in one unit, unless the gradient says otherwise. Only then does it spend
    calls on finding their scales. `memory` is the most pairs that it keeps; by default, as many as fit in 5
    MB, but from 10 to 300.
    """

    note = "; limited-memory BFGS model"

    def __init__(self, memory: int | None = None) -> None:
        if memory is not None and not (isinstance(memory, int | np.integer) and memory > 0):
            raise ValueError(f"memory must be a positive integer or None, not {memory!r}.")
        self._update = LimitedBFGS(memory)
        self._last: tuple[Vector, Vector] | None = None

    def __call__(self, point: Point, step: Step | None) -> LimitedMemoryHessian:
        last, self._last = self._last, (point.x, point.g)
        if last is None or step is None or self._has_seen_no_slope:
            self._start(point)
        elif (s := point.x - last[0]).any():
            self._learn(point, s, point.g - last[1])
        return self._update.snapshot(Objective.of(point).sizes.typical)

    def _start(self, point: Point) -> None:
        g, scales = Objective.of(point).free_gradient(point), np.ones(point.x.size)
        if is_uneven(g):
            scales = equilibrated(point, scales)
        length, slope = typical_length(point, scales), dnrm2(g * scales)
        self._has_seen_no_slope = not slope
        """Whether the run is on a stationary point, from which only a jump can take it."""
        self._points, self._recheck_at = 1, FIRST_RECHECK
        first_step = FIRST_STEP * (
            dnrm2(point.x * (g != 0) / scales) or length * math.sqrt(np.count_nonzero(g))
        )
        self._update.start((slope / first_step if slope else 1.0) / scales / scales)
        _set_least_sizes(point, length * scales)

    def _learn(self, point: Point, s: Vector, y: Vector) -> None:
        objective, update = Objective.of(point), self._update
        self._points += 1
        if self._points == self._recheck_at:  # The first gradient may have hidden the units.
            self._recheck_at *= RECHECK_GROWTH
            scales = np.sqrt(update.diagonal.squared_scales)
            if is_uneven(objective.free_gradient(point) * scales):
                update.diagonal.squared_scales = equilibrated(point, scales) ** 2
        if objective.domain.is_bounded:
            y *= s != 0  # The pairs are to describe the Hessian of the free variables alone.
        update.learn(s, y)
        if self._points < 8 or self._points % 8 == 0:  # The sizes soon settle.
            scales = np.sqrt(update.diagonal.squared_scales)
            _set_least_sizes(point, scales * (positive_median(objective.sizes.largest / scales) or 1.0))


def _set_least_sizes(point: Point, sizes: Vector) -> None:
    """A variable that is small by chance counts as no smaller than the others, in the scaled variables."""
    Objective.of(point).sizes.revise(floor=sizes)
