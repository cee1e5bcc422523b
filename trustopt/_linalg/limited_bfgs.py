"""The limited-memory BFGS matrix: a positive diagonal, updated with the latest pairs (s, y).

Source: Nocedal and Wright, "Numerical Optimization" (2006), section 7.2. The pairs are kept in blocks, each
in the compact form of Byrd, Nocedal and Schnabel (1994), so that a long memory costs few NumPy calls.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dgemv
from scipy.linalg.lapack import dgetrf, dgetrs

from trustopt._core import DenseMatrix, Hessian, Vector
from trustopt._core.box import Mask


class Block(NamedTuple):
    """Consecutive steps s and changes y in the gradient, as rows. Each pair is scaled so that sᵀy = 1."""

    S: DenseMatrix
    Y: DenseMatrix
    inverse_triangle: DenseMatrix
    """The inverse of the upper triangle of SYᵀ."""


class Pairs:
    """The latest pairs. A stored number is never overwritten, so a matrix built on `blocks` stays valid."""

    BLOCKS = 5
    """When this many are full, the oldest block is dropped."""

    def __init__(self, most: int) -> None:
        self._block_size = max(most // self.BLOCKS, 1)
        self.blocks: tuple[Block, ...] = ()

    def latest(self) -> tuple[Vector, Vector] | None:
        return (self.blocks[-1].S[-1], self.blocks[-1].Y[-1]) if self.blocks else None

    def unexplained(self, y: Vector) -> Vector:
        """The part of y that the pairs leave to the diagonal: the result of the recursion's first loop."""
        rest = y.copy()
        for S, Y, inverse in reversed(self.blocks):
            rest = _plus_rows(rest, -inverse.dot(S.dot(rest)), Y)
        return rest

    def append(self, s: Vector, y: Vector, sy: float) -> None:
        size = self._block_size
        k = len(self.blocks[-1].S) % size if self.blocks else 0
        if k == 0:
            self._storage = Block(np.empty((size, s.size)), np.empty((size, s.size)), np.eye(size))
        S, Y, inverse = self._storage
        np.multiply(s, sy**-0.5, out=S[k])
        np.multiply(y, sy**-0.5, out=Y[k])
        inverse[:k, k] = -inverse[:k, :k] @ (S[:k] @ Y[k])
        older = self.blocks[:-1] if k else self.blocks[1 - self.BLOCKS :]
        self.blocks = (*older, Block(S[: k + 1], Y[: k + 1], inverse[: k + 1, : k + 1]))


class LimitedMemoryHessian(Hessian):
    """The matrix B. `solve` is cheap. The first product `B @ v` costs as much as one solve for each pair."""

    def __init__(self, inverse_diagonal: Vector, blocks: tuple[Block, ...], sizes: Vector) -> None:
        super().__init__(inverse_diagonal.size, _product(inverse_diagonal, blocks))
        self.inverse_diagonal, self._blocks = inverse_diagonal, blocks
        """The inverse of the diagonal matrix that the pairs update."""
        self.sizes = sizes
        """The typical magnitudes of the variables."""

    def solve(self, r: Vector, free: Mask | None = None) -> Vector:
        """B⁻¹r, by the two-loop recursion. With `free`, only those rows and columns of B⁻¹ are used."""
        z = r.copy() if free is None else r * free
        weights = []
        for S, Y, inverse in reversed(self._blocks):
            weights.append(inverse.dot(S.dot(z)))
            z = _plus_rows(z, -weights[-1], Y)
        z *= self.inverse_diagonal
        for (S, Y, inverse), weight in zip(self._blocks, reversed(weights)):
            z = _plus_rows(z, (weight - Y.dot(z)).dot(inverse), S)
        if free is not None:
            z *= free
        return z

    def without_pairs(self) -> "LimitedMemoryHessian":
        """The diagonal alone: it has the magnitude of B, and its products are cheap."""
        return LimitedMemoryHessian(self.inverse_diagonal, (), self.sizes)


def _plus_rows(z: Vector, weights: Vector, rows: DenseMatrix) -> Vector:
    """z + weights @ rows, in z's own memory."""
    return dgemv(1.0, rows.T, weights, 1.0, z, overwrite_y=True)


def _product(inverse_diagonal: Vector, blocks: tuple[Block, ...]) -> Callable[[Vector], Vector]:
    """v → Bv, by equation (7.29) of Nocedal and Wright. Its small matrix is factored on the first call."""
    prepared: list[tuple[DenseMatrix, DenseMatrix, DenseMatrix, DenseMatrix, NDArray[np.int32]]] = []

    def product(v: Vector) -> Vector:
        if not blocks:
            return v / inverse_diagonal
        if not prepared:
            S, Y = np.vstack([block.S for block in blocks]), np.vstack([block.Y for block in blocks])
            L = np.tril(S @ Y.T, -1)
            factors, pivots, _ = dgetrf((S / inverse_diagonal) @ S.T + L @ L.T)
            prepared.append((S, Y, L, factors, pivots))
        S, Y, L, factors, pivots = prepared[0]
        along_y = Y @ v
        weights = dgetrs(factors, pivots, S @ (v / inverse_diagonal) + L @ along_y)[0]
        return (v - weights @ S) / inverse_diagonal + (along_y - weights @ L) @ Y

    return product


@dataclass(frozen=True)
class ModelNorm:
    """The metric B/unit: a region with the shape of the model's own level sets.

    `unit` is a change in f. It stays the same for a whole run, so that the radius is a pure number.
    """

    B: LimitedMemoryHessian
    unit: float

    def solve(self, r: Vector) -> Vector:
        return self.B.solve(r) * self.unit

    def apply(self, s: Vector) -> Vector:
        return self.B @ s / self.unit
