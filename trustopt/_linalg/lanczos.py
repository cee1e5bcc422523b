"""The Lanczos process: an M-orthonormal basis Q of a Krylov space, in which H is a tridiagonal T.

Source: Gould, Lucidi, Roma and Toint, "Solving the trust-region subproblem using the Lanczos method", §4.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy, ddot, dnrm2

from trustopt._core import EPS, Matrix, Vector
from trustopt._linalg.space import MEMORY_BUDGET, Space, finite, plus

ALWAYS_ORTHOGONAL = 200
"""Up to this n, keeping the basis orthogonal costs little more than the calls that do it."""

LARGEST_RATIO = 1e3
"""After a pivot this many times smaller than its coupling, CG's form would lose T's entry to cancellation."""


class _Front(NamedTuple):
    """All that the next step needs."""

    previous: Vector
    vector: Vector
    direction: Vector


class Lanczos:
    """A basis that grows by one product a step, from the dual `start`.

    While T = LDLᵀ is positive definite a step may take the form of conjugate gradients, which multiplies the
    direction pₖ = qₖ − lₖpₖ₋₁ and not qₖ. That yields the pivot Dₖ = pₖᵀHpₖ with no cancellation, however
    badly H is scaled. Vectors are stored within the memory budget; a second pass makes the rest again.
    """

    def __init__(self, space: Space, start: Vector, orthogonal: bool = False) -> None:
        self.space, self.size = space, 0
        self.orthogonal = orthogonal or space.n <= ALWAYS_ORTHOGONAL
        first = space.lift(start)
        self.diagonal: list[float] = []
        self.couplings = [finite(space.norm(first))]
        """γ₀ = ‖start‖, then T's off-diagonal, and last the length of what lies outside the basis."""
        self.pivots: list[float] = []
        """D, as far as its first entry that is not positive."""
        self.exhausted = not self.couplings[0]
        self._capacity = max(2, MEMORY_BUDGET // first.nbytes)
        self._rows = np.empty((min(32, space.n + 1, self._capacity), len(first)))
        first = np.divide(first, self.couplings[0] or 1.0, out=self._rows[0])
        self._front = self._last_stored = _Front(first, first, first)
        self._cg_steps, self._cg_residual, self._cg_point = 0, -self.couplings[0], space.zero()

    def extend(self, cg: bool = False) -> None:
        """Add a row to T: in CG's form if `cg` has been asked for on every call and D is still positive."""
        k, gamma, pivots = self.size, self.couplings[-1], self.pivots
        definite = len(pivots) == k and (k == 0 or pivots[-1] > 0)
        ratio = gamma / pivots[-1] if definite and k else 0.0
        cg = cg and definite and self._cg_steps == k
        curvature, coupling, front = self._advance(self._front, k, cg)
        if cg and curvature <= 0 and ratio > LARGEST_RATIO:
            cg = False
            curvature, coupling, front = self._advance(self._front, k, cg)
        if cg:
            if k:
                point, direction = self._cg_point, self._front.direction
                self._cg_point = daxpy(direction, point, len(point), self._cg_residual / pivots[-1])
                self._cg_residual *= -ratio
            self._cg_steps += 1
        self.diagonal.append(curvature + ratio * gamma if cg else curvature)
        if definite:
            pivots.append(curvature if cg else curvature - ratio * gamma)
        self.couplings.append(coupling)
        self.size, self._front, self.exhausted = k + 1, front, not coupling
        if k + 1 < self._capacity:
            self._last_stored = front

    def _advance(self, front: _Front, k: int, cg: bool) -> tuple[float, float, _Front]:
        """Step k: the curvature along pₖ or qₖ, γₖ₊₁, and the front that holds qₖ₊₁."""
        space, (previous, q, p) = self.space, front
        n, offset = space.n, space.offset
        if cg:
            p = plus(q, -self.couplings[k] / self.pivots[k - 1], p) if k else q
            r = space.product(p)
            curvature = finite(ddot(p, r, n))
        else:
            r = space.product(q)
            if k:
                r = daxpy(previous, r, n, -self.couplings[k], offset)
            curvature = finite(ddot(q, r, n))
        r = daxpy(q, r, n, -curvature, offset)
        if self.orthogonal:
            v, coupling = self._orthogonalized(r, k)
        else:
            v = space.lift(r)
            coupling = finite(space.norm(v))
        if coupling <= EPS * abs(curvature) or (self.orthogonal and k + 1 == n <= self._capacity):
            coupling, v = 0.0, space.zero()
        return curvature, coupling, _Front(q, np.divide(v, coupling or 1.0, out=self._row(k + 1, v)), p)

    def _orthogonalized(self, r: Vector, k: int) -> tuple[Vector, float]:
        space = self.space
        vectors, duals = self._rows[: k + 1, : space.n], self._rows[: k + 1, space.offset :]
        for _ in range(2):
            overlaps = vectors.dot(r)
            r -= overlaps.dot(duals)
            v = space.lift(r)
            length = finite(space.norm(v))
            if dnrm2(overlaps) <= length:  # a second pass is needed only after cancellation
                break
        return v, length

    def _row(self, k: int, spare: Vector) -> Vector:
        """Where qₖ is to live."""
        if k >= self._capacity:
            return spare
        if k == len(self._rows):
            rows, self._rows = self._rows, np.empty((min(4 * k, self._capacity), len(spare)))
            self._rows[:k] = rows
        return self._rows[k]

    def combine(self, coordinates: Matrix) -> Matrix:
        """Qh for a vector h, or for each row of an array, of up to size + 1 coordinates."""
        stored = min(coordinates.shape[-1], self._capacity)
        total = coordinates[..., :stored].dot(self._rows[:stored])
        for k, q in self._second_pass(coordinates.shape[-1]):
            for row, weight in zip(np.atleast_2d(total), np.atleast_1d(coordinates[..., k])):
                daxpy(q, row, len(q), weight)
        return total

    def _second_pass(self, count: int) -> Iterator[tuple[int, Vector]]:
        front = self._last_stored
        for k in range(self._capacity, count):
            front = self._front if k == self.size else self._advance(front, k - 1, k <= self._cg_steps)[2]
            yield k, front.vector

    def combine_directions(self, lengths: list[float]) -> Vector:
        """Σ lengthₖ·pₖ, where all lengths but the last are those of CG's own steps."""
        if len(lengths) == self._cg_steps:
            return plus(self._cg_point, lengths[-1], self._front.direction)
        h = lengths.copy()
        for k in range(len(h) - 1, 0, -1):
            h[k - 1] -= self.couplings[k] / self.pivots[k - 1] * h[k]
        return self.combine(np.array(h))

    def tridiagonal(self, k: int) -> tuple[Vector, Vector]:
        """The diagonal and the off-diagonal of T's leading k × k block."""
        return np.array(self.diagonal[:k]), np.array(self.couplings[1:k])
