"""The investments that `auto` can make, with what each costs and what it promises."""

from __future__ import annotations

import math
from dataclasses import dataclass

from trustopt._core import Hessian
from trustopt._linalg.factorization import Factorizer
from trustopt._linalg.pricing import Factoring, krylov_work
from trustopt._linalg.reusable import Preconditioner, by_a_sample, by_factors, by_multigrid

FACTORIZATIONS = 2.5
"""What an exact step takes, on average."""
SOLVES, POINTS_SERVED = 4, 5
"""What a preconditioned step takes, and how long its preconditioner lasts."""
WORTH_REUSING = 3000
"""A factorization that costs less counted work than this, or than a few solves, is made anew each time."""


@dataclass
class Offer:
    name: str
    step: float
    """The counted work that it promises for each step."""
    outlay: float
    """What the run must have spent before it is tried."""
    preconditioner: Preconditioner | None = None
    """None for exact steps."""
    was_idle: bool = False
    """Whether plain steps have once proved as good. The second time, that counts as a failure."""


def exact_step_work(prices: Factoring, factorizations: float = FACTORIZATIONS) -> float:
    return prices.assembly + factorizations * (prices.factor + 2 * prices.solve + 30)


def matrix_free_offers(H: Hessian) -> list[Offer]:
    return _preconditioned(H, [by_a_sample(H)])


def offers_on_the_pattern(H: Hessian, prices: Factoring, factorizer: Factorizer) -> list[Offer]:
    exact = exact_step_work(prices)
    reusable = max(WORTH_REUSING, 6 * prices.solve) < prices.assembly + prices.factor < math.inf
    pattern = H.assemble() if H.explicit else H.structure and H.structure.pattern()
    offers = _preconditioned(H, [by_factors(prices, factorizer) if reusable else None, by_multigrid(pattern)])
    return (
        [*offers, Offer(f"exact with {prices.kind} factors", exact, 3 * exact)]
        if exact < math.inf
        else offers
    )


def _preconditioned(H: Hessian, preconditioners: list[Preconditioner | None]) -> list[Offer]:
    return [
        Offer(
            f"CG preconditioned by {p.name}",
            SOLVES * (krylov_work(H) + p.solve_work) + p.build_work / POINTS_SERVED,
            p.build_work / 2,
            p,
        )
        for p in preconditioners
        if p
    ]
