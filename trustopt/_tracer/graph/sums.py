"""Linear operations that add up elements, and the sums that undo broadcasting."""

from __future__ import annotations

from functools import partial
from math import prod
from operator import methodcaller

import numpy as np

from trustopt._core import SparseMatrix
from trustopt._tracer.graph.elementwise import ScaledNode
from trustopt._tracer.graph.linear import ALL, Slices, index, padded, reshape
from trustopt._tracer.graph.nodes import (
    EVERY_ARGUMENT,
    ArgumentTangents,
    Array,
    Graph,
    JacobianEntries,
    Kernel,
    Kind,
    Node,
    Op,
    Shape,
    first_tangent,
    positions,
)
from trustopt._tracer.graph.scaled import times
from trustopt._tracer.graph.short_axes import SHORT, is_reordered

WORTH_A_PRODUCT = 1000
"""On fewer elements, NumPy's own sum is done before a product with ones has been set up."""
SMALLEST_STACKED = 40
"""BLAS is called once for each matrix of a stack, which does not pay for one with fewer elements."""


class _Summation(Op):
    kind = Kind.SUMMATION
    linear_arguments = EVERY_ARGUMENT


class SparseProduct(_Summation):
    """A constant sparse matrix times a vector, or times each row of a matrix."""

    lists_entries = True

    def __init__(self, matrix: SparseMatrix) -> None:
        def sparse_product(a: Array) -> Array:
            return matrix @ a if a.ndim == 1 else (matrix @ a.T).T

        super().__init__(sparse_product)
        self.matrix = matrix

    def work(self, node: Node) -> float:
        return 5 + 8e-4 * self.matrix.nnz * prod(node.shape[:-1])

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        return g.apply(SparseProduct(self.matrix.T), (cotangent,), node.args[0].shape)

    def push(self, g: Graph, node: Node, tangents: ArgumentTangents, batch_shape: Shape) -> Node:
        return g.apply(self, (first_tangent(tangents),), batch_shape + node.shape)

    def jacobian_entries(self, node: Node, i: int) -> JacobianEntries:
        entries = self.matrix.tocoo()
        return entries.row, entries.col, entries.data

    def entry_count(self, node: Node, i: int) -> int:
        return self.matrix.nnz


class SlidingProduct(SparseProduct):
    """A sparse product whose matrix has the same `weights` in each row, one column further on each time.

    That is a correlation, which NumPy computes several times faster than SciPy does the product.
    """

    def __init__(self, matrix: SparseMatrix, weights: Array, is_transposed: bool = False) -> None:
        super().__init__(matrix)
        self._weights, self._is_transposed = weights, is_transposed

    def kernel(self, node: Node) -> Kernel:
        if node.ndim > 1:
            return self.run
        slide, mode = (np.convolve, "full") if self._is_transposed else (np.correlate, "valid")
        return partial(slide, v=self._weights, mode=mode)

    def work(self, node: Node) -> float:
        return super().work(node) if node.ndim > 1 else 3 + 1e-2 * node.size + 1e-4 * self.matrix.nnz

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        transposed = SlidingProduct(self.matrix.T, self._weights, not self._is_transposed)
        return g.apply(transposed, (cotangent,), node.args[0].shape)


class Sum(_Summation):
    """The sum over some axes of an array of the given shape. Both modes have rules of their own for it."""

    name = "sum"
    lists_entries = True

    def __init__(self, shape: Shape, axes: Shape) -> None:
        self.axes, self.key = axes, ("sum", axes)
        if len(shape) == 2 and len(axes) == 1:  # BLAS is several times faster than a reduction on one axis.
            ones = np.ones(shape[axes[0]])
            self.run = methodcaller("dot", ones) if axes[0] else ones.dot
        elif prod(shape) >= WORTH_A_PRODUCT and len(axes) < len(shape):
            self.run = lambda a: sum_by_products(a, axes)
        else:
            self.run = lambda a: np.add.reduce(a, axes)

    def work(self, node: Node) -> float:
        return 1.2 + 4e-4 * node.args[0].size

    def jacobian_entries(self, node: Node, i: int) -> JacobianEntries:
        arg = node.args[0]
        rows = np.broadcast_to(positions(with_unit_axes(arg.shape, self.axes)), arg.shape)
        return rows.ravel(), np.arange(arg.size), 1.0


