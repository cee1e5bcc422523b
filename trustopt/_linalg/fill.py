"""Counts the entries that a sparse Cholesky factor will have, without computing it.

Source: Gilbert, Ng and Peyton, "An efficient algorithm to compute row and column counts for sparse Cholesky
factorization" (1994).
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order, minimum_spanning_tree

from trustopt._core import Indices


def column_counts(n: int, rows: Indices, columns: Indices) -> Indices:
    """The number of entries in each column of L, for a symmetric pattern that is eliminated in its order.

    Row i of L has an entry for each node of the elimination tree on a path from one of i's earlier neighbours
    up to i. Each such set of paths is marked by +1 at its starts, and −1 where two paths join or the last one
    ends. A column's count is then the sum of the marks in its subtree.
    """
    below = rows > columns
    rows, columns = rows[below].astype(np.int64), columns[below].astype(np.int64)
    parent = _elimination_tree(n, rows, columns)
    tree = sparse.csr_array((np.ones(n), (parent[:n], np.arange(n))), (n + 1, n + 1))
    visited = depth_first_order(tree, n, return_predecessors=False)
    place = np.argsort(visited)

    # Row by row, the starts of the paths in the order of the visit. The row's own node is one of them.
    keys = np.sort(np.concatenate((rows * (n + 1) + place[columns], np.arange(n) * (n + 1) + place[:n])))
    row, start = np.divmod(keys, n + 1)
    follows = np.flatnonzero(row[1:] == row[:-1])
    # A parent has a higher number than its child. So two paths join at the highest parent seen between them.
    joins = _range_maxima(parent[visited], start[follows] + 1, start[follows + 1])
    marks = np.bincount(visited[start], minlength=n + 1) - np.bincount(joins, minlength=n + 1)
    counts = (marks - np.bincount(parent[:n], minlength=n + 1)).tolist()
    for node, above in enumerate(parent[:n].tolist()):
        counts[above] += counts[node]
    return np.array(counts[:n])


def rows_unlike_the_last(starts: Indices, columns: Indices) -> Indices:
    """The rows of a CSR pattern whose columns are not those of the row before."""
    lengths = np.diff(starts)
    # Each entry is compared with the one that lies a whole row before it.
    differs = columns != columns.take(np.arange(columns.size) - np.repeat(lengths, lengths), mode="clip")
    differences = np.diff(np.concatenate(([0], differs.cumsum()))[starts])
    return np.flatnonzero((differences > 0) | (np.diff(lengths, prepend=-1) != 0))


def _elimination_tree(n: int, rows: Indices, columns: Indices) -> Indices:
    """Each node's parent, by Liu's algorithm, from the entries below the diagonal. Node n is the root of all.

    Only the edges that join two subtrees matter. They form a minimum spanning tree, which SciPy finds.
    """
    edges = minimum_spanning_tree(sparse.csr_array((rows + 1.0, (rows, columns)), (n, n))).tocoo()
    later, earlier = np.maximum(*edges.coords), np.minimum(*edges.coords)
    order = np.argsort(later, kind="stable")
    parent, ancestor = [n] * (n + 1), list(range(n))
    for row, node in zip(later[order].tolist(), earlier[order].tolist()):
        while (above := ancestor[node]) != node:
            ancestor[node], node = row, above
        parent[node] = ancestor[node] = row
    return np.array(parent)


def _range_maxima(values: Indices, first: Indices, last: Indices) -> Indices:
    """The maximum of values[first : last + 1] for each pair, from two windows whose width is a power of 2."""
    levels = np.log2(last - first + 1).astype(int)
    maxima = np.empty_like(first)
    for level in range(levels.max(initial=-1) + 1):
        width, here = 1 << level, np.flatnonzero(levels == level)
        maxima[here] = np.maximum(values[first[here]], values[last[here] - width + 1])
        values = np.maximum(values[:-width], values[width:])
    return maxima
