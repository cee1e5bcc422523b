"""Guesses from a function's code whether it calls a solver, so that its very first call can be watched.

A wrong guess costs a call or two of the function, and changes no result.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from trustopt._tracer.instrument.user_code import is_users, is_users_module
from trustopt._tracer.record.lookup import is_our_wrapper
from trustopt._tracer.record.snapshot import names_in
from trustopt._tracer.solvers.watchers import SOLVER_NAMES, solver_name
from trustopt._tracer.values.proxies import LEAF_TYPES

MOST_OBJECTS = 60
"""The search ends after this many, which take a tenth of a millisecond."""


def mentions_a_solver(fun: object) -> bool:
    """Whether the function, or one of the user's that it refers to, refers to one of SciPy's solvers."""
    found, met = [fun], {id(fun)}
    for value in found:  # The list grows while it is walked.
        if solver_name(value):
            return True
        for other in _referred_to_by(value):
            if len(found) < MOST_OBJECTS and type(other) not in LEAF_TYPES and id(other) not in met:
                met.add(id(other))
                found.append(other)
    return False


def _referred_to_by(value: Any) -> Iterable[object]:
    kind = type(value)
    if kind is FunctionType:
        return _used_by(value) if is_users(value) or is_our_wrapper(value) else ()
    if kind is MethodType:
        return value.__func__, value.__self__
    if kind is partial:
        return value.func, *value.args
    if kind is np.vectorize:
        return (value.pyfunc,)
    module = str((value if kind is type else kind).__module__)
    if module.startswith("trustopt."):
        return filter(callable, getattr(value, "__dict__", {}).values()) if kind is not type else ()
    if not is_users_module(module):
        return ()
    if kind is type:
        return *[each for each in vars(value).values() if type(each) is FunctionType], *value.__bases__
    return [kind, *[each for each in _attributes_of(value).values() if callable(each)]]


def _attributes_of(instance: object) -> dict[str, Any]:
    """It runs no `__getattr__` of the user's."""
    try:
        return object.__getattribute__(instance, "__dict__")
    except AttributeError:
        return {}


def _used_by(fun: FunctionType) -> list[object]:
    """Its variables from outside, and what it may read from the modules among those."""
    used = []
    for cell in fun.__closure__ or ():
        with suppress(ValueError):  # a variable that has no value yet
            used.append(cell.cell_contents)
    if not is_users(fun):
        return used
    names, scope = names_in(fun.__code__), fun.__globals__
    used += [scope[name] for name in names if name in scope]
    modules = [each for each in used if type(each) is ModuleType]
    for module in modules:  # The list grows, as from `scipy` to `scipy.integrate`.
        is_searched = is_users_module(module.__name__) or not SOLVER_NAMES.isdisjoint(names)
        for value in [vars(module)[name] for name in names if name in vars(module)] if is_searched else ():
            (modules if type(value) is ModuleType and value not in modules else used).append(value)
    return used
