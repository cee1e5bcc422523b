"""The stopping tests that can declare success. Each serves one run at a time."""

from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np

from trustopt._core import Vector
from trustopt._core.state import Code, Jump, Point, State, Status, StopTest
from trustopt._objectives.objective import Objective
from trustopt.stopping.derivative_check import (
    every_entry_confirmed_by_steps,
    gradient_confirmed_by_step,
    gradient_confirmed_by_value,
    gradient_disagrees,
    inward,
)
from trustopt.stopping.drift import runaway_variable
from trustopt.stopping.faces import has_reached_its_bounds, on_face, ways_into_the_box
from trustopt.stopping.findings import Finding, Plateau, Restart, lowest_first
from trustopt.stopping.first_order import Stationarity, within_gtol
from trustopt.stopping.probe_table import Candidate, findings
from trustopt.stopping.probes import LineProbe
from trustopt.stopping.progress import Progress, error_is_first_order
from trustopt.stopping.rescale import restart_at_a_smaller_scale
from trustopt.stopping.sampled import affordable_check
from trustopt.stopping.second_order import CurvatureCheck, DenseCheck

WRONG_GRADIENT = Status(
    Code.WRONG_GRADIENT,
    "The gradient does not match fun: along a test direction, jac and the values of fun give different "
    "slopes. Check jac with scipy.optimize.check_grad, or leave it out.",
)
CREEPING = Status(
    Code.STALLED,
    "Stalled: f is all but 0 beside its value at x0, yet x still creeps along a valley, and is not shown "
    "to be a minimizer. To find out, start again from this x.",
)
MOST_RESCUES = 3
"""How often a run that has stalled away from a minimizer is carried on by probes."""
PATIENCE, PATIENCE_WITH_GTOL = 8, 20
"""The futile iterations that make a stall. A gradient can go on falling after f has stopped."""
LEAST_CREEP = 1e-22
"""As a share of f's decrease. Central differences keep 11 digits of a slope, and f has twice as many."""
SPOT_CHECK_EVERY = 100
MOST_RESTARTS = 8
"""How often a run may begin again at other orders of magnitude."""


def _ending(point: Point, reason: str | None, caveat: str = "") -> Status:
    """Success for a reason, or else a stall."""
    if reason:
        return Status(Code.CONVERGED, f"Optimization terminated successfully: {reason}.{caveat}")
    return Status(
        Code.STALLED,
        f"Stalled: the steps no longer lower f, yet x is not shown to be a minimizer (‖g‖ = "
        f"{np.linalg.norm(point.g):.2g}). f may be noisy or have a kink here, x may be at the edge of f's "
        "domain, or a derivative may be wrong.",
    )


def _plateau(found: Plateau) -> Status:
    if found.from_the_start:
        return Status(
            Code.PLATEAU,
            f"Stopped on a plateau: f does not respond to x[{found.variable}] near its start, as when a term "
            "underflows, so x is not shown to be a minimizer. Start where it affects f.",
        )
    what = "runs off along a valley, where f" if found.in_a_valley else "has ceased to affect f, which"
    return Status(
        Code.PLATEAU,
        f"Stopped on a plateau: x[{found.variable}] {what} levels off without reaching a minimum. "
        "Try another start, bounds or a penalty.",
    )


def _onto_the_bound(point: Point, variable: int, x0: Vector) -> Jump | None:
    """A plateau that a bound cuts off has its least value there."""
    objective, s = Objective.of(point), np.zeros(point.x.size)
    room = objective.domain.steps_from(point.x)
    way = -point.g[variable] or point.x[variable] - x0[variable]
    s[variable] = (room.upper if way > 0 else room.lower)[variable]
    fall = point.f - objective.try_at(point.x + s).f if 0 < abs(s[variable]) < np.inf else -1.0
    return Jump(s, fall) if fall >= 0 else None


def _afresh(point: Point) -> Jump:
    return Jump(np.zeros(point.x.size), 0.0)


class SmallGradient:
    """‖g‖ ≤ gtol and nothing more, as in the papers and in SciPy; or else a stall."""

    def __init__(self, gtol: float) -> None:
        self._gtol = gtol
        self._objective: Objective | None = None

    def __call__(self, state: State) -> Status | Jump | None:
        point, objective = state.point, Objective.of(state.point)
        if objective is not self._objective:
            self._objective, self._progress = objective, Progress(state, PATIENCE_WITH_GTOL)
        self._progress.observe(state)
        reason = within_gtol(point, self._gtol)
        if not (reason or self._progress.stalled):
            return None
        if objective.refine(point) or (
            not reason and objective.measure_noise(point.x, objective.value_at(point))
        ):
            return _afresh(point)
        wrong = not (reason or objective.by_differences) and gradient_disagrees(point)
        if objective.improve(point, wrong or objective.by_differences):
            return _afresh(point)
        return WRONG_GRADIENT if wrong else _ending(point, reason)


