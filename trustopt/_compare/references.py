"""The user's own objects: found from `module:name`, and told apart from other versions of themselves."""

import hashlib
import inspect
import os
import pkgutil
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from trustopt._core.names import unknown_name
from trustopt._objectives.libraries import to_numpy

CLASS_BOOKKEEPING = {"__dict__", "__weakref__", "__doc__", "__firstlineno__", "__slotnames__", "_abc_impl"}
"""What Python itself keeps in a class. None of it bears on a run."""
ALWAYS_THERE = {"trustopt", "cutest_like_problems", "__main__", *sys.stdlib_module_names}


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


def is_users(module: ModuleType | None) -> bool:
    """Whether this is an importable module of the user's own, and not an installed one."""
    if module is None or module.__name__.partition(".")[0] in ALWAYS_THERE:
        return False
    return "-packages" not in (getattr(module, "__file__", None) or "")


def fingerprint(*things: object) -> str:
    """A short digest of the code and data that are sent to a worker as `things`, the same in every process.

    File names, line numbers and comments leave no mark. What the worker reads from disk, such as a module
    that a function imports as it runs, is the business of `provenance.py`.
    """
    digest = hashlib.sha256()
    for _, description in _parts(things):
        digest.update(description)
        digest.update(b"\0")
    return "#" + digest.hexdigest()[:8]


def names_used(thing: object) -> set[str]:
    """The names in the user's functions within `thing`, and the real names of what those functions use."""
    names: set[str] = set()
    for part, _ in _parts(thing):
        if isinstance(part, FunctionType) and not _is_installed(part):
            names.update(names_in(part.__code__))
            for used in _contents(part):
                owner = used if isinstance(used, ModuleType | type) or inspect.isroutine(used) else type(used)
                names.update(str(getattr(owner, name, "")) for name in ("__module__", "__name__"))
    return names


def _parts(whole: object) -> Iterator[tuple[object, bytes]]:
    """Everything that an object is made of, each with bytes that describe it apart from its own contents."""
    seen: dict[int, tuple[int, object]] = {}  # It keeps each object alive, so that no other gets its id.
    waiting = [whole]
    while waiting:
        thing = waiting.pop()
        if isinstance(thing, bytes):
            yield thing, thing
        elif isinstance(thing, str | int | float | complex | None):
            yield thing, ascii(thing).encode()
        elif id(thing) in seen:
            yield thing, b"@%d" % seen[id(thing)][0]
        else:
            # The compiler may or may not share equal constants, so those are read each time.
            if not isinstance(thing, tuple | frozenset | CodeType):
                seen[id(thing)] = len(seen), thing
            contents = _contents(thing)
            yield thing, f"{type(thing).__qualname__}[{len(contents)}]".encode()
            waiting += contents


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
        return [thing.__code__, *state, *_variables_used(thing, state)]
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


def _variables_used(function: FunctionType, held: list[Any]) -> list[object]:
    """The values that a function may read by name: its globals, and variables of the user's modules."""
    names = list(dict.fromkeys(names_in(function.__code__)))
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    waiting, opened = [*held, *values], set()
    while waiting:
        module = waiting.pop()
        if isinstance(module, ModuleType) and is_users(module) and module not in opened:
            opened.add(module)
            found = [vars(module)[name] for name in names if name in vars(module) and name[:2] != "__"]
            values += found
            waiting += found
    return values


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


def names_in(code: CodeType) -> Iterator[str]:
    """The globals, attributes and imports that this code names, with those of the functions inside it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)
