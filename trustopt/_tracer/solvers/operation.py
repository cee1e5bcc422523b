"""The operation by which solvers enter a tape: the value is SciPy's, and the derivatives are the equation's.

The derivatives of a solution by the parameters of its own call need only values, which the plain call has
logged. So similar calls are differentiated as one batch, even where each starts from the result of the last.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from trustopt._tracer.generic_points import irregular
from trustopt._tracer.graph.elementwise import ADD
from trustopt._tracer.graph.nodes import Graph, Node, Op, Passive, Shape
from trustopt._tracer.solvers.contract import EQUATION, Batch, Derivatives, Equation, Solved
from trustopt._tracer.solvers.function import RecordedFunction
from trustopt._tracer.solvers.piecewise import Branch, Piecewise
from trustopt._tracer.solvers.traces import Array, Outline, Trace
from trustopt._tracer.values.proxies import FLOATS


class Log(list[Solved]):
    """The solvers' calls within one plain call of the user's function, and what is derived from them."""

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[Group, Array] = {}
        self.derived: dict[Group, Local] = {}

    @cached_property
    def outcomes(self) -> tuple[object, ...]:
        return tuple(
            [part for each in self for part in (each.name, each.outcome, type(each.error), not each.failure)]
        )


class Local(NamedTuple):
    """A group's solutions at one x, as functions of each call's own parameters."""

    values: Array
    parameters: Array
    derivatives: Derivatives


def parameters_of(equation: Equation) -> list[Node]:
    first, *others = [trace for branches in equation.functions.values() for trace in branches]
    if not others:
        return first.parameters
    return list(dict.fromkeys(node for trace in (first, *others) for node in trace.parameters))


class Group:
    """Calls of one kind of solver with one outline of their callback."""

    def __init__(self, equations: list[Equation], functions: dict[Hashable, RecordedFunction]) -> None:
        self.equations = equations
        self.parameters = [parameters_of(equation) for equation in equations]
        self.width = max([1, *[sum([node.size for node in nodes]) for nodes in self.parameters]])
        sizes = [sum([reading.node.size for reading in equation.readings]) for equation in equations]
        self.starts, self.owners = np.cumsum([0, *sizes]), np.arange(len(sizes)).repeat(sizes)
        self.data: dict[Node, int] = {}
        """The nodes without a derivative that the callbacks read."""
        self._branches: dict[Hashable, list[Branch]] = defaultdict(list)
        for (role, _, columns, _), traces in self._similar_traces().items():
            branch = Branch(traces, np.array(columns, int), len(equations), self.data, functions)
            self._branches[role].append(branch)
        self.decisions = [branch.function.decisions for branch in self._branches[EQUATION]]
        self.key = Outline([part for equation in equations for part in _identity(equation)])
        """Equal for groups that compute the same."""

    def _similar_traces(self) -> dict[tuple[Hashable, Hashable, tuple[int, ...], int], dict[int, Trace]]:
        found: dict[Any, dict[int, Trace]] = defaultdict(dict)
        places: dict[Node, range] = {}
        for call, (equation, parameters) in enumerate(zip(self.equations, self.parameters)):
            if not call or parameters != self.parameters[call - 1]:
                places, start = {}, 0
                for node in parameters:
                    places[node] = range(start, start := start + node.size)
            for role, traces in equation.functions.items():
                for trace in traces:
                    columns, repeats = tuple([k for node in trace.parameters for k in places[node]]), 0
                    while call in found[role, trace.outline, columns, repeats]:
                        repeats += 1
                    found[role, trace.outline, columns, repeats][call] = trace
        return found

    def values(self, log: Log) -> Array:
        if self not in log.values:
            parts = [
                log[entry].solution.values(part, node.shape[0] if node.shape else 1)
                for equation in self.equations
                for node, entry, part in equation.readings
            ]
            is_a_list_of_numbers = FLOATS.issuperset(map(type, parts))  # `concatenate` is slow on those
            log.values[self] = (
                np.array(parts) if is_a_list_of_numbers else np.concatenate(parts, axis=None, dtype=float)
            )
        return log.values[self]

    @np.errstate(all="ignore")
    def local(self, log: Log, values: Array, parameters: Array, *data: Array) -> Local:
        if self not in log.derived:
            functions = {role: Piecewise(found, parameters, data) for role, found in self._branches.items()}
            derivatives = self.equations[0].rule(Batch(self.equations, log, functions))
            # A value that is not f's tells the caller that the tape no longer stands for the function.
            log.derived[self] = Local(
                values if derivatives.holds else values * np.nan, parameters, derivatives
            )
        return log.derived[self]


def _identity(equation: Equation) -> list[Hashable]:
    parts: list[Hashable] = [equation.rule, equation.is_relative, *equation.readings]
    for role, traces in equation.functions.items():
        for trace in traces:
            parts += role, trace.output, *trace.guards, *(trace.numbers or {}).values()
    return parts


class Solve(Op):
    """The results of some of a group's calls, which do not depend on each other.

    Its arguments are the group's `Local`, and the parameters, with a row for each of these calls.
    """

    def __init__(self, group: Group, calls: range) -> None:
        self._calls, self._total = slice(calls.start, calls.stop), int(group.starts[-1])
        self._rows = slice(group.starts[calls.start], group.starts[calls.stop])
        self._owners = group.owners[self._rows] - calls.start
        self._starts = group.starts[self._calls] - self._rows.start
        self.size = self._owners.size
        super().__init__(lambda local, _: local.values[self._rows].copy(), ("solve", group.key, calls))

    def forward(self, local: Local, change: Array) -> Array:
        jacobian = local.derivatives.jacobian[self._rows]
        if self._starts.size == 1:
            return change[..., 0, :] @ jacobian.T
        return np.einsum("rq,...rq->...r", jacobian, change[..., self._owners, :])

    def backward(self, local: Local, weights: Array, *_: Array) -> Array:
        jacobian = local.derivatives.jacobian[self._rows]
        if self._starts.size == 1:
            return (weights @ jacobian)[..., None, :]
        return np.add.reduceat(weights[..., None] * jacobian, self._starts, axis=-2)

    @np.errstate(all="ignore")
    def curvature(self, local: Local, weights: Array) -> Array:
        padded = np.zeros(self._total)
        padded[self._rows] = weights
        hessians = local.derivatives.curvature(padded)[self._calls]
        return (hessians + hessians.swapaxes(1, 2)) / 2

    def with_errors(self, sample: int, local: Local, parameters: Array) -> Array:
        """The results with no error of the solver's (sample 0), twice its error (1), or a random one (2)."""
        errors = local.derivatives.errors[self._rows] * (
            self._random_signs if sample == 2 else 1 - 2 * sample
        )
        change = errors + self.forward(local, parameters - local.parameters[self._calls])
        return local.values[self._rows] + np.where(np.isfinite(change), change, 0.0)

    @cached_property
    def _random_signs(self) -> Array:
        numbers = irregular(self._total)
        return np.sign(numbers - numbers.mean())[self._rows]

    def push(self, g: Graph, node: Node, tangents: Sequence[Any], lead: Shape) -> Node:
        return g.apply(Op(self.forward, (self, "forward")), (node.args[0], tangents[1]), lead + node.shape)

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        local, parameters = node.args
        return g.apply(_Pullback(self), (local, cotangent, parameters), parameters.shape)


class _Pullback(Op):
    """The cotangent of a `Solve`'s parameters, from its `Local`, its own cotangent and the parameters."""

    def __init__(self, solve: Solve) -> None:
        super().__init__(solve.backward, (solve, "backward"))
        self._solve = solve

    def push(self, g: Graph, node: Node, tangents: Sequence[Any], lead: Shape) -> Node:
        (local, cotangent, _), (_, of_cotangent, of_parameters), terms = node.args, tangents, []
        if of_cotangent:
            terms.append(g.apply(self, (local, of_cotangent), lead + node.shape))
        if of_parameters:
            op = Passive(self._solve.curvature, (self._solve, "curvature"))
            hessians = g.apply(op, (local, cotangent), (), real=False)
            terms.append(g.apply(_EACH_TIMES_ITS_ROW, (hessians, of_parameters), lead + node.shape))
        return ADD(g, *terms) if len(terms) > 1 else terms[0]


_EACH_TIMES_ITS_ROW = Op(lambda matrices, rows: np.einsum("kij,...kj->...ki", matrices, rows))
