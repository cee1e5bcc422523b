"""Finds a tail along the constraints, as that of 1 + x where x·y ≥ 1.

A run ends on one when the decrease is lost in the rounding of f. The slopes of f still show it.
"""

from contextlib import suppress

import numpy as np

from trustopt._constraints.problem.reduced import OVER_ROUNDING, ReducedProblem
from trustopt._constraints.problem.user_program import UserProgram
from trustopt._constraints.program import Sample
from trustopt._core import Vector, to_dense

GROWN, MOST_VARIABLES = 2.0, 3
"""The variables that have grown most are tried, if they are beyond this multiple of their start."""
SHRUNK = 1e-6
"""As a share of a variable's start."""
TIGHT = 0.5
"""A row holds a variable if a move by this share of it would use up the slack."""
NOT_BASIC = 1e-6
"""A variable whose size is given as this share of its value is not solved for."""
MULTIPLES = (1.01, 1.1, 2.0, *10.0 ** np.arange(1, 10))
"""Of the variable. Between the first two, f must still be decreasing, which it is not past a hinge."""
CLEAR_SHARE = 0.01
"""A decrease must be this share of its terms, and f must show this share of it, up to its rounding."""


def variable_on_a_tail(program: UserProgram, x0: Vector, end: Sample, nearby: Sample) -> int | None:
    """A variable whose growth lets f decrease without end. `nearby` has the derivatives at `end`."""
    x, box = end.x, program.box
    has_grown = (np.abs(x) > GROWN * np.abs(x0)) & np.isinf(np.where(x > 0, box.upper, box.lower))
    # A slope of f against the growth, however faint, may end the tail.
    grown = np.flatnonzero(has_grown & (nearby.g * x <= 0) & (np.ones(end.c.size) @ nearby.abs_A > 0))
    most_grown = grown[np.argsort(-np.abs(x[grown]) / np.where(x0[grown], np.abs(x0[grown]), 1.0))]
    if not grown.size:
        return None
    g = nearby.g if program.f.known else _slopes_by_long_steps(program, x0, end, nearby.g)
    return next((int(j) for j in most_grown[:MOST_VARIABLES] if _is_a_tail(program, end, nearby, g, j)), None)


def _slopes_by_long_steps(program: UserProgram, x0: Vector, end: Sample, g: Vector) -> Vector:
    """g, measured again in the variables that have shrunk so far that their differences may show nothing."""
    g, steps = g.copy(), SHRUNK * x0
    for k in np.flatnonzero((np.abs(end.x) < np.abs(steps)) & (program.box.sides(end.x) == 0)):
        x = program.box.project(end.x + steps * (np.arange(g.size) == k))
        with suppress(ArithmeticError, ValueError):
            g[k] = (program.at(x).f - end.f) / (x[k] - end.x[k])
    return g


def _is_a_tail(program: UserProgram, end: Sample, nearby: Sample, g: Vector, j: int) -> bool:
    """Whether f decreases to a limit as variable j grows, on the surface of the rows that hold it."""
    x, is_equation = end.x, np.arange(end.c.size) < program.equalities
    is_tight = is_equation | (end.c < TIGHT * abs(x[j]) * to_dense(nearby.abs_A[:, [j]])[:, 0])
    sizes = np.where(x, np.abs(x), 1.0)
    sizes[j] *= NOT_BASIC
    held = (program.box.sides(x) != 0) | ~program.box.movable
    surface = ReducedProblem(program, x, nearby, np.zeros(end.c.size), is_tight, held, sizes)
    if not is_tight.any():
        return False
    z, is_moved = x[surface.variables], surface.variables == j
    if (surface.multipliers(nearby, g)[~is_equation] < 0).any() or not (here := surface.feasible_sample(z)):
        return False
    decreases: list[float] = []
    values: list[float] = []
    highest, noise = here.f, OVER_ROUNDING * nearby.f_noise
    for multiple in MULTIPLES:
        if not (there := surface.feasible_sample(np.where(is_moved, multiple * z, z))):
            return False
        terms = g * (here.x - there.x)
        decreases.append(float(terms.sum()))
        is_clear = decreases[-1] > CLEAR_SHARE * np.abs(terms).sum()
        highest = min(highest, here.f - CLEAR_SHARE * decreases[-1])
        if not (is_clear and there.f <= highest + noise):
            return False
        highest = min(highest, there.f)
        values.append(there.f)
    levels_off = values[-2] - values[-1] <= CLEAR_SHARE * (here.f - values[-1]) + noise
    return levels_off and decreases[1] > (1 + CLEAR_SHARE) * decreases[0]
