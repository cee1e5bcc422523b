"""Puts plain values in the place of the traced ones that the function kept: on `self`, in a list, anywhere.

Every traced value refers to its recorder, whose reference count therefore says whether any is left. They are
first sought among what the function can reach, which takes microseconds, and only then in the whole heap.
"""

from __future__ import annotations

import ctypes
import gc
import math
import sys
import threading
import traceback
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from types import CellType, FrameType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np

from trustopt._autodiff.capture.proxies import ATOMS, Proxy, refilled
from trustopt._autodiff.capture.snapshot import names_in
from trustopt._autodiff.capture.twin.codes import is_twin
from trustopt._autodiff.capture.twin.owners import is_users_module, module_of

MOST_VISITS = 20_000
"""Beyond this many objects, a pass over the heap in compiled code is faster."""
MOST_VISITS_HALFWAY = 1000
"""While the function runs, nothing shows that all are found. One that is missed still acts as plain."""


class Leftovers:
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
            if module_of(frame).endswith("capture.session"):
                break
            if is_twin(frame.f_code):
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
        while wanted:
            # The tuple of this call's arguments refers to them too, and is known by its first item.
            holders = [
                found
                for found in gc.get_referrers(visited, *wanted)
                if not (id(found) in visited or found is visited or _starts_with(found, visited))
            ]
            wanted = [found for found in holders if isinstance(found, (tuple, frozenset, Proxy))]
            visited |= {id(found): found for found in (*holders, holders, wanted)}
            for holder in holders:
                if not isinstance(holder, Proxy):
                    self._cleaned(holder, any_class=True)

    def _bare(self, value: Any) -> Any:
        """The plain form of a proxy, or of a tuple that holds one."""
        if isinstance(value, Proxy) and value.recorder is self._recorder:
            self.were_kept = True
            return value.value
        if isinstance(value, (tuple, frozenset)) and not ATOMS.issuperset(map(type, value)):
            parts = [self._bare(part) for part in value]
            if any(new is not old for new, old in zip(parts, value)):
                return refilled(value, parts)
        return value

    def _cleaned(self, holder: Any, any_class: bool = False) -> Iterable[Any]:
        """Replaces what the object holds itself, and gives the objects that it leads to."""
        if isinstance(holder, dict):
            return self._cleaned_dict(holder, list(holder))
        if isinstance(holder, (list, deque)) or (type(holder) is np.ndarray and holder.dtype.hasobject):
            items: Any = holder.flat if isinstance(holder, np.ndarray) else holder
            parts = (
                []
                if _LEAVES.issuperset(map(type, items))
                else list(items[:] if items is not holder else items)
            )
            for k, part in enumerate(parts):
                if (bare := self._bare(part)) is not part:
                    items[k] = parts[k] = bare
            return reversed(parts)
        if isinstance(holder, set):
            changes = [(part, bare) for part in list(holder) if (bare := self._bare(part)) is not part]
            holder.difference_update([part for part, _ in changes])
            holder.update([bare for _, bare in changes])
            return ()
        if isinstance(holder, CellType):
            with suppress(ValueError):  # an empty cell
                holder.cell_contents = self._bare(holder.cell_contents)
                return [holder.cell_contents]
            return ()
        if isinstance(holder, FunctionType):
            names = [name for name in names_in(holder.__code__) if name in holder.__globals__]
            own = self._cleaned_dict(holder.__globals__, names) if _is_users(holder.__module__) else []
            return [*(holder.__closure__ or ()), *own, holder.__dict__, holder.__defaults__]
        if isinstance(holder, (tuple, MethodType, partial)):
            return gc.get_referents(holder)
        if isinstance(holder, ModuleType):
            return [vars(holder)] if _is_users(holder.__name__) else ()
        return self._cleaned_object(holder, any_class)

    def _cleaned_dict(self, holder: dict[Any, Any], keys: list[Any]) -> list[Any]:
        values = [holder.get(key) for key in keys]
        for key, value in zip(keys, values):
            if type(key) is not str and (bare_key := self._bare(key)) is not key:
                del holder[key]
                holder[bare_key] = self._bare(value)
            elif type(value) not in _LEAVES and (bare := self._bare(value)) is not value:
                holder[key] = bare
        return [self._bare(value) for value in values]

    def _cleaned_object(self, holder: Any, any_class: bool) -> Iterable[Any]:
        is_class = isinstance(holder, type)
        kind = holder if is_class else type(holder)
        package = str(kind.__module__).partition(".")[0]
        if isinstance(holder, Proxy) or not (
            any_class or package in ("types", "trustopt") or _is_users(package)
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
                        slot.__set__(holder, self._bare(slot.__get__(holder)))
                        found.append(slot.__get__(holder))
        if type(found[1]) is dict:
            found[1:2] = self._cleaned_dict(found[1], list(found[1]))
        return found


_LEAVES = ATOMS - {np.ndarray}


def _starts_with(found: object, first: object) -> bool:
    return type(found) is tuple and found[0] is first


def _is_users(module: object) -> bool:
    return not isinstance(module, str) or is_users_module(module)
