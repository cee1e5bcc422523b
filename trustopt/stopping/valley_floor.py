"""Follows the floor of a valley that is so narrow that H has lost its curvature to rounding."""

import math
from collections.abc import Iterator

from trustopt._core import SMALL, Vector, largest
from trustopt._core.state import Jump, round_off
from trustopt._objectives.differences.valley import (
    LARGE_SHARE,
    decrease_within_a_bowl,
    is_a_noisy_black_box,
    measure_the_valley,
    step_by_gradients,
)
from trustopt._objectives.objective import Complaint, Objective
from trustopt._objectives.rounding import squared_rounding
from trustopt.stopping.cancellation import has_outdated_sizes, way_out_of_the_rounding
from trustopt.stopping.candidate import Candidate
from trustopt.stopping.curvature_check import CurvatureCheck
from trustopt.stopping.dense_check import DenseCheck
from trustopt.stopping.findings import Finding
from trustopt.stopping.flat_directions import LONG_STEP


def along_the_valley_floor(c: Candidate) -> Iterator[Finding]:
    """Takes steps that are more exact than H allows: from a fit's Jacobian, and from values of f."""
    if c.check.is_definite:
        yield _remeasure_with_long_steps(c)
        return
    if (step := c.objective.gauss_newton_step(c.point)) is not None:
        yield c.line.step(step)
    is_worth_a_look = (
        c.objective.hessian_calls() and not c.objective.by_differences and c.valley_variables.any()
    )
    forgone = max(c.forgone, squared_rounding(c.check.largest_curvature))
    newton = step_by_gradients(c.point, c.valley_variables, forgone) if is_worth_a_look else None
    if newton and newton.decrease:
        yield c.line.promised_step(*newton)
    valley = None if newton and not newton.decrease else c.valley
    if valley and valley.decrease:
        yield c.line.promised_step(valley.step, valley.decrease)
        yield _down_the_wall_and_along_the_floor(c, valley.step)
    is_lost = bool(valley and valley.is_lost_in_rounding)
    if is_lost or has_outdated_sizes(c.check):
        yield way_out_of_the_rounding(c.check, c.progress.f0, is_lost)


def _down_the_wall_and_along_the_floor(c: Candidate, along: Vector) -> Jump | None:
    """Adds Newton's step to a long step along the floor, whose gain would pass for part of what is forgone.

    On a steep wall, x can be within rtol of the floor while much of f is still to be gained.
    """
    is_on_the_wall = LARGE_SHARE * abs(c.point.f) < c.forgone < math.inf
    if not (
        is_on_the_wall and isinstance(c.check, DenseCheck) and largest(along / c.check.sizes) > LONG_STEP
    ):
        return None
    s = along + c.check.step_where_curved(c.point.g)
    decrease = -c.line.rise(s)
    return Jump(s, decrease) if decrease > c.line.least_decrease else None


def _remeasure_with_long_steps(c: Candidate) -> Finding:
    """Measures f again with long steps, if H may seem definite only through noise in its differences."""
    if not (isinstance(c.check, DenseCheck) and is_a_noisy_black_box(c.point)):
        return None
    free = ~c.objective.pressing(c.point)
    valley = measure_the_valley(c.point, free) if free.any() else None
    if not (valley and valley.decrease and (jump := c.line.promised_step(valley.step, valley.decrease))):
        return None
    # The gradient has missed this step, and would lead the run back here.
    c.objective.improve(c.point, Complaint.GRADIENT_INACCURATE)
    return jump


def is_in_a_bowl_above_the_noise(check: CurvatureCheck) -> bool:
    """Whether long steps show a minimizer of a noisy black box, at which its differences have stalled.

    That needs neither a sound gradient, nor a run whose decrease was large beside the noise.
    """
    point, objective = check.point, Objective.of(check.point)
    if not (objective.by_differences and point.noise > round_off(point.f) and point.x.size <= SMALL):
        return False
    free = ~objective.pressing(point)
    return bool(free.any()) and decrease_within_a_bowl(point, free) <= 2 * point.noise
