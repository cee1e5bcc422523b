"""Tells variables that tend to 0 from ones whose best values are merely tiny beside their start.

The way to either looks the same for as many digits as one cares to follow it. But at 0 itself nothing is
rounded, so the conditions for a minimizer hold there to the last digit, or not at all.
"""

import numpy as np
from scipy.sparse.linalg import lsmr

from trustopt._constraints.interior.optimality import Optimality
from trustopt._constraints.interior.scales import SHRUNK
from trustopt._constraints.program import Sample
from trustopt._core import EPS, Vector
from trustopt._core.box import Mask

ROUNDING = 100 * EPS
"""A sum is 0 if it is below this share of its terms."""
BESIDE_ZERO = 1e-40
"""As a share of the way that is left: far below any minimizer, and far above the underflow of its cube."""


def is_least_at_zero(optimality: Optimality) -> bool:
    """Whether the point with an exact 0 for each variable that has shrunk far is a minimizer."""
    system = optimality.newton.system
    end, program = system.point.sample, system.problem.program
    has_shrunk = np.abs(end.x) < SHRUNK * system.problem.sizes
    x = np.where(has_shrunk, 0.0, end.x)
    if not program.box.contains(x):
        return False
    try:
        zero = program.at(x)
        if not (zero.f <= end.f + 2 * optimality.gap and zero.is_regular()):
            return False
        if (zero.violations > ROUNDING * zero.abs_A @ np.abs(x)).any():
            return False
        y = _multipliers(zero, system.point.y[: system.problem.rows], has_shrunk)
        # Differences on a scale over which f more than doubles would lose a slope that matters.
        if np.any(program.gradient_error(end, y)) and 0 < abs(zero.f) < end.f - zero.f:
            return False
        return _is_stationary(zero, y, has_shrunk) and not _curves_down(zero, y, end.x - x)
    except (ArithmeticError, ValueError):  # A function may be undefined at 0.
        return False


def _multipliers(zero: Sample, guess: Vector, variables: Mask) -> Vector:
    """The multipliers that best balance f's slopes in these variables. A row with room to spare has none."""
    program, y = zero.program, np.zeros(guess.size)
    is_active = np.abs(zero.c) <= ROUNDING * zero.abs_A @ np.abs(zero.x)
    free = variables & (program.box.sides(zero.x) == 0)
    if zero.g[variables].any() and is_active.any():
        y[is_active] = guess[is_active]
        A = zero.A[np.flatnonzero(is_active)][:, np.flatnonzero(free)]
        if free.any():
            y[is_active] += lsmr(A.T, (zero.g - y @ zero.A)[free], atol=EPS, btol=EPS)[0]
    y[program.equalities :] = np.maximum(y[program.equalities :], 0.0)
    return y


def _is_stationary(zero: Sample, y: Vector, variables: Mask) -> bool:
    slopes = zero.g - y @ zero.A
    errors = ROUNDING * (np.abs(zero.g) + np.abs(y) @ zero.abs_A) + zero.program.gradient_error(zero, y)
    is_held = slopes * zero.program.box.sides(zero.x) < 0
    return bool(((np.abs(slopes) <= errors) | is_held)[variables].all())


def _curves_down(zero: Sample, y: Vector, way: Vector) -> bool:
    """Whether the Lagrangian is lower just beside 0, along the way that the run came.

    That shows a saddle or an inflection at 0, with minimizers at a tiny distance from it.
    """
    for move in BESIDE_ZERO * way, -BESIDE_ZERO * way:
        if zero.program.box.contains(zero.x + move):
            there = zero.program.at(zero.x + move)
            terms = (np.abs(zero.g) + np.abs(y) @ zero.abs_A) @ np.abs(move)
            if (there.f - zero.f) - y @ (there.c - zero.c) < -ROUNDING * terms:
                return True
    return False
