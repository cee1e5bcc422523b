"""The check of the curvature by an eigendecomposition of H."""

import math

import numpy as np
from scipy.linalg.lapack import dsyevd

from trustopt._core import EPS, Vector, is_finite, largest, to_dense
from trustopt._core.state import Point
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.objective import Objective
from trustopt.models.response import Response
from trustopt.stopping.curvature_check import WEAK_CURVATURE, CurvatureCheck, NewtonStep

SMALLEST_NORMAL = float(np.finfo(float).tiny)
ERROR_MARGIN = 30.0
"""An eigenvalue within this many times H's error may be 0."""
TAKES_PART = 1e-3
"""A variable takes part in a direction if it moves by this fraction of the one that moves most."""


class DenseCheck(CurvatureCheck):
    """Decomposes H after scaling it to a unit diagonal, which keeps its small eigenvalues accurate."""

    def __init__(self, point: Point, sizes: Vector, total_decrease: float) -> None:
        matrix = point.H.assemble()
        sizes = Response(point.g, np.abs(matrix.diagonal())).reduced_sizes(sizes, point.x, total_decrease)
        super().__init__(point, sizes)
        scaled = to_dense(matrix) * sizes * sizes[:, None]
        if not (finite := is_finite(scaled)):
            scaled = np.zeros_like(scaled)
        magnitudes = np.abs(scaled)
        self._row_sizes = magnitudes.max(axis=1)
        largest_entry = largest(self._row_sizes)
        self.largest_curvature = largest_entry if finite else math.nan

        # At a saddle the diagonal may be 0, and is no scale then. That of a definite matrix is at least this.
        least_diagonal = (magnitudes * (magnitudes / np.maximum(self._row_sizes, SMALLEST_NORMAL))).max(
            axis=1
        )
        diagonal = np.maximum(magnitudes.diagonal(), least_diagonal)
        root = np.sqrt(np.maximum(diagonal, EPS * largest_entry or 1.0))
        self._eigenvalues, vectors = dsyevd(scaled / root / root[:, None])[:2]
        self._directions = vectors * (sizes / root)[:, None]
        """The eigenvectors as columns, in the variables' own units."""
        self._norm = max(abs(self._eigenvalues[0]), self._eigenvalues[-1], 1.0)
        self._flat_below = ERROR_MARGIN * point.H.error * self._norm
        self.is_definite = self._eigenvalues[0] > self._flat_below
        self.is_barely_definite = self._eigenvalues[0] > self._flat_below / ERROR_MARGIN
        if not self.is_definite:
            self._slope_rounding = ERROR_MARGIN * EPS * (magnitudes.sum(axis=1) / root) @ np.abs(vectors)

    def _newton(self, g: Vector) -> NewtonStep:
        slopes = g.dot(self._directions)
        if self.is_definite:
            lengths = slopes / self._eigenvalues
            return NewtonStep(self._directions.dot(-lengths), float(slopes.dot(lengths)) / 2)
        curvatures = np.abs(self._eigenvalues)
        is_flat = curvatures <= self._flat_below
        # Differences measure the slope along a flat direction itself, so no terms cancel in it.
        if not Objective.of(self.point).by_differences:
            slopes[is_flat & (np.abs(slopes) <= self._slope_rounding)] = 0
        lengths = slopes / np.maximum(curvatures, EPS * self._norm)
        # An inexact H cannot say what its flat directions would gain. They are probed instead.
        counted = ~is_flat if self.point.H.error > WEAK_CURVATURE else slice(None)
        return NewtonStep(-self._directions @ lengths, float(slopes[counted] @ lengths[counted]) / 2)

    def step_where_curved(self, g: Vector) -> Vector:
        """Newton's step for this gradient, in only the directions along which f clearly curves upward."""
        is_curved = self._eigenvalues > self._flat_below
        directions = self._directions[:, is_curved]
        return -directions @ (g @ directions / self._eigenvalues[is_curved])

    def newton_step_if_cheap(self) -> Vector:
        return self._newton(self.point.g).s

    def nonpositive_directions(self, may_search_longer: bool = False) -> list[Vector]:
        """The direction of most negative curvature, if any, and one random mixture of the flat directions."""
        if self.is_definite:
            return []
        columns = self._directions[:, self._eigenvalues <= self._flat_below]
        relative_moves = np.abs(columns / self.sizes[:, None])
        lengths = relative_moves.max(axis=0)
        columns = columns / lengths
        directions = [columns[:, 0]] if self._eigenvalues[0] < -self._flat_below else []
        relative_moves[self.idle_variables()] = 0  # Those have a probe of their own.
        is_flat = np.abs(self._eigenvalues[: lengths.size]) <= self._flat_below
        is_flat &= relative_moves.max(axis=0) > TAKES_PART * lengths
        if is_flat.any():
            directions.append(columns[:, is_flat] @ fixed_random_vector(int(is_flat.sum())))
        return directions

    def directions_without_upward_curvature(self) -> list[Vector]:
        """All the eigenvectors whose eigenvalues are not clearly positive."""
        return list(self._directions.T[self._eigenvalues <= self._flat_below])

    def diagonal_magnitudes(self) -> Vector:
        return np.abs(self.point.H.matrix().diagonal())

    def deviations(self) -> Vector | None:
        return np.sqrt(self._directions**2 @ (1 / self._eigenvalues)) if self.is_definite else None

    def most_sensitive_direction(self) -> Vector:
        if not self.largest_curvature > 0:
            return super().most_sensitive_direction()
        weights = (fixed_random_vector(self.sizes.size) / self.sizes) @ self._directions
        least_curvature = max(WEAK_CURVATURE, self._flat_below) * self._norm
        v = self._directions @ (weights / np.maximum(np.abs(self._eigenvalues), least_curvature))
        return v / largest(v / self.sizes)
