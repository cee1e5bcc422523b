"""What all traced things have in common, and the ways to find or unwrap them in a call's arguments."""

from __future__ import annotations

import operator
import threading
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from autograd.tracer import Box

from trustopt._tracer.values.memory import owner_of

FLOATS = frozenset({float, np.float64})
NUMBERS = FLOATS | {int, np.int64}
LEAF_TYPES = NUMBERS | {bool, complex, str, bytes, type(None), np.ndarray, np.bool_, range}
"""Types that hold no traced value, so that a search need not look inside them."""
OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor")

TRACED_FORMS: dict[int, tuple[Any, ...]] = {}
"""Plain arrays and tables into which running recordings have written, by id, with their traced forms."""
MIXED_RECORDINGS = "it shares traced values with another solve"


class _ThisThread(threading.local):
    recorders: tuple[Any, ...] = ()
    """Those of the recordings that this thread began and has not ended, the innermost first."""


THIS_THREAD = _ThisThread()


class Proxy:
    """Stands for the plain `value` while `recorder` runs."""

    __slots__ = ()
    __pandas_priority__ = 5000  # pandas leaves `column - proxy` to us
    value: Any
    recorder: Any

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        return self.recorder.call(ufunc if method == "__call__" else getattr(ufunc, method), inputs, kwargs)

    def __array_function__(self, fun: Any, _: Any, args: Any, kwargs: Any) -> Any:
        return self.recorder.call(fun, args, kwargs)

    def __str__(self) -> str:
        return str(for_output(self))

    def __repr__(self) -> str:
        return repr(for_output(self))

    def __format__(self, spec: str) -> str:
        return format(for_output(self), spec)


def map_nested(
    convert: Callable[[Any], Any], value: Any, numbers_too: bool = False, in_dicts: bool = True
) -> Any:
    """`convert` applied to all that lies in nested lists, tuples and dicts. What it leaves is not copied."""
    return _map_nested(convert, value, numbers_too, in_dicts, {})


def _map_nested(
    convert: Callable[[Any], Any], value: Any, numbers_too: bool, in_dicts: bool, met: dict[int, Any]
) -> Any:
    """`met` has the result for each container so far, by id, since containers may refer to each other."""
    kind = type(value)
    if kind is slice:
        ends = [map_nested(convert, end) for end in (value.start, value.stop, value.step)]
        is_same = ends[0] is value.start and ends[1] is value.stop and ends[2] is value.step
        return value if is_same else slice(*ends)
    if not (kind is list or (kind is dict and in_dicts) or isinstance(value, tuple)):
        return convert(value)
    if id(value) not in met:
        met[id(value)] = value
        before = list(value.values()) if kind is dict else value
        if numbers_too or not NUMBERS.issuperset(map(type, before)):
            parts = [_map_nested(convert, part, numbers_too, in_dicts, met) for part in before]
            if not all(map(operator.is_, parts, before)):
                met[id(value)] = dict(zip(value, parts)) if kind is dict else rebuilt(value, parts)
    return met[id(value)]


def rebuilt(sequence: Any, parts: list[Any]) -> Any:
    """A list, tuple or named tuple of the same type, which holds these parts."""
    kind = type(sequence)
    return kind(*parts) if hasattr(kind, "_fields") else kind(parts)


def plain(value: Any) -> Any:
    """With plain values in the place of all proxies. The tape does not learn of it."""
    if isinstance(value, Proxy):
        return value.value
    return value if type(value) in LEAF_TYPES else map_nested(unwrapped, value)


def unwrapped(value: Any) -> Any:
    """As `plain`, but it does not look inside a container."""
    return value.value if isinstance(value, Proxy) else value


def plain_if_stopped(value: Any) -> Any:
    """As `unwrapped`, but a proxy stays if its recording is still running."""
    return value.value if isinstance(value, Proxy) and not value.recorder.is_running else value


def for_output(value: Any) -> Any:
    """The plain value, for printing or saving. It might come back into f, so the tape will be tested."""

    def leaf(part: Any) -> Any:
        if isinstance(part, Proxy):
            part.recorder.values_shown += 1
        return unwrapped(part)

    return map_nested(leaf, value)


def guarded_value(value: Any) -> Any:
    """The plain value, on which the tape depends from now on. One with a derivative stops the recording."""
    return map_nested(
        lambda part: part.recorder.require_unchanged(part) if isinstance(part, Proxy) else part, value
    )


def traced_form(value: Any) -> Any:
    """The traced form of a plain array or table, if traced values were written to it."""
    if id(value) in TRACED_FORMS and (found := registered_form(value)) is not None:
        return found
    if type(value) is np.ndarray and value.base is not None:
        root = registered_form(owner_of(value))
        if root is not None and root.value.dtype == value.dtype:
            return root.over(value)
    return value


def registered_form(original: Any) -> Any:
    """The traced form of this very object in the recording that this thread works for, or None."""
    forms = TRACED_FORMS.get(id(original), ())
    if recorders := THIS_THREAD.recorders:
        for form in forms:
            if form.recorder in recorders:
                return form
        return None
    # This is a thread that the function started. Where two recordings might have done so, both stop.
    for other in forms[1:]:
        _one_of(forms[0].recorder, other.recorder)
    return forms[0] if len(forms) == 1 else None


def recorder_in(values: Iterable[Any], in_dicts: bool = True) -> Any:
    """The recorder of a proxy in these nested values. None if there is none, or if autograd goes first."""
    found, met = None, None
    pending = [values]
    for parts in pending:
        for value in parts:
            kind = type(value)
            if kind in LEAF_TYPES:
                continue
            if isinstance(value, Proxy):
                recorder = value.recorder
                found = recorder if found is None or found is recorder else _one_of(found, recorder)
            elif kind in Box.types:
                return None
            elif kind is list or (kind is dict and in_dicts) or isinstance(value, tuple):
                met = met or set()
                if id(value) not in met:
                    met.add(id(value))
                    inner = list(value.values()) if kind is dict else value
                    if not LEAF_TYPES.issuperset(map(type, inner)):
                        pending.append(inner)
    return found


def _one_of(first: Any, second: Any) -> Any:
    """Of two recorders whose values meet, the one that runs. If both do, they stop: no tape can hold both."""
    if first.is_running and second.is_running:
        first.stop_because(MIXED_RECORDINGS)
        second.stop_because(MIXED_RECORDINGS)
    return second if second.is_running else first


def dispatch(fun: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """fun(*args, **kwargs), recorded if an argument holds a traced value."""
    recorder = recorder_in((*args, *kwargs.values()))
    return fun(*args, **kwargs) if recorder is None else recorder.call(fun, args, kwargs)


def add_operators(kind: type) -> None:
    """Gives a class of proxies Python's operators."""

    def binary(fun: Any) -> Any:
        return lambda a, b: a.recorder.operate(fun, a, b)

    def unary(fun: Any) -> Any:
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
