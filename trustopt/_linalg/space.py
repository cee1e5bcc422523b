"""Vectors in the region's norm, so that each method is written once, as its Euclidean textbook form.

Steps are *vectors*. Gradients, residuals and products Hv are *duals*, and `lift` makes a vector of one.

- In the Euclidean norm the two are the same.
- `Scaled` is Euclidean after a change of variables, made on the way in and on the way out.
- For any other M, a vector is v and Mv end to end. Sums of vectors carry both halves along, so every norm
  is measured, and all that is asked of the metric is M⁻¹.

BLAS is called directly: at n ≈ 1000 it is three times faster than NumPy's operators.
"""

from collections.abc import Callable
from math import inf, sqrt

import numpy as np
from scipy.linalg.blas import daxpy, ddot, dnrm2

from trustopt._core import EUCLIDEAN, Euclidean, Hessian, Metric, Scaled, Vector
from trustopt._linalg.fixed_random import fixed_normal_vector
from trustopt._linalg.secular import sphere_crossing

MEMORY_BUDGET = 256 * 2**20
"""The bytes that one stored basis may take."""

SMALLEST_SQUARE = 1e-280
"""A smaller sum of squares may have lost some of its terms to underflow."""


class Breakdown(Exception):
    """H, or what was computed from it, is not finite."""


def finite(number: float) -> float:
    """The number itself, unless it signals a `Breakdown`."""
    if not -inf < number < inf:
        raise Breakdown
    return number


def plus(v: Vector, factor: float, direction: Vector) -> Vector:
    """v + factor·direction, as a new array."""
    return daxpy(direction, v.copy(), len(v), factor)


class Space:
    """H and the inner product of a metric."""

    def __init__(self, H: Hessian, metric: Metric = EUCLIDEAN) -> None:
        self.H, self.n = H, H.n
        self.scale = metric.scale if isinstance(metric, Scaled) else None
        self.metric = EUCLIDEAN if isinstance(metric, Scaled) else metric
        """The metric that is left after the change of variables."""
        self.offset = 0 if isinstance(self.metric, Euclidean) else self.n
        """Where Mv starts in a vector."""

    def product(self, v: Vector) -> Vector:
        """The dual Hv, as a new array."""
        if self.scale is None:
            return self.H @ (v[: self.n] if self.offset else v)
        image = self.H @ (v * self.scale)
        image *= self.scale
        return image

    def lift(self, r: Vector) -> Vector:
        """The vector M⁻¹r, which may be r itself."""
        return np.concatenate((self.metric.solve(r), r)) if self.offset else r

    def dual(self, v: Vector) -> Vector:
        """The dual Mv, as a view."""
        return v[self.offset :]

    def vector(self, coordinates: Vector) -> Vector:
        """The vector with these n coordinates. This alone needs M itself."""
        return np.concatenate((coordinates, self.metric.apply(coordinates))) if self.offset else coordinates

    def zero(self) -> Vector:
        return np.zeros(self.n + self.offset)

    def pair(self, v: Vector, r: Vector) -> float:
        """vᵀr, for a vector and a dual."""
        return ddot(v, r, self.n)

    def dot(self, u: Vector, v: Vector) -> float:
        """uᵀMv."""
        return ddot(u, v, self.n, 0, 1, self.offset)

    def norm(self, v: Vector) -> float:
        """√(vᵀMv), even where its square would overflow or vanish."""
        square = ddot(v, v, self.n, 0, 1, self.offset)
        if SMALLEST_SQUARE < square < inf:
            return sqrt(square)
        first, second = dnrm2(v[: self.n]), dnrm2(v[self.offset :])
        if not (self.offset and 0 < first < inf and 0 < second < inf):
            return second if first < inf else first
        return sqrt(first) * sqrt(second) * sqrt(abs(ddot(v[: self.n] / first, v[self.n :] / second)))

    def to_boundary(self, s: Vector, direction: Vector, radius: float) -> float:
        """The τ ≥ 0 with ‖s + τ·direction‖ = radius, for s inside the region."""
        length, inside = self.norm(direction), self.norm(s) / radius
        if not length:
            return 0.0
        along = self.dot(s, direction / length) / radius
        return sphere_crossing(along, 1 - inside * inside) * radius / length

    def random_dual(self) -> Vector:
        """The same random dual on every call."""
        return fixed_normal_vector(self.n).copy()

    def inward(self, r: Vector) -> Vector:
        """A gradient in the caller's variables, as a dual."""
        return r if self.scale is None else r * self.scale

    def outward(self, v: Vector) -> Vector:
        """A vector, as a step in the caller's variables."""
        if self.scale is not None:
            return v * self.scale
        return v[: self.n].copy() if self.offset else v

    def solver(self, solve: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
        """A linear solve in the caller's variables, as a map from a dual to n coordinates."""
        scale = self.scale
        return solve if scale is None else lambda r: solve(r / scale) / scale


def iteration_limit(maxiter: int | None, n: int) -> int:
    """The limit of a Krylov method. Rounding delays an ill-conditioned one far beyond n iterations."""
    return 200 + 10 * n if maxiter is None else max(1, maxiter)
