"""Whole Hessians and Jacobians: from the tape's structure, or else by a product for each colour."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from math import ceil
from typing import Protocol, cast

import numpy as np
from scipy import sparse

from trustopt._core import (
    DENSE_LIMIT,
    LEAST_PRODUCT_WORK,
    SMALL,
    DenseMatrix,
    Extended,
    Indices,
    Matrix,
    Vector,
    altered,
    is_finite,
    require_dense_fits,
)
from trustopt._tracer.graph.nodes import Array
from trustopt._tracer.replay.structured import (
    CompiledPlan,
    KeepsValues,
    StencilPlan,
    StoredPlan,
    StructuredHessian,
    StructuredJacobian,
    TermsAt,
)
from trustopt._tracer.sparsity.colouring import colour_columns, dense_rows, rows_of_entries
from trustopt._tracer.sparsity.matrices import MAX_FILL

KEPT_SEEDS = 1_000_000
"""Up to this many elements, the vectors to multiply by are made only once."""
PATTERN_RTOL = 1e-7
"""A test product that is off by more than this fraction of the largest entry shows a gap in the pattern."""

PASSES_OF_A_HESSIAN_PRODUCT = 3
"""In plain autograd, Hv takes about this many times the work of Jv."""
REVERSE_MODE_PRICE = 4
"""A row of J by reverse mode costs about as much as this many columns, since those go through in batches."""

Product = Callable[[Array], Array]
"""Multiplies a matrix by a vector, or by each row of an array."""


class PointDerivatives(Protocol):
    """A function's derivatives at one x. Its matrix is the Hessian of a scalar, or a vector's Jacobian."""

    value: Vector
    gradient: Vector
    ties: Sequence[float]
    """For each comparison and each kink of the function, how many of its elements tie at x."""

    def multiplier(self, batch: int) -> Product:
        """Multiplies the matrix by one vector if `batch` is 0, and else by each of `batch` rows."""

    def transposed(self, w: Vector) -> Vector:
        """Jᵀw."""

    def weighted(self, w: Vector) -> PointDerivatives:
        """For a vector function r: the derivatives of the scalar wᵀr at the same x."""


class MatrixFamily:
    """What the Hessians or the Jacobians of one function have in common, at all points.

    This base knows only their shape and the cost of a product. A tape knows their structure too.
    """

    def __init__(self, rows: int, columns: int, work: float = 0.0) -> None:
        self.shape, self._work = (rows, columns), work

    def work(self, batch: int) -> float:
        """The counted work of one call of the product that `multiplier(batch)` returns."""
        return self._work

    def product_exceeds(self, work: float) -> bool:
        """Whether a single product takes more counted work than this."""
        return work < self.work(0)

    def batch_for(self, directions: int) -> int:
        """How many of the directions to push through at once; 0 for one by one."""
        return 0

    @property
    def structured(self) -> StructuredHessian | StructuredJacobian | None:
        """The matrix in terms of linear maps and weights, if it has that form and is worth reading so."""
        return None

    @property
    def extended(self) -> CompiledPlan | None:
        """The plan for `Hessian.extended`, if there is one."""
        return None

    @cached_property
    def weighted(self) -> MatrixFamily:
        """For the Jacobians of r: what the Hessians of wᵀr have in common, whatever w is."""
        n = self.shape[1]
        return MatrixFamily(n, n, PASSES_OF_A_HESSIAN_PRODUCT * self._work)

    def search_work(self) -> float:
        """The counted work of `search`."""
        return 0.0

    def search(self) -> sparse.csr_array | None:
        """Where entries can be nonzero; None if that is nearly everywhere, or unknown."""
        return None


class Compression:
    """A colouring of the columns of a pattern, and the place of each entry in the products."""

    def __init__(self, pattern: sparse.csr_array, symmetric: bool) -> None:
        m, n = pattern.shape
        rows, columns = rows_of_entries(pattern), pattern.indices
        full_row = dense_rows(np.diff(pattern.indptr))
        full_column = full_row if symmetric else dense_rows(np.bincount(columns, minlength=n))
        # A dense row would force n colours. By symmetry it is a column; a Jacobian's comes from Jᵀw.
        self.full_rows = np.flatnonzero(full_row)
        apart = self.full_rows.size or full_column.any()
        rest = ~(full_row[rows] | full_column[columns]) if apart else slice(None)
        self.colours = colour_columns(rows[rest], columns[rest], (m, n))
        self.colours[full_column] = self.colours.max() + 1 + np.arange(np.count_nonzero(full_column))
        self.count = int(self.colours.max()) + 1
        self.sources = self.colours[columns] * m + rows
        """For each entry, its place in the flattened products."""
        if symmetric:
            numbered = sparse.csr_array((np.arange(rows.size), columns, pattern.indptr), (m, n))
            # Both of a pair of entries read one product, so the matrix is symmetric to the last bit.
            mirrored = np.where(full_row[rows] == full_row[columns], rows < columns, full_row[rows])
            self.sources = np.where(mirrored, self.sources[numbered.tocsc().data], self.sources)


class Assembler:
    """Builds the matrices of one `MatrixFamily`, and prices that work.

    For Hessians, this is their `Structure`. With `few_products`, it does not read the terms just to multiply.
    """

    def __init__(self, family: MatrixFamily, symmetric: bool, few_products: bool = False) -> None:
        self._family, self.is_symmetric, self._few_products = family, symmetric, few_products
        self._by_products = _ByProducts(family, symmetric)
        self._is_discovered = family.shape[1] <= SMALL

    @cached_property
    def terms(self) -> StructuredHessian | None:
        """The Hessian as a sum of terms, if it has that form."""
        structured = self._family.structured
        return structured if isinstance(structured, StructuredHessian) else None

    @cached_property
    def weighted(self) -> Assembler:
        """For the Jacobians of r: the assembler of the Hessians of wᵀr."""
        return Assembler(self._family.weighted, symmetric=True, few_products=True)

    def extended_at(self, point: PointDerivatives) -> Extended | None:
        plan = self._family.extended
        return None if plan is None else Extended(plan(cast(KeepsValues, point)), plan.work)

    def terms_at(self, point: PointDerivatives) -> TermsAt | None:
        return None if self.terms is None else TermsAt(self.terms, cast(KeepsValues, point))

    @cached_property
    def _formula(self) -> CompiledPlan | StencilPlan | None:
        """The plan that computes the matrix from the tape's structure, if there is one."""
        return self._family.structured.matrix if self._family.structured else None

    @cached_property
    def _stored(self) -> StoredPlan | None:
        if not self.is_symmetric or self._few_products or self._family.shape[1] <= SMALL:
            return None
        return self.terms.stored if self._family.product_exceeds(LEAST_PRODUCT_WORK) and self.terms else None

    def multiplier(self, point: PointDerivatives) -> Product:
        """Multiplies the matrix at the point by one vector."""
        stored = self._stored and self._stored(cast(KeepsValues, point))
        return stored.multiply if stored and is_finite(stored.diagonal) else point.multiplier(0)

    def product_work(self) -> float:
        return self._stored.product_work if self._stored else self._family.work(0)

    def discovery_work(self) -> float:
        if self._is_discovered:
            return 0.0
        return (self.terms and self.terms.matrix_setup_work) or self._family.search_work()

    def pattern(self) -> sparse.csr_array | None:
        self._is_discovered = True
        return self._formula.pattern if self._formula else self._by_products.pattern()

    def assembly_work(self) -> float:
        self._is_discovered = True
        return self._formula.work if self._formula else self._by_products.work

    def matrix(self, point: PointDerivatives) -> Matrix:
        if self._formula is None:
            return self._by_products.matrix(point)
        if self._formula.pattern is None:
            _require_dense_fits(self._family.shape, self.is_symmetric)
        return self._formula(cast(KeepsValues, point))


