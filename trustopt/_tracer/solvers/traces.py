"""Runs a solver's callback on traced values, and separates its operations from those of the caller."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from trustopt._tracer.graph.elementwise import Elementwise
from trustopt._tracer.graph.linear import reshape
from trustopt._tracer.graph.nodes import CONSTANT, POINT, Graph, Node, Shape, ancestors
from trustopt._tracer.graph.number_types import to_floats
from trustopt._tracer.graph.opaque import Call, Opaque
from trustopt._tracer.record.recorder import RecordingState
from trustopt._tracer.rules.stand_ins import as_array
from trustopt._tracer.values.proxies import THIS_THREAD
from trustopt._tracer.values.traced import Traced

Array = NDArray[Any]
Callback = Callable[[Any, Any], Any]
"""A function of the time and the state. An integrand ignores the state, and a root's equation the time."""

LARGEST_OWN_DATA = 64
"""Calls whose constants differ form one batch only if those are this small, since each point gets a copy."""
DEEPEST_SEARCH = 40
"""How many operations back we look for fewer numbers from which a parameter was computed."""


@dataclass(eq=False, slots=True)
class Trace:
    """One branch of a callback, as nodes of the caller's graph."""

    time: Node
    state: Node
    output: Node
    guards: list[Node]
    nodes: list[Node]
    """The operations that belong to the callback, in order."""
    parameters: list[Node]
    """The caller's nodes that they read, and that have a derivative."""
    data: list[Node]
    """The other nodes that they read, one entry for each use."""
    outline: Hashable
    """Equal for traces that differ only in the values of their parameters and data."""
    numbers: dict[Node, Node] | None = None
    """If `nodes` read placeholders: the caller's node for each."""

    def with_numbers(self, numbers: dict[Node, Node]) -> Trace | None:
        """With these nodes for its placeholders. None if it would then have one parameter twice."""
        parameters = [numbers.get(node, node) for node in self.parameters]
        if len(set(parameters)) < len(parameters):
            return None
        data = [numbers.get(node, node) for node in self.data]
        return Trace(
            self.time,
            self.state,
            self.output,
            self.guards,
            self.nodes,
            parameters,
            data,
            self.outline,
            numbers,
        )


