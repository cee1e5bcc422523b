"""Solves with a sparse matrix whose entries may depend on x. All derivatives reuse its factors.

If Au = b, then A du = db − dA u.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from trustopt._tracer.graph.elementwise import MULTIPLY, NEGATIVE, SUBTRACT
from trustopt._tracer.graph.linear import take
from trustopt._tracer.graph.nodes import ArgumentTangents, Graph, Node, Op, Passive, Shape
from trustopt._tracer.graph.opaque import Opaque
from trustopt._tracer.graph.sums import total

Array = NDArray[Any]


class Factorization(Opaque):
    """From the entries of a matrix, in the order of `rows` and `columns`, to its LU factors."""

    differentiable = False

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        self.rows, self.columns = rows, columns
        pattern = sparse.csc_array((np.arange(1, rows.size + 1), (rows, columns)), (size, size))

        def factorize(entries: Array) -> SuperLU:
            try:
                return splu(
                    sparse.csc_array(
                        (entries[pattern.data - 1], pattern.indices, pattern.indptr), pattern.shape
                    )
                )
            except RuntimeError as error:
                raise np.linalg.LinAlgError("singular matrix") from error

        super().__init__(factorize, ("factorization", size, rows.tobytes(), columns.tobytes()))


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
            columns = np.moveaxis(sides, -2, 0)  # Any leading axis of directions joins the columns.
            solved = factors.solve(columns.reshape(len(columns), -1), "T" if transposed else "N")
            return np.moveaxis(solved.reshape(columns.shape), 0, -2)

        super().__init__(solve, ("sparse solve", transposed))

    def work(self, node: Node) -> float:
        return 10 + 0.05 * node.size

    def _places(self, node: Node) -> tuple[Array, Array]:
        """For each entry and each right-hand side: the element that it adds to, and the one it multiplies."""
        pattern, count = node.args[0].op, node.shape[1]
        assert isinstance(pattern, Factorization)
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
            by_entries = g.apply(_ByEntries(*self._places(node)), (node,), (), real=False)
            moved = g.apply(_product_with_shape(shape), (by_entries, tangents[2]), shape)
            change = SUBTRACT(g, change, moved) if change else NEGATIVE(g, moved)
        assert change is not None
        return g.apply(self, (node.args[0], change), shape)


class _ByEntries(Passive):
    """From u to the derivative of Au by the entries of A, as a sparse matrix."""

    def __init__(self, rows: Array, columns: Array) -> None:
        count, sides = rows.shape
        starts = np.arange(0, rows.size + 1, sides)
        super().__init__(
            lambda u: sparse.csc_array((u.take(columns).ravel(), rows.ravel(), starts), (u.size, count))
        )


def _product_with_shape(shape: Shape) -> Op:
    return Op(lambda matrix, entries: (matrix @ entries.T).T.reshape(shape), name="sparse product")
