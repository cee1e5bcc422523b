"""What the slopes at the two ends of a step say about f along it."""

from dataclasses import dataclass

from scipy.linalg.blas import ddot

from trustopt._core.arrays import Vector
from trustopt._core.subproblem import Step


@dataclass(slots=True)
class Move:
    """A step s, with the decrease that the model predicted, and the slope gᵀs at its start and at its end."""

    s: Vector
    predicted: float
    slope_before: float
    slope_after: float

    @staticmethod
    def along(step: Step, g_before: Vector, g_after: Vector) -> "Move":
        return Move(step.s, step.decrease, ddot(g_before, step.s), ddot(g_after, step.s))

    @property
    def decrease_by_slopes(self) -> float:
        """The decrease in f by the trapezoidal rule. It is exact for a quadratic, and needs no value of f."""
        return -(self.slope_before + self.slope_after) / 2

    @property
    def mean_curvature(self) -> float:
        """The mean of sᵀHs over the step."""
        return self.slope_after - self.slope_before
