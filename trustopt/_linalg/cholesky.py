"""Cholesky factorizations, one for each way to store a symmetric matrix.

A layout packs a matrix's entries into one flat array, so that a shift is one addition and a factorization
one call. Work is counted as in `_core/arrays.py`; the constants were fitted to one thread of OpenBLAS.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpbtrf, dpbtrs, dpotrf, dpotrs, dpttrf, dpttrs

from trustopt._core import DenseMatrix, Indices, Vector
from trustopt._core.box import Mask

Solve = Callable[[DenseMatrix], DenseMatrix]
"""r → A⁻¹r as a new array, for a vector or for each column of an array."""
Places = Indices | slice
"""Positions in a flat array."""


class Layout(Protocol):
    """The contract of every backend. It is made once for a pattern, and states its counted work."""

    kind: str
    """Its name in a result's `method`."""
    work: float
    solve_work: float

    @property
    def diagonal(self) -> Places:
        """Where the diagonal's entries are in the packed array, in the matrix's own order."""

    def pack(self, data: Vector) -> Vector:
        """The packed form of a CSR array's `data`."""

    def decompose(self, packed: Vector) -> Solve | None:
        """Factor the matrix, or give None unless it is positive definite. It may overwrite `packed`."""


class Scatter:
    """Moves the entries numbered `source` to `target`, in an array of `size` zeros."""

    def __init__(self, size: int, target: Indices, source: Places = slice(None)) -> None:
        self._size, self._target, self._source = size, target, source
        self._gaps: Indices | None = None
        if not isinstance(source, slice) and 0 < size < 2 * len(source):  # Nearly full: one gather will do.
            self._source = np.full(size, -1)
            self._source[target] = source
            self._gaps = np.flatnonzero(self._source < 0)

    def __call__(self, data: Vector) -> Vector:
        if self._gaps is None:
            packed = np.zeros(self._size)
            packed[self._target] = data[self._source]
        else:
            packed = data[self._source]
            packed.put(self._gaps, 0.0)
        return packed


def dense_work(n: int) -> float:
    return 3 + 2e-3 * n * n + 8e-6 * n**3


def band_work(n: int, width: int) -> float:
    if width < 2:
        return 3 + n * (0.002, 0.008)[width]
    paging = 0.005 * width if n * width > 4e6 else 0.0  # so large a copy gets fresh pages every time
    return 3 + n * (0.02 + 0.004 * width + 2.2e-5 * width * width + paging)


class Dense:
    """A full array. Without `rows` and `columns`, the data are such an array already."""

    kind = "dense"

    def __init__(self, n: int, rows: Indices | None = None, columns: Indices | None = None) -> None:
        self.n, self.diagonal = n, slice(None, None, n + 1)
        self.work, self.solve_work = dense_work(n), 2 + 6e-4 * n * n
        self._scatter = None if rows is None or columns is None else Scatter(n * n, rows * n + columns)

    def pack(self, data: Vector) -> Vector:
        return data.ravel() if self._scatter is None else self._scatter(data)

    def decompose(self, packed: Vector) -> Solve | None:
        factor, failed = dpotrf(packed.reshape(self.n, self.n).T, 1, 0, 1)
        return None if failed else partial(solve_with_triangle, factor)


def solve_with_triangle(lower: DenseMatrix, r: DenseMatrix) -> DenseMatrix:
    """Solve LLᵀs = r. One vector goes to BLAS, since LAPACK's copying would take longer than the solve."""
    if r.ndim > 1:
        return dpotrs(lower, r, 1)[0]
    return dtrsv(lower, dtrsv(lower, r, lower=1), lower=1, trans=1, overwrite_x=1)


