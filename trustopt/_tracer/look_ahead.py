"""The user's own call of f cannot be split among threads. So the others replay the tape meanwhile."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from trustopt._core import Vector
from trustopt._tracer.audit import VALUE_RTOL, replayed
from trustopt._tracer.replay.assembly import Point
from trustopt._tracer.replay.replay import Tape
from trustopt._tracer.replay.threads import alongside, blas_threads

MOST_THREADS = 4
"""With more, the replay is short beside f, and f has more to lose by giving up BLAS's threads."""
T = TypeVar("T")


class LookAhead:
    """For one run. After a replay in vain it rests until a gradient is asked for, so probes cost no more."""

    def __init__(self) -> None:
        self._waiting: tuple[Tape, Vector, Point | None] | None = None

    def call(self, fun: Callable[[Vector], T], x: Vector, tape: Tape) -> T:
        """`fun` of a copy of x, on this thread."""
        if self._waiting or not (tape.is_worth_overlapping and 1 < blas_threads() <= MOST_THREADS):
            return fun(x.copy())
        there = x.copy()
        value, point = alongside(lambda: fun(x.copy()), lambda: replayed(tape, there))
        self._waiting = tape, there, point
        return value

    def take(self, tape: Tape, x: Vector, value: Vector) -> Point | None:
        """The replay at x, if there is one. A miss is no fault of the tape's: f may have changed its data."""
        if not self._waiting:
            return None
        (used, there, point), self._waiting = self._waiting, None
        if not (point and used is tape and np.array_equal(x, there)):
            return None
        # `has_value` would not do: it would take a change in the data for noise.
        return point if np.allclose(point.value, value, VALUE_RTOL, 0) else None
