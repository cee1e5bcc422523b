"""The step solver: Newton's step for the barrier problem, kept within the trust region and the boundary.

The step has a tangential part, which lowers the barrier function, and a normal part, which removes the
residuals. A shift of the Hessian shortens the first, as in Moré and Sorensen's method. What is then still too
long is scaled down as a whole, which relaxes the linearized constraints (Vardi, 1985).
"""

import sys

import numpy as np

from trustopt._constraints.interior.barrier import Direction
from trustopt._constraints.interior.corrections import corrected
from trustopt._constraints.interior.model import BarrierModel, InteriorStep
from trustopt._constraints.interior.newton import Factored, longest_step
from trustopt._core import EPS, Exit, Quadratic, Step, StepWithin, Vector

ACCEPTABLE_RATIO = 1e-4
LEAST_SLACK_KEPT, MOST_SLACK_KEPT = 1e-6, 0.01
"""The fraction-to-the-boundary rule: a step leaves this much of each slack, the less the smaller μ is."""
TOO_LONG, MOST_SHIFTS = 3, 10
"""A direction of up to this many radii is simply cut, which saves a factorization."""
SHORT = 0.1
"""The multipliers of a direction of which less than this can be taken are no estimates."""
EXPLOSION = 1e4
"""Nor are multipliers that grow by this factor: they come from linearized equations with no solution."""
OVER_MULTIPLIER, LEAST_PENALTY, MEMORY = 1.1, 1e-2, 0.5
"""A penalty is above its multiplier and above a share of the average one, and falls gradually (Powell)."""
MOST_MEMORY = 1e3
"""A penalty that is this many times what is needed stems from such multipliers, and is forgotten."""
SHARE_FOR_FEASIBILITY = 0.1
"""Of the decrease in the penalties, at least this is left in the predicted decrease (ρ in 18.33)."""


def interior_step(model: Quadratic) -> StepWithin:
    """The step solver. It also sets the merit function's penalties, which must suit the step."""
    assert isinstance(model, BarrierModel)
    return _StepsFromPoint(model.newton).within


class _StepsFromPoint:
    def __init__(self, newton: Factored) -> None:
        self._newton, self._system = newton, newton.system
        self._problem, self._point = newton.system.problem, newton.system.point
        self._earlier_penalties = self._problem.penalties
        self._direction = newton.to_central_path()
        if self._point.s.size and not newton.shift:
            self._direction = self._with_mehrotras_corrector(self._direction)
        kept = min(max(self._problem.mu / self._system.f_size, LEAST_SLACK_KEPT), MOST_SLACK_KEPT)
        self._to_boundary = 1 - kept

    def within(self, radius: float) -> Step:
        system, problem, point = self._system, self._problem, self._point
        factorizations = self._shift_until_within(radius)
        direction, length = self._direction, system.length(self._direction)
        room = longest_step(point.s, direction.s, self._to_boundary)
        fraction = min(room, radius / length if length else 1.0)
        dy, move_y = self._change_in_multipliers(fraction)

        residuals = point.r
        rise = problem.slope(point, direction) + fraction * max(system.curvature(direction), 0.0) / 2
        problem.penalties = self._penalties(np.abs(point.y + dy)[: problem.rows], np.abs(residuals), rise)
        point.f = problem.merit(point)
        decrease = max(fraction * float(problem.penalties @ np.abs(residuals) - rise), sys.float_info.min)

        move = Direction(fraction * direction.x, fraction * direction.s, move_y)
        goal = point.f + point.noise - ACCEPTABLE_RATIO * (decrease + point.noise)
        move, _ = corrected(self._newton, move, (1 - fraction) * residuals, goal)
        exit = Exit.INTERIOR if fraction == 1 else Exit.PROJECTED if fraction == room else Exit.BOUNDARY
        return InteriorStep(
            problem.unknowns_of(move),
            decrease,
            fraction * length,
            exit,
            factorizations=1 + factorizations,
            fraction=fraction,
        )

    def _with_mehrotras_corrector(self, plain: Direction) -> Direction:
        """Allow for the product ds·dz that Newton's method neglects, if that helps (section 14.2)."""
        system, problem, point, affine = self._system, self._problem, self._point, self._newton.to_solution
        first = problem.equalities
        other = self._newton.to_central_path(-affine.s * affine.y[first:])
        penalty = np.abs(point.y + plain.y)[: problem.rows] @ np.abs(point.r)

        def reach(direction: Direction) -> float:
            return longest_step(point.s, direction.s) * longest_step(point.z, direction.y[first:])

        is_downhill = problem.slope(point, other) - penalty < (problem.slope(point, plain) - penalty) / 2
        is_better = reach(other) >= reach(plain) and system.length(other) < 2 * system.length(plain)
        return other if is_downhill and is_better else plain

    def _shift_until_within(self, radius: float) -> int:
        """Raise the shift until the tangential part is about as long as the radius, and count the tries."""
        system, s = self._system, self._point.s
        for count in range(MOST_SHIFTS):
            if system.length(self._direction) * longest_step(s, self._direction.s) <= TOO_LONG * radius:
                return count
            tangential, shift = self._newton.tangential, self._newton.shift
            length, weight = system.length(tangential), float(system.typical @ tangential.x**2)
            if length <= TOO_LONG * radius or not weight > 0:
                return count
            # Along one eigenvector, the length would be inversely proportional to the shifted curvature.
            curvature = max(-self._problem.slope(self._point, tangential) / weight, shift, EPS)
            shift += curvature * (length / radius - 1)
            self._newton = system.factored(shift, shift)
            self._direction = self._newton.to_central_path()
        return MOST_SHIFTS

    def _change_in_multipliers(self, fraction: float) -> tuple[Vector, Vector]:
        """Newton's change, and the part of it to take. Those of the inequalities must stay positive."""
        first, dy = self._problem.equalities, self._direction.y
        problem, sizes = self._problem, self._system.row_sizes[:first]
        of_f = np.abs(self._point.sample.g) @ self._system.sizes + problem.n * problem.first_f_size
        before, change = (np.max(np.abs(y[:first]) * sizes, initial=0.0) for y in (self._point.y, dy))
        explodes = change > EXPLOSION * (before + of_f)
        if first and (self._newton.shift or fraction < SHORT or explodes):
            # The normal part adds the shift times its own length to the multipliers. That would swell the
            # next Hessian, and with it the next shift.
            dy, fraction = np.concatenate((self._newton.tangential.y[:first], dy[first:])), 1.0
        room = longest_step(self._point.z, dy[first:], self._to_boundary)
        return dy, np.concatenate((fraction * dy[:first], room * dy[first:]))

    def _penalties(self, multipliers: Vector, residuals: Vector, rise: float) -> Vector:
        """Large enough for the step to lower the merit function, although the barrier function may `rise`."""
        system, sizes = self._system, self._system.row_sizes
        least = LEAST_PENALTY * max(float(multipliers @ sizes) / max(sizes.size, 1), system.f_size) / sizes
        needed = OVER_MULTIPLIER * multipliers + least
        earlier = np.minimum(self._earlier_penalties, MOST_MEMORY * needed)
        penalties = np.maximum(needed, MEMORY * earlier + (1 - MEMORY) * multipliers)
        gain = (1 - SHARE_FOR_FEASIBILITY) * (penalties @ residuals)
        is_above_noise = gain > 10 * (penalties @ self._point.sample.c_noise)
        return penalties * (rise / gain) if is_above_noise and gain < rise else penalties
