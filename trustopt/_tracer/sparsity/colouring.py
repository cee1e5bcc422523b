"""Groups of columns that share no row, so that one product finds them all (Curtis, Powell and Reid, 1974)."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from trustopt._core import Indices

FEW_ENTRIES = 16
"""A row with no more entries than this forces too few colours to be worth a product of its own."""
SAMPLED_ROWS = 8
"""A period is first tried on about this many rows on each side of the middle, which rejects most quickly."""
MOST_SPARE_COLOURS, FEW_SPARE_COLOURS = 20, 4
"""A period may exceed the length of the longest row by that length, up to the first, plus the second."""
MOST_FULL_TESTS = 6
"""After this many periods have failed on the whole pattern, the greedy colouring is the quicker way."""


def rows_of_entries(pattern: sparse.csr_array) -> Indices:
    """The row of each stored entry."""
    return np.repeat(np.arange(pattern.shape[0], dtype=pattern.indices.dtype), np.diff(pattern.indptr))


def dense_rows(counts: Indices) -> NDArray[np.bool_]:
    """A mask of the few rows that are cheaper to find by one product each, given their lengths."""
    if counts.max() <= FEW_ENTRIES:
        return np.zeros(counts.size, bool)
    # Setting the k fullest rows apart costs k products, and the rest needs about as many as its fullest row.
    fullest = np.sort(counts)[::-1]
    k = int(np.argmin(2 * np.arange(counts.size) + fullest))
    halves_the_products = 2 * (k + fullest[k]) <= fullest[0]
    return counts > (fullest[k] if halves_the_products else fullest[0])


def colour_columns(rows: Indices, columns: Indices, shape: tuple[int, int]) -> Indices:
    """A colour for each column, with no colour twice in a row. The entries come sorted by row."""
    widest = int(np.bincount(rows, minlength=1).max())
    period = _period(rows, columns, max(widest, 1))
    return np.arange(shape[1]) % period if period else _greedy(rows, columns, shape)


def _period(rows: Indices, columns: Indices, widest: int) -> int | None:
    """A small p for which column j can have the colour j mod p, as in bands and on grids."""
    reach = SAMPLED_ROWS * widest
    middle = slice(max(0, rows.size // 2 - reach), rows.size // 2 + reach)
    full_tests = 0
    for period in range(widest, widest + min(widest, MOST_SPARE_COLOURS) + FEW_SPARE_COLOURS):
        if _distinct(rows[middle], columns[middle], period):
            if _distinct(rows, columns, period):
                return period
            full_tests += 1
            if full_tests == MOST_FULL_TESTS:
                break
    return None


def _distinct(rows: Indices, columns: Indices, period: int) -> bool:
    """Whether the colours j mod `period` differ within every row."""
    slots = rows.astype(np.int64) * period + columns % period
    slots.sort(kind="stable")  # nearly sorted already, so this takes linear time
    return bool((slots[1:] != slots[:-1]).all())


def _greedy(rows: Indices, columns: Indices, shape: tuple[int, int]) -> Indices:
    """Each column takes the first colour that none of its rows has seen. Sets of colours are bit masks."""
    by_column = sparse.csc_array((np.ones(rows.size, bool), (rows, columns)), shape)
    starts, members = by_column.indptr.tolist(), by_column.indices
    seen, colours = [0] * shape[0], [0] * shape[1]
    for j in np.argsort(-np.diff(by_column.indptr), kind="stable").tolist():
        its_rows, taken = members[starts[j] : starts[j + 1]].tolist(), 0
        for i in its_rows:
            taken |= seen[i]
        first_free = ~taken & (taken + 1)  # The lowest bit that is 0.
        for i in its_rows:
            seen[i] |= first_free
        colours[j] = first_free.bit_length() - 1
    return np.array(colours)
