"""Looks for negative curvature among directions that have some entries of a given sign.

A matrix S is copositive if dᵀSd ≥ 0 for every d ≥ 0. To decide that is NP-hard, so only a small matrix is
searched in full.
"""

from itertools import combinations

import numpy as np

from trustopt._core import DenseMatrix, Vector
from trustopt._core.box import Mask

LARGEST_ENUMERATED = 13
"""The 2¹³ principal submatrices of that order take a tenth of a second."""
DESCENT_STEPS = 300
ROUNDING_IN_CURVATURE = 1e-8
"""A curvature within this of 0, in a matrix with a unit diagonal, may be rounding."""


def negative_curvature_in_cone(H: DenseMatrix, signed: Mask) -> Vector | None:
    """A direction d with d[signed] ≥ 0 and dᵀHd < 0, or None if none is found.

    H must be positive semidefinite in the other variables. They are eliminated: each d[signed] gets the
    values of theirs that minimize the curvature, which leaves the Schur complement S.
    """
    root = np.sqrt(np.abs(H.diagonal()))
    root[root == 0] = np.sqrt(np.abs(H).max()) or 1.0
    H, free = H / root / root[:, None], ~signed
    coupling = H[np.ix_(free, signed)]
    regularized = H[np.ix_(free, free)] + ROUNDING_IN_CURVATURE * np.eye(free.sum())
    response = -np.linalg.lstsq(regularized, coupling)[0]
    S = H[np.ix_(signed, signed)] + coupling.T @ response
    if np.linalg.eigvalsh(S)[0] >= -ROUNDING_IN_CURVATURE:
        return None
    useful = (S < 0).any(axis=1)  # A variable whose row is not negative anywhere can only add curvature.
    search = _by_submatrices if useful.sum() <= LARGEST_ENUMERATED else _by_descent
    if (part := search(S[np.ix_(useful, useful)])) is None:
        return None
    d = np.zeros(signed.size)
    d[signed.nonzero()[0][useful]] = part
    d[free] = response @ d[signed]
    return d / root


def _by_submatrices(S: DenseMatrix) -> Vector | None:
    """The exact test of Kaplan (2000).

    S is copositive unless a principal submatrix has a negative eigenvalue with a positive eigenvector. In
    the smallest such submatrix, that eigenvalue is the least.
    """
    n = len(S)
    for order in range(1, n + 1):
        subsets = np.array(list(combinations(range(n), order)))
        values, vectors = np.linalg.eigh(S[subsets[:, :, None], subsets[:, None, :]])
        least = vectors[:, :, 0]
        curvatures = np.where((least > 0).all(axis=1) | (least < 0).all(axis=1), values[:, 0], 0.0)
        if curvatures[best := curvatures.argmin()] < -ROUNDING_IN_CURVATURE:
            d = np.zeros(n)
            d[subsets[best]] = np.abs(least[best])
            return d
    return None


def _by_descent(S: DenseMatrix) -> Vector | None:
    """Projected gradient descent of dᵀSd on the unit sphere, from every axis at once."""
    starts, step = np.eye(len(S)), 0.9 / np.linalg.norm(S, 2)
    for _ in range(DESCENT_STEPS):
        images = S @ starts
        curvatures = np.sum(starts * images, axis=0)
        if curvatures[best := curvatures.argmin()] < -ROUNDING_IN_CURVATURE:
            return starts[:, best]
        starts = np.maximum(starts - step * images, 0.0)
        starts /= np.linalg.norm(starts, axis=0)
    return None
