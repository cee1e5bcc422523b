"""What a short Lanczos run must show for a model to count as not convex."""

from trustopt._linalg.eigen import Eigenpair

SURVEY = 40
"""The Lanczos steps that measure H, and look for negative curvature, before the first iteration."""


def is_concave(lowest: Eigenpair) -> bool:
    """Whether H has negative curvature beyond rounding."""
    return lowest.value < -1e-12 * lowest.largest
