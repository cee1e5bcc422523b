"""The user's own objects: found from `module:name`, and told apart from other versions of themselves."""

import hashlib
import os
import pkgutil
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from types import CellType, CodeType, FunctionType, MethodType, ModuleType

import numpy as np

from trustopt._compare.shipping import is_users
from trustopt._core.names import unknown_name
from trustopt._objectives.libraries import to_numpy

CLASS_BOOKKEEPING = {"__dict__", "__weakref__", "__doc__", "__firstlineno__", "__slotnames__", "_abc_impl"}
"""What Python itself keeps in a class. None of it bears on a run."""


def resolve(reference: str) -> object:
    """The object that "module:name" stands for. The module may be in the current folder."""
    if "" not in sys.path and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return pkgutil.resolve_name(reference.replace(".py:", ":"))
    except Exception as error:
        if isinstance(error, AttributeError) and isinstance(module := error.obj, ModuleType):
            public = [name for name in vars(module) if not name.startswith("_")]
            raise unknown_name(f"name in {module.__name__}:", error.name, public) from None
        raise ValueError(
            f"Cannot import {reference!r} ({type(error).__name__}: {error}). "
            "Write module:name, for a module that is installed or in the current folder."
        ) from error


def fingerprint(*things: object) -> str:
    """A short digest of the code and data that are sent to a worker as `things`, the same in every process.

    File names, line numbers and comments leave no mark. What the worker reads from disk, such as a module
    that a function imports, is the business of `provenance.py`.
    """
    digest = hashlib.sha256()
    seen: dict[int, tuple[int, object]] = {}  # It keeps each object alive, so that no other gets its id.
    waiting: list[object] = [things]
    while waiting:
        thing = waiting.pop()
        if isinstance(thing, bytes):
            digest.update(thing)
        elif isinstance(thing, str | int | float | complex | None):
            digest.update(ascii(thing).encode())
        elif id(thing) in seen:
            digest.update(b"@%d" % seen[id(thing)][0])
        else:
            # The compiler may or may not share equal constants, so those are read each time.
            if not isinstance(thing, tuple | frozenset | CodeType):
                seen[id(thing)] = len(seen), thing
            contents = _contents(thing)
            digest.update(f"{type(thing).__qualname__}[{len(contents)}]".encode())
            waiting += contents
        digest.update(b"\0")
    return "#" + digest.hexdigest()[:8]


def _contents(thing: object) -> list[object]:
    """What an object is made of: its code for a function or a class, and otherwise what pickle would save."""
    if isinstance(thing, ModuleType):
        is_in_memory = getattr(thing, "__spec__", None) is None
        return [thing.__name__, *(_public(thing) if is_in_memory else ())]
    if isinstance(thing, FunctionType):
        cells = [cell.cell_contents for cell in thing.__closure__ or () if cell != CellType()]
        state = [thing.__defaults__, thing.__kwdefaults__, vars(thing), *cells]
        if _is_installed(thing):
            is_closure = "<locals>" in thing.__code__.co_qualname
            return [thing.__module__, thing.__code__.co_qualname, *(state if is_closure else ())]
        used = [thing.__globals__[name] for name in _names(thing.__code__) if name in thing.__globals__]
        return [thing.__code__, *state, *used]
    if isinstance(thing, type):
        if _is_installed(thing):
            return [thing.__module__, thing.__qualname__]
        return [thing.__bases__, *(item for item in vars(thing).items() if item[0] not in CLASS_BOOKKEEPING)]
    if isinstance(thing, CodeType):
        return [thing.co_code, thing.co_names, thing.co_varnames, *thing.co_consts]
    if isinstance(thing, MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, staticmethod | classmethod):
        return [thing.__func__]
    if isinstance(thing, property):
        return [thing.fget, thing.fset]
    if isinstance(thing, cached_property):
        return [thing.func]
    if isinstance(thing, set | frozenset):
        return sorted(thing, key=repr)  # Their own order differs from process to process.
    if isinstance(thing, list | tuple) and not hasattr(thing, "__dict__"):
        return list(thing)
    if isinstance(thing, np.ndarray) and type(thing) is np.ndarray and thing.dtype != object:
        return [f"{thing.dtype}{thing.shape}", thing.tobytes()]
    if (array := to_numpy(thing)) is not thing and isinstance(array, np.ndarray):
        return [array]  # PyTorch pickles a tensor under its address.
    return _pickled_state(thing)


def _pickled_state(thing: object) -> list[object]:
    with suppress(Exception):  # What cannot be pickled, such as a lock, reaches no worker by value.
        recipe = thing.__reduce_ex__(4)
        if isinstance(recipe, str):  # It goes by name, as a cached function does.
            return [recipe, getattr(thing, "__wrapped__", None)]
        return [list(part) if isinstance(part, Iterator) else part for part in recipe]
    return [getattr(thing, "__name__", None), getattr(thing, "__wrapped__", None)]


def _is_installed(thing: FunctionType | type) -> bool:
    """Whether it belongs to Python or to an installed package, so that its name says which code it is."""
    # A decorator copies `__module__` from the function that it wraps, but not the globals.
    name = thing.__globals__.get("__name__") if isinstance(thing, FunctionType) else thing.__module__
    module = sys.modules.get(name or "")
    return module is not None and name != "__main__" and not is_users(module)


def _public(module: ModuleType) -> list[object]:
    return [item for item in vars(module).items() if not item[0].startswith("__")]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
