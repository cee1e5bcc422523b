"""The test that a loss is a sum over rows. Any other loss would depend on where the blocks are cut."""

import math
from typing import Any

import numpy as np

from trustopt._core import Indices, Vector
from trustopt._objectives.function import UserCallable
from trustopt._objectives.returns import as_real

POINTS_TESTED = 3
"""One point is too few, since a penalty inside the loss, or the whole loss, is often 0 at the start."""
TOLERANCE, TOLERANCE_IN_SINGLE_PRECISION = 1e-6, 1e-3
"""The relative gap allowed between the loss of some rows and their halves'. Rounding leaves far less."""
FEW_ROWS = 8
"""A penalty inside the loss is lost in the sum over a whole block, but it shows beside this many rows."""


class AdditivityTest:
    """Compares the loss of a block's rows with the sum of their halves' losses, at a run's first points."""

    def __init__(self, loss: UserCallable, arrays: tuple[Any, ...]) -> None:
        self._loss, self._arrays, self._rows = loss, arrays, arrays[0].shape[0]
        is_single = any(array.dtype in (np.float32, np.float16) for array in arrays)
        self._tolerance = TOLERANCE_IN_SINGLE_PRECISION if is_single else TOLERANCE
        self._points_left = POINTS_TESTED

    def __call__(self, x: Vector, whole: float) -> None:
        if not (self._points_left and math.isfinite(whole)):
            return
        self._points_left -= 1
        rows, middle = self._rows, self._rows // 2
        halves = [
            self._value(x, half) if middle else math.nan for half in (slice(middle), slice(middle, rows))
        ]
        if not math.isfinite(sum(halves)):
            # The block is one row, or the loss needs all its rows, say to reshape them. Two copies will do.
            twice = np.tile(np.arange(rows), 2)
            return self._require_sum(x, twice, self._value(x, twice), whole, whole)
        self._require_sum(x, slice(rows), whole, *halves)
        if rows > FEW_ROWS:
            few, first, second = slice(FEW_ROWS), slice(FEW_ROWS // 2), slice(FEW_ROWS // 2, FEW_ROWS)
            self._require_sum(x, few, *(self._value(x, part) for part in (few, first, second)))

    def _require_sum(
        self, x: Vector, rows: slice | Indices, whole: float, first: float, second: float
    ) -> None:
        excess = abs(first + second - whole) - self._tolerance * (abs(first) + abs(second))
        # At an exact fit the loss is all rounding. That is less than what a slight change in x does to it.
        if excess > 0 and excess > abs(self._value(x * (1 + self._tolerance), rows) - whole):
            count = rows.stop if isinstance(rows, slice) else rows.size
            raise ValueError(
                f"The loss of sum_over must be a sum over rows, but it gave {whole:.7g} for {count} rows, "
                f"and {first:.7g} + {second:.7g} for their halves. Return the sum and not the mean, pass any "
                "term in x alone as the penalty, and standardize the data beforehand."
            )

    def _value(self, x: Vector, rows: slice | Indices) -> float:
        """The loss of these rows, or NaN if it cannot take them. The user did not choose them."""
        try:
            return as_real(self._loss(x.copy(), *(array[rows] for array in self._arrays)), "loss").item()
        except Exception:
            return math.nan
