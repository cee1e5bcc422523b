"""The directions of the differences: the variables, or the eigenvectors of a Hessian or of JᵀJ.

Along the variables, the error of every second difference is proportional to the largest curvature, which
swamps the smallest in a narrow valley. Along the eigenvectors, each error is proportional to its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trustopt._core import DenseMatrix, Indices, Vector
from trustopt._core.box import Box
from trustopt._objectives.differences.noise import Evaluate
from trustopt._objectives.differences.stencils import Neighbourhood

LEAST_ROOM = 1e-2
"""A variable joins in the rotation only if it is this fraction of its size away from its bounds."""


@dataclass(frozen=True)
class Axes:
    """Rotated coordinates. In them the point is all ones, and a move of 1 moves some variable by its size.

    So the rules that choose a step for a variable serve for these coordinates too.
    """

    vectors: DenseMatrix
    """The directions, as columns."""
    inverse: DenseMatrix
    curvatures: Vector | None
    """Along each of the vectors, if they are known."""

    @classmethod
    def of_hessian(cls, H: DenseMatrix, x: Vector, sizes: Vector, domain: Box) -> Axes:
        """The eigenvectors of a Hessian that is scaled to a unit diagonal."""
        root = np.sqrt(np.abs(H.diagonal()))
        rotating = _rotating_variables(root, x, sizes, domain)
        rotation = np.linalg.eigh(H[np.ix_(rotating, rotating)] / root[rotating] / root[rotating, None])[1]
        vectors, inverse = _rotated(rotation, root, rotating, sizes)
        return cls(vectors, inverse, np.abs(np.sum(vectors * (H @ vectors), axis=0)))

    @classmethod
    def of_jacobian(cls, J: DenseMatrix, x: Vector, sizes: Vector, domain: Box) -> Axes:
        """The right singular vectors of a Jacobian that has at least as many rows as columns."""
        lengths = np.linalg.norm(J, axis=0)
        rotating = _rotating_variables(lengths, x, sizes, domain)
        rotation = np.linalg.svd(J[:, rotating] / lengths[rotating], full_matrices=False)[2].T
        return cls(*_rotated(rotation, lengths, rotating, sizes), None)

    def around(self, evaluate: Evaluate, domain: Box, x: Vector, value: Vector) -> Neighbourhood | None:
        """The function in these coordinates; None if x has come too near a bound for them."""
        ahead = np.array([domain.longest(x, v) for v in self.vectors.T])
        behind = np.array([domain.longest(x, -v) for v in self.vectors.T])
        is_rotated = np.count_nonzero(self.vectors, axis=0) > 1
        if (np.minimum(ahead, behind)[is_rotated] < LEAST_ROOM / 10).any():
            return None

        def in_coordinates(points: Sequence[Vector]) -> DenseMatrix:
            return evaluate([domain.project(x + self.vectors @ (z - 1)) for z in points])

        usable = np.where(is_rotated, 0.5, 1.0)  # A second difference moves along two at once.
        return Neighbourhood(
            in_coordinates, Box(1 - usable * behind, 1 + usable * ahead), np.ones(x.size), value
        )


def _rotating_variables(root: Vector, x: Vector, sizes: Vector, domain: Box) -> Indices:
    """The variables that have an effect, and room to move."""
    return np.flatnonzero((root > 0) & (np.minimum(x - domain.lower, domain.upper - x) > LEAST_ROOM * sizes))


def _rotated(
    rotation: DenseMatrix, root: Vector, rotating: Indices, sizes: Vector
) -> tuple[DenseMatrix, DenseMatrix]:
    """The axes and their inverse, from a rotation of the `rotating` variables, each scaled by its `root`."""
    vectors, inverse, block = np.eye(sizes.size), np.eye(sizes.size), np.ix_(rotating, rotating)
    vectors[block], inverse[block] = rotation / root[rotating, None], rotation.T * root[rotating]
    lengths = np.abs(vectors / sizes[:, None]).max(axis=0)
    return vectors / lengths, inverse * lengths[:, None]
