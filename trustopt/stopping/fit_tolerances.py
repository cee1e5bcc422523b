"""How SciPy's `least_squares` ends: on the user's `ftol` or `gtol`, and with zeros to their last digits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from trustopt._core import Exit, Vector, largest
from trustopt._core.state import Code, Jump, Point, State, Status, StopTest
from trustopt._objectives.objective import Objective
from trustopt.stopping.minimizer import Confirmed

BY_GTOL = Status(Code.CONVERGED, "`gtol` termination condition is satisfied.")
BY_FTOL = Status(Code.CONVERGED, "`ftol` termination condition is satisfied.")
SCIPYS_FTOL = 1e-8
"""By default, SciPy goes on while a step lowers the cost by this fraction."""
VANISHED = 1e-5
"""A variable below this fraction of its former size is on its way to 0."""
CANCELLED = 1e-4
"""If a Newton step leaves this fraction of a variable, the rest is the step's own error, and 0 is tried."""
LONGEST_EXTRA_STEP = 1e-4
"""If the extra step is longer than this, relative to x, the test is asked again."""


def optimality(point: Point) -> float:
    """The largest entry of the gradient, leaving out those that press against a bound."""
    return float(np.abs(Objective.of(point).free_gradient(point)).max())


@dataclass
class _WithinTolerances:
    """SciPy's two tests, for one run. A tolerance of 0 or NaN is never met."""

    ftol: float
    gtol: float
    _last_cost: float = np.nan

    def __call__(self, state: State) -> Status | None:
        before, self._last_cost = self._last_cost, state.f
        if self.gtol > 0 and optimality(state.point) < self.gtol:
            return BY_GTOL
        # A step that the region cut short gains little however far the minimizer is, so it proves nothing.
        if not (state.accepted and state.trial and state.trial.step.exit == Exit.INTERIOR):
            return None
        return BY_FTOL if max(abs(before - state.f), state.trial.step.decrease) < self.ftol * before else None


class FitTolerances(Confirmed):
    """Ends a run on the user's `ftol` or `gtol`, but not on a saddle or a plateau, which meet them too."""

    def __init__(self, ftol: float, gtol: float) -> None:
        super().__init__(_WithinTolerances(ftol, gtol))


class LastDigits:
    """Allows one more step after another test's success, where SciPy would take one. It serves one run.

    That is where the cost still decreases, or a variable tends to 0. Newton's step then doubles our six
    digits. `has_room` says whether the run's limits allow a little more work, and `least_gain` is the
    fraction of the cost that the last step must have gained.
    """

    def __init__(self, test: StopTest, has_room: Callable[[State], bool], least_gain: float) -> None:
        self._test, self._has_room, self._least_gain = test, has_room, least_gain
        self._f = self._f_before = np.nan
        self._success: tuple[Status, Vector] | None = None
        self._has_had_its_step = False

    def __call__(self, state: State) -> Status | Jump | None:
        x, f, sizes = state.point.x, state.point.f, Objective.of(state.point).sizes.typical
        if f != self._f:
            self._f_before, self._f = self._f, f
        if self._success is not None:
            (status, before), self._success = self._success, None
            if largest((x - before) / sizes) <= LONGEST_EXTRA_STEP:
                return self._after_the_extra_step(state, status, before)
        outcome = self._test(state)
        if self._has_had_its_step or not (isinstance(outcome, Status) and outcome.code == Code.CONVERGED):
            return outcome
        is_falling = self._f_before - f > self._least_gain * self._f_before
        has_zero = np.count_nonzero(x * (np.abs(x) < VANISHED * sizes))
        if not (f and (is_falling or has_zero) and self._has_room(state)):
            return outcome
        self._success, self._has_had_its_step = (outcome, x), True
        return None

    def _after_the_extra_step(self, state: State, status: Status, before: Vector) -> Status | Jump:
        """The success that was put off, or first a jump to 0 for variables that the step nearly cancelled."""
        cancelled = (state.x != 0) & (np.abs(state.x) < CANCELLED * np.abs(before))
        if not (np.count_nonzero(cancelled) and self._has_room(state)):
            return status
        self._success = status, np.where(cancelled, 0.0, state.x)
        return Jump(np.where(cancelled, -state.x, 0.0), 0.0)
