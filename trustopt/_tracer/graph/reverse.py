"""Reverse mode on the graph: adds the nodes that compute a gradient, or a product Jᵀw."""

from __future__ import annotations

from collections.abc import Sequence

from trustopt._tracer.graph.elementwise import ZERO, Elementwise, ScaledNode, broadcast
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
    intermediates: dict[Node, ScaledNode] | None = None,
) -> list[ScaledNode]:
    """The cotangent of each input, given the `seed` as that of the output. All are left to be broadcast.

    `intermediates` receives the cotangents of the nodes between them.
    """
    cotangents = {output: seed}
    # The cotangents of an array's slices are collected, so that one array of zeros takes them all.
    of_slices: dict[Node, list[tuple[Slices, ScaledNode]]] = {}

    def finished_cotangent(node: Node) -> ScaledNode:
        cotangent = cotangents.pop(node, ZERO)
        if node in of_slices:
            return plus(g, cotangent, scatter(g, node.shape, of_slices.pop(node)))
        return cotangent

    for node in reversed(ancestors([output])):
        cotangent = finished_cotangent(node)
        if cotangent[0] == 0 or not node.active:
            continue
        if intermediates is not None:
            intermediates[node] = cotangent
        if isinstance(node.op, Index):
            of_slices.setdefault(node.args[0], []).append((node.op.slices, cotangent))
            continue
        for i, arg in enumerate(node.args):
            if arg.active:
                part, so_far = _pull(g, node, i, cotangent), cotangents.get(arg)
                if so_far is None:
                    cotangents[arg] = part
                elif arg.real:
                    cotangents[arg] = plus(g, so_far, part)
                else:
                    cotangents[arg] = (1.0, added(g, as_node(g, so_far), as_node(g, part)))
    return [finished_cotangent(node) for node in inputs]


def _pull(g: Graph, node: Node, i: int, term: ScaledNode) -> ScaledNode:
    """What the node's cotangent `term` adds to that of argument i."""
    op, arg, (c, cotangent) = node.op, node.args[i], term
    if isinstance(op, Elementwise):
        return unbroadcast(g, partial_times(g, node, i)(term), node.shape, arg.shape)
    if isinstance(op, Sum):  # Its transpose is a broadcast, so the summed axes need only come back as 1.
        if cotangent is None or not cotangent.shape:
            return term
        lengths = iter(padded(cotangent.shape, node.ndim))
        shape = tuple([1 if axis in op.axes else next(lengths) for axis in range(arg.ndim)])
        return c, reshape(g, cotangent, shape)
    if not arg.real:  # A tuple or a complex array cannot be multiplied by the number later.
        c, cotangent = 1.0, as_node(g, term)
    return c, op.pull(g, node, i, broadcast(g, cotangent or g.number(1.0), node.shape))
