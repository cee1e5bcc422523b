"""Chooses how to factor a sparse pattern: each layout states its counted work, and the cheapest is taken."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from math import inf, log2, sqrt
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from trustopt._core import DENSE_LIMIT, Indices, Matrix
from trustopt._linalg import backends, cholesky
from trustopt._linalg.cholesky import Layout
from trustopt._linalg.fill import column_counts, rows_unlike_the_last
from trustopt._linalg.schur import Schur, independent_blocks
from trustopt._linalg.sparse_cholesky import Cholmod, Elimination, SuperLU, minimum_degree_order

NARROW_BAND = 8
"""No reordering or other layout can gain much on a band of this half-width."""
NEARLY_FULL_BAND = 0.9
"""A wider band needs no rival either, if this fraction of its places is taken."""
LARGEST_ALWAYS_DENSE = 60
MOST_DENSE_ROWS = 100
NO_FILL_WORK = 0.08
"""SuperLU's work for each entry of a matrix that has no fill at all. A layout below that needs no rival."""
MOSTLY_ZEROS = 8
"""A layout with this many places for each entry is filled only when it is factored."""
WORTH_AN_IMPORT = 10_000
"""An optional backend is used only where it saves this much counted work on each factorization."""


class Choice(NamedTuple):
    """A layout, chosen by an estimate of the fill, and the way to choose again by the real fill."""

    layout: Layout
    counting_work: float = inf
    """The counted work of finding the real fill. It is infinite where the fill cannot change the choice."""
    by_real_fill: Callable[[], Layout] | None = None


def choose_layout(n: int, rows: Indices, columns: Indices, split: bool = True) -> Choice:
    """The cheapest layout for these entries, which are sorted by row. `split` sets a few dense rows apart."""
    width = int(np.abs(rows - columns).max(initial=0))
    if width <= 1 or (width <= NARROW_BAND and len(rows) > n * width):
        return Choice(cholesky.Band(n, rows, columns, width))
    if n <= LARGEST_ALWAYS_DENSE:
        return Choice(cholesky.Dense(n, rows, columns))
    if width < n / 8 and len(rows) > NEARLY_FULL_BAND * n * (2 * width + 1):
        return Choice(cholesky.Band(n, rows, columns, width))
    degrees = np.bincount(rows, minlength=n)
    border = cholesky.dense_rows(degrees)
    if split and 0 < border.sum() <= MOST_DENSE_ROWS:
        return Choice(cholesky.Arrowhead(rows, columns, border, _inner_layout))
    pattern = _Pattern(n, rows, columns, degrees, width)
    if pattern.schur and pattern.schur.work < NO_FILL_WORK * len(rows):
        return Choice(pattern.schur)
    if pattern.width <= NARROW_BAND:
        return Choice(cholesky.Band(n, rows, columns, pattern.width, pattern.position))
    estimate = pattern.estimated_elimination()
    return Choice(
        pattern.cheapest(estimate),
        counting_work=500 + n + 0.02 * estimate.fill + 0.05 * len(rows),
        by_real_fill=lambda: pattern.cheapest(pattern.real_elimination()),
    )


def choosing_work(pattern: Matrix | None) -> float:
    """The counted work of `choose_layout`. It is negligible for a dense pattern, or a narrow band."""
    if pattern is None or isinstance(pattern, np.ndarray) or not pattern.nnz:
        return 0.0
    n = pattern.shape[0]
    first_columns = pattern.indices.take(pattern.indptr[:-1], mode="clip")
    is_narrow = (np.arange(n) - first_columns).max() <= NARROW_BAND
    return 0.0 if is_narrow else 500 + 0.15 * n + 0.04 * pattern.nnz


def _inner_layout(n: int, rows: Indices, columns: Indices) -> Layout:
    return choose_layout(n, rows, columns, split=False).layout


class _Candidate(NamedTuple):
    work: float
    make: Callable[[], Layout | None]
    """It gives None if the layout proves unusable."""


