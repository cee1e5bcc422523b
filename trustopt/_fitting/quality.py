"""Judges from its residuals whether a fit is as good as the data allow, or another start may do better."""

import math
from enum import IntEnum

import numpy as np

from trustopt._core import Vector
from trustopt._core.state import Code
from trustopt._fitting.bumps import SIGNIFICANT, largest_bump
from trustopt._fitting.model import Curve
from trustopt._solve.outcome import Outcome

USELESS, WEAK, CLOSE, EXCELLENT, EXACT = 0.9, 0.4, 0.1, 1e-3, 1e-10
"""Fractions of the data's variance that a fit leaves unexplained. A useless one hardly beats a constant."""
CORRELATED, ALTERNATING = 3, 4
"""Residuals show a pattern if neighbours have a correlation this many standard errors above or below 0."""
ALWAYS_CORRELATED = 0.4
"""So does this correlation, even among so few points that it could be chance."""
IDLE = 1e-5
"""A parameter has no effect if doubling it moves the curve by less than this fraction of the residuals."""
CLEAR_SIGNAL = 8
"""A feature of the data that stands out by this many standard errors is no noise."""
SAME_COST = 1e-6
"""Two runs that end at one minimum agree in their costs to this fraction."""
PARAMETERS_OF_A_BUMP = 3
"""Its height, its place and its width."""
WORTH_MORE = 2
"""A parameter is needed where it is if it is this many times as significant as a bump in the residuals."""
LOOSE = 100
"""A parameter is as good as undetermined if its standard error is this many times its size."""


class Quality(IntEnum):
    POOR = 0
    FAIR = 1
    """It is close, but leaves a pattern in its residuals."""
    GOOD = 2
    """It leaves only noise."""


def quality_of(outcome: Outcome | None, curve: Curve) -> Quality:
    """Grade a fit by how much of the data it explains, and by whether what is left looks like noise."""
    if not (outcome and outcome.success):
        return Quality.POOR
    r, unexplained = outcome.residuals, _unexplained(outcome, curve)
    if unexplained < EXACT:
        return Quality.GOOD
    if unexplained < USELESS and not _has_a_pattern(r, curve):
        has_missed_a_wave = unexplained > WEAK and curve.data.frequency_in(r) is not None
        return Quality.POOR if has_missed_a_wave or _has_an_idle_parameter(outcome) else Quality.GOOD
    # A pattern beside an undetermined parameter is the sign of a term that has missed the data.
    if unexplained >= CLOSE or _has_a_loose_parameter(outcome):
        return Quality.POOR
    return Quality.GOOD if unexplained < EXCELLENT else Quality.FAIR


def may_have_missed_a_bump(outcome: Outcome, curve: Curve) -> bool:
    """Whether the residuals have a bump, and some parameter matters so little that it could be used there.

    A weak line on a strong background leaves too few such residuals to spoil the fit's grade.
    """
    if outcome.x.size < PARAMETERS_OF_A_BUMP or (x := curve.data.axis()) is None:
        return False
    bump = largest_bump(curve.data.at_observed(x), outcome.residuals)
    if bump is None or bump.significance < SIGNIFICANT or _unexplained(outcome, curve) < EXACT:
        return False
    return not (np.abs(outcome.x) > WORTH_MORE * bump.significance * standard_errors(outcome)).all()


def is_discredited(poor: Outcome, failure: Outcome, curve: Curve) -> bool:
    """Whether a run that failed shows that a poor fit is no answer.

    Either the fit explains nothing, though the failure has found a clear signal, or it lies on the plateau
    that the failure has recognized.
    """
    if failure.ending.code == Code.PLATEAU and abs(failure.f - poor.f) <= SAME_COST * poor.f:
        return _has_an_idle_parameter(poor)
    freedom = failure.residuals.size - failure.x.size
    is_clear = freedom * (poor.f - failure.f) > CLEAR_SIGNAL**2 * failure.f
    return is_clear and _unexplained(poor, curve) >= USELESS


def standard_errors(outcome: Outcome) -> Vector:
    """The standard errors as `curve_fit` reports them, which ignores the bounds."""
    return outcome.covariance.ignoring_bounds().errors()


def _has_an_idle_parameter(outcome: Outcome) -> bool:
    """Whether doubling some parameter would not show, as when a rise is over before the first point."""
    if not isinstance(J := outcome.jacobian, np.ndarray):
        return False
    p, r = outcome.x, outcome.residuals
    is_idle = p * p * np.einsum("ij,ij->j", J, J) < IDLE**2 * (r @ r)
    return bool((is_idle & (p != 0) & outcome.covariance.inverse.free).any())


def _has_a_loose_parameter(outcome: Outcome) -> bool:
    """Whether some error is infinite or dwarfs its parameter, as when a saturation has become a line."""
    errors, p = standard_errors(outcome), outcome.x
    return bool((~np.isfinite(errors) | ((errors > LOOSE * np.abs(p)) & (p != 0))).any())


def _unexplained(outcome: Outcome, curve: Curve) -> float:
    """The fit's sum of squares, as a fraction of what the best constant leaves."""
    r, about = outcome.residuals, curve.about_a_constant()
    return float(r @ r) / (float(about @ about) or math.inf)


def _has_a_pattern(r: Vector, curve: Curve) -> bool:
    """Whether neighbouring residuals are correlated by more than chance.

    A fast wave makes them alternate, with the next or the next but one. Any fit does that a little, so a
    negative correlation must be stronger to count.
    """
    if (x := curve.data.axis()) is not None:
        r = r[np.argsort(curve.data.at_observed(x))]
    error, squares = 1 / math.sqrt(r.size), r @ r
    next_one, next_but_one = r[1:] @ r[:-1], r[2:] @ r[:-2]
    is_smooth = next_one > min(CORRELATED * error, ALWAYS_CORRELATED) * squares
    alternates = min(next_one, next_but_one) < -ALTERNATING * error * squares
    return bool(is_smooth or alternates)
