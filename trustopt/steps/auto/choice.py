"""The step of `auto`: exact, or Krylov with the preconditioner that has proved cheapest in this run."""

from __future__ import annotations

import math

from trustopt._core import (
    SMALL,
    TRIFLING_PRODUCT,
    Exit,
    Hessian,
    Quadratic,
    Step,
    StepSolver,
    StepWithin,
    altered,
)
from trustopt._linalg.factorization import Factorizer
from trustopt._linalg.pricing import Factoring, factoring, has_cheap_pattern, krylov_work, pattern_work
from trustopt._linalg.reusable import jacobi, most_jacobi_work
from trustopt._linalg.space import iteration_limit
from trustopt.steps.auto.damped import Damping
from trustopt.steps.auto.investments import Investments
from trustopt.steps.auto.krylov import Effort, Reused, TruncatedCG, plain_decrease
from trustopt.steps.auto.modified_eigenvalue import modified_eigenvalue_step
from trustopt.steps.auto.offers import Offer, exact_step_work, matrix_free_offers, offers_on_the_pattern
from trustopt.steps.auto.shifted_newton import LOOSE_EXACT, shifted_newton

KRYLOV = "steihaug (gltr's ST policy)"
NO_STEP = "auto: no step was needed"
FIRST_GUESS = 6
"""The iterations of a Krylov step before any has been taken."""
LEAST_LIMIT, LEAST_PRECONDITIONED_LIMIT = 20, 8
ON_THE_EDGE = (Exit.BOUNDARY, Exit.NEGATIVE_CURVATURE)
LONG_CONFINED = 0.6
"""Once the region has cut this share of the recent steps short, its own metric preconditions them. That
remembers how large each curvature has been, while H's diagonal may be far too small for the step ahead."""
AS_GOOD = 0.98
"""A preconditioner is given up if plain CG gains this share of its decrease for half the work."""
WARY_POINTS = 6
"""At first, exact steps wait for a positive definite H. They would follow its most negative curvature, which
moves a few variables far ahead of the rest; CG moves them all alike."""
COSTLY_FACTORIZATION = 20_000
"""The counted work of a factorization beside which the search for the multiplier costs nothing."""


