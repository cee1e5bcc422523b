"""Points at which no multipliers exist, because the gradients of the active rows vanish or are dependent.

Such a point can be a minimizer, as the tip of a cusp is. But the feasible set may also only narrow there and
then widen again, as x·y ≥ 0 does at the origin. An interior method converges to both kinds alike, since the
barrier closes the gap. Derivatives cannot tell them apart, so values beyond the point decide.
"""

import numpy as np

from trustopt._constraints.interior.optimality import Optimality
from trustopt._constraints.program import Sample
from trustopt._core import Vector
from trustopt._core.box import Mask

STILL_GROWING = 0.1
"""Newton's step adds this share or more to a multiplier that has no limit, and next to nothing to others."""
LEAST_PULL = 1e-3
"""A row that bears less than this share of the pull of f does not hold x back."""
PROBES = (0.1, 1e-2, 1e-3)
"""Their lengths, in the variables' sizes."""


def rows_without_multipliers(optimality: Optimality) -> Mask:
    """The rows whose multipliers keep growing although x has converged."""
    system = optimality.newton.system
    rows, sample = system.problem.rows, system.point.sample
    y, dy = system.point.y[:rows], optimality.newton.to_solution.y[:rows]
    pulls = np.abs(y) * system.row_sizes > LEAST_PULL * (np.abs(sample.g) @ system.sizes)
    return pulls & (dy * y > STILL_GROWING * y**2) & sample.g.any()


def lower_point_beyond(optimality: Optimality) -> Sample | None:
    """A feasible point with a lower f, on the far side of such a point. None if x is an ordinary solution."""
    if not (is_pinched := rows_without_multipliers(optimality)).any():
        return None
    system = optimality.newton.system
    sample, program = system.point.sample, system.problem.program
    # An ordinary row may be missed a little, since a straight probe cannot follow a curved one.
    prices = 2 * np.abs(system.point.y[: system.problem.rows]) * ~is_pinched
    goal = sample.f - 2 * optimality.gap - optimality.noise
    for move in _probes(optimality):
        try:
            there = program.at(program.box.project(sample.x + move))
        except (ArithmeticError, ValueError):  # A probe goes farther than the run did.
            continue
        added = np.maximum(there.violations - sample.violations - sample.c_noise, 0.0)
        allowed = PROBES[0] * (sample.abs_A @ np.abs(move)) * ~is_pinched
        if (added <= allowed).all() and there.f + prices @ added < goal and there.is_regular():
            return there
    return None


def _probes(optimality: Optimality) -> list[Vector]:
    """Moves onward in the direction in which the run has come, and down the slope of f."""
    system = optimality.newton.system
    directions = optimality.newton.to_solution.x, -system.point.sample.g * system.sizes**2
    longest = [np.max(np.abs(direction) / system.sizes) for direction in directions]
    return [length / size * one for one, size in zip(directions, longest) if size > 0 for length in PROBES]