class LocalMinimizer:
    """Declares success only at a point that passes four tests, and jumps on from one that does not.

    1. x is stationary: ‖g‖ ≤ gtol if that is given, and else x is within rtol of the model's minimizer.
       With bounds this is asked of the free variables, and the others must press on their bounds.
    2. The derivatives agree with f.
    3. f falls along no direction of negative or vanishing curvature.
    4. f is not merely level along one, as on a plateau.
    """

    def __init__(self, gtol: float | None = None, rtol: float = 1e-6, *, ftol: float = 0.0) -> None:
        self._gtol, self._rtol, self._ftol = gtol, rtol, ftol

    def _start(self, state: State) -> None:
        self._objective = Objective.of(state.point)
        self._progress = Progress(state, PATIENCE if self._gtol is None else PATIENCE_WITH_GTOL)
        self._stationarity = Stationarity(self._progress, self._gtol, self._rtol, self._ftol)
        self._rescues, self._refreshed = 0, False
        self._restarts = self._objective.sizes.restarts
        self._restart: Restart | None = None
        """One whose jump is under way."""

    def _follow(self, state: State) -> Jump | None:
        """Take in a state. After the jump of a restart, forget the run so far and ask for a new model."""
        if Objective.of(state.point) is not getattr(self, "_objective", None):
            self._start(state)
        if restart := self._restart:
            self._objective.sizes.restart(state.x, restart.sizes)
        if self._objective.sizes.restarts != self._restarts:
            underflowed = self._progress.underflowed
            self._start(state)
            self._progress.underflowed = (
                restart.underflowed if restart and underflowed is None else underflowed
            )
            return _afresh(state.point)
        self._progress.observe(state)
        return None

    def __call__(self, state: State) -> Status | Jump | None:
        if restarted := self._follow(state):
            return restarted
        point, objective, progress = state.point, self._objective, self._progress
        moved = state.trial is None or state.accepted
        if not (progress.stalled or self._refreshed or (moved and self._stationarity.looks_close(point))):
            if self._differences_were_too_rough(point):
                return _afresh(point)
            return None if (state.nit + 1) % SPOT_CHECK_EVERY else self._spot_check(point)

        self._refreshed = objective.refine(point)
        if self._refreshed:
            return _afresh(point)
        found = self._check_curvature(state)
        reason = self._stationarity.reason(found)
        if (
            reason
            and objective.domain.is_bounded
            and not has_reached_its_bounds(point, progress.f0 - point.f)
        ):
            reason = None
        if not (reason or progress.stalled):
            return None
        if restart := self._restart_if_sizes_are_too_large(point, reason is not None):
            return self._outcome(point, restart)
        # Gains that are nothing beside the whole decrease come from the derivatives' error, and no valley.
        creeps = progress.creep > LEAST_CREEP * (progress.f0 - point.f)
        if not reason and creeps and objective.hessian_calls():
            return CREEPING

        wrong = self._gradient_is_wrong(point, found, stationary=reason is not None)
        self._refreshed = self._derivatives_were_improved(point, found, wrong, stationary=reason is not None)
        if self._refreshed:
            return _afresh(point)
        if wrong and not objective.by_differences:
            return WRONG_GRADIENT

        objection = self._outcome(point, self._probe(state, found, stationary=reason is not None))
        return objection or _ending(point, reason, found.caveat)

    def _check_curvature(self, state: State) -> CurvatureCheck:
        point, objective = state.point, self._objective
        free = on_face(point, objective.pressing(point)) if objective.domain.is_bounded else point
        return affordable_check(free, state.model, self._progress)

    def _restart_if_sizes_are_too_large(self, point: Point, stationary: bool) -> Restart | None:
        """The user's gtol does not depend on the sizes, so a point that meets it needs no new ones."""
        if (stationary and self._gtol) or self._restarts >= MOST_RESTARTS:
            return None
        return restart_at_a_smaller_scale(point)

    def _outcome(self, point: Point, finding: Finding) -> Status | Jump | None:
        if isinstance(finding, Plateau):
            x0 = self._progress.x0
            jump = None if finding.from_the_start else _onto_the_bound(point, finding.variable, x0)
            return jump or _plateau(finding)
        if isinstance(finding, Restart):
            self._restart = finding if self._restarts < MOST_RESTARTS else None
            return finding.jump
        return finding

    def _differences_were_too_rough(self, point: Point) -> bool:
        """Short steps that fail betray a gradient that is off. A stall would too, at a higher price."""
        objective = self._objective
        if not (objective.by_differences and error_is_first_order(self._progress.poor_ratios)):
            return False
        return objective.refine(point) or objective.measure_noise(point.x, objective.value_at(point))

    def _gradient_is_wrong(self, point: Point, found: CurvatureCheck, stationary: bool) -> bool:
        if stationary and every_entry_confirmed_by_steps(
            point, found.sensitivities(), self._progress, self._gtol or 0.0
        ):
            return False
        v = inward(point, found.most_sensitive_direction())
        if stationary and gradient_confirmed_by_value(point, v, self._gtol or 0.0):
            return False
        return gradient_disagrees(point, v, self._gtol or 0.0)

    def _derivatives_were_improved(
        self, point: Point, found: CurvatureCheck, wrong: bool, stationary: bool
    ) -> bool:
        """Before a verdict: is there noise to allow for, or a better source of derivatives?"""
        objective = self._objective
        if (wrong or not stationary) and objective.measure_noise(point.x, objective.value_at(point)):
            return True
        if isinstance(found, DenseCheck) and not found.is_strict:
            # Better differences would only carry a run further on its way to infinity.
            runaway = runaway_variable(found, self._progress.doublings, self._progress.stalled)
            if runaway is None and objective.align(point):
                return True
        too_coarse = objective.by_differences and not stationary
        if objective.improve(point, wrong or too_coarse):
            return True
        return not wrong and objective.replace_hessian_if_wrong(point)

    def _spot_check(self, point: Point) -> Status | Jump | None:
        """A wrong gradient can keep a run going for ever, so a long run is checked now and then."""
        objective = self._objective
        if objective.by_differences or gradient_confirmed_by_step(point, self._progress):
            return None
        if not gradient_disagrees(point):
            return None
        return _afresh(point) if objective.improve(point, disagrees=True) else WRONG_GRADIENT

    def _probe_degenerate_bounds(self, state: State) -> Iterator[Finding]:
        check = partial(affordable_check, model=state.model, progress=self._progress)
        for found, way in ways_into_the_box(state.point, self._gtol or 0.0, check):
            yield LineProbe(found, self._progress, 0.0).ahead(way)

    def _probe(self, state: State, found: CurvatureCheck, stationary: bool) -> Finding:
        """Look at f itself, wherever the derivatives leave a need for it."""
        progress = self._progress
        self._rescues += not stationary
        if not stationary and self._rescues > MOST_RESCUES:
            return None
        forgone = 0.0 if progress.stalled else self._stationarity.forgone
        inside = findings(Candidate(found, progress, stationary, forgone))
        on_bounds = self._probe_degenerate_bounds(state) if self._objective.domain.is_bounded else ()
        return lowest_first(chain(inside, on_bounds))


