"""The objective and our derivatives of it, as the functions that a method of SciPy's calls."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from trustopt._core import Vector
from trustopt._core.state import Point
from trustopt._objectives.scalar import ScalarObjective
from trustopt.optimize._handover.secants import SECANT, secants

STEEP = 1e-5
"""No smooth f rises by this share of itself over the step `SECANT`."""


class Supplied:
    """f and our derivatives as SciPy calls for them. Calls at the same x share their work."""

    @np.errstate(all="ignore")
    def __init__(self, objective: ScalarObjective, x0: Vector, even_by_differences: bool) -> None:
        self.objective = objective
        self.start = point = objective.at(x0)
        is_traced = math.isfinite(point.f) and objective.traces(point) and point.has_finite_gradient()
        if is_traced and objective.improve(point, disagrees=False):
            point = objective.at(x0)
        self.best = self._point = point
        self.is_used = even_by_differences or self.is_exact

    @property
    def is_exact(self) -> bool:
        return not self.objective.by_differences

    def fun(self, x: Vector, *args: Any) -> float:
        return self._at(x).f

    @np.errstate(all="ignore")
    def jac(self, x: Vector, *args: Any) -> Vector:
        """Where f rises from a bound like a square root, its slope is of no use, and a secant stands in."""
        point, box = self._at(x), self.objective.domain
        g = point.g.copy()
        if not (box.is_bounded and math.isfinite(point.f)):
            return g
        steps = SECANT * self.objective.sizes.typical
        is_beside_a_bound = (np.minimum(x - box.lower, box.upper - x) < steps) & (
            box.upper - box.lower > 2 * steps
        )
        is_steep = ~(np.abs(g) * steps <= STEEP * max(abs(point.f), abs(self.start.f)))
        if (variables := (is_beside_a_bound & is_steep).nonzero()[0]).size:
            g[variables] = secants(self.objective, point.x, np.array([point.f]), steps, variables)[0]
        return g

    @np.errstate(all="ignore")
    def hessp(self, x: Vector, v: Vector, *args: Any) -> Vector:
        point = self._at(x)
        return point.H @ np.asarray(v, float) if math.isfinite(point.f) else point.g.copy()

    def _at(self, x: Vector) -> Point:
        if np.asarray(x, float).tobytes() != self._point.x.tobytes():
            self._point = self.objective.at(np.array(x, float))
            self.best = self._point if self._point.f < self.best.f else self.best
        return self._point


@dataclass
class KnownAtStart:
    """The user's function, which need not be called again at the start."""

    fun: Callable[[Vector], Any]
    x0: Vector
    f0: float

    def __call__(self, x: Vector, *args: Any) -> Any:
        return self.f0 if np.array_equal(x, self.x0) else self.fun(x)
