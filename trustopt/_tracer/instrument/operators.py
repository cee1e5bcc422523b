"""The hooks for each operator, subscript, assignment and attribute in instrumented code.

They do three things that Python would not. They put its traced form in the place of a plain array that has
one. They call instrumented copies of the operators and properties of the user's classes. And they keep NumPy
and pandas from turning a traced operand into an array of objects.
"""

from __future__ import annotations

import functools
import operator
from functools import cache, partial

import numpy as np

from trustopt._tracer.instrument.bytecode import OPERATOR_NAMES, Hooks
from trustopt._tracer.instrument.recovery import FAILURES, retry_on_plain_values
from trustopt._tracer.instrument.user_code import is_users
from trustopt._tracer.values.contracts import Function, Recorder, Value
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

Substitute = Function
"""Returns what is called in the place of a function. calls.py passes these in, as it imports this module."""


def _is_numerical_container(value: Value) -> bool:
    """Whether it is an array, a sparse matrix or part of pandas, which would take a traced value apart."""
    if type(value) is np.ndarray:
        return not value.dtype.hasobject
    return type(value).__module__.startswith(("numpy", "pandas", "scipy.sparse", "autograd.numpy.numpy_w"))


def _flat_as_view(container: Value) -> Value:
    """Turns the iterator `a.flat` into a view of a, which can be traced."""
    is_flat = type(container) is np.flatiter and container.base.flags.c_contiguous
    return container.base.reshape(-1) if is_flat else container


_COMMON_CONTAINERS = {np.ndarray, list, tuple, dict, TracedArray}
"""Their `__getitem__` is known not to be the user's."""


def _recorder_of(container: Value, *others: Value) -> Recorder | None:
    """Finds the recorder that took part in a subscript. The container's items do not count."""
    return container.recorder if isinstance(container, Proxy) else recorder_in(others, in_dicts=False)


class _Operand:
    """The hook for a value that is unpacked, negated or compared."""

    def __getitem__(self, value: Value) -> Value:
        return traced_form(value) if TRACED_FORMS else value


class _Iterable:
    """The hook for a value that is looped over."""

    def __getitem__(self, value: Value) -> Value:
        return watched(traced_form(value) if TRACED_FORMS else value)


def watched(value: Value) -> Value:
    """Reads a plain vector item by item, in case the loop assigns traced values to later items."""
    if type(value) is np.ndarray and value.ndim == 1 and value.dtype.kind in "fc":
        return ((traced_form(value) if TRACED_FORMS else value)[k] for k in range(len(value)))
    return value


class _Operator:
    """The hook for one binary operator."""

    def __init__(self, name: str, instrumented: Substitute) -> None:
        self._instrumented = instrumented
        self._apply = getattr(operator, f"__{name}__")
        self._method = f"__{name}__"
        self._reflected_method = f"__r{name.removeprefix('i')}__"
        self._reflected = getattr(TracedFloat, self._reflected_method, None)

    def __getitem__(self, operands: tuple[Value, Value]) -> Value:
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

    def _in_general(self, operands: tuple[Value, Value]) -> Value:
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
        recorder = None
        if _is_numerical_container(a):
            recorder = recorder_in((b,))
        elif _is_numerical_container(b) and type(a) in (list, tuple):
            recorder = recorder_in(a)
        result = recorder.operate(self._apply, a, b) if recorder else self._apply(a, b)
        # After `a += b`, the variable keeps the user's own array, and not its traced form.
        return operands[0] if result is a else result


class _GetItem:
    """The hook for `container[key]`."""

    def __init__(self, instrumented: Substitute) -> None:
        self._instrumented = instrumented

    def __getitem__(self, operands: tuple[Value, Value]) -> Value:
        container, key = operands
        if type(key) is int and type(container) is np.ndarray and container.base is None:
            return (traced_form(container) if id(container) in TRACED_FORMS else container)[key]
        if TRACED_FORMS:
            container = traced_form(_flat_as_view(container))
            key = key if type(key) is int else map_nested(traced_form, key)
        if (
            type(key) not in LEAF_TYPES
            and _is_numerical_container(container)
            and (recorder := recorder_in((key,)))
        ):
            return recorder.call(operator.getitem, (container, key), {})
        if type(container) not in _COMMON_CONTAINERS:
            method = getattr(type(container), "__getitem__", None)
            if is_users(method):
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
    """The hook for `container[key] = value`."""

    def __getitem__(self, operands: tuple[Value, Value, Value]) -> None:
        value, container, key = operands
        if id(container) in TRACED_FORMS and (traced := registered_form(container)) is not None:
            container = traced
        elif _is_numerical_container(container):
            args = (_flat_as_view(container), key, value)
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
    """The hook for reading the attribute of one name."""

    def __init__(self, instrumented: Substitute, traceable: Substitute, name: str) -> None:
        self._instrumented, self._traceable, self._name = instrumented, traceable, name
        self._class_without_property: type | None = None
        """The last class that had no property of this name. Its instances take a fast path."""

    def __getitem__(self, owner: Value) -> Value:
        if (
            type(owner) is self._class_without_property
            and id(owner) not in TRACED_FORMS
            and type(owner) is not np.ndarray
        ):
            return getattr(owner, self._name)
        if isinstance(owner := traced_form(owner) if TRACED_FORMS else owner, Proxy):
            return self._of_proxy(owner)
        found = getattr(type(owner), self._name, None)
        if type(found) not in (property, functools.cached_property):
            self._class_without_property = type(owner)
        if type(found) is property and is_users(found.fget):
            try:
                return self._instrumented(found.fget)(owner)
            except AttributeError:
                pass  # Python turns to `__getattr__` then
        elif type(found) is functools.cached_property and self._name not in vars(owner):
            owner.__dict__[self._name] = self._traceable(found.func)(owner)
        return getattr(owner, self._name)

    def _of_proxy(self, proxy: Proxy) -> Value:
        try:
            found = getattr(plain_if_stopped(proxy), self._name)
        except FAILURES as error:
            return retry_on_plain_values(proxy.recorder, error, getattr, (proxy, self._name))
        if callable(found) and proxy.recorder.is_running and not isinstance(found, (Proxy, type)):
            return ProxyMethod(proxy, self._name, self._traceable(found))
        return found


class ProxyMethod:
    """A method of a traced value.

    If it fails, as on a keyword that ours lacks, the plain method is called.
    """

    __slots__ = ("_name", "_owner", "_traced")

    def __init__(self, owner: Value, name: str, traced: Value) -> None:
        self._owner, self._name, self._traced = owner, name, traced

    def __call__(self, *args: Value, **kwargs: Value) -> Value:
        owner = plain_if_stopped(self._owner)
        if not isinstance(owner, Proxy):
            return self._call_on(
                owner, *map_nested(plain_if_stopped, args), **map_nested(plain_if_stopped, kwargs)
            )
        try:
            return self._traced(*args, **kwargs)
        except FAILURES as error:
            return retry_on_plain_values(owner.recorder, error, self._call_on, (owner, *args), kwargs)

    def _call_on(self, owner: Value, /, *args: Value, **kwargs: Value) -> Value:
        return getattr(owner, self._name)(*args, **kwargs)


def hooks_with(callee: object, instrumented: Substitute, traceable: Substitute) -> Hooks:
    """Puts together all the hooks that bytecode.py needs."""
    operators = [_Operator(name, instrumented) for name in OPERATOR_NAMES]
    attribute = cache(partial(_Attribute, instrumented, traceable))
    return Hooks(callee, _Operand(), _Iterable(), operators, _GetItem(instrumented), _SetItem(), attribute)
