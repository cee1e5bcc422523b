"""A growing subspace, on which a large subproblem becomes a small dense one."""

from math import inf

import numpy as np
from scipy.linalg import block_diag

from trustopt._core import Exit, Matrix, Vector
from trustopt._linalg.secular import diagonal_decrease, solve_diagonal
from trustopt._linalg.space import Space, finite

LEAST_INDEPENDENT_PART = 1e-14
"""If orthogonalization leaves this little of a unit vector, what is left is rounding."""


class Subspace:
    """The span of some vectors of a `Space`: an M-orthonormal basis, and H on it. Each costs one product."""

    def __init__(self, space: Space, *vectors: Vector) -> None:
        self._space, self._width = space, space.n + space.offset
        self._rows = np.empty((4, self._width + space.n))
        """Each holds a vector and then its product with H. The last rows are spare."""
        self.projection = np.empty((0, 0))
        """H on the subspace."""
        for v in vectors:
            self.add(v)

    def __len__(self) -> int:
        return len(self.projection)

    @property
    def basis(self) -> Matrix:
        return self._rows[: len(self), : self._space.n]

    @property
    def images(self) -> Matrix:
        return self._rows[: len(self), self._width :]

    @property
    def _duals(self) -> Matrix:
        return self._rows[: len(self), self._space.offset : self._width]

    def coordinates(self, s: Vector) -> Vector:
        """The coordinates of the point of the subspace that is nearest to s."""
        return self._duals @ s

    def leftover(self, r: Vector) -> Vector:
        """The part of a dual that the subspace cannot see. Of a gradient, it is the solution's residual."""
        return r - (self.basis @ r) @ self._duals

    def add(self, v: Vector) -> bool:
        """Widen the subspace to hold v. False if it holds v already."""
        space, k = self._space, len(self)
        if k == space.n or not 0 < (length := space.norm(v)) < inf:
            return False
        # The second pass removes what rounding left in the first.
        v = space.lift(self.leftover(self.leftover(space.dual(v) / length)))
        if (length := space.norm(v)) <= LEAST_INDEPENDENT_PART:
            return False
        if k == len(self._rows):
            self._rows = np.vstack((self._rows, self._rows))
        v = v / length
        np.concatenate((v, space.product(v)), out=self._rows[k])
        self.projection = np.pad(self.projection, (0, 1))
        self.projection[k] = self.projection[:, k] = self.basis @ self.images[k]
        return True

    def restart(self, first: int, kept: list[Vector]) -> None:
        """Keep only the `first` vectors, and the span of those with the `kept` coordinates."""
        Q = block_diag(np.eye(first), np.linalg.qr(np.column_stack(kept)[first:])[0].T)
        self._rows[: len(Q)] = Q @ self._rows[: len(self)]
        self.projection = Q @ self.projection @ Q.T

    def minimize(self, g: Vector, radius: float) -> tuple[Vector, float, Exit, float]:
        """The best step for the gradient g, its decrease, its kind and its multiplier."""
        if not len(self):
            return self._space.zero(), 0.0, Exit.INTERIOR, 0.0
        finite(self.projection.trace())
        w, vectors = np.linalg.eigh(self.projection)
        a = (self.basis @ g) @ vectors
        y, multiplier, exit = solve_diagonal(w, a, radius)
        s = (vectors @ y) @ self._rows[: len(self), : self._width]
        return s, diagonal_decrease(w, a, y), exit, multiplier
