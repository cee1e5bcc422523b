"""The hook for each call in instrumented code. Those for operators and attributes are in operators.py.

A function of the user's is replaced by its own instrumented copy. Any other call goes to the recorder if an
argument is traced. With no traced value in sight, every hook does just what Python would.
"""

from __future__ import annotations

import functools
import inspect
import itertools
import logging
import math
import re
import sys
import warnings
from collections.abc import Callable
from functools import partial
from types import BuiltinFunctionType, CodeType, FrameType, FunctionType, GeneratorType, MethodType

import numpy as np

from trustopt._tracer.instrument.bytecode import Hooks
from trustopt._tracer.instrument.code_cache import instrumented_code, original_code
from trustopt._tracer.instrument.operators import ProxyMethod, hooks_with, watched
from trustopt._tracer.instrument.recovery import FAILURES, comes_from_a_callback, retry_on_plain_values
from trustopt._tracer.instrument.search_depth import (
    ARGUMENTS,
    converted_within,
    recorder_within,
    search_depth_of,
)
from trustopt._tracer.instrument.user_code import is_users, is_users_module, name_of
from trustopt._tracer.instrument.watching import WATCHING
from trustopt._tracer.values.contracts import Arguments, Function, Keywords, Recorder, Value
from trustopt._tracer.values.proxies import (
    LEAF_TYPES,
    NUMBERS,
    THIS_THREAD,
    TRACED_FORMS,
    Proxy,
    guarded_value,
    plain_if_stopped,
    recorder_in,
    traced_form,
)
from trustopt._tracer.values.traced import TracedFloat

TAKES_CALLBACK: dict[str, Function] = {}
"""Replacements for library functions whose callback may compute traced values, by `name_of`.

A replacement gets the real function and its arguments. It runs even if no argument is traced, since the
callback may find x in its closure.
"""


class Transparent:
    """A wrapper of ours that has nothing to add while x is traced.

    A recording calls its `function` instead.
    """

    function: Function


def instrumented(fun: Value, hooks: Hooks | None = None) -> Value:
    """Makes the instrumented copy of a Python function or method. Anything else is returned as it is."""
    return _with_code(fun, instrumented_code, hooks or _HOOKS)


def without_hooks(fun: Value) -> Value:
    """Undoes the instrumentation that a function has from being defined within an instrumented one."""
    return _with_code(fun, original_code)


def _with_code(fun: Value, convert: Callable[..., CodeType | None], *args: Hooks) -> Value:
    if type(fun) is MethodType:
        return MethodType(_with_code(fun.__func__, convert, *args), fun.__self__)
    if (
        type(fun) is not FunctionType
        or (code := convert(fun.__code__, *args)) is None
        or code is fun.__code__
    ):
        return fun
    result = FunctionType(code, fun.__globals__, fun.__name__, fun.__defaults__, fun.__closure__)
    result.__kwdefaults__ = fun.__kwdefaults__
    return result


def traceable(fun: Value) -> Value:
    """Returns what instrumented code calls in the place of `fun`.

    That is an instrumented copy for the user's code, `fun` itself where a recording has nothing to learn, and
    else a wrapper that looks for traced arguments.
    """
    kind = type(fun)
    if kind is BuiltinFunctionType:
        if type(fun.__self__) in _CONTAINERS or fun in _CALLED_DIRECTLY:
            return fun
    elif kind is FunctionType:
        if is_users(fun):
            return instrumented(fun)
        if fun in _CALLED_DIRECTLY:
            return fun
    elif kind is MethodType:
        if isinstance(fun.__self__, Proxy):
            return fun
        if is_users(fun.__func__):
            return instrumented(fun)
    elif kind is partial:
        return partial(traceable(fun.func), *fun.args, **fun.keywords)
    elif isinstance(fun, Transparent):
        return traceable(fun.function)
    elif isinstance(fun, type):
        if fun in _CALLED_DIRECTLY or issubclass(fun, BaseException):
            return fun
        if kind.__call__ is type.__call__ and is_users_module(fun.__module__):
            return partial(construct, traceable, fun)
    elif not callable(fun) or kind is ProxyMethod:
        return fun
    elif isinstance(fun, Proxy):
        return ProxyMethod(fun, "__call__", fun)
    elif type(kind.__call__) is FunctionType:
        return traceable(MethodType(kind.__call__, fun))
    return (WATCHING.watcher and WATCHING.watcher.callee(fun)) or partial(_call_library, fun)


_CONTAINERS = {list, dict, set, tuple, type(sys._getframe())}
"""The methods of these types treat a traced value as any other object."""
_CALLED_DIRECTLY = {
    super,
    locals,
    globals,
    vars,
    dir,
    eval,
    exec,
    sys._getframe,
    len,
    range,
    id,
    setattr,
    slice,
}
"""These look at the frame that calls them, or have no use for the contents of their arguments."""
_CALLED_DIRECTLY |= {inspect.currentframe, inspect.stack}
_READ_CALLERS_VARIABLES = {"pandas.DataFrame.eval", "pandas.DataFrame.query", "pandas.eval"}
_TAKES_A_FUNCTION_FIRST = (map, filter, functools.reduce, itertools.starmap)
_USES_ALL_ITEMS = (sum, max, min, math.fsum, math.prod, np.fromiter)
"""These read a generator to its end, so it may be turned into a list and searched first."""
_LOGGING_METHODS = {"debug", "info", "warning", "error", "critical", "exception", "log"}


