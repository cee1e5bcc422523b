"""Where f may be called: within the bounds, and within the inequalities that have `keep_feasible`."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.optimize import nnls

from trustopt._constraints.problem.reading import Constraint
from trustopt._core import Matrix, Vector, to_dense
from trustopt._core.box import Box

NEAR = 1e-3
"""In the variables' sizes. A boundary that is farther away leaves room for any difference."""


def domain_of_f(box: Box, constraints: Sequence[Constraint]) -> Box:
    """Every call of f heeds it: those of the steps, of differences, and of the tracer's own tests."""
    kept = [constraint for constraint in constraints if np.any(constraint.keep_feasible)]
    return Box(box.lower, box.upper, partial(_all_hold, kept)) if kept else box


def inward_direction(x: Vector, c: Vector, A: Matrix, box: Box, sizes: Vector) -> Vector:
    """The shortest move that takes x the variables' sizes away from each boundary of c ≥ 0 that is near it.

    It crosses no bound. Source: Lawson and Hanson, "Solving Least Squares Problems" (1974), section 23.4.
    """
    normals = to_dense(A) * sizes
    steepest = np.abs(normals).max(axis=1)
    is_near, axes = c < NEAR * steepest, np.eye(x.size)
    of_bounds = np.vstack((axes[x - box.lower < NEAR * sizes], -axes[box.upper - x < NEAR * sizes]))
    rows = np.vstack((normals[is_near] / steepest[is_near, None], of_bounds))
    if not is_near.any():
        return np.zeros(x.size)
    system, unit = np.vstack((rows.T, np.arange(len(rows)) < is_near.sum())), np.eye(x.size + 1)[-1]
    residual = system @ nnls(system, unit)[0] - unit
    return -sizes * residual[:-1] / residual[-1] if residual[-1] < -(NEAR**2) else np.zeros(x.size)


def _all_hold(constraints: Sequence[Constraint], x: Vector) -> bool:
    try:
        return all(_holds(constraint, x) for constraint in constraints)
    except (ArithmeticError, ValueError):  # x is outside the domain of a constraint.
        return False


def _holds(constraint: Constraint, x: Vector) -> bool:
    """No step can keep to a curved equation exactly, so `keep_feasible` is for inequalities alone."""
    values = np.ravel(constraint.fun(x.copy()))
    lower, upper = np.ravel(constraint.lower), np.ravel(constraint.upper)
    is_kept = np.ravel(constraint.keep_feasible).astype(bool) & (lower < upper)
    return bool((((lower <= values) & (values <= upper)) | ~is_kept).all())
