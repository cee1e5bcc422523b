"""Puts one array, container or variable back as a snapshot noted it. Each function says if it had changed."""

import gc
import operator
from collections.abc import Callable
from types import CellType

from trustopt._tracer.values.contracts import Value

ABSENT = object()
"""Stands for the value of a key or a variable that does not exist."""


def restore_array(array: Value, saved: Value) -> bool:
    has_changed = array.shape == saved.shape and array.tobytes() != saved.tobytes() and array.flags.writeable
    if has_changed:
        array[...] = saved
    return has_changed


def restore_frame(frame: Value, saved: Value) -> bool:
    """Initializes the frame again, since rows and columns may have come or gone too."""
    has_changed = not frame.equals(saved)
    if has_changed:
        frame.__init__(saved)
    return has_changed


def restore_tensor(tensor: Value, memory: Value, saved: Value) -> bool:
    has_moved = tensor.data_ptr() != memory.data_ptr()
    if has_moved:
        tensor.data = memory
    has_changed = not memory.isclose(saved, 0, 0, equal_nan=True).all()
    if has_changed:
        memory.copy_(saved)
    return has_moved or has_changed


def restore_sequence(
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
    undoes_everything = is_unwanted(ABSENT)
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


def restore_dict(
    holder: dict[Value, Value], saved: dict[Value, Value], is_unwanted: Callable[[Value], bool]
) -> bool:
    now = dict(holder)
    changed = [key for key in now | saved if now.get(key, ABSENT) is not saved.get(key, ABSENT)]
    unwanted = [key for key in changed if is_unwanted(now.get(key, ABSENT))]
    for key in unwanted:
        if key in saved:
            holder[key] = saved[key]
        else:
            holder.pop(key, None)
    return bool(unwanted)


def restore_variable(owner: Value, name: str, saved: Value, is_unwanted: Callable[[Value], bool]) -> bool:
    if type(owner) is CellType:
        now = next(iter(gc.get_referents(owner)), ABSENT)
    else:
        now = (owner if isinstance(owner, dict) else vars(owner)).get(name, ABSENT)
    if now is saved or not is_unwanted(now):
        return False
    (operator.setitem if isinstance(owner, dict) else setattr)(owner, name, saved)
    return True
