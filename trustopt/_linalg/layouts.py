"""Chooses how to factor a sparse pattern: each backend bids its counted work, and the least wins."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from math import inf, log2, sqrt
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from trustopt._core import DENSE_LIMIT
from trustopt._linalg import backends, cholesky
from trustopt._linalg.cholesky import Indices, Layout
from trustopt._linalg.sparse_cholesky import Cholmod, Elimination, SuperLU

NARROW = 8
"""No reordering or other layout can gain much on a band of this half-width."""
NEARLY_FULL = 0.9
"""Nor on a band with this share of its places taken."""
MOST_DENSE_ROWS = 100
MOSTLY_ZEROS = 8
"""A layout with this many places for each entry is filled only to be factored."""
WORTH_AN_IMPORT = 10_000
"""An optional backend bids only where it saves this much counted work on each factorization."""


class Bid(NamedTuple):
    work: float
    make: Callable[[], Layout | None]
    """None withdraws the bid."""


def _dense(p: _Profile) -> Bid:
    work = cholesky.dense_work(p.n) if p.n <= DENSE_LIMIT else inf
    return Bid(work, lambda: _deferred(cholesky.Dense(p.n, p.rows, p.columns), p.n, p))


def _band(p: _Profile) -> Bid:
    as_given = int(np.abs(p.rows - p.columns).max())
    width, position = (p.width, p.position) if p.width < as_given else (as_given, None)
    work = cholesky.band_work(p.n, width) if p.n * width <= DENSE_LIMIT**2 / 2 else inf
    return Bid(work, lambda: _deferred(cholesky.Band(p.n, p.rows, p.columns, width, position), width, p))


def _deferred(layout: Layout, width: int, p: _Profile) -> Layout:
    diagonal = np.flatnonzero(p.rows == p.columns)
    pays = diagonal.size == p.n and p.n * width > MOSTLY_ZEROS * len(p.rows)
    return cholesky.Deferred(layout, diagonal) if pays else layout


def _superlu(p: _Profile) -> Bid:
    layout = SuperLU(p.n, p.rows, p.columns, p.elimination)
    return Bid(layout.work, lambda: layout)


def _cholmod(p: _Profile) -> Bid:
    layout = Cholmod(p.n, p.rows, p.columns, p.elimination)
    work = layout.work + WORTH_AN_IMPORT if backends.is_available("cholmod") else inf
    return Bid(work, lambda: layout if layout.is_usable() else None)


BIDDERS = (_dense, _band, _superlu, _cholmod)


def cheapest_layout(n: int, rows: Indices, columns: Indices, split: bool = True) -> Layout:
    """For entries sorted by row. With `split`, a few dense rows are set apart first."""
    width = int(np.abs(rows - columns).max(initial=0))
    if width <= 1 or (width <= NARROW and len(rows) > n * width):
        return cholesky.Band(n, rows, columns, width)
    if n <= 60:
        return cholesky.Dense(n, rows, columns)
    if width < n / 8 and len(rows) > NEARLY_FULL * n * (2 * width + 1):
        return cholesky.Band(n, rows, columns, width)
    degrees = np.bincount(rows, minlength=n)
    border = cholesky.dense_rows(degrees)
    if split and 0 < border.sum() <= MOST_DENSE_ROWS:
        return cholesky.Arrowhead(rows, columns, border, partial(cheapest_layout, split=False))
    profile = _Profile(n, rows, columns, degrees)
    if profile.width <= NARROW:
        return cholesky.Band(n, rows, columns, profile.width, profile.position)
    bids = sorted((bidder(profile) for bidder in BIDDERS), key=lambda bid: bid.work)
    return next(filter(None, (bid.make() for bid in bids)))


class _Profile:
    """A pattern, and what it is like in reverse Cuthill–McKee order."""

    def __init__(self, n: int, rows: Indices, columns: Indices, degrees: Indices) -> None:
        starts = np.concatenate(([0], np.cumsum(degrees)))
        graph = sparse.csr_array((np.ones(len(rows), bool), columns, starts), shape=(n, n))
        self.position = np.empty(n, np.intp)
        self.position[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(n)
        self.n, self.rows, self.columns = n, rows, columns
        self._rows, self._columns = self.position[rows], self.position[columns]
        self.width = int(np.abs(self._rows - self._columns).max())

    @cached_property
    def elimination(self) -> Elimination:
        """Estimates of the flops and of L's entries in a minimum-degree order.

        The ordering's widest front separates the graph. Elimination ends with a dense block of about that
        size, and before that works as on a planar mesh. A front is √n on a 2-D grid, but a fixed share of n
        in a random pattern. A graph with few cycles, such as a tree, has small separators anyway.
        """
        n = self.n
        first = np.arange(n)
        np.minimum.at(first, self._rows, self._columns)
        fronts = np.cumsum(np.bincount(first, minlength=n) - 1)
        edges = np.count_nonzero(self._rows > self._columns)
        cycles = edges - n + np.count_nonzero(fronts == 0)  # a front of 0 ends a connected component
        front = float(min(fronts.max(), cycles / 4)) + 1
        blocks, side = min(12.0, 0.045 * (n / front) ** 1.6), min(front, sqrt(n))
        fill = edges + 0.35 * n * log2(side) ** 2 + max(blocks, 0.6) * front**2 / 2
        return Elimination(blocks * front**3 + 3 * n * side, float(fill))
