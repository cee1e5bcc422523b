"""Finite differences like SciPy's own, for the points at which an exact slope would mislead its methods.

That is an infinite slope, as of √x at a bound, or a slope of 0 in a constraint, as of x² + y² at the origin.
"""

from collections.abc import Iterable

import numpy as np

from trustopt._core import Vector
from trustopt._core.box import Box
from trustopt._objectives.objective import Objective

SCIPY_STEP = 1.5e-8
"""SciPy's own step for a difference, as a fraction of a variable's size."""


def scipys_steps(x: Vector) -> Vector:
    return SCIPY_STEP * np.maximum(np.abs(x), 1.0)


def moved_inside(domain: Box, x: Vector, steps: Vector) -> Vector:
    """x after each variable has stepped towards its farther bound, so that it stays in the domain."""
    return domain.project(x + np.where(domain.upper - x < x - domain.lower, -steps, steps))


def secants(
    objective: Objective, x: Vector, value: Vector, steps: Vector, variables: Iterable[int]
) -> Vector:
    """One-sided differences of the objective's values, in a column for each of the `variables`.

    A fixed variable gets 0.
    """
    domain, columns = objective.domain, []
    x = domain.project(x)
    moved = moved_inside(domain, x, steps)
    for index in variables:
        point, step = x.copy(), moved[index] - x[index]
        point[index] = moved[index]
        columns.append((objective.values([point])[0] - value) / step if step else np.zeros(value.size))
    return np.column_stack(columns)


def secant_jacobian(objective: Objective, x: Vector, value: Vector) -> Vector:
    """The whole Jacobian, with SciPy's steps."""
    return secants(objective, x, value, scipys_steps(x), range(x.size))
