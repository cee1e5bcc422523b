"""Factors of H + λM: the cheapest layout for a pattern is chosen once, and serves every point and shift."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from trustopt._core import (
    EUCLIDEAN,
    Euclidean,
    Indices,
    Matrix,
    Metric,
    Quadratic,
    Scaled,
    Step,
    Vector,
    identical,
)
from trustopt._linalg import cholesky
from trustopt._linalg.cholesky import Layout, Solve
from trustopt._linalg.layouts import Choice, choose_layout
from trustopt._linalg.metrics import with_entries

FEWEST_ENTRIES_KEPT = 0.5
"""A plan serves a matrix that has at least this fraction of its entries. A sparser one gets its own."""


class Factor(NamedTuple):
    """The factors of a positive definite matrix A. `solve(r)` is A⁻¹r."""

    solve: Solve


class Pencil:
    """H and M in one layout. `metric` holds M's packed entries if `full`, and else its diagonal."""

    def __init__(
        self, layout: Layout, packed: Vector, metric: Vector | float | Scaled, full: bool = False
    ) -> None:
        self._layout, self._packed, self._given, self._full = layout, packed, metric, full
        self.work, self.solve_work, self.factorizations = layout.work, layout.solve_work, 0

    @property
    def _metric(self) -> Vector | float:
        """Newton's own step needs none, so it is worked out on demand."""
        if isinstance(self._given, Scaled):
            self._given = 1 / self._given.scale / self._given.scale
        return self._given

    def factor(self, shift: float) -> Factor | None:
        """The factors of H + shift·M, or None unless that is positive definite. H must be finite."""
        self.factorizations += 1
        if self._full:
            packed = self._packed + shift * self._metric
        else:
            packed = self._packed.copy()
            if shift:
                packed[self._layout.diagonal] += shift * self._metric
        solve = self._layout.decompose(packed)
        return None if solve is None else Factor(solve)

    def least_shifted(self, shifts: Iterable[float]) -> Factor | None:
        """The factors for the first of the shifts that makes H + shift·M positive definite."""
        return next(filter(None, map(self.factor, shifts)), None)

    def with_diagonal(self, metric: Vector) -> Pencil:
        """The same H with M = diag(metric)."""
        return Pencil(self._layout, self._packed, metric)

    def diagonals(self) -> tuple[Vector, Vector | float]:
        """The diagonals of H and M."""
        slots = self._layout.diagonal
        return self._packed[slots], np.asarray(self._metric)[slots] if self._full else self._metric


class Plan:
    """How to factor the matrices of one pattern, and the counted work of a factorization and of a solve."""

    def __init__(self, pattern: Matrix) -> None:
        self._n = n = pattern.shape[0]
        self._structure: tuple[Indices, Indices] | None = None
        self._with_metric = Factorizer()
        if isinstance(pattern, np.ndarray):
            self._choice = Choice(cholesky.Dense(n))
        else:
            self._structure = pattern.indptr.copy(), pattern.indices.copy()
            self._choice = choose_layout(
                n, np.repeat(np.arange(n), np.diff(pattern.indptr)), self._structure[1]
            )

    @property
    def kind(self) -> str:
        return self._choice.layout.kind

    @property
    def work(self) -> float:
        return self._choice.layout.work

    @property
    def solve_work(self) -> float:
        return self._choice.layout.solve_work

    @property
    def counting_work(self) -> float:
        """What `count_fill` would take. It is infinite if there is nothing to count, or that is done."""
        return self._choice.counting_work

    def count_fill(self) -> None:
        """Choose the layout again, by the real fill in place of an estimate."""
        if self._choice.by_real_fill:
            self._choice = Choice(self._choice.by_real_fill())

    @property
    def layout(self) -> Layout:
        """The layout in which to factor. The fill is counted first if that costs less than factoring."""
        if self.counting_work < self.work:
            self.count_fill()
        return self._choice.layout

    def entries_of(self, matrix: Matrix) -> Vector | None:
        """The entries of a canonical matrix in this plan's pattern; None if it has others.

        SciPy's products drop the entries that happen to be 0, so a matrix may lack some of the pattern's.
        """
        if isinstance(matrix, np.ndarray):
            return matrix if self._structure is None and len(matrix) == self._n else None
        if self._structure is None or matrix.shape[0] != self._n:
            return None
        if all(map(identical, self._structure, (matrix.indptr, matrix.indices))):
            return matrix.data
        if not FEWEST_ENTRIES_KEPT <= matrix.nnz / max(self._structure[1].size, 1) < 1:
            return None
        ours, theirs = _keys(*self._structure), _keys(matrix.indptr, matrix.indices)
        places = np.minimum(np.searchsorted(ours, theirs), ours.size - 1)
        if not np.array_equal(ours[places], theirs):
            return None
        entries = np.zeros(ours.size, matrix.dtype)
        entries[places] = matrix.data
        return entries

    def bind(self, matrix: Matrix, metric: Metric = EUCLIDEAN, entries: Vector | None = None) -> Pencil:
        """Pack M and an H of this pattern, ready to be factored with any shift."""
        matrix, metric = _canonical(matrix), with_entries(metric, self._n)
        if isinstance(metric, Euclidean | Scaled):
            entries = self.entries_of(matrix) if entries is None else entries
            assert entries is not None
            return Pencil(
                self.layout, self.layout.pack(entries), metric if isinstance(metric, Scaled) else 1.0
            )
        both = _canonical(matrix + 1j * metric.matrix)  # This aligns the two on the union of their patterns.
        plan, entries = self._with_metric._plan_with_entries(both)
        return Pencil(plan.layout, plan.layout.pack(entries.real), plan.layout.pack(entries.imag), full=True)


