"""The directions of the differences: the variables, or the eigenvectors of a Hessian or of JᵀJ.

Along the variables, every second difference has an error in step with the largest curvature, which swamps
the smallest in a narrow valley. Along the eigenvectors, each has an error in step with its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trustopt._core import Matrix, Vector
from trustopt._core.box import Box
from trustopt._objectives.differences.noise import Evaluate
from trustopt._objectives.differences.stencils import Indices, Neighbourhood

ROOM = 1e-2
"""A variable is mixed with others only while it is this share of its size away from its bounds."""


@dataclass(frozen=True)
class Axes:
    """Coordinates z in which the point is all ones, and a move of 1 changes some variable by its size."""

    vectors: Matrix
    inverse: Matrix
    curvatures: Vector | None
    """Along each of the vectors, if they are known."""

    @classmethod
    def of(cls, H: Matrix, x: Vector, sizes: Vector, domain: Box) -> Axes:
        """The eigenvectors of a Hessian."""
        root = np.sqrt(np.abs(H.diagonal()))
        mixed = _mixable(root, x, sizes, domain)
        rotation = np.linalg.eigh(H[np.ix_(mixed, mixed)] / root[mixed] / root[mixed, None])[1]
        vectors, inverse = _rotated(rotation, root, mixed, sizes)
        return cls(vectors, inverse, np.abs(np.sum(vectors * (H @ vectors), axis=0)))

    @classmethod
    def of_jacobian(cls, J: Matrix, x: Vector, sizes: Vector, domain: Box) -> Axes:
        """The right singular vectors of a Jacobian that has at least as many rows as columns."""
        lengths = np.linalg.norm(J, axis=0)
        mixed = _mixable(lengths, x, sizes, domain)
        rotation = np.linalg.svd(J[:, mixed] / lengths[mixed], full_matrices=False)[2].T
        return cls(*_rotated(rotation, lengths, mixed, sizes), None)

    def around(self, evaluate: Evaluate, domain: Box, x: Vector, value: Vector) -> Neighbourhood | None:
        """The function in these coordinates; None if x has come too near a bound for them."""
        ahead, behind = (
            np.array([domain.longest(x, v) for v in side.T]) for side in (self.vectors, -self.vectors)
        )
        mixes = np.count_nonzero(self.vectors, axis=0) > 1
        if (np.minimum(ahead, behind)[mixes] < ROOM / 10).any():
            return None

        def in_coordinates(points: Sequence[Vector]) -> Matrix:
            return evaluate([domain.project(x + self.vectors @ (z - 1)) for z in points])

        share = np.where(mixes, 0.5, 1.0)  # A mixed difference moves along two vectors at once.
        return Neighbourhood(
            in_coordinates, Box(1 - share * behind, 1 + share * ahead), np.ones(x.size), value
        )


def _mixable(root: Vector, x: Vector, sizes: Vector, domain: Box) -> Indices:
    """The variables that have an effect, and room to move."""
    return np.flatnonzero((root > 0) & (np.minimum(x - domain.lower, domain.upper - x) > ROOM * sizes))


def _rotated(rotation: Matrix, root: Vector, mixed: Indices, sizes: Vector) -> tuple[Matrix, Matrix]:
    """The axes and their inverse, from a rotation of the `mixed` variables, each scaled by its `root`."""
    vectors, inverse, block = np.eye(sizes.size), np.eye(sizes.size), np.ix_(mixed, mixed)
    vectors[block], inverse[block] = rotation / root[mixed, None], rotation.T * root[mixed]
    lengths = np.abs(vectors / sizes[:, None]).max(axis=0)
    return vectors / lengths, inverse * lengths[:, None]
