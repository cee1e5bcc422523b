"""Packs solvers and problems for another process, lambdas and a notebook's functions included."""

import functools
import io
import pickle
import pkgutil
import sys
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from trustopt._compare.references import fingerprint, is_users, names_used


class Parcel(NamedTuple):
    """One object, pickled."""

    by_name: bytes
    """This leaves it to the worker to import the user's modules."""
    names: set[str]
    """The names that the user's code within it uses."""
    by_value: bytes | None = None
    """This holds those modules' code and data too. None if there are no such modules, or if that failed."""
    fingerprint: str = ""
    """That of `by_name` as it loads here, where the program may have changed the modules' variables."""


def pack(thing: object, name: str) -> Parcel:
    """Pickle an object for `unpack`. `name` is what an error calls it."""
    try:
        import cloudpickle
    except ImportError:
        return Parcel(_plainly(thing, name), names_used(thing))
    modules: set[ModuleType] = set()

    class Noting(cloudpickle.Pickler):
        def reducer_override(self, part: object) -> object:
            if isinstance(part, FunctionType | type) and is_users(module := sys.modules.get(part.__module__)):
                modules.add(module)  # type: ignore[arg-type]
            elif isinstance(part, ModuleType) and is_users(part):
                modules.add(part)
            return super().reducer_override(part)

    try:
        Noting(buffer := io.BytesIO()).dump(thing)
    except Exception as error:
        raise TypeError(
            f"{name!r} cannot be sent to a worker process ({error}). "
            "Let it open its files, locks and connections when it is called."
        ) from error
    parcel = Parcel(buffer.getvalue(), names_used(thing))
    if modules:
        with suppress(Exception):  # Then the modules must be importable.
            here = fingerprint(pickle.loads(parcel.by_name))
            return parcel._replace(by_value=_by_value(thing, modules), fingerprint=here)
    return parcel


def unpack(parcel: Parcel) -> Any:
    """Load the object by name if a fresh import gives the sender's code and data, and otherwise by value."""
    if parcel.by_value is None:
        return pickle.loads(parcel.by_name)
    with suppress(ImportError, AttributeError):
        if fingerprint(thing := pickle.loads(parcel.by_name)) == parcel.fingerprint:
            return thing
    return _WithImports(io.BytesIO(parcel.by_value)).load()


class _WithImports(pickle.Unpickler):
    def persistent_load(self, reference: str) -> object:
        return pkgutil.resolve_name(reference)


def _by_value(thing: object, modules: set[ModuleType]) -> bytes:
    """Pickle it with these modules' code and data. A variable such as a lock or an open file goes by name."""
    import cloudpickle

    names = {id(value): f"{m.__name__}:{name}" for m in modules for name, value in vars(m).items()}
    is_picklable = functools.cache(_is_picklable)

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: object) -> str | None:
            reference = names.get(id(part))
            return None if reference is None or is_picklable(reference) else reference

    added = [m for m in modules if m.__name__ not in cloudpickle.list_registry_pickle_by_value()]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        Pickler(buffer := io.BytesIO()).dump(thing)
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)
    return buffer.getvalue()


def _is_picklable(reference: str) -> bool:
    """Whether the variable "module:name" can be pickled. Code counts as such, whatever it refers to."""
    import cloudpickle

    value = pkgutil.resolve_name(reference)
    with suppress(Exception):
        return isinstance(value, FunctionType | ModuleType | type) or bool(cloudpickle.dumps(value))
    return False


def _plainly(thing: object, name: str) -> bytes:
    with suppress(pickle.PicklingError, AttributeError, TypeError):
        payload = pickle.dumps(thing)
        if b"__main__" not in payload:
            return payload
    raise ImportError(
        f"{name!r} is not in an importable module, so it takes cloudpickle to send it to a worker process. "
        "Install it with: pip install cloudpickle"
    )
