"""The base class of all traced objects, and helpers that find or unwrap them in a call's arguments.

There are four ways to get the plain value of a proxy. They differ in what the recording learns:

- `plain` tells it nothing, so the value must not flow into the result.
- `guarded_value` records a guard that the value stays the same.
- `for_output` notes that the value was printed or saved, so that the tape is tested later.
- `plain_if_stopped` unwraps only the proxies whose recording is over.
"""

from __future__ import annotations

import operator
import threading
from collections.abc import Iterable

import numpy as np
from autograd.extend import Box

from trustopt._tracer.values.contracts import Arguments, Function, Keywords, Recorder, Value
from trustopt._tracer.values.memory import owner_of

FLOATS = frozenset({float, np.float64})
NUMBERS = FLOATS | {int, np.int64}
"""The types of plain numbers that take the fast paths."""
LEAF_TYPES = NUMBERS | {bool, complex, str, bytes, type(None), np.ndarray, np.bool_, range}
"""Types that hold no traced value, so that a search need not look inside them."""
OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor")
"""The binary operators that proxies support, by their names in the `operator` module."""

TRACED_FORMS: dict[int, tuple[Value, ...]] = {}
"""The traced forms of the plain arrays and tables that running recordings have written to, by their id.

After `h = np.zeros(n); h[0] = x[0]`, h is still a plain array, with plain numbers in it. Instrumented code
looks it up here, and works with its traced form. Each recording that wrote to it has a form of its own.
"""
MIXED_RECORDINGS = "it shares traced values with another solve"
"""The reason for giving up when the values of two running recordings meet."""


class _ThisThread(threading.local):
    recorders: tuple[Recorder, ...] = ()
    """The recordings that this thread has begun and not ended, the innermost first."""


THIS_THREAD = _ThisThread()


class Proxy:
    """Stands for the plain `value` while `recorder` runs, and reports NumPy's calls to it."""

    __slots__ = ()
    __pandas_priority__ = 5000  # so that pandas leaves `column - proxy` to the proxy
    value: Value
    recorder: Recorder

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Value, **kwargs: Value) -> Value:
        return self.recorder.call(ufunc if method == "__call__" else getattr(ufunc, method), inputs, kwargs)

    def __array_function__(self, fun: Value, _: Value, args: Arguments, kwargs: Keywords) -> Value:
        return self.recorder.call(fun, args, kwargs)

    def __str__(self) -> str:
        return str(for_output(self))

    def __repr__(self) -> str:
        return repr(for_output(self))

    def __format__(self, spec: str) -> str:
        return format(for_output(self), spec)


def map_nested(convert: Function, value: Value, numbers_too: bool = False, in_dicts: bool = True) -> Value:
    """Applies `convert` to every item of nested lists, tuples, slices and dicts.

    A container is copied only if one of its items changes. For speed, a container of plain numbers is skipped
    unless `numbers_too` is set.
    """
    return _map_nested(convert, value, numbers_too, in_dicts, {})


def _map_nested(
    convert: Function, value: Value, numbers_too: bool, in_dicts: bool, visited: dict[int, Value]
) -> Value:
    """`visited` holds the result for each container so far, since containers may refer to each other."""
    kind = type(value)
    if kind is slice:
        ends = [map_nested(convert, end) for end in (value.start, value.stop, value.step)]
        is_same = ends[0] is value.start and ends[1] is value.stop and ends[2] is value.step
        return value if is_same else slice(*ends)
    if not (kind is list or (kind is dict and in_dicts) or isinstance(value, tuple)):
        return convert(value)
    if id(value) not in visited:
        visited[id(value)] = value
        before = list(value.values()) if kind is dict else value
        if numbers_too or not NUMBERS.issuperset(map(type, before)):
            parts = [_map_nested(convert, part, numbers_too, in_dicts, visited) for part in before]
            if not all(map(operator.is_, parts, before)):
                visited[id(value)] = dict(zip(value, parts)) if kind is dict else rebuilt(value, parts)
    return visited[id(value)]


def rebuilt(sequence: Value, parts: list[Value]) -> Value:
    """Makes a list, tuple or named tuple of the same type, which holds these parts."""
    kind = type(sequence)
    return kind(*parts) if hasattr(kind, "_fields") else kind(parts)


def plain(value: Value) -> Value:
    """Replaces all proxies by their plain values. The tape does not learn of it."""
    if isinstance(value, Proxy):
        return value.value
    return value if type(value) in LEAF_TYPES else map_nested(unwrapped, value)


