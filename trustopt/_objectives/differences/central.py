"""What central differences have measured at one point. Second differences reuse it."""

from typing import NamedTuple

import numpy as np

from trustopt._core import DenseMatrix, Vector
from trustopt._objectives.differences.axes import Axes
from trustopt._objectives.differences.stencils import Neighbourhood, Stencil, norms


class CentralDifferences(NamedTuple):
    x: Vector
    around: Neighbourhood
    stencil: Stencil
    axes: Axes | None
    """The directions of the differences, or None if they are the variables themselves."""
    noise: float
    """The norm of the error in the function's values."""
    error: float
    """The error of second derivatives from this stencil, as a fraction of the largest of them."""

    def errors_along_axes(self, J: DenseMatrix) -> tuple[Vector, Vector]:
        """The error of the slope along each axis, and the length of J that it is a fraction of.

        That length is what the slope would be if the variables' effects did not cancel.
        """
        assert self.axes is not None
        lengths = norms(self.axes.vectors.T * np.linalg.norm(J, axis=0))
        return np.where(lengths > 0, self.noise / np.abs(self.stencil.first) / lengths, 0.0), lengths

    def curvature_error(self, J: DenseMatrix, r: Vector) -> float:
        """What noise along the axes leaves in a fit's Hessian, if that is scaled to a unit diagonal."""
        if self.axes is None:
            return 0.0
        return float(self.errors_along_axes(J)[0].max() ** 2 * max(np.linalg.norm(r) / self.noise, 1.0))
