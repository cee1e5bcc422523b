"""Finite differences like SciPy's own, for the points at which an exact slope would mislead its methods.

That is an infinite slope, as of √x at a bound, or a slope of 0 in a constraint, as of x² + y² at the origin.
"""

from collections.abc import Iterable

import numpy as np

from trustopt._core import Vector
from trustopt._objectives.objective import Objective

SCIPY_STEP = 1.5e-8
"""SciPy's own step for a difference, as a fraction of a variable's size."""


def secants(
    objective: Objective, x: Vector, value: Vector, steps: Vector, variables: Iterable[int]
) -> Vector:
    """One-sided differences of the objective's values, in a column for each of the `variables`.

    Each steps towards the farther bound, so that it stays in the domain. A fixed variable gets 0.
    """
    domain, columns = objective.domain, []
    x = domain.project(x)
    moved = domain.project(x + np.where(domain.upper - x < x - domain.lower, -steps, steps))
    for index in variables:
        point, step = x.copy(), moved[index] - x[index]
        point[index] = moved[index]
        columns.append((objective.values([point])[0] - value) / step if step else np.zeros(value.size))
    return np.column_stack(columns)


def secant_jacobian(objective: Objective, x: Vector, value: Vector) -> Vector:
    """The whole Jacobian, with SciPy's steps."""
    return secants(objective, x, value, SCIPY_STEP * np.maximum(np.abs(x), 1.0), range(x.size))
