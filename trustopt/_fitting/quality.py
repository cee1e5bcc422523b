"""Judges from its residuals whether a fit is as good as the data allow, or another start may do better."""

import math
from enum import IntEnum

import numpy as np

from trustopt._core import Vector
from trustopt._fitting.model import Curve
from trustopt._solve.outcome import Outcome

USELESS, CLOSE, EXCELLENT, EXACT = 0.9, 0.1, 1e-3, 1e-10
"""Shares of the data's variance that a fit leaves unexplained. A useless one hardly beats a constant."""


class Quality(IntEnum):
    POOR = 0
    FAIR = 1
    """It is close, but leaves a pattern in its residuals."""
    GOOD = 2
    """It leaves only noise."""


def quality_of(outcome: Outcome | None, curve: Curve) -> Quality:
    if not (outcome and outcome.success):
        return Quality.POOR
    r = outcome.fields["fun"]
    unexplained = (r @ r) / (_squares_about_a_constant(curve) or math.inf)
    if unexplained < EXACT or (unexplained < USELESS and not _has_a_pattern(r, curve)):
        return Quality.GOOD
    # A pattern beside an undetermined parameter is the sign of a term that has missed the data.
    if unexplained >= CLOSE or not np.isfinite(standard_errors(outcome)).all():
        return Quality.POOR
    return Quality.GOOD if unexplained < EXCELLENT else Quality.FAIR


def standard_errors(outcome: Outcome) -> Vector:
    return outcome.covariance.ignoring_bounds().errors()


def _squares_about_a_constant(curve: Curve) -> float:
    y, ones = curve.target(), curve.data.weighted(np.ones(curve.data.y.size))
    about = y - ones * ((ones @ y) / (ones @ ones))
    return float(about @ about)


def _has_a_pattern(r: Vector, curve: Curve) -> bool:
    """Whether neighbouring residuals are correlated by more than three standard errors.

    A fast wave makes them alternate, with the next or the next but one. Any fit does that a little, so a
    negative correlation must be stronger to count.
    """
    if (x := curve.data.axis()) is not None:
        r = r[np.argsort(curve.data.at_observed(x))]
    error, squares = 1 / math.sqrt(r.size), r @ r
    next_one, next_but_one = r[1:] @ r[:-1], r[2:] @ r[:-2]
    return bool(
        next_one > min(3 * error, 0.4) * squares or min(next_one, next_but_one) < -4 * error * squares
    )
