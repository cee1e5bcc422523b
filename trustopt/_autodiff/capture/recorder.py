"""The state of one recording: its graph and guards, its limits, and why it gave up."""

from __future__ import annotations

import copy
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import numpy as np

from trustopt._autodiff.budget import Budget
from trustopt._autodiff.capture.memory import owner_of
from trustopt._autodiff.capture.places import place_in
from trustopt._autodiff.capture.proxies import ADOPTED, FLOATS, Proxy
from trustopt._autodiff.capture.traced import Traced, TracedArray, TracedFloat
from trustopt._autodiff.failures import NEEDS_NUMBERS, PathChanged, Unrecordable, Untraceable
from trustopt._autodiff.graph.nodes import Graph, Node, Passive
from trustopt._autodiff.tracing import new_level

MAX_OPERATIONS = 500_000
"""A longer tape would take some hundred megabytes, so the recording stops here."""
OPERATIONS_PER_CHECK = 256


class Abort(BaseException):
    """Unwinds the user's function, which might swallow an Exception. The recorder keeps the reason."""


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
        """Aborts at a limit, and else gives fuel for the next operations."""
        if self.failure:
            raise Abort
        self._operations += self._filled_to - self.fuel
        self.fuel = self._filled_to = min(OPERATIONS_PER_CHECK, MAX_OPERATIONS + 1 - self._operations)
        try:
            self.graph.checkpoint()
            self._budget.check(self._operations, self._array_operations, self._elements)
            if self._operations > MAX_OPERATIONS:
                raise Unrecordable(f"it takes over {MAX_OPERATIONS:,} operations")
        except BaseException as error:
            self.fail(error.with_traceback(None))

    def fail(self, failure: BaseException) -> NoReturn:
        self.failure, self.fuel = self.failure or failure, 0
        raise Abort from None

    def refuse(self, reason: str) -> NoReturn:
        """Gives up, and names the user's line that is running."""
        self.fail(Untraceable(reason + place_in(sys._getframe())))

    def close(self) -> None:
        """From now on its traced values act as plain ones."""
        self._budget.spend(
            self._operations + self._filled_to - self.fuel, self._array_operations, self._elements
        )
        self.is_running, self.fuel = False, 0
        for key in self._adopted:
            del ADOPTED[key]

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
        root = TracedArray(owner, self.graph.constant(owner.copy()), self)
        root.open_for_writing()
        self.stand_in_for(owner, root)
        return root if array is owner else root.over(array)

    def stand_in_for(self, original: Any, proxy: Proxy) -> None:
        ADOPTED[id(original)], self.has_adopted = proxy, True
        self._adopted.append(id(original))

    def type_of(self, proxy: Any) -> type:
        self._disguise.was_asked = True
        return type(proxy.value if self._disguise.is_worn or not self.is_running else proxy)

    def fix(self, proxy: Any) -> Any:
        """The plain value, behind a guard that it stays the same."""
        if self.is_running:
            for part in (proxy,) if isinstance(proxy, Traced) else proxy.traced_parts():
                if part.node.active:
                    self.refuse(NEEDS_NUMBERS)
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
