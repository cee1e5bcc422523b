"""What a short Lanczos run must show for a model to count as not convex."""

from trustopt._linalg.eigen import Eigenpair

SURVEY_STEPS = 40
"""The Lanczos steps that measure H, and look for negative curvature, before the first iteration."""

EIGENVALUE_ROUNDING = 1e-12
"""Rounding can give a semidefinite H a negative eigenvalue of up to this fraction of ‖H‖."""


def has_negative_curvature(lowest: Eigenpair) -> bool:
    """Whether H has negative curvature beyond rounding."""
    return lowest.value < -EIGENVALUE_ROUNDING * lowest.largest
