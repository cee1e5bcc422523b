"""Layouts for any sparse pattern. Each analyzes the pattern once, and then factors it as often as asked."""

from __future__ import annotations

import weakref
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU as SuperLUFactors
from scipy.sparse.linalg import spilu, splu

from trustopt._core import Indices, Matrix, SparseMatrix, Vector
from trustopt._linalg import backends
from trustopt._linalg.cholesky import Scatter, Solve

SYMMETRIC_LU = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
    "panel_size": 4,
    "relax": 1,
}
"""SuperLU then pivots on the diagonal, so that U = DLᵀ. Narrow panels save a third of its time on meshes,
and supernodes that are not padded with zeros save as much again where each node has several unknowns."""
IN_ORDER = {**SYMMETRIC_LU, "permc_spec": "NATURAL"}


class Elimination(NamedTuple):
    """The size of a Cholesky factor in a minimum-degree order, estimated or counted."""

    flops: float
    fill: float
    """The number of entries of L."""
    position: Indices | None = None
    """Each variable's place in that order, if it has been found."""


def minimum_degree_order(pattern: SparseMatrix) -> Indices:
    """Each variable's place in SuperLU's order. SciPy gives it only with factors, so those drop all fill."""
    n = pattern.shape[0]
    dominant = pattern.astype(float) + sparse.diags_array(np.full(n, 2.0 * n))
    return spilu(dominant.T, drop_tol=1e9, fill_factor=1, **SYMMETRIC_LU).perm_c.copy()


def has_positive_pivots(lu: SuperLUFactors) -> bool:
    """Whether SuperLU's factors are those of a positive definite matrix."""
    return np.array_equal(lu.perm_r, lu.perm_c) and bool(lu.U.diagonal().min() > 0)


class _ByColumns:
    """Packs the pattern, with a full diagonal, in sorted order. That waits, since it may only be priced."""

    def __init__(self, n: int, rows: Indices, columns: Indices) -> None:
        self.n, self._rows, self._columns = n, rows, columns.copy()

    @cached_property
    def _storage(self) -> tuple[Scatter, Indices, sparse.csc_array]:
        n = self.n
        keys = np.concatenate((self._rows * n + self._columns, np.arange(n) * (n + 1)))
        order = np.argsort(keys, kind="stable")  # Two sorted runs, so this takes linear time.
        first = np.diff(keys[order], prepend=-1) > 0
        slots = np.empty(keys.size, np.intp)
        slots[order], keys = np.cumsum(first) - 1, keys[order[first]]
        starts = np.searchsorted(keys, np.arange(n + 1) * n).astype(np.intc)
        numbered = sparse.csc_array((np.arange(keys.size), (keys % n).astype(np.intc), starts), (n, n))
        return Scatter(keys.size, slots[:-n]), slots[-n:], numbered

    @property
    def diagonal(self) -> Indices:
        return self._storage[1]

    def pack(self, data: Vector) -> Vector:
        return self._storage[0](data)


class SuperLU(_ByColumns):
    """SciPy's own. The first factorization finds the order of elimination, and the later ones reuse it."""

    kind = "sparse (SuperLU)"

    def __init__(self, n: int, rows: Indices, columns: Indices, elimination: Elimination) -> None:
        super().__init__(n, rows, columns)
        self.work = 200 + 0.3 * n + 0.08 * elimination.fill + 2e-4 * elimination.flops
        self.solve_work = 10 + 0.01 * n + 3.5e-3 * elimination.fill
        self._position = elimination.position

    @cached_property
    def _reordered(self) -> tuple[Indices, sparse.csc_array]:
        assert self._position is not None
        order = np.argsort(self._position)
        numbered = self._storage[2][:, order][order]
        numbered.sort_indices()
        return order, numbered

    def decompose(self, packed: Vector) -> Solve | None:
        if not packed[self.diagonal].min() > 0:
            return None
        position = self._position
        order, numbered = (None, self._storage[2]) if position is None else self._reordered
        matrix = sparse.csc_array((packed[numbered.data], numbered.indices, numbered.indptr), numbered.shape)
        try:
            lu = splu(matrix, **(SYMMETRIC_LU if position is None else IN_ORDER))
        except RuntimeError:  # a pivot of exactly 0
            return None
        if position is None:
            self._position = lu.perm_c.copy()
        if not has_positive_pivots(lu):
            return None
        return lu.solve if position is None else lambda r: lu.solve(r[order])[position]


class Cholmod(_ByColumns):
    """SuiteSparse's supernodal Cholesky, through cvxopt. Both are under the GPL, so neither is required."""

    kind = "sparse (CHOLMOD)"

    def __init__(self, n: int, rows: Indices, columns: Indices, elimination: Elimination) -> None:
        super().__init__(n, rows, columns)
        self.work = 1500 + 0.25 * n + 0.012 * elimination.fill + 3e-5 * elimination.flops
        self.solve_work = 20 + 0.02 * n + 2.5e-3 * elimination.fill
        self._idle: list[Any] = []
        """Analyses that hold no factor in use. CHOLMOD writes each factor into its analysis."""

    @staticmethod
    def is_usable() -> bool:
        """Whether CHOLMOD loads and is supernodal. Otherwise it may factor an indefinite matrix silently."""
        cholmod = backends.load("cholmod")
        return cholmod is not None and cholmod.options.get("supernodal", 2) == 2

    @cached_property
    def _triangle(self) -> tuple[Indices, Any]:
        import cvxopt

        entries = self._storage[2].tocoo()
        lower = np.flatnonzero(entries.row >= entries.col)
        rows, columns = (cvxopt.matrix(part[lower].astype(np.int64)) for part in entries.coords)
        return lower, cvxopt.spmatrix(1.0, rows, columns, entries.shape)

    def decompose(self, packed: Vector) -> Solve | None:
        from cvxopt import cholmod, matrix

        if not packed[self.diagonal].min() > 0:
            return None
        lower, triangle = self._triangle
        triangle.V = matrix(packed[lower])
        factor = self._idle.pop() if self._idle else cholmod.symbolic(triangle)

        def solve(r: Matrix) -> Matrix:
            solution = matrix(np.asfortranarray(r, float))
            cholmod.solve(factor, solution)
            return np.array(solution).reshape(r.shape)

        weakref.finalize(solve, self._idle.append, factor)
        try:
            cholmod.numeric(triangle, factor)
        except ArithmeticError:  # cvxopt's word for a matrix that is not positive definite
            return None
        return solve
