"""Remembers the kinds of function that could not be traced, so that a loop of short runs stops trying.

`basinhopping` makes hundreds of runs on one function, and a bootstrap makes a new closure with the same code
for each fit. A recording that fails, or that is given up as too long, can cost more than such a run.
"""

import math
import operator
from collections.abc import Hashable, Iterable
from contextlib import suppress
from functools import cached_property, partial
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import NamedTuple

import numpy as np

from trustopt._tracer import NotWorthRecording, Transparent, Untraceable

ATTEMPTS = 3
"""Tracing is given up after this many failures in a row. One alone may be due to that run's start."""
RETRY_EVERY = 50
"""It is still tried once in this many runs, in case something that the function calls has been changed."""
MOST_KINDS = 64
MOST_PARTS = 60
"""A kind is made of this many of the objects that a function leads to, the nearest first."""


class _Failures(NamedTuple):
    runs: int
    reason: str
    sizes: tuple[int, ...] | None
    """Those of the data, if the function was only too long to record. With less data it may be worth it."""


_FAILURES: dict[Hashable, _Failures] = {}


class EarlierRuns:
    """What earlier runs have shown about tracing one run's function of n variables.

    Functions are of one kind if they have the same code, and use the same code, types and switches. Nothing
    that is remembered holds their data.
    """

    def __init__(self, function: object, n: int) -> None:
        self._function, self._n = function, n

    def failure(self) -> Untraceable | None:
        """How tracing has failed for this kind of function, unless this run should try again."""
        known = _FAILURES.get(self._kind) if _FAILURES else None
        if known is None or (known.sizes is not None and self._is_easier_than(known.sizes)):
            return None
        if known.runs < ATTEMPTS or not known.runs % RETRY_EVERY:
            return None
        return Untraceable(known.reason) if known.sizes is None else NotWorthRecording(known.reason)

    def note_failure(self, failure: Untraceable) -> None:
        earlier = _FAILURES.get(self._kind)
        if earlier is None and len(_FAILURES) >= MOST_KINDS:
            forget()
        sizes = self._sizes if isinstance(failure, NotWorthRecording) else None
        _FAILURES[self._kind] = _Failures(earlier.runs + 1 if earlier else 1, str(failure), sizes)

    def note_success(self) -> None:
        if _FAILURES:
            _FAILURES.pop(self._kind, None)

    @cached_property
    def _kind(self) -> Hashable:
        return tuple(map(_label, _parts_of(self._function)))

    def _is_easier_than(self, earlier: tuple[int, ...]) -> bool:
        return len(self._sizes) != len(earlier) or any(map(operator.lt, self._sizes, earlier))

    @cached_property
    def _sizes(self) -> tuple[int, ...]:
        """The whole numbers, and the lengths of the containers, that the function can read.

        They are kept from the first look, since a recording may add to a history of the user's.
        """
        values = [value for part in _parts_of(self._function) for value in (part, *_values_in(part))]
        sizes = [size for size in map(_size, values) if size is not None]
        return -self._n, *sizes  # More variables, like less data, favour a recording.


def forget() -> None:
    _FAILURES.clear()


def _parts_of(function: object) -> list[object]:
    parts = [function]
    for part in parts:  # The list grows as it is read.
        parts += _leads_to(part)[: MOST_PARTS - len(parts)]
    return parts


def _label(value: object) -> object:
    if value is None or type(value) in (bool, int, str):  # These often choose between branches.
        return value
    if isinstance(value, FunctionType):
        return value.__code__
    if isinstance(value, type | BuiltinFunctionType | np.ufunc):
        return value.__name__
    return type(value), *map(type, _values_in(value))


def _size(value: object) -> int | None:
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, list | tuple | dict | range):
        return len(value)
    shape = getattr(value, "shape", None) if hasattr(type(value), "__array__") else None
    return math.prod(shape) if isinstance(shape, tuple) and None not in shape else None


def _values_in(value: object) -> Iterable[object]:
    """The globals that a function names, or the attributes of an object. Our own globals never change."""
    if isinstance(value, FunctionType):
        is_ours = str(value.__globals__.get("__name__")).startswith("trustopt.")
        return () if is_ours else [value.__globals__.get(name) for name in value.__code__.co_names]
    if isinstance(value, type | ModuleType) or not type(value).__dictoffset__:
        return ()
    return list(vars(value).values())


def _leads_to(value: object) -> list[object]:
    if isinstance(value, Transparent):
        return [value.function]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if type(value) is tuple:
        return list(value[:MOST_PARTS])
    # Numbers are left out here, since a function or an object often counts its calls.
    used: list[object] = [
        part for part in _values_in(value) if callable(part) or isinstance(part, (bool, str))
    ]
    if isinstance(value, FunctionType):
        return [*_closed_over(value), *(value.__defaults__ or ()), *used]
    return used


def _closed_over(function: FunctionType) -> list[object]:
    contents = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The variable has not been assigned yet.
            contents.append(cell.cell_contents)
    return contents
