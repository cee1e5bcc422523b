"""Tests a Jacobian from differences against much longer ones, and measures it anew where it is wrong.

The error of an ODE solver, or of any adaptive routine within a model, is small, but it changes quickly with
the parameters. It can be smooth over a short step, so the run sees no noise, and yet its slope is a large
part of the difference. Over a long step it is negligible, and Richardson's extrapolation removes the effect
of the curvature. The step is halved until the extrapolations cease to agree better, as in Ridders,
"Accurate computation of F′(x) and F′(x)F″(x)" (1982).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from trustopt._core import SMALL, DenseMatrix, Matrix, Vector, largest
from trustopt._core.box import Box, Mask
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.sizes import Sizes

LONGEST_MOVE = 0.2
"""The first step, as a fraction of the scale on which its variable acts."""
TEST_MOVE = 0.02
"""The step of the test, as a fraction of the same scale."""
TOLERANCE = 5e-3
"""The test passes if the long difference is this near to what the Jacobian predicts."""
SHARE_AT_KINKS, GAP_AT_KINKS = 0.1, 0.2
"""It also passes if the rows that disagree carry at most that share of ‖Jv‖², and their gaps are at most that
fraction of ‖Jv‖. Even if those rows of J were wrong, the errors would change by less than 10%."""
LEAST_SINGULAR_VALUE = 1e-3
"""The test weights no direction more than one with this singular value, or curvature would swamp it."""
MOST_HALVINGS = 8
"""Shorter steps than these would measure the solver's error again."""
ACCURATE, USABLE = 1e-3, 0.05
"""Two extrapolations that agree to the first fraction need no improvement. If they do not agree to the
second, the step is still too long, or the model has a kink."""
TEST_CALLS = 4
"""The most calls that the test takes."""
REFUTED = 1.5
"""A column is wrong if its distance from the extrapolation is this many times the latter's own error."""


class Measurable(Protocol):
    """A function with many values: the residuals of a fit, or its constraints."""

    @property
    def domain(self) -> Box: ...

    @property
    def sizes(self) -> Sizes: ...

    def values(self, points: Sequence[Vector]) -> DenseMatrix: ...

    def jacobian_with_steps(self, x: Vector, r: Vector, steps: Vector) -> Matrix: ...


class Remeasured(NamedTuple):
    """The corrected Jacobian, and one from steps of half the length, which shows how uncertain it is."""

    J: Matrix
    from_shorter_steps: Matrix


