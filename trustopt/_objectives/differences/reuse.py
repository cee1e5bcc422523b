"""Spares the last Hessian of a run by differences of the gradient, where the one before it still holds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from trustopt._core import SMALL, Hessian, Vector, largest, to_dense
from trustopt._core.state import Point
from trustopt._objectives.objective import Objective

LONGEST_MOVE = 1e-4
"""As a fraction of the variables' scales. Over it, H usually changes by about the same fraction."""
MARGIN = 30.0
"""H could change this many times faster than that, and would still be positive definite."""


class _Measured(NamedTuple):
    x: Vector
    g: Vector
    H: Hessian


class RecentHessian:
    """Remembers the last Hessian that a run has paid for in full.

    A run usually measures H, takes one very short Newton step, and needs H again to confirm the minimizer.
    """

    def __init__(self) -> None:
        self._latest: _Measured | None = None
        self._assembled: _Measured | None = None

    def or_else(self, measure: Callable[[], Hessian], point: Point) -> Hessian:
        """That Hessian if it holds at this point, and otherwise a new one."""
        if point.x.size > SMALL:  # The test would take a decomposition.
            return measure()
        if self._latest and self._latest.H.explicit:
            self._assembled = self._latest
        if self._assembled and _holds_at(self._assembled, point):
            H = Hessian.of(self._assembled.H.matrix())
            H.error = self._assembled.H.error
            return H
        self._latest = _Measured(point.x, point.g, measure())
        return self._latest.H


def _holds_at(before: _Measured, point: Point) -> bool:
    """Whether the move is short, the gradient bears H out over it, and H is far from singular."""
    sizes, s = Objective.of(point).sizes, point.x - before.x
    scales = sizes.typical * sizes.narrowing
    # The gradient bears out nothing about a variable that has not moved.
    if not s.all() or not (move := largest(s / scales)) <= LONGEST_MOVE:
        return False
    H = to_dense(before.H.matrix())
    # H may change faster than the move suggests. Its prediction of the gradient shows how fast, along s.
    mismatch = np.max(np.abs(point.g - before.g - H @ s) / (np.abs(H) @ np.abs(s)))
    if not mismatch < 1 / MARGIN:
        return False
    eigenvalues = np.linalg.eigvalsh(H * scales * scales[:, None])
    return bool(eigenvalues[0] > MARGIN * max(move, mismatch, before.H.error) * eigenvalues[-1])
