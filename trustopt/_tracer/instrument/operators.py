"""What a twin does at each operator, subscript, assignment and attribute."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from trustopt._tracer.instrument.bytecode import OPERATOR_NAMES, Hooks
from trustopt._tracer.instrument.recovery import FAILURES, retry_on_plain_values
from trustopt._tracer.instrument.user_code import is_users
from trustopt._tracer.values.proxies import (
    LEAF_TYPES,
    NUMBERS,
    TRACED_FORMS,
    Proxy,
    for_output,
    map_nested,
    plain_if_stopped,
    recorder_in,
    registered_form,
    traced_form,
)
from trustopt._tracer.values.traced import TracedArray, TracedFloat

Follow = Callable[[Any], Any]
"""Gives what is called in the place of a function."""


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


def _recorder_of(container: Any, *others: Any) -> Any:
    """The recorder that took part in a subscript. The container's items did not."""
    return container.recorder if isinstance(container, Proxy) else recorder_in(others, in_dicts=False)


class _Operand:
    def __getitem__(self, value: Any) -> Any:
        return traced_form(value) if TRACED_FORMS else value


class _Iterable:
    def __getitem__(self, value: Any) -> Any:
        return watched(traced_form(value) if TRACED_FORMS else value)


def watched(value: Any) -> Any:
    """The items of a plain vector one by one, in case the loop assigns traced values to later ones."""
    if type(value) is np.ndarray and value.ndim == 1 and value.dtype.kind in "fc":
        return ((traced_form(value) if TRACED_FORMS else value)[k] for k in range(len(value)))
    return value


class _Operator:
    def __init__(self, name: str, instrumented: Follow) -> None:
        self._instrumented = instrumented
        self._apply = getattr(operator, f"__{name}__")
        self._method = f"__{name}__"
        self._reflected_method = f"__r{name.removeprefix('i')}__"
        self._reflected = getattr(TracedFloat, self._reflected_method, None)

    def __getitem__(self, operands: tuple[Any, Any]) -> Any:
        a, b = operands
        if type(a) in NUMBERS and type(b) in NUMBERS:
            return self._apply(a, b)
        try:
            if type(a) is TracedFloat or type(a) is TracedArray:
                return self._apply(a, b)
            if type(b) is TracedFloat and type(a) in NUMBERS and self._reflected:
                return self._reflected(b, a)  # NumPy's scalars would take a long way round
            return self._in_general(operands)
        except FAILURES as error:
            return retry_on_plain_values(recorder_in(operands, in_dicts=False), error, self._apply, operands)

    def _in_general(self, operands: tuple[Any, Any]) -> Any:
        a, b = operands
        if TRACED_FORMS:
            a, b = traced_form(a), traced_form(b)
        if is_users(method := getattr(type(a), self._method, None)):
            if (result := self._instrumented(method)(a, b)) is not NotImplemented:
                return result
        elif isinstance(a, str):
            return self._apply(a, for_output(b))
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
    def __init__(self, instrumented: Follow) -> None:
        self._instrumented = instrumented

    def __getitem__(self, operands: tuple[Any, Any]) -> Any:
        container, key = operands
        if type(key) is int and type(container) is np.ndarray and container.base is None:
            return (traced_form(container) if id(container) in TRACED_FORMS else container)[key]
        if TRACED_FORMS:
            container = traced_form(_without_iterator(container))
            key = key if type(key) is int else map_nested(traced_form, key)
        if type(key) not in LEAF_TYPES and _holds_numbers(container) and (recorder := recorder_in((key,))):
            return recorder.call(operator.getitem, (container, key), {})
        if type(container) not in _BUILT_IN and is_users(
            method := getattr(type(container), "__getitem__", None)
        ):
            return self._instrumented(method)(container, key)
        try:
            return container[key]
        except FAILURES as error:
            if isinstance(container, dict):  # A cache must miss a traced key, so that the value is traced.
                raise
            return retry_on_plain_values(
                _recorder_of(container, key), error, operator.getitem, (container, key)
            )


class _SetItem:
    def __getitem__(self, operands: tuple[Any, Any, Any]) -> None:
        value, container, key = operands
        if id(container) in TRACED_FORMS and (traced := registered_form(container)) is not None:
            container = traced
        elif _holds_numbers(container):
            args = (_without_iterator(container), key, value)
            args = map_nested(traced_form, args) if TRACED_FORMS else args
            if recorder := recorder_in(args):
                recorder.call(operator.setitem, args, {})
                return
        try:
            container[key] = value
        except FAILURES as error:
            retry_on_plain_values(
                _recorder_of(container, key, value), error, operator.setitem, (container, key, value)
            )


class _Attribute:
    def __init__(self, instrumented: Follow, traceable: Follow, name: str) -> None:
        self._instrumented, self._traceable, self._name = instrumented, traceable, name
        self._ordinary: type | None = None
        """The last class in which the name was found to be no property."""

    def __getitem__(self, owner: Any) -> Any:
        if type(owner) is self._ordinary and id(owner) not in TRACED_FORMS and type(owner) is not np.ndarray:
            return getattr(owner, self._name)
        if isinstance(owner := traced_form(owner) if TRACED_FORMS else owner, Proxy):
            return self._of_proxy(owner)
        found = getattr(type(owner), self._name, None)
        if type(found) not in (property, functools.cached_property):
            self._ordinary = type(owner)
        if type(found) is property and is_users(found.fget):
            try:
                return self._instrumented(found.fget)(owner)
            except AttributeError:
                pass  # Python turns to `__getattr__` then
        elif type(found) is functools.cached_property and self._name not in vars(owner):
            vars(owner)[self._name] = self._traceable(found.func)(owner)
        return getattr(owner, self._name)

    def _of_proxy(self, proxy: Proxy) -> Any:
        try:
            found = getattr(plain_if_stopped(proxy), self._name)
        except FAILURES as error:
            return retry_on_plain_values(proxy.recorder, error, getattr, (proxy, self._name))
        if callable(found) and proxy.recorder.is_running and not isinstance(found, (Proxy, type)):
            return ProxyMethod(proxy, self._name, self._traceable(found))
        return found


class ProxyMethod:
    """A method of a traced value. If it fails, as on an argument that it lacks, the plain one is called."""

    __slots__ = ("_name", "_owner", "_traced")

    def __init__(self, owner: Any, name: str, traced: Any) -> None:
        self._owner, self._name, self._traced = owner, name, traced

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        owner = plain_if_stopped(self._owner)
        if not isinstance(owner, Proxy):
            return self._of(
                owner, *map_nested(plain_if_stopped, args), **map_nested(plain_if_stopped, kwargs)
            )
        try:
            return self._traced(*args, **kwargs)
        except FAILURES as error:
            return retry_on_plain_values(owner.recorder, error, self._of, (owner, *args), kwargs)

    def _of(self, owner: Any, /, *args: Any, **kwargs: Any) -> Any:
        return getattr(owner, self._name)(*args, **kwargs)


def hooks_with(callee: object, instrumented: Follow, traceable: Follow) -> Hooks:
    operators = [_Operator(name, instrumented) for name in OPERATOR_NAMES]
    attribute = cache(partial(_Attribute, instrumented, traceable))
    return Hooks(callee, _Operand(), _Iterable(), operators, _GetItem(instrumented), _SetItem(), attribute)
