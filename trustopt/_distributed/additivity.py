"""The test that a loss is a sum over rows. Any other loss would depend on where the blocks are cut."""

import math
from typing import Any

import numpy as np

from trustopt._core import Vector
from trustopt._objectives.function import UserCallable
from trustopt._objectives.returns import as_real

POINTS_TESTED = 3
"""One point is too few, since a penalty inside the loss, or the whole loss, is often 0 at the start."""
TOLERANCE, TOLERANCE_IN_SINGLE_PRECISION = 1e-6, 1e-3
"""The relative gap allowed between a block's loss and its halves'. Rounding leaves far less."""


class AdditivityTest:
    """Compares a block's loss with the sum of its halves' losses, at the first points of a run."""

    def __init__(self, loss: UserCallable, arrays: tuple[Any, ...]) -> None:
        self._loss, self._rows = loss, arrays[0].shape[0]
        middle = self._rows // 2
        self._halves = [array[:middle] for array in arrays], [array[middle:] for array in arrays]
        is_single = any(array.dtype in (np.float32, np.float16) for array in arrays)
        self._tolerance = TOLERANCE_IN_SINGLE_PRECISION if is_single else TOLERANCE
        self._points_left = POINTS_TESTED if self._rows > 1 else 0

    def __call__(self, x: Vector, whole: float) -> None:
        if not (self._points_left and math.isfinite(whole)):
            return
        self._points_left -= 1
        try:
            first, second = (as_real(self._loss(x.copy(), *half), "loss").item() for half in self._halves)
        except (ValueError, IndexError):
            return  # A loss that needs whole blocks, say to reshape them, has no halves.
        if abs(first + second - whole) > self._tolerance * (abs(first) + abs(second)):
            raise ValueError(
                f"The loss of sum_over must be a sum over rows, but it gave {whole:.7g} for a block of "
                f"{self._rows} rows, and {first:.7g} + {second:.7g} for its halves. Return the sum and not "
                "the mean, pass any term in x alone as the penalty, and standardize the data beforehand."
            )
