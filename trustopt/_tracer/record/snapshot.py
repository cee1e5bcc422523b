"""Notes the state of all that a function can reach through its closure, its globals and its objects.

undo.py uses that to take back a call which broke off. A snapshot knows whether it has left anything out.
"""

from __future__ import annotations

import array
import gc
import sys
import threading
from collections import deque
from collections.abc import Callable, Collection, Container, Hashable, Iterable
from dataclasses import is_dataclass
from functools import cache, cached_property, partial
from itertools import islice
from types import (
    BuiltinMethodType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from trustopt._tracer.instrument.user_code import is_users, is_users_module
from trustopt._tracer.process import with_cleanup
from trustopt._tracer.purity import may_write, shifts_back
from trustopt._tracer.record.restoring import (
    LOCK,
    REENTRANT_LOCK,
    FreeLock,
    SavedArray,
    SavedCell,
    SavedContents,
    SavedDict,
    SavedEntries,
    SavedFrame,
    SavedSequence,
    SavedSlot,
    SavedTensor,
    SavedVariable,
    is_held,
    value_in,
)
from trustopt._tracer.values.contracts import Value
from trustopt._tracer.values.memory import owner_of
from trustopt._tracer.values.proxies import LEAF_TYPES

T = TypeVar("T")


class Limits(NamedTuple):
    """How much work a snapshot may do. The objects nearest to the function come first."""

    objects: int
    followed_items: int
    """Of each container. A long one would else take the place of all other objects."""
    copied_items: int
    """Of a longer container only the length is noted."""
    bytes: int
    """Of all the arrays that are copied."""


BRIEF = Limits(150, 32, 10_000, 2**27)
"""For a call that hardly ever breaks off. Its objects take a few percent of the shortest recording."""
THOROUGH = Limits(3000, 32, 10_000, 2**27)
"""For a call that may well break off, but is made too often for `EVERYTHING`."""
EVERYTHING = Limits(sys.maxsize, sys.maxsize, sys.maxsize, 2**30)
"""For the first attempts of another library's tracer, which often fail. Only the memory is limited."""
NO_ARRAYS = THOROUGH._replace(bytes=0)
"""Enough to remove tracers, which no array of numbers can hold."""

_SLOW_TO_COPY = 2**21
"""Copying this many bytes takes longer than finding out whether the function could change them."""
_ROUNDING_POWER = 2 / 3
"""Shifted data come back with this fraction of their digits. A buffer changes more between two points."""
_TRACER_DEPTH = 4
"""How deep a tracer is sought in a new entry, such as a dict of tuples."""
_DATA_HOLDING_PACKAGES = {"argparse", "torch", "types", "xarray"}
"""Besides the user's own classes, those of these packages keep the user's data as attributes."""
_STATELESS_TYPES = LEAF_TYPES - {np.ndarray} | {np.ufunc, type(np.sum), slice, type(...), frozenset}
_CALLED_WITHOUT_MENTION = {f"__{name}__" for name in ("call", "enter", "exit", "getitem", "setitem")}
"""Python calls these methods, though no code names them."""


def without_tracers(fun: object, is_tracer: Callable[[Value], bool], call: Callable[[], T]) -> T:
    """Runs `call`, which traces fun, and then removes the tracers that fun stored.

    Nothing is put in their place, since the plain call at the same x stores the real values.
    """
    snapshot = Snapshot(fun, NO_ARRAYS)
    return with_cleanup(lambda: snapshot.remove_tracers(is_tracer), call)


class Snapshot:
    """The state of the arrays, containers, variables and locks that a function can reach."""

    def __init__(self, fun: object, limits: Limits = EVERYTHING) -> None:
        self._limits, self._bytes_left = limits, limits.bytes
        self.has_reached_all = True
        """Whether the limits have let it visit every object."""
        self._has_saved_all = True
        self.packages: set[str] = set()
        """Those of the modules, functions and objects that it has met."""
        self.names = set(_CALLED_WITHOUT_MENTION)
        """The names that the user's functions mention. Only these are followed in a class or a module."""
        self.free_locks: list[FreeLock] = []
        self._arrays: list[SavedContents] = []
        self._entries: list[SavedEntries] = []
        self._codes: list[CodeType] = []
        self._namespaces: list[tuple[type | ModuleType, set[str]]] = []
        """The user's classes and modules, each with the names that were already followed in it."""
        self._copies_to_make: list[tuple[int, Callable[[], SavedContents]]] = []
        """With their sizes. They wait until all the code is known, which may show that none is needed."""
        self._visited: dict[int, Value] = {}
        self._walk(fun)
        self._make_copies()

    @property
    def is_complete(self) -> bool:
        """Whether it has saved every object that it could find, so that `restore` undoes any call."""
        return self.has_reached_all and self._has_saved_all

    @cached_property
    def may_write(self) -> bool:
        """Whether any of the user's code that it has met can change data in place."""
        return any(map(may_write, self._codes))

    @property
    def shifts_back(self) -> bool:
        """Whether that code seems to shift some data and to shift them back."""
        return self.may_write and shifts_back(self._codes)

    def places(self) -> set[Hashable]:
        """Identifies all that it has met, in the way of each saved state's `place`."""
        arrays = [found for found in self._visited.values() if isinstance(found, np.ndarray)]
        return {*self._visited, *[id(owner_of(a)) for a in arrays], *[entry.place for entry in self._entries]}

    def restore(self, shared: Container[Hashable] = ()) -> None:
        """Puts everything back, except in the `shared` places."""
        self.restore_arrays_and_locks(shared)
        for entry in self._entries:
            if entry.place not in shared:
                entry.restore(lambda value: True)

    def restore_arrays_and_locks(self, shared: Container[Hashable] = ()) -> None:
        """Puts back only those. That suits an interrupt, after which a history should show the call."""
        for contents in self._arrays:
            if contents.place not in shared:
                contents.restore()
        for free in self.free_locks:
            if free.place not in shared or type(free.lock) is REENTRANT_LOCK:  # That kind knows its holder.
                free.restore()

    def as_they_were(self, places: Container[Hashable]) -> list[np.ndarray]:
        """The arrays in these places that hold their saved numbers, up to rounding."""
        arrays = [saved for saved in self._arrays if isinstance(saved, SavedArray) and saved.place in places]
        return [saved.array for saved in arrays if saved.agrees(_ROUNDING_POWER)]

    def remove_tracers(self, is_tracer: Callable[[Value], bool]) -> bool:
        """Takes back each new entry that holds a tracer. Returns whether there was one."""
        removed = [entry.restore(partial(_holds, is_tracer, _TRACER_DEPTH)) for entry in self._entries]
        return any(removed)

    def _walk(self, fun: object) -> None:
        """Notes all that the function leads to, breadth first."""
        pending, visited = deque([fun]), self._visited
        while pending or (pending := deque(self._mentioned_members())):
            found = pending.popleft()
            if type(found) in _STATELESS_TYPES or id(found) in visited:
                continue
            if len(visited) >= self._limits.objects:
                self.has_reached_all = False
                return
            visited[id(found)] = found
            try:
                pending.extend(self._note(found))
            except Exception:  # An object that cannot be inspected must not end the run.
                self._has_saved_all = False

    def _make_copies(self) -> None:
        is_slow = sum(size for size, _ in self._copies_to_make) > _SLOW_TO_COPY
        if is_slow and self._bytes_left and not self.may_write:
            self._bytes_left = min(self._bytes_left, _SLOW_TO_COPY)
        for size, copy in self._copies_to_make:
            if size > self._bytes_left:
                self._has_saved_all = False
                continue
            self._bytes_left -= size
            try:
                self._arrays.append(copy())
            except Exception:
                self._has_saved_all = False

    def _mentioned_members(self) -> list[Value]:
        """Notes and returns the members of classes and modules that have newly been mentioned."""
        found = []
        for owner, followed in self._namespaces:
            members = vars(owner)
            for name in self.names.intersection(members) - followed:
                followed.add(name)
                self._entries.append(SavedVariable(owner, name, members[name]))
                found.append(members[name])
        return found

    def _note(self, found: Value) -> Iterable[Value]:
        """Notes the object's state, and returns the objects that it leads to."""
        kind = type(found)
        if kind is FunctionType:
            return self._note_function(found)
        if issubclass(kind, np.ndarray):
            return self._note_array(found)
        if issubclass(kind, (dict, list, deque, set, array.array)):
            return self._note_container(found)
        if issubclass(kind, tuple):
            return self._followed(found)
        if kind in (MethodType, partial, property, staticmethod, classmethod):
            return gc.get_referents(found)
        if kind is BuiltinMethodType:
            return (found.__self__,)
        if issubclass(kind, (type, ModuleType)):
            name = str(found.__name__ if kind is ModuleType else getattr(found, "__module__", "builtins"))
            self.packages.add(_package(name))
            if is_users_module(name):
                self._namespaces.append((found, set()))
                return getattr(found, "__bases__", ())
            return ()
        return self._note_object(found)

    def _followed(self, items: Collection[Value]) -> Iterable[Value]:
        """The items that are searched for further objects."""
        most = self._limits.followed_items
        if len(items) > most:
            if len(items) <= self._limits.copied_items and _STATELESS_TYPES.issuperset(map(type, items)):
                return ()
            self.has_reached_all = False
        return islice(items, most)

    def _note_array(self, found: Value) -> Iterable[Value]:
        plain = np.asarray(found)
        if plain.flags.writeable and plain.size:
            self._copies_to_make.append((plain.nbytes, lambda: SavedArray(plain, plain.copy())))
        attributes = [vars(found)] if type(found).__dictoffset__ else []  # such as a mask
        return [*attributes, *self._followed(plain.ravel())] if plain.dtype == object else attributes

    def _note_container(self, found: Value) -> Iterable[Value]:
        if len(found) > self._limits.copied_items:
            self.has_reached_all = False
            if isinstance(found, list):
                self._entries.append(SavedSequence(found, len(found), None))
            return ()
        attributes = list(self._note_attributes(found)) if is_users_module(type(found).__module__) else []
        if isinstance(found, dict):
            self._entries.append(SavedDict(found, saved := dict(found)))
            return [*saved.values(), *attributes]
        self._entries.append(SavedSequence(found, len(found), items := list(found)))
        return [*self._followed(items), *attributes]

    def _note_function(self, function: FunctionType) -> Iterable[Value]:
        reachable: list[Value] = []
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
            for value in gc.get_referents(cell):  # There is none in an empty cell.
                self._entries.append(SavedCell(cell, name, value))
                reachable.append(value)
        reachable += function.__defaults__ or ()
        if not is_users(function):
            self.packages.add(_package(str(function.__module__)))
            return reachable
        names, scope = names_in(function.__code__), function.__globals__
        self.names |= names
        self._codes.append(function.__code__)
        for name in names:
            if name in scope:
                self._entries.append(SavedVariable(scope, name, scope[name]))
                reachable.append(scope[name])
            elif name in sys.modules:  # The function may import it.
                reachable.append(sys.modules[name])
        return [*reachable, function.__kwdefaults__, function.__dict__]

    def _note_object(self, found: Value) -> Iterable[Value]:
        kind = type(found)
        if kind is LOCK or kind is REENTRANT_LOCK:
            if not is_held(found):
                self.free_locks.append(FreeLock(found))
            return ()
        self.packages.add(package := _package_of(kind))
        if package == "trustopt":
            # Our wrappers and frozen records lead to the user's function and data. The run's state must stay.
            is_frozen = is_dataclass(kind) and found.__dataclass_params__.frozen
            return getattr(found, "__dict__", {}).values() if callable(found) or is_frozen else ()
        if (pandas := sys.modules.get("pandas")) and issubclass(kind, (pandas.DataFrame, pandas.Series)):
            self._copies_to_make.append((8 * found.size, lambda: SavedFrame(found, found.copy())))
            return ()
        if issubclass(kind, getattr(sys.modules.get("torch"), "Tensor", ())):
            self._note_tensor(found)
            return ()
        holds_data = package in _DATA_HOLDING_PACKAGES or is_users_module(package) or sparse.issparse(found)
        if holds_data or issubclass(kind, (threading.Semaphore, threading.Condition)):
            return self._note_attributes(found)
        if package == "jaxlib" or package == "functools":
            return gc.get_referents(found)
        immutable = (np.generic, np.dtype, *([pandas.Index] if pandas else []))
        if not (callable(found) or issubclass(kind, immutable)):
            self._has_saved_all = False  # Such as a file, a generator or a queue.
        return ()

    def _note_tensor(self, tensor: Value) -> None:
        is_dense = tensor.layout is sys.modules["torch"].strided and not tensor.is_inference()
        if is_dense and not tensor.is_meta and 0 not in tensor.stride():
            memory = tensor.detach()
            self._copies_to_make.append((tensor.nbytes, lambda: SavedTensor(tensor, memory, memory.clone())))
        else:
            self._has_saved_all = False

    def _note_attributes(self, found: Value) -> Iterable[Value]:
        kind = type(found)
        slots = [
            SavedSlot(found, slot, value_in(slot, found))
            for base in kind.__mro__
            if "__slots__" in vars(base)
            for slot in vars(base).values()
            if type(slot) is MemberDescriptorType
        ]
        self._entries += slots
        if kind.__dictoffset__:
            return kind, vars(found), *[slot.saved for slot in slots]
        return kind, *gc.get_referents(found)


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


def _package_of(kind: type) -> str:
    return _package(str(kind.__module__))


@cache
def _package(module: str) -> str:
    return module.partition(".")[0]


def names_in(code: CodeType) -> frozenset[str]:
    """Collects the globals and attributes that the code mentions, or a function that it defines."""
    return frozenset(code.co_names).union(*[names_in(c) for c in code.co_consts if type(c) is CodeType])
