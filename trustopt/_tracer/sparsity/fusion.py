"""Rewrites a recording so that it replays faster, before it is differentiated.

Above all, products and the sum that follows them become one matrix product, sparse or dense.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache, reduce

import numpy as np
from scipy import sparse

from trustopt._core import SMALL
from trustopt._tracer.graph.elementwise import MULTIPLY, WHERE, Elementwise, broadcasts
from trustopt._tracer.graph.linear import TAKE, Accumulate, reshape
from trustopt._tracer.graph.logistic import by_one_exponential
from trustopt._tracer.graph.matrices import MATMUL, matmul
from trustopt._tracer.graph.nodes import CONSTANT, Graph, Node, Recording, ancestors, rewritten
from trustopt._tracer.graph.powers import by_one_root
from trustopt._tracer.graph.short_axes import is_reordered, memory_order
from trustopt._tracer.graph.sums import SlidingProduct, SparseProduct, Sum
from trustopt._tracer.sparsity.entries import flat

MIN_SIZE = 2000
"""On fewer elements, the call of a sparse product costs more than the passes that it saves."""


def fused(recording: Recording) -> Recording:
    """A recording of the same function, in which a product and the sum after it are one matrix product."""
    g, is_small = recording.graph, recording.x.size <= SMALL
    if not any(node.size >= MIN_SIZE or (is_small and node.ndim == 3) for node in recording.nodes):
        return recording

    def faster(node: Node) -> Node | None:
        if not node.active:
            return None
        if isinstance(node.op, Sum | Accumulate) or node.op is MATMUL:
            product = _as_sparse_product(g, node) or _as_data_times_vector(g, node)
            # A dense product would hide a large function's structure.
            return product or (_as_dense_product(g, node) if is_small else None)
        if node.size < MIN_SIZE:
            return None
        return by_one_exponential(g, node) or by_one_root(g, node) or _only_branch(node)

    [output] = rewritten(g, [recording.output], faster)
    output = _with_reordered_constants(g, output)
    return recording if output is recording.output else replace(recording, output=output)


def _only_branch(node: Node) -> Node | None:
    """The branch that a `where` takes everywhere, as that of `interp` does if no point lies outside."""
    if node.op is not WHERE or node.args[0].stage != CONSTANT:
        return None
    condition, first, second = node.args
    branch = first if condition.value.all() else None if condition.value.any() else second
    return branch if branch and branch.shape == node.shape and branch.active else None


def _with_reordered_constants(g: Graph, output: Node) -> Node:
    """Gives the constants the order in memory that short_axes.py gives the arrays which they meet."""
    candidates = [node for node in ancestors([output]) if node.ndim > 1 and memory_order(node.shape)]
    elementwise = [node for node in candidates if isinstance(node.op, Elementwise)]
    if not (any(node.op in (TAKE, MATMUL) for node in candidates) or any(map(broadcasts, elementwise))):
        return output

    @cache
    def reordered(arg: Node) -> Node:
        order = memory_order(arg.shape)
        if arg.stage != CONSTANT or order is None or is_reordered(arg.value):
            return arg
        copy = g.input(arg.shape, CONSTANT, real=arg.real)
        copy.value = order.copy(arg.value)
        return copy

    def with_such_constants(node: Node) -> Node | None:
        if memory_order(node.shape) and (node.op is TAKE or isinstance(node.op, Elementwise)):
            return g.apply(node.op, tuple(map(reordered, node.args)), node.shape, node.real)
        return None

    return rewritten(g, [output], with_such_constants)[0]


def _as_dense_product(g: Graph, node: Node) -> Node | None:
    """The node as a matrix product, if it is `sum(a[:, :, None] * b, axis=1)`.

    The recorder writes small matrix products so, in case they turn out to be part of a long loop.
    """
    inner = node.args[0]
    if not (isinstance(node.op, Sum) and node.op.axes == (1,) and inner.op is MULTIPLY and inner.ndim == 3):
        return None
    (a, b), (m, k, n) = inner.args, inner.shape
    return matmul(g, reshape(g, a, (m, k)), b) if (a.shape, b.shape) == ((m, k, 1), (k, n)) else None


def _as_data_times_vector(g: Graph, node: Node) -> Node | None:
    """The node as a matrix product, if it is `sum(data * b, axis=1)` for a vector b."""
    inner = node.args[0]
    if not (isinstance(node.op, Sum) and node.op.axes == (1,) and inner.op is MULTIPLY and inner.ndim == 2):
        return None
    (data, b), columns = sorted(inner.args, key=lambda arg: arg.stage), inner.shape[1]
    is_data = data.stage == CONSTANT and data.shape == inner.shape and data.size >= MIN_SIZE
    is_vector = b.shape in ((columns,), (1, columns))
    return matmul(g, data, reshape(g, b, (columns,))) if is_data and is_vector else None


def _as_sparse_product(g: Graph, node: Node) -> Node | None:
    """The node as a constant sparse matrix times a vector, if it sums a gather with constant factors."""
    inner, factors = node.args[0], []
    shape = inner.shape
    if inner.size < MIN_SIZE or node.size == 1 or any(arg.stage != CONSTANT for arg in node.args[1:]):
        return None
    if node.op is MATMUL and node.args[1].ndim != 1:
        return None
    while inner.op is MULTIPLY and CONSTANT in (inner.args[0].stage, inner.args[1].stage):
        constant, inner = inner.args if inner.args[0].stage == CONSTANT else inner.args[::-1]
        factors.append(constant.value)
    if inner.op is not TAKE or inner.shape != shape or inner.args[1].stage != CONSTANT:
        return None
    source, picks = inner.args
    columns = picks.value.astype(np.int32, order="C").ravel()
    weights = reduce(np.multiply, [flat(factor, shape) for factor in factors], np.ones(inner.size))
    if isinstance(node.op, Sum) and node.op.axes == (inner.ndim - 1,):  # The entries come row by row.
        starts = np.arange(0, inner.size + 1, shape[-1], dtype=np.int32)
        matrix = sparse.csr_array((weights, columns, starts), (node.size, source.size))
        matrix.sum_duplicates()
    else:
        entries = node.op.jacobian_entries(node, 0)
        assert entries is not None
        rows, elements, factors_of_the_sum = entries
        assert factors_of_the_sum is not None
        places = rows.astype(np.int32), columns[elements]
        matrix = sparse.csr_array((weights[elements] * factors_of_the_sum, places), (node.size, source.size))
    product = g.apply(_product_with(matrix), (reshape(g, source, (source.size,)),), (node.size,))
    return reshape(g, product, node.shape)


def _product_with(matrix: sparse.csr_array) -> SparseProduct:
    """The operation that multiplies by the matrix, which slides a window if the matrix is a convolution's."""
    rows, width = matrix.shape[0], matrix.shape[1] - matrix.shape[0] + 1
    if width > 0 and (np.diff(matrix.indptr) == width).all():
        weights, columns = matrix.data.reshape(rows, width), matrix.indices.reshape(rows, width)
        if (weights == weights[0]).all() and (columns == np.add.outer(range(rows), range(width))).all():
            return SlidingProduct(matrix, weights[0])
    return SparseProduct(matrix)
