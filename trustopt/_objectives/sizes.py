"""The typical size of each variable, by which steps, differences and accuracy are measured."""

import numpy as np

from trustopt._core import Vector


class Sizes:
    """The one owner of the sizes, for one run. Other parts read `typical`, and ask for changes here."""

    def __init__(self, x0: Vector) -> None:
        self.largest: Vector = np.abs(x0)
        """The largest |x| among the points that the run has accepted."""
        self.floor: Vector = (x0 == 0).astype(float)
        """What stands in for the size of a variable near 0."""
        self.typical: Vector = np.maximum(self.largest, self.floor)

    def at(self, x: Vector) -> Vector:
        """The sizes at one point: |x|, but no less than a hundredth of the typical size."""
        return np.maximum(np.abs(x), self.typical / 100)

    def visit(self, x: Vector) -> None:
        """Take in a point of the run itself: never a probe or a difference."""
        self.largest = np.maximum(self.largest, np.abs(x))
        self.typical = np.maximum(self.largest, self.floor)

    def revise(self, *, floor: Vector | None = None, cap: Vector | None = None) -> None:
        """Replace the floors by better ones, or forget sizes above `cap`, which the run has left behind."""
        self.floor = self.floor if floor is None else floor
        self.largest = self.largest if cap is None else np.minimum(self.largest, cap)
        self.typical = np.maximum(self.largest, self.floor)
