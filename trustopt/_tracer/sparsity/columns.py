"""The Jacobian of a formula in a few named parameters, written out column by column.

In a curve such as a·exp(−kt) + c, each operation depends on one or two parameters. Its derivatives by those
alone cost a fraction of pushing every direction through it.
"""

from __future__ import annotations

import numpy as np

from trustopt._tracer.graph.elementwise import ONE, WHERE, ZERO, Elementwise, ScaledNode
from trustopt._tracer.graph.linear import Index, Join, Reshape
from trustopt._tracer.graph.nodes import Array, Graph, Node, ancestors
from trustopt._tracer.graph.scaled import as_full_node, as_node, plus, times
from trustopt._tracer.sparsity.entries import Unstructured
from trustopt._tracer.sparsity.matrices import AssemblyPlan

MOST_DERIVATIVES = 2.5
"""The limit for each operation, on average. With more, all directions go through together in fewer calls."""
ALLOWANCE_PER_PARAMETER = 4
"""A sum passes its terms' derivatives on at no cost, but is counted too. This makes up for that."""

Derivatives = dict[int, ScaledNode]
"""The derivatives of one node, by each parameter that it depends on. They are left to be broadcast."""


def columns(g: Graph, x: Node, output: Node) -> AssemblyPlan:
    """The plan for the Jacobian.

    Raises `Unstructured` unless x is read one element at a time, and the rest is elementwise.
    """
    nodes = [node for node in ancestors([output]) if node.active]
    if output is x or not all(_is_simple(node, x) for node in nodes):
        raise Unstructured
    parameters = _parameters(nodes, x)
    derivatives: dict[Node, Derivatives] = {}
    for node in nodes:
        if node.args[0] is x:
            derivatives[node] = dict.fromkeys(parameters[node], ONE)
        elif isinstance(node.op, Elementwise) and node.op is not WHERE:
            derivatives[node] = _by_the_chain_rule(g, node, derivatives)
        else:
            given = [derivatives.get(arg, {}) for arg in node.args]
            derivatives[node] = {
                k: _moved(g, node, [each.get(k, ZERO) for each in given]) for k in parameters[node]
            }

    def stacked(*values: Array) -> Array:
        transposed = np.empty((x.size, output.size))
        for k, value in enumerate(values):
            transposed[k] = value
        return transposed.T

    return AssemblyPlan(
        [as_node(g, derivatives[output].get(k, ZERO)) for k in range(x.size)], stacked, x.size
    )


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


def _by_the_chain_rule(g: Graph, node: Node, known: dict[Node, Derivatives]) -> Derivatives:
    assert isinstance(node.op, Elementwise)
    result: Derivatives = {}
    for i, arg in enumerate(node.args):
        if derivatives := known.get(arg):
            partial = node.op.partial(g, node, i)
            for k, derivative in derivatives.items():
                term = derivative if partial == ONE else times(g, derivative, partial)
                result[k] = plus(g, result[k], term) if k in result else term
    return result


def _moved(g: Graph, node: Node, terms: list[ScaledNode]) -> ScaledNode:
    """One derivative of an operation that only selects or moves elements, which is that same operation."""
    if node.op is WHERE:
        return 1.0, WHERE(g, node.args[0], *[as_node(g, term) for term in terms[1:]])
    if isinstance(node.op, Reshape) and not (terms[0][1] and terms[0][1].shape):
        return terms[0]
    tangents = [as_full_node(g, term, arg.shape) for term, arg in zip(terms, node.args)]
    return 1.0, node.op.push(g, node, tangents, ())
