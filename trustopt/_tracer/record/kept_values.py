"""Puts plain values in the place of the traced ones that the function kept: on `self`, in a list, anywhere.

Every traced value refers to its recorder, so the recorder's reference count says whether any is left. They
are first sought among the objects nearest to the function, which takes microseconds. Only if some remain, and
are no garbage, is the search widened, in the end to the whole heap.
"""

from __future__ import annotations

import builtins
import ctypes
import gc
import math
import sys
import threading
from collections import deque
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from types import CellType, FrameType, FunctionType, MemberDescriptorType, MethodType, ModuleType

import numpy as np

from trustopt._tracer.instrument.code_cache import is_instrumented
from trustopt._tracer.instrument.user_code import is_users_module
from trustopt._tracer.record.locations import frames_of_recording
from trustopt._tracer.record.snapshot import names_in
from trustopt._tracer.values.contracts import Value
from trustopt._tracer.values.proxies import LEAF_TYPES, Proxy, rebuilt

NEAREST_OBJECTS = 200
"""A function that stores a value nearly always does so within this many objects, such as on `self`."""
MAX_OBJECTS_SEARCHED = 20_000
"""Beyond this many objects, a pass over the heap in compiled code is faster."""
MAX_OBJECTS_WHILE_RUNNING = 1000
"""A lower limit, since the reference count cannot tell when to stop while the function runs.

A traced value that is missed still acts as a plain one.
"""
NEWEST_ENTRIES = 1000
"""Only this many entries at the end of a container are searched. A longer one holds data or a history."""
MAX_TUPLE_DEPTH = 20
"""Ends the search in a linked list of tuples."""
_IMMUTABLE: tuple[Value, ...] = (tuple, frozenset, getattr(builtins, "frozendict", tuple))


