"""An estimate of second derivatives from the change in the gradient."""

import numpy as np

from trustopt._core import Matrix, Vector, require_dense_fits

LEAST_CURVATURE = 0.2
"""Powell's damping keeps the curvature along a step above this fraction of what it was."""
FEW_VARIABLES, LEAST_SCALING = 10, 0.5
"""With more variables, a step that shows less curvature scales the whole matrix down, by at most this."""
LEAST_COSINE = 0.05
"""The rank-one update divides by the cosine between the step and what the matrix has missed."""


class DampedBFGS:
    """The BFGS update with Powell's damping (Nocedal and Wright, 2006, Procedure 18.2), or SR1 where safe.

    It has no matrix until a gradient has changed, so linear functions never get one.
    """

    def __init__(self) -> None:
        self.matrix: Matrix | None = None

    def update(self, s: Vector, change: Vector, sizes: Vector) -> None:
        """Take in the `change` in the gradient over the step s."""
        if not (change.any() and s.any() and np.isfinite(change).all()):
            return
        if self.matrix is None:
            require_dense_fits(s.size)
            self.matrix = np.diag(np.linalg.norm(change * sizes) / np.linalg.norm(s / sizes) / sizes**2)
        image = self.matrix @ s
        assumed, seen = float(s @ image), float(s @ change)
        if not assumed > 0:
            return
        if s.size > FEW_VARIABLES and 0 < seen < assumed:
            # BFGS is slow to forget a curvature that is too large, one direction at a time (Al-Baali, 1998).
            factor = max(seen / assumed, LEAST_SCALING)
            self.matrix, image, assumed = factor * self.matrix, factor * image, factor * assumed
        missing = change - image
        least = LEAST_COSINE * np.linalg.norm(missing * sizes) * np.linalg.norm(s / sizes)
        if s.size >= FEW_VARIABLES and missing @ s > least:
            # The symmetric rank-one update keeps what earlier steps have shown. Here it only adds curvature.
            self.matrix = self.matrix + np.outer(missing, missing / (missing @ s))
            return
        if seen < LEAST_CURVATURE * assumed:
            share = (1 - LEAST_CURVATURE) * assumed / (assumed - seen)
            change, seen = share * change + (1 - share) * image, LEAST_CURVATURE * assumed
        self.matrix = self.matrix + np.outer(change, change / seen) - np.outer(image, image / assumed)
