"""Factors a matrix by eliminating its many small independent blocks first, as in bundle adjustment.

With the blocks C first and the other variables, the *border*, last,

    A = [C  E]        and the Schur complement is   S = B − EᵀC⁻¹E = B − WᵀW,   where C = LLᵀ and W = L⁻¹E.
        [Eᵀ B]

Source: Triggs, McLauchlan, Hartley and Fitzgibbon, "Bundle adjustment: a modern synthesis" (2000), section 6.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf

from trustopt._core import DenseMatrix, Indices, SparseMatrix, Vector, altered
from trustopt._core.box import Mask
from trustopt._linalg.cholesky import Scatter, Solve, dense_work, solve_with_triangle
from trustopt._linalg.fixed_random import fixed_normal_vector

LARGEST_BLOCK = 16
LARGEST_BORDER = 5000
"""S is stored dense. With a longer border, a minimum-degree order finds the blocks and keeps S sparse."""
BORDER_FRACTION = 0.4
"""If the blocks are independent, nearly half of all entries lie in the border's rows."""
ROWS_IN_A_PANEL = 384
"""E is stored as dense panels of about this many rows, each with only the columns that its rows use."""
MOST_PANEL_ENTRIES = 30_000_000
"""A factorization holds them twice, which takes 480 MB."""


