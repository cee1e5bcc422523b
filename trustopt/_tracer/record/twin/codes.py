"""Keeps the rewritten code of each function for as long as the original lives."""

from __future__ import annotations

import weakref
from functools import partial
from types import CodeType

from trustopt._tracer.record.twin.bytecode import Hooks, rewritten

_twin_codes: dict[int, tuple[weakref.ref[CodeType], CodeType | None]] = {}
"""By id, since equal code objects can come from different files. None marks code that is run as it is."""


def twin_code(code: CodeType, hooks: Hooks) -> CodeType | None:
    """None for code that is a twin's already, or that cannot be rewritten."""
    if id(code) not in _twin_codes:
        new = rewritten(code, hooks)
        _remember_twin(new)
        _remember(code, None if new is code else new)
    return _twin_codes[id(code)][1]


def is_twin(code: CodeType) -> bool:
    return id(code) in _twin_codes and _twin_codes[id(code)][1] is None


def _remember(code: CodeType, twin: CodeType | None) -> None:
    forget = partial(_twin_codes.pop, id(code))
    _twin_codes[id(code)] = weakref.ref(code, forget), twin


def _remember_twin(code: CodeType) -> None:
    _remember(code, None)
    for constant in code.co_consts:
        if type(constant) is CodeType:
            _remember_twin(constant)
