"""Guards the calls of the user's function after its run is over.

Errors and intervals are computed when they are asked for. By then the function may read other data, so it is
first called at points whose values are known. Afterwards it is called at the answer, since it may load its
argument into an object of the user's.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property

import numpy as np

from trustopt._core import Vector
from trustopt._core.state import Halt
from trustopt._objectives.objective import Objective

SAME_AT_X, SAME_AT_START = 1e-6, 1e-3
"""Relative changes in the value that do not show new data. An inner solver with a warm start never gives
exactly the same value twice, least of all at the run's distant start."""
SAME_NEAR_ZERO = 1e-10
"""Values that the run has brought to 0 may change by this fraction of their decrease."""
SAME_LIKELIHOOD = 0.01
"""A larger change in a log-likelihood would move the ends of an interval, however large f itself is."""
REPEATS, DEVIATIONS = 4, 10
"""A function with random noise is called this many more times, and may miss by this many deviations."""


class FinalPoint:
    """The x at which a run ended, with the function's `value` there: f, or the residuals.

    `start` is the first x and its value. It shows those changes in the data that leave the value at x alone,
    such as a new factor on an f of 0.
    """

    def __init__(
        self,
        make_objective: Callable[[], Objective],
        x: Vector,
        value: Vector,
        start: tuple[Vector, Vector] | None = None,
    ) -> None:
        self._make_objective, self.x, self._value = make_objective, x, value.copy()
        self._start = start
        self._counts_at_x: tuple[int, int] | None = None

    @cached_property
    def objective(self) -> Objective:
        """The run's objective. After a method of SciPy's, one is made on first use."""
        return self._make_objective()

    @contextmanager
    def revisited(self, check: bool = True) -> Iterator[None]:
        """Enclose work that needs the function as it was in the run. It is checked first, and left at x."""
        try:
            if check:
                self.require_unchanged()
            yield
        finally:
            self.return_to_x()

    def return_to_x(self) -> None:
        """Call the function at x, unless that was its last call."""
        if self._counts() == self._counts_at_x:
            return
        with suppress(Halt):
            self.objective.return_jac_to(self.x)
        if not self.objective.was_last_called_at(self.x):
            self.call_at_x()

    def call_at_x(self) -> None:
        """Call the function at x, if the limits allow it, so that any model that it loads is left there."""
        if self.objective.may_load_x:
            with suppress(Halt), np.errstate(all="ignore"):
                self._values_at(self.x)

    @np.errstate(all="ignore")
    def require_unchanged(self) -> None:
        """Raise ValueError unless the function still gives its values at the start and at x."""
        if not np.isfinite(self._value).all():
            return
        if self._start and not np.isfinite(self._start[1]).all():
            self._start = None
        known = [self._start, (self.x, self._value)] if self._start else [(self.x, self._value)]
        then = np.array([value for _, value in known])
        calls = [[self._values_at(x) for x, _ in known]]
        gaps, allowed = np.linalg.norm(calls[0] - then, axis=1), self._allowed_gaps()
        if (gaps <= allowed).all():
            return
        calls += [[self._values_at(x) for x, _ in known] for _ in range(REPEATS)]
        scatter = np.linalg.norm(np.std(calls, axis=0), axis=1)
        if not (gaps <= allowed + DEVIATIONS * scatter).all():
            raise ValueError(
                "The function has changed since the run: it no longer returns the values that it did. "
                "Ask for errors, intervals and hess_inv before its data change, or give each run its own "
                "copy of the data in args."
            )

    def _allowed_gaps(self) -> Vector:
        """How far the values may have changed: at the start, if there is one, and at x."""
        size = float(np.linalg.norm(self._value))
        noise = DEVIATIONS * max(10 * self.objective.precision * size, self.objective.noise.level(size))
        distance = float(np.linalg.norm(self._start[1] - self._value)) if self._start else size
        at_x = SAME_AT_X * size
        if self._value.size == 1:
            at_x = min(at_x, SAME_LIKELIHOOD)
        if not self._start:
            return np.array([noise + at_x])
        return noise + at_x + distance * np.array([SAME_AT_START, SAME_NEAR_ZERO])

    def _values_at(self, x: Vector) -> Vector:
        try:
            values = self.objective.values([x])[0]
        except ValueError:  # The number of residuals has changed.
            values = np.empty(0)
        self._counts_at_x = self._counts() if x is self.x else None
        return values if values.shape == self._value.shape else np.full(self._value.shape, np.nan)

    def _counts(self) -> tuple[int, int]:
        """Counts that change whenever a function of the user's is called at another point."""
        ledger = self.objective.ledger
        return ledger.nfev, ledger.njev if self.objective.has_user_jac else 0
