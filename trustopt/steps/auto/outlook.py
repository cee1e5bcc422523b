"""How much of a run is still ahead, for the parts that decide whether a set-up can yet repay its cost."""

import math

from trustopt._core import Quadratic, Step

DIGITS_OF_A_RUN = 6.0
"""The gradient falls by about this many powers of ten in a run, and the error in f by twice as many."""


class Outlook:
    """Estimates the digits by which the gradient has yet to fall, from the last decrease over the total."""

    def __init__(self) -> None:
        self._last: Step | None = None
        self._total = 0.0
        self.digits_left = DIGITS_OF_A_RUN

    def observe(self, model: Quadratic) -> None:
        if model.last is None or model.last is self._last or not 0 < model.last.decrease < math.inf:
            return
        self._last, self._total = model.last, self._total + model.last.decrease
        gained = (math.log10(self._total) - math.log10(model.last.decrease)) / 2
        self.digits_left = max(DIGITS_OF_A_RUN - gained, 0.0)
