"""Turns products and the sum that follows them into one matrix product, sparse or dense."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from trustopt._core import SMALL
from trustopt._tracer.graph.elementwise import MULTIPLY
from trustopt._tracer.graph.linear import TAKE, Accumulate, reshape
from trustopt._tracer.graph.matrices import MATMUL, matmul
from trustopt._tracer.graph.nodes import CONSTANT, Graph, Node, Recording, ancestors
from trustopt._tracer.graph.sums import SlidingProduct, SparseProduct, Sum
from trustopt._tracer.sparsity.entries import flat

MIN_SIZE = 2000
"""On fewer elements, the call of a sparse product costs more than the passes that it saves."""


def fused(recording: Recording) -> Recording:
    """A recording of the same function, in which a product and the sum after it are one matrix product."""
    g, replaced = recording.graph, dict[Node, Node]()
    is_small = recording.x.size <= SMALL
    is_promising = any(
        (node.op is TAKE and node.size >= MIN_SIZE) or (is_small and node.ndim == 3)
        for node in recording.nodes
    )
    if not is_promising:
        return recording
    for node in ancestors([recording.output]):
        new = node
        if replaced and any(arg in replaced for arg in node.args):
            new = g.apply(
                node.op, tuple([replaced.get(arg, arg) for arg in node.args]), node.shape, node.real
            )
        if new.active and (isinstance(new.op, Sum | Accumulate) or new.op is MATMUL):
            product = _as_sparse_product(g, new)
            if product is None and is_small:  # A dense product would hide a large function's structure.
                product = _as_dense_product(g, new)
            new = product or new
        if new is not node:
            replaced[node] = new
    return replace(recording, output=replaced[recording.output]) if replaced else recording


def _as_dense_product(g: Graph, node: Node) -> Node | None:
    """The node as a matrix product, if it is `sum(a[:, :, None] * b, axis=1)`.

    The recorder writes small matrix products so, in case they turn out to be part of a long loop.
    """
    inner = node.args[0]
    if not (isinstance(node.op, Sum) and node.op.axes == (1,) and inner.op is MULTIPLY and inner.ndim == 3):
        return None
    (a, b), (m, k, n) = inner.args, inner.shape
    return matmul(g, reshape(g, a, (m, k)), b) if (a.shape, b.shape) == ((m, k, 1), (k, n)) else None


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
    entries = node.op.jacobian_entries(node, 0)
    assert entries is not None
    rows, elements, weights = entries
    data = np.full(rows.size, weights)
    for factor in factors:
        data *= flat(factor, shape)[elements]
    places = rows.astype(np.int32), picks.value.ravel()[elements].astype(np.int32)
    matrix = sparse.csr_array((data, places), (node.size, source.size))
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
