"""Undoes what a call of the user's function did to its data, where the call could not run to its end.

A tracer of autograd, JAX or PyTorch raises in the middle of the function, and nothing can resume it there.
Data that it meant to put back would stay changed, and a lock would stay held. So what the function can reach
through its closure, its globals and its objects is noted beforehand, up to a limit.
"""

from __future__ import annotations

import gc
import operator
import sys
import threading
import traceback
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from functools import cache, partial
from itertools import islice
from types import CellType, CodeType, FrameType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from trustopt._tracer.instrument.user_code import (
    is_installed,
    is_users,
    is_users_frame,
    is_users_module,
    module_of,
)
from trustopt._tracer.process import with_cleanup
from trustopt._tracer.values.proxies import LEAF_TYPES

T = TypeVar("T")


class Limits(NamedTuple):
    objects: int
    bytes: int
    """Of all the arrays that are copied."""


BRIEF = Limits(150, 2**18)
"""For a recording, which seldom needs its snapshot. This takes a few percent of the shortest one."""
THOROUGH = Limits(3000, 2**27)
"""For another library's tracer, which often fails, and costs far more than this."""
NO_ARRAYS = Limits(THOROUGH.objects, 0)
"""Enough to remove tracers, which no array of numbers can hold."""

_FOLLOWED_ITEMS = 32
"""A longer list holds data or a history, and only its first items are searched for further objects."""
_COPIED_ITEMS = 10_000
"""Of a longer container only the length is noted."""
_TRACER_DEPTH = 4
"""How deep a tracer is sought in a new entry, such as a dict of tuples."""
_PLAIN_HOLDERS = {"argparse", "torch", "types"}
"""Besides the user's own classes, those of these packages keep the user's data as attributes."""
_LEAVES = LEAF_TYPES - {np.ndarray} | {type(len), np.ufunc, type(np.sum)}
_LOCK, _REENTRANT_LOCK = type(threading.Lock()), type(threading.RLock())
_AWAITING_A_RESULT = (threading.Thread.join.__code__, Future.result.__code__)
_ABSENT = object()


def attempted(fun: Callable[[Any], object], x: Any, attempt: Callable[[], T], limits: Limits = THOROUGH) -> T:
    """`attempt()`, which traces fun at x. If it fails, fun's data end as after a plain call at x."""
    snapshot = Snapshot(fun, limits)
    try:
        return attempt()
    except Exception:
        snapshot.replace_by_a_plain_call(fun, x)
        raise
    except BaseException:
        snapshot.restore_arrays_and_locks()
        raise


def without_tracers(fun: object, is_tracer: Callable[[Any], bool], call: Callable[[], T]) -> T:
    """`call()`, which runs fun on tracers. Those that it stores are removed. A plain call stores values."""
    snapshot = Snapshot(fun, NO_ARRAYS)
    return with_cleanup(lambda: snapshot.remove_tracers(is_tracer), call)


