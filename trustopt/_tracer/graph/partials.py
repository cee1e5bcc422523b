"""Forward mode by each of a few scalar parameters, which leaves out the derivatives that are 0.

In a curve such as a·exp(−kt) + c, most operations depend on one or two parameters. Their derivatives by those
alone cost a fraction of pushing every direction through every operation.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from trustopt._tracer.graph.elementwise import ONE, WHERE, ZERO, Elementwise, ScaledNode, scaled
from trustopt._tracer.graph.linear import Reshape, Scatter, scatter
from trustopt._tracer.graph.nodes import CONSTANT, Graph, Node, ancestors
from trustopt._tracer.graph.scaled import as_full_node, as_node, plus, times
from trustopt._tracer.graph.sums import Sum, total_of_broadcast

ByParameter = dict[int, ScaledNode]
"""The derivatives of one node, by the number of each parameter. They are left to be broadcast."""


class Partials:
    """Adds the nodes of derivatives to a graph. `parameters` are scalar nodes, each with its number."""

    def __init__(self, g: Graph, parameters: Mapping[Node, int]) -> None:
        self._g = g
        self._known: dict[Node, ByParameter] = {node: {k: ONE} for node, k in parameters.items()}

    def of(self, output: Node, parameter: int) -> Node:
        """The derivative of `output` by the parameter with this number, left to be broadcast."""
        if output not in self._known:
            for node in ancestors([output], self._known):
                self._known[node] = self._derivatives(node) if node.active else {}
        return as_node(self._g, self._known.get(output, {}).get(parameter, ZERO))

    def _derivatives(self, node: Node) -> ByParameter:
        given = [self._known.get(arg, {}) for arg in node.args]
        if isinstance(node.op, Elementwise) and node.op is not WHERE:
            found = self._by_the_chain_rule(node, node.op, given)
        else:
            parameters = sorted(set[int]().union(*given))
            found = {k: self._pushed(node, [each.get(k, ZERO) for each in given]) for k in parameters}
        return {k: term for k, term in found.items() if term[0]}

    def _by_the_chain_rule(self, node: Node, op: Elementwise, given: list[ByParameter]) -> ByParameter:
        g, found = self._g, ByParameter()
        for i, derivatives in enumerate(given):
            if derivatives:
                partial = op.partial(g, node, i)
                for k, derivative in derivatives.items():
                    found[k] = plus(g, found.get(k, ZERO), times(g, derivative, partial))
        return found

    def _pushed(self, node: Node, terms: list[ScaledNode]) -> ScaledNode:
        """One derivative of an operation that is not elementwise, from those of its arguments."""
        g, op = self._g, node.op
        if op is WHERE:
            return 1.0, WHERE(g, node.args[0], *[as_node(g, term) for term in terms[1:]])
        if isinstance(op, Sum):
            return total_of_broadcast(g, terms[0], node.args[0].shape, op.axes)
        if isinstance(op, Scatter):
            signed = [(sign * c, part) for sign, (c, part) in zip(op.signs, terms)]
            return scatter(g, node.shape, list(zip(op.places, signed)))
        if isinstance(op, Reshape) and not (terms[0][1] and terms[0][1].shape):
            return terms[0]
        tangents = [
            as_full_node(g, term, arg.shape) if term[0] else None for term, arg in zip(terms, node.args)
        ]
        result = op.push(g, node, tangents, ())
        # A slice of the parameters has a constant derivative, which is 0 for those outside it.
        return ZERO if result.stage == CONSTANT and not np.any(result.value) else scaled(result)
