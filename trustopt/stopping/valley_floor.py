"""Follows the floor of a valley that is so narrow, or so curved, that straight lines climb its walls."""

import math
from collections.abc import Iterator

from trustopt._core import Vector
from trustopt._core.state import Jump
from trustopt._objectives.differences.valley import gradients_settle_it
from trustopt.stopping.cancellation import has_outdated_sizes, way_out_of_the_rounding
from trustopt.stopping.candidate import Candidate
from trustopt.stopping.dense_check import DenseCheck
from trustopt.stopping.findings import Finding
from trustopt.stopping.line_probe import FIRST_LENGTH


def along_the_valley_floor(c: Candidate) -> Iterator[Finding]:
    """Takes steps that are more exact than H allows: from a fit's J, from values of f, and round a bend."""
    if c.check.is_definite:
        return
    if (step := c.objective.gauss_newton_step(c.point)) is not None:
        yield c.line.step(step)
    yield from _by_measuring_the_floor(c)
    is_left_to_gtol = c.forgone == math.inf and c.progress.slope > 0
    has_walls = c.idle.size < c.point.x.size
    if isinstance(c.check, DenseCheck) and has_walls and not (is_left_to_gtol or c.is_exact_fit):
        for direction in c.untested_directions():
            yield _round_the_bend(c, c.check, direction)


def _by_measuring_the_floor(c: Candidate) -> Iterator[Finding]:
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


def _round_the_bend(c: Candidate, check: DenseCheck, direction: Vector) -> Jump | None:
    """Steps both ways along a flat direction, and then down the wall by Newton's step."""
    if (v := c.line.unit(direction)) is None:
        return None
    for s in FIRST_LENGTH * v, -FIRST_LENGTH * v:
        there = c.objective.try_at(c.point.x + s)
        is_on_a_wall = c.line.least_rise < there.f - c.point.f < math.inf
        if is_on_a_wall and (lower := c.line.step(s + check.step_where_curved(there.g))):
            return lower
    return None
