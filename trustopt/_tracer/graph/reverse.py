"""Reverse mode on the graph: adds the nodes that compute a gradient, or a product Jᵀw."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from trustopt._tracer.graph.elementwise import Elementwise, ScaledNode, broadcast
from trustopt._tracer.graph.linear import Index, Slices, padded, reshape, scatter
from trustopt._tracer.graph.nodes import Graph, Node, ancestors
from trustopt._tracer.graph.opaque import added
from trustopt._tracer.graph.scaled import as_node, partial_times, plus
from trustopt._tracer.graph.sums import Sum, unbroadcast


def pull_back(
    g: Graph,
    output: Node,
    seed: ScaledNode,
    inputs: Sequence[Node],
    seen: dict[Node, ScaledNode] | None = None,
) -> list[ScaledNode]:
    """The cotangent of each input, given that of the output. All are left to be broadcast to their shapes.

    `seen` receives the cotangents of the nodes between them.
    """
    cotangents: dict[Node, Any] = {output: seed}
    reads: dict[Node, list[tuple[Slices, ScaledNode]]] = {}

    def collected(node: Node) -> ScaledNode:
        term = cotangents.pop(node, (0.0, None))
        return plus(g, term, scatter(g, node.shape, reads.pop(node))) if node in reads else term

    for node in reversed(ancestors([output])):
        term = collected(node)
        if term[0] == 0 or not node.active:
            continue
        if seen is not None:
            seen[node] = term
        if isinstance(node.op, Index):
            reads.setdefault(node.args[0], []).append((node.op.slices, term))
            continue
        for i, arg in enumerate(node.args):
            if arg.active:
                part, before = _pull(g, node, i, term), cotangents.get(arg)
                if before is None:
                    cotangents[arg] = part
                elif arg.real:
                    cotangents[arg] = plus(g, before, part)
                else:
                    cotangents[arg] = (1.0, added(g, as_node(g, before), as_node(g, part)))
    return [collected(node) for node in inputs]


def _pull(g: Graph, node: Node, i: int, term: ScaledNode) -> ScaledNode:
    op, arg, (c, cotangent) = node.op, node.args[i], term
    if isinstance(op, Elementwise):
        return unbroadcast(g, partial_times(g, node, i)(term), node.shape, arg.shape)
    if isinstance(op, Sum):
        if cotangent is None or not cotangent.shape:
            return term
        lengths = iter(padded(cotangent.shape, node.ndim))
        return c, reshape(
            g, cotangent, tuple([1 if k in op.axes else next(lengths) for k in range(arg.ndim)])
        )
    if not arg.real:  # only real values carry a separate factor
        c, cotangent = 1.0, as_node(g, term)
    return c, op.pull(g, node, i, broadcast(g, cotangent or g.number(1.0), node.shape))
