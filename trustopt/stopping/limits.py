"""The limits that end a run. Those on evaluations and time are kept by the objective's ledger."""

from dataclasses import dataclass

import numpy as np

from trustopt._core import Vector, largest, length_in
from trustopt._core.state import Code, Jump, Point, State, Status, StopTest
from trustopt._objectives.objective import Objective
from trustopt._objectives.residuals import ResidualPoint
from trustopt.stopping.per_run import PerRun

LOWEST_F, FARTHEST_X = -1e80, 1e60
"""How far f and x may outgrow their start: past any real problem, and short of overflow in their squares."""


class FirstOf:
    """Asks each of its tests in turn, and gives the first status or jump."""

    def __init__(self, *tests: StopTest) -> None:
        self._tests = tests

    def __call__(self, state: State) -> Status | Jump | None:
        for test in self._tests:
            if (outcome := test(state)) is not None:
                return outcome
        return None


@dataclass(frozen=True)
class Limited:
    """A test within the user's limits on the iterations and on the length of a step."""

    test: StopTest
    maxiter: float
    longest: float

    def __call__(self, state: State) -> Status | Jump | None:
        outcome = self.test(state)
        if state.nit >= self.maxiter and not isinstance(outcome, Status):
            return Status(Code.MAXITER, "Maximum number of iterations has been exceeded.")
        if isinstance(outcome, Jump) and (length := length_in(state.model.metric, outcome.s)) > self.longest:
            return Jump(outcome.s * (self.longest / length), outcome.decrease * self.longest / length)
        return outcome


class Runaway(PerRun):
    """Ends a run whose f keeps falling while f or x leaves every plausible range."""

    def for_run(self, first: State) -> StopTest:
        sizes = Objective.of(first.point).sizes.typical
        change = float(np.abs(first.point.g) @ sizes)  # It shows f's unit even where f starts at 0.
        lowest = LOWEST_F * max(abs(first.f), change, 1.0)
        farthest = FARTHEST_X * np.maximum(sizes, 1.0)
        return lambda state: _runaway(state.point, lowest, farthest) if state.accepted else None


def _runaway(point: Point, lowest: float, farthest: Vector) -> Status | None:
    is_far = largest(point.x) > FARTHEST_X and largest(point.x / farthest) > 1
    if is_far and isinstance(point, ResidualPoint):  # A sum of squares is never unbounded.
        return Status(
            Code.PLATEAU,
            f"Stopped on a plateau: x[{np.abs(point.x / farthest).argmax()}] runs off, to "
            f"{largest(point.x):.3g}, where f levels off. Try another start, bounds or a penalty.",
        )
    if is_far or point.f < lowest:
        return Status(
            Code.UNBOUNDED,
            f"Unbounded: f kept falling, to {point.f:.3g}, while |x| grew to {largest(point.x):.3g}. "
            "f has no minimum in this direction. Check its sign, or add a penalty or bounds.",
        )
    return None
