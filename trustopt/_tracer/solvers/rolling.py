"""Turns a Python loop over single numbers back into operations on arrays.

A loop that calls a solver for each data point also repeats one formula for each of its results. The solver's
calls form a batch, and so can the formula: a list or a long sum of similar terms is rebuilt column by column.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from trustopt._tracer.graph.elementwise import ADD, MULTIPLY, SUBTRACT, Elementwise, broadcast
from trustopt._tracer.graph.linear import Index, Join, Reshape, join, take
from trustopt._tracer.graph.nodes import Graph, Node, ancestors, positions
from trustopt._tracer.graph.sums import total
from trustopt._tracer.solvers.traces import Array

SHORTEST = 4
"""Fewer terms are left as they are."""
MOST_KINDS = 4
"""A list with more kinds of terms was not made by one loop."""
DEEPEST = 60
REPEATS = 3
"""The terms of a recurrence share their operations, which each column would repeat. These limit that work."""


def rolled(g: Graph, output: Node, results: Mapping[Node, tuple[Node, int]]) -> Node:
    """A node with the same value. `results` says where each input's numbers begin, and in which vector."""
    nodes = ancestors([output])
    columns, copies = _Columns(g, REPEATS * len(nodes), results), dict[Node, Node]()
    partial_sums = {node.args[0] for node in nodes if _is_a_sum(node)}
    for node in nodes:
        args = tuple([copies.get(arg, arg) for arg in node.args])
        copy = node if args == node.args else g.apply(node.op, args, node.shape, node.real)
        if isinstance(node.op, Join) and node.op.stacked and node.ndim == 1 and node.size >= SHORTEST:
            copy = broadcast(g, columns.stacked(args), node.shape) if node.real else copy
        elif _is_a_sum(node) and node not in partial_sums:
            copy = columns.summed(copy)
        copies[node] = copy
    return copies.get(output, output)


def _is_a_sum(node: Node) -> bool:
    return (node.op is ADD or node.op is SUBTRACT) and not node.shape


class _Columns:
    def __init__(self, g: Graph, budget: int, results: Mapping[Node, tuple[Node, int]]) -> None:
        self._g, self._budget, self._results = g, budget, results
        self._known: dict[tuple[Node, ...], Node] = {}
        self._places: dict[Node, tuple[Node, Array | int]] = {}

    def summed(self, node: Node) -> Node:
        """For a + b − c + …, where the terms are many."""
        terms, signs, first = [], [], node
        while _is_a_sum(first):
            terms.append(first.args[1])
            signs.append(1.0 if first.op is ADD else -1.0)
            first = first.args[0]
        if len(terms) < 2 * SHORTEST:
            return node
        g = self._g
        return ADD(g, first, total(g, MULTIPLY(g, g.constant(signs), self.stacked(terms)), (0,)))

    def stacked(self, column: Sequence[Node], depth: int = 0) -> Node:
        """The numbers as a vector, or as one number if they are all the same."""
        if (key := tuple(column)) not in self._known:
            self._known[key] = self._new(key, depth)
        return self._known[key]

    def _new(self, column: tuple[Node, ...], depth: int) -> Node:
        g, first = self._g, column[0]
        if all(node is first for node in column):
            return first
        kinds: dict[Hashable, list[int]] = defaultdict(list)
        for k, node in enumerate(column):
            kinds[self._kind(node)].append(k)
        if self._budget < 0 or depth > DEEPEST or len(column) < SHORTEST or len(kinds) > MOST_KINDS:
            return join(g, column, 0, stacked=True)
        if len(kinds) > 1:
            parts = [
                broadcast(g, self.stacked([column[k] for k in ks], depth + 1), (len(ks),))
                for ks in kinds.values()
            ]
            order = np.argsort(np.concatenate(list(kinds.values())))
            return take(g, join(g, parts, 0, stacked=False), g.constant(order))
        if not first.stage:
            return g.constant([node.value for node in column])
        if self._is_an_element(first):
            return take(
                g, self._place(first)[0], g.constant(np.array([self._place(node)[1] for node in column]))
            )
        if None in kinds:
            return join(g, column, 0, stacked=True)
        self._budget -= len(column)
        args = [self.stacked(part, depth + 1) for part in zip(*[node.args for node in column])]
        return g.apply(first.op, tuple(args), (len(column),))

    def _kind(self, node: Node) -> Hashable:
        """Equal for numbers that one operation on arrays can compute; None if there is no such operation."""
        if not node.stage:
            return "constant"
        if self._is_an_element(node):
            return self._place(node)[0]
        is_plain = isinstance(node.op, Elementwise) and all(arg.real for arg in node.args)
        return node.op.key if is_plain else None

    def _is_an_element(self, node: Node) -> bool:
        return node in self._results or isinstance(node.op, Index)

    def _place(self, node: Node) -> tuple[Node, Array | int]:
        """The array from which slices have taken this node, and the positions of its elements there."""
        if node not in self._places:
            if node in self._results:
                source, start = self._results[node]
                self._places[node] = source, start + positions(node.shape) if node.shape else start
            elif isinstance(node.op, Index | Reshape):
                source, places = self._place(node.args[0])
                self._places[node] = source, node.op.run(np.asarray(places))
            else:
                self._places[node] = node, positions(node.shape)
        return self._places[node]
