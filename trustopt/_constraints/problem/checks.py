"""Tests of a function near the point at which a run may end: its derivatives, and its noise."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from trustopt._constraints.problem.differences import SharedDifferences
from trustopt._constraints.problem.gradient_differences import steps_within
from trustopt._constraints.problem.lagrangian import Term
from trustopt._constraints.problem.sources import Source
from trustopt._core import Vector
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.differences.noise import noise_along_a_line

MISMATCH = 1e-4
"""A derivative is wrong if it misses a difference by this share of its terms, and by far more than the
difference's own error."""
MISMATCH_OF_CURVATURE = 0.01
NOISE_SPACING = 1e-6
"""In the variables' sizes: about the distance over which the last steps of a run compare values."""
LONGER = 30.0
"""A true mismatch is the same with a step this many times as long. One from noise is not."""


def has_wrong_jacobian(term: Term, differences: SharedDifferences) -> bool:
    """Whether the Jacobian contradicts the values along one line. It takes two calls if it does not."""
    source, at = term.source, term.at
    longest = _line(term, differences, 1.0, 1 / 3, 2 * LONGER)

    def mismatch(move: Vector) -> Vector:
        near, far = differences.values([source], [differences.box.project(at.x + k * move) for k in (1, 2)])
        rise, bend = near - at.values, (far - 2 * near + at.values) / 2
        terms = abs(term.jacobian) @ np.abs(move)
        rounding = 100 * source.precision * (np.abs(at.values) + abs(term.jacobian) @ np.abs(at.x))
        missed = rise - bend - term.jacobian @ move
        return np.where(np.abs(missed) > MISMATCH * terms + np.abs(bend) + rounding, missed, 0.0)

    short = mismatch(longest / (2 * LONGER))
    if not short.any():
        return False
    return bool((np.abs(mismatch(longest / 6) / (LONGER / 3) - short) < np.abs(short) / 4).any())


def has_wrong_curvature(term: Term, differences: SharedDifferences) -> bool:
    """Whether the second derivatives contradict the Jacobian along one line."""
    source, at, weights = term.source, term.at, term.weights
    move = _line(term, differences, 10.0, 1 / 2)
    H = source.curvature(at, weights) if weights.any() else None
    if (
        H is None
        or (there := differences.jacobian_near(source, differences.box.project(at.x + move))) is None
    ):
        return False
    # Each entry is judged alone, since among many variables a sum would hide one that is wrong.
    missed, bends = np.abs(weights @ (there - term.jacobian) - H @ move), abs(H) @ np.abs(move)
    rounding = 100 * source.precision * (np.abs(weights) @ abs(term.jacobian) + abs(H) @ np.abs(at.x))
    of_others = MISMATCH * np.mean(bends * np.abs(move))
    return bool(((missed - MISMATCH_OF_CURVATURE * bends - rounding) * np.abs(move) > of_others).any())


def measured_noise(sources: Sequence[Source], x: Vector, differences: SharedDifferences) -> Vector:
    """The standard deviation of each of the functions' values, or 0 where none shows."""
    moves = NOISE_SPACING * differences.sizes_at(x)
    return noise_along_a_line(partial(differences.values, sources), x, moves, differences.box)


def _line(
    term: Term, differences: SharedDifferences, factor: float, power: float, steps: float = 1.0
) -> Vector:
    """A move of all the variables, by about so many steps of a difference, that stays within the box."""
    x, precision = term.at.x, max(term.source.precision, differences.precision)
    lengths = steps * differences.lengths(x, factor, precision, power) * np.abs(fixed_random_vector(x.size))
    return steps_within(differences.box, x, lengths)
