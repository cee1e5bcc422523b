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
"""By default, SciPy goes on while a step lowers the cost by this share."""
VANISHED = 1e-5
"""A variable below this share of its former size is on its way to 0."""
CANCELLED = 1e-4
"""If a Newton step leaves this share of a variable, the rest is the step's own error, and 0 is tried."""
SHORT = 1e-4
"""After a longer step, relative to x, the test is asked again."""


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
    """Wraps a test, for one run. After success, it allows one more step where SciPy would take one.

    That is where the cost still falls, or a variable tends to 0. Newton's step then doubles our six digits.
    `has_room` says whether the run's limits allow a little more work, and `fall` is the share of the cost
    that the last step must have gained.
    """

    def __init__(self, test: StopTest, has_room: Callable[[State], bool], fall: float) -> None:
        self._test, self._has_room, self._fall = test, has_room, fall
        self._f = self._f_before = np.nan
        self._success: tuple[Status, Vector] | None = None
        self._is_spent = False

    def __call__(self, state: State) -> Status | Jump | None:
        x, f, sizes = state.point.x, state.point.f, Objective.of(state.point).sizes.typical
        if f != self._f:
            self._f_before, self._f = self._f, f
        if self._success is not None:
            (status, before), self._success = self._success, None
            if largest((x - before) / sizes) <= SHORT:
                cancelled = (x != 0) & (np.abs(x) < CANCELLED * np.abs(before))
                if not (np.count_nonzero(cancelled) and self._has_room(state)):
                    return status
                self._success = status, np.where(cancelled, 0.0, x)
                return Jump(np.where(cancelled, -x, 0.0), 0.0)
        outcome = self._test(state)
        if self._is_spent or not (isinstance(outcome, Status) and outcome.code == Code.CONVERGED):
            return outcome
        is_falling = self._f_before - f > self._fall * self._f_before
        has_zero = np.count_nonzero(x * (np.abs(x) < VANISHED * sizes))
        if not (f and (is_falling or has_zero) and self._has_room(state)):
            return outcome
        self._success, self._is_spent = (outcome, x), True
        return None
