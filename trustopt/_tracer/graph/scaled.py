"""Arithmetic on scaled nodes."""

from collections.abc import Callable
from typing import Any

from trustopt._tracer.graph.elementwise import (
    ADD,
    MULTIPLY,
    NEGATIVE,
    SQUARE,
    SUBTRACT,
    WHERE,
    Elementwise,
    ScaledNode,
    broadcast,
)
from trustopt._tracer.graph.nodes import Graph, Node, Shape


def as_node(g: Graph, term: ScaledNode) -> Node:
    c, node = term
    if node is None or c == 0:
        return g.number(c)
    if c == 1:
        return node
    return NEGATIVE(g, node) if c == -1 else MULTIPLY(g, g.number(c), node)


def as_full_node(g: Graph, term: ScaledNode, shape: Shape) -> Node:
    """The term as one node of this shape."""
    return broadcast(g, as_node(g, term), shape)


def times(g: Graph, a: ScaledNode, b: ScaledNode) -> ScaledNode:
    c, p, q = a[0] * b[0], a[1], b[1]
    if c == 0:
        return 0.0, None
    if p is None or q is None:
        node = p or q
    elif p is q:
        node = SQUARE(g, p)
    else:
        node = MULTIPLY(g, p, q) if p.index < q.index else MULTIPLY(g, q, p)
    # A long chain of factors must not overflow where the values themselves do not.
    return (c, node) if 1e-60 < abs(c) < 1e60 else (1.0, as_node(g, (c, node)))


def plus(g: Graph, a: ScaledNode, b: ScaledNode) -> ScaledNode:
    if a[1] is b[1]:
        return a[0] + b[0], a[1]
    if a[0] == 0 or b[0] == 0:
        return b if a[0] == 0 else a
    if a[1] is None or (b[1] is not None and b[0] == 1 and a[0] != 1):
        a, b = b, a
    (c, p), ratio = a, b[0] / a[0]
    assert p is not None
    return c, (ADD if ratio > 0 else SUBTRACT)(g, p, as_node(g, (abs(ratio), b[1])))


def partial_times(g: Graph, node: Node, i: int) -> Callable[[ScaledNode], ScaledNode]:
    """Multiplies by an elementwise node's partial derivative with respect to argument i."""
    if node.op is not WHERE:
        assert isinstance(node.op, Elementwise)
        partial = node.op.partial(g, node, i)
        return lambda term: times(g, term, partial)

    def selected(term: ScaledNode) -> ScaledNode:
        branches = term[1] or g.number(1.0), g.number(0.0)
        return term[0], WHERE(g, node.args[0], *(branches if i == 1 else branches[::-1]))

    return selected


def add_term(g: Graph, sums: dict[Any, ScaledNode], key: Any, term: ScaledNode) -> None:
    """Adds the term to `sums[key]`, which goes if they cancel."""
    if key in sums:
        term = plus(g, sums.pop(key), term)
    if term[0]:
        sums[key] = term
