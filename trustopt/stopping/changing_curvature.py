"""Tries f where its curvature changes over the length of Newton's step, so that the step proves nothing.

A short Newton step shows that a minimizer is near only if H holds over it: that is Kantorovich's condition.
It fails at a singular minimum such as that of x⁴, but also at an inflection, and on a tail.
"""

from collections.abc import Iterator

import numpy as np

from trustopt._core import EPS, Vector, largest
from trustopt.stopping.candidate import Candidate
from trustopt.stopping.curvature_check import CurvatureCheck
from trustopt.stopping.findings import Finding
from trustopt.stopping.progress import AcceptedMove
from trustopt.stopping.tails import SLOPE_DECAY

MOST_CHANGE = 0.1
"""The most that a variable's curvature may change over its own Newton step. At an inflection it halves."""
LEFT_BEHIND = 2.0
"""A variable has been left behind if its own Newton step is this many times its last move."""
ROUNDINGS = 30.0
"""A move of this many spacings of x, and the change in the slope over it, may be mere rounding."""
FIRST_MULTIPLE = 1.5
"""Of a variable's own Newton step. On a parabola this passes the minimizer, and still gains most of it."""
MOST_STRETCH, MOST_GROWTH = 10.0, 20.0
"""Each stride is up to the first number times the last. But the slope may grow over it by only e to the
second, so that a stride from the tail of a well cannot pass over all that rounding leaves of the well."""
MOST_STRIDES = 40
"""Enough to climb from the least slope that a double can hold."""
MOST_TAILS = 3
"""How many of the variables whose slopes die away are examined for a tail."""


def where_the_curvature_changes(c: Candidate) -> Iterator[Finding]:
    """Goes on past the last step, and then along the variables that Newton's method has not settled."""
    move = c.progress.move
    has_converged = not c.progress.stalled and c.idle.size < c.point.x.size
    if move and has_converged and (way := direction_of_vanishing_curvature(c.check, move)) is not None:
        yield c.line.past_the_last_step(way)
    if c.is_stationary and not c.objective.by_differences:
        yield from _follow_the_slopes(c, _steps_of_unsettled_variables(c))


def direction_of_vanishing_curvature(check: CurvatureCheck, move: AcceptedMove) -> Vector | None:
    """A direction in which the curvature is vanishing, so that f may turn down again, or never turn up.

    The signs are a Newton step above a tenth of the last step, since only a vanishing curvature slows
    Newton's method, or a curvature that is a fifth below its mean over the last step.
    """
    newton = check.newton_step_if_cheap()
    if newton is not None and largest(newton / check.sizes) > 0.1 * move.length:
        return newton
    mean = move.mean_curvature
    return move.s if move.s @ check.change_of_gradient(move.s) < mean - abs(mean) / 5 else None


def _steps_of_unsettled_variables(c: Candidate) -> Vector:
    """Newton's step in each variable alone, for those that may be far from a minimum; 0 for the others.

    Among many variables, one that f hardly feels takes no part in the sums by which the run is judged.
    """
    point, move = c.point, c.progress.move
    if move is None:
        return c.only(c.idle, _within(-point.g / c.check.diagonal_magnitudes(), c.check.sizes))
    predicted, moves = c.check.change_of_gradient(move.s), np.abs(move.s)
    rounding = ROUNDINGS * EPS * np.abs(point.x)
    # Either estimate of a curvature may be small by chance, as the terms of a row cancel.
    curvatures = np.fmax(c.check.diagonal_magnitudes(), np.where(moves > 0, np.abs(predicted) / moves, 0.0))
    steps = -point.g / curvatures
    # The error in the predicted change of a slope measures the third derivative, up to rounding. That counts
    # against a variable only if the run has left it behind.
    errors = np.abs(point.g - c.progress.g_before - predicted) / curvatures
    errors += np.where(np.abs(steps) > LEFT_BEHIND * moves, rounding, -rounding)
    is_unsettled = (np.abs(steps) > rounding) & (2 * errors * np.abs(steps) >= MOST_CHANGE * moves**2)
    return c.only(np.flatnonzero(is_unsettled), _within(steps, c.check.sizes))


def _within(steps: Vector, sizes: Vector) -> Vector:
    """The steps, cut to the sizes. One that is NaN, for want of any slope or curvature, becomes 0."""
    return np.where(np.isnan(steps), 0.0, np.clip(steps, -sizes, sizes))


def _follow_the_slopes(c: Candidate, steps: Vector) -> Iterator[Finding]:
    """Moves variables downhill in growing strides, each until its own slope turns or dies away.

    An exact slope keeps its sign and its digits long after its effect on f is lost in rounding.
    """
    if not steps.any():
        return
    x, slopes, lowest = c.point.x, c.point.g, None
    to_level_ground = np.zeros(x.size)
    s = strides = FIRST_MULTIPLE * steps
    for _ in range(MOST_STRIDES):
        if not s.any() or not np.isfinite((there := c.objective.try_at(x + s)).f):
            break
        if (jump := c.line.jump_to(there, s)) and not (lowest and lowest.decrease >= jump.decrease):
            lowest = jump
        is_downhill = np.sign(there.g) * np.sign(s) < 0
        has_died_away = np.abs(there.g) <= SLOPE_DECAY * np.abs(c.point.g)
        to_level_ground = np.where(s == 0, to_level_ground, has_died_away * (there.x - x))
        goes_on = is_downhill & (np.abs(s) < c.check.sizes) & (there.x == x + s)
        growth = np.log(np.abs(there.g / slopes))
        strides = strides * MOST_GROWTH / np.fmax(growth, MOST_GROWTH / MOST_STRETCH)
        s, slopes = np.where(goes_on, s + strides, 0.0), there.g
    yield lowest
    for variable in np.flatnonzero(to_level_ground)[:MOST_TAILS]:
        level = c.only(variable[None], to_level_ground)
        if c.line.rise(level) <= c.line.least_decrease:
            yield c.line.plateau_unless_a_hinge(level, 0 * level)