def unwrapped(value: Value) -> Value:
    """Returns the plain value of a proxy. Unlike `plain`, it does not look inside containers."""
    return value.value if isinstance(value, Proxy) else value


def plain_if_stopped(value: Value) -> Value:
    """Returns the plain value of a proxy whose recording is over, and anything else as it is."""
    return value.value if isinstance(value, Proxy) and not value.recorder.is_running else value


def for_output(value: Value) -> Value:
    """Returns the plain value, for printing or saving.

    It might come back into f, so the tape will be tested.
    """

    def leaf(part: Value) -> Value:
        if isinstance(part, Proxy):
            part.recorder.values_shown += 1
        return unwrapped(part)

    return map_nested(leaf, value)


def guarded_value(value: Value) -> Value:
    """Returns the plain value, and records a guard that it is the same at each replay.

    That suits an index or a truth value. A value that has a derivative stops the recording instead.
    """

    def leaf(part: Value) -> Value:
        return part.recorder.require_unchanged(part) if isinstance(part, Proxy) else part

    return map_nested(leaf, value)


def traced_form(value: Value) -> Value:
    """Returns the traced form of a plain array, view or table, if it has one, and else the value itself."""
    if id(value) in TRACED_FORMS and (found := registered_form(value)) is not None:
        return found
    if type(value) is np.ndarray and value.base is not None:
        root = registered_form(owner_of(value))
        if root is not None and root.value.dtype == value.dtype:
            return root.over(value)
    return value


def registered_form(original: Value) -> Value:
    """Looks up this very object in `TRACED_FORMS`, for the recording that this thread works for."""
    forms = TRACED_FORMS.get(id(original), ())
    if recorders := THIS_THREAD.recorders:
        for form in forms:
            if form.recorder in recorders:
                return form
        return None
    # This thread began no recording, so a recorded function started it. If two recordings have forms of the
    # object, we cannot tell which one it works for, and both stop.
    for other in forms[1:]:
        _running_one(forms[0].recorder, other.recorder)
    return forms[0] if len(forms) == 1 else None


def recorder_in(values: Iterable[Value], in_dicts: bool = True) -> Recorder | None:
    """Finds the recorder of a proxy in these nested values.

    It is None if there is no proxy. It is also None if there is a box of an inner autograd trace, since
    autograd must unwrap that first.
    """
    found: Recorder | None = None
    visited: set[int] | None = None
    pending = [values]
    for parts in pending:
        for value in parts:
            kind = type(value)
            if kind in LEAF_TYPES:
                continue
            if isinstance(value, Proxy):
                recorder = value.recorder
                found = recorder if found is None or found is recorder else _running_one(found, recorder)
            elif kind in Box.types:
                return None
            elif kind is list or (kind is dict and in_dicts) or isinstance(value, tuple):
                visited = visited or set()
                if id(value) not in visited:
                    visited.add(id(value))
                    inner = list(value.values()) if kind is dict else value
                    if not LEAF_TYPES.issuperset(map(type, inner)):
                        pending.append(inner)
    return found


def _running_one(first: Recorder, second: Recorder) -> Recorder:
    """Picks the running one of two recorders whose values meet.

    If both run, they stop: no tape can hold both.
    """
    if first.is_running and second.is_running:
        first.stop_because(MIXED_RECORDINGS)
        second.stop_because(MIXED_RECORDINGS)
    return second if second.is_running else first


def dispatch(fun: Function, /, *args: Value, **kwargs: Value) -> Value:
    """Calls fun(*args, **kwargs), through the recorder if an argument holds a traced value."""
    recorder = recorder_in((*args, *kwargs.values()))
    return fun(*args, **kwargs) if recorder is None else recorder.call(fun, args, kwargs)


def add_operators(kind: type) -> None:
    """Gives a class of proxies Python's operators, each of which reports to the recorder."""

    def binary(fun: Value) -> Value:
        return lambda a, b: a.recorder.operate(fun, a, b)

    def unary(fun: Value) -> Value:
        return lambda a: a.recorder.call(fun, (a,), {})

    for name in OPERATORS:
        fun = getattr(operator, f"__{name}__")
        setattr(kind, f"__{name}__", binary(fun))
        setattr(kind, f"__r{name}__", lambda b, a, fun=fun: b.recorder.operate(fun, a, b))
        setattr(kind, f"__i{name}__", binary(getattr(operator, f"__i{name}__")))
    for name in ("lt", "le", "gt", "ge", "eq", "ne"):
        setattr(kind, f"__{name}__", binary(getattr(operator, name)))
    for name in ("neg", "pos", "abs", "invert"):
        setattr(kind, f"__{name}__", unary(getattr(operator, name)))
