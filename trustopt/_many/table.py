"""What is kept of each fit of a batch."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from trustopt._core import Vector
from trustopt._core.state import Code, Status

Rows = NDArray[np.intp]

NOT_REACHED = Status(Code.INTERRUPTED, "Interrupted by Ctrl-C before this fit was done.")


class Table(NamedTuple):
    """The first axes of each array are the batch's. Parameters are flat."""

    number: Rows
    """Each fit's flat position in the batch that was solved."""
    x0: Vector
    x: Vector
    f: Vector
    status: NDArray[np.int_]
    message: NDArray[np.object_]
    nit: NDArray[np.int32]
    points: NDArray[np.int32]
    """How many data a curve's fit has used."""
    active_mask: NDArray[np.int8]
    covariance: Vector

    @classmethod
    def empty(cls, count: int, n: int) -> Self:
        """A table of fits that have not been reached."""
        messages = np.empty(count, object)
        messages[:] = NOT_REACHED.message  # `np.full` would make a string for each.
        return cls(
            np.arange(count),
            np.full((count, n), np.nan),
            np.full((count, n), np.nan),
            np.full(count, np.nan),
            np.full(count, int(NOT_REACHED.code)),
            messages,
            np.zeros(count, np.int32),
            np.zeros(count, np.int32),
            np.zeros((count, n), np.int8),
            np.full((count, n, n), np.nan),
        )

    def part(self, key: Any) -> Self:
        """The fits at this index of the batch's axes. For a slice, writing to it writes to this table."""
        return type(self)(*[column[key] for column in self])

    def reshaped(self, batch: Sequence[int]) -> Self:
        axes, columns = self.f.ndim, list[Any](self)
        return type(self)(*[np.reshape(column, (*batch, *column.shape[axes:])) for column in columns])

    def end(self, rows: Rows | int, ending: Status) -> None:
        """Mark fits as done. Call it last, so that an interrupt never leaves a half-written fit marked."""
        self.message[rows] = ending.message
        self.status[rows] = ending.code