def construct(follow: Function, cls: Value, /, *args: Value, **kwargs: Value) -> Value:
    """Does what `cls(*args, **kwargs)` does, but calls `follow(__init__)` in the place of `__init__`."""
    if type(cls.__init__) is not FunctionType:
        return cls(*args, **kwargs)
    instance = cls.__new__(cls, *args, **kwargs)
    if isinstance(instance, cls):
        follow(instance.__init__)(*args, **kwargs)
    return instance


def _only_prints(fun: Value, kwargs: Keywords) -> bool:
    """Whether the call prints or logs. It is skipped, since the plain call at this x has printed the same."""
    if fun is print:
        return kwargs.get("file") in (None, sys.stdout, sys.stderr)
    is_log = (
        getattr(fun, "__module__", None) == logging.__name__
        and getattr(fun, "__name__", "") in _LOGGING_METHODS
    )
    return is_log or fun is warnings.warn


def _call_library(fun: Value, /, *args: Value, **kwargs: Value) -> Value:
    """Calls a function that is not the user's, through the recorder if an argument is traced."""
    kind = type(fun)
    is_compiled = kind is np.ufunc or (kind is BuiltinFunctionType and fun is not print)
    if is_compiled and len(args) == 1 and not kwargs:
        # A fast path for calls such as `math.exp(a)`, which loops make by the thousand.
        if type(args[0]) in NUMBERS:
            return fun(args[0])
        if type(args[0]) is TracedFloat:
            return args[0].recorder.call(fun, args, kwargs)
    depth = search_depth_of(fun, args)
    if TRACED_FORMS:
        args, kwargs = converted_within(depth, traced_form, args, kwargs)  # type: ignore[assignment]
    if kind is not np.ufunc:
        name = "" if kind is BuiltinFunctionType else name_of(fun)
        if name in _READ_CALLERS_VARIABLES:
            kwargs = _with_callers_variables(sys._getframe(1), args, kwargs)
        if recorders := THIS_THREAD.recorders:
            if _only_prints(fun, kwargs):
                return None
            if fun is enumerate or fun is zip:
                return fun(*map(watched, args), **kwargs)
            if args and callable(args[0]) and any(fun is other for other in _TAKES_A_FUNCTION_FIRST):
                return fun(traceable(args[0]), *args[1:], **kwargs)
            is_lazy = args and type(args[0]) in (GeneratorType, map)
            if is_lazy and any(fun is other for other in _USES_ALL_ITEMS):
                args = (list(args[0]), *args[1:])
            if name in TAKES_CALLBACK:
                return _call_with_callback(recorders[0], TAKES_CALLBACK[name], fun, args, kwargs)
    given = (*args, *kwargs.values()) if kwargs else args
    recorder = recorder_within(depth, given)
    if recorder is None and kind is MethodType and name.startswith("numpy."):
        recorder = recorder_in(getattr(fun.__self__, "__dict__", {}).values())  # a polynomial's coefficients
    if recorder is not None:
        return recorder.call(fun, args, kwargs)
    try:
        return fun(*args, **kwargs)
    except (TypeError, ValueError, AttributeError) as error:  # perhaps from a traced value that was missed
        return retry_on_plain_values(recorder_in(given, in_dicts=False), error, fun, args, kwargs)


def _call_with_callback(
    recorder: Recorder, run: Function, fun: Value, args: Arguments, kwargs: Keywords
) -> Value:
    """Runs a replacement from `TAKES_CALLBACK`. If that fails, the real function gets plain values."""
    try:
        return run(fun, *args, **kwargs)
    except FAILURES as error:
        if comes_from_a_callback(error):
            raise
        # Stop first, or the callback would return traced values to the plain call.
        recorder.stop_for(error)
        return retry_on_plain_values(recorder, error, fun, args, kwargs)


def _with_callers_variables(caller: FrameType, args: Arguments, kwargs: Keywords) -> Keywords:
    """Passes the user's variables to pandas' `query` or `eval`, which would seek them in our frame."""
    kwargs = dict(kwargs)
    for _ in range(kwargs.pop("level", 0)):
        caller = caller.f_back or caller
    expression = str(args[0] if args else kwargs.get("expr"))
    for keyword, scope in ("local_dict", caller.f_locals), ("global_dict", caller.f_globals):
        if kwargs.get(keyword) is None:
            names = re.findall(r"@(\w+)" if "@" in expression else r"\w+", expression)
            kwargs[keyword] = {
                name: guarded_value(traced_form(scope[name])) for name in names if name in scope
            }
    return kwargs


def _call_plainly(fun: Value, /, *args: Value, **kwargs: Value) -> Value:
    """Calls the original function after the recording has stopped. An argument may still be a proxy."""
    if kwargs or not LEAF_TYPES.issuperset(map(type, args)):
        args, kwargs = converted_within(ARGUMENTS, plain_if_stopped, args, kwargs)  # type: ignore[assignment]
    return fun(*args, **kwargs)


class _Callee:
    """The hook that is asked for each function before it is called. It also checks the time limit."""

    def __getitem__(self, fun: Value) -> Value:
        if recorders := THIS_THREAD.recorders:
            recorder = recorders[0]
            if recorder.has_plain_variables:  # The rest can run without instrumentation.
                kind = type(fun)
                if kind is np.ufunc or (kind is BuiltinFunctionType and fun.__self__ is math):
                    return fun
                if is_users(fun.__func__ if kind is MethodType else fun):
                    return partial(_call_plainly, fun)
            recorder.calls_until_check -= 1
            if recorder.calls_until_check < 0:
                recorder.check_time()
        return traceable(fun)


_HOOKS = hooks_with(_Callee(), instrumented, traceable)
