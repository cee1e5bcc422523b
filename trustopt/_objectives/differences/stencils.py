"""Finite-difference formulas that keep within a box. `intervals.py` chooses their steps.

Values are rows, so that one formula serves a scalar function and a vector of residuals.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from trustopt._core import EPS, DenseMatrix, Indices, Vector, is_finite, largest, two_norm
from trustopt._core.box import Box, Mask
from trustopt._objectives.differences.noise import Evaluate

OUT_OF_DOMAIN = 1e30
"""Some functions return a huge constant outside their domain. A rise this far out of proportion is one."""
FEWEST_ROUNDINGS = 1e3
"""A directional difference that changes the function by fewer roundings than this is taken again."""
LENGTHENING = 1e4
"""The factor by which its step then grows."""


def norms(rows: DenseMatrix) -> Vector:
    """The length of each row."""
    return np.abs(rows[:, 0]) if rows.shape[1] == 1 else np.sqrt(np.einsum("ij,ij->i", rows, rows))


@dataclass
class Stencil:
    """For each of some variables, two moves along it and the rise in the values over each."""

    first: Vector
    second: Vector
    first_rise: DenseMatrix
    second_rise: DenseMatrix

    @property
    def slopes(self) -> DenseMatrix:
        """The slopes of the parabolas through the three points, or of a line if the second has no value."""
        a, b = self.first[:, None], self.second[:, None]
        slopes = (self.first_rise * (b / a) - self.second_rise * (a / b)) / (b - a)
        if is_finite(self.second_rise):
            return slopes
        return np.where(np.isnan(self.second_rise), self.first_rise / a, slopes)

    @property
    def curvatures(self) -> DenseMatrix:
        a, b = self.first[:, None], self.second[:, None]
        return 2 * (self.first_rise / a - self.second_rise / b) / (a - b)

    @property
    def bends(self) -> Vector:
        """For each variable, the norm of the curvatures times the square of the step."""
        return norms(self.curvatures) * self.first**2

    def rises_over(self, moves: Vector) -> DenseMatrix:
        """What the parabolas predict for another move of each variable."""
        t = moves[:, None]
        return self.slopes * t + self.curvatures * t * t / 2

    def __getitem__(self, rows: Indices | Mask) -> Stencil:
        return Stencil(self.first[rows], self.second[rows], self.first_rise[rows], self.second_rise[rows])

    def __setitem__(self, rows: Indices | Mask, other: Stencil) -> None:
        self.first[rows], self.second[rows] = other.first, other.second
        self.first_rise[rows], self.second_rise[rows] = other.first_rise, other.second_rise


class Neighbourhood:
    """A point with its values, and the means to evaluate the function around it within a box."""

    def __init__(self, evaluate: Evaluate, domain: Box, x: Vector, value: Vector) -> None:
        self.evaluate, self.domain, self.x, self.value = evaluate, domain, x, value
        self.size = two_norm(value)
        """The norm of the values."""

    def forward(self, variables: Indices, steps: Vector) -> tuple[Vector, DenseMatrix]:
        """A move along each variable, which is backward where the box has no room, and the rises."""
        return self.along(variables, self._one_sided(variables, steps, 1))

    def along(self, variables: Indices, steps: Vector) -> tuple[Vector, DenseMatrix]:
        """A move by each signed step, as far as the box allows, and the rises."""
        moves = self._moves(variables, steps)
        return moves, self._rises(variables, moves)

    def central(self, variables: Indices, steps: Vector) -> Stencil:
        """Moves to both sides. At the edge of the box or of the function's domain, both go to one side."""
        x, lower, upper = self.x[variables], self.domain.lower[variables], self.domain.upper[variables]
        fits = (x - steps >= lower) & (x + steps <= upper)
        if np.count_nonzero(fits) == fits.size:
            first = self._moves(variables, steps)
            second = self._moves(variables, -first)
        else:
            first = self._moves(variables, np.where(fits, steps, self._one_sided(variables, steps, 2)))
            second = self._moves(variables, np.where(fits, -first, 2 * first))
        rises = self._rises(np.concatenate((variables, variables)), np.concatenate((first, second)))
        stencil = Stencil(first, second, rises[: first.size], rises[first.size :])
        if two_norm(rises.ravel()) < OUT_OF_DOMAIN:
            return stencil

        changes = np.fmin(norms(rises), np.inf).reshape(2, -1)  # NaN counts as inf.
        is_outside = ~(changes < OUT_OF_DOMAIN * np.maximum(self.size + changes.min(axis=0), 1.0))
        edge = np.flatnonzero(is_outside[0] != is_outside[1])
        if edge.size:
            stencil[edge] = self.beside_a_jump(variables[edge], stencil[edge])
        return stencil

    def beside_a_jump(self, variables: Indices, stencil: Stencil) -> Stencil:
        """A one-sided stencil, on the side where the values change less."""
        first_is_smaller = norms(stencil.first_rise) < np.nan_to_num(norms(stencil.second_rise), nan=np.inf)
        move = np.where(first_is_smaller, stencil.first, stencil.second)
        rise = np.where(first_is_smaller[:, None], stencil.first_rise, stencil.second_rise)
        return Stencil(move, move / 2, rise, self._rises(variables, move / 2))

    def mixed(self, moves: Vector, rises: DenseMatrix, weights: Vector) -> DenseMatrix:
        """The off-diagonal second derivatives of a weighted sum of the values.

        The `rises` over the `moves` are known, so each pair of variables takes one more call.
        """
        mixed, known = np.zeros((moves.size, moves.size)), rises.dot(weights)
        movable = np.flatnonzero(self.domain.movable) if self.domain.fixes_some else np.arange(moves.size)
        for k, i in enumerate(movable[:-1]):
            others, corner = movable[k + 1 :], self.x.copy()
            corner[i] += moves[i]
            points = _MovedPoints(corner, others, moves[others], self.domain)
            both = (self.evaluate(points) - self.value).dot(weights)
            mixed[i, others] = (both - known[i] - known[others]) / moves[i] / moves[others]
        return mixed + mixed.T

    def _one_sided(self, variables: Indices, steps: Vector, count: int) -> Vector:
        """Signed steps that fit `count` times into the box: forward, unless there is more room behind."""
        if not self.domain.is_bounded:
            return steps
        above = (self.domain.upper - self.x)[variables] / count
        below = (self.x - self.domain.lower)[variables] / count
        goes_forward = (steps <= above) | (above >= below)
        return np.where(goes_forward, np.minimum(steps, above), -np.minimum(steps, below))

    def _moves(self, variables: Indices, steps: Vector) -> Vector:
        """The steps as rounding and the box leave them.

        A fixed variable gets a nominal move, so that its rise of 0 gives a slope of 0, and not 0/0.
        """
        x = self.x[variables]
        moves = _within(self.domain, variables, x + steps) - x
        if np.count_nonzero(moves) == moves.size:
            return moves
        return np.where(moves == 0, np.where(steps == 0, 1.0, steps), moves)

    def _rises(self, variables: Indices, moves: Vector) -> DenseMatrix:
        if variables.size and not self.domain.fixes_some:
            return self.evaluate(_MovedPoints(self.x, variables, moves, self.domain)) - self.value
        rises, movable = np.zeros((moves.size, self.value.size)), self.domain.movable[variables]
        if movable.any():
            points = _MovedPoints(self.x, variables[movable], moves[movable], self.domain)
            rises[movable] = self.evaluate(points) - self.value
        return rises


