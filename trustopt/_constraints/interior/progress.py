"""What the last iterations show: whether the run converges, creeps, or gets nowhere."""

import math

from trustopt._constraints.interior.model import InteriorStep
from trustopt._constraints.interior.optimality import Optimality
from trustopt._core.state import State

SHORTEST_STEP = 1e-13
"""In the variables' sizes. A shorter one changes only their last digits."""
SHORT_STEP, MOST_SHORT_STEPS = 0.1, 4
"""So many steps in a row that take less than this share of Newton's direction hardly lower the violation."""
OVER_VIOLATION = 100.0
"""Restoration has little to give to a point that is nearly feasible, so steps there must be shorter."""
PATIENCE = 30
"""The iterations within which the violation or the gap must halve, or else f must fall."""
NOTABLE_DECREASE = 1e-4
"""As a share of the gap."""
CREEPING = 1e-9
"""Steps that change x or f by less than this share of its size would take for ever to get anywhere."""


class Progress:
    """Watches one run of the loop."""

    def __init__(self) -> None:
        self.is_slow = False
        """The last step has not halved the distance to the solution, as Newton's method should."""
        self.has_stalled = False
        """A step was rejected although it was as short as a step can usefully be."""
        self.is_overdue = False
        """The run should have converged by now. This is true once in each such period."""
        self._distance, self._short_steps, self._iterations = math.inf, 0, 0
        self._violation = self._gap = self._f = math.inf
        self._since_record = 0

    @property
    def is_jammed(self) -> bool:
        """The boundary or the trust region cuts every step short."""
        return self._short_steps >= MOST_SHORT_STEPS

    @property
    def is_lost(self) -> bool:
        """Steps are accepted, but lead nowhere. That can happen since the merit function keeps changing."""
        return self._since_record > PATIENCE

    def update(self, state: State, optimality: Optimality) -> None:
        if state.trial is None or not isinstance(step := state.trial.step, InteriorStep):
            return
        self._iterations, problem = self._iterations + 1, optimality.newton.system.problem
        self.is_overdue = self._iterations % (PATIENCE + 2 * problem.n * problem.program.has_estimates) == 0
        is_futile = step.decrease < state.point.noise or step.norm < SHORTEST_STEP
        self.has_stalled = is_futile and not state.accepted
        self.is_slow = self.has_stalled or optimality.distance > self._distance / 2
        if state.accepted:
            self._distance = optimality.distance
            is_short = step.fraction < min(SHORT_STEP, OVER_VIOLATION * optimality.newton.system.violation)
            self._short_steps = self._short_steps + 1 if is_short else 0
        self._since_record = 0 if self._sets_a_record(optimality) else self._since_record + 1

    def _sets_a_record(self, optimality: Optimality) -> bool:
        system, before = optimality.newton.system, (self._violation, self._gap, self._f)
        sample, violation = system.point.sample, system.violation
        if not optimality.is_feasible and violation < self._violation / 2:
            self._violation, self._f = violation, math.inf  # The lower f of a worse point does not count.
        if optimality.gap < self._gap / 2:
            self._gap = optimality.gap
        least = NOTABLE_DECREASE * optimality.gap + CREEPING * min(abs(sample.f), optimality.f_range)
        is_lower = sample.f < self._f - optimality.noise - least
        if is_lower and optimality.distance > CREEPING:
            self._f = sample.f
        return before != (self._violation, self._gap, self._f)
