"""Hands an objective to another optimizer, which asks for the value and each derivative in separate calls."""

from typing import Generic, TypeVar

import numpy as np

from trustopt._core import Vector
from trustopt._objectives.objective import Objective
from trustopt._objectives.sources.source import SourcePoint

P = TypeVar("P", bound=SourcePoint)


class Adapter(Generic[P]):
    """Keeps the last point, so that calls at the same x share their work.

    A subclass adds the functions that its kind of caller expects.
    """

    def __init__(self, objective: Objective[P], x0: Vector) -> None:
        self.objective = objective
        self.point = objective.at(x0)

    def at(self, x: Vector) -> P:
        """The point at x. The caller may change its own array afterwards."""
        if not self.is_at(x):
            self.point = self._evaluate(np.array(x, float))
        return self.point

    def is_at(self, x: Vector) -> bool:
        return np.asarray(x, float).tobytes() == self.point.x.tobytes()

    def _evaluate(self, x: Vector) -> P:
        return self.objective.at(x)
