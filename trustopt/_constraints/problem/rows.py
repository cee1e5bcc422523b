"""Turns lower ≤ values ≤ upper into the rows c = 0 and c ≥ 0 of a program, in the order of SciPy's SLSQP."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from trustopt._constraints.problem.reading import Constraint
from trustopt._core import Indices, Matrix, Vector

Group: TypeAlias = tuple[Indices, float]
"""Some values, and the sign with which they become rows."""


class Rows:
    """Each value gives one equation if its limits are equal, and else a row for each finite limit.

    `positions` says where each constraint's values lie in the vector of all values.
    """

    def __init__(self, constraints: Sequence[Constraint], positions: Sequence[range]) -> None:
        self._constraints, self._positions = constraints, positions
        self._values = sum(map(len, positions))
        lower, upper, keep = np.empty(self._values), np.empty(self._values), np.empty(self._values, bool)
        equations: list[Group] = []
        inequalities: list[Group] = []
        postponed: list[Group] = []
        for constraint, place in zip(constraints, positions):
            low, high = _limits(constraint, len(place))
            at = np.arange(place.start, place.stop)
            lower[at], upper[at] = low, high
            keep[at] = _one_each(constraint.keep_feasible, len(place), "keep_feasible", constraint)
            is_equal = low == high
            equations.append((at[is_equal], 1.0))
            # SLSQP splits a constraint that has both kinds, and puts its inequalities after all the others.
            sides = postponed if is_equal.any() else inequalities
            sides += [(at[(low > -np.inf) & ~is_equal], 1.0), (at[(high < np.inf) & ~is_equal], -1.0)]
        groups = equations + inequalities + postponed
        self.equalities = sum(at.size for at, _ in equations)
        self._value = np.concatenate([np.empty(0, int), *(at for at, _ in groups)])
        self._sign = np.repeat([sign for _, sign in groups], [at.size for at, _ in groups])
        self._limit = np.where(self._sign > 0, lower[self._value], upper[self._value])
        self.count = self._value.size
        self.always_feasible = keep[self._value] & (np.arange(self.count) >= self.equalities)
        self._keeps_order = np.array_equal(self._value, np.arange(self._values)) and (self._sign > 0).all()

    def of_values(self, values: Vector) -> Vector:
        return self._sign * (values[self._value] - self._limit)

    def of_errors(self, errors: Vector) -> Vector:
        return errors[self._value]

    def of_jacobian(self, J: Matrix) -> Matrix:
        if self._keeps_order:
            return J
        if isinstance(J, np.ndarray):
            return J[self._value] * self._sign[:, None]
        A = sparse.csr_array(J[self._value])
        A.data *= np.repeat(self._sign, np.diff(A.indptr))
        return A

    def weights(self, y: Vector) -> Vector:
        """The w for which yᵀc is wᵀvalues, up to a constant."""
        return np.bincount(self._value, self._sign * y, self._values).astype(float, copy=False)

    def name(self, row: int) -> str:
        value = int(self._value[row])
        constraint, place = next(pair for pair in zip(self._constraints, self._positions) if value in pair[1])
        return constraint.name if len(place) == 1 else f"entry {value - place.start} of {constraint.name}"


def _limits(constraint: Constraint, count: int) -> tuple[Vector, Vector]:
    low = _one_each(constraint.lower, count, "lower limit", constraint)
    high = _one_each(constraint.upper, count, "upper limit", constraint)
    if (wrong := np.flatnonzero(~((low <= high) & (low < np.inf) & (high > -np.inf)))).size:
        where = constraint.name if count == 1 else f"entry {wrong[0]} of {constraint.name}"
        raise ValueError(
            f"No value lies between the lower limit {low[wrong[0]]:g} and the upper limit "
            f"{high[wrong[0]]:g} of {where}. Give lb <= ub, with -np.inf or np.inf for a side that is open."
        )
    return low, high


def _one_each(given: ArrayLike, count: int, what: str, constraint: Constraint) -> Vector:
    try:
        return np.broadcast_to(np.asarray(given, float).ravel(), count)
    except (TypeError, ValueError):
        raise ValueError(
            f"The {what} of {constraint.name} must be one number, or one for each of its {count} values, "
            f"not {given!r:.60}."
        ) from None
