"""The typical size of each variable, by which steps, differences and accuracy are measured."""

import numpy as np

from trustopt._core import Vector
from trustopt._core.box import Mask

SHORT_WAY = 1e-4
"""A variable that has moved by less than this fraction of its value may be mostly an offset."""
LEAST_SCALE = 1e-3
"""No variable is taken to act over less than this fraction of the way that it has come. A finer scale belongs
to a place that the run has left, such as a pole or a point with no curvature."""


class Sizes:
    """Keeps the sizes for one run. Other parts read `typical`, and change it only by these methods.

    A variable's typical size is the largest magnitude that it has had, but no less than its floor.
    """

    def __init__(self, x0: Vector) -> None:
        self._start = x0
        """Where the run began, or last began again."""
        self._has_left = np.zeros(x0.size, bool)
        self.largest: Vector = np.abs(x0)
        """The largest |x| among the points that the run has accepted."""
        self.floor: Vector = (x0 == 0).astype(float)
        """The least size of each variable. One that starts at 0 gets 1, until more is known."""
        self.typical: Vector = np.maximum(self.largest, self.floor)
        self.narrowing: Vector | float = 1.0
        """The distance over which each variable acts, as a fraction of its size. It is below 1 once a probe
        or a difference has found the variable to be like a date: a large offset plus a small part."""
        self.orders_tested: set[float] = set()
        """The orders of magnitude whose variables have had their narrowing measured by the gradient."""
        self.rounded_share: Vector | float = 1.0
        """The share of each variable's value that f's arithmetic rounds. It is below 1 once differences have
        found that f first subtracts the variable's offset, which is exact."""
        self.restarts = 0
        """How often all earlier sizes were forgotten. A part that keeps scales of its own watches this."""
        self._visits_since_restart = 0

    def restart(self, x: Vector, at_zero: Vector, narrowing: Vector | float = 1.0) -> None:
        """Take the sizes of a run that starts at x. `at_zero` has those of the variables that are 0."""
        self.largest, self.narrowing = np.abs(x), np.minimum(self.narrowing, narrowing)
        self._start, self._has_left = x, np.zeros(x.size, bool)
        self.orders_tested.clear()
        self.restarts += 1
        self.revise(floor=np.where(x == 0, at_zero, 0.0))
        self._visits_since_restart = 0

    @property
    def has_just_restarted(self) -> bool:
        """Whether the run is at its first point after a restart."""
        return self.restarts > 0 and self._visits_since_restart == 1

    def at(self, x: Vector) -> Vector:
        """The sizes at one point: |x|, but no less than a hundredth of the typical size."""
        return np.maximum(np.abs(x), self.typical / 100)

    def visit(self, x: Vector) -> None:
        """Update the sizes for a point that the run has accepted. Probes and differences do not count."""
        self._visits_since_restart += 1
        self.largest = np.maximum(self.largest, np.abs(x))
        self.typical = np.maximum(self.largest, self.floor)
        if self._visits_since_restart == 1:
            self._start = x  # The run holds this array anyway.
        if self._visits_since_restart in (2, 4, 8):
            self._has_left = ~self.has_hardly_moved(x)
        if isinstance(self.narrowing, np.ndarray):
            self.narrowing = np.maximum(self.narrowing, self.least_narrowing(x))

    def has_hardly_moved(self, x: Vector) -> Mask:
        """The variables that are still next to their start. Early points count too, since some come back."""
        return (np.abs(x - self._start) < SHORT_WAY * np.abs(x)) & ~self._has_left

    def least_narrowing(self, x: Vector) -> Vector:
        """The least narrowing that is plausible, after the way from the start to x."""
        return np.fmin(LEAST_SCALE * np.abs(x - self._start) / self.typical, LEAST_SCALE)

    def widen(self, least: Vector) -> None:
        """Raise the sizes to those on which f is seen to change, where x itself was too small to tell."""
        self.largest = np.maximum(self.largest, least)
        self.typical = np.maximum(self.largest, self.floor)

    def narrow(self, narrowing: Vector) -> None:
        """Note that variables act over no more than these fractions of their sizes."""
        self.narrowing = np.minimum(self.narrowing, narrowing)

    def note_rounding(self, variables: Mask, share: Vector) -> None:
        """Note how much of these variables' values f's arithmetic rounds."""
        self.rounded_share = np.where(variables, share, self.rounded_share)

    def revise(self, *, floor: Vector | None = None, cap: Vector | None = None) -> None:
        """Replace the floors by better ones, or forget sizes above `cap`, which the run has left behind."""
        self.floor = self.floor if floor is None else floor
        self.largest = self.largest if cap is None else np.minimum(self.largest, cap)
        self.typical = np.maximum(self.largest, self.floor)
