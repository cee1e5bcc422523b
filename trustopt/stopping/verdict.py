"""The decision whether a run has found a local minimizer, has failed, or should go on."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np

from trustopt._core import SMALL, Exit, Vector
from trustopt._core.state import Jump, Point, State, Status
from trustopt._objectives.objective import Complaint, Objective
from trustopt.stopping import endings
from trustopt.stopping.cancellation import has_lost_its_digits, restart_if_f_is_not_nearly_zero
from trustopt.stopping.candidate import Candidate
from trustopt.stopping.choice_of_check import choose_check
from trustopt.stopping.curvature_check import CurvatureCheck
from trustopt.stopping.dense_check import DenseCheck
from trustopt.stopping.derivative_check import (
    every_entry_confirmed_by_steps,
    excess_over_the_model,
    gradient_confirmed_by_step,
    gradient_disagrees,
    turned_inward,
)
from trustopt.stopping.faces import directions_into_the_box, has_reached_its_bounds, on_face
from trustopt.stopping.findings import Finding, LostInRounding, Plateau, Restart, first_way_on_and_objection
from trustopt.stopping.line_probe import STEEP_RISE, LineProbe
from trustopt.stopping.probes import findings
from trustopt.stopping.progress import Progress, error_is_first_order
from trustopt.stopping.rescale import restart_at_a_smaller_scale, restart_to_measure_the_noise_anew
from trustopt.stopping.running_off import runaway_variable
from trustopt.stopping.stationarity import Stationarity, within_gtol, within_the_noise
from trustopt.stopping.valley_floor import is_in_a_bowl_above_the_noise

PATIENCE, PATIENCE_WITH_GTOL = 8, 20
"""The futile iterations that make a stall. A gradient can go on shrinking after f has ceased to decrease."""
MOST_RESCUES = 3
"""How often the probes may carry on a run that has stalled away from a minimizer."""
MOST_RESTARTS = 8
"""How often a run may begin again at other orders of magnitude."""
SPOT_CHECK_EVERY = 100
"""The iterations between checks of the gradient, since a wrong one can keep a run going for ever."""
LEAST_CREEP = 1e-22
"""Gains below this fraction of the run's decrease come from the error in the derivatives, not from a valley.
Central differences keep 11 digits of a slope, and f has twice as many."""


def new_model(point: Point) -> Jump:
    """The jump that stays in place, after which the loop builds its model again."""
    return Jump(np.zeros(point.x.size), 0.0)


class Verdict:
    """The stopping test `LocalMinimizer`, for one run. `first` is the run's first state."""

    def __init__(
        self, first: State, gtol: float | None = None, rtol: float = 1e-6, ftol: float = 0.0
    ) -> None:
        self._objective = Objective.of(first.point)
        self._gtol, self._rtol, self._ftol = gtol, rtol, ftol
        self._began_within_gtol = bool(gtol and within_gtol(first.point, gtol))
        self._left_plateau: tuple[Plateau, float] | None = None
        """A plateau that the run has jumped away from, and the f that would show that it has got off it."""
        self._begin(first)

    def _begin(self, state: State) -> None:
        self._progress = Progress(state, PATIENCE if self._gtol is None else PATIENCE_WITH_GTOL)
        self._stationarity = Stationarity(self._progress, self._gtol, self._rtol, self._ftol)
        self._rescues, self._restarts = 0, self._objective.sizes.restarts
        self._has_new_derivatives = False
        """Whether the last test ended by asking for better derivatives, so that it must be repeated."""
        self._restart: Restart | None = None
        """A restart whose jump is under way."""
        self._misled_at: Point | None = None
        """A point at which a probe's lower value proved to be noise. The probe would find it again."""

    def __call__(self, state: State) -> Status | Jump | None:
        if jump := self.observe(state):
            return jump
        point, progress = state.point, self._progress
        if state.trial and state.trial.step.exit == Exit.DETOUR and state.trial.point.f > point.f:
            self._misled_at = point
        has_moved = state.trial is None or state.accepted
        if (
            progress.stalled
            or self._has_new_derivatives
            or (has_moved and self._stationarity.looks_close(point))
        ):
            return self._examine(state)
        if self._rough_differences_were_improved(point):
            return new_model(point)
        return None if (state.nit + 1) % SPOT_CHECK_EVERY else self._spot_check(point)

    def _examine(self, state: State) -> Status | Jump | None:
        """The four tests, at a point where the run looks converged or has stalled."""
        point, objective, progress = state.point, self._objective, self._progress
        self._has_new_derivatives = objective.improve(point, Complaint.NEAR_MINIMIZER)
        if self._has_new_derivatives:
            return new_model(point)

        # 1. Is x stationary?
        check = self._check_curvature(state)
        reason = self._stationarity.reason(check)
        if reason and not has_reached_its_bounds(point, progress.f0 - point.f):
            reason = None
        if not (is_stationary := reason is not None) and not progress.stalled:
            return None
        if restart := self._restart_if_sizes_are_too_large(point, check, is_stationary):
            return self._act_on(restart, point)
        if not is_stationary and progress.has_died_away(point.f):
            return endings.on_a_plateau(
                Plateau(int(np.abs(point.x / progress.sizes0).argmax()), in_a_valley=True)
            )
        is_creeping = progress.creep > LEAST_CREEP * (progress.f0 - point.f)
        if not is_stationary and is_creeping and objective.hessian_calls():
            return self._act_on(restart_if_f_is_not_nearly_zero(check), point) or endings.CREEPING

        # 2. Do the derivatives agree with f?
        excess, gtol = (
            self._excess_over_the_model(point, check) if is_stationary else math.nan,
            self._gtol or 0.0,
        )
        is_wrong = excess != 0 and gradient_disagrees(point, _test_direction(point, check), gtol)
        self._has_new_derivatives = self._derivatives_were_improved(point, check, is_wrong, is_stationary)
        if self._has_new_derivatives:
            return new_model(point)
        if is_wrong and not objective.by_differences:
            return endings.WRONG_GRADIENT

        # 3 and 4. Is f lower, or level, along a direction in which it does not clearly curve upward?
        if objection := self._act_on(self._probe(state, check, is_stationary, excess), point):
            return objection
        return endings.success(reason, check.caveat) if reason else _end_of_a_stall(check, progress.f0)

    def observe(self, state: State) -> Jump | None:
        """Takes in a state. After the jump of a restart, it forgets the run and asks for a new model."""
        if restart := self._restart:
            self._objective.sizes.restart(state.x, restart.sizes, restart.narrowing)
        if self._objective.sizes.restarts == self._restarts:
            self._progress.observe(state)
            return None
        before = self._progress
        self._begin(state)
        self._progress.underflowed = before.underflowed
        if restart and before.underflowed is None:
            self._progress.underflowed = restart.underflowed
        if restart and np.any(restart.narrowing < 1):  # x is much as it was, so the way so far still counts.
            self._progress.x0, self._progress.f0 = before.x0, before.f0
        return new_model(state.point)

    @property
    def is_restarting(self) -> bool:
        """Whether the last jump was that of a restart, which `observe` must complete."""
        return self._restart is not None

    def objection_to_success(self, state: State) -> Status | Jump | None:
        """Tests 3 and 4 alone, for a point that another test has found stationary."""
        return self._act_on(self._probe(state, self._check_curvature(state), is_stationary=True), state.point)

    def _check_curvature(self, state: State) -> CurvatureCheck:
        point, objective = state.point, self._objective
        if objective.domain.is_bounded:
            point = on_face(point, objective.pressing(point), self._progress.limited_memory)
        return choose_check(point, state.model, self._progress)

    def _restart_if_sizes_are_too_large(
        self, point: Point, check: CurvatureCheck, is_stationary: bool
    ) -> Restart | None:
        # The user's gtol does not depend on the sizes, so a point that meets it needs no new ones.
        if (is_stationary and self._gtol) or self._restarts >= MOST_RESTARTS:
            return None
        return restart_at_a_smaller_scale(point) or restart_to_measure_the_noise_anew(check)

    def _act_on(self, finding: Finding, point: Point) -> Status | Jump | None:
        if isinstance(finding, Plateau):
            x0 = self._progress.x0
            jump = None if finding.from_the_start else _jump_to_the_bound(point, finding.variable, x0)
            return jump or endings.on_a_plateau(finding)
        if isinstance(finding, Restart):
            self._restart = finding if self._restarts < MOST_RESTARTS else None
            return finding.jump if self._restart or finding.jump.s.any() else endings.stalled(point)
        return endings.LOST_IN_ROUNDING if isinstance(finding, LostInRounding) else finding

    def _rough_differences_were_improved(self, point: Point) -> bool:
        """Short steps that keep failing show that the gradient is off, sooner than a stall would."""
        objective = self._objective
        if not (objective.by_differences and error_is_first_order(self._progress.poor_ratios)):
            return False
        complaints = Complaint.NEAR_MINIMIZER, Complaint.NOISE_SUSPECTED
        return any(objective.improve(point, complaint) for complaint in complaints)

    def _excess_over_the_model(self, point: Point, check: CurvatureCheck) -> float:
        """0 if the past steps bear out the derivatives. Otherwise, what one more value of f shows."""
        gtol = self._gtol or 0.0
        if every_entry_confirmed_by_steps(point, check.sensitivities(), self._progress, gtol):
            return 0.0
        return excess_over_the_model(point, _test_direction(point, check), gtol)

    def _derivatives_were_improved(
        self, point: Point, check: CurvatureCheck, is_wrong: bool, is_stationary: bool
    ) -> bool:
        """Whether the objective has found noise to allow for, or a better source of derivatives."""
        objective, progress = self._objective, self._progress
        if (is_wrong or not is_stationary) and objective.improve(point, Complaint.NOISE_SUSPECTED):
            return True
        if isinstance(check, DenseCheck) and not check.is_definite:
            # Better differences would only carry a run further on its way to infinity.
            runaway = runaway_variable(check, progress.doublings, progress.stalled)
            if runaway is None and objective.improve(point, Complaint.ILL_CONDITIONED):
                return True
        is_inaccurate = is_wrong or (objective.by_differences and not is_stationary)
        complaint = Complaint.GRADIENT_INACCURATE if is_inaccurate else Complaint.GRADIENT_UNCONFIRMED
        if objective.improve(point, complaint):
            return True
        return not is_wrong and objective.improve(point, Complaint.HESSIAN_UNTESTED)

    def _spot_check(self, point: Point) -> Status | Jump | None:
        objective = self._objective
        if objective.by_differences or gradient_confirmed_by_step(point, self._progress):
            return None
        if not gradient_disagrees(point):
            return None
        if objective.improve(point, Complaint.GRADIENT_INACCURATE):
            return new_model(point)
        return endings.WRONG_GRADIENT

    def _probe(
        self, state: State, check: CurvatureCheck, is_stationary: bool, excess: float = 0.0
    ) -> Finding:
        """Tries f itself, wherever the derivatives leave the question open."""
        progress = self._progress
        self._rescues += not is_stationary
        if not is_stationary and self._rescues > MOST_RESCUES:
            return None
        # A gtol that the start already met may say only that f is nearly constant there.
        is_gtol_empty = self._began_within_gtol and state.x.size <= SMALL and not check.is_definite
        forgone = 0.0 if progress.stalled or is_gtol_empty else self._stationarity.forgone
        candidate = Candidate(check, progress, is_stationary, forgone, excess)
        off_the_face = self._probe_degenerate_bounds(state) if self._objective.domain.is_bounded else ()
        found: Iterator[Finding] = chain(findings(candidate), off_the_face)
        if state.point is self._misled_at:
            found = (finding for finding in found if not isinstance(finding, Jump))
        way_on, objection = first_way_on_and_objection(found)
        if way_on and isinstance(objection, Plateau):
            self._left_plateau = objection, state.f - STEEP_RISE * candidate.line.least_decrease
        return way_on or objection or self._plateau_not_yet_left(state.point)

    def _plateau_not_yet_left(self, point: Point) -> Plateau | None:
        """A jump that gains next to nothing leads farther onto a plateau, where rounding hides its signs."""
        if self._left_plateau is None:
            return None
        plateau, clearly_lower = self._left_plateau
        is_cut_off = self._objective.domain.sides(point.x)[plateau.variable] != 0
        return None if point.f < clearly_lower or is_cut_off else plateau

    def _probe_degenerate_bounds(self, state: State) -> Iterator[Finding]:
        check_at = partial(choose_check, model=state.model, progress=self._progress)
        gtol, B = self._gtol or 0.0, self._progress.limited_memory
        for check, direction in directions_into_the_box(state.point, gtol, B, check_at):
            yield LineProbe(check, self._progress, 0.0).one_way(direction)


def _end_of_a_stall(check: CurvatureCheck, f0: float) -> Status:
    """The status of a run whose derivatives show no minimizer, and which no probe could carry on."""
    if is_in_a_bowl_above_the_noise(check):
        return endings.success(within_the_noise(check.point))
    return endings.LOST_IN_ROUNDING if has_lost_its_digits(check, f0) else endings.stalled(check.point)


def _test_direction(point: Point, check: CurvatureCheck) -> Vector:
    return turned_inward(point, check.most_sensitive_direction())


def _jump_to_the_bound(point: Point, variable: int, x0: Vector) -> Jump | None:
    """Where a bound cuts a plateau off, f is least on that bound."""
    objective, s = Objective.of(point), np.zeros(point.x.size)
    room = objective.domain.steps_from(point.x)
    direction = -point.g[variable] or point.x[variable] - x0[variable]
    s[variable] = (room.upper if direction > 0 else room.lower)[variable]
    if not 0 < abs(s[variable]) < np.inf:
        return None
    decrease = point.f - objective.try_at(point.x + s).f
    return Jump(s, decrease) if decrease >= 0 else None
