"""Finite-difference formulas that keep within a box. `intervals.py` chooses their steps.

Values are rows, so that one formula serves a scalar function and a vector of residuals.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from trustopt._core import Matrix, Vector
from trustopt._core.box import Box, Mask
from trustopt._objectives.differences.noise import Evaluate

Indices = NDArray[np.intp]
WALL = 1e30
"""A value this far out of proportion is how some functions mark the edge of their domain."""


def norms(rows: Matrix) -> Vector:
    return np.abs(rows[:, 0]) if rows.shape[1] == 1 else np.sqrt(np.einsum("ij,ij->i", rows, rows))


@dataclass
class Stencil:
    """For each of some variables, two moves along it and the rise in the values over each."""

    first: Vector
    second: Vector
    first_rise: Matrix
    second_rise: Matrix

    @property
    def slopes(self) -> Matrix:
        """Of the parabola through the three points; of the line, where only the first move has a value."""
        a, b = self.first[:, None], self.second[:, None]
        slopes = (self.first_rise * (b / a) - self.second_rise * (a / b)) / (b - a)
        return np.where(np.isnan(self.second_rise), self.first_rise / a, slopes)

    @property
    def curvatures(self) -> Matrix:
        a, b = self.first[:, None], self.second[:, None]
        return 2 * (self.first_rise / a - self.second_rise / b) / (a - b)

    def __getitem__(self, rows: Indices | Mask) -> Stencil:
        return Stencil(self.first[rows], self.second[rows], self.first_rise[rows], self.second_rise[rows])

    def __setitem__(self, rows: Indices | Mask, other: Stencil) -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)


@dataclass(frozen=True)
class Neighbourhood:
    """A point, its values, and the function around it."""

    evaluate: Evaluate
    domain: Box
    x: Vector
    value: Vector

    @cached_property
    def size(self) -> float:
        return float(np.linalg.norm(self.value))

    def forward(self, variables: Indices, steps: Vector) -> tuple[Vector, Matrix]:
        """A move along each variable, which is backward where the box has no room, and the rises."""
        return self.along(variables, self._one_sided(variables, steps, 1))

    def along(self, variables: Indices, steps: Vector) -> tuple[Vector, Matrix]:
        moves = self._moves(variables, steps)
        return moves, self._rises(variables, moves)

    def central(self, variables: Indices, steps: Vector) -> Stencil:
        """Moves to both sides. At the edge of the box or of the function's domain, both go to one side."""
        x, lower, upper = self.x[variables], self.domain.lower[variables], self.domain.upper[variables]
        fits, aside = (x - steps >= lower) & (x + steps <= upper), self._one_sided(variables, steps, 2)
        first = self._moves(variables, np.where(fits, steps, aside))
        second = self._moves(variables, np.where(fits, -first, 2 * first))
        rises = self._rises(np.concatenate((variables, variables)), np.concatenate((first, second)))
        stencil = Stencil(first, second, rises[: first.size], rises[first.size :])
        sizes = np.fmin(norms(rises), np.inf).reshape(2, -1)  # NaN counts as inf.
        outside = ~(sizes < WALL * np.maximum(self.size + sizes.min(axis=0), 1.0))
        if (edge := np.flatnonzero(outside[0] != outside[1])).size:
            stencil[edge] = self.beside_a_jump(variables[edge], stencil[edge])
        return stencil

    def beside_a_jump(self, variables: Indices, stencil: Stencil) -> Stencil:
        """The stencil on that side alone on which the values change less."""
        first_is_calm = norms(stencil.first_rise) < np.nan_to_num(norms(stencil.second_rise), nan=np.inf)
        move = np.where(first_is_calm, stencil.first, stencil.second)
        rise = np.where(first_is_calm[:, None], stencil.first_rise, stencil.second_rise)
        return Stencil(move, move / 2, rise, self._rises(variables, move / 2))

    def mixed(self, moves: Vector, rises: Matrix, weights: Vector) -> Matrix:
        """The second derivatives of weightsᵀvalues off the diagonal, from one more value for each pair."""
        mixed, known = np.zeros((moves.size, moves.size)), rises @ weights
        movable = np.flatnonzero(self.domain.lower < self.domain.upper)
        for k, i in enumerate(movable[:-1]):
            others, corner = movable[k + 1 :], self.x.copy()
            corner[i] += moves[i]
            points = _MovedPoints(corner, others, moves[others], self.domain)
            both = (self.evaluate(points) - self.value) @ weights
            mixed[i, others] = (both - known[i] - known[others]) / moves[i] / moves[others]
        return mixed + mixed.T

    def _one_sided(self, variables: Indices, steps: Vector, count: int) -> Vector:
        """A signed step that fits `count` times into the box."""
        if not self.domain.is_bounded:
            return steps
        above = (self.domain.upper - self.x)[variables] / count
        below = (self.x - self.domain.lower)[variables] / count
        return np.where(
            (steps <= above) | (above >= below), np.minimum(steps, above), -np.minimum(steps, below)
        )

    def _moves(self, variables: Indices, steps: Vector) -> Vector:
        """The moves as rounding leaves them. A fixed variable gets one all the same, and no rise."""
        x = self.x[variables]
        moves = (x + steps).clip(self.domain.lower[variables], self.domain.upper[variables]) - x
        return np.where(moves == 0, np.where(steps == 0, 1.0, steps), moves)

    def _rises(self, variables: Indices, moves: Vector) -> Matrix:
        rises, movable = (
            np.zeros((moves.size, self.value.size)),
            (self.domain.lower < self.domain.upper)[variables],
        )
        if movable.any():
            points = _MovedPoints(self.x, variables[movable], moves[movable], self.domain)
            rises[movable] = self.evaluate(points) - self.value
        return rises


class _MovedPoints(Sequence[Vector]):
    """x with one variable moved at a time. Each point is made on demand, since all of them would take n²."""

    def __init__(self, x: Vector, variables: Indices, moves: Vector, domain: Box) -> None:
        self._x, self._variables = domain.project(x), variables
        self._ends = (x[variables] + moves).clip(domain.lower[variables], domain.upper[variables])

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
    v = np.where(steps > 0, v, 0.0)
    longest = float(np.abs(v / np.where(steps > 0, steps, 1.0)).max())
    if not 0 < longest < np.inf:
        return np.zeros(value.size)

    def rise(s: Vector) -> Vector:
        """The variables that would leave the box move the other way, in a call of their own."""
        blocked = domain.project(x + s) != x + s
        ahead = function(x + s * ~blocked) - value if (s * ~blocked).any() else np.zeros(value.size)
        return ahead - (function(domain.project(x - s * blocked)) - value) if blocked.any() else ahead

    t = 1 / longest
    change = rise(t * v)
    if np.abs(change).max() < 1e3 * np.finfo(float).eps * np.abs(value).max() and domain.contains(
        x + 1e4 * t * v
    ):
        t *= 1e4  # Some variable's size was underrated.
        change = rise(t * v)
    if np.isfinite(change).all() and not central:
        return change / t
    back = -rise(-t * v)
    if np.isfinite(change + back).all():
        return (change + back) / (2 * t)
    return (change if np.isfinite(change).all() else back) / t
