"""The user's own code: found from `module:name`, and told apart from other versions of itself."""

import hashlib
import importlib
import os
import sys
from collections.abc import Iterator, Mapping
from functools import partial, reduce
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from trustopt._libraries import to_numpy
from trustopt._names import unknown_name

DEEPEST = 12


def resolve(reference: str) -> Any:
    """The object that "module:name" stands for. The module may be in the current folder."""
    module_name, _, name = reference.partition(":")
    if "" not in sys.path and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        module = importlib.import_module(module_name.removesuffix(".py"))
    except Exception as error:
        raise ValueError(
            f"Cannot import {module_name!r} for {reference!r} ({type(error).__name__}: {error}). "
            "Write module:name, for a module that is installed or in the current folder."
        ) from error
    try:
        return reduce(getattr, name.split("."), module)
    except AttributeError:
        public = [known for known in vars(module) if not known.startswith("_")]
        raise unknown_name(f"name in {module_name}:", name, public) from None


def fingerprint(*things: Any) -> str:
    """A short digest that is the same in every process, and changes with the code or data in `things`.

    It follows a function's defaults, closure and globals, but names those of other modules without entering
    them. File names, line numbers and comments leave no mark.
    """
    digest = hashlib.sha256()
    for part in _parts(things, 0, {}):
        digest.update(part if isinstance(part, bytes) else part.encode(errors="replace"))
        digest.update(b"\0")
    return "#" + digest.hexdigest()[:8]


def _parts(thing: Any, depth: int, entered: dict[int, Any]) -> Iterator[str | bytes]:
    if isinstance(thing, str | bytes | int | float | complex | range | np.generic | None):
        yield repr(thing)
    elif isinstance(thing, np.ndarray) and thing.dtype != object:
        yield from (f"{thing.dtype}{thing.shape}", thing.tobytes())
    elif isinstance(thing, ModuleType | np.ufunc):
        yield thing.__name__
    else:
        yield type(thing).__qualname__
        if depth < DEEPEST and id(thing) not in entered:
            # The compiler may or may not share these.
            if not isinstance(thing, tuple | frozenset | CodeType):
                entered[id(thing)] = thing  # Kept alive, so that no other object gets its id.
            for inner in _contents(thing):
                yield from _parts(inner, depth + 1, entered)


def _contents(thing: Any) -> list[Any]:
    if isinstance(thing, FunctionType):
        used = {name: thing.__globals__[name] for name in _names(thing.__code__) if name in thing.__globals__}
        own = [value for value in used.values() if not _is_foreign(value, thing.__module__)]
        cells = [cell.cell_contents for cell in thing.__closure__ or () if cell != CellType()]
        return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, *cells, *own]
    if isinstance(thing, CodeType):
        return [thing.co_code, thing.co_names, *thing.co_consts]
    if isinstance(thing, MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, type):
        return [thing.__qualname__, *(f for f in vars(thing).values() if isinstance(f, FunctionType))]
    if isinstance(thing, Mapping):
        return [part for pair in thing.items() for part in pair]
    if isinstance(thing, set | frozenset):
        return sorted(map(repr, thing))
    if isinstance(thing, list | tuple | np.ndarray):
        return list(thing)
    if sparse.issparse(thing):
        return [thing.shape, *sparse.find(thing)]
    if hasattr(thing, "__array__"):
        return [np.asarray(to_numpy(thing))]
    package = type(thing).__module__.partition(".")[0]
    if package in sys.stdlib_module_names and not isinstance(thing, SimpleNamespace):
        return [getattr(thing, "__wrapped__", None)]  # A logger, say, holds the state of the whole process.
    ours = package in ("trustopt", "cutest_like_problems")
    return [None if ours else type(thing), getattr(thing, "__dict__", None)]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_foreign(value: Any, module: str) -> bool:
    return isinstance(value, FunctionType | type) and value.__module__ != module
