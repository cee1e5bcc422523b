"""The state of one recording: its graph and guards, its limits, and why it gave up."""

from __future__ import annotations

import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from trustopt._tracer import failures
from trustopt._tracer.budget import Budget
from trustopt._tracer.failures import NEEDS_NUMBERS, Unrecordable, Untraceable, reason_for
from trustopt._tracer.graph.guards import guard_for
from trustopt._tracer.graph.nodes import CONSTANT, Graph, Node
from trustopt._tracer.instrument.recovery import Refused
from trustopt._tracer.process import with_lock
from trustopt._tracer.record.locations import is_asked_by_a_library, location_of
from trustopt._tracer.tracing import new_level
from trustopt._tracer.values.contracts import Arguments, Recorder, Value
from trustopt._tracer.values.memory import owner_of
from trustopt._tracer.values.proxies import FLOATS, TRACED_FORMS, Proxy
from trustopt._tracer.values.traced import Traced, TracedArray, TracedFloat

MAX_OPERATIONS = 500_000
"""A longer tape would take some hundred megabytes, so the recording stops here."""
OPERATIONS_PER_CHECK = 256
"""The limits are checked after this many operations, which take about a millisecond to record."""
LARGE_RESULT = 10_000
"""An operation with more elements takes as long as many others, so the limits are checked after each."""
CALLS_PER_CHECK = 1024
"""Work that does not involve x is not counted as operations, so calls bring on the time check too."""
_TRACED_FORMS_LOCK = threading.RLock()


@dataclass
class ReportPlainTypes:
    """Decides whether `type(x)` answers with the plain type while x is traced. It lasts for a run.

    At first it is off. Code that has a compiled shortcut or a cache for exact arrays then takes its general
    path, which can be traced. If a function asks for a type and then fails, it is recorded again with this
    on. A test of types may make the function raise, so it also gets the plain type if the call could not be
    undone.
    """

    is_on: bool = False
    was_asked: bool = False

    def turn_on(self) -> bool:
        """Turns it on if the function has asked for a type. Returns whether a new recording might differ."""
        if self.is_on or not self.was_asked:
            return False
        self.is_on = True
        return True


