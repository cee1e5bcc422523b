"""What central differences have measured at one point. Second differences reuse it."""

from typing import NamedTuple

from trustopt._core import Vector
from trustopt._objectives.differences.axes import Axes
from trustopt._objectives.differences.stencils import Neighbourhood, Stencil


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
