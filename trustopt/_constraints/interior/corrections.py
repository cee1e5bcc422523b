"""Second-order corrections (Nocedal and Wright, section 15.6).

A step along the tangent of a curved constraint leaves it. The merit function may then rise although the step
is good, which is the Maratos effect. A correction leads back, with the factors that are already there.
"""

import math

import numpy as np

from trustopt._constraints.interior.barrier import Direction, Iterate
from trustopt._constraints.interior.newton import Factored, longest_step
from trustopt._core import Vector

MOST_CORRECTIONS = 3
CONTRACTION = 0.5
"""Corrections go on only while each removes this share of the error."""
TO_THE_BOUNDARY, LEAST_SHARE = 0.99, 0.1


def corrected(newton: Factored, move: Direction, predicted: Vector, goal: float) -> tuple[Direction, Iterate]:
    """`move` and where it leads, after as many corrections as it takes to get the merit down to `goal`.

    `predicted` has the residuals that the linearized constraints promise after the move.
    """
    system = newton.system
    problem, point, last = system.problem, system.point, math.inf
    first = problem.equalities
    for count in range(MOST_CORRECTIONS + 1):
        trial = problem.evaluate(point.x + problem.unknowns_of(move))
        slacks, expected = point.s + move.s, predicted.copy()
        expected[first:] += slacks[: problem.inequalities]
        error = trial.sample.c - expected
        penalty = float(problem.penalties @ np.abs(error))
        # Removing the error saves its penalty, and may lower f by as much again.
        may_reach_goal = goal < trial.f < goal + 2 * penalty
        # Where f is undefined beyond a row, an iterate that drifts up to it could hardly move on.
        is_guard = problem.program.always_feasible[first:] | math.isnan(trial.f)
        has_drifted = (is_guard & (expected[first:] > 0) & (error[first:] < -expected[first:] / 2)).any()
        if count == MOST_CORRECTIONS or not (
            (may_reach_goal or has_drifted) and penalty < CONTRACTION * last
        ):
            break
        correction = newton.solve(np.zeros(problem.n), error, np.zeros(slacks.size))
        share = longest_step(slacks, correction.s, TO_THE_BOUNDARY)
        if share < LEAST_SHARE or share * system.length(correction) > system.length(move):
            break
        move, last = (
            Direction(move.x + share * correction.x, slacks + share * correction.s - point.s, move.y),
            penalty,
        )
    return move, trial
