"""The Jacobian of a formula in a few parameters, column by column, where that takes the fewest calls."""

from __future__ import annotations

import numpy as np

from trustopt._tracer.graph.elementwise import Elementwise
from trustopt._tracer.graph.linear import Index, Join, Reshape
from trustopt._tracer.graph.nodes import Array, Graph, Node, ancestors
from trustopt._tracer.graph.partials import Partials
from trustopt._tracer.sparsity.entries import Unstructured
from trustopt._tracer.sparsity.matrices import AssemblyPlan

MOST_DERIVATIVES = 2.5
"""The limit for each operation, on average. With more, all directions go through together in fewer calls."""
ALLOWANCE_PER_PARAMETER = 4
"""A sum passes its terms' derivatives on at no cost, but is counted too. This makes up for that."""


def columns(g: Graph, x: Node, output: Node) -> AssemblyPlan:
    """The plan for the Jacobian.

    Raises `Unstructured` unless x is read one element at a time, and the rest is elementwise.
    """
    nodes = [node for node in ancestors([output]) if node.active]
    if output is x or not all(_is_simple(node, x) for node in nodes):
        raise Unstructured
    parameters = _parameters(nodes, x)
    partials = Partials(g, {node: min(parameters[node]) for node in nodes if node.args[0] is x})

    def stacked(*values: Array) -> Array:
        transposed = np.empty((x.size, output.size))
        for k, value in enumerate(values):
            transposed[k] = value
        return transposed.T

    return AssemblyPlan([partials.of(output, k) for k in range(x.size)], stacked, x.size)


def _is_simple(node: Node, x: Node) -> bool:
    if x in node.args:
        return isinstance(node.op, Index) and not node.shape
    return node.real and isinstance(node.op, (Elementwise, Reshape, Join))


def _parameters(nodes: list[Node], x: Node) -> dict[Node, set[int]]:
    """The parameters on which each node depends. Raises `Unstructured` if they are too many."""
    found: dict[Node, set[int]] = {}
    numbers = np.arange(x.size)
    for node in nodes:
        if node.args[0] is x:
            found[node] = {int(node.op.run(numbers))}
        else:
            found[node] = set().union(*filter(None, map(found.get, node.args)))
    if sum(map(len, found.values())) > MOST_DERIVATIVES * len(nodes) + ALLOWANCE_PER_PARAMETER * x.size:
        raise Unstructured
    return found
