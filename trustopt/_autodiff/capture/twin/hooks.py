"""What a twin does at each call, operator and assignment.

A function of the user's is replaced by its own twin. Any other call goes to the recorder if an argument is
traced. With no traced value in sight, every hook does just what Python would.
"""

from __future__ import annotations

import functools
import itertools
import logging
import math
import operator
import sys
import sysconfig
import threading
import warnings
import weakref
from collections.abc import Callable
from functools import cache, partial
from types import BuiltinFunctionType, CodeType, FunctionType, GeneratorType, MethodType
from typing import Any

import numpy as np

from trustopt._autodiff.capture.proxies import (
    ADOPTED,
    ATOMS,
    NUMBERS,
    Proxy,
    mapped,
    recorder_in,
    seen,
    shown,
)
from trustopt._autodiff.capture.traced import TracedArray, TracedFloat
from trustopt._autodiff.capture.twin.bytecode import OPERATOR_NAMES, Hooks, rewritten

OUTPUT_PACKAGES = {"IPython", "loguru", "matplotlib", "mlflow", "plotly", "rich", "seaborn", "tqdm", "wandb"}
_LIBRARIES = {"autograd", "numpy", "pandas", "scipy", "trustopt", *OUTPUT_PACKAGES}
_LIBRARIES |= {"dask", "distributed", "jax", "joblib", "numba", "sympy", "tensorflow", "torch", "xarray"}
"""Their functions are not the user's. Any other installed package might hold the user's model."""
_STANDARD_LIBRARY = (sysconfig.get_path("stdlib"), "<frozen")

CALLS_BACK: dict[str, Callable[..., Any]] = {}
"""By `name_of`: what runs a function that may meet traced values in its callback, not in its arguments."""


class _ThisThread(threading.local):
    recordings = 0


THIS_THREAD = _ThisThread()


class Transparent:
    """A wrapper of ours that has nothing to add where x is traced. Twins call its `function` instead."""

    function: Callable[..., Any]


def name_of(fun: Any) -> str:
    """A name that is free of private modules, such as "scipy.stats.rv_continuous.pdf"."""
    module = getattr(fun, "__module__", None) or type(getattr(fun, "__self__", fun)).__module__
    package = module.split(".")[: 1 + module.startswith("scipy.")]
    name = getattr(fun, "__qualname__", type(fun).__qualname__)
    if module.startswith("numpy.random") and hasattr(fun, "__self__"):  # `np.random.normal` drops its class
        name = f"{type(fun.__self__).__name__}.{fun.__name__}"
    return ".".join([*package, name])


@cache
def is_users_module(name: str) -> bool:
    package = name.partition(".")[0]
    if package in sys.stdlib_module_names:  # unless a file of the user's has taken the name
        file = getattr(sys.modules.get(package), "__file__", None)
        return file is not None and not file.startswith(_STANDARD_LIBRARY) and file.endswith(".py")
    return package not in _LIBRARIES


def is_users(fun: Any) -> bool:
    """By the globals, since `functools.wraps` copies `__module__` from another function."""
    return type(fun) is FunctionType and is_users_module(fun.__globals__.get("__name__") or "__main__")


_twin_codes: dict[int, tuple[weakref.ref[CodeType], CodeType | None]] = {}
"""By id, since equal code objects can come from different files. None marks the code of a twin."""


def _remember(code: CodeType, twin_code: CodeType | None) -> None:
    forget = partial(_twin_codes.pop, id(code))
    _twin_codes[id(code)] = weakref.ref(code, forget), twin_code


def _remember_twin(code: CodeType) -> None:
    _remember(code, None)
    for constant in code.co_consts:
        if type(constant) is CodeType:
            _remember_twin(constant)


def twin(fun: Any) -> Any:
    """The twin of a function or method that is written in Python. Anything else is returned as it is."""
    if type(fun) is MethodType:
        return MethodType(twin(fun.__func__), fun.__self__)
    if type(fun) is not FunctionType:
        return fun
    code = fun.__code__
    if id(code) not in _twin_codes:
        new = rewritten(code, _HOOKS)
        _remember_twin(new)
        _remember(code, None if new is code else new)
    twin_code = _twin_codes[id(code)][1]
    if twin_code is None:
        return fun
    result = FunctionType(twin_code, fun.__globals__, fun.__name__, fun.__defaults__, fun.__closure__)
    result.__kwdefaults__ = fun.__kwdefaults__
    return result


