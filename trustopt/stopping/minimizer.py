"""The stopping tests that can declare success."""

from trustopt._core.state import Jump, State, Status, StopTest
from trustopt._objectives.objective import Complaint, Objective
from trustopt.stopping import endings
from trustopt.stopping.derivative_check import gradient_disagrees
from trustopt.stopping.per_run import PerRun
from trustopt.stopping.progress import Progress
from trustopt.stopping.stationarity import within_gtol
from trustopt.stopping.verdict import PATIENCE_WITH_GTOL, Verdict, new_model


class LocalMinimizer(PerRun):
    """Declares success only at a point that passes four tests, and jumps on from one that does not.

    1. x is stationary: ‖g‖ ≤ gtol if that is given, and else x is within rtol of the model's minimizer.
       With bounds this is asked of the free variables, and the others must press on their bounds.
    2. The derivatives agree with f.
    3. f decreases along no direction of negative or vanishing curvature.
    4. f is not merely level along one, as on a plateau.
    """

    def __init__(self, gtol: float | None = None, rtol: float = 1e-6, *, ftol: float = 0.0) -> None:
        self._gtol, self._rtol, self._ftol = gtol, rtol, ftol

    def for_run(self, first: State) -> StopTest:
        return Verdict(first, self._gtol, self._rtol, self._ftol)


class SmallGradient(PerRun):
    """Declares success as soon as ‖g‖ ≤ gtol, as the papers and SciPy do. It also ends a run that stalls."""

    def __init__(self, gtol: float) -> None:
        self._gtol = gtol

    def for_run(self, first: State) -> StopTest:
        progress = Progress(first, PATIENCE_WITH_GTOL)
        return lambda state: self._decide(state, progress)

    def _decide(self, state: State, progress: Progress) -> Status | Jump | None:
        point, objective = state.point, Objective.of(state.point)
        progress.observe(state)
        reason = within_gtol(point, self._gtol)
        if not (reason or progress.stalled):
            return None
        if objective.improve(point, Complaint.NEAR_MINIMIZER):
            return new_model(point)
        if not reason and objective.improve(point, Complaint.NOISE_SUSPECTED):
            return new_model(point)
        is_wrong = not (reason or objective.by_differences) and gradient_disagrees(point)
        is_inaccurate = is_wrong or objective.by_differences
        complaint = Complaint.GRADIENT_INACCURATE if is_inaccurate else Complaint.GRADIENT_UNCONFIRMED
        if objective.improve(point, complaint):
            return new_model(point)
        if is_wrong:
            return endings.WRONG_GRADIENT
        return endings.success(reason) if reason else endings.stalled(point)


class Confirmed(PerRun):
    """Lets another test's success stand, unless the probes find a lower point or a plateau there.

    A test that has been wrong once is not asked again, so the run needs a further test behind this one.
    """

    def __init__(self, test: StopTest) -> None:
        self._test = test

    def for_run(self, first: State) -> StopTest:
        verdict, was_wrong = Verdict(first), False

        def confirmed(state: State) -> Status | Jump | None:
            nonlocal was_wrong
            if (restart := verdict.observe(state)) or was_wrong:
                return restart
            if not endings.is_success(outcome := self._test(state)):
                return outcome
            objection = verdict.objection_to_success(state)
            was_wrong = objection is not None
            return objection or outcome

        return confirmed


class ConfirmedAtTheStart(Confirmed):
    """Probes only a success at the first point, where a zero gradient is most often a plateau or a saddle."""

    def for_run(self, first: State) -> StopTest:
        verdict = Verdict(first)

        def confirmed(state: State) -> Status | Jump | None:
            if verdict.is_restarting:
                return verdict.observe(state)
            outcome = self._test(state)
            if state.trial is None and endings.is_success(outcome):
                return verdict.objection_to_success(state) or outcome
            return outcome

        return confirmed


class NoFurtherProgress(LocalMinimizer):
    """Stands behind a user's own test. It carries a stalled run on where it can, and otherwise ends it."""

    def __init__(self) -> None:
        super().__init__(gtol=0.0)

    def __call__(self, state: State) -> Status | Jump | None:
        outcome = super().__call__(state)
        return endings.OWN_TEST_NOT_MET if endings.is_success(outcome) else outcome