class Factorizer:
    """The linear algebra that one run keeps from point to point: the plan, and how its last step solved."""

    def __init__(self) -> None:
        self.in_use = False
        """Set by a step solver that has gone over to factors. Other parts may then count on them too."""
        self.preconditioner: Solve | None = None
        """What the last Krylov step solved with, if that was not the region's metric."""
        self.solved: tuple[Vector, Step] | None = None
        """A gradient, and Newton's step for it, which the stopping test found and the next step may use."""
        self._plan: Plan | None = None

    @classmethod
    def of(cls, model: Quadratic) -> Factorizer:
        """The run's, or a new one for a model that stands alone."""
        return model.factorizer if isinstance(model.factorizer, cls) else cls()

    @cached_property
    def of_extended(self) -> Factorizer:
        """The one for `Hessian.extended`, which has a pattern of its own."""
        return Factorizer()

    def plan(self, pattern: Matrix) -> Plan:
        """The plan for a dense array or a symmetric sparse pattern."""
        return self._plan_with_entries(_canonical(pattern))[0]

    def pencil(self, matrix: Matrix, metric: Metric = EUCLIDEAN) -> Pencil:
        plan, entries = self._plan_with_entries(matrix := _canonical(matrix))
        return plan.bind(matrix, metric, entries)

    def _plan_with_entries(self, matrix: Matrix) -> tuple[Plan, Vector]:
        entries = self._plan.entries_of(matrix) if self._plan else None
        if self._plan is None or entries is None:
            self._plan, entries = Plan(matrix), matrix if isinstance(matrix, np.ndarray) else matrix.data
        return self._plan, entries


def gershgorin_shift(matrix: Matrix, weights: Vector | float) -> float:
    """A shift from which on H + shift·diag(weights) is diagonally dominant, and so semidefinite."""
    roots = np.sqrt(weights) * np.ones(matrix.shape[0])
    centres = matrix.diagonal() / weights
    return float((abs(matrix) @ (1 / roots) / roots - np.abs(centres) - centres).max())


def _canonical(matrix: Matrix) -> Matrix:
    """A dense array, or a CSR array with sorted columns and no duplicates."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(matrix)
    if matrix.format != "csr" or not matrix.has_canonical_format:
        canonical = sparse.csr_array(matrix, copy=True)
        canonical.sum_duplicates()
        return canonical
    return matrix


def _keys(indptr: Indices, indices: Indices) -> Indices:
    """A number for each entry of a canonical pattern, in ascending order."""
    n = len(indptr) - 1
    return np.repeat(np.arange(n, dtype=np.int64) * n, np.diff(indptr)) + indices
