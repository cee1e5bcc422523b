"""Calls the user's function with the kind of array that it needs, and finds out what it is written in."""

import sys
from collections.abc import Callable, Iterator, Mapping
from enum import StrEnum
from functools import partial
from typing import Any

import numpy as np

from trustopt._core import Vector
from trustopt._objectives.foreign import with_units_cancelled
from trustopt._tracer import THOROUGH, ChangedData, Snapshot, Transparent, take_back

WRONG_KIND = (TypeError, AttributeError, RuntimeError)
"""What a function raises for an array of another library, or of another precision."""


class Library(StrEnum):
    """A library of arrays with its own derivatives. Each value is the name of its module."""

    JAX = "jax"
    TORCH = "torch"

    @property
    def is_imported(self) -> bool:
        return sys.modules.get(self) is not None


_LIBRARIES = tuple(Library)
"""A loop over the class itself would take longer than a call of many a user's function."""


def library_of(value: object, levels: int = 8) -> Library | None:
    """The library of an array, or of the first such array within so many levels of containers."""
    if isinstance(value, np.ndarray | float) or not levels:
        return None
    if isinstance(value, Mapping | tuple | list):
        parts = value.values() if isinstance(value, Mapping) else value
        found = (library_of(part, levels - 1) for part in parts if type(part) is not float)
        return next(filter(None, found), None)
    # If a library is not imported, the type is an empty tuple, of which nothing is an instance.
    if isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ())):
        return Library.TORCH
    return Library.JAX if isinstance(value, getattr(sys.modules.get("jax"), "Array", ())) else None


def to_numpy(value: Any) -> Any:
    """The value with each tensor as a NumPy array of its precision. NumPy reads JAX's arrays as they are."""
    if value is np.ma.masked:  # As a number it would be 0, which would pass for a low value of f.
        return np.nan
    if library_of(value) is not Library.TORCH:
        return value
    if isinstance(value, Mapping):
        return {key: to_numpy(part) for key, part in value.items()}
    if isinstance(value, tuple | list):
        return (list if isinstance(value, list) else tuple)(map(to_numpy, value))
    if value.dtype is sys.modules["torch"].bfloat16:  # NumPy has no such type.
        value = value.float()
    return value.numpy(force=True)


class UserFunction(Transparent):
    """Wraps the user's `function`, so that it takes NumPy vectors and returns what NumPy can read.

    The first call finds out which kind of array the function needs. `preferred` is the library of the user's
    x0, whose arrays are tried first.
    """

    def __init__(self, function: Callable[..., Any], preferred: Library | None = None) -> None:
        self.function = function
        self.library: Library | None = None
        """What the function computes with, once it has been called."""
        self._preferred = preferred
        self._convert: Callable[[Vector], object] | None = None

    def __call__(self, *vectors: Any) -> Any:
        if type(vectors[0]) is not np.ndarray:  # Someone is tracing it.
            return self.function(*vectors)
        if self._convert is None:
            return with_units_cancelled(to_numpy(self._first_call(vectors)))
        if self.library is None:
            value = self.function(*vectors)
            return to_numpy(value) if value is np.ma.masked else with_units_cancelled(value)
        try:
            return to_numpy(self.function(*map(self._convert, vectors)))
        except getattr(sys.modules.get("torch.linalg"), "LinAlgError", ()) as error:
            raise np.linalg.LinAlgError(str(error)) from error  # NumPy's error only rejects the step.

    def _first_call(self, vectors: tuple[Vector, ...]) -> Any:
        """Try each kind of array until one works. If none does, raise the first error."""
        errors: list[Exception] = []
        conversions = list(self._conversions())
        # An attempt with the wrong kind of array breaks off halfway, so it is undone before the next.
        before = self._snapshot() if len(conversions) > 1 else None
        for library, convert in conversions:
            if errors and before:
                take_back(before)
            try:
                value, used_torch = _watched(self.function, *[convert(vector.copy()) for vector in vectors])
            except (*WRONG_KIND, ValueError) as error:
                may_be_wrong_kind = isinstance(error, WRONG_KIND) or "Tensor" in str(error)
                if not (errors or may_be_wrong_kind):
                    raise
                errors.append(error)
                continue
            if errors and before and not before.has_reached_all and before.may_write:
                raise ChangedData(
                    "The function broke off on a NumPy array, and may have left its data changed. Reload "
                    "them, and give x0 as the kind of array that the function needs."
                ) from errors[0]
            self.library = library or library_of(value) or (Library.TORCH if used_torch else None)
            self._convert = convert
            return value
        first, *others = errors
        if any(word in str(first) for word in ("Tensor", "ndarray", "dtype")):
            for reason in dict.fromkeys(f"{type(other).__name__}: {other}" for other in others):
                first.add_note(f"With x as another kind of array, it raised {reason}")
        raise first

    def _snapshot(self) -> Snapshot:
        """All the data of a function that uses a library, and the nearest of one that seems not to."""
        nearest = Snapshot(self.function, THOROUGH)
        uses_a_library = self._preferred or not nearest.packages.isdisjoint([*_LIBRARIES, "jaxlib"])
        return Snapshot(self.function) if uses_a_library and not nearest.is_complete else nearest

    def _conversions(self) -> Iterator[tuple[Library | None, Callable[[Vector], object]]]:
        """The kinds of array to try, in order: that of x0, NumPy's, JAX's, and tensors of both precisions."""
        for library in dict.fromkeys([self._preferred, None, *_LIBRARIES]):
            if library is None:
                yield None, np.asarray
            elif library is Library.JAX and library.is_imported:
                yield library, _as_jax_array
            elif library.is_imported:
                yield from ((library, partial(_as_tensor, name)) for name in ("float64", "float32"))


def _as_jax_array(x: Vector) -> object:
    return sys.modules["jax"].numpy.asarray(x)


def _as_tensor(dtype: str, x: Vector) -> object:
    torch = sys.modules["torch"]
    return torch.tensor(x, dtype=torch.complex128 if np.iscomplexobj(x) else getattr(torch, dtype))


def _watched(function: Callable[..., Any], *arguments: Any) -> tuple[Any, bool]:
    """The function's value, and whether PyTorch took part. A value from `loss.item()` does not show that."""
    if not Library.TORCH.is_imported:
        return function(*arguments), False
    from trustopt._objectives.libraries.torch_modes import Counting

    counted = Counting()
    return counted.call(function, *arguments), counted.operations > 0
