"""Groups of columns that share no row, so that one product finds them all (Curtis, Powell and Reid, 1974)."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from trustopt._tracer.sparsity.entries import Integers


def rows_of_entries(pattern: sparse.csr_array) -> Integers:
    """The row of each stored entry."""
    return np.repeat(np.arange(pattern.shape[0], dtype=pattern.indices.dtype), np.diff(pattern.indptr))


def crowded(counts: Integers) -> NDArray[np.bool_]:
    """The few rows, given their numbers of entries, that are cheaper to find by one product each."""
    if counts.max() <= 16:
        return np.zeros(counts.size, bool)
    # Setting the k fullest rows apart costs k products, and the rest needs about as many as its fullest row.
    fullest = np.sort(counts)[::-1]
    k = int(np.argmin(2 * np.arange(counts.size) + fullest))
    return counts > (fullest[k] if 2 * (k + fullest[k]) <= fullest[0] else fullest[0])


def colour_columns(rows: Integers, columns: Integers, shape: tuple[int, int]) -> Integers:
    """A colour for each column, with no colour twice in a row. The entries come sorted by row."""
    widest = int(np.bincount(rows, minlength=1).max())
    period = _period(rows, columns, max(widest, 1))
    return np.arange(shape[1]) % period if period else _greedy(rows, columns, shape)


def _period(rows: Integers, columns: Integers, widest: int) -> int | None:
    """A small p for which column j can have the colour j mod p, as in bands and on grids."""
    middle = slice(max(0, rows.size // 2 - 8 * widest), rows.size // 2 + 8 * widest)
    full_tests = 0
    for period in range(widest, widest + min(widest, 20) + 4):
        if _distinct(rows[middle], columns[middle], period):
            if _distinct(rows, columns, period):
                return period
            if (full_tests := full_tests + 1) == 6:
                break
    return None


def _distinct(rows: Integers, columns: Integers, period: int) -> bool:
    slots = rows.astype(np.int64) * period + columns % period
    slots.sort(kind="stable")  # nearly sorted already, so this takes linear time
    return bool((slots[1:] != slots[:-1]).all())


def _greedy(rows: Integers, columns: Integers, shape: tuple[int, int]) -> Integers:
    """Each column takes the first colour that none of its rows has seen. Sets of colours are bit masks."""
    by_column = sparse.csc_array((np.ones(rows.size, bool), (rows, columns)), shape)
    starts, members = by_column.indptr.tolist(), by_column.indices
    seen, colours = [0] * shape[0], [0] * shape[1]
    for j in np.argsort(-np.diff(by_column.indptr), kind="stable").tolist():
        its_rows, taken = members[starts[j] : starts[j + 1]].tolist(), 0
        for i in its_rows:
            taken |= seen[i]
        first_free = ~taken & (taken + 1)
        for i in its_rows:
            seen[i] |= first_free
        colours[j] = first_free.bit_length() - 1
    return np.array(colours)
