"""Ends a recording: puts operations in the place of the inputs that stood for the solvers' results."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from itertools import groupby

import numpy as np

from trustopt._core import Vector
from trustopt._tracer.graph import elementwise as ew
from trustopt._tracer.graph.linear import index, join, reshape, take
from trustopt._tracer.graph.nodes import Graph, Node, Passive, ancestors
from trustopt._tracer.replay.program import Program
from trustopt._tracer.solvers.contract import EQUATION, Equation
from trustopt._tracer.solvers.function import RecordedFunction
from trustopt._tracer.solvers.operation import Group, Solve, parameters_of
from trustopt._tracer.solvers.traces import Array


def inputs_of(equation: Equation) -> list[Node]:
    """The caller's nodes that a call reads."""
    traces = [trace for branches in equation.functions.values() for trace in branches]
    return [*parameters_of(equation), *[node for trace in traces for node in trace.data if node.stage]]


def needed(equations: list[Equation], outputs: list[Node]) -> tuple[list[Equation], set[Node]]:
    """The calls and the nodes on which the outputs depend. Each call keeps only the readings that count."""
    reached: set[Node] = set()

    def reach(nodes: list[Node]) -> None:
        pending = list(nodes)
        for node in pending:
            if node not in reached:
                reached.add(node)
                pending += node.args

    reach(outputs)
    for equation in reversed(equations):
        equation.readings = [reading for reading in equation.readings if reading.node in reached]
        if equation.readings:
            reach(inputs_of(equation))
    return [equation for equation in equations if equation.readings], reached


class _Copies:
    """Repeats the graph, with other nodes in the place of the solvers' results."""

    def __init__(self, g: Graph) -> None:
        self._g = g
        self._copies: dict[Node, Node] = {}
        self.readings: dict[Node, tuple[Node, int]] = {}
        """For each reading: the vector that has its numbers, and where they begin."""

    def replace(self, equations: Sequence[Equation], results: Node) -> None:
        """`results` has the numbers of all their readings, end to end."""
        start = 0
        for node in [reading.node for equation in equations for reading in equation.readings]:
            self.readings[node] = results, start
            start += node.size

    def __call__(self, nodes: Sequence[Node]) -> list[Node]:
        g, copies = self._g, self._copies
        for node in ancestors([node for node in nodes if node not in copies], copies):
            args = tuple(map(self._copy_of, node.args))
            copies[node] = node if args == node.args else g.apply(node.op, args, node.shape, node.real)
        return list(map(self._copy_of, nodes))

    def _copy_of(self, node: Node) -> Node:
        if node in self.readings and node not in self._copies:
            results, start = self.readings[node]
            place = slice(start, start + node.size) if node.shape else start
            part = results if node.shape and node.size == results.size else index(self._g, results, (place,))
            self._copies[node] = reshape(self._g, part, node.shape)
        return self._copies.get(node, node)

    def parameters(self, group: Group, calls: range) -> Node:
        """A matrix with a row for each call. A short row is padded with zeros."""
        g, rows = self._g, group.parameters[calls.start : calls.stop]
        distinct = list(dict.fromkeys(node for row in rows for node in row))
        distinct.sort(key=lambda node: node.ndim > 0)
        places, start = {}, 1
        for node in distinct:
            places[node] = range(start, start := start + node.size)
        copies = self(distinct)
        numbers = join(g, [g.number(0.0), *[node for node in copies if not node.shape]], 0, stacked=True)
        arrays = [reshape(g, node, (node.size,)) for node in copies if node.shape]
        picks = np.zeros((len(rows), group.width), int)
        for k, row in enumerate(rows):
            columns = [place for node in row for place in places[node]]
            picks[k, : len(columns)] = columns
        return take(
            g, join(g, [numbers, *arrays], 0, stacked=False) if arrays else numbers, g.constant(picks)
        )


