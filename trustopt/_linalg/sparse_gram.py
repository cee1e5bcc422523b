"""JᵀJ for the sparse Jacobians of one run, which share a pattern, so that it is analyzed only once.

The rows of one measurement, such as the two pixel coordinates of a point, follow each other and have the same
columns. They form an *element*. Elements of one shape are multiplied together, and added into place.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from trustopt._core import Indices, SparseMatrix, altered, gram, identical
from trustopt._linalg.fill import rows_unlike_the_last

MOST_PAIRS = 60_000_000
"""The places of the products take 4 bytes for each pair of entries that share a row."""
PAIRS_PER_CALL = 4000
"""With fewer pairs than this for each NumPy call, SciPy's general product is faster."""


class _Elements(NamedTuple):
    """Elements of one shape."""

    entries: Indices
    """Their places in J's data, by column, row and element."""
    targets: list[Indices]
    """For each column, where its products with itself and with the later columns go in the data of JᵀJ."""


class SparseGram:
    """Multiplies the CSR arrays of one pattern by their transposes."""

    def __init__(self, J: SparseMatrix) -> None:
        self._starts, self._columns, self._shape = J.indptr.copy(), J.indices.copy(), J.shape
        self._lengths, self._is_canonical = np.diff(J.indptr), J.has_canonical_format
        self.pairs = float(np.sum(self._lengths.astype(float) ** 2))
        """The pairs of entries that share a row. Each is one multiplication in JᵀJ."""
        self.of_faces: SparseGram | None = None
        """The analysis of J with a row for each variable below it, which a fit with bounds keeps here."""

    def serves(self, J: SparseMatrix) -> bool:
        return (
            J.shape == self._shape
            and identical(J.indptr, self._starts)
            and identical(J.indices, self._columns)
        )

    def __call__(self, J: SparseMatrix) -> SparseMatrix:
        if self._elements is None:
            return gram(J)
        upper = np.zeros(self.pattern.nnz)
        for entries, targets in self._elements:
            values = J.data.take(entries)
            for k, places in enumerate(targets):
                np.add.at(upper, places, np.einsum("re,cre->ce", values[k], values[k:]).ravel())
        return altered(self.pattern, data=upper.take(self._in_upper_triangle))

    @cached_property
    def pattern(self) -> SparseMatrix:
        """Entries that happen to be 0 at one point count too."""
        ones = sparse.csr_array(
            (np.ones(self._columns.size, np.float32), self._columns, self._starts), self._shape
        )
        pattern = sparse.csr_array(gram(ones[self._first_rows]))
        pattern.sum_duplicates()
        return pattern

    @cached_property
    def _first_rows(self) -> Indices:
        """The first row of each element."""
        return rows_unlike_the_last(self._starts, self._columns)

    @cached_property
    def _in_upper_triangle(self) -> Indices:
        """The place of each entry, or of its mirror image if it lies below the diagonal."""
        numbered = altered(self.pattern, data=np.arange(self.pattern.nnz, dtype=np.int32))
        return np.minimum(numbered.data, numbered.tocsc().data, dtype=np.intp)

    @cached_property
    def _elements(self) -> list[_Elements] | None:
        """The elements, by shape; None if SciPy's product is the better way."""
        if not self._is_canonical or not PAIRS_PER_CALL < self.pairs <= MOST_PAIRS:
            return None
        first = self._first_rows
        heights, widths = np.diff(first, append=self._shape[0]), self._lengths[first]
        keys = heights * (self._shape[1] + 1) + widths
        _, examples = np.unique(keys, return_index=True)
        if PAIRS_PER_CALL * widths[examples].sum() + self._shape[1] * examples.size > self.pairs:
            return None
        n, pattern = self._shape[1], self.pattern
        entry_keys = np.repeat(np.arange(n, dtype=np.int64) * n, np.diff(pattern.indptr)) + pattern.indices
        return [
            self._of_one_shape(self._starts[first[keys == keys[k]]], heights[k], widths[k], entry_keys)
            for k in examples
            if widths[k]
        ]

    def _of_one_shape(self, starts: Indices, height: int, width: int, entry_keys: Indices) -> _Elements:
        """`entry_keys` has n·row + column for each entry of the pattern."""
        entries = starts + (np.arange(width)[:, None] + width * np.arange(height))[:, :, None]
        columns, n = self._columns.take(entries[:, 0]).astype(np.int64), self._shape[1]
        diagonal = entry_keys.searchsorted(np.arange(n, dtype=np.int64) * (n + 1))
        # Where two columns are neighbours in every element, so are their places, and that spares a search.
        follows = [False, *(np.diff(columns, axis=0) == 1).all(axis=1)]
        targets = []
        for a in range(width):
            places = [diagonal.take(columns[a])]
            for b in range(a + 1, width):
                places.append(
                    places[-1] + 1 if follows[b] else entry_keys.searchsorted(columns[a] * n + columns[b])
                )
            targets.append(np.concatenate(places))
        return _Elements(entries, targets)
