"""The types that traced values, instrumented code, the rules and the recorder share."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, Protocol, TypeAlias

from trustopt._tracer.graph.nodes import Graph, Node

Value: TypeAlias = Any
"""Any object that the user's function handles, traced or plain."""
Array: TypeAlias = Any
"""Whatever the user may pass to NumPy as an array: a number, a list or an array, traced or plain."""
PandasObject: TypeAlias = Any
"""A plain series, frame, index or grouping of the user's. We never import pandas, so cannot name them."""
Function: TypeAlias = Callable[..., Value]
Arguments: TypeAlias = Sequence[Value]
Keywords: TypeAlias = dict[str, Value]
Axis: TypeAlias = int | tuple[int, ...] | None


class Recorder(Protocol):
    """What the other parts may ask of a recording. record/recorder.py and record/calls.py implement it."""

    graph: Graph
    level: float
    """Its place among autograd's nested traces."""
    is_running: bool
    """False once it has ended or given up. Its traced values then act as plain ones."""
    operations_until_check: int
    """How many more operations may be recorded before the limits are checked. It is 0 once stopped."""
    calls_until_check: int
    """How many more calls, traced or not, the function may make before the time limit is checked."""
    has_plain_variables: bool
    """Whether it has stopped, and the running function's variables have been made plain again."""
    has_written: bool
    """Whether the function assigned to a traced array."""
    values_shown: int
    """How often the function looked at a plain value, as in printing. Such a value might come back into f."""
    memory_lock: threading.RLock
    """Protects the records of assignments, which the function may make in several threads."""

    def call(self, fun: Function, args: Arguments, kwargs: Keywords) -> Value:
        """Records fun(*args, **kwargs), where some argument holds a traced value."""

    def operate(self, fun: Function, a: Value, b: Value) -> Value:
        """Records one of Python's binary operators, in place or not."""

    def count(self, value: Value = None) -> None:
        """Counts one operation with this result. That may reach a limit, and stop the recording."""

    def check_time(self) -> None:
        """Stops the recording if the run's time is up."""

    def wrap(self, value: Value, node: Node, args: Arguments = ()) -> Value:
        """Makes the traced form of a result. It is a view of one of `args` if the plain value is."""

    def start_tracing(self, array: Array) -> Array:
        """Makes the traced form of a plain array that is about to be written to."""

    def register_form(self, original: Value, proxy: Value) -> None:
        """Has instrumented code see `proxy` wherever the function reads `original`."""

    def require_unchanged(self, proxy: Value) -> Value:
        """Returns the plain value, and records a guard that it stays the same."""

    def type_of(self, proxy: Value) -> type:
        """Answers the function's `type(proxy)`."""

    def autograd_node(self, traced: Value) -> object:
        """Makes the node that autograd expects to find on each of its boxes."""

    def stop(self, failure: BaseException) -> None:
        """Gives up without raising. `failure` is raised once the function has ended."""

    def stop_because(self, reason: str) -> None:
        """Gives up without raising. The message names the user's line that is running."""

    def stop_for(self, error: BaseException) -> None:
        """Gives up without raising, for an error that a plain call does not meet."""

    def refuse(self, reason: str) -> NoReturn:
        """Gives up, and leaves the stand-in that is running. The plain call is made in its place."""
