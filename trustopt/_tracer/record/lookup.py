"""Finds out what is known about a function: a rule, a stand-in, or source code that can be recorded."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from types import FunctionType, MethodType, ModuleType

import numpy as np
from autograd.extend import VJPNode

from trustopt._tracer.instrument.calls import construct, instrumented, name_of
from trustopt._tracer.instrument.user_code import numpy_implementation
from trustopt._tracer.private_names import (
    notrace_primitives,
    primitive_vjps,
    trace_primitives_map,
)
from trustopt._tracer.rules.lowering import RULES
from trustopt._tracer.rules.stand_ins import (
    NUMPY_EQUIVALENTS,
    REPLACEMENTS,
    STAND_INS,
    ZERO_DERIVATIVE,
    by_autograd,
    stepping_into,
)
from trustopt._tracer.values.contracts import Arguments, Function, Value

AUTOGRADS_ZERO_DERIVATIVE = notrace_primitives[VJPNode]
"""The primitives that autograd passes no derivative through, such as `floor`."""
_RECORDABLE_PACKAGES = ("numpy.", "scipy.", "functools.", "contextlib.", "dataclasses.", "statistics.")
"""A Python function of these that has no rule is recorded step by step, as the user's own code is."""
_SOLVER_MODULES = ("scipy.integrate._ivp", "scipy.integrate._quad", "scipy.optimize", "scipy.sparse")
"""An iteration that stops at a tolerance is slow to record, and its derivative is not exact either."""
_NOT_SOLVERS = ("scipy.integrate._quadrature", "scipy.optimize.rosen")
"""These are closed formulas, though their names begin like a solver's."""


def key_of(fun: Value) -> Value:
    """Returns the key under which the tables of rules know this function.

    That is the function itself, or its equivalent in NumPy, or its name if we do not import its module.
    """
    key = NUMPY_EQUIVALENTS.get(fun, fun)
    if type(key) is np.ufunc or key in RULES or key in STAND_INS or key in REPLACEMENTS:
        return key
    name = name_of(fun)
    return name if name in STAND_INS or name in REPLACEMENTS else key


def with_owner(fun: Value, args: Arguments) -> Arguments:
    """Returns the arguments for the stand-in of `fun`. That of a method gets the object first."""
    owner = getattr(fun, "__self__", None)
    return args if owner is None or isinstance(owner, (type, ModuleType)) else (owner, *args)


def has_foreign_rule(primitive: Value) -> bool:
    """Whether autograd has a derivative rule for this primitive. The user may have defined it."""
    return primitive in primitive_vjps or primitive in AUTOGRADS_ZERO_DERIVATIVE


def is_numerical(key: Value) -> bool:
    """Whether the function just computes numbers, so that it may be called on plain values first."""
    if type(key) is np.ufunc or key in RULES or key in STAND_INS or key in ZERO_DERIVATIVE:
        return True
    return key is by_autograd or has_foreign_rule(autograds_primitive(key))


def autograds_primitive(key: Hashable) -> Function | None:
    """Finds autograd's version of a function of NumPy or SciPy.

    Other functions have none here. If the user made a primitive of one, a direct call must not use its rule.
    """
    is_numpys = type(key) is np.ufunc or (callable(key) and numpy_implementation(key) is not None)
    return trace_primitives_map.get(key) if is_numpys else None


def instrumented_library_code(fun: Value) -> Value:
    """Returns the instrumented copy of a library's Python function or class, if it is worth recording."""
    if isinstance(fun, type):
        init = fun.__init__  # type: ignore[misc]
        is_recordable = is_our_wrapper(init) or instrumented_library_code(init)
        return partial(construct, instrumented, fun) if is_recordable else None
    fun = numpy_implementation(fun) or fun
    code = fun.__func__ if type(fun) is MethodType else fun
    if type(code) is not FunctionType:
        return None
    module = f"{code.__globals__.get('__name__')}."
    is_solver = module.startswith(_SOLVER_MODULES) and not (
        module.startswith(_NOT_SOLVERS) or name_of(fun) in _NOT_SOLVERS
    )
    return stepping_into(fun) if module.startswith(_RECORDABLE_PACKAGES) and not is_solver else None


def is_our_wrapper(fun: Value) -> bool:
    """Whether it is one of our functions between the solver and the user's. Those are recorded too."""
    code = fun.__func__ if type(fun) is MethodType else fun
    module = str(code.__globals__.get("__name__")) if type(code) is FunctionType else ""
    return module.startswith("trustopt.") and not module.startswith("trustopt._tracer")