class RecordingState(Recorder):
    """All of a recorder but the handling of calls, which `CallRecorder` adds.

    `Recorder` explains the members that other parts use.
    """

    def __init__(self, graph: Graph, budget: Budget, plain_types: ReportPlainTypes) -> None:
        self.graph, self.level = graph, new_level()
        self._budget, self._plain_types, self._checkpoint = budget, plain_types, graph.checkpoint
        self.memory_lock = threading.RLock()
        self.guards: dict[Node, None] = {}
        """The nodes that each replay must run even if f does not depend on them, in order."""

        self.is_running = True
        self.failure: BaseException | None = None
        """Why it gave up. That is raised once the function has ended."""
        self.plain_result: Value = None
        """What the function went on to return, after the recording had given up."""
        self.after_stop: Callable[[], bool] = lambda: False
        """Takes the traced values out of the running function, and says whether it could."""
        self.has_plain_variables = False
        self.can_be_undone: Callable[[], bool] = lambda: False
        """Whether the function's data could all be put back, if the call broke off."""

        # The fast paths only count down, and `check_limits` adds what they used to the total.
        self.operations_until_check = self._operations_granted = 0
        self._operations = self._array_operations = self._elements = 0
        self.calls_until_check = CALLS_PER_CHECK

        self._registered: list[int] = []
        """Its keys in `TRACED_FORMS`."""
        self.written_arrays: set[int] = set()
        """The ids of the plain arrays that have been given values which depend on x."""
        self.foreign_rules: set[str] = set()
        """The names of the primitives whose derivatives come from autograd or from the user."""
        self.has_stand_ins = False
        self.values_shown = 0
        self.has_written = self.has_traced_forms = self.calls_autograd = False

    def count(self, value: Value = None) -> None:
        """Counts one operation with this result. It may be the one that ends the recording."""
        if type(value) is np.ndarray:
            self._array_operations += 1
            self._elements += value.size
            if value.size > LARGE_RESULT:
                self.check_limits()
        if self.operations_until_check <= 0:
            self.check_limits()
        self.operations_until_check -= 1

    def check_limits(self) -> None:
        """Stops at the limit on time, cost or length, and else grants the next operations."""
        if not self.is_running:
            return
        self._operations += self._operations_granted - self.operations_until_check
        self.operations_until_check = self._operations_granted = min(
            OPERATIONS_PER_CHECK, MAX_OPERATIONS + 1 - self._operations
        )
        self.check_time()
        try:
            self._budget.check(self._operations, self._array_operations, self._elements)
        except Untraceable as not_worth_it:
            self.stop(not_worth_it.with_traceback(None))
        if self._operations > MAX_OPERATIONS:
            self.stop(Unrecordable(f"it takes over {MAX_OPERATIONS:,} operations"))

    def check_time(self) -> None:
        """Stops if the run's checkpoint raises. That is raised again once the function has ended."""
        self.calls_until_check = CALLS_PER_CHECK
        try:
            if self.is_running:
                self._checkpoint()
        except KeyboardInterrupt:
            raise
        except BaseException as halt:
            self.stop(halt.with_traceback(None))

    def stop(self, failure: BaseException) -> None:
        """Gives up without raising. The function goes on, and its traced values act as plain ones."""
        if self.is_running:
            self.failure = self.failure or failure
            self.close()
            self.has_plain_variables = self.after_stop()

    def stop_because(self, reason: str) -> None:
        """Gives up, and names the user's line that is running."""
        if self.is_running:
            self.stop(Untraceable(reason + location_of()))

    def stop_for(self, error: BaseException) -> None:
        """Gives up for an error that a plain call does not raise."""
        if self.is_running:
            # A new exception, since the traceback of the old one holds traced values.
            failure = Unrecordable(reason_for(error) + location_of(error))
            if failures.STRICT:
                failure.add_note("".join(traceback.format_exception(error)))
            self.stop(failure)

    def refuse(self, reason: str) -> NoReturn:
        """Gives up, and leaves the stand-in that is running. The plain call is made in its place."""
        self.stop_because(reason)
        raise Refused

    def close(self) -> None:
        """Ends the recording, so that its traced values act as plain ones. A second call is harmless."""
        if self.is_running:
            self.is_running = False
            operations = self._operations + self._operations_granted - self.operations_until_check
            self._budget.spend(operations, self._array_operations, self._elements)
        self.operations_until_check = 0
        if self._registered:
            with_lock(_TRACED_FORMS_LOCK, self._unregister_forms)

    def _unregister_forms(self) -> None:
        for key in self._registered:
            if others := tuple([form for form in TRACED_FORMS.get(key, ()) if form.recorder is not self]):
                TRACED_FORMS[key] = others
            else:
                TRACED_FORMS.pop(key, None)
        self._registered = []

    def wrap(self, value: Value, node: Node, args: Arguments = ()) -> Traced:
        """Makes the traced form of a result. It is a view of one of `args` if the plain value is."""
        if type(value) in FLOATS:
            return TracedFloat(value, node, self)
        if not isinstance(value, np.ndarray):
            return Traced(value, node, self)
        for arg in args:
            if type(arg) is TracedArray:
                if value is arg.value and node is arg.node:
                    return arg
                if (value is arg.value or value.base is not None) and owner_of(value) is owner_of(arg.value):
                    if value.dtype != arg.value.dtype:  # a part of complex numbers
                        return TracedArray(value.copy(), node, self)
                    return TracedArray(value, node, self, arg if arg.root is None else arg.root)
        return TracedArray(value, node, self)

    def start_tracing(self, array: Value) -> TracedArray:
        """Makes and registers the traced form of a plain array that is about to be written to."""
        owner = owner_of(array)
        if owner.dtype != array.dtype or type(owner) is not np.ndarray:
            self.refuse("it assigns to an array whose memory has another type")
        with self.memory_lock:
            # Another thread may have registered it since this one looked.
            root = next((form for form in TRACED_FORMS.get(id(owner), ()) if form.recorder is self), None)
            if root is None:
                root = TracedArray(owner, self.graph.constant(owner.copy()), self)
                root.open_for_writing()
                self.register_form(owner, root)
                self.written_arrays.add(id(owner))
        return root if array is owner else root.over(array)

    def register_form(self, original: Value, proxy: Proxy) -> None:
        def register() -> None:
            if self.is_running:
                self._registered.append(id(original))
                others = [form for form in TRACED_FORMS.get(id(original), ()) if form.recorder is not self]
                TRACED_FORMS[id(original)], self.has_traced_forms = (proxy, *others), True

        with_lock(_TRACED_FORMS_LOCK, register)

    def type_of(self, proxy: Value) -> type:
        if not (self.can_be_undone() or is_asked_by_a_library()):
            return type(proxy.value)
        self._plain_types.was_asked = True
        return type(proxy.value if self._plain_types.is_on or not self.is_running else proxy)

    def require_unchanged(self, proxy: Value) -> Value:
        """Returns the plain value, behind a guard. A guard on a value with a derivative would never hold."""
        if self.is_running:
            for part in (proxy,) if isinstance(proxy, Traced) else proxy.traced_parts():
                if part.node.active:
                    self.stop_because(NEEDS_NUMBERS)
                    break
                self.guard(part.node, part.value)
        return proxy.value

    def guard(self, node: Node, value: Value) -> None:
        """Has each replay check that the node still has this value."""
        if node.stage != CONSTANT:
            self.keep(self.graph.apply(guard_for(value), (node,), (), real=False))

    def keep(self, node: Node) -> None:
        """Has each replay run this node, for the checks that it makes."""
        self.guards[node] = None
