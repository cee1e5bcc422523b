"""Remembers the kinds of function that could not be traced, so that a loop of short runs stops trying.

`basinhopping` makes hundreds of runs on one function, and a library makes a new closure with the same code
for each fit. A failed recording can cost more than such a run.
"""

from collections.abc import Hashable
from contextlib import suppress
from functools import partial
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import NamedTuple

import numpy as np

from trustopt._tracer import Transparent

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


_FAILURES: dict[Hashable, _Failures] = {}


def kind_of(function: object) -> Hashable:
    """A function's code, with the code, types and switches of what it uses. It holds none of their data."""
    parts = [function]
    for part in parts:  # The list grows as it is read.
        parts += _leads_to(part)[: MOST_PARTS - len(parts)]
    return tuple(map(_label, parts))


def _label(value: object) -> object:
    if value is None or type(value) in (bool, int, str):  # These often choose between branches.
        return value
    if isinstance(value, FunctionType):
        return value.__code__
    return value.__name__ if isinstance(value, type | BuiltinFunctionType | np.ufunc) else type(value)


def _leads_to(value: object) -> list[object]:
    if isinstance(value, Transparent):
        return [value.function]
    if isinstance(value, FunctionType):
        named = (value.__globals__.get(name) for name in value.__code__.co_names)
        used = [part for part in named if callable(part) or isinstance(part, bool | str)]
        return [*_closed_over(value), *(value.__defaults__ or ()), *used]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if type(value) is tuple:
        return list(value[:MOST_PARTS])
    if isinstance(value, type | ModuleType) or not type(value).__dictoffset__:
        return []
    # Numbers are left out here, since an object often counts its calls.
    return [part for part in vars(value).values() if callable(part) or isinstance(part, bool | str)]


def _closed_over(function: FunctionType) -> list[object]:
    contents = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The variable has not been assigned yet.
            contents.append(cell.cell_contents)
    return contents


def reason_not_to_try(kind: Hashable) -> str | None:
    """Why tracing has failed for this kind of function, if it is not worth another attempt in this run."""
    known = _FAILURES.get(kind)
    return known.reason if known and known.runs >= ATTEMPTS and known.runs % RETRY_EVERY else None


def note_failure(kind: Hashable, reason: str) -> None:
    earlier = _FAILURES.get(kind)
    if earlier is None and len(_FAILURES) >= MOST_KINDS:
        forget()
    _FAILURES[kind] = _Failures(earlier.runs + 1 if earlier else 1, reason)


def forget() -> None:
    _FAILURES.clear()


def note_success(kind: Hashable) -> None:
    _FAILURES.pop(kind, None)
