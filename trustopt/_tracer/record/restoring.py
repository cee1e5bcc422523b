"""The saved state of each kind of object, and how to put it back. snapshot.py finds the objects."""

from __future__ import annotations

import gc
import operator
import threading
from collections.abc import Callable, Hashable
from types import CellType, MemberDescriptorType
from typing import NamedTuple, Protocol

import numpy as np

from trustopt._tracer.values.contracts import Value
from trustopt._tracer.values.memory import owner_of

LOCK, REENTRANT_LOCK = type(threading.Lock()), type(threading.RLock())
ABSENT = object()
"""Stands for the value of a key or a variable that does not exist."""


class SavedContents(Protocol):
    """The numbers in an array, or the state of a lock."""

    @property
    def place(self) -> Hashable:
        """Identifies what was saved, among the objects that are alive."""

    def restore(self) -> None: ...


class SavedEntries(Protocol):
    """The objects that a container or a variable held."""

    @property
    def place(self) -> Hashable: ...

    def restore(self, is_unwanted: Callable[[Value], bool]) -> bool:
        """Takes back each change whose new value is unwanted. Returns whether there was one."""


class SavedArray(NamedTuple):
    array: Value
    saved: Value

    @property
    def place(self) -> Hashable:
        return id(owner_of(self.array))

    def agrees(self, power: float) -> bool:
        """Whether it holds floats, and these agree with the saved ones in this fraction of their digits."""
        array, saved = self
        if array.dtype.kind not in "fc" or array.shape != saved.shape:
            return False
        size = np.abs(saved).max(initial=0, where=np.isfinite(saved))
        return np.allclose(array, saved, 0, np.finfo(array.dtype).eps ** power * size, equal_nan=True)

    def restore(self) -> None:
        array, saved = self
        if array.shape == saved.shape and array.flags.writeable and array.tobytes() != saved.tobytes():
            array[...] = saved


class SavedFrame(NamedTuple):
    """A data frame or a series of pandas."""

    frame: Value
    saved: Value

    @property
    def place(self) -> Hashable:
        return id(self.frame)

    def restore(self) -> None:
        """Initializes the frame again, since rows and columns may have come or gone too."""
        if not self.frame.equals(self.saved):
            self.frame.__init__(self.saved)


class SavedTensor(NamedTuple):
    tensor: Value
    memory: Value
    """The memory that it had, which an assignment to `.data` replaces."""
    saved: Value

    @property
    def place(self) -> Hashable:
        return id(self.tensor)

    def restore(self) -> None:
        tensor, memory, saved = self
        if tensor.data_ptr() != memory.data_ptr():
            tensor.data = memory
        if not memory.isclose(saved, 0, 0, equal_nan=True).all():
            memory.copy_(saved)


class FreeLock(NamedTuple):
    lock: Value

    @property
    def place(self) -> Hashable:
        return id(self.lock)

    def restore(self) -> None:
        while type(self.lock) is REENTRANT_LOCK and is_held(self.lock):
            self.lock.release()
        if is_held(self.lock):
            self.lock.release()


def is_held(lock: Value) -> bool:
    """Whether any thread holds a plain lock, or this thread a reentrant one."""
    return lock.locked() if type(lock) is LOCK else lock._is_owned()


class SavedSequence(NamedTuple):
    """A list, a deque, a set or an `array.array`."""

    holder: Value
    length: int
    saved: list[Value] | None
    """None if only the length was noted."""

    @property
    def place(self) -> Hashable:
        return id(self.holder)

    def restore(self, is_unwanted: Callable[[Value], bool]) -> bool:
        holder, length, saved = self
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
        undoes_everything = is_unwanted(ABSENT)
        if not (undoes_everything or any(id(item) not in old and is_unwanted(item) for item in items)):
            return False
        if not undoes_everything and len(items) > length:  # Other threads may have added entries too.
            saved = [item for item in items if id(item) in old or not is_unwanted(item)]
        if isinstance(holder, list):
            holder[: len(items)] = saved
        elif hasattr(holder, "typecode"):
            holder[:] = type(holder)(holder.typecode, saved)
        else:
            holder.clear()
            (holder.update if isinstance(holder, set) else holder.extend)(saved)
        return True


class SavedDict(NamedTuple):
    holder: dict[Value, Value]
    saved: dict[Value, Value]

    @property
    def place(self) -> Hashable:
        return id(self.holder)

    def restore(self, is_unwanted: Callable[[Value], bool]) -> bool:
        holder, saved, now = self.holder, self.saved, dict(self.holder)
        changed = [key for key in now | saved if now.get(key, ABSENT) is not saved.get(key, ABSENT)]
        unwanted = [key for key in changed if is_unwanted(now.get(key, ABSENT))]
        for key in unwanted:
            if key in saved:
                holder[key] = saved[key]
            else:
                holder.pop(key, None)
        if unwanted and len(holder) == len(saved) and list(holder) != list(saved):
            for key in saved:  # A key that was removed and put back has lost its place in the order.
                holder[key] = holder.pop(key)
        return bool(unwanted)


class SavedVariable(NamedTuple):
    """A variable of a module or a class. A function's globals come as a dict."""

    owner: Value
    name: str
    saved: Value

    @property
    def place(self) -> Hashable:
        return id(self.owner), self.name

    def restore(self, is_unwanted: Callable[[Value], bool]) -> bool:
        owner, name, saved = self
        now = (owner if isinstance(owner, dict) else vars(owner)).get(name, ABSENT)
        if now is saved or not is_unwanted(now):
            return False
        (operator.setitem if isinstance(owner, dict) else setattr)(owner, name, saved)
        return True


class SavedCell(NamedTuple):
    """A variable of a closure."""

    cell: CellType
    name: str
    saved: Value

    @property
    def place(self) -> Hashable:
        """Its name alone, since the frame of another thread does not show its cells."""
        return self.name

    def restore(self, is_unwanted: Callable[[Value], bool]) -> bool:
        now = next(iter(gc.get_referents(self.cell)), ABSENT)
        if now is self.saved or not is_unwanted(now):
            return False
        self.cell.cell_contents = self.saved
        return True


class SavedSlot(NamedTuple):
    owner: Value
    slot: MemberDescriptorType
    saved: Value

    @property
    def place(self) -> Hashable:
        return id(self.owner)

    def restore(self, is_unwanted: Callable[[Value], bool]) -> bool:
        now = value_in(self.slot, self.owner)
        if now is self.saved or not is_unwanted(now):
            return False
        if self.saved is ABSENT:
            self.slot.__delete__(self.owner)
        else:
            self.slot.__set__(self.owner, self.saved)
        return True


def value_in(slot: MemberDescriptorType, owner: object) -> Value:
    try:
        return slot.__get__(owner)
    except AttributeError:
        return ABSENT
