"""Tests a Hessian from differences over the length of the standard errors, and measures it anew if it fails.

The error of a solver within a likelihood is a ripple on f. It is smooth over a short step, so the run sees no
noise. Yet its curvature can be many times that of the likelihood. Over the length of a standard error the
ripple is negligible. There the likelihood need not be a parabola, so H is replaced only if f is one.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from trustopt._core import DenseMatrix, Vector, is_finite
from trustopt._linalg.fixed_random import fixed_random_vector

LONG, LONGER = 2.0, 6.0
"""The lengths of the differences, in standard errors. The second is for a ripple that spoils the first."""
TOLERANCE, REFUTED = 0.1, 0.25
"""The test passes if the curvature is right to the first fraction. One that is off by the second is wrong."""
PARABOLIC = 0.1
"""f is a parabola if its curvature changes by less than this fraction from one length to twice that."""
LONGEST_MOVE = 0.5
"""As a fraction of a variable's size. If a standard error is longer than that, f may be no likelihood."""
CLEAR_OF_NOISE = 10.0
"""The known noise in a log-likelihood must be this many times below 1."""
PASSES = 3
"""Each measurement is along the conjugate directions of the last, which make the next one more accurate."""


class RippleTest:
    """`rise(s)` is f(x + s) − f(x), or NaN where f is undefined. H has only the variables that s moves."""

    def __init__(self, rise: Callable[[Vector], float], H: DenseMatrix, sizes: Vector, noise: float) -> None:
        self._rise, self._sizes = rise, sizes
        self._axes = _conjugate_axes(H) if CLEAR_OF_NOISE * noise < 1 else None

    def passes(self) -> bool:
        """Whether f rises as much as H predicts along two lines, as far as can be told in four calls."""
        if self._axes is None:
            return True
        mixture = fixed_random_vector(n := self._sizes.size)
        lines = [self._axes @ z / np.linalg.norm(z) for z in (mixture, mixture * np.cos(2 * np.arange(n)))]
        return not any(self._curvature(v, LONG) < 1 - TOLERANCE for v in lines[:n])

    def remeasured(self) -> DenseMatrix | None:
        """The Hessian of the parabola that f follows at long range. None if there is none, or it is H."""
        if (axes := self._axes) is None:
            return None
        if not any(abs(self._curvature(axis, LONG) - 1) > REFUTED for axis in axes.T):
            return None
        for length in LONG, LONGER:
            for _ in range(PASSES):
                curvatures = self._curvatures(axes, length)
                if (finer := _conjugate_axes(curvatures)) is None:
                    return None
                axes = axes @ finer
                if np.abs(curvatures - np.eye(len(axes))).max() < REFUTED:
                    break
            misses = (self._curvature(axis, t) - 1 for axis in axes.T for t in (length, 2 * length))
            if all(abs(miss) < PARABOLIC for miss in misses):
                inverse = np.linalg.inv(axes / self._sizes[:, None]) / self._sizes
                return inverse.T @ inverse
        return None

    def _curvature(self, v: Vector, length: float) -> float:
        """vᵀHv, by a central difference over this multiple of v."""
        s = length * v
        if (np.abs(s) > LONGEST_MOVE * self._sizes).any():
            return math.nan
        return (self._rise(s) + self._rise(-s)) / length**2

    def _curvatures(self, axes: DenseMatrix, length: float) -> DenseMatrix:
        """The Hessian in the coordinates of these axes."""
        matrix = np.diag([self._curvature(axis, length) for axis in axes.T])
        if not (matrix.diagonal() > 0).all():
            return matrix * math.nan
        for i, j in zip(*np.triu_indices(len(matrix), 1)):
            u, v, t = axes[:, i], axes[:, j], length / math.sqrt(2)
            mixed = self._curvature(u + v, t) - self._curvature(u - v, t)
            matrix[i, j] = matrix[j, i] = mixed / 4
        return matrix


def _conjugate_axes(H: DenseMatrix) -> DenseMatrix | None:
    """Columns that are conjugate, and one standard error long. None unless H is positive definite."""
    if not (H.size and is_finite(H)):
        return None
    upper, failed = dpotrf(H)
    return None if failed else dtrtri(upper)[0]
