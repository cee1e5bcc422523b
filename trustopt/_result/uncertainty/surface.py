"""Errors on the surface of the active constraints.

Each independent constraint eliminates one variable, which leaves a basis Z of the directions along the
surface (Nocedal and Wright, section 15.3). In the place of H⁻¹ comes Z(ZᵀHZ)⁻¹Zᵀ, where H is the Hessian of
the Lagrangian, or the JᵀJ of a fit.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from trustopt._core import DenseMatrix, Matrix, Vector, is_finite, to_dense
from trustopt._core.box import Mask
from trustopt._objectives.jacobians import Regression
from trustopt._result.uncertainty.decomposition import (
    Decomposition,
    of_hessian,
    of_jacobian,
    require_entries_fit,
)
from trustopt._result.uncertainty.dense import FLAT, DenseInverse

REDUNDANT = 1e-7
"""A constraint whose normal is within this angle of the others' adds nothing. Differences give no better."""


@dataclass(frozen=True)
class Surface:
    """The active constraints at a solution. It holds only arrays, so that a pickle can keep its fields."""

    normals: Matrix
    """The gradient of each, as a row."""
    sizes: Vector
    """The variables' typical sizes."""
    equations: int | None = None
    """The number of rows, at the top, that are equations. None if all are taken for such."""

    def without_inequalities(self) -> "Surface":
        return replace(self, normals=self.normals[: self.equations])

    def held_by_inequalities(self, free: Mask) -> Mask:
        """The `free` variables that the inequalities leave no room, though the equations would."""
        held = np.zeros(free.size, bool)
        if self.equations is not None and self.normals.shape[0] > self.equations and free.any():
            held[free] = self.without_inequalities().basis(free).any(axis=1) & ~self.basis(free).any(axis=1)
        return held

    def basis(self, free: Mask) -> DenseMatrix:
        """Z, for the `free` variables. Each column moves one variable that was not eliminated."""
        require_entries_fit(n := int(np.count_nonzero(free)))
        sizes = self.sizes[free]
        A = to_dense(self.normals)[:, free] * sizes
        lengths = np.linalg.norm(A, axis=1)
        A = A[lengths != 0] / lengths[lengths != 0, None]
        if not is_finite(A):
            return np.full((n, n), np.nan)
        if not A.size:
            return np.eye(n)
        R, order = linalg.qr(A, mode="r", pivoting=True, check_finite=False)
        rank = int(np.count_nonzero(np.abs(R.diagonal()) > REDUNDANT))
        eliminated = -linalg.solve_triangular(R[:rank, :rank], R[:rank, rank:], check_finite=False)
        eliminated[np.abs(eliminated) < FLAT] = 0.0
        Z = np.empty((n, n - rank))
        Z[order] = np.vstack((eliminated, np.eye(n - rank)))
        return Z * sizes[:, None]

    def of_hessian(self, W: Matrix, error: float, free: Mask) -> Decomposition:
        """`error` is the relative accuracy of W."""
        Z, block = self.basis(free), W[free][:, free]
        reduced, terms = Z.T @ (block @ Z), np.einsum("ik,ik->k", np.abs(Z), abs(block) @ np.abs(Z))
        # Where the terms of a curvature cancel, what is left is their error, and the direction is flat.
        is_flat = np.abs(reduced.diagonal()) <= max(error, FLAT) * terms
        reduced[np.ix_(is_flat, is_flat)] = 0.0
        if not reduced.size:
            return _along(Z, DenseInverse.unknown(0))
        return _along(Z, of_hessian((reduced + reduced.T) / 2, error, np.ones(len(reduced), bool)))

    def of_jacobian(self, fit: Regression, free: Mask) -> Decomposition:
        Z = self.basis(free)
        J = to_dense(fit.J @ np.eye(free.size)[:, free])
        reduced, terms = J @ Z, np.linalg.norm(np.abs(J) @ np.abs(Z), axis=0)
        reduced[:, np.linalg.norm(reduced, axis=0) <= max(fit.error, FLAT) * terms] = 0.0
        return _along(Z, of_jacobian(fit._replace(J=reduced), np.ones(Z.shape[1], bool)))


def _along(Z: DenseMatrix, reduced: Decomposition) -> DenseInverse:
    """The inverse for the variables themselves. One that moves with an undetermined direction is so too."""
    if not is_finite(Z):
        return DenseInverse.unknown(len(Z))
    inverse, moves = Z @ reduced.matrix() @ Z.T, Z != 0
    return DenseInverse(
        (inverse + inverse.T) / 2,
        moves @ reduced.undetermined,
        moves @ reduced.downhill,
        reduced.is_noisy,
        reduced.flat_directions,
    )