class Leaves:
    """The inputs of one graph by name, so that a second recording on it gets the same nodes."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._known: dict[Hashable, Node] = {}

    def __call__(self, name: Hashable, shape: Shape, active: bool = True) -> Node:
        if (node := self._known.get(key := (name, shape, active))) is None:
            node = self._known[key] = self.graph.input(shape, POINT, active)
        return node


class CallbackTracer:
    """Makes the traces of one recording."""

    def __init__(self, leaves: Leaves) -> None:
        self._leaves = leaves
        self.is_in_a_callback = False
        self.unfolds_numbers = False
        """Whether formulas in single numbers count as part of the callback too, and not as parameters."""
        self.inner: set[Node] = set()
        """The nodes that depend on a callback's time or state, and so mean nothing outside it."""
        self.latest_values: dict[Node, Any] = {}
        """Those of the time, the state and the placeholders."""
        self._placeholders: set[Node] = set()
        self._classified: set[Node] = set()
        self._sources: dict[Node, tuple[Node, ...]] = {}
        self._traces: dict[Hashable, Trace] = {}

    @property
    def recorder(self) -> RecordingState:
        """It is not stored: any reference to it would pass for a traced value that the function kept."""
        return cast(RecordingState, THIS_THREAD.recorders[0])

    def trace(self, callback: Callback, time: float, state: Array, time_is_active: bool = False) -> Trace:
        return self._separated(*self._run(callback, time, state, time_is_active))

    def placeholder(self, name: Hashable, value: float, active: bool) -> Traced:
        """A number whose operations count as the callback's own, so the trace holds for any value."""
        node = self._leaves(("placeholder", name), (), active)
        self._placeholders.add(node)
        self.inner.add(node)
        self.latest_values[node] = np.float64(value)
        return self.recorder.wrap(value, node)

    def formula(self, callback: Callback, time: float, state: Array) -> Trace | None:
        """As `trace`, but None if the callback has a branch or an operation without a rule of ours."""
        t, y, output, guards = self._run(callback, time, state, False)
        self._classify([output])
        operations = [node.op for node in self._own_nodes([output], {t, y})]
        if guards or any(isinstance(op, Opaque) or not op.differentiable for op in operations):
            return None
        return self._separated(t, y, output, guards)

    def _run(
        self, callback: Callback, time: float, state: Array, time_is_active: bool
    ) -> tuple[Node, Node, Node, list[Node]]:
        """The nodes of the time, the state and the result, and the callback's own guards."""
        recorder = self.recorder
        t, y = self._inputs(state.size, time_is_active)
        self.latest_values |= {t: np.float64(time), y: state}
        callers_guards, recorder.guards, self.is_in_a_callback = recorder.guards, {}, True
        try:
            output = self.flat(callback(recorder.wrap(np.float64(time), t), recorder.wrap(state.copy(), y)))
        finally:
            guards, recorder.guards, self.is_in_a_callback = list(recorder.guards), callers_guards, False
        if guards:
            self._classify(guards)
            callers_guards.update(dict.fromkeys(node for node in guards if node not in self.inner))
            guards = [node for node in guards if node in self.inner]
        return t, y, output, guards

    def of_value(self, value: Any) -> Trace:
        """A function of the parameters alone, such as the first state of an ODE."""
        return self._separated(*self._inputs(0, False), self.flat(value), [])

    def flat(self, value: Any) -> Node:
        """The node of a number, list or array, as a vector."""
        recorder, g = self.recorder, self.recorder.graph
        value = as_array(value)
        if not recorder.is_running or value.dtype.kind not in "fiub":
            recorder.refuse("its solver works on other than real numbers")
        if not isinstance(value, Traced):
            return g.constant(np.ravel(value).astype(float))
        return reshape(g, to_floats(g, value.node, value.dtype)[0], (value.size,))

    def _inputs(self, size: int, time_is_active: bool) -> tuple[Node, Node]:
        inputs = self._leaves("time", (), time_is_active), self._leaves("state", (size,))
        self.inner.update(inputs)
        return inputs

    def _classify(self, outputs: list[Node]) -> None:
        new = ancestors(outputs, self._classified) if not self._classified.issuperset(outputs) else []
        for node in new:
            if not self.inner.isdisjoint(node.args):
                self.inner.add(node)
        self._classified.update(new)

    def _separated(self, time: Node, state: Node, output: Node, guards: list[Node]) -> Trace:
        if (trace := self._traces.get(key := (time, state, output, *guards))) is None:
            self._classify([output])
            trace = self._traces[key] = self._new_trace(time, state, output, guards)
        return trace

    def _new_trace(self, time: Node, state: Node, output: Node, guards: list[Node]) -> Trace:
        nodes = self._own_nodes([output, *guards], {time, state})
        places = {time: 0, state: 1}
        parameters: list[Node] = []
        data: list[Node] = []

        def place_of(arg: Node) -> Hashable:
            if arg in places:
                return places[arg]
            if (arg in self.inner and arg not in self._placeholders) or (arg.active and not arg.real):
                self.recorder.refuse("a callback of its solver reads a value that cannot be differentiated")
            if not arg.active:
                data.append(arg)
                return _kind_of_data(arg)
            parameters.append(arg)
            places[arg] = len(places)
            return "parameter", arg.shape

        steps: list[Hashable] = [time.active, state.size]
        for node in nodes:
            if node.active and isinstance(node.op, Opaque):
                self.recorder.refuse("a callback of its solver uses a function that has no rule of ours")
            steps.append((_operation_key(node), *map(place_of, node.args)))
            places[node] = len(places)
        steps += map(place_of, [output, *guards])
        return Trace(time, state, output, guards, nodes, parameters, data, Outline(steps))

    def _own_nodes(self, outputs: list[Node], inputs: set[Node]) -> list[Node]:
        """The operations behind the outputs, each after its arguments.

        The order is that of a walk from the outputs. The order in which the nodes were made would differ
        between similar calls, since the graph merges repeats.
        """
        found: list[Node] = []
        met, pending = inputs, [(node, False) for node in reversed(outputs)]
        while pending:
            node, is_ready = pending.pop()
            if is_ready:
                found.append(node)
            elif node not in met and node.args and (node in self.inner or self._is_derived(node)):
                met.add(node)
                pending.append((node, True))
                pending += [(arg, False) for arg in node.args if arg.stage]
        return found

    def _is_derived(self, node: Node) -> bool:
        """Whether it is an array that was computed from fewer numbers, which then serve as the parameters."""
        if self.unfolds_numbers and not node.shape:
            return node.active and isinstance(node.op, Elementwise)
        return node.active and node.size > 1 and self._fewest_sources(node, DEEPEST_SEARCH) != (node,)

    def _fewest_sources(self, node: Node, depth: int) -> tuple[Node, ...]:
        if node.size == 1 or not (node.args and depth) or isinstance(node.op, Opaque):
            return (node,)
        if node not in self._sources:
            behind = [self._fewest_sources(arg, depth - 1) for arg in node.args if arg.active]
            sources = tuple(dict.fromkeys(source for each in behind for source in each))
            is_fewer = all(s.real for s in sources) and sum(s.size for s in sources) < node.size
            self._sources[node] = sources if is_fewer else (node,)
        return self._sources[node]


class Outline:
    """A long tuple that remembers its hash."""

    def __init__(self, steps: Sequence[Hashable]) -> None:
        self._steps = tuple(steps)
        self._hash = hash(self._steps)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Outline) and self._steps == other._steps


def _kind_of_data(node: Node) -> Hashable:
    if node.real and node.size <= LARGEST_OWN_DATA:
        return "data", node.shape
    return fingerprint(node.value) if node.stage == CONSTANT else node


def _operation_key(node: Node) -> Hashable:
    """A call of a library's function is known by that function and its constant arguments."""
    op = node.op
    return (op.fun, fingerprint(op.constants)) if isinstance(op, Call) and op.key is op else op.key


def fingerprint(value: Any) -> Hashable:
    """Equal for equal numbers and arrays, and for containers of those."""
    if isinstance(value, np.ndarray | np.generic):
        return value.shape, value.dtype, value.tobytes()
    if isinstance(value, list | tuple | dict):
        return tuple(map(fingerprint, value.items() if isinstance(value, dict) else value))
    return value if isinstance(value, Hashable) else id(value)
