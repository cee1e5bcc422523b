"""Keeps the instrumented code of each function for as long as the original lives."""

from __future__ import annotations

import weakref
from functools import partial
from types import CodeType

from trustopt._tracer.instrument.bytecode import Hooks, rewritten

_instrumented_codes: dict[tuple[int, bool], tuple[weakref.ref[CodeType], CodeType | None]] = {}
"""The instrumented form of each code object, or None for code that is run as it is.

The key is the id, since equal code objects can come from different files, and whether the hooks see values.
"""
_originals: dict[int, tuple[weakref.ref[CodeType], weakref.ref[CodeType]]] = {}
"""By the id of instrumented code: that code, and the code from which it was made."""


def instrumented_code(code: CodeType, hooks: Hooks) -> CodeType | None:
    """Returns the code with hooks. It is None if the code has them already, or cannot be rewritten."""
    if (key := (id(code), hooks.sees_values)) not in _instrumented_codes:
        new = rewritten(original_code(code), hooks)
        _remember_instrumented(new, original_code(code), hooks)
        _remember(code, None if new is code else new, hooks)
    return _instrumented_codes[key][1]


def is_instrumented(code: CodeType) -> bool:
    return _instrumented_codes.get((id(code), True), (None, code))[1] is None


def original_code(code: CodeType) -> CodeType:
    """Returns the code without its hooks, if it has any and the original still lives."""
    return (id(code) in _originals and _originals[id(code)][1]()) or code


def _remember(code: CodeType, instrumented: CodeType | None, hooks: Hooks) -> None:
    key = id(code), hooks.sees_values
    _instrumented_codes[key] = weakref.ref(code, partial(_instrumented_codes.pop, key)), instrumented


def _remember_instrumented(code: CodeType, original: CodeType, hooks: Hooks) -> None:
    """Notes that this code, and that of the functions which it defines, needs no rewriting."""
    _remember(code, None, hooks)
    _originals[id(code)] = weakref.ref(code, partial(_originals.pop, id(code))), weakref.ref(original)
    for constant, original_constant in zip(code.co_consts, original.co_consts):
        if type(constant) is CodeType:
            _remember_instrumented(constant, original_constant, hooks)
