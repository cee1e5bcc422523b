"""Arithmetic on scaled nodes, which adds as few nodes to the graph as it can."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TypeVar

from trustopt._tracer.graph.elementwise import (
    ADD,
    MULTIPLY,
    NEGATIVE,
    SQUARE,
    SUBTRACT,
    WHERE,
    ZERO,
    Elementwise,
    ScaledNode,
    broadcast,
)
from trustopt._tracer.graph.nodes import Graph, Node, Shape

SMALLEST_PRODUCT, LARGEST_PRODUCT = 1e-60, 1e60
"""Beyond these, the number is multiplied into its node. A long chain of factors could otherwise overflow
where the values themselves do not."""
K = TypeVar("K", bound=Hashable)


def as_node(g: Graph, term: ScaledNode) -> Node:
    """The number times the node, as one node."""
    c, node = term
    if node is None or c == 0:
        return g.number(c)
    if c == 1:
        return node
    return NEGATIVE(g, node) if c == -1 else MULTIPLY(g, g.number(c), node)


def as_full_node(g: Graph, term: ScaledNode, shape: Shape) -> Node:
    """The number times the node, as one node that is broadcast to this shape."""
    return broadcast(g, as_node(g, term), shape)


def times(g: Graph, a: ScaledNode, b: ScaledNode) -> ScaledNode:
    """The product ab."""
    c, p, q = a[0] * b[0], a[1], b[1]
    if c == 0:
        return ZERO
    if p is None or q is None:
        node = p or q
    elif p is q:
        node = SQUARE(g, p)
    else:  # In a fixed order, so that the graph merges pq with qp.
        node = MULTIPLY(g, p, q) if p.index < q.index else MULTIPLY(g, q, p)
    if SMALLEST_PRODUCT < abs(c) < LARGEST_PRODUCT:
        return c, node
    return 1.0, as_node(g, (c, node))


def plus(g: Graph, a: ScaledNode, b: ScaledNode) -> ScaledNode:
    """The sum a + b, written as c(p ± rq) so that it takes at most one multiplication."""
    if a[1] is b[1]:
        return a[0] + b[0], a[1]
    if a[0] == 0 or b[0] == 0:
        return b if a[0] == 0 else a
    # The first term must have a node. If either has the number 1, that is the better one to factor out.
    if a[1] is None or (b[1] is not None and b[0] == 1 and a[0] != 1):
        a, b = b, a
    (c, p), ratio = a, b[0] / a[0]
    assert p is not None
    combine = ADD if ratio > 0 else SUBTRACT
    return c, combine(g, p, as_node(g, (abs(ratio), b[1])))


def partial_times(g: Graph, node: Node, i: int) -> Callable[[ScaledNode], ScaledNode]:
    """A function that multiplies by an elementwise node's partial derivative with respect to argument i."""
    if node.op is not WHERE:
        assert isinstance(node.op, Elementwise)
        partial = node.op.partial(g, node, i)
        return lambda term: times(g, term, partial)

    def selected(term: ScaledNode) -> ScaledNode:
        condition, value, zero = node.args[0], term[1] or g.number(1.0), g.number(0.0)
        return term[0], WHERE(g, condition, value, zero) if i == 1 else WHERE(g, condition, zero, value)

    return selected


def add_term(g: Graph, sums: dict[K, ScaledNode], key: K, term: ScaledNode) -> None:
    """Adds the term to `sums[key]`. The entry is removed if the two cancel."""
    if key in sums:
        term = plus(g, sums.pop(key), term)
    if term[0]:
        sums[key] = term