class Snapshot:
    def __init__(self, fun: object, limits: Limits = THOROUGH) -> None:
        self._bytes_left = limits.bytes
        self._arrays: list[tuple[Any, Any]] = []
        self._tensors: list[tuple[Any, Any, Any]] = []
        """Each with the memory that it had, which an assignment to `.data` replaces, and a copy of that."""
        self._free_locks: list[Any] = []
        self._sequences: list[tuple[Any, int, list[Any] | None]] = []
        """Lists, deques and sets, with their lengths and items."""
        self._dicts: list[tuple[dict[Any, Any], dict[Any, Any]]] = []
        self._variables: list[tuple[Any, str, Any]] = []
        """Cells, modules and classes, with a name and its value. A function's globals come as a dict."""
        self._names = {"__call__"}
        """Those that the functions met so far mention. Only these are followed in a class or a module."""
        self._namespaces: list[tuple[Any, set[str]]] = []
        self._walk(fun, limits.objects)

    def _walk(self, fun: object, most_objects: int) -> None:
        pending, visited = deque([fun]), dict[int, object]()
        while len(visited) < most_objects:
            if not pending:
                pending.extend(self._mentioned_members())
                if not pending:
                    return
            found = pending.popleft()
            if type(found) not in _LEAVES and id(found) not in visited:
                visited[id(found)] = found
                with suppress(Exception):  # An object that cannot be inspected must not end the run.
                    pending.extend(self._note(found))

    def _mentioned_members(self) -> list[Any]:
        found = []
        for owner, followed in self._namespaces:
            members = vars(owner)
            for name in self._names.intersection(members) - followed:
                followed.add(name)
                self._variables.append((owner, name, members[name]))
                found.append(members[name])
        return found

    def _note(self, found: Any) -> Iterable[Any]:
        """Notes the object's state, and gives the objects that it leads to."""
        kind = type(found)
        if kind is FunctionType:
            return self._note_function(found)
        if kind is CellType:
            contents = gc.get_referents(found)
            self._variables += [(found, "cell_contents", value) for value in contents]
            return contents
        if issubclass(kind, np.ndarray):
            if not found.dtype.hasobject and self._has_room_for(found.nbytes):
                self._arrays.append((np.asarray(found), np.array(found)))
            return ()
        if issubclass(kind, dict):
            if len(found) > _COPIED_ITEMS:
                return ()
            self._dicts.append((found, saved := dict(found)))
            return saved.values()
        if issubclass(kind, (list, deque, set)):
            items = list(found) if len(found) <= _COPIED_ITEMS else None
            self._sequences.append((found, len(found), items))
            return islice(items or (), _FOLLOWED_ITEMS)
        if issubclass(kind, tuple):
            return islice(found, _FOLLOWED_ITEMS)
        if kind in (MethodType, partial, property, staticmethod, classmethod):
            return gc.get_referents(found)
        if issubclass(kind, (type, ModuleType)):
            if _is_users_name(found.__name__ if kind is ModuleType else getattr(found, "__module__", "")):
                self._namespaces.append((found, set()))
                return getattr(found, "__bases__", ())
            return ()
        return self._note_object(found)

    def _note_function(self, function: FunctionType) -> Iterable[Any]:
        leads: list[Any] = [*(function.__closure__ or ()), *(function.__defaults__ or ())]
        if is_users(function):
            names, scope = names_in(function.__code__), function.__globals__
            self._names |= names
            for name in names:
                if name in scope:
                    self._variables.append((scope, name, scope[name]))
                    leads.append(scope[name])
            leads.append(function.__dict__)
        return leads

    def _note_object(self, found: Any) -> Iterable[Any]:
        kind = type(found)
        if kind is _LOCK or kind is _REENTRANT_LOCK:
            if not _is_held(found):
                self._free_locks.append(found)
            return ()
        package = _package_of(kind)
        if package == "trustopt":  # Our wrappers lead to the user's function. The run's own state must stay.
            return getattr(found, "__dict__", {}).values() if callable(found) else ()
        if issubclass(kind, getattr(sys.modules.get("torch"), "Tensor", ())):
            is_dense = found.layout is sys.modules["torch"].strided and not found.is_inference()
            is_dense = is_dense and not found.is_meta and 0 not in found.stride()
            if is_dense and self._has_room_for(found.nbytes):
                self._tensors.append((found, found.detach(), found.detach().clone()))
            return ()
        if package in _PLAIN_HOLDERS or is_users_module(package):
            return (kind, vars(found)) if kind.__dictoffset__ else (kind, *gc.get_referents(found))
        return gc.get_referents(found) if package == "jaxlib" or package == "functools" else ()

    def _has_room_for(self, size: int) -> bool:
        fits = 0 < size <= self._bytes_left
        self._bytes_left -= size * fits
        return fits

    def replace_by_a_plain_call(self, fun: Callable[[Any], object], x: Any) -> None:
        """Undoes a call that broke off. If it had any effect, a plain one follows, so that counts add up."""
        if self.restore():
            with suppress(Exception):  # The run's own calls report the function's errors.
                fun(x.copy())

    def restore(self) -> bool:
        """Puts everything back, unless other threads might have made the changes. Whether there were any."""
        if not _is_the_only_thread():
            return False
        return self.restore_arrays_and_locks() | self._restore_entries(lambda value: True)

    def restore_arrays_and_locks(self) -> bool:
        """For an interrupt, after which the user's counts and histories should show the call."""
        if not _is_the_only_thread():
            return False
        held = [lock for lock in self._free_locks if _is_held(lock)]
        for lock in held:
            lock.release()
        changes = [_restore_array(*pair) for pair in self._arrays]
        changes += [_restore_tensor(*entry) for entry in self._tensors]
        return any(changes) or bool(held)

    def remove_tracers(self, is_tracer: Callable[[Any], bool]) -> bool:
        """Takes back each new entry that holds a tracer. Whether there was one."""
        return self._restore_entries(partial(_holds, is_tracer, _TRACER_DEPTH))

    def _restore_entries(self, is_unwanted: Callable[[Any], bool]) -> bool:
        changes = [_restore_sequence(*entry, is_unwanted) for entry in self._sequences]
        changes += [_restore_dict(*entry, is_unwanted) for entry in self._dicts]
        changes += [_restore_variable(*entry, is_unwanted) for entry in self._variables]
        return any(changes)


