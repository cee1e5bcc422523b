"""Remembers each function's last formula, so that a loop of fits need not record it every time.

A recalled formula is only a guess, since the function may read data that have changed. Whoever uses it must
hold it against plain calls, as a run does with a tape from an earlier point.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from types import CodeType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from trustopt._tracer.instrument.calls import Transparent
from trustopt._tracer.replay.formula import Array, Formula

MOST_KEPT = 10_000
"""The most numbers of the user's that are kept for a function. They are copies, and go when its code does."""


class Origin(NamedTuple):
    """The user's own function, and the arguments that may differ at the next fit."""

    function: Callable[..., Any]
    arguments: Sequence[Any]


class _Remembered(NamedTuple):
    formula: Formula
    size_of_x: int
    forms: list[tuple[int, ...] | None]
    """The shape of each argument that holds floats, and None for any other."""
    data: list[Array | int]
    """Each is a constant, or the place of the argument that it was equal to."""


_REMEMBERED = WeakKeyDictionary[CodeType, _Remembered]()


def remember(origin: Origin, size_of_x: int, formula: Formula, data: Sequence[Array]) -> None:
    """Keeps the formula for the function's code, unless that would hold on to much of the user's data."""
    if (code := _code_of(origin.function)) is None or not formula.is_shared:
        return
    forms = [*map(_form_of, origin.arguments)]

    def place_or_value(value: Array) -> Array | int:
        alike = (k for k, form in enumerate(forms) if form is not None and form == _form_of(value))
        return next((k for k in alike if np.array_equal(origin.arguments[k], value)), value)

    kept = [*map(place_or_value, data)]
    if sum(np.size(value) for value in kept) <= MOST_KEPT:
        _REMEMBERED[code] = _Remembered(formula, size_of_x, forms, kept)


def recall(origin: Origin, size_of_x: int) -> tuple[Formula, list[Array]] | None:
    """The function's last formula, with the present arguments in the place of those that it had."""
    code, arguments = _code_of(origin.function), origin.arguments
    last = _REMEMBERED.get(code) if code else None
    if last is None or last.size_of_x != size_of_x or last.forms != [*map(_form_of, arguments)]:
        return None
    return last.formula, [np.array(arguments[d])[()] if isinstance(d, int) else d for d in last.data]


def _code_of(function: Any) -> CodeType | None:
    """A lambda that is made anew for each fit has the same code each time."""
    code = getattr(function.function if isinstance(function, Transparent) else function, "__code__", None)
    return code if isinstance(code, CodeType) else None


def _form_of(value: Any) -> tuple[int, ...] | None:
    """The shape of floats, and None for anything else."""
    if isinstance(value, float):
        return ()
    return value.shape if type(value) is np.ndarray and value.dtype == float else None
