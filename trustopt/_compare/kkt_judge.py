"""Whether a run under constraints ended at a minimizer, by the Karush–Kuhn–Tucker conditions.

The judge finds multipliers of its own, so it needs nothing from the solver but x.
"""

import math
from itertools import accumulate

import numpy as np
from scipy import linalg
from scipy.optimize import nnls

from trustopt._compare.problems import ComparedProblem
from trustopt._compare.rows import RunStatus
from trustopt._constraints.problem.rows import Rows
from trustopt._core import DenseMatrix, Vector, is_finite, require_dense_fits, to_dense
from trustopt._objectives.layout import Layout
from trustopt._objectives.objective import Conditions
from trustopt._objectives.residuals import ResidualObjective
from trustopt._solve.constrained_run import read_flat_constraints

ACTIVE = 10.0
"""A row may have a multiplier if it is within this many gtol of its limit, relative to its terms."""
STEP = 1e-5
"""Of the differences that give the curvature along the constraints, relative to x."""


class _Linearized:
    """The rows c = 0 and c ≥ 0 of a problem, with one more for each finite bound."""

    def __init__(self, problem: ComparedProblem) -> None:
        x0, n = problem.x0, problem.x0.size
        constraints = read_flat_constraints(problem.constraints, Layout(), n)
        self._functions = [ResidualObjective(one.fun, x0, Conditions()) for one in constraints]
        counts = [function.at(x0).r.size for function in self._functions]
        self._rows = Rows(constraints, [range(end - k, end) for k, end in zip(counts, accumulate(counts))])
        self.equalities = self._rows.equalities
        limits = np.full(2 * n, np.inf) if problem.bounds is None else (problem.bounds * [-1, 1]).T.ravel()
        require_dense_fits(n)
        self._normals = np.vstack((np.eye(n), -np.eye(n)))[limits < np.inf]
        self._limits = limits[limits < np.inf]

    def at(self, x: Vector) -> tuple[Vector, DenseMatrix]:
        """The rows and their Jacobian."""
        values = [function.at(x).r for function in self._functions]
        J = np.vstack([to_dense(one.jacobian(x, r)) for one, r in zip(self._functions, values)])
        c = np.concatenate((self._rows.of_values(np.concatenate(values)), self._normals @ x + self._limits))
        return c, np.vstack((self._rows.of_jacobian(J), self._normals))


def judge_by_kkt(problem: ComparedProblem, x: Vector, gtol: float) -> tuple[RunStatus, str, float]:
    """The status, its reason, and the norm of the Lagrangian's gradient, at an x where f is finite."""
    rows, of_f = _Linearized(problem), problem.derivatives(x)
    (c, A), g, first = rows.at(x), of_f.jac(x), rows.equalities
    if not (is_finite(c) and is_finite(A) and is_finite(g)):
        return RunStatus.UNSOLVED, "a constraint or a gradient is not finite", math.nan
    relative = c / np.maximum(1.0, np.abs(A) @ np.abs(x))
    relative[:first] = -np.abs(relative[:first])
    if (relative < -gtol).any():
        return RunStatus.UNSOLVED, "x violates a constraint", math.nan
    is_active = relative <= ACTIVE * gtol
    y = _multipliers(g, A[is_active], first)
    gnorm, size = float(np.linalg.norm(g - y @ A[is_active])), max(1.0, float(np.linalg.norm(g)))
    if not gnorm <= gtol * size:
        return RunStatus.UNSOLVED, "no multipliers of the right sign balance the gradient", gnorm

    def lagrangian_gradient(z: Vector) -> Vector:
        return of_f.jac(z) - y @ rows.at(z)[1][is_active]

    Z, h = linalg.null_space(np.vstack((A[is_active], 0 * x))), STEP * max(1.0, np.abs(x).max())
    images = [
        lagrangian_gradient(problem.project(x + h * z)) - lagrangian_gradient(problem.project(x - h * z))
        for z in Z.T
    ]
    reduced = np.reshape(images, Z.T.shape) @ Z / (2 * h)
    if Z.size and is_finite(reduced):
        curvatures = np.linalg.eigvalsh(reduced + reduced.T) / 2
        if curvatures[0] < -math.sqrt(gtol) * max(1.0, curvatures[-1]):
            return RunStatus.SADDLE, "f curves down along the active constraints", gnorm
    return RunStatus.SOLVED, "the KKT conditions hold", gnorm


def _multipliers(g: Vector, A: DenseMatrix, equalities: int) -> Vector:
    """The multipliers that best balance g. Those of the equalities come first, and may be negative."""
    of_equations, of_others = A[:equalities].T, A[equalities:].T
    along = linalg.null_space(np.vstack((A[:equalities], 0 * g))).T
    positive = np.zeros(of_others.shape[1])
    if along.size and of_others.size:
        positive = nnls(along @ of_others, along @ g, maxiter=100 * positive.size)[0]
    return np.concatenate((np.linalg.lstsq(of_equations, g - of_others @ positive)[0], positive))