def resolve(fun: Any) -> Any:
    """What a twin calls in the place of `fun`."""
    kind = type(fun)
    if kind is BuiltinFunctionType:
        if type(fun.__self__) in _CONTAINERS or fun in _UNTOUCHED:
            return fun
    elif kind is FunctionType:
        if is_users(fun):
            return twin(fun)
    elif kind is MethodType:
        if isinstance(fun.__self__, Proxy):
            return fun
        if is_users(fun.__func__):
            return twin(fun)
    elif kind is partial:
        return partial(resolve(fun.func), *fun.args, **fun.keywords)
    elif isinstance(fun, Transparent):
        return resolve(fun.function)
    elif isinstance(fun, type):
        if fun in _UNTOUCHED or issubclass(fun, BaseException):
            return fun
        if kind.__call__ is type.__call__ and is_users_module(fun.__module__):
            return partial(construct, resolve, fun)
    elif not callable(fun) or isinstance(fun, Proxy):
        return fun
    elif type(kind.__call__) is FunctionType:
        return resolve(MethodType(kind.__call__, fun))
    return partial(_call_library, fun)


_CONTAINERS = {list, dict, set, tuple, type(sys._getframe())}
_UNTOUCHED = {super, locals, globals, vars, dir, eval, exec, sys._getframe, len, range, id, setattr, slice}
"""They look at the frame that calls them, or have no use for the contents of their arguments."""
_TAKES_A_FUNCTION_FIRST = (map, filter, functools.reduce, itertools.starmap)
_USES_ALL_ITEMS = (sum, max, min, math.fsum, math.prod, np.fromiter)
_LOGS = {"debug", "info", "warning", "error", "critical", "exception", "log"}


def construct(follow: Callable[[Any], Any], cls: Any, /, *args: Any, **kwargs: Any) -> Any:
    """cls(*args, **kwargs), with `follow(__init__)` in the place of `__init__`."""
    if type(cls.__init__) is not FunctionType:
        return cls(*args, **kwargs)
    instance = cls.__new__(cls, *args, **kwargs)
    if isinstance(instance, cls):
        follow(instance.__init__)(*args, **kwargs)
    return instance


def _only_tells(fun: Any, kwargs: dict[str, Any]) -> bool:
    """Whether the call prints or logs. The plain call at the same x has said it all already."""
    if fun is print:
        return kwargs.get("file") in (None, sys.stdout, sys.stderr)
    is_log = getattr(fun, "__module__", None) == logging.__name__ and getattr(fun, "__name__", "") in _LOGS
    return is_log or fun is warnings.warn


def _call_library(fun: Any, /, *args: Any, **kwargs: Any) -> Any:
    if ADOPTED:
        args, kwargs = mapped(seen, args), kwargs and mapped(seen, kwargs)
    if type(fun) is not np.ufunc and THIS_THREAD.recordings:
        if _only_tells(fun, kwargs):
            return None
        if fun is enumerate or fun is zip:
            return fun(*map(_watched, args), **kwargs)
        if args and callable(args[0]) and any(fun is other for other in _TAKES_A_FUNCTION_FIRST):
            return fun(resolve(args[0]), *args[1:], **kwargs)
        if args and type(args[0]) in (GeneratorType, map) and any(fun is other for other in _USES_ALL_ITEMS):
            args = (list(args[0]), *args[1:])
        if type(fun) is not BuiltinFunctionType and (run := CALLS_BACK.get(name_of(fun))):
            return run(fun, *args, **kwargs)
    recorder = recorder_in((*args, *kwargs.values()) if kwargs else args)
    if recorder is None and type(fun) is MethodType and name_of(fun).startswith("numpy."):
        recorder = recorder_in(getattr(fun.__self__, "__dict__", {}).values())  # a polynomial's coefficients
    return fun(*args, **kwargs) if recorder is None else recorder.call(fun, args, kwargs)


def _holds_numbers(value: Any) -> bool:
    """Whether it is an array, a sparse matrix or part of pandas, which would take a traced value apart."""
    if type(value) is np.ndarray:
        return not value.dtype.hasobject
    return type(value).__module__.startswith(("numpy", "pandas", "scipy.sparse", "autograd.numpy.numpy_w"))


def _without_iterator(container: Any) -> Any:
    """`a.flat` as a view of a."""
    is_flat = type(container) is np.flatiter and container.base.flags.c_contiguous
    return container.base.reshape(-1) if is_flat else container


_BUILT_IN = {np.ndarray, list, tuple, dict, TracedArray}


