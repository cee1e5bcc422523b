"""Tries f along the directions in which H does not clearly curve upward."""

from collections.abc import Iterator

import numpy as np

from trustopt._core import Vector, largest
from trustopt._core.state import Jump
from trustopt._linalg.face import OnFace
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt.stopping.candidate import Candidate, in_groups
from trustopt.stopping.dense_check import TAKES_PART
from trustopt.stopping.findings import Finding
from trustopt.stopping.line_probe import FIRST_LENGTH, STEEP_RISE
from trustopt.stopping.way_back import unless_the_floor_rises

NEARLY_FLAT = 1e-3
"""A direction of the limited-memory model is tried if its curvature is below this fraction of the one that
the model's diagonal would give."""
LONG_STEP = 1e-4
"""A Newton step of this fraction of the sizes is a hundred times too long for a point that has converged."""
INVERSE_ITERATIONS = 2
"""The first leaves too much of the other directions, if they are thousands."""


def along_flat_directions(c: Candidate) -> Iterator[Finding]:
    """Looks for a lower point or a plateau, both ways along each such direction."""
    yield from map(c.line.both_ways, c.nonpositive)
    if c.objective.by_differences:
        yield from map(c.line.both_ways, _lone_variables(c))
    if c.idle.size:
        yield from _along_idle_variables(c)
    if c.progress.move is None and c.objective.by_differences:  # No step has put this Hessian to the test.
        yield c.line.both_ways(c.check.sizes)
    if not c.nonpositive and (v := _flattest_direction_of_the_model(c)) is not None:
        yield unless_the_floor_rises(c, v, c.line.both_ways(v))
    if c.forgone < np.inf and not c.nonpositive:
        yield _step_that_a_small_residual_hid(c)


def _lone_variables(c: Candidate) -> Iterator[Vector]:
    """The flat directions that are one variable but for the errors of differences, without those errors."""
    for v in c.nonpositive:
        moves = np.abs(v / c.check.sizes)
        leading = np.flatnonzero(moves > TAKES_PART * moves.max())
        if leading.size == 1 < np.count_nonzero(v) and leading[0] not in c.idle:
            yield c.only(leading, v)


def _step_that_a_small_residual_hid(c: Candidate) -> Jump | None:
    """CG can meet its tolerance without entering a nearly flat direction, along which x has far to go."""
    s = c.check.step_along_the_least_curvature()
    if s is None or not largest(s / c.check.sizes) > LONG_STEP:
        return None
    decrease = -c.line.rise(s)
    return Jump(s, decrease) if decrease > c.line.least_decrease else None


def _along_idle_variables(c: Candidate) -> Iterator[Finding]:
    """Tries the variables on which f hardly depends here.

    Most are at a singular minimum, where the slope points back from both sides. One pair of gradients
    clears all of those. The rest are tried singly, or in groups if they are many.
    """
    x, line, variables = c.point.x, c.line, c.idle
    outward = c.only(variables, np.copysign(c.check.sizes * fixed_random_vector(x.size), x) / 1.5)
    if variables.size > 1 and not c.objective.by_differences:
        slopes_back = np.ones(x.size, bool)
        for s in FIRST_LENGTH * outward, -FIRST_LENGTH * outward:
            there = c.objective.try_at(x + s)
            yield line.jump_to(there, s)
            slopes_back &= there.g * s > STEEP_RISE * line.least_rise
        variables = variables[~slopes_back[variables]]
    for group in in_groups(variables):
        yield line.both_ways(c.only(group, outward))


def _flattest_direction_of_the_model(c: Candidate) -> Vector | None:
    """A nearly flat direction that a limited-memory run has met, by inverse iteration.

    A few products with H would miss it. The model has learned it, since the run was slowest along it.
    """
    if (B := c.progress.limited_memory) is None:
        return None
    free = ~c.point.H.held if isinstance(c.point.H, OnFace) else None
    v = fixed_random_vector(B.n) * np.sqrt(B.inverse_diagonal)
    for _ in range(INVERSE_ITERATIONS):
        v = B.solve(image := v / B.inverse_diagonal, free)
    return v if v @ image < NEARLY_FLAT * (v @ (v / B.inverse_diagonal)) else None
