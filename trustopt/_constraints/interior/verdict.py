"""The stopping test: feasible, stationary with multipliers of the right sign, and not curving down."""

import math
from dataclasses import dataclass

import numpy as np

from trustopt._constraints.interior.curvature import lower_point, softest_direction
from trustopt._constraints.interior.model import BarrierModel
from trustopt._constraints.interior.optimality import SINGULAR_DISTANCE, Optimality
from trustopt._constraints.interior.origin import is_least_at_zero
from trustopt._constraints.interior.progress import Progress
from trustopt._constraints.interior.restoration import LeastViolation
from trustopt._constraints.program import Sample
from trustopt._core import EPS
from trustopt._core.state import Code, Jump, State, Status

CONVERGED = Status(
    Code.CONVERGED,
    "Optimization terminated successfully: x is feasible and stationary, and f does not curve down along "
    "the active constraints.",
)
STALLED = Status(
    Code.STALLED,
    "Stalled: no step makes progress, although x does not meet the conditions for a minimizer. f or a "
    "constraint may have a kink or a jump here, or the active constraints may touch in a cusp. Write a kink "
    "with np.abs, np.maximum or np.max and give no jac for it, or give each piece its own constraint.",
)
PLATEAU = Status(
    Code.PLATEAU, "Plateau: f levels off as x grows, so it has no minimizer in this direction. Add bounds."
)
JAMMED = Status(Code.STALLED, "Stalled: the steps no longer lead toward the constraints.")
"""The method answers this by restoring feasibility."""
DEPENDENT = Status(Code.STALLED, "Stalled: the equations depend on each other.")
"""The method answers this by a run in which they are stabilized."""

NEAR = 1e-5
"""From this distance on, estimated second derivatives give way to measured ones."""
NEAR_IN_F = 1e-7
"""Or from this relative gap on, since BFGS is slow to find the last digits of small variables."""
NEAR_A_SADDLE = 1e-2
"""From this distance on, a point whose model is not convex is probed, before μ has fallen much further."""
CANCELLING, CANCELLING_IF_OVERDUE = 1e6, 1e3
"""Multipliers that exceed the pull of f by these factors are a sign of dependent equations."""
NEAR_THE_SURFACE = 1e-3
LEAST_GAIN = 1e3 * EPS
"""What a probe must gain, as a share of the range of f."""
NEAR_UNDERFLOW = 1e-280
"""Far out on a tail, f changes by less than this. Newton's equations would soon overflow."""
GROWN, FARTHEST = 10.0, 1e30
"""Multiples of a variable's typical size. The second is past any real problem, and short of overflow."""


@dataclass(frozen=True)
class Tolerances:
    rtol: float = 1e-6
    """The relative error in x."""
    ftol: float | None = None
    """The user's absolute tolerance on f and on the violation. It can tighten the test, or excuse a stall."""


