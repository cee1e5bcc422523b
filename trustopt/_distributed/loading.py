"""Turns the user's collections into blocks whose rows line up, and loads them once."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from itertools import pairwise
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from trustopt._core import Indices
from trustopt._core.names import import_extra
from trustopt._distributed.blocks import Block

if TYPE_CHECKING:
    from dask.delayed import Delayed

ELEMENTS_PER_BLOCK = 1_000_000
"""For data that come in no blocks of their own."""


def import_dask(module: str = "dask") -> ModuleType:
    return import_extra(module, "dask")


def as_collections(data: Sequence[Any]) -> list[Any]:
    """Dask arrays, frames and series, after every check that needs no data. Nothing is loaded."""
    if not data:
        raise TypeError("sum_over needs data after the loss, as in sum_over(loss, X, y).")
    collections = [_as_collection(value, number) for number, value in enumerate(data, 1)]
    _require_equal_rows(
        {
            number: value.shape[0]
            for number, value in enumerate(data, 1)
            if isinstance(getattr(value, "shape", [None])[0], int)
        }
    )
    return collections


def _is_frame(value: object) -> bool:
    """A data frame or a series, of pandas or of Dask."""
    return hasattr(value, "loc") and getattr(value, "ndim", 0) > 0


def _as_collection(value: Any, number: int) -> Any:
    lazy = import_dask().is_dask_collection(value)
    if _is_frame(value):
        dtypes = value.dtypes.items() if value.ndim == 2 else [(value.name, value.dtype)]
        if others := [name for name, dtype in dtypes if dtype.kind not in "biuf"]:
            raise TypeError(
                f"Data argument {number} has columns that are not numbers: {others}. Drop or encode them."
            )
        if lazy:
            return value
        return import_dask("dask.dataframe").from_pandas(value, chunksize=_rows_per_block(value), sort=False)
    arrays = import_dask("dask.array")
    if isinstance(value, arrays.Array) and value.ndim:
        return value.rechunk(dict.fromkeys(range(1, value.ndim), -1)) if value.ndim > 1 else value
    if isinstance(value, np.ndarray | list) and np.ndim(value):
        array = np.asanyarray(value)
        return arrays.from_array(array, (_rows_per_block(array), *array.shape[1:]), name=False)
    cure = (
        "Pass a penalty as penalty=..." if callable(value) and not lazy else "Bind other values in the loss."
    )
    raise TypeError(
        f"Data argument {number} must be an array, data frame or series with a row for each observation "
        f"(of Dask, NumPy or pandas), not {value!r:.60}. {cure}"
    )


def _rows_per_block(value: Any) -> int:
    return max(1, ELEMENTS_PER_BLOCK // max(1, math.prod(value.shape[1:])))


def _require_equal_rows(rows: dict[int, int]) -> None:
    if len(set(rows.values())) > 1:
        counts = ", ".join(f"argument {number} has {count}" for number, count in rows.items())
        raise ValueError(f"The data do not line up: all must have the same number of rows, but {counts}.")


class Piece:
    """Consecutive rows of one argument, and their pandas index if they have one."""

    def __init__(self, array: Any, index: Any = None) -> None:
        self.array, self.index = array, index

    def __sizeof__(self) -> int:
        return import_dask("dask.sizeof").sizeof([self.array, self.index])


def _read(partition: Any) -> Piece:
    if not _is_frame(partition):
        return Piece(partition)
    array = partition.to_numpy()
    if array.dtype.hasobject:  # Nullable or mixed columns.
        array = partition.to_numpy(dtype=float, na_value=np.nan)
    return Piece(np.ascontiguousarray(array), partition.index)


def _measure(piece: Piece) -> tuple[int, int]:
    """Its numbers of rows and of bytes."""
    return piece.array.shape[0], piece.__sizeof__()


def _cut(piece: Piece, rows: slice) -> Piece:
    """A copy, since a view would keep the whole piece in memory."""
    return Piece(piece.array[rows].copy(), None if piece.index is None else piece.index[rows])


def _join(first: Piece, *rest: Piece) -> Piece:
    index = None if first.index is None else first.index.append([piece.index for piece in rest])
    concatenate = import_dask("dask.array.core").concatenate_lookup.dispatch(type(first.array))
    return Piece(concatenate([piece.array for piece in (first, *rest)], axis=0), index)


def _make_block(*pieces: Piece) -> Block:
    indexes = [piece.index for piece in pieces if piece.index is not None]
    if not all(a.equals(b) for a, b in pairwise(indexes)):
        raise ValueError(
            "The data do not line up: the indexes of the frames differ, so their rows may be in different "
            "orders. Take them from one frame, or pass `.values` to pair the rows by position."
        )
    return Block(*(piece.array for piece in pieces))


class _Column(NamedTuple):
    """The pieces of one argument, and the row at which each begins and the last one ends."""

    pieces: Sequence[Delayed]
    bounds: Indices

    def rows(self, start: int, stop: int) -> Delayed:
        parts = list(self._overlaps(start, stop))
        return parts[0] if len(parts) == 1 else import_dask().delayed(_join)(*parts)

    def _overlaps(self, start: int, stop: int) -> Iterator[Delayed]:
        for k in range(self.bounds.searchsorted(start, "right") - 1, self.bounds.searchsorted(stop)):
            low, high = map(int, self.bounds[k : k + 2])
            if start <= low < high <= stop:
                yield self.pieces[k]
            elif low < high:
                yield import_dask().delayed(_cut)(self.pieces[k], slice(max(start - low, 0), stop - low))


def _partitions(collection: Any) -> Sequence[Delayed]:
    """Unfused, so that work which the arguments share is done once. A frame reads only the columns in use."""
    simplified = collection.simplify() if _is_frame(collection) else collection
    partitions = simplified.to_delayed(optimize_graph=False)
    return partitions if isinstance(partitions, list) else partitions.ravel()


def load(collections: list[Any], leader: int) -> tuple[Sequence[Delayed], int]:
    """Persisted blocks, none empty, cut where the collection number `leader` is; and their size in bytes."""
    dask = import_dask()
    try:
        (pieces,) = dask.persist([list(map(dask.delayed(_read), _partitions(c))) for c in collections])
        (sizes,) = dask.compute([list(map(dask.delayed(_measure), parts)) for parts in pieces])
    except CancelledError as error:
        raise RuntimeError(
            "Dask cannot load the data. Collections that you persisted or scattered are lost when the "
            "cluster restarts. Make them again, or give sum_over collections that are not persisted."
        ) from error
    lengths = [[rows for rows, _ in parts] for parts in sizes]
    _require_equal_rows({number: sum(rows) for number, rows in enumerate(lengths, 1)})
    if not any(lengths[0]):
        raise ValueError("The data have no rows, so there is nothing to sum over.")
    columns = [_Column(parts, np.cumsum([0, *rows])) for parts, rows in zip(pieces, lengths)]
    blocks = dask.persist(
        *(
            dask.delayed(_make_block)(*(column.rows(start, stop) for column in columns))
            for start, stop in pairwise(np.unique(columns[leader].bounds).tolist())
        )
    )
    return blocks, sum(size for parts in sizes for _, size in parts)
