"""The state of one recording: its graph and guards, its limits, and why it gave up."""

from __future__ import annotations

import copy
import threading
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import numpy as np

from trustopt._tracer import failures
from trustopt._tracer.budget import Budget
from trustopt._tracer.failures import NEEDS_NUMBERS, PathChanged, Unrecordable, Untraceable, reason_for
from trustopt._tracer.graph.nodes import Graph, Node, Passive
from trustopt._tracer.process import with_lock
from trustopt._tracer.record.memory import owner_of
from trustopt._tracer.record.places import place_of
from trustopt._tracer.record.proxies import ADOPTED, FLOATS, Proxy
from trustopt._tracer.record.recovery import Refused
from trustopt._tracer.record.traced import Traced, TracedArray, TracedFloat
from trustopt._tracer.tracing import new_level

MAX_OPERATIONS = 500_000
"""A longer tape would take some hundred megabytes, so the recording stops here."""
OPERATIONS_PER_CHECK = 256
CALLS_PER_CHECK = 1024
"""Work that does not involve x is not counted as operations, so calls bring on the time check too."""
_ADOPTING = threading.RLock()


@dataclass
class Disguise:
    """Whether `type(x)` gives the plain type while x is traced. It lasts for a run.

    At first it tells the truth: code that has a compiled shortcut or a cache for exact arrays then takes its
    general path, which can be traced. A function that asked, and then failed, gets a second try in disguise.
    """

    is_worn: bool = False
    was_asked: bool = False

    def put_on(self) -> bool:
        """Whether another recording might go differently."""
        helps, self.is_worn = self.was_asked and not self.is_worn, self.is_worn or self.was_asked
        return helps


class Recorder:
    def __init__(self, graph: Graph, budget: Budget, disguise: Disguise) -> None:
        self.graph, self.level, self._budget, self._disguise = graph, new_level(), budget, disguise
        self.is_running = True
        self.fuel = self._filled_to = 0
        """How many operations may pass before the limits are checked. It stays 0 after the recording."""
        self._operations = self._array_operations = self._elements = 0
        self.guards: dict[Node, None] = {}
        self.failure: BaseException | None = None
        self.after_stop: Callable[[], bool] = lambda: False
        """Takes the traced values out of the running function, and says whether it did."""
        self.has_let_go = False
        """Whether that has happened, so that the rest of the function needs no twins."""
        self.calls_until_check = CALLS_PER_CHECK
        self.memory_lock = threading.RLock()
        """For the records of assignments, which the function may make in several threads."""
        self._checkpoint = graph.checkpoint
        self._adopted: list[int] = []
        self.foreign_rules: set[str] = set()
        self.values_shown = 0
        self.has_written = self.has_adopted = self.calls_autograd = False

    def count(self, value: Any = None) -> None:
        """Counts one operation with this result. It may be the one that ends the recording."""
        if type(value) is np.ndarray:
            self._array_operations += 1
            self._elements += value.size
            if value.size > 10_000:  # a few of these take as long as thousands of others
                self.check_limits()
        if self.fuel <= 0:
            self.check_limits()
        self.fuel -= 1

    def check_limits(self) -> None:
        """Stops at a limit, and else gives fuel for the next operations."""
        if not self.is_running:
            return
        self._operations += self._filled_to - self.fuel
        self.fuel = self._filled_to = min(OPERATIONS_PER_CHECK, MAX_OPERATIONS + 1 - self._operations)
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
            self.has_let_go = self.after_stop()

    def stop_because(self, reason: str) -> None:
        """Gives up, and names the user's line that is running."""
        if self.is_running:
            self.stop(Untraceable(reason + place_of()))

    def stop_for(self, error: BaseException) -> None:
        """Gives up for an error that a plain call does not raise."""
        if self.is_running:
            # A new exception, since the traceback of the old one holds traced values.
            failure = Unrecordable(reason_for(error) + place_of(error))
            if failures.STRICT:
                failure.add_note("".join(traceback.format_exception(error)))
            self.stop(failure)

    def refuse(self, reason: str) -> NoReturn:
        """Gives up, and leaves the stand-in that is running. The plain call is made in its place."""
        self.stop_because(reason)
        raise Refused

    def close(self) -> None:
        """From now on its traced values act as plain ones. It may be called again."""
        if self.is_running:
            self.is_running = False
            operations = self._operations + self._filled_to - self.fuel
            self._budget.spend(operations, self._array_operations, self._elements)
        self.fuel = 0
        if self._adopted:
            with_lock(_ADOPTING, self._give_back_adopted)

    def _give_back_adopted(self) -> None:
        for key in self._adopted:
            if others := tuple([form for form in ADOPTED.get(key, ()) if form.recorder is not self]):
                ADOPTED[key] = others
            else:
                ADOPTED.pop(key, None)
        self._adopted = []

    def wrap(self, value: Any, node: Node, args: Sequence[Any] = ()) -> Traced:
        """The traced form of a result. It is a view of an argument if the plain value is."""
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

    def adopt(self, array: Any) -> TracedArray:
        """The traced form of a plain array that is about to be written to. Twins see it in that form."""
        owner = owner_of(array)
        if owner.dtype != array.dtype or type(owner) is not np.ndarray:
            self.refuse("it assigns to an array whose memory has another type")
        with self.memory_lock:
            # Another thread may have adopted it since this one looked.
            root = next((form for form in ADOPTED.get(id(owner), ()) if form.recorder is self), None)
            if root is None:
                root = TracedArray(owner, self.graph.constant(owner.copy()), self)
                root.open_for_writing()
                self.stand_in_for(owner, root)
        return root if array is owner else root.over(array)

    def stand_in_for(self, original: Any, proxy: Proxy) -> None:
        def register() -> None:
            if self.is_running:
                self._adopted.append(id(original))
                others = [form for form in ADOPTED.get(id(original), ()) if form.recorder is not self]
                ADOPTED[id(original)], self.has_adopted = (proxy, *others), True

        with_lock(_ADOPTING, register)

    def type_of(self, proxy: Any) -> type:
        self._disguise.was_asked = True
        return type(proxy.value if self._disguise.is_worn or not self.is_running else proxy)

    def fix(self, proxy: Any) -> Any:
        """The plain value, behind a guard that it stays the same."""
        if self.is_running:
            for part in (proxy,) if isinstance(proxy, Traced) else proxy.traced_parts():
                if part.node.active:
                    self.stop_because(NEEDS_NUMBERS)
                    break
                self.guard(part.node, part.value)
        return proxy.value

    def guard(self, node: Node, value: Any) -> None:
        if node.stage:
            op = _REQUIRE_TRUTH[bool(value)] if type(value) in (bool, np.bool_) else _requirement(value)
            self.guards[self.graph.apply(op, (node,), (), real=False)] = None


def _requirement(value: Any) -> Passive:
    parts = value if isinstance(value, (tuple, list)) else [value]
    key = ("guard", *[np.asarray(part).tobytes() for part in parts])
    return Passive(partial(_require_equal, copy.deepcopy(value)), key)


def _require_equal(expected: Any, value: Any) -> None:
    if isinstance(expected, (tuple, list)):
        for pair in zip(expected, value, strict=True):
            _require_equal(*pair)
    elif not (np.array_equal(expected, value) if isinstance(expected, np.ndarray) else expected == value):
        raise PathChanged


def _require_truth(expected: bool) -> Callable[[Any], None]:
    def require(value: Any) -> None:
        if bool(value) is not expected:
            raise PathChanged

    return require


_REQUIRE_TRUTH = [Passive(_require_truth(expected)) for expected in (False, True)]
