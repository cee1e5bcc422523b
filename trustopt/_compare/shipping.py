"""Packs solvers and problems for another process, lambdas and a notebook's functions included."""

import io
import pickle
import sys
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any, TypeAlias

Parcel: TypeAlias = tuple[bytes, ...]
"""Pickles of one object, to be tried in turn."""

_ALWAYS_THERE = {"trustopt", "cutest_like_problems", "__main__", *sys.stdlib_module_names}


def pack(thing: object, name: str) -> Parcel:
    """The user's modules go by name, and then by value, for a worker that cannot import them."""
    try:
        import cloudpickle
    except ImportError:
        return (_plainly(thing, name),)
    modules: set[ModuleType] = set()

    class Noting(cloudpickle.Pickler):
        def reducer_override(self, part: object) -> object:
            if isinstance(part, FunctionType | type) and is_users(module := sys.modules.get(part.__module__)):
                modules.add(module)  # type: ignore[arg-type]
            return super().reducer_override(part)

    try:
        Noting(buffer := io.BytesIO()).dump(thing)
    except Exception as error:
        raise TypeError(
            f"{name!r} cannot be sent to a worker process ({error}). "
            "Let it open its files, locks and connections when it is called."
        ) from error
    parcel = [buffer.getvalue()]
    added = [m for m in modules if m.__name__ not in cloudpickle.list_registry_pickle_by_value()]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    with suppress(Exception):  # Then the module must be importable.
        parcel += [cloudpickle.dumps(thing)] if added else []
    for module in added:
        cloudpickle.unregister_pickle_by_value(module)
    return tuple(parcel)


def unpack(parcel: Parcel) -> Any:
    for payload in parcel[:-1]:
        with suppress(ImportError, AttributeError):
            return pickle.loads(payload)
    return pickle.loads(parcel[-1])


def is_users(module: ModuleType | None) -> bool:
    """Whether this is an importable module of the user's own, and not an installed one."""
    if module is None or module.__name__.partition(".")[0] in _ALWAYS_THERE:
        return False
    return "-packages" not in (getattr(module, "__file__", None) or "")


def _plainly(thing: object, name: str) -> bytes:
    with suppress(pickle.PicklingError, AttributeError, TypeError):
        payload = pickle.dumps(thing)
        if b"__main__" not in payload:
            return payload
    raise ImportError(
        f"{name!r} is not in an importable module, so it takes cloudpickle to send it to a worker process. "
        "Install it with: pip install cloudpickle"
    )
