"""Tells a clear minimizer from a point at which the derivatives cannot decide.

The second-order conditions are sufficient if the Lagrangian curves upward along the active constraints, and
if that curvature holds over Newton's step. They fail on a tail, at an inflection, where a term has
underflowed, and on a kink. The tests for problems without constraints then take over, on the surface.
"""

import math

import numpy as np

from trustopt._constraints.interior.curvature import softest_direction
from trustopt._constraints.interior.optimality import Optimality
from trustopt._constraints.program import Sample
from trustopt._core import Vector

FLAT = 1e-9
"""A curvature below this share of the typical one may be only what the factorization adds to it."""
SHORTEST, LONGEST = 1e-6, 0.1
"""The length of the test, in the variables' sizes. The shorter it is, the more a kink stands out."""
NEWTON_STEPS = 10.0
"""The test spans this many of Newton's steps. At an inflection the curvature halves over one."""
VISIBLE_RISE = 1e3
"""The model must predict a rise of this many times the errors in the functions."""
FEW_DIGITS = 1e-3
"""An f within this factor of its error is neither known nor 0. The sizes were then far too large."""
MISMATCH = 0.1
"""The share of that rise by which the Lagrangian may miss it."""


def is_clear_minimizer(optimality: Optimality, final: Sample) -> bool:
    """Whether the derivatives settle the matter. This takes one or two calls of the functions, as a rule.

    `final` is the point after the last step, onto the active constraints.
    """
    system, softest = optimality.newton.system, softest_direction(optimality.newton)
    if _is_linear_program(optimality):
        return True
    if FEW_DIGITS * optimality.gap < abs(final.f) < (optimality.gap - optimality.noise) / FEW_DIGITS:
        return False
    if not softest.has_freedom:  # That is a vertex, unless it is the barrier of a distant row that holds x.
        problem = system.problem
        if (optimality.held & ~problem.is_fixed & (problem.program.box.sides(final.x) == 0)).any():
            return False  # A bound that cannot be reached may be the asymptote of a row.
        return problem.equalities + optimality.active.sum() + problem.is_fixed.sum() >= problem.n
    v = softest.direction.x / np.max(np.abs(softest.direction.x) / system.sizes)
    curvature = float(v @ (system.W @ v))
    if optimality.newton.shift or not curvature > FLAT * system.f_size:
        return False
    newton_step = np.max(np.abs(optimality.newton.to_solution.x) / system.sizes)
    visible = math.sqrt(2 * VISIBLE_RISE * optimality.noise / curvature)
    length = max(SHORTEST, NEWTON_STEPS * float(newton_step), min(visible, LONGEST))
    for move in (length * v, -length * v) if length <= LONGEST else ():
        if not math.isnan(mismatch := _mismatch(optimality, move)):
            return mismatch <= MISMATCH and not _keeps_decreasing(optimality)
    return False


def _keeps_decreasing(optimality: Optimality) -> bool:
    """Whether f is lower well beyond Newton's step, where the model has it rise.

    Beside its size, a variable like a date is stiff even on a tail, so the softest direction misses that.
    """
    system = optimality.newton.system
    here, program = system.point.sample, system.problem.program
    move = NEWTON_STEPS * optimality.newton.to_solution.x * ~optimality.held
    rise = move @ (system.W @ move) / 2
    if not (MISMATCH * rise > optimality.noise and _mismatch(optimality, move) > MISMATCH):
        return False
    return program.at(program.box.project(here.x + move)).f < here.f - optimality.noise


def _mismatch(optimality: Optimality, move: Vector) -> float:
    """How far the Lagrangian is from its model, as a share of the model's bend. NaN outside the domain."""
    system = optimality.newton.system
    here, problem, program = system.point.sample, system.problem, system.problem.program
    # A row that holds nothing is left with a small multiplier, whose curvature must not pass for that of f.
    y = system.point.y[: problem.rows] * here.g.any()
    y[problem.equalities :] *= optimality.active[: problem.inequalities]
    x = np.where(optimality.held, here.x, program.box.project(here.x + move))
    try:
        there = program.at(x)
    except (ArithmeticError, ValueError):
        return math.nan
    move = x - here.x
    above_tangent = there.f - here.f - here.g @ move - y @ (there.c - here.c - here.A @ move)
    return float(abs(2 * above_tangent / (move @ (system.W @ move)) - 1))


def _is_linear_program(optimality: Optimality) -> bool:
    """Whether nothing curves, and the slopes are those of the start. Any KKT point is then a minimizer.

    A variable with no slope at all may be one whose effect has underflowed.
    """
    system = optimality.newton.system
    start, end = system.problem.start, system.point.sample
    has_slopes = (end.g != 0) | optimality.held | (np.ones(end.c.size) @ end.abs_A > 0)
    return bool(end.g.any() and has_slopes.all() and not abs(system.W).sum() and (start.g == end.g).all())
