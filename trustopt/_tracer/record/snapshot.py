"""Undoes what a call of the user's function did to its data, if the call could not run to its end.

A tracer of autograd, JAX or PyTorch raises in the middle of the function, and nothing can resume it there.
Data that the function meant to put back would stay changed, and a lock would stay held. So the state of all
that it can reach through its closure, its globals and its objects is noted beforehand, up to a limit.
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
from functools import cache, cached_property, partial
from itertools import islice
from types import CellType, CodeType, FrameType, FunctionType, MethodType, ModuleType
from typing import NamedTuple, TypeVar

import numpy as np

from trustopt._tracer.instrument.user_code import (
    is_installed,
    is_users,
    is_users_frame,
    is_users_module,
    module_of,
)
from trustopt._tracer.process import with_cleanup
from trustopt._tracer.purity import is_pure
from trustopt._tracer.values.contracts import Value
from trustopt._tracer.values.proxies import LEAF_TYPES

T = TypeVar("T")


class Limits(NamedTuple):
    """How much a snapshot may cover. The objects nearest to the function come first."""

    objects: int
    bytes: int
    """Of all the arrays that are copied."""


BRIEF = Limits(150, 2**27)
"""For a recording, which seldom needs its snapshot. Its objects take a few percent of the shortest one."""
THOROUGH = Limits(3000, 2**27)
"""For another library's tracer, which often fails, and costs far more than this."""
NO_ARRAYS = Limits(THOROUGH.objects, 0)
"""Enough to remove tracers, which no array of numbers can hold."""

_FOLLOWED_ITEMS = 32
"""A longer list holds data or a history, and only its first items are searched for further objects."""
_COPIED_ITEMS = 10_000
"""Of a longer container only the length is noted."""
_SLOW_TO_COPY = 2**21
"""Copying this many bytes takes longer than finding out whether the function could change them."""
_TRACER_DEPTH = 4
"""How deep a tracer is sought in a new entry, such as a dict of tuples."""
_DATA_HOLDING_PACKAGES = {"argparse", "torch", "types"}
"""Besides the user's own classes, those of these packages keep the user's data as attributes."""
_STATELESS_TYPES = LEAF_TYPES - {np.ndarray} | {type(len), np.ufunc, type(np.sum)}
_LOCK, _REENTRANT_LOCK = type(threading.Lock()), type(threading.RLock())
_AWAITING_A_RESULT = (threading.Thread.join.__code__, Future.result.__code__)
"""A thread that runs one of these only waits, and changes no data."""
_ABSENT = object()
"""Stands for the value of a key or a variable that does not exist."""


def attempted(
    fun: Callable[[Value], object], x: Value, attempt: Callable[[], T], limits: Limits = THOROUGH
) -> T:
    """Runs `attempt`, which traces fun at x. If that fails, fun's data end as after a plain call at x."""
    snapshot = Snapshot(fun, limits)
    try:
        return attempt()
    except Exception:
        snapshot.replace_by_a_plain_call(fun, x)
        raise
    except BaseException:
        snapshot.restore_arrays_and_locks()
        raise


def without_tracers(fun: object, is_tracer: Callable[[Value], bool], call: Callable[[], T]) -> T:
    """Runs `call`, which traces fun, and then removes the tracers that fun stored.

    Nothing is put in their place, since the plain call at the same x stores the real values.
    """
    snapshot = Snapshot(fun, NO_ARRAYS)
    return with_cleanup(lambda: snapshot.remove_tracers(is_tracer), call)


