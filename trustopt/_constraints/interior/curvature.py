"""The second-order condition: f must not curve down along the active constraints.

The inertia of Newton's matrix shows whether it does, since the barrier terms of the active constraints make
every other direction stiff. Where the least curvature is negative or about 0, the values of f decide.
"""

import math
from typing import NamedTuple

import numpy as np

from trustopt._constraints.interior.barrier import Direction
from trustopt._constraints.interior.corrections import corrected
from trustopt._constraints.interior.newton import Factored, longest_step
from trustopt._core.state import Jump
from trustopt._linalg.fixed_random import fixed_random_vector

FLAT = 1e-5
"""A curvature below this share of the typical one may be that of an inflection, as in x³ near 0."""
NO_FREEDOM = 1e4
ITERATIONS_IF_CONVEX, MOST_ITERATIONS = 2, 30
PROBES = (0.5, 0.1, 1e-2)
"""Their lengths, in the variables' sizes."""
SHORTER_PROBES = 10.0 ** -np.arange(3, 40)
"""Along a negative curvature these follow, while it promises a gain. A start of 0 tells nothing of sizes."""
OFF_THE_CONSTRAINTS = 0.1
"""A probe may add this share of its own length to the relative violation of a row."""
TO_THE_BOUNDARY, LEAST_ROOM = 0.99, 0.1


class Softest(NamedTuple):
    """The direction of least curvature that keeps to the linearized constraints."""

    direction: Direction
    curvature: float
    """Relative to the typical one. It is huge if the constraints leave no direction free."""

    @property
    def has_freedom(self) -> bool:
        """False at a vertex, where the constraints alone settle x."""
        return self.curvature < NO_FREEDOM


def softest_direction(newton: Factored) -> Softest:
    """By inverse iteration, which the shift makes converge to the lowest eigenvalue."""
    system = newton.system
    problem, nothing = system.problem, np.zeros(system.point.s.size)
    v = system.sizes * fixed_random_vector(problem.n) / math.sqrt(problem.n)
    for _ in range(MOST_ITERATIONS if newton.shift else ITERATIONS_IF_CONVEX):
        found = newton.solve(-system.typical * v, np.zeros(problem.rows), nothing)
        if not 0 < (growth := float(np.linalg.norm(found.x / system.sizes))) < math.inf:
            return Softest(found, math.inf)
        v, curvature = found.x / growth, 1 / growth - newton.shift
        if curvature < -newton.shift / 10:
            break
    return Softest(Direction(v, found.s / growth, np.zeros(found.y.size)), curvature)


def lower_point(newton: Factored, softest: Softest, least_gain: float) -> Jump | None:
    """A move along the softest direction, bent to follow the constraints, that gains at least this much."""
    problem, point, direction = newton.system.problem, newton.system.point, softest.direction
    without_barrier = float(direction.x @ (newton.system.W @ direction.x)) / newton.system.f_size
    if not softest.has_freedom or min(softest.curvature, without_barrier) > FLAT:
        return None
    # A penalty that only just exceeds its multiplier would let a point beside the constraints pass as lower.
    problem.penalties = np.maximum(problem.penalties, 2 * np.abs(point.y[: problem.rows]))
    point.f = problem.merit(point)
    goal = point.f - least_gain - point.noise
    allowed = OFF_THE_CONSTRAINTS * newton.system.row_sizes
    promised = -softest.curvature * newton.system.f_size * SHORTER_PROBES**2 / 2
    is_promising = (softest.curvature < -FLAT) & (promised > point.f - goal)
    for length in (*PROBES, *SHORTER_PROBES[is_promising]):
        for signed in (length, -length):
            room = longest_step(point.s, signed * direction.s, TO_THE_BOUNDARY)
            if room < LEAST_ROOM:  # A shorter probe will cover this side.
                continue
            move = Direction(room * signed * direction.x, room * signed * direction.s, direction.y)
            try:
                move, trial = corrected(newton, move, point.r, goal)
            except (ArithmeticError, ValueError):  # A probe goes farther than the run did.
                continue
            # Far from x, the penalties need not be large enough to keep the merit function exact.
            is_as_feasible = (trial.sample.violations <= point.sample.violations + allowed * length).all()
            if trial.f <= goal and is_as_feasible and trial.has_finite_gradient():
                return Jump(problem.unknowns_of(move), point.f - trial.f)
    return None
