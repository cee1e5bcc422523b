"""What all traced things have in common, and the ways to find or unwrap them in a call's arguments."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from autograd.tracer import Box

from trustopt._autodiff.capture.memory import owner_of

FLOATS = frozenset({float, np.float64})
NUMBERS = FLOATS | {int, np.int64}
ATOMS = NUMBERS | {bool, complex, str, bytes, type(None), np.ndarray, np.bool_, range}
"""Types that hold no traced value, so that a search need not look inside them."""
OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor")

ADOPTED: dict[int, Any] = {}
"""Plain arrays and tables into which a running recording has written, by id, with their traced forms."""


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
        return str(shown(self))

    def __repr__(self) -> str:
        return repr(shown(self))

    def __format__(self, spec: str) -> str:
        return format(shown(self), spec)


def mapped(convert: Callable[[Any], Any], value: Any, numbers_too: bool = False) -> Any:
    """`convert` applied to all that lies in nested lists, tuples and dicts. What it leaves is not copied."""
    kind = type(value)
    if kind is dict:
        parts = mapped(convert, before := list(value.values()), numbers_too)
        return value if parts is before else dict(zip(value, parts))
    if kind is slice:
        parts = mapped(convert, before := [value.start, value.stop, value.step])
        return value if parts is before else slice(*parts)
    if kind is not list and not isinstance(value, tuple):
        return convert(value)
    if not numbers_too and NUMBERS.issuperset(map(type, value)):
        return value
    parts = [mapped(convert, part, numbers_too) for part in value]
    if all(map(operator.is_, parts, value)):
        return value
    return refilled(value, parts)


def refilled(sequence: Any, parts: list[Any]) -> Any:
    """A list, tuple or named tuple of the same type, which holds these parts."""
    kind = type(sequence)
    return kind(*parts) if hasattr(kind, "_fields") else kind(parts)


def plain(value: Any) -> Any:
    """With plain values in the place of all proxies. The tape does not learn of it."""
    if isinstance(value, Proxy):
        return value.value
    return value if type(value) in ATOMS else mapped(unwrapped, value)


def unwrapped(value: Any) -> Any:
    """As `plain`, but it does not look inside a container."""
    return value.value if isinstance(value, Proxy) else value


def shown(value: Any) -> Any:
    """The plain value, for printing or saving. It might come back into f, so the tape will be tested."""

    def leaf(part: Any) -> Any:
        if isinstance(part, Proxy):
            part.recorder.values_shown += 1
        return unwrapped(part)

    return mapped(leaf, value)


def known(value: Any) -> Any:
    """The plain value, on which the tape depends from now on. One that has a derivative is refused."""
    return mapped(lambda part: part.recorder.fix(part) if isinstance(part, Proxy) else part, value)


def seen(value: Any) -> Any:
    """The traced form of a plain array or table, if traced values were written to it."""
    found = ADOPTED.get(id(value))
    if found is not None:
        return found
    if type(value) is np.ndarray and value.base is not None:
        root = ADOPTED.get(id(owner_of(value)))
        if root is not None and root.value.dtype == value.dtype:
            return root.over(value)
    return value


class _InnerTrace(Exception):
    """The values hold a box of a trace that autograd began inside the function."""


def recorder_in(values: Iterable[Any]) -> Any:
    """The recorder of a proxy in these nested values. None if there is none, or if autograd goes first."""
    try:
        return _search(values, 0)
    except _InnerTrace:
        return None


def _search(values: Iterable[Any], depth: int) -> Any:
    found = None
    for value in values:
        kind = type(value)
        if kind in ATOMS:
            continue
        if isinstance(value, Proxy):
            found = value.recorder if found is None or value.recorder.is_running else found
        elif kind in Box.types:
            raise _InnerTrace
        elif depth < _DEEPEST and (kind is list or kind is dict or isinstance(value, tuple)):
            parts = value.values() if kind is dict else value
            found = (not ATOMS.issuperset(map(type, parts)) and _search(parts, depth + 1)) or found
    return found


_DEEPEST = 32
"""It ends the search in a container that holds itself."""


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
