"""The arguments that have one entry for each fit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from numbers import Number
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from trustopt._core import Vector
from trustopt._fitting.labels import Axis, axes_of, require_same_order
from trustopt._objectives.foreign import as_floats, as_plain, unit_of

Shape = tuple[int, ...]

MARKER = 1e200
"""Multiples of this stand for the numbers of each fit while an argument's form is read."""


@dataclass(frozen=True, eq=False)
class Each:
    """An argument with one entry for each fit. `trustopt.each` makes it."""

    values: Any
    axes: int | None
    labels: Sequence[Axis] = ()


def each(values: object, axes: int | None = None) -> Each:
    """Mark an argument of `curve_fit_many` or `minimize_many` as having one entry for each fit.

    Parameters
    ----------
    values
        An array whose first axes are those of the batch, or a list. The entries of a list may be any objects,
        such as arrays of different lengths; those are fitted one at a time.
    axes
        How many axes the batch has. By default `ydata` says so, and in `minimize_many` there is one.
    """
    if axes is not None and not (isinstance(axes, int) and axes > 0):
        raise ValueError(f"axes must be a positive integer, the number of the batch's axes, not {axes!r}.")
    array = as_indexable(values.values if isinstance(values, Each) else values)
    if array.ndim < (axes or 1):
        raise ValueError(
            f"each() needs an entry for each fit along {axes or 1} axis, but has shape {array.shape}."
        )
    return Each(array, axes, values.labels if isinstance(values, Each) else axes_of(values))


def is_lazy(array: object) -> bool:
    return hasattr(type(array), "__dask_graph__")


def as_indexable(values: Any) -> Any:
    """An array from which rows can be taken. It is no copy, and keeps its mask, unit or Dask graph."""
    if hasattr(type(values), "variable"):  # xarray's
        values = values.data
    if isinstance(values, np.ndarray) or unit_of(values) is not None:
        return np.asarray(values) if isinstance(values, np.matrix) else values
    if is_lazy(values):
        return values if hasattr(values, "chunks") else values.to_dask_array(lengths=True)
    if not isinstance(values, list | tuple):
        return as_plain(values)
    if all(isinstance(entry, np.ndarray | np.generic | list | tuple | int | float) for entry in values):
        try:
            has_masks = any(isinstance(entry, np.ma.MaskedArray) for entry in values)
            array = np.ma.array(values) if has_masks else np.array(values)
            if array.dtype.kind in "biufc" and not any(map(unit_of, values)):
                return array
        except ValueError:  # The entries have different lengths.
            pass
    return np.fromiter(values, object, len(values))


class Slot(NamedTuple):
    """The place of an `Each` in an argument: the number of its array, and the shape of one fit's entry."""

    number: int
    shape: Shape


class PerFit:
    """Collects the arrays of all the `Each` in a call, and checks that they have one batch."""

    def __init__(self, batch: Shape | None) -> None:
        self.batch = batch
        self.arrays: list[Any] = []
        self._labels: list[tuple[str, Sequence[Axis]]] = []

    def with_slots(self, argument: object, name: str, of_numbers: bool = False) -> Any:
        """The argument with a `Slot` for each `Each` in it. A start or a bound must be `of_numbers`."""

        def slot(marked: Each) -> Slot:
            shape = marked.values.shape
            batch = self.batch = shape[: marked.axes or 1] if self.batch is None else self.batch
            if of_numbers and _holds_containers(marked.values):
                raise TypeError(
                    f"each() in {name} must hold an array of numbers, with inf and not None for no bound. "
                    "In a dict or a pair, wrap the parts: {'a': each(values)}, or (each(lows), each(highs))."
                )
            if np.isnan(shape).any():
                raise ValueError(f"The size of {name} is not known. Call its compute_chunk_sizes() first.")
            if shape[: len(batch)] != batch or marked.axes not in (None, len(batch)):
                raise ValueError(
                    f"each() in {name} has shape {shape}, but its first axes must be the batch's, {batch}."
                )
            for other, labels in self._labels:
                count = len(batch) if of_numbers or len(labels) != len(marked.labels) else len(labels)
                require_same_order(other, labels[:count], name, marked.labels[:count])
            self._labels.append((name, marked.labels))
            self.arrays.append(marked.values)
            return Slot(len(self.arrays) - 1, shape[len(batch) :])

        # An iterator, such as `zip(lows, highs)`, would be used up by the first fit.
        return _replaced(list(argument) if isinstance(argument, Iterator) else argument, Each, slot)


def _holds_containers(values: Any) -> bool:
    return values.dtype == object and not all(isinstance(entry, Number | None) for entry in values.flat)


def _replaced(tree: Any, kind: type, replace: Callable[[Any], Any]) -> Any:
    """Looks into tuples, lists and dicts. One that holds nothing of the kind stays the same object."""
    if isinstance(tree, kind):
        return replace(tree)
    if type(tree) is dict:
        entries = {key: _replaced(part, kind, replace) for key, part in tree.items()}
        return tree if all(entries[key] is part for key, part in tree.items()) else entries
    if isinstance(tree, list | tuple):
        parts = [_replaced(part, kind, replace) for part in tree]
        if any(new is not old for new, old in zip(parts, tree)):
            return type(tree)(*parts) if hasattr(tree, "_fields") else type(tree)(parts)
    return tree


def slots_in(tree: object) -> list[Slot]:
    found: list[Slot] = []
    _replaced(tree, Slot, found.append)
    return found


def filled(tree: object, values: Mapping[int, Any] | Sequence[Any]) -> Any:
    """The argument with a value in each slot, by its number."""
    return _replaced(tree, Slot, lambda slot: values[slot.number])


@dataclass(frozen=True)
class Numbers:
    """A flat vector for each fit, such as its start. Some entries are shared, and some are its own."""

    shared: Vector
    slots: list[Slot]
    sources: NDArray[np.int_]
    """For each entry, its position among all the numbers of the slots; or −1 if it is shared."""

    @classmethod
    def read(cls, tree: object, flatten: Callable[[Any], Vector]) -> Self:
        """Find where the numbers of each slot go in the flat vector.

        `flatten` reads the argument of a single fit, in any of its forms. It is given a distinct, huge number
        for each entry of a slot, and the places at which those come out are the answer.
        """
        slots, markers, count = slots_in(tree), {}, 0
        for slot in slots:
            numbers = np.arange(count, count := count + prod(slot.shape))
            markers[slot.number] = (MARKER * (numbers + 1.0)).reshape(slot.shape)[()]
        shared = np.ravel(flatten(filled(tree, markers)))
        is_marker = np.isin(shared, MARKER * np.arange(1.0, count + 1))
        return cls(shared, slots, np.rint(np.where(is_marker, shared, 0.0) / MARKER).astype(int) - 1)

    def of_block(self, arrays: Sequence[Any], count: int) -> Vector:
        """The vectors of so many fits, as columns."""
        columns = np.repeat(self.shared[:, None], count, axis=1)
        if self.slots:
            own = np.hstack([as_floats(arrays[slot.number]).reshape(count, -1) for slot in self.slots])
            columns[self.sources >= 0] = own.T[self.sources[self.sources >= 0]]
        return columns
