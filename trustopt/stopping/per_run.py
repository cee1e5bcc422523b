"""Lets one stopping test serve any number of runs, although it remembers the earlier states of each."""

from abc import ABC, abstractmethod

from trustopt._core.state import Jump, State, Status, StopTest
from trustopt._objectives.objective import Objective


class PerRun(ABC):
    """A `StopTest` that holds only settings. The run itself keeps what `for_run` makes, until it ends."""

    @abstractmethod
    def for_run(self, first: State) -> StopTest:
        """The test of one run. It is then called with `first` and with each later state."""

    def __call__(self, state: State) -> Status | Jump | None:
        tests = Objective.of(state.point).stopping_tests
        if (test := tests.get(self)) is None:
            test = tests[self] = self.for_run(state)
        return test(state)