def _restore_array(array: Any, saved: Any) -> bool:
    has_changed = array.shape == saved.shape and array.tobytes() != saved.tobytes() and array.flags.writeable
    if has_changed:
        array[...] = saved
    return has_changed


def _restore_tensor(tensor: Any, memory: Any, saved: Any) -> bool:
    has_moved = tensor.data_ptr() != memory.data_ptr()
    if has_moved:
        tensor.data = memory
    has_changed = not memory.isclose(saved, 0, 0, equal_nan=True).all()
    if has_changed:
        memory.copy_(saved)
    return has_moved or has_changed


def _restore_sequence(
    holder: Any, length: int, saved: list[Any] | None, is_unwanted: Callable[[Any], bool]
) -> bool:
    if saved is None:
        added = holder[length:] if isinstance(holder, list) else []
        kept = [item for item in added if not is_unwanted(item)]
        if len(kept) < len(added):
            holder[length : length + len(added)] = kept
        return len(kept) < len(added)
    items = list(holder)
    if len(items) == length and all(map(operator.is_, items, saved)):
        return False
    old = set(map(id, saved))
    if not (is_unwanted(_ABSENT) or any(id(item) not in old and is_unwanted(item) for item in items)):
        return False
    if not is_unwanted(_ABSENT) and len(items) > length:  # Other threads may have added entries of their own.
        saved = [item for item in items if id(item) in old or not is_unwanted(item)]
    if isinstance(holder, list):
        holder[: len(items)] = saved
    else:
        holder.clear()
        (holder.update if isinstance(holder, set) else holder.extend)(saved)
    return True


def _restore_dict(holder: dict[Any, Any], saved: dict[Any, Any], is_unwanted: Callable[[Any], bool]) -> bool:
    now = dict(holder)
    changed = [key for key in now | saved if now.get(key, _ABSENT) is not saved.get(key, _ABSENT)]
    unwanted = [key for key in changed if is_unwanted(now.get(key, _ABSENT))]
    for key in unwanted:
        if key in saved:
            holder[key] = saved[key]
        else:
            holder.pop(key, None)
    return bool(unwanted)


def _restore_variable(owner: Any, name: str, saved: Any, is_unwanted: Callable[[Any], bool]) -> bool:
    if type(owner) is CellType:
        now = next(iter(gc.get_referents(owner)), _ABSENT)
    else:
        now = (owner if isinstance(owner, dict) else vars(owner)).get(name, _ABSENT)
    if now is saved or not is_unwanted(now):
        return False
    (operator.setitem if isinstance(owner, dict) else setattr)(owner, name, saved)
    return True


def _holds(is_tracer: Callable[[Any], bool], depth: int, value: Any) -> bool:
    if is_tracer(value):
        return True
    kind = type(value)
    package = _package_of(kind)
    is_container = (
        issubclass(kind, (list, tuple, dict, deque)) or package == "types" or is_users_module(package)
    )
    if not (depth and is_container) or issubclass(kind, type):
        return False
    return any(_holds(is_tracer, depth - 1, part) for part in gc.get_referents(value))


def _is_held(lock: Any) -> bool:
    return lock.locked() if type(lock) is _LOCK else lock._is_owned()


def _is_the_only_thread() -> bool:
    """Whether no other thread might be changing the function's data."""
    others = [frame for thread, frame in sys._current_frames().items() if thread != threading.get_ident()]
    return not any(map(_may_change_data, others))


def _may_change_data(innermost: FrameType) -> bool:
    """Whether the thread is in a solve, or runs the user's own code and is not just waiting for a result."""
    frames = [frame for frame, _ in traceback.walk_stack(innermost)]
    if any(module_of(frame).startswith("trustopt.") for frame in frames):
        return True
    if any(frame.f_code in _AWAITING_A_RESULT for frame in frames):
        return False
    # The threads of a notebook's kernel run installed code.
    return any(is_users_frame(frame) and not is_installed(frame.f_code.co_filename) for frame in frames)


def _package_of(kind: type) -> str:
    return _package(str(kind.__module__))


@cache
def _package(module: str) -> str:
    return module.partition(".")[0]


def _is_users_name(module: object) -> bool:
    return isinstance(module, str) and is_users_module(module)


def names_in(code: CodeType) -> frozenset[str]:
    """The globals and attributes that the code mentions, or a function that it defines."""
    return frozenset(code.co_names).union(*[names_in(c) for c in code.co_consts if type(c) is CodeType])
