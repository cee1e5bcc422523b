"""The last step, which goes from the interior onto the active bounds and constraints.

It is Newton's step for the problem in which they are equations and the others are left out. So variables end
exactly on their bounds, and the multipliers of inactive constraints are exactly 0.
"""

from typing import NamedTuple

import numpy as np

from trustopt._constraints.interior.newton import LEAST_SHIFT
from trustopt._constraints.interior.optimality import OVER_NOISE, Optimality, accuracy_sizes
from trustopt._constraints.program import FEASIBILITY, ROUNDING, Sample
from trustopt._core import Matrix, Vector
from trustopt._core.box import Mask
from trustopt._core.state import Halt

LEFT_OUT = 1e100
"""A relative compliance with which a row exerts no force."""
MOST_ERROR_IN_W = 1e-5
"""A last step that suggests more has run along a flat direction, or beside a constraint that hardly holds."""
LONGEST = 1e-4
"""In the variables' sizes. A longer step runs along a flat direction, where it is only noise."""


class Solution(NamedTuple):
    """A point with the multipliers of its rows, and with what holds it."""

    sample: Sample
    y: Vector
    active: Mask
    """Of the rows. Equations always are."""
    sides: Vector
    """−1 for a variable that its lower bound holds, 1 for its upper one, and else 0."""
    nearby: Sample
    """The last iterate, which has its derivatives. It is within the tolerance of `sample`."""
    W: Matrix | None = None
    """The Hessian of the Lagrangian there, if the point is a minimizer."""
    is_on_a_kink: bool = False
    W_error: float = 0.0
    """The relative error that the multipliers of curved rows leave in W."""


def unproven(sample: Sample, y: Vector | None = None) -> Solution:
    """A point that is not known to be a minimizer, so that only what it lies on counts as active."""
    active = (sample.c <= 0) | (np.arange(sample.c.size) < sample.program.equalities)
    sides = sample.program.box.sides(sample.x).astype(float)
    return Solution(sample, np.zeros(sample.c.size) if y is None else y, active, sides, sample)


def land(optimality: Optimality) -> Solution:
    """The solution on the boundary, or the last iterate if that is the better point."""
    system = optimality.newton.system
    problem, sample = system.problem, system.point.sample
    of_rows, of_bounds = np.split(optimality.active, [problem.inequalities])
    active = np.concatenate((np.ones(problem.equalities, bool), of_rows))
    y = np.where(active & sample.g.any(), system.point.y[: problem.rows], 0.0)
    sides = -problem.onto_variables(problem.signs * of_bounds)
    iterate = Solution(sample, y, active, sides, sample, system.W, W_error=_error_in_W(optimality, active))
    if (newton := _newton_step(optimality, iterate)) is None:
        return iterate
    try:
        landed = problem.program.at(problem.program.box.project(newton[0]))
    except (ArithmeticError, ValueError, Halt):  # A function may be undefined on the boundary.
        return iterate
    terms = sample.abs_A @ accuracy_sizes(sample, problem.sizes)
    is_feasible = (landed.violations <= FEASIBILITY * terms + OVER_NOISE * sample.c_noise).all()
    is_as_low = -np.inf < landed.f <= sample.f + 2 * optimality.gap + optimality.noise
    return iterate._replace(sample=landed, y=newton[1]) if is_feasible and is_as_low else iterate


def _error_in_W(optimality: Optimality, active: Mask) -> float:
    """It is 0 if the active rows have kept the slopes that they had at the start."""
    system, rows = optimality.newton.system, active.size
    pulls = np.abs(system.point.y[:rows]) * system.row_sizes
    if not (active @ abs(system.point.sample.A - system.problem.start.A)).any() or not pulls.any():
        return 0.0
    change = np.max(np.abs(optimality.newton.to_solution.y[:rows]) * system.row_sizes) / pulls.max()
    return min(OVER_NOISE * max(optimality.distance, float(change), ROUNDING), MOST_ERROR_IN_W)


def _newton_step(optimality: Optimality, iterate: Solution) -> tuple[Vector, Vector] | None:
    """The new x and y, or None if the problem with these equations has no minimizer here."""
    system, sample = optimality.newton.system, iterate.sample
    problem, box = system.problem, system.problem.program.box
    inactive_bounds = (system.stiffness * ~optimality.active)[problem.inequalities :]
    shift = max(optimality.newton.shift, LEAST_SHIFT)
    solve = system.matrix.factor(
        shift * system.typical + problem.onto_variables(inactive_bounds),
        np.where(iterate.active, 0.0, LEFT_OUT * system.row_sizes**2 / system.f_size),
        np.where(optimality.held, np.inf, system.typical),
    )
    if solve is None:
        return None
    x = np.where(iterate.sides < 0, box.lower, np.where(iterate.sides > 0, box.upper, sample.x))
    stationarity = sample.g - iterate.y @ sample.A + system.W @ (x - sample.x)
    # A row that must never be violated is aimed at just inside its rounding.
    residuals = sample.c + sample.A @ (x - sample.x) - 2 * sample.c_noise * problem.program.always_feasible
    dx, minus_dy = np.split(solve(-np.concatenate((stationarity, residuals))), [problem.n])
    if not np.max(np.abs(dx) / system.sizes) <= LONGEST:
        return x + solve(-np.concatenate((np.zeros(problem.n), residuals)))[: problem.n], iterate.y
    y = np.where(iterate.active & sample.g.any(), iterate.y - minus_dy, 0.0)
    has_right_signs = (y[problem.equalities :] >= -LONGEST * np.abs(y).max(initial=0.0)).all()
    y[problem.equalities :] = np.maximum(y[problem.equalities :], 0.0)
    return x + dx, y if has_right_signs else iterate.y
