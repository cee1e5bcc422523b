"""Follows the floor of a valley that is so narrow that H has lost its curvature to rounding."""

from collections.abc import Iterator

from trustopt._objectives.differences.valley import gradients_settle_it
from trustopt.stopping.cancellation import has_outdated_sizes, way_out_of_the_rounding
from trustopt.stopping.candidate import Candidate
from trustopt.stopping.findings import Finding


def along_the_valley_floor(c: Candidate) -> Iterator[Finding]:
    """Takes steps that are more exact than H allows: from a fit's Jacobian, and from values of f."""
    if c.check.is_definite:
        return
    if (step := c.objective.gauss_newton_step(c.point)) is not None:
        yield c.line.step(step)
    is_worth_a_look = (
        c.objective.hessian_calls() and not c.objective.by_differences and c.valley_variables.any()
    )
    is_settled = is_worth_a_look and gradients_settle_it(c.point, c.valley_variables, c.forgone)
    valley = None if is_settled else c.valley
    if valley and valley.decrease:
        yield c.line.promised_step(valley.step, valley.decrease)
    is_lost = bool(valley and valley.is_lost_in_rounding)
    if is_lost or has_outdated_sizes(c.check):
        yield way_out_of_the_rounding(c.check, c.progress.f0, is_lost)
