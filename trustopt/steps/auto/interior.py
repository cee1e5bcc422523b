"""Solves a subproblem with bounds by an interior-point method, where projected searches make little headway.

If H is ill-conditioned, the step on a face leaves the box almost at once, and each search gains a few bounds.
An interior-point solve finds the right face at once, for about 15 factorizations.
"""

import math

import numpy as np

from trustopt._core import SMALL, Hessian, Matrix, Quadratic, Step, Vector
from trustopt._core.box import Box
from trustopt._linalg.box_qp import TYPICAL_ITERATIONS, minimize_in_box
from trustopt._linalg.compressed import compress
from trustopt._linalg.factorization import Factorizer, Pencil
from trustopt._linalg.pricing import Factoring, compressing, factoring, krylov_work, pattern_work
from trustopt._linalg.reusable import by_compressed_factors, by_factors
from trustopt.steps.auto.outlook import DIGITS_OF_A_RUN, Outlook

FRACTION_OF_THE_PRICE = 0.6
"""A solve is tried once the projected steps since the last one have cost this fraction of it."""
FIRST_MARGIN = 0.1
"""A solve starts from the present point, moved this fraction of the scales away from the bounds."""
WELL_INSIDE = 0.5
"""A projected step longer than this fraction of the radius is held back by the region, and not by the
bounds."""
WORTHWHILE_GAIN = 3.0
"""A solve has paid if it gains this many times what the search did. Otherwise the next waits longer."""
LEAST_AHEAD = 0.1
"""A run that seems done may only be creeping, so this fraction of its work is always taken to lie ahead."""
LEAST_ROOM = 1e-12
"""A fixed variable gets this fraction of its room in the region, since the method needs an interior."""


class InteriorSolves:
    """Decides, for one run and by counted work, when to make such a solve."""

    def __init__(self) -> None:
        self._spent, self._fraction_to_spend = 0.0, FRACTION_OF_THE_PRICE
        self._factor_work, self._outlook = 0.0, Outlook()
        self._may_compress = True
        """False once H has proved to have no form that `compress` can factor."""
        self._compresses = False
        self._prices: Factoring
        self._advantage = 1.0
        """The last solve's gain, in multiples of a worthwhile one; at least 1."""

    def is_due(self, model: Quadratic, step: Step, radius: float, promised: float) -> bool:
        """Adds up the work of a projected step, and says whether a solve is now worth its price.

        `promised` is what the step on a face would have gained, had no further bound been in its way.
        """
        H = model.H
        self._outlook.observe(model)
        if H.n <= SMALL or step.norm > WELL_INSIDE * radius:
            return False
        iterations = step.products + step.iterations
        self._spent += iterations * krylov_work(H) + step.factorizations * self._factor_work
        if self._spent < 2 * pattern_work(H):
            return False
        prices = factoring(H, Factorizer.of(model))
        compressed = compressing(H, prices, Factorizer.of(model)) if self._may_compress else None
        self._compresses = compressed is not None and _price(H, compressed) < _price(H, prices)
        self._prices = prices = compressed if compressed and self._compresses else prices
        self._factor_work = prices.factor if prices.factor < math.inf else 0.0
        still_ahead = max(min(2 * self._outlook.digits_left / DIGITS_OF_A_RUN, 1.0), LEAST_AHEAD)
        # If bounds have again spoiled the search, a solve is likely to beat it as clearly as last time.
        advantage = self._advantage if promised > WORTHWHILE_GAIN * step.decrease else 1.0
        return advantage * still_ahead * self._spent > self._fraction_to_spend * _price(H, prices)

    def solve(self, model: Quadratic, box: Box, reach: Vector) -> tuple[Vector | None, int]:
        """The model's minimizer within the box and within ±reach, if it is convex; and the factorizations."""
        lower, upper = np.maximum(box.lower, -reach), np.minimum(box.upper, reach)
        roomy = Box(lower, np.maximum(upper, lower + LEAST_ROOM * reach))
        H: Hessian | Matrix = model.H
        pencil: Pencil | None
        if self._compresses:
            pencil = compress(model.H, reach, Factorizer.of(model))
            self._may_compress = pencil is not None
        else:
            pencil = Factorizer.of(model).pencil(H := model.H.assemble())
        margins = FIRST_MARGIN * np.sqrt(model.metric.solve(np.ones(model.g.size)))
        s, count = (None, 0) if pencil is None else minimize_in_box(H, pencil, model.g, roomy, margins)
        return None if s is None else box.project(s), count

    def leave_factors(self, face: Quadratic) -> None:
        """Gives the stopping test a preconditioner for the face that a solve has found."""
        way = (by_compressed_factors if self._compresses else by_factors)(self._prices)
        Factorizer.of(face).preconditioner = None if way is None else way.build(face.H, face)

    def note(self, gain: float, searched: float) -> None:
        """Compares what a solve gained with what the projected search did at the same point."""
        if self._compresses and not self._may_compress:
            return  # No solve was made, and next to nothing was spent.
        self._spent = 0.0
        has_paid = gain > WORTHWHILE_GAIN * searched
        self._advantage = gain / (WORTHWHILE_GAIN * searched) if has_paid and searched > 0 else 1.0
        self._fraction_to_spend = FRACTION_OF_THE_PRICE if has_paid else 2 * self._fraction_to_spend


def _price(H: Hessian, prices: Factoring) -> float:
    return prices.assembly + TYPICAL_ITERATIONS * (prices.factor + 2 * prices.solve + 8 * krylov_work(H))
