"""Second derivatives from differences of a Jacobian, in few calls if they are sparse."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from trustopt._core import SMALL, Matrix, Vector, require_dense_fits
from trustopt._core.box import Box
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._tracer import colour_columns, rows_of_entries

MOST_IN_A_COLUMN = 20
"""With more entries than this in the average column, the matrix counts as dense."""
MOST_COLOURS = 30
AGREEMENT = 1e-3
"""A product that misses a difference by more than this share shows an entry outside the pattern."""


class GradientDifferences:
    """Measures the derivative of one function's weighted gradient, for one run.

    The pattern is found by moving one variable at a time. Later, variables that share no row move together
    (Curtis, Powell and Reid, 1974), and one more call tests the result.
    """

    def __init__(self, n: int) -> None:
        self._n, self._colours = n, np.full(n, -1)
        self._pattern: sparse.csr_array | None = None if n <= SMALL else sparse.csr_array((n, n))

    @property
    def is_cheap(self) -> bool:
        """Whether the matrix is sparse enough to be measured at every point, as far as is known."""
        return self._pattern is not None

    def if_cheap(self, change: Callable[[Vector], Vector], steps: Vector) -> Matrix | None:
        """The matrix, or None if it is dense. `change` gives the change in the gradient over a move."""
        if self._pattern is None:
            return None
        matrix, move = self._by_colours(change, steps), steps * np.abs(fixed_random_vector(self._n)) / 1.5
        measured = change(move) * steps
        error = np.abs(measured - (matrix @ move) * steps)
        terms = np.abs(measured) + (abs(matrix) @ np.abs(move)) * np.abs(steps)
        if not (error > AGREEMENT * (terms + AGREEMENT * terms.max())).any():
            return (matrix + matrix.T) / 2
        found = self._by_sparse_columns(change, steps)
        return found if found is None else (found + found.T) / 2

    def dense(self, change: Callable[[Vector], Vector], steps: Vector) -> Matrix:
        """Variables whose step is 0 are left out."""
        require_dense_fits(self._n)
        matrix, moved = np.zeros((self._n, self._n)), steps != 0
        for j in np.flatnonzero(moved):
            matrix[j] = change(steps * (np.arange(self._n) == j)) / steps[j]
        matrix[:, moved] += matrix.T[:, moved] * ~moved[:, None]
        return (matrix + matrix.T) / 2

    def _by_colours(self, change: Callable[[Vector], Vector], steps: Vector) -> sparse.csr_array:
        pattern, colours = self._pattern, self._colours
        assert pattern is not None
        if not pattern.nnz:
            return pattern
        changes = np.array([change(steps * (colours == colour)) for colour in range(colours.max() + 1)])
        rises, moves = changes[colours[pattern.indices], rows_of_entries(pattern)], steps[pattern.indices]
        entries = np.divide(rises, moves, out=np.zeros(moves.size), where=moves != 0)
        return sparse.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)

    def _by_sparse_columns(self, change: Callable[[Vector], Vector], steps: Vector) -> Matrix | None:
        """This adds to the pattern, or gives it up."""
        n, rows, entries, starts = self._n, [], [], [0]
        for j in range(n):
            column = change(steps * (np.arange(n) == j)) / steps[j] if steps[j] else np.zeros(n)
            rows.append(np.flatnonzero(column))
            entries.append(column[rows[-1]])
            starts.append(starts[-1] + rows[-1].size)
            if starts[-1] > MOST_IN_A_COLUMN * (j + 1) + 2 * n:
                self._pattern = None
                return None
        matrix = sparse.csr_array((np.concatenate(entries), np.concatenate(rows), starts), (n, n))
        pattern = sparse.csr_array(self._pattern + abs(matrix) + abs(matrix.T) + sparse.eye_array(n))
        self._colours = colour_columns(rows_of_entries(pattern), pattern.indices, (n, n))
        self._pattern = pattern if self._colours.max() < MOST_COLOURS else None
        return matrix


def steps_within(box: Box, x: Vector, lengths: Vector) -> Vector:
    """A step for each variable, toward the side with more room if the other has too little."""
    above, below = box.upper - x, x - box.lower
    steps = np.where(
        (lengths <= above) | (above >= below), np.minimum(lengths, above), -np.minimum(lengths, below)
    )
    return (x + steps) - x