def sum_by_products(a: Array, axes: Shape) -> Array:
    """`a.sum(axes)`, up to twenty times faster where the last axis is short, as one of coordinates is."""
    if is_reordered(a) and a.shape[-1] <= SHORT < a.shape[0]:
        return np.add.reduce(a, axes)  # The short axes come first in memory.
    for axis in axes[::-1]:
        before, length, after = prod(a.shape[:axis]), a.shape[axis], prod(a.shape[axis + 1 :])
        if after == 1:
            sums = a.reshape(before, length).dot(np.ones(length))
        elif length * after < SMALLEST_STACKED:
            sums = np.einsum("ijk->ik", a.reshape(before, length, after))
        else:
            sums = np.ones(length) @ a.reshape(before, length, after)
        a = sums.reshape(without_axes(a.shape, (axis,)))
    return a


def without_axes(shape: Shape, axes: Shape) -> Shape:
    """The shape of a sum over these axes."""
    return tuple([n for axis, n in enumerate(shape) if axis not in axes])


def with_unit_axes(shape: Shape, axes: Shape) -> Shape:
    """The shape of a sum over these axes with `keepdims`."""
    return tuple([1 if axis in axes else n for axis, n in enumerate(shape)])


def total(g: Graph, a: Node, axes: Shape) -> Node:
    """The sum over the axes, which are sorted and not negative."""
    shape = without_axes(a.shape, axes)
    if prod(shape) == a.size:
        return reshape(g, a, shape)
    return g.apply(Sum(a.shape, axes), (a,), shape)


def total_of_broadcast(g: Graph, term: ScaledNode, shape: Shape, axes: Shape) -> ScaledNode:
    """The sum over the axes of a term as if it were broadcast to `shape`.

    Along an axis on which the term only repeats, the sum is a multiplication by that axis's length.
    """
    c, node = term
    own_shape = padded(() if node is None else node.shape, len(shape))
    repeats = prod([shape[axis] for axis in axes if own_shape[axis] == 1])
    if node is not None and node.shape:
        node = total(g, reshape(g, node, own_shape), axes)
    return times(g, (c, node), (float(repeats), None))


def unbroadcast(g: Graph, term: ScaledNode, shape: Shape, target: Shape) -> ScaledNode:
    """The transpose of broadcasting from `target` to `shape`: a sum over the axes that it stretches."""
    if shape == target:
        return term
    axes = tuple([axis for axis, n in enumerate(padded(target, len(shape))) if n == 1])
    c, node = total_of_broadcast(g, term, shape, axes)
    if node is None or not node.shape:
        return c, node
    lengths = iter(node.shape)
    return c, reshape(g, node, tuple([1 if n == 1 else next(lengths) for n in target]))


class RunningSum(_Summation):
    """`cumsum` along an axis that is counted from the end, so that leading axes do not matter."""

    def __init__(self, axis: int) -> None:
        super().__init__(methodcaller("cumsum", axis), ("cumsum", axis), "cumsum")
        self.axis = axis

    def work(self, node: Node) -> float:
        return 1 + 3e-3 * node.size

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        """The transpose is the running sum from the other end."""
        reverse: Slices = (..., slice(None, None, -1), *[ALL] * (-self.axis - 1))
        sums = g.apply(self, (index(g, cotangent, reverse),), node.shape)
        return index(g, sums, reverse)

    def push(self, g: Graph, node: Node, tangents: ArgumentTangents, batch_shape: Shape) -> Node:
        return g.apply(self, (first_tangent(tangents),), batch_shape + node.shape)
