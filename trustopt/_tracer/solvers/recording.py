"""Records the calls of solvers. Their results come from the log of a plain call, so no solver runs."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from trustopt._core import Vector
from trustopt._tracer.graph.nodes import Node, ancestors
from trustopt._tracer.record.recorder import RecordingState
from trustopt._tracer.solvers.contract import Equation, Reading
from trustopt._tracer.solvers.function import RecordedFunction, Sharing
from trustopt._tracer.solvers.like_calls import LikeCalls
from trustopt._tracer.solvers.operation import Log
from trustopt._tracer.solvers.piecewise import Points
from trustopt._tracer.solvers.traces import Array, Callback, CallbackTracer, Leaves, Trace
from trustopt._tracer.values.traced import Traced

MOST_BRANCHES = 200
"""Of one callback in one call. With more, it probably looks at the time itself, as a cache does."""
SHORTEST_LOOP = 6
"""Fewer calls of solvers are traced one by one."""


class SolverRecording:
    """The calls of one recording so far."""

    def __init__(self, leaves: Leaves, log: Log, x: Vector) -> None:
        self.log, self._leaves = log, leaves
        self.tracer = CallbackTracer(leaves)
        self._like_calls = LikeCalls(self.tracer)
        self.equations: list[Equation] = []
        self.is_at_a_root = False
        """Whether the callback that is being traced is needed only at the point where it is traced."""
        self.entry = -1
        """The place in the log of the call that is being recorded."""
        self.dense_outputs: dict[int, tuple[Equation, Node | None]] = {}
        """By the id of each: its equation, and the node of its first time if that depends on x."""
        self._values: dict[Node, Any] = {leaves.graph.variables(x.shape): x}
        self._functions: dict[Hashable, RecordedFunction] = {}

    @property
    def recorder(self) -> RecordingState:
        return self.tracer.recorder

    def read(self, equation: Equation, part: Hashable, value: Any) -> Traced:
        """The traced form of some of the solver's numbers."""
        node = self._leaves(("result", self.entry, part), getattr(value, "shape", ()))
        equation.readings.append(Reading(node, self.entry, part))
        self._values[node] = value.copy() if isinstance(value, np.ndarray) else np.float64(value)
        return self.recorder.wrap(value, node)

    def like_others(
        self,
        use: Hashable,
        fun: Any,
        args: Sequence[Any],
        as_callback: Callable[[Any, Sequence[Any]], Callback],
        first: Callable[[], tuple[float, Array]],
    ) -> Trace | None:
        """The trace of `as_callback(fun, args)`, if a loop of calls can share one: see like_calls.py."""

        def trace_with(fun: Any, args: Sequence[Any]) -> Trace | None:
            trace = self.tracer.formula(as_callback(fun, args), *first())
            return None if trace is None or self._function(trace).decisions.modes else trace

        return self._like_calls.trace(use, fun, args, trace_with) if len(self.log) >= SHORTEST_LOOP else None

    def branches(
        self,
        callback: Callback,
        first: Callable[[], tuple[float, Array]],
        visited: Callable[[], Points],
        time_is_active: bool = False,
    ) -> list[Trace]:
        """A trace at the `first` time and state, and one for each other branch at the `visited` points.

        A switch that depends on x needs the derivatives by the time, so the time then becomes active.
        """
        traces = [self.tracer.trace(callback, *first(), time_is_active)]
        if traces[0].guards:
            points = visited()
            while (points := points.at(~self._holds(traces[-1], points))).calls.size:
                if len(traces) == MOST_BRANCHES:
                    self.recorder.refuse("a callback of its solver has too many branches")
                traces.append(self.tracer.trace(callback, points.times[0], points.states[0], time_is_active))
                points = points.at(slice(1, None))
        if not time_is_active and any(map(self._has_moving_switches, traces)):
            return self.branches(callback, first, visited, time_is_active=True)
        return traces

    def _function(self, trace: Trace) -> RecordedFunction:
        if trace.outline not in self._functions:
            sharings = [Sharing.SHARED] * len(trace.data)
            self._functions[trace.outline] = RecordedFunction(trace, Sharing.SHARED, sharings)
        return self._functions[trace.outline]

    def _has_moving_switches(self, trace: Trace) -> bool:
        return bool(self._function(trace).decisions.can_move.any())

    @np.errstate(all="ignore")
    def _holds(self, trace: Trace, points: Points) -> Array:
        if not points.calls.size:
            return np.zeros(0, bool)
        parameters = np.concatenate([np.zeros(0), *map(self.value_of, trace.parameters)], axis=None)
        shared = [np.asarray(value)[..., None] for value in (parameters, *map(self.value_of, trace.data))]
        return self._function(trace).holds([points.times, points.states.T, *shared])

    @np.errstate(all="ignore")
    def value_of(self, node: Node) -> Any:
        """The graph holds no values, so those that a callback reads are computed again."""
        lasting, passing = self._values, dict(self.tracer.latest_values)

        def known(node: Node) -> Any:
            return node.value if not node.stage else passing[node] if node in passing else lasting[node]

        for each in ancestors([node], lasting):
            values = lasting if passing.keys().isdisjoint(each.args) else passing
            values[each] = each.op.kernel(each)(*map(known, each.args))
        return known(node)