class Snapshot:
    """The state of the arrays, containers, variables and locks that a function can reach."""

    def __init__(self, fun: object, limits: Limits = THOROUGH) -> None:
        self._fun, self._bytes_left = fun, limits.bytes
        self._arrays: list[tuple[np.ndarray, np.ndarray]] = []
        """Each with a copy."""
        self._tensors: list[tuple[Value, Value, Value]] = []
        """Each with the memory that it had, which an assignment to `.data` replaces, and a copy of that."""
        self._frames: list[tuple[Value, Value]] = []
        """Data frames and series of pandas, each with a copy."""
        self._free_locks: list[Value] = []
        self._sequences: list[tuple[Value, int, list[Value] | None]] = []
        """Lists, deques and sets, with their lengths and items."""
        self._dicts: list[tuple[dict[Value, Value], dict[Value, Value]]] = []
        self._variables: list[tuple[Value, str, Value]] = []
        """Cells, modules and classes, with a name and its value. A function's globals come as a dict."""
        self._names = {"__call__"}
        """The names that the functions met so far mention. Only these are followed in a class or a module."""
        self._namespaces: list[tuple[type | ModuleType, set[str]]] = []
        """The user's classes and modules, each with the names that were already followed in it."""
        self._walk(fun, limits.objects)

    def _walk(self, fun: object, most_objects: int) -> None:
        """Notes all that the function leads to, breadth first."""
        pending, visited = deque([fun]), dict[int, object]()
        while len(visited) < most_objects:
            if not pending:
                pending.extend(self._mentioned_members())
                if not pending:
                    return
            found = pending.popleft()
            if type(found) not in _STATELESS_TYPES and id(found) not in visited:
                visited[id(found)] = found
                with suppress(Exception):  # An object that cannot be inspected must not end the run.
                    pending.extend(self._note(found))

    def _mentioned_members(self) -> list[Value]:
        """Notes and returns the members of classes and modules that have newly been mentioned."""
        found = []
        for owner, followed in self._namespaces:
            members = vars(owner)
            for name in self._names.intersection(members) - followed:
                followed.add(name)
                self._variables.append((owner, name, members[name]))
                found.append(members[name])
        return found

    def _note(self, found: Value) -> Iterable[Value]:
        """Notes the object's state, and returns the objects that it leads to."""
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

    def _note_function(self, function: FunctionType) -> Iterable[Value]:
        reachable: list[Value] = [*(function.__closure__ or ()), *(function.__defaults__ or ())]
        if is_users(function):
            names, scope = names_in(function.__code__), function.__globals__
            self._names |= names
            for name in names:
                if name in scope:
                    self._variables.append((scope, name, scope[name]))
                    reachable.append(scope[name])
            reachable.append(function.__dict__)
        return reachable

    def _note_object(self, found: Value) -> Iterable[Value]:
        kind = type(found)
        if kind is _LOCK or kind is _REENTRANT_LOCK:
            if not _is_held(found):
                self._free_locks.append(found)
            return ()
        package = _package_of(kind)
        if package == "trustopt":  # Our wrappers lead to the user's function. The run's own state must stay.
            return getattr(found, "__dict__", {}).values() if callable(found) else ()
        if (pandas := sys.modules.get("pandas")) and issubclass(kind, (pandas.DataFrame, pandas.Series)):
            if self._has_room_for(8 * found.size):
                self._frames.append((found, found.copy()))
            return ()
        if issubclass(kind, getattr(sys.modules.get("torch"), "Tensor", ())):
            is_dense = found.layout is sys.modules["torch"].strided and not found.is_inference()
            is_dense = is_dense and not found.is_meta and 0 not in found.stride()
            if is_dense and self._has_room_for(found.nbytes):
                self._tensors.append((found, found.detach(), found.detach().clone()))
            return ()
        if package in _DATA_HOLDING_PACKAGES or is_users_module(package):
            return (kind, vars(found)) if kind.__dictoffset__ else (kind, *gc.get_referents(found))
        return gc.get_referents(found) if package == "jaxlib" or package == "functools" else ()

    @cached_property
    def _changes_nothing(self) -> bool:
        return is_pure(self._fun)

    def _has_room_for(self, size: int) -> bool:
        """Whether a copy of this many bytes is needed, and within the limit. If so, they count as used."""
        if not 0 < size <= self._bytes_left or (size > _SLOW_TO_COPY and self._changes_nothing):
            return False
        self._bytes_left -= size
        return True

    def replace_by_a_plain_call(self, fun: Callable[[Value], object], x: Value) -> None:
        """Undoes a call that broke off.

        If it had any effect, a plain call follows, so that counters add up.
        """
        if self.restore():
            with suppress(Exception):  # The run's own calls report the function's errors.
                fun(x.copy())

    def restore(self) -> bool:
        """Puts everything back, unless another thread might have made the changes.

        Returns whether it changed any.
        """
        if not _is_the_only_thread():
            return False
        return self.restore_arrays_and_locks() | self._restore_entries(lambda value: True)

    def restore_arrays_and_locks(self) -> bool:
        """Puts back only those.

        That suits an interrupt, after which counters and histories should show the call.
        """
        if not _is_the_only_thread():
            return False
        held = [lock for lock in self._free_locks if _is_held(lock)]
        for lock in held:
            lock.release()
        changes = [_restore_array(*pair) for pair in self._arrays]
        changes += [_restore_tensor(*entry) for entry in self._tensors]
        changes += [_restore_frame(*pair) for pair in self._frames]
        return any(changes) or bool(held)

    def remove_tracers(self, is_tracer: Callable[[Value], bool]) -> bool:
        """Takes back each new entry that holds a tracer. Returns whether there was one."""
        return self._restore_entries(partial(_holds, is_tracer, _TRACER_DEPTH))

    def _restore_entries(self, is_unwanted: Callable[[Value], bool]) -> bool:
        changes = [_restore_sequence(*entry, is_unwanted) for entry in self._sequences]
        changes += [_restore_dict(*entry, is_unwanted) for entry in self._dicts]
        changes += [_restore_variable(*entry, is_unwanted) for entry in self._variables]
        return any(changes)


