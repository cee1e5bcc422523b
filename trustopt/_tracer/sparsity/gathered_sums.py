"""The Jacobian of a sum over gathered variables, such as `sum(U[i] * V[j], axis=1)` in a low-rank model.

Sorting its entries into a matrix takes as long as dozens of products. The Hessian's diagonal does without.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from trustopt._core import Indices
from trustopt._tracer.graph.linear import Accumulate, reshape
from trustopt._tracer.graph.nodes import CONSTANT, Graph, Node, Shape
from trustopt._tracer.graph.scaled import as_full_node, times
from trustopt._tracer.sparsity.entries import BATCH, Compressed, Entries, Values
from trustopt._tracer.sparsity.maps import Identity, Map, NodeJacobian, SparseMap


def is_gathered_sum(terms: NodeJacobian, shape: Shape, axes: Shape) -> bool:
    """Whether this is a long sum along the rows of gathered variables, with coefficients that vary."""
    are_gathers = all(
        isinstance(rows.map, Identity) and rows.picks.shape == shape and not rows.gaps for rows in terms
    )
    varies = any(node is not None and node.stage != CONSTANT for _, node in terms.values())
    return are_gathers and varies and len(shape) == 2 and axes == (1,) and shape[0] * shape[1] >= BATCH


class GatheredSum(Map):
    """A map with a row for each row of the `terms`. `compress` makes its matrix, if that is ever needed."""

    def __init__(self, terms: NodeJacobian, shape: Shape, compress: Callable[[], Compressed]) -> None:
        self._terms, self._shape, self._compress, self.size = terms, shape, compress, shape[0]

    @cached_property
    def _sorted(self) -> SparseMap:
        return SparseMap(self._compress())

    def entries(self, picks: Indices) -> Entries:
        return self._sorted.entries(picks)

    @property
    def width(self) -> float:
        return len(self._terms) * self._shape[1]

    @cached_property
    def columns(self) -> Indices:
        """The variables of each row, in ascending order, with any repeats."""
        columns = np.concatenate([rows.picks for rows in self._terms], axis=1, dtype=np.int32)
        columns.sort(axis=1)
        return columns

    @cached_property
    def _rows_with_repeats(self) -> Indices:
        return np.flatnonzero((self.columns[:, 1:] == self.columns[:, :-1]).any(axis=1))

    @property
    def has_few_repeats(self) -> bool:
        """Whether comparing all pairs of entries in the rows with a repeat takes a few passes at most."""
        return self._rows_with_repeats.size * self.width <= 10 * self.size

    def gram_diagonal(
        self, g: Graph, factor: float, weight: Node | None, n: int
    ) -> Iterator[tuple[Indices, Values]]:
        """The contributions to the diagonal of AᵀWA, where W is the factor times the weight of each row."""
        column = weight and reshape(g, weight, (weight.size, 1))
        for rows, term in self._terms.items():
            c, squares = times(g, (factor, column), times(g, term, term))
            sums = g.apply(
                Accumulate((n,)), (as_full_node(g, (1.0, squares), self._shape), g.constant(rows.picks)), (n,)
            )
            yield np.arange(n), Values.of(sums, (n,)).scaled(c)
        # Two entries of one row and one column are added before they are squared.
        repeats, length = self._rows_with_repeats, self._shape[1]
        for (a, p), (b, q) in combinations_with_replacement(self._terms.items(), 2):
            are_same = a.picks[repeats][:, :, None] == b.picks[repeats][:, None, :]
            row, j, k = (np.triu(are_same, 1) if a is b else are_same).nonzero()
            if row.size:
                row = repeats[row]
                left = Values.of(p[1], self._shape).at(row * length + j)
                right = Values.of(q[1], self._shape).at(row * length + k)
                values = Values.of(weight, (self.size,)).at(row).times(g, left).times(g, right)
                yield a.picks[row, j], values.scaled(2 * factor * p[0] * q[0])
