"""Exact second derivatives from a recording of f, for a run whose gradient is the user's own."""

import numpy as np

from trustopt._core import Vector, is_finite, largest
from trustopt._core.state import Point
from trustopt._objectives.function import UserCallable
from trustopt._objectives.sources.engine import Engine, Expansion
from trustopt._tracer import Untraceable

SAME_GRADIENT = 1e-3
"""A recording stands for the user's function if the two gradients agree to this fraction of the largest
entry. Late in a run, a gradient has lost many of its digits."""


def value_alone(pair: UserCallable) -> UserCallable:
    """The function that gives f, from one that gives (f, gradient)."""

    def value(x: Vector) -> object:
        return pair(x)[0]

    return value


class RecordingBesideJac:
    """An engine that serves for as long as it can. Its failure is no news to a user who has given `jac`."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.is_in_use = False
        self._was_tried = False

    def adopt(self, point: Point, sizes: Vector) -> bool:
        """Records f at the point, once in a run. True if that gives the user's gradient and a Hessian."""
        if self._was_tried:
            return False
        self._was_tried = True
        g = point.g  # A `jac` may read what `fun` has just left behind, so it comes before any other call.
        try:
            expansion = self._engine.at(point.x, point.f)
            agrees = (np.abs(expansion.gradient - g) * sizes <= SAME_GRADIENT * largest(g * sizes)).all()
            self.is_in_use = bool(agrees) and is_finite(expansion.product(sizes))
        except Untraceable:
            pass
        return self.is_in_use

    def at(self, point: Point) -> Expansion | None:
        """The derivatives at a point whose gradient is known; None if there is no recording to give them."""
        try:
            return self._engine.at(point.x, point.f) if self.is_in_use else None
        except Untraceable:
            self.is_in_use = False
            return None