class KeptValues:
    """Finds and replaces the traced values of one recording."""

    def __init__(self, recorder: object, fun: object) -> None:
        self._recorder, self._fun, self._thread = recorder, fun, threading.get_ident()
        self._own_references = math.inf
        self.were_kept = False
        """Whether the function stored a traced value anywhere."""

    def begin(self) -> None:
        """Counts the recorder's references before any traced value exists.

        Those must then stay as they are.
        """
        self._own_references = self._references()

    def _references(self) -> int:
        return sys.getrefcount(self._recorder) if hasattr(sys, "getrefcount") else 0

    def _are_left(self) -> bool:
        return self._references() > self._own_references

    def replace(self) -> None:
        """Replaces them all, once the function has ended.

        One in a suspended generator stays, and acts as plain.
        """
        if self._are_left():
            self._search_from([self._fun], NEAREST_OBJECTS)
        if self._are_left():
            gc.collect(0)  # the collector was paused, so the recording's garbage is all young
        if self._are_left():
            self._search_from([self._fun], MAX_OBJECTS_SEARCHED)
        if self._are_left():
            self._search_the_heap()

    def replace_in_running_function(self) -> bool:
        """Replaces what it can when a recording stops halfway, local variables too.

        Returns False, having done nothing, if the function's frames belong to another thread.
        """
        if threading.get_ident() != self._thread:
            return False
        self._search_from([self._fun], MAX_OBJECTS_WHILE_RUNNING)
        were_kept, variables = self.were_kept, []
        for frame in frames_of_recording():
            if is_instrumented(frame.f_code):
                variables += self._cleaned_frame(frame)
        self._search_from(variables, MAX_OBJECTS_WHILE_RUNNING)
        self.were_kept = were_kept  # Local variables do not outlast the call.
        return True

    def _cleaned_frame(self, frame: FrameType) -> list[Value]:
        """Replaces the frame's traced local variables, as a debugger would. Returns the values of all."""
        variables = frame.f_locals
        changes = {name: new for name, old in variables.items() if (new := self._plain_form(old)) is not old}
        variables.update(changes)
        if changes and sys.version_info < (3, 13):  # There `f_locals` is a copy.
            ctypes.pythonapi.PyFrame_LocalsToFast(ctypes.py_object(frame), ctypes.c_int(0))
        return list(variables.values())

    def _search_from(self, roots: list[Value], max_objects: int) -> None:
        """Cleans the objects that the roots lead to, the nearest first."""
        pending, visited = deque(roots), {id(root): root for root in roots}
        while pending and len(visited) < max_objects and self._are_left():
            for child in self._cleaned(pending.popleft()):
                if type(child) not in _HOLD_NO_OBJECTS and id(child) not in visited:
                    visited[id(child)] = child
                    pending.append(child)

    def _search_the_heap(self) -> None:
        """Asks the garbage collector who holds the traced values, and cleans each holder.

        A tuple cannot be changed, so the search goes on to whoever holds the tuple.
        """
        wanted: list[Value] = [
            found for found in gc.get_referrers(self._recorder) if isinstance(found, Proxy)
        ]
        visited: dict[int, Value] = {id(wanted): wanted}
        for _ in range(MAX_TUPLE_DEPTH):
            if not wanted:
                break
            # The tuple of this call's arguments refers to them too, and is known by its first item.
            holders = [
                found
                for found in gc.get_referrers(visited, *wanted)
                if not (id(found) in visited or found is visited or _starts_with(found, visited))
            ]
            wanted = [found for found in holders if isinstance(found, (*_IMMUTABLE, Proxy))]
            visited |= {id(found): found for found in (*holders, holders, wanted)}
            for holder in holders:
                if not isinstance(holder, Proxy):
                    self._cleaned(holder, thorough=True)

    def _plain_form(self, value: Value, depth: int = MAX_TUPLE_DEPTH) -> Value:
        """Returns the plain value of one of our proxies, or a plain copy of a tuple that holds any."""
        if isinstance(value, Proxy) and value.recorder is self._recorder:
            self.were_kept = True
            return value.value
        if depth and isinstance(value, _IMMUTABLE) and len(value) < MAX_OBJECTS_SEARCHED:
            before = list(value.items() if isinstance(value, Mapping) else value)
            if not LEAF_TYPES.issuperset(map(type, before)):
                parts = [self._plain_form(part, depth - 1) for part in before]
                if any(new is not old for new, old in zip(parts, before)):
                    return rebuilt(value, parts)
        return value

    def _cleaned(self, holder: Value, thorough: bool = False) -> Iterable[Value]:
        """Replaces the traced values that the object itself holds, and returns the objects that it leads to.

        Unless `thorough`, it looks only at a container's newest entries, and only into the user's objects.
        """
        if isinstance(holder, FunctionType):
            return self._cleaned_function(holder)
        newest = None if thorough else NEWEST_ENTRIES
        if isinstance(holder, dict):
            return self._cleaned_dict(holder, list(islice(dict.__reversed__(holder), newest)))
        if isinstance(holder, (list, deque)):
            return self._cleaned_sequence(holder, list(islice(reversed(holder), newest)), len(holder))
        if type(holder) is np.ndarray and holder.dtype.hasobject:
            return self._cleaned_sequence(holder.flat, list(holder.ravel()[::-1][:newest]), holder.size)
        if isinstance(holder, set):
            changes = [
                (part, new)
                for part in list(islice(holder, newest))
                if (new := self._plain_form(part)) is not part
            ]
            holder.difference_update([part for part, _ in changes])
            holder.update([new for _, new in changes])
            return ()
        if isinstance(holder, CellType):
            with suppress(ValueError):  # an empty cell
                if (new := self._plain_form(old := holder.cell_contents)) is not old:
                    holder.cell_contents = new
                return [new]
            return ()
        if isinstance(holder, (tuple, MethodType, partial)):
            return gc.get_referents(holder)[:newest]
        if isinstance(holder, ModuleType):
            return [vars(holder)] if _is_users(holder.__name__) else ()
        return self._cleaned_object(holder, thorough)

    def _cleaned_function(self, function: FunctionType) -> list[Value]:
        """Cleans the globals that a function of the user's names."""
        found: list[Value] = list(function.__closure__ or ())
        if _is_users(function.__module__):
            scope = function.__globals__
            found += self._cleaned_dict(
                scope, [name for name in names_in(function.__code__) if name in scope]
            )
        return [*found, function.__dict__, function.__defaults__]

    def _cleaned_sequence(self, holder: Value, from_the_end: list[Value], length: int) -> list[Value]:
        if _HOLD_NO_OBJECTS.issuperset(map(type, from_the_end)):
            return []
        parts = [self._plain_form(part) for part in from_the_end]
        for k, old, new in zip(range(length - 1, -1, -1), from_the_end, parts):
            with suppress(IndexError):
                if new is not old and holder[k] is old:  # Another thread may have moved it.
                    holder[k] = new
        return parts

    def _cleaned_dict(self, holder: dict[Value, Value], keys: list[Value]) -> list[Value]:
        values = []
        for key in keys:
            value = holder.get(key)
            values.append(new := value if type(value) in _STAY_AS_THEY_ARE else self._plain_form(value))
            if type(key) is not str and (new_key := self._plain_form(key)) is not key:
                del holder[key]
                holder[new_key] = new
            elif new is not value:
                holder[key] = new
        return values

    def _cleaned_object(self, holder: Value, thorough: bool) -> Iterable[Value]:
        """Cleans the attributes and slots of an instance, or the attributes of a class."""
        is_class = isinstance(holder, type)
        kind = holder if is_class else type(holder)
        package = str(kind.__module__).partition(".")[0]
        # Our wrappers lead to the user's function. Our classes and the tracer's own state lead nowhere.
        is_a_wrapper = package == "trustopt" and not (is_class or "._tracer." in kind.__module__)
        may_hold_any = thorough or package == "types" or is_a_wrapper or _is_users(package)
        if isinstance(holder, Proxy) or not may_hold_any:
            return ()
        if is_class:
            for name, value in list(vars(kind).items()):
                if type(value) not in _STAY_AS_THEY_ARE and (new := self._plain_form(value)) is not value:
                    setattr(kind, name, new)
            return [*vars(kind).values(), *kind.__bases__]
        found: list[Value] = []
        for base in kind.__mro__:
            for slot in vars(base).values() if "__slots__" in vars(base) else ():
                if type(slot) is MemberDescriptorType:
                    with suppress(AttributeError):  # an empty slot
                        if (new := self._plain_form(old := slot.__get__(holder))) is not old:
                            slot.__set__(holder, new)
                        found.append(new)
        attributes = getattr(holder, "__dict__", None)
        if type(attributes) is dict:
            return [kind, *self._cleaned_dict(attributes, list(attributes)), *found]
        return [kind, attributes, *found]


_HOLD_NO_OBJECTS = LEAF_TYPES - {np.ndarray}
"""An array is left out, since it may be one of objects."""
_STAY_AS_THEY_ARE = LEAF_TYPES | {FunctionType, ModuleType, type, property, dict, list}
"""Common types that are neither traced nor rebuilt. This test is faster than `_plain_form`."""


def _starts_with(found: object, first: object) -> bool:
    return type(found) is tuple and found[0] is first


def _is_users(module: object) -> bool:
    return not isinstance(module, str) or is_users_module(module)