def _restore_array(array: Value, saved: Value) -> bool:
    has_changed = array.shape == saved.shape and array.tobytes() != saved.tobytes() and array.flags.writeable
    if has_changed:
        array[...] = saved
    return has_changed


def _restore_frame(frame: Value, saved: Value) -> bool:
    """Initializes the frame again, since rows and columns may have come or gone too."""
    has_changed = not frame.equals(saved)
    if has_changed:
        frame.__init__(saved)
    return has_changed


def _restore_tensor(tensor: Value, memory: Value, saved: Value) -> bool:
    has_moved = tensor.data_ptr() != memory.data_ptr()
    if has_moved:
        tensor.data = memory
    has_changed = not memory.isclose(saved, 0, 0, equal_nan=True).all()
    if has_changed:
        memory.copy_(saved)
    return has_moved or has_changed


def _restore_sequence(
    holder: Value, length: int, saved: list[Value] | None, is_unwanted: Callable[[Value], bool]
) -> bool:
    """Takes the unwanted new items out of a list, deque or set.

    `saved` is None if only its length was noted.
    """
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
    undoes_everything = is_unwanted(_ABSENT)
    if not (undoes_everything or any(id(item) not in old and is_unwanted(item) for item in items)):
        return False
    if not undoes_everything and len(items) > length:  # Other threads may have added entries of their own.
        saved = [item for item in items if id(item) in old or not is_unwanted(item)]
    if isinstance(holder, list):
        holder[: len(items)] = saved
    else:
        holder.clear()
        (holder.update if isinstance(holder, set) else holder.extend)(saved)
    return True


def _restore_dict(
    holder: dict[Value, Value], saved: dict[Value, Value], is_unwanted: Callable[[Value], bool]
) -> bool:
    now = dict(holder)
    changed = [key for key in now | saved if now.get(key, _ABSENT) is not saved.get(key, _ABSENT)]
    unwanted = [key for key in changed if is_unwanted(now.get(key, _ABSENT))]
    for key in unwanted:
        if key in saved:
            holder[key] = saved[key]
        else:
            holder.pop(key, None)
    return bool(unwanted)


def _restore_variable(owner: Value, name: str, saved: Value, is_unwanted: Callable[[Value], bool]) -> bool:
    if type(owner) is CellType:
        now = next(iter(gc.get_referents(owner)), _ABSENT)
    else:
        now = (owner if isinstance(owner, dict) else vars(owner)).get(name, _ABSENT)
    if now is saved or not is_unwanted(now):
        return False
    (operator.setitem if isinstance(owner, dict) else setattr)(owner, name, saved)
    return True


def _holds(is_tracer: Callable[[Value], bool], depth: int, value: Value) -> bool:
    """Whether the value is a tracer, or a container that has one within this depth."""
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


def _is_held(lock: Value) -> bool:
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
    """Collects the globals and attributes that the code mentions, or a function that it defines."""
    return frozenset(code.co_names).union(*[names_in(c) for c in code.co_consts if type(c) is CodeType])
