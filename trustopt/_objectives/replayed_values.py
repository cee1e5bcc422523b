"""A scalar objective that takes the values of a large, pure function from its replay.

The replay computes f on its way to the gradient, so a call of the function would do that work a second time.
Leaving out the call is safe if nobody can tell. The function must have no effects and no branches, and no
other code of the user's may run meanwhile. It is still called at the start and at the answer. If the replay
is wrong at the answer, the whole run is void.
"""

import math

import numpy as np

from trustopt._core import EPS, Vector, altered, is_finite
from trustopt._core.state import Point
from trustopt._objectives.scalar import ScalarObjective, ScalarPoint
from trustopt._objectives.sources.source import Accuracy, Complaint


class WrongValues(Exception):
    """The function's own value at the end of a run is not the one that the replay gave."""


class ReplayingObjective(ScalarObjective):
    """It acts as a `ScalarObjective` unless `may_replay` is set before the run."""

    may_replay = False
    _has_replayed = False
    _start: Vector | None = None

    def at(self, x: Vector) -> ScalarPoint:
        return self._replayed(x, with_gradient=True) or super().at(x)

    def try_at(self, x: Vector) -> Point:
        return self._replayed(x, with_gradient=False) or super().try_at(x)

    @property
    def _is_replaying(self) -> bool:
        return self.may_replay and self._replay.replaces_calls and self.accuracy is Accuracy.EXACT

    def _replayed(self, x: Vector, with_gradient: bool) -> ScalarPoint | None:
        """None where the function must be called. It alone says where f is undefined, or raises an error."""
        if not self._is_replaying:
            return None
        x = self.domain.project(x)
        if not (is_finite(x) and self.domain.allows(x)):
            return None
        self.ledger.count_values()
        f = self._replay.replayed_value(x, with_gradient)
        if not math.isfinite(f):
            self.ledger.nfev -= 1  # The call will count this point.
            return None
        point = ScalarPoint(x, f, self)
        point.value = f
        return point

    def _gradient(self, point: ScalarPoint) -> Vector:
        gradient = super()._gradient(point)
        if self.may_replay and self._start is None:
            self._start = point.x
            if self.precision == EPS and (f := self._replay.replace_calls()) is not None:
                # The two differ by rounding, which would pass for a change in f along a level direction.
                point.f = point.value = f
                self._has_replayed = True
        return gradient

    def improve(self, point: ScalarPoint, complaint: Complaint) -> bool:
        if complaint is Complaint.GRADIENT_UNCONFIRMED and self._is_replaying and point.x is not self._start:
            return False  # The same tape would give the same gradient again.
        return super().improve(point, complaint)

    def release(self) -> None:
        super().release()
        self.may_replay = False

    @np.errstate(all="ignore")
    def with_own_value(self, point: ScalarPoint) -> ScalarPoint:
        """Raises `WrongValues` if that is not the replay's."""
        if not self._has_replayed:
            return point
        try:
            f, _ = self._function.again(point.x) or (math.nan, None)
        except Exception as error:
            raise WrongValues from error
        if not (math.isfinite(f) and self._replay.is_own_value(point.x, point.f, f)):
            raise WrongValues
        return altered(point, f=f, value=f)
