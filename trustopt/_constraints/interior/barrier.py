"""The barrier problem, and the merit function that the loop minimizes.

Each inequality and each finite bound gets a slack s > 0 and a multiplier z > 0. For a parameter μ > 0:

    minimize f(x) − μ Σ log s   subject to   r = 0,

where the residual r is c for an equation, and c − s for an inequality. The slack of a bound is its distance
from x, so a bound has no residual. The merit function adds Σ νᵢ|rᵢ|, with a penalty νᵢ for each row.

Source: Nocedal and Wright, "Numerical Optimization" (2006), sections 19.1 to 19.4.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from trustopt._constraints.program import ROUNDING, Sample
from trustopt._core import EPS, Hessian, Vector
from trustopt._core.box import Box, Mask
from trustopt._core.state import Point


class Direction(NamedTuple):
    """A change in each kind of unknown."""

    x: Vector
    s: Vector
    y: Vector

    def plus(self, length: float, other: Direction) -> Direction:
        return Direction(self.x + length * other.x, self.s + length * other.s, self.y + length * other.y)


class Iterate(Point):
    """The loop's point. Its `x` holds all the unknowns, and its `f` is the merit function."""

    def __init__(self, problem: BarrierProblem, sample: Sample, slacks: Vector, y: Vector) -> None:
        """`slacks` are those of the rows. `y` has the multipliers of the rows, and then of the bounds."""
        self.sample, self.y, self.z = sample, y, y[problem.equalities :]
        self.s = np.concatenate((slacks, problem.gaps(sample.x)))
        self.r = sample.c.copy()
        self.r[problem.equalities :] -= slacks
        super().__init__(np.concatenate((sample.x, slacks, y)), problem.merit(self), problem)

    def has_finite_gradient(self) -> bool:
        return self.sample.is_regular()


class BarrierProblem:
    """A program in that form, for one run. The model builder sets μ, and the step solver the penalties."""

    def __init__(self, start: Sample, sizes: Vector, is_stabilized: bool = False) -> None:
        program, self.start = start.program, start
        self.program, self.sizes, box = program, sizes, program.box
        self.n, self.equalities, self.rows = sizes.size, program.equalities, program.always_feasible.size
        self.inequalities = self.rows - self.equalities
        self.is_fixed = np.nextafter(box.lower, np.inf) >= box.upper
        below, above = (np.flatnonzero(np.isfinite(side) & ~self.is_fixed) for side in (box.lower, box.upper))
        self.bounded = np.concatenate((below, above))
        """The variable that each finite bound belongs to."""
        self.signs = np.repeat([1.0, -1.0], [below.size, above.size])
        self.limits = np.concatenate((box.lower[below], box.upper[above]))
        self._interior = Box(np.nextafter(box.lower, box.upper), np.nextafter(box.upper, box.lower))
        self.mu = 0.0
        self.penalties = np.zeros(self.rows)
        self.pull = np.zeros(self.n)
        """μ times this is added to the gradient, so that a bound cannot push an idle variable far away."""
        self.first_mu = self.first_f_size = 0.0
        self.is_stabilized = is_stabilized or self.equalities > np.count_nonzero(~self.is_fixed)
        """Whether the equations are taken to depend on each other. `newton.py` says what that changes."""

    def gaps(self, x: Vector) -> Vector:
        """The slack of each bound."""
        return self.signs * (x[self.bounded] - self.limits)

    def onto_variables(self, of_bounds: Vector | Mask) -> Vector:
        """For each variable, the sum over its bounds."""
        return np.bincount(self.bounded, of_bounds, self.n).astype(float, copy=False)

    def evaluate(self, unknowns: Vector) -> Iterate:
        """The point with these unknowns. A slack takes the value of its row if that lowers the merit."""
        n, k, first = self.n, self.inequalities, self.equalities
        sample, slacks = self.program.at(self._interior.project(unknowns[:n])), unknowns[n : n + k]
        if k:
            c = sample.c[first:]
            is_better = self.mu * np.log(slacks / c) < self.penalties[first:] * np.abs(c - slacks)
            slacks = np.where(is_better, c, slacks)
        return Iterate(self, sample, slacks, unknowns[n + k :])

    def least_slacks(self, sample: Sample) -> Vector:
        """The rounding of each row and of each bound, below which a slack cannot be told from 0."""
        of_bounds = ROUNDING * self.program.offsets.rounded(self.limits, self.bounded)
        return np.concatenate((sample.c_noise[self.equalities :], of_bounds))

    def unknowns_of(self, change: Direction) -> Vector:
        return np.concatenate((change.x, change.s[: self.inequalities], change.y))

    def merit(self, point: Iterate) -> float:
        barrier = self.pull @ (point.sample.x - self.start.x) - np.log(point.s).sum()
        return float(point.sample.f + self.mu * barrier + self.penalties @ np.abs(point.r))

    def slope(self, point: Iterate, direction: Direction) -> float:
        """The derivative of the merit function without its penalties."""
        barrier = self.pull @ direction.x - (direction.s / point.s).sum()
        return float(point.sample.g @ direction.x + self.mu * barrier)

    def noise_at(self, point: Iterate) -> float:
        sample = point.sample
        return 2 * float(sample.f_noise + self.penalties @ sample.c_noise + 4 * EPS * abs(point.f))

    def gradient(self, point: Iterate) -> Vector:
        return point.sample.g

    def hessian(self, point: Iterate) -> Hessian:
        return Hessian.of(self.program.hessian(point.sample, point.y[: self.rows]))