def _within(domain: Box, variables: Indices, values: Vector) -> Vector:
    """These values of some variables, each cut back to its bounds."""
    return values.clip(domain.lower[variables], domain.upper[variables]) if domain.is_bounded else values


class _MovedPoints(Sequence[Vector]):
    """x with one variable moved at a time. Each point is made on demand, since all of them would take n²."""

    def __init__(self, x: Vector, variables: Indices, moves: Vector, domain: Box) -> None:
        self._x, self._variables = domain.project(x), variables
        self._ends = _within(domain, variables, x[variables] + moves)

    def __len__(self) -> int:
        return self._variables.size

    def __getitem__(self, k: int) -> Vector:  # type: ignore[override]
        point = self._x.copy()
        point[self._variables[k]] = self._ends[k]
        return point

    def __iter__(self) -> Iterator[Vector]:
        return map(self.__getitem__, range(len(self)))


def directional(
    function: Callable[[Vector], Vector],
    x: Vector,
    value: Vector,
    v: Vector,
    steps: Vector,
    domain: Box,
    central: bool = False,
) -> Vector:
    """The derivative of a vector function along v. No variable moves by more than its entry in `steps`."""
    steps = np.minimum(steps, (domain.upper - domain.lower) / 2) if domain.is_bounded else steps
    if np.count_nonzero(can_move := steps > 0) < steps.size:
        v, steps = np.where(can_move, v, 0.0), np.where(can_move, steps, 1.0)
    if not 0 < (longest := np.abs(v / steps).max()) < np.inf:
        return np.zeros(value.size)

    def rise(s: Vector) -> Vector:
        """The change over s. The variables that would leave the box move backward, in a call of their own."""
        end = x + s
        if domain.contains(end):
            return function(end) - value
        is_blocked = domain.project(end) != end
        ahead = s * ~is_blocked
        change = function(x + ahead) - value if ahead.any() else np.zeros(value.size)
        return change - (function(domain.project(x - s * is_blocked)) - value)

    t = 1 / longest
    change = rise(t * v)
    is_lost_in_rounding = is_finite(change) and largest(change) < FEWEST_ROUNDINGS * EPS * largest(value)
    if is_lost_in_rounding and domain.contains(x + LENGTHENING * t * v):
        t *= LENGTHENING  # Some variable is larger than its size suggested.
        change = rise(t * v)
    if is_finite(change) and not central:
        return change / t
    back = -rise(-t * v)
    if is_finite(change + back):
        return (change + back) / (2 * t)
    return (change if is_finite(change) else back) / t