class Cheapest:
    """The step solver of one run. `name` says what it chose, and why.

    The arguments replace or leave out its parts, to measure what each one earns.
    """

    def __init__(
        self,
        small: StepSolver = modified_eigenvalue_step,
        factored: StepSolver = shifted_newton,
        reuse: bool = True,
        damp: bool = True,
    ) -> None:
        self._small, self._factored, self._reuse, self._damping = small, factored, reuse, Damping(damp)
        self.name = NO_STEP
        self._points, self._iterations = 0, FIRST_GUESS
        self._confinement = 0.0
        self._effort = Effort()
        """Of the steps from the last point."""
        self._prices: Factoring | None = None
        """Known once the pattern is."""
        self._reused: Reused | None = None

    def __call__(self, model: Quadratic) -> StepWithin:
        if model.H.n <= SMALL:
            self.name = f"auto: exact with dense factors, because n = {model.H.n} is small"
            return self._small(model)
        self._settle_up(model)
        solved = Factorizer.of(model).solved
        if solved and solved[0] is model.g:
            return _first_then(solved[1], self._step, model)
        return self._step(model)

    def _step(self, model: Quadratic) -> StepWithin:
        H = model.H
        self._reconsider(model)
        if self._accounts.taken and not self._reused and (H.explicit or H.structure):
            return self._damping.applied(self._exact, model)
        return self._damping.applied(self._krylov, model) if self._assembly_pays(H) else self._krylov(model)

    def _settle_up(self, model: Quadratic) -> None:
        effort, self._effort = self._effort, Effort()
        if not self._points:
            self._accounts = Investments(FIRST_GUESS * krylov_work(model.H))
            self._add(matrix_free_offers(model.H))
            self._explain("matrix-free, because that cost less than finding the Hessian's structure")
        self._points += 1
        self._confinement += (
            (model.last is not None and model.last.exit in ON_THE_EDGE) - self._confinement
        ) / 4
        self._iterations = effort.iterations or self._iterations
        self._accounts.note(effort, model.last)
        self._damping.learn(model)
        if self._reused and effort.work:
            self._reused.note(effort)

    def _add(self, offers: list[Offer]) -> None:
        self._accounts.add([offer for offer in offers if self._reuse or not offer.preconditioner])

    def _explain(self, reason: str) -> None:
        self.name = f"auto: {KRYLOV}, {reason}"

    def _reconsider(self, model: Quadratic) -> None:
        H, factorizer, accounts = model.H, Factorizer.of(model), self._accounts
        if self._prices is None and (has_cheap_pattern(H) or accounts.can_afford(pattern_work(H))):
            self._prices = factoring(H, factorizer)
            self._add(offers_on_the_pattern(H, self._prices, factorizer))
            if not accounts.taken:
                self._explain(f"because {self._prices.kind} factors would cost more than its products did")
        if accounts.taken and accounts.is_losing():
            return self._give_up(factorizer, has_failed=True)
        if (first := next(accounts.worth_trying(), None)) is None:
            return
        if first.preconditioner and not accounts.taken:
            accounts.cap_plain_cost(most_jacobi_work(H))
        for offer in accounts.worth_trying():
            if self._take(offer, model):
                return

    def _give_up(self, factorizer: Factorizer, has_failed: bool) -> None:
        assert self._accounts.taken is not None
        self._explain(f"because {self._accounts.taken.name} cost more than it saved")
        self._accounts.switch_to(None, has_failed)
        self._reused, factorizer.in_use = None, False

    def _take(self, offer: Offer, model: Quadratic) -> bool:
        H, factorizer = model.H, Factorizer.of(model)
        if offer.preconditioner is None:
            if self._points <= WARY_POINTS and not factorizer.pencil(H.assemble()).factor(0.0):
                return False
            self._reused = None
        elif solve := offer.preconditioner.build(self._damping.hessian(H)):
            self._reused = Reused(offer.preconditioner, solve)
        else:
            self._accounts.put_off(offer)
            return False
        self._accounts.switch_to(offer)
        factorizer.in_use = self._reused is None
        if self._points == 1:
            self.name = f"auto: {offer.name}, because that costs less than plain Krylov steps would"
        else:
            self._explain(
                f"then {offer.name} from point {self._points} on, because that had come to cost less"
            )
        return True

    def _exact(self, model: Quadratic) -> StepWithin:
        prices, effort = self._prices, self._effort
        assert prices is not None
        # Where factors are dear, the full method pays: it spends solves to save factorizations.
        within = LOOSE_EXACT(model) if prices.factor > COSTLY_FACTORIZATION else self._factored(model)

        def step_within(radius: float) -> Step:
            step = within(radius)
            effort.work += exact_step_work(prices, step.factorizations)
            effort.digits = 1.0
            return step

        return step_within

    def _assembly_pays(self, H: Hessian) -> bool:
        if H.explicit or not (self._prices and H.structure) or self._prices.factor == math.inf:
            return H.explicit
        work = self._prices.assembly + self._iterations * self._prices.product
        # The matrix also spares the diagonal, and the part of a product that depends on x alone.
        products = self._iterations + (FIRST_GUESS / 2 if H.terms else 0)
        return work < products * TRIFLING_PRODUCT or work < products * H.structure.product_work()

    def _krylov(self, model: Quadratic) -> StepWithin:
        H, reused, factorizer = model.H, self._reused, Factorizer.of(model)
        if reused is None:
            factorizer.preconditioner = None if self._confinement > LONG_CONFINED else jacobi(H)
            return TruncatedCG(self._plain_limit(H), self._effort, factorizer.preconditioner)(model)
        reused.renew_if_stale(H)
        factorizer.preconditioner, price = reused.solve, reused.preconditioner
        limit = LEAST_PRECONDITIONED_LIMIT + int(price.build_work / (krylov_work(H) + price.solve_work))
        within = TruncatedCG(limit, self._effort, reused.solve, price.solve_work)(model)

        def step_within(radius: float) -> Step:
            step = altered(within(radius), factorizations=reused.take_builds())
            is_newtons = self._reused and step.exit == Exit.INTERIOR
            budget = self._accounts.audit_budget(step) if is_newtons else 0.0
            if budget and plain_decrease(model, radius, budget) >= AS_GOOD * step.decrease:
                self._give_up(factorizer, has_failed=False)
            return step

        return step_within

    def _plain_limit(self, H: Hessian) -> int:
        """No one step may cost much more than the next investment would."""
        outlay = min(self._accounts.next_outlay(), math.inf if self._prices else pattern_work(H))
        allowance = 2 * outlay / krylov_work(H)
        return iteration_limit(None, H.n) if allowance > 2 * H.n else LEAST_LIMIT + int(allowance)


def _first_then(newton: Step, solver: StepSolver, model: Quadratic) -> StepWithin:
    """The stopping test has paid for Newton's step, so the solver is called only if that does not serve."""
    within: StepWithin | None = None

    def step_within(radius: float) -> Step:
        nonlocal within
        if within is None and newton.norm <= radius:
            return newton
        within = within or solver(model)
        return within(radius)

    return step_within
