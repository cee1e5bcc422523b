"""Recognizes values that were worked out in single precision, although they are handed over in double.

A wrapper round a tensor library does that with `float(loss)` and `grad.astype(float)`.
"""

import math

import numpy as np

from trustopt._core import EPS

SINGLE = float(np.finfo(np.float32).eps)
LONG_NUMBER_BITS = 16
"""A number with fewer significant bits, such as 12.5, fits single precision by nature, and shows nothing."""
LONG_NUMBERS_NEEDED = 3


class HiddenPrecision:
    """Watches the values of f. `precision` is that of single precision while they all fit into it."""

    def __init__(self) -> None:
        self.precision = EPS
        self._long_numbers, self._all_fit = 0, True

    def observe(self, value: float) -> None:
        if not (self._all_fit and math.isfinite(value)):
            return
        significand = math.frexp(value)[0]
        self._all_fit = (significand * 2**24).is_integer()
        self._long_numbers += not (significand * 2**LONG_NUMBER_BITS).is_integer()
        self.precision = SINGLE if self._all_fit and self._long_numbers >= LONG_NUMBERS_NEEDED else EPS
