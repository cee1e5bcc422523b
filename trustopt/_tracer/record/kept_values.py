"""Puts plain values in the place of the traced ones that the function kept: on `self`, in a list, anywhere.

Every traced value refers to its recorder, whose reference count therefore says whether any is left. They are
first sought among what the function can reach, which takes microseconds, and only then in the whole heap.
"""

from __future__ import annotations

import builtins
import ctypes
import gc
import math
import sys
import threading
import traceback
from collections import deque
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from types import CellType, FrameType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np

from trustopt._tracer.instrument.code_cache import is_instrumented
from trustopt._tracer.instrument.user_code import is_users_module, module_of
from trustopt._tracer.record.snapshot import names_in
from trustopt._tracer.values.proxies import LEAF_TYPES, Proxy, rebuilt

MOST_VISITS = 20_000
"""Beyond this many objects, a pass over the heap in compiled code is faster."""
MOST_VISITS_HALFWAY = 1000
"""While the function runs, nothing shows that all are found. One that is missed still acts as plain."""
NEWEST_ENTRIES = 1000
"""A long container holds data, or a history to whose end the function adds."""
DEEPEST_TUPLE = 20
"""It ends the search in a linked list of tuples."""
_IMMUTABLE: tuple[Any, ...] = (tuple, frozenset, getattr(builtins, "frozendict", tuple))


