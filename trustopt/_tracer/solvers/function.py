"""A recorded function of a time, a state and parameters, with its derivatives at many points at once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import Enum, auto
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from trustopt._tracer.failures import Unrecordable
from trustopt._tracer.graph.elementwise import ADD, ONE, ZERO, Elementwise, ZeroDerivative
from trustopt._tracer.graph.forward import Tangents
from trustopt._tracer.graph.linear import index, join, reshape
from trustopt._tracer.graph.nodes import DIRECTION, POINT, Graph, Node, Op, PassiveElementwise, ancestors
from trustopt._tracer.graph.opaque import Call
from trustopt._tracer.graph.reverse import pull_back
from trustopt._tracer.graph.scaled import as_full_node
from trustopt._tracer.instrument.user_code import name_of
from trustopt._tracer.replay.batching import Batched
from trustopt._tracer.replay.program import Program
from trustopt._tracer.solvers.decisions import Decisions
from trustopt._tracer.solvers.traces import Array, Trace
from trustopt._tracer.sparsity import patterns

SAME_VALUE = 1e-9
"""A replay differs from the callback by less than this share of its terms."""
SAME_INTEGRAL = 1e-6
"""The same where the callback computes an integral, for which SciPy and we each have a rule."""


def _checked(integral: Array, error: Array, limit: Array) -> Array:
    if np.any(error > limit):
        raise Unrecordable("an integral within a callback of its solver is not smooth enough")
    return integral + 0.0


CHECKED = Elementwise(_checked, lambda *_: ONE, lambda *_: ZERO, lambda *_: ZERO)
"""An integral by a fixed rule, from that value, a measure of its error, and the limit for that."""


class Sharing(Enum):
    """How an input varies among the calls of a batch."""

    CONSTANT = auto()
    """It is one constant for all, and becomes part of the function."""
    SHARED = auto()
    OWN = auto()


class _BatchProgram:
    """Computes the outputs for a batch, which is the last axis of each input and output."""

    def __init__(self, inputs: list[Node], shared: list[Node], outputs: list[Node]) -> None:
        batched = Batched(inputs, outputs, shared)
        self._program = Program([batched[node] for node in inputs], [batched[node] for node in outputs])
        self._shapes = [node.shape for node in outputs]
        self.width = max([1, *[node.size for node in ancestors(outputs) if batched[node].shape[-1] > 1]])
        """The size of the largest array for each point."""

    def __call__(self, count: int, *inputs: Array) -> list[Array]:
        return [
            value if np.shape(value) == (*shape, count) else np.broadcast_to(value, (*shape, count))
            for value, shape in zip(self._program(*inputs), self._shapes)
        ]


class RecordedFunction:
    """One branch of a callback, in a graph of its own. Each program is built when it is first needed.

    The `inputs` of its methods are the time, the state, the parameters, and each of the data that is not
    constant. Their last axis runs over the points, and has length 1 for a shared input.
    """

    def __init__(self, trace: Trace, parameters: Sharing, data: Sequence[Sharing]) -> None:
        self._g = g = Graph()
        self._time, self._state = (
            g.input((), POINT, trace.time.active),
            g.input(trace.state.shape, POINT, True),
        )
        self._parameters = g.input((sum(node.size for node in trace.parameters),), POINT, True)
        self._inputs = [self._time, self._state, self._parameters]
        self._shared = [self._parameters] if parameters is Sharing.SHARED else []
        copies = {trace.time: self._time, trace.state: self._state, **self._parts(trace.parameters)}
        for placeholder, node in (trace.numbers or {}).items():
            if placeholder.active and node in copies:
                copies[placeholder] = copies[node]
        leaves = iter([self._leaf(node, sharing) for node, sharing in zip(trace.data, data)])
        for node in trace.nodes:
            args = tuple([copies.get(arg) or next(leaves) for arg in node.args])
            copies[node] = g.apply(_for_many_points(node), args, node.shape, node.real)
        self._output = copies.get(trace.output) or next(leaves)
        self._guards = [copies[node] for node in trace.guards]
        self.size, self.has_guards = self._output.size, bool(self._guards)
        self.decisions = Decisions(g, [self._output], self._guards, [self._state, self._parameters])
        self.tolerance = SAME_INTEGRAL if any(node.op is CHECKED for node in trace.nodes) else SAME_VALUE
        self._programs: dict[tuple[object, ...], _BatchProgram] = {}

    def _parts(self, parameters: list[Node]) -> dict[Node, Node]:
        parts, start = {}, 0
        for node in parameters:
            place = slice(start, start + node.size) if node.shape else start
            parts[node] = reshape(self._g, index(self._g, self._parameters, (place,)), node.shape)
            start += node.size
        return parts

    def _leaf(self, node: Node, sharing: Sharing) -> Node:
        if sharing is Sharing.CONSTANT:
            is_a_number = node.real and not node.shape
            return self._g.number(node.value) if is_a_number else self._g.constant(node.value)
        self._inputs.append(leaf := self._g.input(node.shape, POINT, real=node.real))
        if sharing is Sharing.SHARED:
            self._shared.append(leaf)
        return leaf

    @cached_property
    def _conditions(self) -> Program:
        batched = Batched(self._inputs, self._guards, self._shared)
        return Program([batched[node] for node in self._inputs], list(batched.conditions.values()))

    def holds(self, inputs: Sequence[Array]) -> Array:
        """Whether the callback takes this branch at each point."""
        return reduce(np.logical_and, self._conditions(*inputs), np.ones(inputs[0].size, bool))

    @cached_property
    def _modes(self) -> _BatchProgram:
        return _BatchProgram(self._inputs, self._shared, self.decisions.modes)

    def modes(self, inputs: Sequence[Array]) -> Array:
        """The outcome of each decision, as a row of integers."""
        count = inputs[0].size
        rows = [mode.reshape(-1, count) for mode in self._modes(count, *inputs)]
        return np.concatenate([np.zeros((0, count), np.int64), *rows], dtype=np.int64, casting="unsafe")

    def _result(self, of_levels: bool) -> Node:
        return self.decisions.levels if of_levels else self._output

    def values(self, inputs: Sequence[Array], of_levels: bool = False) -> Array:
        """The function's values, or with `of_levels` those of its decisions' levels."""
        if (program := self._programs.get(key := ("values", of_levels))) is None:
            program = self._programs[key] = _BatchProgram(
                self._inputs, self._shared, [self._result(of_levels)]
            )
        return program(inputs[0].size, *inputs)[0]

    def slopes(self, inputs: Sequence[Array], seeds: Array, of_levels: bool, by_time: bool) -> list[Array]:
        """The values, and their derivatives by the state (along the `seeds`), the parameters and the time.

        Each derivative has the directions as its first axis, and is 0 for an input that is not asked for.
        """
        count = self._parameters.size
        directions = [seeds, np.eye(count), np.ones(int(by_time and self._time.active))]
        if (program := self._programs.get(key := ("slopes", len(seeds), of_levels, by_time))) is None:
            g, output = self._g.branch(), self._result(of_levels)
            pairs = [
                _derivative(g, node, output, len(direction))
                for node, direction in zip([self._state, self._parameters, self._time], directions)
            ]
            leaves, results = [leaf for leaf, _ in pairs], [result for _, result in pairs]
            program = _BatchProgram(self._inputs + leaves, self._shared + leaves, [output, *results])
            self._programs[key] = program
        return _in_chunks(program, [*inputs, *[direction[..., None] for direction in directions]])

    def curvature(
        self, inputs: Sequence[Array], weights: Array, directions: Sequence[Array], of_levels: bool
    ) -> Array:
        """The Hessian of weights · values, times some directions in the time, state and parameters.

        The directions are the first axis, and the last of the three is shared by all points.
        """
        lead = len(directions[-1])
        if (program := self._programs.get(key := ("curvature", lead, of_levels))) is None:
            g, output, variables = self._g.branch(), self._result(of_levels), self._inputs[:3]
            w = g.input(output.shape, POINT)
            terms = zip(pull_back(g, output, (1.0, w), variables), variables)
            parts = [reshape(g, as_full_node(g, term, node.shape), (node.size,)) for term, node in terms]
            gradient = join(g, parts, 0, stacked=False)
            pairs = [_derivative(g, node, gradient, lead) for node in variables]
            leaves = [leaf for leaf, _ in pairs]
            product = reduce(lambda a, b: ADD(g, a, b), [result for _, result in pairs])
            program = _BatchProgram([*self._inputs, w, *leaves], self._shared + leaves[-1:], [product])
            self._programs[key] = program
        return _in_chunks(program, [*inputs, weights, *directions])[0]

    @cached_property
    def pattern(self) -> sparse.csr_array | None:
        """Which values depend on which elements of the state; None if nearly all do."""
        tangents = Tangents(self._g.branch(), self._state, self._output, ())
        nodes = ancestors([tangents.result], stage=DIRECTION)
        return patterns.search(tangents.direction, nodes, tangents.result)


CHUNK_ELEMENTS = 500_000
"""Points go through together while the largest array stays this small."""


def _in_chunks(program: _BatchProgram, inputs: list[Array]) -> list[Array]:
    count, size = inputs[0].size, max(CHUNK_ELEMENTS // program.width, 2)
    if count <= size:
        return program(count, *inputs)
    chunks = []
    for start in range(0, count, size):
        part = [value[..., start : start + size] if value.shape[-1] == count else value for value in inputs]
        chunks.append(program(part[0].size, *part))
    return [np.concatenate(parts, axis=-1) for parts in zip(*chunks)]


def _derivative(g: Graph, variable: Node, output: Node, count: int) -> tuple[Node, Node]:
    """A new input for `count` directions in the variable, and the derivatives of the output along them."""
    if not (count and variable.size and variable.active):
        return g.input((count, *variable.shape), DIRECTION), g.constant(np.zeros((count, *output.shape)))
    tangents = Tangents(g, variable, output, (count,))
    return tangents.direction, tangents.result


_TO_INTEGERS: dict[object, np.ufunc] = {
    int: np.trunc,
    round: np.rint,
    math.floor: np.floor,
    math.ceil: np.ceil,
}
_OF_EACH_TIME = ("numpy.interp", "scipy.interpolate.", "scipy.signal.square", "scipy.signal.sawtooth")


def _for_many_points(node: Node) -> Op:
    """The common ways to look up an input at the time t can take all the times in one call."""
    op = node.op
    if not (isinstance(op, Call) and len(node.args) == 1) or node.shape or node.args[0].shape:
        return op
    if (rounded := _TO_INTEGERS.get(op.fun)) and not node.real:
        return PassiveElementwise(lambda times: rounded(times).astype(int))
    if node.real and name_of(op.fun).startswith(_OF_EACH_TIME) and op.constant_argument(0) is None:
        return ZeroDerivative(lambda times: np.asarray(op.plainly([times]), float))
    return op