class _Callee:
    def __getitem__(self, fun: Any) -> Any:
        return resolve(fun)


class _Operand:
    def __getitem__(self, value: Any) -> Any:
        return seen(value) if ADOPTED else value


class _Iterable:
    def __getitem__(self, value: Any) -> Any:
        return _watched(seen(value) if ADOPTED else value)


def _watched(value: Any) -> Any:
    """The items of a plain vector one by one, in case the loop assigns traced values to later ones."""
    if type(value) is np.ndarray and value.ndim == 1 and value.dtype.kind in "fc":
        return ((seen(value) if ADOPTED else value)[k] for k in range(len(value)))
    return value


class _Operator:
    def __init__(self, name: str) -> None:
        self._apply = getattr(operator, f"__{name}__")
        self._method = f"__{name}__"
        self._reflected_method = f"__r{name.removeprefix('i')}__"
        self._reflected = getattr(TracedFloat, self._reflected_method, None)

    def __getitem__(self, operands: tuple[Any, Any]) -> Any:
        a, b = operands
        if type(a) in NUMBERS:
            if type(b) in NUMBERS:
                return self._apply(a, b)
            if type(b) is TracedFloat and self._reflected:  # NumPy's scalars would take a long way round
                return self._reflected(b, a)
        elif type(a) is TracedFloat or type(a) is TracedArray:
            return self._apply(a, b)
        if ADOPTED:
            a, b = seen(a), seen(b)
        if is_users(method := getattr(type(a), self._method, None)):
            if (result := twin(method)(a, b)) is not NotImplemented:
                return result
        elif isinstance(a, str):
            return self._apply(a, shown(b))
        elif isinstance(b, Proxy) and type(a).__module__.startswith("scipy.spatial"):
            return getattr(b, self._reflected_method)(a)  # a compiled Rotation raises, and gives b no turn
        if (_holds_numbers(a) and (recorder := recorder_in((b,)))) or (
            _holds_numbers(b) and type(a) in (list, tuple) and (recorder := recorder_in(a))
        ):
            result = recorder.operate(self._apply, a, b)
        else:
            result = self._apply(a, b)
        return operands[0] if result is a else result


class _GetItem:
    def __getitem__(self, operands: tuple[Any, Any]) -> Any:
        container, key = operands
        if type(key) is int and type(container) is np.ndarray and container.base is None:
            return ADOPTED.get(id(container), container)[key]
        if ADOPTED:
            container = seen(_without_iterator(container))
            key = key if type(key) is int else mapped(seen, key)
        if type(key) not in ATOMS and _holds_numbers(container) and (recorder := recorder_in((key,))):
            return recorder.call(operator.getitem, (container, key), {})
        if type(container) not in _BUILT_IN and is_users(
            method := getattr(type(container), "__getitem__", None)
        ):
            return twin(method)(container, key)
        return container[key]


class _SetItem:
    def __getitem__(self, operands: tuple[Any, Any, Any]) -> None:
        value, container, key = operands
        if ADOPTED and (traced := ADOPTED.get(id(container))) is not None:
            traced[key] = value
            return
        if _holds_numbers(container):
            args = (_without_iterator(container), key, value)
            args = mapped(seen, args) if ADOPTED else args
            if recorder := recorder_in(args):
                recorder.call(operator.setitem, args, {})
                return
        container[key] = value


class _Attribute:
    def __init__(self, name: str) -> None:
        self._name = name
        self._ordinary: type | None = None
        """The last class in which the name was found to be no property."""

    def __getitem__(self, owner: Any) -> Any:
        if type(owner) is self._ordinary and id(owner) not in ADOPTED and type(owner) is not np.ndarray:
            return getattr(owner, self._name)
        found = getattr(type(owner), self._name, None)
        if type(found) not in (property, functools.cached_property):
            self._ordinary = type(owner)
        if type(found) is property and is_users(found.fget):
            try:
                return twin(found.fget)(owner)
            except AttributeError:
                pass  # Python turns to `__getattr__` then
        elif type(found) is functools.cached_property and self._name not in vars(owner):
            vars(owner)[self._name] = resolve(found.func)(owner)
        return getattr(seen(owner) if ADOPTED else owner, self._name)


_HOOKS = Hooks(
    _Callee(),
    _Operand(),
    _Iterable(),
    [*map(_Operator, OPERATOR_NAMES)],
    _GetItem(),
    _SetItem(),
    cache(_Attribute),
)