class KeptValues:
    def __init__(self, recorder: object, fun: object) -> None:
        self._recorder, self._fun, self._thread = recorder, fun, threading.get_ident()
        self._own_references = math.inf
        self.were_kept = False

    def begin(self) -> None:
        """Call it before any traced value exists. Other references to the recorder must stay as they are."""
        self._own_references = self._references()

    def _references(self) -> int:
        return sys.getrefcount(self._recorder) if hasattr(sys, "getrefcount") else 0

    def _are_left(self) -> bool:
        return self._references() > self._own_references

    def replace(self) -> None:
        """For a function that has ended. A value in a suspended generator stays, and acts as plain."""
        if self._are_left():
            self._search_from([self._fun], MOST_VISITS)
        if self._are_left():
            gc.collect(0)  # the collector was paused, so the recording's garbage is all young
        if self._are_left():
            self._search_the_heap()

    def replace_in_running_function(self) -> bool:
        """For a recording that stops halfway. False if the function's frames belong to another thread."""
        if threading.get_ident() != self._thread:
            return False
        self._search_from([self._fun], MOST_VISITS_HALFWAY)
        were_kept, variables = self.were_kept, []
        for frame, _ in traceback.walk_stack(sys._getframe()):
            if module_of(frame).endswith("record.session"):
                break
            if is_instrumented(frame.f_code):
                variables += self._cleaned_frame(frame)
        self._search_from(variables, MOST_VISITS_HALFWAY)
        self.were_kept = were_kept  # Local variables do not outlast the call.
        return True

    def _cleaned_frame(self, frame: FrameType) -> list[Any]:
        """Replaces local variables, as a debugger does, and gives their values."""
        variables = frame.f_locals
        changes = {name: bare for name, old in variables.items() if (bare := self._bare(old)) is not old}
        variables.update(changes)
        if changes and sys.version_info < (3, 13):  # There `f_locals` is a copy.
            ctypes.pythonapi.PyFrame_LocalsToFast(ctypes.py_object(frame), ctypes.c_int(0))
        return list(variables.values())

    def _search_from(self, roots: list[Any], most_visits: int) -> None:
        pending, visited = deque(roots), {id(root): root for root in roots}
        while pending and len(visited) < most_visits and self._are_left():
            for child in self._cleaned(pending.popleft()):
                if type(child) not in _LEAVES and id(child) not in visited:
                    visited[id(child)] = child
                    pending.append(child)

    def _search_the_heap(self) -> None:
        wanted: list[Any] = [found for found in gc.get_referrers(self._recorder) if isinstance(found, Proxy)]
        visited: dict[int, Any] = {id(wanted): wanted}
        for _ in range(DEEPEST_TUPLE):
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

    def _bare(self, value: Any, depth: int = DEEPEST_TUPLE) -> Any:
        """The plain form of a proxy, or of a tuple that holds one."""
        if isinstance(value, Proxy) and value.recorder is self._recorder:
            self.were_kept = True
            return value.value
        if depth and isinstance(value, _IMMUTABLE) and len(value) < MOST_VISITS:
            before = list(value.items() if isinstance(value, Mapping) else value)
            if not LEAF_TYPES.issuperset(map(type, before)):
                parts = [self._bare(part, depth - 1) for part in before]
                if any(new is not old for new, old in zip(parts, before)):
                    return rebuilt(value, parts)
        return value

    def _cleaned(self, holder: Any, thorough: bool = False) -> Iterable[Any]:
        """Replaces what the object holds itself, and gives the objects that it leads to.

        Unless `thorough`, it looks only at a container's newest entries, and only into the user's objects.
        """
        newest = None if thorough else NEWEST_ENTRIES
        if isinstance(holder, dict):
            return self._cleaned_dict(holder, list(islice(dict.__reversed__(holder), newest)))
        if isinstance(holder, (list, deque)):
            return self._cleaned_sequence(holder, list(islice(reversed(holder), newest)), len(holder))
        if type(holder) is np.ndarray and holder.dtype.hasobject:
            return self._cleaned_sequence(holder.flat, list(holder.ravel()[::-1][:newest]), holder.size)
        if isinstance(holder, set):
            changes = [
                (part, bare)
                for part in list(islice(holder, newest))
                if (bare := self._bare(part)) is not part
            ]
            holder.difference_update([part for part, _ in changes])
            holder.update([bare for _, bare in changes])
            return ()
        if isinstance(holder, CellType):
            with suppress(ValueError):  # an empty cell
                if (bare := self._bare(old := holder.cell_contents)) is not old:
                    holder.cell_contents = bare
                return [bare]
            return ()
        if isinstance(holder, FunctionType):
            names = [name for name in names_in(holder.__code__) if name in holder.__globals__]
            own = self._cleaned_dict(holder.__globals__, names) if _is_users(holder.__module__) else []
            return [*(holder.__closure__ or ()), *own, holder.__dict__, holder.__defaults__]
        if isinstance(holder, (tuple, MethodType, partial)):
            return gc.get_referents(holder)[:newest]
        if isinstance(holder, ModuleType):
            return [vars(holder)] if _is_users(holder.__name__) else ()
        return self._cleaned_object(holder, thorough)

    def _cleaned_sequence(self, holder: Any, from_the_end: list[Any], length: int) -> list[Any]:
        if _LEAVES.issuperset(map(type, from_the_end)):
            return []
        parts = [self._bare(part) for part in from_the_end]
        for k, old, bare in zip(range(length - 1, -1, -1), from_the_end, parts):
            with suppress(IndexError):
                if bare is not old and holder[k] is old:  # Another thread may have moved it.
                    holder[k] = bare
        return parts

    def _cleaned_dict(self, holder: dict[Any, Any], keys: list[Any]) -> list[Any]:
        values = [holder.get(key) for key in keys]
        for key, value in zip(keys, values):
            if type(key) is not str and (bare_key := self._bare(key)) is not key:
                del holder[key]
                holder[bare_key] = self._bare(value)
            elif type(value) not in _LEAVES and (bare := self._bare(value)) is not value:
                holder[key] = bare
        return [self._bare(value) for value in values]

    def _cleaned_object(self, holder: Any, thorough: bool) -> Iterable[Any]:
        is_class = isinstance(holder, type)
        kind = holder if is_class else type(holder)
        package = str(kind.__module__).partition(".")[0]
        if isinstance(holder, Proxy) or not (
            thorough or package in ("types", "trustopt") or _is_users(package)
        ):
            return ()
        if is_class:
            for name, value in list(vars(kind).items()):
                if (bare := self._bare(value)) is not value:
                    setattr(kind, name, bare)
            return [*vars(kind).values(), *kind.__bases__]
        found = [kind, getattr(holder, "__dict__", None)]
        for base in kind.__mro__:
            for slot in vars(base).values() if "__slots__" in vars(base) else ():
                if type(slot) is MemberDescriptorType:
                    with suppress(AttributeError):  # an empty slot
                        if (bare := self._bare(old := slot.__get__(holder))) is not old:
                            slot.__set__(holder, bare)
                        found.append(bare)
        if type(found[1]) is dict:
            found[1:2] = self._cleaned_dict(found[1], list(found[1]))
        return found


_LEAVES = LEAF_TYPES - {np.ndarray}


def _starts_with(found: object, first: object) -> bool:
    return type(found) is tuple and found[0] is first


def _is_users(module: object) -> bool:
    return not isinstance(module, str) or is_users_module(module)
