"""A BFGS matrix of a few pairs, with the means to lower its quadratic within a box.

B = θI − WᵀN⁻¹W, where the rows of W are the pairs. Woodbury's formula solves with B on any face of the box,
from the small matrix WWᵀ of the free columns. A change of face updates that by the columns that change.

Source: Byrd, Lu, Nocedal and Zhu, "A limited memory algorithm for bound constrained optimization" (1995).
"""

import numpy as np
from scipy.linalg.blas import ddot, dgemv
from scipy.linalg.lapack import dgesv

from trustopt._core import DenseMatrix, Vector
from trustopt._core.box import Box, Mask

PAIRS = 4
"""More pairs save few products, and each is read four times in every iteration."""
MOST_FACES = 10
"""The most faces on which one move is solved for."""
LOSS_BY_PROJECTION = 0.3
"""A projection may lose this fraction of the decrease. Beyond it, the other variables must make up."""


class BoxBFGS:
    """B for the latest pairs (s, y), in variables that are scaled to curvatures of about 1."""

    def __init__(self, free: Mask) -> None:
        self._rows, self._count = np.empty((2 * PAIRS, free.size)), 0
        """Each s and then its y, scaled so that sᵀy = 1. The newest pair takes the place of the oldest."""
        self.curvature = 1.0
        """θ. It is sᵀy/sᵀs for the last pair, since the usual yᵀy/sᵀy would follow the stiffest direction."""
        self._free, self._ones_where_free = free, free.astype(float)
        self._free_gram = np.zeros((2 * PAIRS, 2 * PAIRS))
        self._with_steps = np.zeros((2 * PAIRS, 2 * PAIRS))
        """The products of each s with itself and with the earlier rows, as a symmetric matrix."""

    @property
    def _W(self) -> DenseMatrix:
        return self._rows[: 2 * self._count]

    def append(self, s: Vector, y: Vector, sy: float) -> None:
        """Takes in a pair with sᵀy > 0, in which only free variables have moved."""
        i, self._count = 2 * (self._count % PAIRS), self._count + 1
        W, gram, products = self._W, self._free_gram, self._with_steps
        s, y, k = np.multiply(s, sy**-0.5, out=W[i]), np.multiply(y, sy**-0.5, out=W[i + 1]), len(W)
        gram[i, :k] = gram[:k, i] = products[i, :k] = products[:k, i] = W.dot(s)
        gram[i + 1, :k] = gram[:k, i + 1] = W.dot(self.on_face(y))
        products[i + 1] = products[:, i + 1] = 0.0
        self.curvature = 1 / products[i, i]

    def set_face(self, free: Mask) -> None:
        if (changed := np.flatnonzero(free != self._free)).size:
            columns, k = self._W.take(changed, axis=1), len(self._W)
            self._ones_where_free[changed] = is_freed = free[changed]
            self._free_gram[:k, :k] += (columns * (2.0 * is_freed - 1)) @ columns.T
        self._free = free

    def on_face(self, v: Vector) -> Vector:
        """v, with 0 for the held variables."""
        return v * self._ones_where_free

    def move(self, x: Vector, g: Vector, box: Box) -> tuple[Vector, bool]:
        """A point that lowers the quadratic with the gradient g at x, and whether a bound was in the way.

        g must be 0 off the face. The point is the projection of the minimizer on the face. But where B is
        stiff, as for a penalty on the sum of x, a projection undoes the gain. The variables that it has cut
        short then stay on their bounds, and the others are solved for again.
        """
        W, theta, k = self._W, self.curvature, len(self._W)
        middle = self._with_steps[:k, :k] / theta
        middle.flat[k + 1 :: 2 * (k + 1)] = -1.0
        system, right = middle - self._free_gram[:k, :k] / theta, W.dot(g) / -theta
        best, most = None, 0.0
        stopped, stops = np.empty(0, np.intp), np.empty(0)
        for _ in range(MOST_FACES if k else 0):
            move = dgemv(1 / theta, W.T, dgesv(system, right)[2], -1 / theta, g)
            move *= self._ones_where_free
            to_stops = stops - x[stopped]
            pull = theta * float((move[stopped] - to_stops) @ to_stops)
            move[stopped] = to_stops
            decrease, target = (pull - ddot(g, move)) / 2, np.add(x, move, out=move)
            target[stopped] = stops
            if not decrease > most:
                break
            cut = np.flatnonzero((target < box.lower) | (target > box.upper))
            if not cut.size:
                return target, stopped.size > 0
            columns, wanted = W.take(cut, axis=1), target[cut]
            target[cut] = bounds = np.minimum(np.maximum(wanted, box.lower[cut]), box.upper[cut])
            coupled = columns.dot(excess := wanted - bounds)
            loss = (theta * ddot(excess, excess) - coupled.dot(dgesv(middle, coupled)[2])) / 2
            if decrease - loss > most:
                best, most = target, decrease - loss
            if loss < LOSS_BY_PROJECTION * decrease:
                break
            stopped, stops = np.append(stopped, cut), np.append(stops, bounds)
            system += columns @ columns.T / theta
            right += columns.dot(bounds - x[cut] + g[cut] / theta)
        return box.project(x - g / theta) if best is None else best, True
