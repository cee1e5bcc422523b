"""Keeps the instrumented code of each function for as long as the original lives."""

from __future__ import annotations

import weakref
from functools import partial
from types import CodeType

from trustopt._tracer.instrument.bytecode import Hooks, rewritten

_instrumented_codes: dict[int, tuple[weakref.ref[CodeType], CodeType | None]] = {}
"""The instrumented form of each code object, or None for code that is run as it is.

The key is the id, since equal code objects can come from different files.
"""


def instrumented_code(code: CodeType, hooks: Hooks) -> CodeType | None:
    """Returns the code with hooks. It is None if the code has them already, or cannot be rewritten."""
    if id(code) not in _instrumented_codes:
        new = rewritten(code, hooks)
        _remember_instrumented(new)
        _remember(code, None if new is code else new)
    return _instrumented_codes[id(code)][1]


def is_instrumented(code: CodeType) -> bool:
    return id(code) in _instrumented_codes and _instrumented_codes[id(code)][1] is None


def _remember(code: CodeType, instrumented: CodeType | None) -> None:
    forget = partial(_instrumented_codes.pop, id(code))
    _instrumented_codes[id(code)] = weakref.ref(code, forget), instrumented


def _remember_instrumented(code: CodeType) -> None:
    """Notes that this code, and that of the functions which it defines, needs no rewriting."""
    _remember(code, None)
    for constant in code.co_consts:
        if type(constant) is CodeType:
            _remember_instrumented(constant)
