"""Compares a Hessian with differences of f, or of its gradient, along one line through x."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf

from trustopt._core import Hessian, Vector, largest
from trustopt._core.box import Mask
from trustopt._core.state import Point
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.objective import Objective
from trustopt._result.uncertainty.agreement import FIRST_MOVE, TOLERANCE, Agreement, compare
from trustopt._result.uncertainty.dense import FLAT, diagonal_roots

RISE_OVER_NOISE = 1e4
"""The first step of a test raises f by at least this many times its noise."""
TOLERANCE_FOR_DIFFERENCES = 0.01
"""The relative error that is allowed where H comes from second differences of f, which have few digits."""
STEP_GROWTH = 3
"""Each variant of a line takes steps this much longer, so that one unlucky length does not spoil them all."""


class LineTest:
    """A pseudo-random line through x, along which all the `free` variables move.

    On a `conjugate` line, every eigenvector of H adds equally to the rise in f. On any other, every variable
    does. That says little about the directions of low curvature, which make the largest standard errors.
    Each `variant` is another line of the same kind.
    """

    def __init__(
        self, objective: Objective, point: Point, H: Hessian, free: Mask, conjugate: bool, variant: int = 0
    ) -> None:
        self._objective, self._point, self._free = objective, point, free
        sizes = objective.sizes.at(point.x)
        self._scales = (diagonal_roots(H.matrix()) if H.explicit else 1 / sizes)[free]
        self._cholesky = self._cholesky_factor(H) if conjugate else None
        self._direction = self._choose_direction(variant)
        self._product = H.matrix().dot(self._direction) if H.explicit else H @ self._direction
        self._curvature = float(self._direction.dot(self._product))
        short_step = FIRST_MOVE / (largest(self._direction / sizes) or math.inf)
        step_above_noise = math.sqrt(2 * RISE_OVER_NOISE * point.noise / (abs(self._curvature) or math.inf))
        self._first_step = STEP_GROWTH**variant * max(short_step, step_above_noise)
        self._points: dict[float, Point | None] = {}
        """Those that have been evaluated, by their signed steps."""

    @property
    def is_conjugate(self) -> bool:
        """A line can be conjugate only if H is dense, and positive definite by more than its error."""
        return self._cholesky is not None

    def by_values(self, powers: Sequence[int], central: bool) -> Agreement:
        """Compare vᵀHv with the curvature of f. The steps are the first one times these `powers` of ten."""
        point, free = self._point, self._free
        slope = float(point.g[free].dot(self._direction[free]))

        def curvature(step: float) -> Vector:
            rises = [there.f - point.f - t * slope for t, there in self._ends(step, central)]
            return np.array([2 * sum(rises) / len(rises) / step / step if rises else math.nan])

        tolerance = TOLERANCE_FOR_DIFFERENCES if self._objective.by_differences else TOLERANCE
        return compare(np.array([self._curvature]), curvature, self._first_step, powers, tolerance)

    def by_gradients(self, powers: Sequence[int], central: bool) -> Agreement:
        """Compare Hv with the change in the gradient, over the same steps."""

        def product(step: float) -> Vector:
            changes = [(there.g - self._point.g) / t for t, there in self._ends(step, central)]
            return self._without_units(np.mean(changes, axis=0) if changes else self._direction * math.nan)

        return compare(self._without_units(self._product), product, self._first_step, powers)

    def _cholesky_factor(self, H: Hessian) -> Vector | None:
        """The factor of the scaled H less its error, or None if that is not dense and positive definite."""
        if not (H.explicit and isinstance(matrix := H.matrix(), np.ndarray)):
            return None
        n = self._scales.size
        block = matrix if n == H.n else matrix[self._free][:, self._free]
        scaled = block / self._scales / self._scales[:, None]
        scaled.flat[:: n + 1] -= n * max(FLAT, H.error)
        lower, failed = dpotrf(scaled, lower=True)
        return None if failed else lower

    def _choose_direction(self, variant: int) -> Vector:
        z = fixed_random_vector(self._scales.size)
        if variant:
            z = z * np.cos(variant * np.arange(1, z.size + 1))
        if self._cholesky is not None:
            z = dtrsv(self._cholesky, z, lower=1, trans=1)
        direction = np.zeros(self._free.size)
        direction[self._free] = z / self._scales
        return direction

    def _without_units(self, change: Vector) -> Vector:
        """A change in the gradient, in the coordinates in which the line moves all variables alike."""
        scaled = change[self._free] / self._scales
        return scaled if self._cholesky is None else dtrsv(self._cholesky, scaled, lower=1)

    def _ends(self, step: float, central: bool) -> list[tuple[float, Point]]:
        """Those ends of a difference that can be evaluated, each with its signed step."""
        steps = (step, -step) if central else (step,)
        for t in steps:
            if t not in self._points:
                self._points[t] = self._evaluate(t)
        return [(t, there) for t in steps if (there := self._points[t])]

    def _evaluate(self, t: float) -> Point | None:
        """The point at the step t, or None outside the bounds or outside f's domain."""
        x = self._point.x + t * self._direction
        if not self._objective.domain.contains(x):
            return None
        there = self._objective.try_at(x)
        return there if math.isfinite(there.f) else None