def independent_blocks(pattern: SparseMatrix) -> Indices | None:
    """The variables of many equal blocks that no entry couples, a row for each block, or else None."""
    n, degrees = pattern.shape[0], np.diff(pattern.indptr)
    longest_border = min(LARGEST_BORDER, n // 3)
    if np.sort(degrees)[-longest_border:].sum() < BORDER_FRACTION * pattern.nnz:
        return None
    # Variables whose rows have the same pattern form a block. A random sum tells patterns apart.
    _, first, block_of, sizes = np.unique(
        pattern @ fixed_normal_vector(n), return_index=True, return_inverse=True, return_counts=True
    )
    chosen = _independent_set(pattern[first][:, first], degrees[first], sizes <= LARGEST_BLOCK)
    if not chosen.any():
        return None
    size = np.bincount(sizes[chosen], sizes[chosen]).argmax()
    variables = np.flatnonzero((chosen & (sizes == size))[block_of])
    if not 0 < n - variables.size <= longest_border:
        return None
    return variables[np.argsort(block_of[variables], kind="stable")].reshape(-1, size)


def _independent_set(graph: SparseMatrix, degrees: Indices, is_open: Mask) -> Mask:
    """A mask of nodes of which no two are neighbours. Those with far busier neighbours are chosen first."""
    rank = np.argsort(np.argsort(degrees * np.diff(graph.indptr) / (graph @ degrees), kind="stable"))
    chosen = np.zeros(rank.size, bool)
    for _ in range(3):  # Nearly all are settled in the first round.
        best_nearby = np.minimum.reduceat(
            np.where(is_open, rank, rank.size)[graph.indices], graph.indptr[:-1]
        )
        chosen |= is_open & (best_nearby == rank)
        is_open = is_open & (graph @ chosen == 0)
    return chosen


class _Panel(NamedTuple):
    """Some rows of E, stored dense."""

    blocks: slice
    columns: Indices
    """The variables of the border that these blocks touch."""
    entries: slice
    """Its place in the array of all panels."""


class Schur:
    """The layout for a pattern with a full diagonal and these independent blocks. It packs nothing."""

    kind = "Schur complement"

    def __init__(self, pattern: SparseMatrix, blocks: Indices) -> None:
        self._pattern, n = pattern, pattern.shape[0]
        self._border = np.setdiff1d(np.arange(n), blocks)
        # Blocks that touch about the same part of the border share a panel, which then has few zeros.
        touched = pattern[blocks[:, 0]][:, self._border]
        middle = touched @ np.arange(self._border.size) / np.maximum(np.diff(touched.indptr), 1)
        order = np.lexsort((middle, np.log2(np.diff(touched.indptr) + 1).astype(int)))
        self._blocks, touched = blocks[order], touched[order]
        (count, size), end, flops = blocks.shape, 0, 0.0
        self._panels: list[_Panel] = []
        for start in range(0, count, ROWS_IN_A_PANEL // size):
            stop = min(start + ROWS_IN_A_PANEL // size, count)
            columns = np.flatnonzero(
                np.bincount(touched.indices[touched.indptr[start] : touched.indptr[stop]])
            )
            entries = (stop - start) * size * columns.size
            self._panels.append(_Panel(slice(start, stop), columns, slice(end, end + entries)))
            end, flops = end + entries, flops + (entries * 2.5e-5 + 8e-3 * columns.size) * columns.size
        self._panel_entries = end
        overhead = 20 * len(self._panels)
        self.work = (
            100 + overhead + count + 5e-3 * (end + pattern.nnz) + flops + dense_work(self._border.size)
        )
        if end > MOST_PANEL_ENTRIES:
            self.work = np.inf
        self.solve_work = 30 + overhead / 2 + 0.03 * n + 1e-3 * end + 6e-4 * self._border.size**2

    @cached_property
    def _numbered(self) -> SparseMatrix:
        """The pattern, with each entry's position in `data`, from 1, as its value."""
        pattern = self._pattern
        return altered(pattern, data=np.arange(1, pattern.nnz + 1, dtype=pattern.indptr.dtype))

    @cached_property
    def diagonal(self) -> Indices:
        return self._numbered.diagonal().astype(np.intp) - 1

    @cached_property
    def _gathers(self) -> tuple[Scatter, Scatter, Scatter]:
        """The maps from `data` to the blocks of C, the panels of E, and B."""
        (count, size), border = self._blocks.shape, self._border.size
        position = np.full(self._pattern.shape[0], -1)
        position[self._border] = np.arange(border)
        # The rows of a block have one pattern, so its first row tells where the entries of all are.
        firsts, starts = self._numbered[self._blocks[:, 0]], self._pattern.indptr[self._blocks.T]
        block, column = np.repeat(np.arange(count), np.diff(firsts.indptr)), position.take(firsts.indices)
        source = firsts.data.astype(np.intp) - 1 + (starts - starts[0]).take(block, axis=1)
        in_E = column >= 0
        C = Scatter(
            count * size * size,
            np.arange(count * size * size),
            source[:, ~in_E].reshape(size, count, size).transpose(1, 0, 2).ravel(),
        )

        block, column, source = block[in_E], column[in_E], source.compress(in_E, axis=1)
        target, local = np.empty(source.shape, np.intp), np.empty(border, np.intp)
        for panel in self._panels:
            part = slice(*np.searchsorted(block, [panel.blocks.start, panel.blocks.stop]))
            local[panel.columns] = np.arange(panel.columns.size)
            rows = (block[part] - panel.blocks.start) * size + np.arange(size)[:, None]
            target[:, part] = panel.entries.start + rows * panel.columns.size + local[column[part]]
        corner = self._numbered[self._border][:, self._border].tocoo()
        B = Scatter(border * border, corner.row * border + corner.col, corner.data.astype(np.intp) - 1)
        return C, Scatter(self._panel_entries, target.ravel(), source.ravel()), B

    def pack(self, data: Vector) -> Vector:
        return data

    def decompose(self, packed: Vector) -> Solve | None:
        (count, size), border = self._blocks.shape, self._border
        C, E, S = (gather(packed) for gather in self._gathers)
        try:
            inverse_L = np.linalg.inv(np.linalg.cholesky(C.reshape(count, size, size)))
        except np.linalg.LinAlgError:
            return None
        S, W = S.reshape(border.size, border.size), []
        for panel in self._panels:
            inverses = inverse_L[panel.blocks]
            rows = inverses @ E[panel.entries].reshape(len(inverses), size, panel.columns.size)
            W.append(rows := rows.reshape(len(inverses) * size, panel.columns.size))
            S[np.ix_(panel.columns, panel.columns)] -= rows.T @ rows
        factor, failed = dpotrf(S.T, 1, 0, 1)
        if failed or not np.isfinite(factor.diagonal()).all():
            return None
        return lambda r: self._solve(inverse_L, W, factor, r.reshape(len(r), -1)).reshape(r.shape)

    def _solve(
        self, inverse_L: DenseMatrix, W: list[DenseMatrix], factor: DenseMatrix, r: DenseMatrix
    ) -> DenseMatrix:
        """Forward substitution, the solve with S, and back substitution, for each column of r."""
        y, reduced = inverse_L @ r[self._blocks], r[self._border]
        parts = [y[panel.blocks].reshape(-1, r.shape[1]) for panel in self._panels]
        for panel, rows, part in zip(self._panels, W, parts):
            reduced[panel.columns] -= rows.T @ part
        x = np.empty(r.shape)
        x[self._border] = on_border = solve_with_triangle(factor, reduced)
        for panel, rows, part in zip(self._panels, W, parts):
            part -= rows @ on_border[panel.columns]
        x[self._blocks] = inverse_L.mT @ y
        return x