class Verdict:
    """The test for one run of the loop."""

    def __init__(self, tolerances: Tolerances) -> None:
        self._tolerances, self._progress = tolerances, Progress()
        self._probed_at = math.inf
        self._is_least_at_zero: bool | None = None
        """Whether the variables that keep shrinking are heading for exactly 0. None until that is tested."""

    def __call__(self, state: State) -> Status | Jump | None:
        assert isinstance(state.model, BarrierModel)
        newton, progress = state.model.newton, self._progress
        sample, optimality = newton.system.point.sample, Optimality(newton, self._tolerances.rtol)
        progress.update(state, optimality)
        if (np.abs(sample.x) > FARTHEST * newton.system.problem.sizes).any():
            return _unbounded(sample) if optimality.is_feasible else JAMMED
        is_solved = self._meets_first_order(optimality)
        if self._suspects_dependence(optimality, is_solved):
            return DEPENDENT
        if self._improves_derivatives(optimality, is_solved):
            self._progress = Progress()
            return Jump(np.zeros(state.x.size), 0.0)
        if jump := self._way_off_a_saddle(optimality, is_solved):
            self._progress, self._probed_at = Progress(), math.inf
            return jump
        if is_solved:
            return PLATEAU if _is_running_off(optimality) else CONVERGED
        if progress.has_stalled or progress.is_lost or newton.system.f_size < NEAR_UNDERFLOW:
            return STALLED if optimality.is_feasible else JAMMED
        return JAMMED if progress.is_jammed and not optimality.is_feasible else None

    def _meets_first_order(self, optimality: Optimality) -> bool:
        ftol, progress = self._tolerances.ftol, self._progress
        if ftol is not None:
            violation = optimality.newton.system.point.sample.violations.sum()
            is_within = optimality.gap <= ftol and violation <= ftol
            if is_within and progress.has_stalled and optimality.distance < SINGULAR_DISTANCE:
                return True
            if not (is_within or progress.is_slow):
                return False
        are_met = optimality.are_met() or (
            progress.is_slow and optimality.are_met_as_far_as_possible(progress.has_stalled)
        )
        if not are_met or optimality.is_held_from_afar():
            return False
        if progress.has_stalled or progress.is_lost or not optimality.is_still_shrinking():
            return True
        if self._is_least_at_zero is None:
            self._is_least_at_zero = is_least_at_zero(optimality)
        return self._is_least_at_zero

    def _suspects_dependence(self, optimality: Optimality, is_solved: bool) -> bool:
        """Dependent equations hold x in place on their surface, by huge multipliers that cancel."""
        system, progress = optimality.newton.system, self._progress
        problem, equations = system.problem, system.problem.equalities
        if equations < 2 or problem.is_stabilized or isinstance(problem.program, LeastViolation):
            return False
        if is_solved:
            return optimality.multipliers_exceed(CANCELLING, equations)
        is_creeping = progress.is_overdue and progress.is_slow and system.violation < NEAR_THE_SURFACE
        return is_creeping and optimality.multipliers_exceed(CANCELLING_IF_OVERDUE, equations)

    def _improves_derivatives(self, optimality: Optimality, is_solved: bool) -> bool:
        """No run ends on derivatives that were guessed, or that were never tested."""
        newton, progress = optimality.newton, self._progress
        problem, point = newton.system.problem, newton.system.point
        program, held = problem.program, problem.is_fixed
        has_trouble = not is_solved and (progress.has_stalled or progress.is_overdue or progress.is_lost)
        if not has_trouble:
            if not (is_solved or (program.has_estimates and _is_near_the_end(optimality))):
                return False
            held = optimality.held | (program.has_estimates and not softest_direction(newton).has_freedom)
        return program.improve(point.sample, point.y[: problem.rows], held, has_trouble)

    def _way_off_a_saddle(self, optimality: Optimality, is_solved: bool) -> Jump | None:
        newton = optimality.newton
        if self._progress.is_overdue:
            self._probed_at = math.inf
        is_suspect = newton.shift and optimality.distance < min(NEAR_A_SADDLE, self._probed_at / 100)
        if not (is_solved or is_suspect):
            return None
        self._probed_at = optimality.distance
        least_gain = 2 * optimality.gap + optimality.noise + LEAST_GAIN * optimality.f_range
        return lower_point(newton, softest_direction(newton), least_gain)


def _is_near_the_end(optimality: Optimality) -> bool:
    size = min(abs(optimality.newton.system.point.sample.f), optimality.f_range)
    return optimality.distance < NEAR or optimality.gap < NEAR_IN_F * size


def _is_running_off(optimality: Optimality) -> bool:
    """Whether some variable has grown far beyond its start, and would go on although f no longer changes."""
    system = optimality.newton.system
    sample, step = system.point.sample, optimality.newton.to_solution.x
    growth = np.abs(sample.x) / system.problem.sizes
    goes_on = (growth > GROWN) & (step / sample.x > SINGULAR_DISTANCE) & (sample.g * step < 0)
    return bool(goes_on.any())


def _unbounded(sample: Sample) -> Status:
    return Status(
        Code.UNBOUNDED,
        f"Unbounded: f kept falling, to {sample.f:.3g}, while |x| grew to {np.abs(sample.x).max():.3g} "
        "within the constraints. Check the signs of f and of the constraints, or add bounds.",
    )
