"""Factors of H + λM: the cheapest layout for a pattern is chosen once, and serves every point and shift."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from trustopt._core import EUCLIDEAN, Euclidean, Matrix, Metric, Quadratic, Scaled, Step, Vector, identical
from trustopt._linalg import cholesky
from trustopt._linalg.cholesky import Layout, Solve
from trustopt._linalg.layouts import cheapest_layout
from trustopt._linalg.metrics import with_entries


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
        self._structure = None
        self._with_metric = Factorizer()
        if sparse.issparse(pattern):
            self._structure = pattern.indptr.copy(), pattern.indices.copy()
            rows = np.repeat(np.arange(n), np.diff(pattern.indptr))
            self.layout = cheapest_layout(n, rows, pattern.indices)
        else:
            self.layout = cholesky.Dense(n)
        self.kind, self.work, self.solve_work = self.layout.kind, self.layout.work, self.layout.solve_work

    def fits(self, matrix: Matrix) -> bool:
        if isinstance(matrix, np.ndarray) or self._structure is None:
            return isinstance(matrix, np.ndarray) and self._structure is None and len(matrix) == self._n
        return all(map(identical, self._structure, (matrix.indptr, matrix.indices)))

    def bind(self, matrix: Matrix, metric: Metric = EUCLIDEAN) -> Pencil:
        """Pack M and an H that `fits`, ready to be factored with any shift."""
        matrix, metric = _canonical(matrix), with_entries(metric, self._n)
        if isinstance(metric, Euclidean | Scaled):
            weights = metric if isinstance(metric, Scaled) else 1.0
            return Pencil(self.layout, self.layout.pack(_entries(matrix)), weights)
        both = _canonical(matrix + 1j * metric.matrix)  # aligns the two on the union of their patterns
        layout, entries = self._with_metric.plan(both).layout, _entries(both)
        return Pencil(layout, layout.pack(entries.real), layout.pack(entries.imag), full=True)


class Factorizer:
    """One for each run. It keeps the plan while the pattern lasts, and knows if the steps have factored H."""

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

    def plan(self, pattern: Matrix) -> Plan:
        """The plan for a dense array or a symmetric sparse pattern."""
        pattern = _canonical(pattern)
        if self._plan is None or not self._plan.fits(pattern):
            self._plan = Plan(pattern)
        return self._plan

    def pencil(self, matrix: Matrix, metric: Metric = EUCLIDEAN) -> Pencil:
        matrix = _canonical(matrix)
        return self.plan(matrix).bind(matrix, metric)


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
        matrix = sparse.csr_array(matrix, copy=True)
        matrix.sum_duplicates()
    return matrix


def _entries(matrix: Matrix) -> Vector:
    return matrix if isinstance(matrix, np.ndarray) else matrix.data
