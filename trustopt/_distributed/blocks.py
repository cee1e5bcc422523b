"""What stays on a worker between rounds: blocks of rows, and the recordings of a loss on them."""

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from trustopt._core import Vector
from trustopt._core.box import Box
from trustopt._distributed.additivity import AdditivityTest
from trustopt._distributed.terms import PartialSum, TermOfSum
from trustopt._objectives.function import UserCallable


class RunHandle:
    """Carries one run's loss. A block keeps that run's recordings for as long as Dask keeps this handle."""

    def __init__(
        self, loss: UserCallable, unflatten: Callable[[Vector], object], domain: Box | None = None
    ) -> None:
        self.loss, self.unflatten, self.domain = loss, unflatten, domain


class Block:
    """The same rows of each data argument. If Dask moves or spills it, its recordings are dropped."""

    def __init__(self, *arrays: Any) -> None:
        self.arrays = tuple(map(_read_only, arrays))
        self.terms: WeakKeyDictionary[RunHandle, TermOfSum] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[object, ...]:
        return Block, self.arrays

    def __sizeof__(self) -> int:
        """Tells Dask that the block is heavy, so that tasks come to it."""
        from dask.sizeof import sizeof

        return sum(map(sizeof, self.arrays))


def _read_only(array: Any) -> Any:
    """A read-only view in C order, since the order of the entries decides how a product rounds."""
    if isinstance(array, np.ndarray):
        array = np.require(array, requirements="C").view()
        array.flags.writeable = False
    return array


def _is_each_row_masked(arrays: tuple[Any, ...]) -> bool:
    """Whether each row has a masked entry in one array or another."""
    masks = [np.ma.getmaskarray(array) for array in arrays if np.ma.isMaskedArray(array)]
    return bool(np.any([mask.reshape(len(mask), -1).any(axis=1) for mask in masks], axis=0).all())


def copy_handle(block: Block, original: RunHandle) -> RunHandle:
    """A copy for one block. Taking the block makes Dask put the copy on the same worker."""
    return RunHandle(original.loss, original.unflatten, original.domain)


def visit(block: Block, handle: RunHandle, question: Callable[[TermOfSum], PartialSum]) -> PartialSum:
    """Answer one question for one block."""
    term = block.terms.get(handle)
    if term is None:
        # The term must refer to neither the handle nor the block, or it would keep them alive.
        loss, unflatten, arrays = handle.loss, handle.unflatten, block.arrays

        def on_rows(x: Vector, *rows: object) -> object:
            value = loss(unflatten(x), *rows)
            # NumPy masks a sum with no terms, which would make the whole sum NaN.
            return 0.0 if value is np.ma.masked and _is_each_row_masked(rows) else value

        test = AdditivityTest(on_rows, arrays)
        term = block.terms.setdefault(
            handle, TermOfSum(lambda x: on_rows(x, *arrays), "loss", handle.domain, test)
        )
    return question(term)