class LongDifferences:
    """Long differences at x, where the residuals are r, and short ones have given J."""

    def __init__(self, objective: Measurable, x: Vector, r: Vector, J: Matrix, free: Mask) -> None:
        self._objective, self._x, self._r, self._J = objective, x, r, J
        self._lengths = _column_norms(J)
        self._matters = free & (self._lengths > 0)

    def corrected(self) -> Remeasured | None:
        """None if J is right, as far as long differences can tell. That usually takes two calls."""
        if not self._matters.any():
            return None
        scales = self._scales()
        return None if self._agrees_along_a_line(scales) else self._remeasured(scales)

    def _scales(self) -> Vector:
        """The move of each variable over which the residuals may be far from linear.

        That is its size, unless it has a far larger effect than most, as the position of a narrow peak does.
        A variable that is 0 within its error takes the size of that error.
        """
        sizes, lengths = self._objective.sizes, self._lengths
        own = np.fmax(sizes.at(self._x), np.minimum(sizes.typical, 10 * np.linalg.norm(self._r) / lengths))
        effects = np.sort((own * lengths)[self._matters])
        return np.fmin(own, 2 * effects[(effects.size - 1) // 2] / lengths)

    def _agrees_along_a_line(self, scales: Vector) -> bool:
        """Compare Jv with a central difference, and if that is not enough, with an extrapolated one."""
        x, domain = self._x, self._objective.domain
        room = np.minimum(domain.upper - x, x - domain.lower)
        moving = self._matters & (room >= TEST_MOVE * scales)
        if not moving.any():
            return False
        v = self._direction(moving)
        v *= TEST_MOVE / largest(v / scales)
        predicted = self._J @ v

        def difference(t: float) -> Vector:
            ahead, behind = self._objective.values([domain.project(x + t * v), domain.project(x - t * v)])
            return (ahead - behind) / (2 * t)

        def agrees(measured: Vector) -> bool:
            return bool(np.linalg.norm(measured - predicted) <= TOLERANCE * np.linalg.norm(predicted))

        if agrees(longer := difference(1.0)):
            return True
        shorter = difference(0.5)
        extrapolated = _extrapolated(longer, shorter)
        return agrees(extrapolated) or _differ_only_at_kinks(predicted, shorter, extrapolated)

    def _direction(self, moving: Mask) -> Vector:
        """A mixture in which each singular vector of a small J counts equally, as it does in the errors."""
        mixture, v = fixed_random_vector(int(np.count_nonzero(moving))), np.zeros(moving.size)
        if isinstance(self._J, np.ndarray) and mixture.size <= min(SMALL, len(self._J)):
            scaled = self._J[:, moving] / self._lengths[moving]
            squares, vectors = np.linalg.eigh(scaled.T @ scaled)
            mixture = vectors @ (mixture / np.sqrt(np.maximum(squares, LEAST_SINGULAR_VALUE**2)))
        v[moving] = mixture / self._lengths[moving]
        return v

    def _remeasured(self, scales: Vector) -> Remeasured | None:
        """Replace each column that the best of its extrapolations refutes."""
        x, domain = self._x, self._objective.domain
        steps = np.minimum(LONGEST_MOVE * scales, np.maximum(domain.upper - x, x - domain.lower) / 2)
        best, check, errors = _ridders(
            lambda fraction: self._objective.jacobian_with_steps(x, self._r, fraction * steps), self._matters
        )
        is_wrong = _column_norms(best - self._J) > REFUTED * np.maximum(errors, ACCURATE * self._lengths)
        if not is_wrong.any():
            return None
        return Remeasured(_columns_where(is_wrong, best, self._J), _columns_where(is_wrong, check, self._J))


def _differ_only_at_kinks(predicted: Vector, *measured: Vector) -> bool:
    """Whether the measured slopes are as predicted in all but a few rows, and not far off in those.

    A long step carries a few points over a kink of the model. A solver's error would spoil most rows.
    """
    gaps, length = np.min(np.abs(np.array(measured) - predicted), axis=0), np.linalg.norm(predicted)
    is_off = gaps > TOLERANCE * length / np.sqrt(predicted.size)
    are_few = np.sum(predicted[is_off] ** 2) <= SHARE_AT_KINKS * length**2
    return bool(are_few and np.linalg.norm(gaps) <= GAP_AT_KINKS * length)


def _ridders(difference: Callable[[float], Matrix], wanted: Mask) -> tuple[Matrix, Matrix, Vector]:
    """The best extrapolation of each `wanted` column, the next one, and the distance between the two.

    `difference` takes a fraction of the longest steps. The distance is inf where no extrapolation is usable.
    """
    longest, last = difference(1.0), difference(0.5)
    best = check = estimate = _extrapolated(longest, last)
    errors, pending = np.full(wanted.size, np.inf), wanted.copy()
    for halvings in range(2, MOST_HALVINGS + 1):
        shorter = difference(0.5**halvings)
        following = _extrapolated(last, shorter)
        distances, lengths = _column_norms(following - estimate), _column_norms(estimate)
        is_better = pending & (distances < np.minimum(errors, USABLE * lengths))
        best, check = _columns_where(is_better, estimate, best), _columns_where(is_better, following, check)
        errors[is_better] = distances[is_better]
        pending &= (is_better & (distances > ACCURATE * lengths)) | (errors == np.inf)
        if not pending.any():
            break
        last, estimate = shorter, following
    return best, check, errors


def _extrapolated(longer: Matrix, shorter: Matrix) -> Matrix:
    """Richardson's extrapolation of two central differences, whose steps are in the ratio 2."""
    return shorter + (shorter - longer) / 3


def _column_norms(J: Matrix) -> Vector:
    return np.sqrt((J * J).sum(axis=0))


def _columns_where(chosen: Mask, A: Matrix, B: Matrix) -> Matrix:
    """The `chosen` columns of A, and the others of B."""
    if isinstance(A, np.ndarray):
        return np.where(chosen, A, B)
    columns = np.arange(chosen.size) + np.where(chosen, 0, chosen.size)
    return sparse.hstack((A, sparse.csr_array(B)), format="csr")[:, columns]
