"""For where projected searches crawl: an interior-point solve finds the right face of the box at once.

If H is ill-conditioned, the step on a face leaves the box almost at once, and each search gains a few bounds.
"""

import math

import numpy as np

from trustopt._core import SMALL, Quadratic, Step, Vector
from trustopt._core.box import Box
from trustopt._linalg.box_qp import TYPICAL_ITERATIONS, minimize_in_box
from trustopt._linalg.factorization import Factorizer
from trustopt._linalg.pricing import factoring, krylov_work, pattern_work

SHARE_OF_THE_PRICE = 0.3
"""A solve is tried once the projected steps since the last one have cost this share of it."""
WELL_INSIDE = 0.5
"""A projected step longer than this share of the radius is held back by the region, and not by the bounds."""
PAID = 3.0
"""A solve has paid if it gains this many times what the search did. Otherwise the next waits longer."""
LEAST_ROOM = 1e-12
"""A fixed variable gets this share of its room in the region, since the method needs an interior."""


class InteriorSolves:
    """Decides, for one run and by counted work, when to make such a solve."""

    def __init__(self) -> None:
        self._spent, self._patience = 0.0, SHARE_OF_THE_PRICE
        self._factor_work = 0.0

    def is_due(self, model: Quadratic, step: Step, radius: float) -> bool:
        """Takes account of a projected step."""
        H = model.H
        if H.n <= SMALL or step.norm > WELL_INSIDE * radius:
            return False
        self._spent += (step.products + step.iterations) * krylov_work(H)
        self._spent += step.factorizations * self._factor_work
        if self._spent < 2 * pattern_work(H):
            return False
        prices = factoring(H, Factorizer.of(model))
        self._factor_work = prices.factor if prices.factor < math.inf else 0.0
        iteration = prices.factor + 2 * prices.solve + 8 * krylov_work(H)
        return self._spent > self._patience * (prices.assembly + TYPICAL_ITERATIONS * iteration)

    def solve(self, model: Quadratic, box: Box, reach: Vector) -> tuple[Vector | None, int]:
        """The model's minimizer within the box and within ±reach, if it is convex; and the factorizations."""
        lower, upper = np.maximum(box.lower, -reach), np.minimum(box.upper, reach)
        matrix = model.H.assemble()
        roomy = Box(lower, np.maximum(upper, lower + LEAST_ROOM * reach))
        s, count = minimize_in_box(matrix, Factorizer.of(model).pencil(matrix), model.g, roomy)
        return None if s is None else box.project(s), count

    def note(self, gain: float, searched: float) -> None:
        """Takes account of what a solve gained, beside the projected search at the same point."""
        self._spent = 0.0
        self._patience = SHARE_OF_THE_PRICE if gain > PAID * searched else 4 * self._patience