def _require_dense_fits(shape: tuple[int, int], symmetric: bool) -> None:
    m, n = shape
    if symmetric:
        require_dense_fits(n)
    elif m * n > DENSE_LIMIT**2:
        raise MemoryError(
            f"a dense {m} × {n} Jacobian would take {8e-9 * m * n:.1f} GB. "
            'Use a matrix-free method ("gltr" or "steihaug"), or give a sparse Jacobian.'
        )


class _ByProducts:
    """Assembly that needs nothing but products, and a pattern if there is one."""

    def __init__(self, family: MatrixFamily, symmetric: bool) -> None:
        self._family, self._symmetric = family, symmetric
        self._searched = family.shape[1] <= SMALL
        self._pattern: sparse.csr_array | None = None
        self._verified = False
        self._seeds: dict[int, DenseMatrix] = {}

    def pattern(self) -> sparse.csr_array | None:
        """Searches for the pattern at the first call. None means that the matrix is treated as dense."""
        if not self._searched:
            found, (m, n) = self._family.search(), self._family.shape
            if found is not None and found.nnz <= MAX_FILL * m * n:
                if self._symmetric:
                    found = found + found.T + sparse.eye_array(n, dtype=bool, format="csr")
                found.sort_indices()
                self._pattern = sparse.csr_array((np.ones(found.nnz), found.indices, found.indptr), (m, n))
            self._searched = True
        return self._pattern

    @cached_property
    def work(self) -> float:
        """The counted work of one matrix: its products, and gathering the entries from them."""
        pattern, (m, n) = self.pattern(), self._family.shape
        directions = n if pattern is None else self._compression.count
        batch = self._family.batch_for(directions)
        gathering = 5 + 5e-3 * m * n if pattern is None else 15 + 3e-3 * pattern.nnz
        return ceil(directions / max(batch, 1)) * (2 + self._family.work(batch)) + gathering

    @cached_property
    def _compression(self) -> Compression:
        return Compression(self._pattern, self._symmetric)

    def matrix(self, point: PointDerivatives) -> Matrix:
        """The matrix at the point. If a test product shows a gap in the pattern, all later ones are dense."""
        if self.pattern() is not None:
            matrix = self._sparse(point)
            if self._verified or self._reproduces_a_product(matrix, point):
                return matrix
            self._pattern, self._seeds = None, {}
            vars(self).pop("work", None)
        return self._dense(point)

    def _products(
        self, point: PointDerivatives, colours: Indices, count: int
    ) -> Iterator[tuple[int, DenseMatrix]]:
        """Multiplies by each colour's sum of unit vectors.

        Yields blocks of products, each with its first colour.
        """
        batch = self._family.batch_for(count)
        multiply, size = point.multiplier(batch), max(batch, 1)
        for first in range(0, count, size):
            seeds = self._seeds.get(first)
            if seeds is None:
                seeds = (colours == np.arange(first, first + size)[:, None]).astype(float)
                if count * colours.size <= KEPT_SEEDS:
                    self._seeds[first] = seeds
            yield first, multiply(seeds)[: count - first] if batch else multiply(seeds[0])[None]

    def _dense(self, point: PointDerivatives) -> Matrix:
        m, n = self._family.shape
        _require_dense_fits((m, n), self._symmetric)
        if REVERSE_MODE_PRICE * m < n:
            return np.array([point.transposed(unit) for unit in np.eye(m)]).reshape(m, n)
        columns = np.empty((n, m))
        for first, block in self._products(point, np.arange(n), n):
            columns[first : first + len(block)] = block
        if not self._symmetric:
            return columns.T
        columns *= 0.5
        return columns + columns.T

    def _sparse(self, point: PointDerivatives) -> sparse.csr_array:
        pattern = self._pattern
        assert pattern is not None
        plan, m = self._compression, self._family.shape[0]
        data = np.empty(pattern.nnz)
        for first, block in self._products(point, plan.colours, plan.count):
            if len(block) == plan.count:
                data = block.take(plan.sources)
            else:
                order, sources = self._by_colour
                begin, end = sources.searchsorted((first * m, (first + len(block)) * m))
                data[order[begin:end]] = block.take(sources[begin:end] - first * m)
        if not self._symmetric:
            for i in plan.full_rows.tolist():
                row = slice(*pattern.indptr[i : i + 2])
                data[row] = point.transposed(np.eye(1, m, i)[0])[pattern.indices[row]]
        return altered(pattern, data=data)

    @cached_property
    def _by_colour(self) -> tuple[Indices, Indices]:
        """The order of the entries by the colour that gives them, and their sources in that order."""
        order = np.argsort(self._compression.sources, kind="stable")
        return order, self._compression.sources[order]

    def _reproduces_a_product(self, matrix: sparse.csr_array, point: PointDerivatives) -> bool:
        """Tests the matrix against one product with a random vector."""
        v = np.random.default_rng(0).uniform(-1, 1, matrix.shape[1])
        error = abs(matrix @ v - point.multiplier(0)(v))
        if not np.isfinite(error).all() or not (error.any() or matrix.data.any()):
            return True  # no evidence either way: test the next matrix
        self._verified = bool(error.max() <= PATTERN_RTOL * abs(matrix.data).max(initial=0))
        return self._verified