class Band:
    """LAPACK's band storage, with variable i at `position[i]` (or at i, for None)."""

    kind = "banded"

    def __init__(
        self, n: int, rows: Indices, columns: Indices, width: int, position: Indices | None = None
    ) -> None:
        self.n, self.width, self._position = n, width, position
        self.work = band_work(n, width)
        self.solve_work = 2 + n * ((0.001, 0.007)[width] if width < 2 else 0.022 + 6e-4 * width)
        if position is not None:
            rows, columns, self._order = position[rows], position[columns], np.argsort(position)
        lower = np.flatnonzero(rows >= columns)
        columns = columns[lower].astype(np.intp)
        # Tridiagonal routines want each diagonal in one piece, and band routines each column.
        down, across = (n, 1) if width < 2 else (1, width + 1)
        self._scatter = Scatter(n * (width + 1), (rows[lower] - columns) * down + columns * across, lower)
        self.diagonal = slice(0, n * across, across) if position is None else position * across

    def pack(self, data: Vector) -> Vector:
        return self._scatter(data)

    def decompose(self, packed: Vector) -> Solve | None:
        solve = self._decompose_in_order(packed)
        if solve is None or (position := self._position) is None:
            return solve
        return lambda r: solve(r.take(self._order, axis=0)).take(position, axis=0)

    def _decompose_in_order(self, packed: Vector) -> Solve | None:
        n = self.n
        if self.width == 0:
            return (lambda r: (r.T / packed).T) if packed.min() > 0 else None
        if self.width == 1:
            pivots, ratios, failed = dpttrf(packed[:n], packed[n:-1], 1, 1)
            return None if failed else lambda r: dpttrs(pivots, ratios, r)[0]
        factor, failed = dpbtrf(packed.reshape(n, -1).T, lower=1, overwrite_ab=1)
        return None if failed else lambda r: dpbtrs(factor, r, 1)[0]


class Deferred:
    """Wraps a layout that is mostly zeros, and fills it only to factor it. That costs less than a copy."""

    def __init__(self, layout: Layout, diagonal: Indices) -> None:
        self._layout, self.diagonal = layout, diagonal
        self.kind, self.work, self.solve_work = layout.kind, layout.work, layout.solve_work

    def pack(self, data: Vector) -> Vector:
        return data

    def decompose(self, packed: Vector) -> Solve | None:
        return self._layout.decompose(self._layout.pack(packed))


def dense_rows(degrees: Indices) -> Mask:
    """Which rows have so many more entries than the rest that they should be eliminated last."""
    long = degrees > np.sqrt(len(degrees))
    return long & (degrees > 8 * np.median(degrees)) if long.any() else long


class Arrowhead:
    """A few dense rows, the `border`, eliminated last by their Schur complement, around any layout."""

    def __init__(
        self,
        rows: Indices,
        columns: Indices,
        border: Mask,
        lay_out: Callable[[int, Indices, Indices], Layout],
    ) -> None:
        self._inner, self._border = np.flatnonzero(~border), np.flatnonzero(border)
        n, m, d = len(border), len(self._inner), len(self._border)
        self._position = position = np.argsort(np.concatenate((self._inner, self._border)))
        self._inside = np.flatnonzero(~(border[rows] | border[columns]))
        self._core = lay_out(m, position[rows[self._inside]], position[columns[self._inside]])
        edge = np.flatnonzero(border[rows])
        self._scatter = Scatter(d * n, (position[rows[edge]] - m) * n + position[columns[edge]], edge)
        self.kind = self._core.kind
        self.work = 10 + self._core.work + d * self._core.solve_work + 1e-4 * n * d * d + dense_work(d)
        self.solve_work = 8 + self._core.solve_work + 1e-3 * n * (d + 3)

    @cached_property
    def diagonal(self) -> Indices:
        m, d = len(self._inner), len(self._border)
        core_size = len(self._core.pack(np.zeros(len(self._inside))))
        slots = (d * (m + d) + np.arange(core_size)[self._core.diagonal], m + np.arange(d) * (m + d + 1))
        return np.concatenate(slots)[self._position]

    def pack(self, data: Vector) -> Vector:
        return np.concatenate((self._scatter(data), self._core.pack(data[self._inside])))

    def decompose(self, packed: Vector) -> Solve | None:
        m, d = len(self._inner), len(self._border)
        edge = packed[: d * (m + d)].reshape(d, m + d)
        core = self._core.decompose(packed[edge.size :])
        if core is None:
            return None
        coupling = core(edge[:, :m].T)
        schur, failed = dpotrf(edge[:, m:] - edge[:, :m] @ coupling, 1)

        def solve(r: DenseMatrix) -> DenseMatrix:
            inner = r[self._inner]
            last = dpotrs(schur, r[self._border] - coupling.T.dot(inner), 1)[0]
            return np.concatenate((core(inner) - coupling.dot(last), last))[self._position]

        return None if failed or not np.isfinite(schur).all() else solve