class Confirmed(LocalMinimizer):
    """Lets another test's success stand, unless the probes find a lower point or a plateau there.

    A test that has been wrong once is not asked again, so another must stand behind this one.
    """

    def __init__(self, test: StopTest) -> None:
        super().__init__()
        self._test, self._was_wrong = test, False

    def __call__(self, state: State) -> Status | Jump | None:
        if (restarted := self._follow(state)) or self._was_wrong:
            return restarted
        outcome = self._test(state)
        if not (isinstance(outcome, Status) and outcome.code == Code.CONVERGED):
            return outcome
        finding = self._probe(state, self._check_curvature(state), stationary=True)
        self._was_wrong = finding is not None
        return self._outcome(state.point, finding) or outcome


class ConfirmedAtTheStart(Confirmed):
    """The same for the first state alone, where a zero gradient is more often a plateau or a saddle."""

    def __call__(self, state: State) -> Status | Jump | None:
        if state.trial is None or self._restart:
            outcome, self._was_wrong = super().__call__(state), False
            return outcome
        return self._test(state)


class NoFurtherProgress(LocalMinimizer):
    """Stands behind a user's test, to carry a stalled run on where it can, and else to end it."""

    def __init__(self) -> None:
        super().__init__(gtol=0.0)

    def __call__(self, state: State) -> Status | Jump | None:
        outcome = super().__call__(state)
        if isinstance(outcome, Status) and outcome.code == Code.CONVERGED:
            return Status(
                Code.STALLED, "Stalled: x is a minimizer, but the test given as `stop` was not met."
            )
        return outcome
