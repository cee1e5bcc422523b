"""The counts and the limits of one run, and what the user has been told."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from trustopt._core.state import Code, Halt
from trustopt._core.warnings import DerivativeWarning, warn


class Ledger:
    """The running account of one objective."""

    def __init__(self, maxfev: float = math.inf, max_time: float = math.inf) -> None:
        self.nfev = self.njev = self.nhev = 0
        self.maxfev, self.max_time = maxfev, max_time
        self._began = time.monotonic()
        self._left = maxfev, max_time
        self.is_quiet = False
        """Whether to keep warnings about derivatives from the user, as in a run that is not ours."""
        self._said: set[str] = set()

    def count_values(self, count: int = 1) -> None:
        """Count evaluations that are about to happen, or end the run. The first one always happens."""
        if self.nfev + count > self.maxfev and self.nfev:
            raise Halt(Code.MAXFEV, f"Stopped at the limit of function evaluations, maxfev={self.maxfev:g}.")
        if self.nfev:
            self.check_time()
        self.nfev += count

    def check_time(self) -> None:
        if time.monotonic() - self._began > self.max_time:
            raise Halt(Code.MAX_TIME, f"Stopped at the time limit, max_time={self.max_time:g} s.")

    def close(self) -> None:
        """The run is over. What the user asks for afterwards, such as standard errors, has no limits."""
        self._left = self.maxfev - self.nfev, self.max_time - (time.monotonic() - self._began)
        self.maxfev = self.max_time = math.inf

    @contextmanager
    def what_is_left(self) -> Iterator[None]:
        """For work that the user did not ask for, as in a pickle: it may only use up what the run left."""
        self.maxfev, self.max_time, self._began = self.nfev + self._left[0], self._left[1], time.monotonic()
        try:
            self.check_time()
            yield
        finally:
            self.close()

    def warn_once(self, message: str) -> None:
        if not self.is_quiet and message not in self._said:
            self._said.add(message)
            warn(message, DerivativeWarning)