def _depths(equations: list[Equation]) -> dict[Equation, int]:
    """For each call, the length of the longest chain of calls whose results it reads."""
    of_nodes: dict[Node, int] = {}
    depths = {}
    for equation in equations:
        inputs = inputs_of(equation)
        if new := [node for node in inputs if node not in of_nodes]:
            for node in ancestors(new, of_nodes):
                of_nodes[node] = max([of_nodes.get(arg, 0) for arg in node.args])
        depths[equation] = max([0, *[of_nodes.get(node, 0) for node in inputs]])
        of_nodes.update({reading.node: depths[equation] + 1 for reading in equation.readings})
    return depths


class Linked:
    """The operations for the calls of one recording. `log` is the node that gives the `Log` at x."""

    def __init__(
        self,
        g: Graph,
        x: Node,
        log: Node,
        equations: list[Equation],
        functions: dict[Hashable, RecordedFunction],
    ) -> None:
        self._g, self._x = g, x
        depths, similar = _depths(equations), defaultdict(list)
        for equation in sorted(equations, key=depths.__getitem__):
            similar[equation.rule, equation.functions[EQUATION][0].outline].append(equation)
        groups = [Group(members, functions) for members in similar.values()]
        self._locals = self._local_nodes(groups, log)
        stages = []
        for group in groups:
            start = 0
            for depth, members in groupby(group.equations, depths.__getitem__):
                stages.append((depth, group, range(start, start := start + len(list(members)))))
        self.copies = _Copies(g)
        """Gives the nodes that take the place of recorded ones."""
        for _, group, calls in sorted(stages, key=lambda stage: stage[0]):
            op, args = Solve(group, calls), (self._locals[group], self.copies.parameters(group, calls))
            self.copies.replace(group.equations[calls.start : calls.stop], g.apply(op, args, (op.size,)))

    def _local_nodes(self, groups: list[Group], log: Node) -> dict[Group, Node]:
        g, plain, found = self._g, _Copies(self._g), {}
        for group in groups:
            op = Passive(group.values, ("values", group.key))
            found[group] = g.apply(op, (log,), (int(group.starts[-1]),))
            plain.replace(group.equations, found[group])
        for group, values in found.items():
            inputs = plain.parameters(group, range(len(group.equations))), *plain(list(group.data))
            found[group] = g.apply(
                Passive(group.local, ("local", group.key)), (log, values, *inputs), (), False
            )
        return found

    def kinks(self) -> list[Node]:
        """Nodes that are on a kink wherever a callback's decision is, so that the caller looks beside x."""
        g, nodes = self._g, []
        for group, local in self._locals.items():
            if any(decisions.can_tie.any() for decisions in group.decisions):
                count = sum(decisions.can_tie.size for decisions in group.decisions)
                distances = g.apply(_DISTANCE_FROM_TIES, (local,), (count,))
                nodes.append(ew.ABS(g, ew.STRAIGHT_THROUGH(g, distances, index(g, self._x, (0,)))))
        return nodes


class SolverErrors:
    """Gives three samples of what the solvers' errors do to the output at x: see `Solve.with_errors`."""

    def __init__(self, x: Node, output: Node) -> None:
        self._x, self._output = x, output

    @cached_property
    def _programs(self) -> list[Program]:
        solves = {node: node.op for node in ancestors([self._output]) if isinstance(node.op, Solve)}
        samples = [
            {node: partial(op.with_errors, sample) for node, op in solves.items()} for sample in range(3)
        ]
        return [Program([self._x], [self._output], kernels) for kernels in ({}, *samples)]

    @np.errstate(all="ignore")
    def __call__(self, x: Vector) -> Array:
        values = np.array([np.ravel(program(x)[0]) for program in self._programs])
        changes = values[1:] - values[0]
        return np.where(np.isfinite(changes), changes, 0.0)


_DISTANCE_FROM_TIES = Passive(lambda local: 1.0 - local.derivatives.ties)
