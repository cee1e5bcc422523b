"""Linear operations that add up elements, and the sums that undo broadcasting."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from operator import methodcaller
from typing import Any

import numpy as np

from trustopt._core import matvec
from trustopt._tracer.graph.elementwise import ScaledNode
from trustopt._tracer.graph.linear import ALL, index, padded, reshape
from trustopt._tracer.graph.nodes import Graph, JacobianEntries, Node, Op, Shape, positions
from trustopt._tracer.graph.scaled import times


class SparseProduct(Op):
    """A constant sparse matrix times a vector, or times each row of a matrix."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(lambda a: matvec(matrix, a) if a.ndim == 1 else (matrix @ a.T).T)
        self.matrix = matrix

    def work(self, node: Node) -> float:
        return 5 + 8e-4 * self.matrix.nnz * prod(node.shape[:-1])

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        return g.apply(SparseProduct(self.matrix.T), (cotangent,), node.args[0].shape)

    def push(self, g: Graph, node: Node, tangents: Sequence[Any], lead: Shape) -> Node:
        return g.apply(self, (tangents[0],), lead + node.shape)

    def jacobian_entries(self, node: Node, i: int) -> JacobianEntries:
        entries = self.matrix.tocoo()
        return entries.row, entries.col, entries.data

    def entry_count(self, node: Node, i: int) -> int:
        return self.matrix.nnz


class Sum(Op):
    def __init__(self, shape: Shape, axes: Shape) -> None:
        self.axes, self.key = axes, ("sum", axes)
        self.kept = tuple([1 if axis in axes else n for axis, n in enumerate(shape)])
        if len(shape) == 2 and len(axes) == 1:  # BLAS is several times faster than a reduction along one axis
            ones = np.ones(shape[axes[0]])
            self.run = methodcaller("dot", ones) if axes[0] else ones.dot
        else:
            self.run = lambda a: np.add.reduce(a, axes)

    def work(self, node: Node) -> float:
        return 1.2 + 4e-4 * node.args[0].size

    def jacobian_entries(self, node: Node, i: int) -> JacobianEntries:
        arg = node.args[0]
        return np.broadcast_to(positions(self.kept), arg.shape).ravel(), np.arange(arg.size), 1.0


def without_axes(shape: Shape, axes: Shape) -> Shape:
    return tuple([n for axis, n in enumerate(shape) if axis not in axes])


def total(g: Graph, a: Node, axes: Shape) -> Node:
    """The sum over the axes, which are sorted and not negative."""
    shape = without_axes(a.shape, axes)
    if prod(shape) == a.size:
        return reshape(g, a, shape)
    return g.apply(Sum(a.shape, axes), (a,), shape)


def total_of_broadcast(g: Graph, term: ScaledNode, shape: Shape, axes: Shape) -> ScaledNode:
    """The sum over the axes of a term as if broadcast to `shape`. The result too is left to be broadcast."""
    c, node = term
    own = padded(() if node is None else node.shape, len(shape))
    repeats = prod([shape[axis] for axis in axes if own[axis] == 1])
    if node is not None and node.shape:
        node = total(g, reshape(g, node, own), axes)
    return times(g, (c, node), (float(repeats), None))


def unbroadcast(g: Graph, term: ScaledNode, shape: Shape, target: Shape) -> ScaledNode:
    """The transpose of broadcasting from `target` to `shape`."""
    if shape == target:
        return term
    wide = padded(target, len(shape))
    axes = tuple([axis for axis, n in enumerate(wide) if n == 1])
    c, node = total_of_broadcast(g, term, shape, axes)
    if node is None or not node.shape:
        return c, node
    lengths = iter(node.shape)
    return c, reshape(g, node, tuple([1 if n == 1 else next(lengths) for n in target]))


class RunningSum(Op):
    """cumsum along an axis that is counted from the end, so that leading axes do not matter."""

    def __init__(self, axis: int) -> None:
        super().__init__(methodcaller("cumsum", axis), ("cumsum", axis))
        self._backwards = (..., slice(None, None, -1), *[ALL] * (-axis - 1))

    def work(self, node: Node) -> float:
        return 1 + 3e-3 * node.size

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        return index(g, g.apply(self, (index(g, cotangent, self._backwards),), node.shape), self._backwards)

    def push(self, g: Graph, node: Node, tangents: Sequence[Any], lead: Shape) -> Node:
        return g.apply(self, (tangents[0],), lead + node.shape)
