"""Tries f where its curvature changes over the length of Newton's step, so that the step proves nothing.

A short Newton step shows that a minimizer is near only if H holds over it: that is Kantorovich's condition.
It fails at a singular minimum such as that of x⁴, but also at an inflection, and on a tail.
"""

from collections.abc import Iterator

import numpy as np

from trustopt._core import EPS, Indices, Vector, largest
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
FURTHER_ON = 2.0
"""As a multiple of the way to where a slope has died away."""
MOST_TAILS = 3
"""How many of the variables whose slopes die away are examined for a tail."""


def where_the_curvature_changes(c: Candidate) -> Iterator[Finding]:
    """Goes on past the last step, and then along the variables that Newton's method has not settled."""
    move = c.progress.move
    has_converged = not c.progress.stalled and c.idle.size < c.point.x.size
    if move and has_converged and (way := direction_of_vanishing_curvature(c.check, move)) is not None:
        yield c.line.past_the_last_step(way)
    if c.is_stationary and not c.objective.by_differences:
        yield from _follow_the_slopes(c, *_steps_of_unsettled_variables(c))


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


def _steps_of_unsettled_variables(c: Candidate) -> tuple[Indices, Vector]:
    """The variables that may be far from a minimum, and Newton's step in each of them alone.

    Among many variables, one that f hardly feels takes no part in the sums by which the run is judged.
    """
    point, move = c.point, c.progress.move
    if move is None:
        sloping = c.idle[point.g[c.idle] != 0]
        return sloping, (-point.g / c.check.diagonal_magnitudes())[sloping]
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
    return np.flatnonzero(is_unsettled), steps[is_unsettled]


def _follow_the_slopes(c: Candidate, variables: Indices, steps: Vector) -> Iterator[Finding]:
    """Moves variables downhill in growing strides, each until its own slope turns or dies away.

    An exact slope keeps its sign and its digits long after its effect on f is lost in rounding.
    """
    if not variables.size:
        return
    x, first_slopes, sizes = c.point.x[variables], c.point.g[variables], c.check.sizes[variables]
    s, slopes, lowest = np.zeros(c.point.x.size), first_slopes, None
    moves = strides = FIRST_MULTIPLE * np.clip(np.nan_to_num(steps), -sizes, sizes)
    to_level_ground = np.zeros(variables.size)
    for _ in range(MOST_STRIDES):
        s[variables] = moves
        if not moves.any() or not np.isfinite((there := c.objective.try_at(c.point.x + s)).f):
            break
        if (jump := c.line.jump_to(there, s.copy())) and not (lowest and lowest.decrease >= jump.decrease):
            lowest = jump
        reached, last_slopes, slopes = there.x[variables], slopes, there.g[variables]
        del there  # Its vectors would otherwise be held during the next call of f.
        has_died_away = np.abs(slopes) <= SLOPE_DECAY * np.abs(first_slopes)
        to_level_ground = np.where(moves == 0, to_level_ground, has_died_away * (reached - x))
        goes_on = (np.sign(slopes) * np.sign(moves) < 0) & (np.abs(moves) < sizes) & (reached == x + moves)
        growth = np.log(np.abs(slopes / last_slopes))
        strides = strides * MOST_GROWTH / np.fmax(growth, MOST_GROWTH / MOST_STRETCH)
        moves = np.where(goes_on, moves + strides, 0.0)
    yield lowest
    s[variables] = to_level_ground
    for variable in np.flatnonzero(s)[:MOST_TAILS]:
        level = c.only(variable[None], s)
        there = c.objective.try_at(c.point.x + level)
        # The slope may have vanished only because the others moved too, onto the flat bottom of a hinge.
        has_died_alone = abs(there.g[variable]) <= SLOPE_DECAY * abs(c.point.g[variable])
        if not (has_died_alone and there.f - c.point.f <= c.line.least_decrease):
            continue
        # A slope in single precision is often exactly 0 at a minimizer. But further on it then turns.
        if not c.objective.try_at(c.point.x + FURTHER_ON * level).g[variable] * s[variable] > 0:
            yield c.line.plateau_unless_a_hinge(level, 0 * level)
