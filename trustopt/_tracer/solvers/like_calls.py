"""Traces a callback once for a whole loop of solver calls that differ only in some numbers.

The floats among the callback's arguments, defaults and closure are replaced by placeholders. If the trace
then has no branch, it holds for any numbers. It serves each later call in which all else that the callback
can read is the same.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from trustopt._tracer.graph.nodes import Node
from trustopt._tracer.instrument.user_code import is_users, is_users_module, numpy_implementation
from trustopt._tracer.record.snapshot import names_in
from trustopt._tracer.solvers.traces import CallbackTracer, Trace, fingerprint
from trustopt._tracer.values.proxies import FLOATS, plain, traced_form
from trustopt._tracer.values.traced import Traced, TracedFloat

TraceWith = Callable[[Any, Sequence[Any]], Trace | None]
"""Traces a callback with these extra arguments. It gives None unless the trace is one formula."""

DEEPEST, LONGEST, LARGEST_ARRAY = 6, 32, 256
"""Limits on the nesting, the containers and the arrays that are compared. Beyond them, tracing is quicker."""
_FLOATS = FLOATS | {TracedFloat}
_IMMUTABLE = frozenset({int, np.int64, bool, str, type(None), np.ufunc})


class _MayChange(Exception):
    """The callback can read something whose contents we do not compare."""


class LikeCalls:
    """For one recording."""

    def __init__(self, tracer: CallbackTracer) -> None:
        self._tracer = tracer
        self._templates: dict[Hashable, tuple[Trace, list[Node]]] = {}
        """Each has a trace, and its placeholders."""
        self._unsuitable: set[CodeType] = set()

    def trace(self, use: Hashable, fun: Any, args: Sequence[Any], trace_with: TraceWith) -> Trace | None:
        """None if this call needs a trace of its own. `use` says how `trace_with` calls the function."""
        if not is_users(fun) or fun.__code__ in self._unsuitable:
            return None
        g = self._tracer.recorder.graph
        try:
            values = [*args, *(fun.__defaults__ or ()), *_closure_of(fun)]
            numbers = [
                value.node if type(value) is TracedFloat else g.number(value)
                for value in values
                if type(value) in _FLOATS
            ]
            others = [None if type(value) in _FLOATS else (_state(value, DEEPEST),) for value in values]
            key = use, _code_and_globals(fun, DEEPEST), *others, *[node.active for node in numbers]
            template = self._templates.get(key) or self._new_template(fun, values, len(args), trace_with)
        except _MayChange:
            template = None
        if template is None:
            self._unsuitable.add(fun.__code__)
            return None
        trace, placeholders = self._templates[key] = template
        return trace.with_numbers(dict(zip(placeholders, numbers)))

    def _new_template(
        self, fun: FunctionType, values: list[Any], count: int, trace_with: TraceWith
    ) -> tuple[Trace, list[Node]] | None:
        """`values` has `count` arguments, then the defaults, and then the closure."""
        values, placeholders = values.copy(), list[Node]()
        for k, value in enumerate(values):
            if type(value) in _FLOATS:
                is_active = type(value) is TracedFloat and value.node.active
                values[k] = self._tracer.placeholder(k, plain(value), is_active)
                placeholders.append(values[k].node)
        end = count + len(fun.__defaults__ or ())
        cells = tuple(map(CellType, values[end:]))
        copy = FunctionType(fun.__code__, fun.__globals__, fun.__name__, tuple(values[count:end]), cells)
        copy.__kwdefaults__ = fun.__kwdefaults__
        trace = trace_with(copy, values[:count])
        has_assigned = any(now is not before for now, before in zip(_closure_of(copy), values[end:]))
        return None if trace is None or has_assigned else (trace, placeholders)


def _closure_of(fun: FunctionType) -> list[Any]:
    try:
        return [cell.cell_contents for cell in fun.__closure__ or ()]
    except ValueError:  # a variable that has no value yet
        raise _MayChange from None


def _code_and_globals(fun: FunctionType, depth: int) -> Hashable:
    scope = fun.__globals__
    found = [scope[name] for name in names_in(fun.__code__) if name in scope]
    found += [each for each in (fun.__kwdefaults__, fun.__dict__) if each]
    return fun.__code__, id(scope), *[_state(value, depth - 1) for value in found]


def _state(value: Any, depth: int) -> Hashable:
    """Equal for two values only if no callback can tell them apart."""
    kind = type(value)
    if kind is ModuleType and not is_users_module(value.__name__):
        return value
    if kind in _IMMUTABLE:
        return kind.__name__, value
    if kind in FLOATS:
        return kind.__name__, value.hex()
    if isinstance(value := traced_form(value), Traced):
        return value.node
    if kind is np.ndarray and value.size <= LARGEST_ARRAY and not value.dtype.hasobject:
        return fingerprint(value)
    if depth > 0 and kind in (tuple, list, dict) and len(value) <= LONGEST:
        return kind.__name__, *[
            _state(part, depth - 1) for part in (value.items() if kind is dict else value)
        ]
    if depth > 0 and is_users(value):
        own = [*(value.__defaults__ or ()), *_closure_of(value)]
        return _code_and_globals(value, depth), *[_state(part, depth - 1) for part in own]
    if (kind is BuiltinFunctionType and type(value.__self__) is ModuleType) or numpy_implementation(value):
        return value
    raise _MayChange