class _Pattern:
    """A pattern that has no obvious layout, and what it is like in reverse Cuthill–McKee order."""

    def __init__(self, n: int, rows: Indices, columns: Indices, degrees: Indices, given_width: int) -> None:
        starts = np.concatenate(([0], np.cumsum(degrees)), dtype=columns.dtype)
        self.graph = sparse.csr_array((np.ones(len(rows), bool), columns, starts), shape=(n, n))
        self.n, self.rows, self.columns, self._given_width = n, rows, columns, given_width

    @cached_property
    def position(self) -> Indices:
        position = np.empty(self.n, np.intp)
        position[reverse_cuthill_mckee(self.graph, symmetric_mode=True)] = np.arange(self.n)
        return position

    @cached_property
    def _first_neighbours(self) -> Indices:
        """The earliest position among each variable and its neighbours."""
        first, starts = self.position.copy(), self.graph.indptr
        has_any = starts[1:] > starts[:-1]
        first[has_any] = np.minimum.reduceat(self.position.take(self.columns), starts[:-1][has_any])
        return np.minimum(first, self.position)

    @cached_property
    def width(self) -> int:
        return int((self.position - self._first_neighbours).max())

    def cheapest(self, elimination: Elimination) -> Layout:
        superlu = SuperLU(self.n, self.rows, self.columns, elimination)
        candidates = [
            self._dense(),
            self._band(),
            _Candidate(superlu.work, lambda: superlu),
            self._cholmod(elimination),
            _Candidate(self.schur.work if self.schur else inf, lambda: self.schur),
        ]
        candidates.sort(key=lambda candidate: candidate.work)
        return next(filter(None, (candidate.make() for candidate in candidates)))

    def _dense(self) -> _Candidate:
        work = cholesky.dense_work(self.n) if self.n <= DENSE_LIMIT else inf
        return _Candidate(
            work, lambda: self._deferred(cholesky.Dense(self.n, self.rows, self.columns), self.n)
        )

    def _band(self) -> _Candidate:
        n, width = self.n, min(self.width, self._given_width)
        position = self.position if width < self._given_width else None
        work = cholesky.band_work(n, width) if n * width <= DENSE_LIMIT**2 / 2 else inf
        return _Candidate(
            work, lambda: self._deferred(cholesky.Band(n, self.rows, self.columns, width, position), width)
        )

    def _cholmod(self, elimination: Elimination) -> _Candidate:
        layout = Cholmod(self.n, self.rows, self.columns, elimination)
        work = layout.work + WORTH_AN_IMPORT if backends.is_available("cholmod") else inf
        return _Candidate(work, lambda: layout if layout.is_usable() else None)

    @cached_property
    def schur(self) -> Schur | None:
        blocks = independent_blocks(self.graph) if self._diagonal.size == self.n else None
        return None if blocks is None else Schur(self.graph, blocks)

    @cached_property
    def _diagonal(self) -> Indices:
        return np.flatnonzero(self.rows == self.columns)

    def _deferred(self, layout: Layout, width: int) -> Layout:
        pays = self._diagonal.size == self.n and self.n * width > MOSTLY_ZEROS * len(self.rows)
        return cholesky.Deferred(layout, self._diagonal) if pays else layout

    def estimated_elimination(self) -> Elimination:
        """Estimates of the flops and of L's entries in a minimum-degree order.

        The ordering's widest front separates the graph. Elimination ends with a dense block of about that
        size, and before that works as on a planar mesh. A front is √n on a 2-D grid, but in proportion to n
        in a random pattern. A graph with few cycles, such as a tree, has small separators anyway.
        """
        n, edges = self.n, (len(self.rows) - self._diagonal.size) // 2
        fronts = np.cumsum(np.bincount(self._first_neighbours, minlength=n) - 1)
        cycles = edges - n + np.count_nonzero(fronts == 0)  # A front of 0 ends a connected component.
        front = float(min(fronts.max(), cycles / 4)) + 1
        blocks, side = min(12.0, 0.045 * (n / front) ** 1.6), min(front, sqrt(n))
        fill = edges + 0.35 * n * log2(side) ** 2 + max(blocks, 0.6) * front**2 / 2
        return Elimination(blocks * front**3 + 3 * n * side, float(fill))

    def real_elimination(self) -> Elimination:
        """The same figures, counted in the order that SuperLU finds.

        Where the variables come in nodes of one size, as the coordinates of points do, it orders those.
        """
        first = rows_unlike_the_last(self.graph.indptr, self.graph.indices)
        size = self.n // first.size
        if size > 1 and np.array_equal(first, np.arange(0, self.n, size)) and first.size * size == self.n:
            nodes = self.graph[::size, ::size]
        else:
            nodes, size = self.graph, 1
        position, within = minimum_degree_order(nodes), np.arange(size)
        rows = np.repeat(position, np.diff(nodes.indptr))
        counts = (
            size * column_counts(position.size, rows, position[nodes.indices])[:, None] - within
        ).astype(float)
        return Elimination(
            float(np.sum(counts**2)), float(counts.sum()), (size * position[:, None] + within).ravel()
        )
