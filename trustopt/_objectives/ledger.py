"""Counts the evaluations of one run, enforces its limits, and gives each warning only once."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from trustopt._core.state import Code, Halt
from trustopt._core.warnings import DerivativeWarning, warn


class Ledger:
    """The counts of calls of f (`nfev`), of its gradient (`njev`) and of its Hessian (`nhev`)."""

    def __init__(self, maxfev: float = math.inf, max_time: float = math.inf) -> None:
        self.nfev = self.njev = self.nhev = 0
        self.uncounted = 0
        """The points that only a recording has seen. They are no evaluations, but `maxfev` covers them."""
        self.undefined = 0
        """The points at which f or, with bounds, its gradient was not finite."""
        self.maxfev, self.max_time = maxfev, max_time
        self.reserved = 0
        """The calls within `maxfev` that are kept back for the errors."""
        self._began = time.monotonic()
        self._calls_left, self._time_left = maxfev, max_time
        """What the run has not used of its limits, once it is over."""
        self.is_quiet = False
        """Whether to keep warnings about derivatives from the user, as when one of SciPy's methods runs."""
        self.warnings_given: set[str] = set()
        """The runs of one fit share this set."""

    def count_values(self, count: int = 1) -> None:
        """Count evaluations that are about to happen, or end the run. The first one always happens."""
        if self.nfev + self.uncounted + self.reserved + count > self.maxfev and self.nfev:
            raise Halt(Code.MAXFEV, f"Stopped at the limit of function evaluations, maxfev={self.maxfev:g}.")
        if self.nfev:
            self.check_time()
        self.nfev += count

    def check_time(self) -> None:
        """End the run if its time is up."""
        if time.monotonic() - self._began > self.max_time:
            raise Halt(Code.MAX_TIME, f"Stopped at the time limit, max_time={self.max_time:g} s.")

    def close(self) -> None:
        """Lift the limits, since what the user asks for after the run, such as standard errors, has none."""
        self._calls_left = self.maxfev - self.nfev
        self._time_left = self.max_time - (time.monotonic() - self._began)
        self.maxfev = self.max_time = math.inf

    @contextmanager
    def what_is_left(self) -> Iterator[None]:
        """Limit some work to what the run left unused. It is for work that the user did not ask for."""
        self.undefined = 0
        """The points at which f or, with bounds, its gradient was not finite."""
        self.maxfev, self.max_time = self.nfev + self._calls_left, self._time_left
        self._began = time.monotonic()
        try:
            self.check_time()
            yield
        finally:
            self.close()

    def warn_once(self, message: str) -> None:
        if not self.is_quiet and message not in self.warnings_given:
            self.warnings_given.add(message)
            warn(message, DerivativeWarning)
