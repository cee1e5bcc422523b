"""Lets a recording that gives up serve as the first call of the finite differences that take over."""

from collections.abc import Callable

from trustopt._core import Vector
from trustopt._objectives.differences.search import first_point
from trustopt._objectives.objective import Objective
from trustopt._tracer import FirstDifference

AMPLE_LIMIT = 100
"""`maxfev` limits the points that the function sees, so a recording next to the start uses one of them up.
Under a lower limit than this, none can be spared, and the function is recorded at the start itself."""


def first_difference(objective: Objective, take: Callable[[Vector, object], None]) -> FirstDifference:
    """Where the tracer should make its first recording, and `take` gets the value if that gives up."""
    ledger = objective.ledger

    def point(x: Vector) -> Vector | None:
        beside = first_point(objective, x) if ledger.maxfev >= AMPLE_LIMIT else None
        ledger.uncounted = 0 if beside is None else 1
        return beside

    def keep(x: Vector, value: object) -> None:
        ledger.uncounted = 0  # The tracer counts a recording that gives up.
        take(x, value)

    return FirstDifference(point, keep)
