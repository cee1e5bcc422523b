"""Solves with a sparse matrix whose entries may depend on x. All derivatives reuse its factors.

If Au = b, then A du = db − dA u.
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from trustopt._tracer.graph.elementwise import MULTIPLY, NEGATIVE, SUBTRACT
from trustopt._tracer.graph.linear import take
from trustopt._tracer.graph.nodes import ArgumentTangents, Graph, Node, Op, Shape
from trustopt._tracer.graph.opaque import Opaque
from trustopt._tracer.graph.sums import total

Array = NDArray[Any]


class Factorization(Opaque):
    """From the entries of a matrix, in the order of `rows` and `columns`, to its LU factors."""

    differentiable = False

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        self.rows, self.columns, self._size = rows, columns, size
        super().__init__(self._factorize, ("factorization", size, rows.tobytes(), columns.tobytes()))

    @cached_property
    def _serial_numbers(self) -> sparse.csc_array:
        """The place of each entry among the given ones, counted from 1."""
        numbers = np.arange(1, self.rows.size + 1)
        return sparse.csc_array((numbers, (self.rows, self.columns)), (self._size, self._size))

    def _factorize(self, entries: Array) -> SuperLU:
        places = self._serial_numbers
        try:
            return splu(
                sparse.csc_array((entries[places.data - 1], places.indices, places.indptr), places.shape)
            )
        except RuntimeError as error:
            raise np.linalg.LinAlgError("singular matrix") from error

    @cached_property
    def _sums(self) -> list[sparse.csc_array]:
        """The matrices that add up the entries by row, and by column."""
        ones, starts = np.ones(self.rows.size), np.arange(self.rows.size + 1)
        return [
            sparse.csc_array((ones, places, starts), (self._size, ones.size))
            for places in (self.rows, self.columns)
        ]

    def times(self, transposed: bool, entries: Array, u: Array) -> Array:
        """The matrix with these entries, times the matrix u. The entries may have a leading axis."""
        read = u[self.rows if transposed else self.columns]
        terms = entries.T.reshape(len(read), -1, 1) * read[:, None]
        sums = self._sums[transposed] @ terms.reshape(len(read), -1)
        return sums.reshape(len(u), *entries.shape[:-1], -1).swapaxes(0, -2)


class GivenFactors(Opaque):
    """The factors of a constant matrix, which the user has computed."""

    differentiable = False

    def __init__(self, factors: SuperLU) -> None:
        super().__init__(lambda _: factors, ("factors", factors))


class SparseSolve(Op):
    """Its arguments are the factors, a matrix of right-hand sides, and the entries if those depend on x."""

    def __init__(self, transposed: bool) -> None:
        self._transposed = transposed

        def solve(factors: SuperLU, sides: Array, *_: Array) -> Array:
            columns = sides.swapaxes(0, -2)  # Any leading axis of directions joins the columns.
            solved = factors.solve(columns.reshape(len(columns), -1), "T" if transposed else "N")
            return solved.reshape(columns.shape).swapaxes(0, -2)

        super().__init__(solve, ("sparse solve", transposed))

    def work(self, node: Node) -> float:
        return 10 + 0.05 * node.size

    @staticmethod
    def _pattern(node: Node) -> Factorization:
        assert isinstance(node.args[0].op, Factorization)
        return node.args[0].op

    def _places(self, node: Node) -> tuple[Array, Array]:
        """For each entry and each right-hand side: the element that it adds to, and the one it multiplies."""
        pattern, count = self._pattern(node), node.shape[1]
        rows, columns = (
            count * places[:, None] + np.arange(count) for places in (pattern.rows, pattern.columns)
        )
        return (columns, rows) if self._transposed else (rows, columns)

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        back = g.apply(
            SparseSolve(not self._transposed), (node.args[0], cotangent, *node.args[2:]), node.shape
        )
        if i == 1:
            return back
        rows, columns = map(g.constant, self._places(node))
        return NEGATIVE(g, total(g, MULTIPLY(g, take(g, back, rows), take(g, node, columns)), (1,)))

    def push(self, g: Graph, node: Node, tangents: ArgumentTangents, batch_shape: Shape) -> Node:
        change, shape = tangents[1], batch_shape + node.shape
        if len(tangents) > 2 and tangents[2]:
            pattern = self._pattern(node)
            op = Op(
                partial(pattern.times, self._transposed), (pattern.key, self._transposed), "sparse product"
            )
            moved = g.apply(op, (tangents[2], node), shape)
            change = SUBTRACT(g, change, moved) if change else NEGATIVE(g, moved)
        assert change is not None
        return g.apply(self, (node.args[0], change), shape)
