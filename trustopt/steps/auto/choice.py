"""Chooses how `auto` solves each subproblem: exactly, or by CG with one of several preconditioners.

Many problems are solved for less than one factorization would cost. So the choice is that between renting and
buying: the run starts with plain CG, and pays for a set-up only once CG has taken about as much work.
"""

from __future__ import annotations

import math

from trustopt._core import (
    LEAST_PRODUCT_WORK,
    SMALL,
    Exit,
    Hessian,
    Quadratic,
    Step,
    StepSolver,
    StepWithin,
    altered,
    identical,
)
from trustopt._linalg.face import fitted_to
from trustopt._linalg.factorization import Factorizer
from trustopt._linalg.pricing import (
    Assembling,
    Factoring,
    assembling,
    discovery_work,
    factoring,
    has_cheap_pattern,
    is_cheap_setup,
    krylov_work,
    pattern_work,
)
from trustopt._linalg.reusable import jacobi
from trustopt._linalg.space import iteration_limit
from trustopt.models.gauss_newton import GaussNewtonHessian
from trustopt.steps.auto.krylov import Effort, ReusedPreconditioner, TruncatedCG
from trustopt.steps.auto.marquardt import Marquardt, is_sparse_fit
from trustopt.steps.auto.modified_eigenvalue import modified_eigenvalue_step
from trustopt.steps.auto.outlook import DIGITS_OF_A_RUN, Outlook
from trustopt.steps.auto.routes import (
    Route,
    compressed_routes,
    exact_step_work,
    factored_routes,
    marquardt_routes,
    matrix_free_routes,
    multigrid_routes,
)
from trustopt.steps.auto.shifted_newton import LOOSE_EXACT, shifted_newton

PLAIN_CG = "steihaug (gltr's ST policy)"
NO_STEP = "auto: no step was needed"
FIRST_ITERATIONS, FIRST_ITERATIONS_OF_A_FIT = 6, 400
"""The iterations that a step of plain CG is taken to need, until one has been measured. JᵀJ has the square of
J's condition number, so a sparse fit needs far more."""
TOO_FEW_TO_TELL = 2
"""A step that is cut short within this many iterations says nothing of how fast CG converges."""
SHORTEST_RUN = 10
"""At the first point, the run is credited with the work of this many steps."""
ITERATION_WORK, PRODUCTS_IN_A_GRADIENT = 200, 4
"""The counted work of an iteration of the loop besides its step, and the products that f and g are worth."""
PATTERN_MARGIN = 3
"""A pattern or a layout may show that nothing can be gained, so the run must cost this many times as much."""
DIGITS_OF_THE_VERDICT = 2.0
"""The verdict's solves cost about as much as this many more digits of the run."""
SWITCHING_GAIN = 2.0
"""A route that has been set up is left only for one that is this many times cheaper."""
LEAST_LIMIT = 20
"""CG may always take this many iterations."""
MOSTLY_ON_THE_BOUNDARY = 0.6
"""Once the region has cut this fraction of the recent steps short, its own metric preconditions them. That
remembers how large each curvature has been, while H's diagonal may be far too small for the step ahead."""
POINTS_BEFORE_INDEFINITE = 6
"""For this many points, exact steps wait for a positive definite H. They would follow its most negative
curvature, which moves a few variables far ahead of the rest; CG moves them all alike."""
COSTLY_FACTORIZATION = 20_000
"""The counted work of a factorization beside which the search for the multiplier costs nothing."""


class StepSelector:
    """The step solver of one run. `name` says which route it has taken, and why.

    The arguments replace or leave out its parts, to measure what each one earns.
    """

    def __init__(
        self,
        small: StepSolver = modified_eigenvalue_step,
        factored: StepSolver = shifted_newton,
        reuse: bool = True,
    ) -> None:
        self._small, self._factored, self._reuse = small, factored, reuse
        self.name = NO_STEP
        self._points, self._iterations = 0, FIRST_ITERATIONS
        self._fraction_on_boundary = 0.0
        self._outlook = Outlook()
        self._effort = Effort()
        """Of the steps from the last point."""
        self._spent = 0.0
        """The work since the last set-up."""
        self._plain = self._route = Route(PLAIN_CG, 0.0, 0.0)
        self._unfactored: list[Route] = [self._plain]
        self._factored_routes: list[Route] = []
        self._assembling: Assembling | None = None
        """Known once the pattern is."""
        self._prices: Factoring | None = None
        """Known once a layout has been chosen for it."""
        self._reused: ReusedPreconditioner | None = None
        self._is_sparse_fit = False
        self._marquardt: Marquardt | None = None

    def __call__(self, model: Quadratic) -> StepWithin:
        if model.H.n <= SMALL:
            self.name = f"auto: exact with dense factors, because n = {model.H.n} is small"
            return self._small(model)
        self._observe(model)
        solved = Factorizer.of(model).solved
        # A step from fresh factors has twice the digits of one by CG, so it is taken wherever it is cheap.
        has_cheap_factors = (
            self._route.is_exact and self._prices and self._prices.factor <= COSTLY_FACTORIZATION
        )
        if solved and identical(solved[0], model.g) and not has_cheap_factors:
            return _first_then(solved[1], self._step, model)
        return self._step(model)

    def plain_cg(self, model: Quadratic, is_new: bool) -> TruncatedCG | None:
        """The plain CG for this model, for a part that iterates in its place and adds to its effort.

        None if another route has been taken, or is due at a point that `is_new` to this solver.
        """
        if self._route is not self._plain:
            return None
        if is_new:
            self._observe(model)
            self._find_prices(model)
            if self._cheaper_routes(model):
                return None
        if self._assembly_pays(model.H):
            model.H.assemble()
        return self._plain_cg(model)

    def _observe(self, model: Quadratic) -> None:
        if self._points:
            self._account_for_the_last_point(model)
        else:
            self._start(model.H)
        self._points += 1
        self._outlook.observe(model)

    def _step(self, model: Quadratic) -> StepWithin:
        self._find_prices(model)
        for route in self._cheaper_routes(model):
            if route.is_exact and self._is_too_early_for_exact_steps(model):
                break  # A few more plain steps cost less than setting up the next best route.
            if self._take(route, model):
                break
        H = model.H
        if self._route.is_exact and (H.explicit or H.structure):
            H.assemble()
            return self._exact(model)
        if self._assembly_pays(H):
            H.assemble()
        return self._krylov(model)

    def _start(self, H: Hessian) -> None:
        if is_sparse_fit(H):
            self._is_sparse_fit = True
            self._spent = self._plain.work = FIRST_ITERATIONS_OF_A_FIT * krylov_work(H)
        else:
            self._plain.work = FIRST_ITERATIONS * krylov_work(H) + ITERATION_WORK
            self._spent = SHORTEST_RUN * self._plain.work
        self._unfactored += matrix_free_routes(H)
        self.name = f"auto: {PLAIN_CG}, matrix-free, because that cost less than finding H's structure"

    def _account_for_the_last_point(self, model: Quadratic) -> None:
        effort, self._effort = self._effort, Effort()
        on_boundary = model.last is not None and model.last.exit in (Exit.BOUNDARY, Exit.NEGATIVE_CURVATURE)
        self._fraction_on_boundary += (on_boundary - self._fraction_on_boundary) / 4
        self._iterations = effort.iterations or self._iterations
        if self._points == 1:
            self._spent = 0.0
        if not effort.work:
            return
        if self._reused:
            self._reused.note(effort)
        overhead = ITERATION_WORK + PRODUCTS_IN_A_GRADIENT * effort.product
        self._spent += effort.work + overhead
        if self._route is self._plain:
            is_large = effort.product > ITERATION_WORK  # Otherwise such steps are a waste in themselves.
            if is_large and effort.iterations <= TOO_FEW_TO_TELL and effort.digits < 1:
                return
            # Steps that gain less than a digit take more iterations of the loop, each with its own f and g.
            effort.work += ITERATION_WORK + overhead * max(0, 1 - effort.digits)
        self._route.measure(effort)

    def _find_prices(self, model: Quadratic) -> None:
        """Finds the pattern, then a layout for its factors, and then their real fill, each once it is due."""
        H, factorizer = model.H, Factorizer.of(model)
        if self._assembling is None:
            # Where there is a preconditioner without it, the pattern serves only factors, with their layout.
            work = pattern_work(H) if len(self._unfactored) > 1 else discovery_work(H)
            if not (self._is_sparse_fit or has_cheap_pattern(H) or self._is_worth_finding(work)):
                return
            self._assembling = assembling(H)
            if not self._is_sparse_fit and all(route.has_failed for route in self._unfactored[1:]):
                self._unfactored += multigrid_routes(H)
        prices = self._prices
        if prices is None:
            work = self._assembling.choosing
            # No step with factors costs less than choosing their layout does.
            may_gain = work < self._least_work() and self._is_worth_finding(work)
            if not (self._is_sparse_fit or may_gain or is_cheap_setup(H, work)):
                return
            prices = factoring(H, factorizer)
            self._unfactored += [] if self._is_sparse_fit else compressed_routes(H, prices, factorizer)
        if 0 < prices.counting < min(self._least_work(), self._spent):
            prices = factoring(H, factorizer, count_fill=True)
        if prices is self._prices:
            return
        self._prices = prices
        if self._route not in self._factored_routes:
            self._factored_routes = (
                marquardt_routes(prices) if self._is_sparse_fit else factored_routes(H, prices)
            )
        if self._route is self._plain:
            self.name = f"auto: {PLAIN_CG}, because {prices.kind} factors would cost more than it has"

    def _least_work(self) -> float:
        """The work for each digit of the route in use, or of a better one that needs no factors."""
        others = [route.work for route in self._unfactored if route.preconditioner and not route.has_failed]
        return min([self._route.work, *others])

    def _is_worth_finding(self, work: float) -> bool:
        """Whether the rest of the run would cost several times this work, at its last or its mean rate."""
        last_rate = self._least_work() if self._iterations > TOO_FEW_TO_TELL else 0.0
        rate = max(last_rate, self._spent / DIGITS_OF_A_RUN)
        return self._points > 1 and rate * (self._outlook.digits_left + 1) >= PATTERN_MARGIN * work

    def _routes(self) -> list[Route]:
        routes = self._unfactored + self._factored_routes
        return [route for route in routes if self._reuse or not route.preconditioner]

    def _cheaper_routes(self, model: Quadratic) -> list[Route]:
        """The routes that the run has paid for and that would make its steps cheaper, the cheapest first."""
        if self._route.is_exact:  # Its work was known beforehand, so nothing new can speak against it.
            return []
        most_work = self._route.work / (1 if self._route is self._plain else SWITCHING_GAIN)
        cheaper = (route for route in self._routes() if route.work < most_work and self._is_affordable(route))
        last = model.last  # If it took factors, as an interior-point solve does, the face has been found.
        if last and last.exit == Exit.PROJECTED and not (last.factorizations or self._is_sparse_fit):
            cheaper = (route for route in cheaper if route.work_on_new_faces < most_work)
        # Plain CG was measured early, when the steps were easier, so it is the last to go back to.
        return sorted(cheaper, key=lambda route: (route is self._plain, route.work))

    def _is_affordable(self, route: Route) -> bool:
        """Whether the work that is still to come would repay the route's set-up.

        That is the work of the digits that are left; or more, if the run has been slow so far. A route's
        `price` is half of its set-up.
        """
        digits = self._outlook.digits_left + DIGITS_OF_THE_VERDICT
        saving = (self._route.work - route.work) * digits if self._points > 1 else 0.0
        like_so_far = self._spent * digits / (DIGITS_OF_A_RUN + DIGITS_OF_THE_VERDICT)
        return route.price <= max(saving / 2, like_so_far)

    def _take(self, route: Route, model: Quadratic) -> bool:
        """Set a route up, and say whether that worked. It may not, where H is indefinite."""
        H, factorizer, reused = model.H, Factorizer.of(model), None
        if route.preconditioner:
            solve = route.preconditioner.build(H, model)
            if solve is None:
                # Doubling the price keeps failed set-ups to a bounded fraction of the run's work.
                route.price, route.has_failed = 2 * max(route.price, self._spent), True
                return False
            reused = ReusedPreconditioner(route.preconditioner, solve)
        self.name = f"auto: {self._reason_for(route)}"
        self._route, self._reused, self._spent = route, reused, 0.0
        self._iterations = FIRST_ITERATIONS
        factorizer.in_use = route.is_exact and not self._is_sparse_fit
        return True

    def _is_too_early_for_exact_steps(self, model: Quadratic) -> bool:
        if self._is_sparse_fit or self._points > POINTS_BEFORE_INDEFINITE:
            return False
        return Factorizer.of(model).pencil(model.H.assemble()).factor(0.0) is None

    def _reason_for(self, route: Route) -> str:
        if self._points == 1:
            return f"{route.name}, because that costs less than plain Krylov steps would"
        if route is self._plain:
            return f"{PLAIN_CG}, because {self._route.name} cost more than it saved"
        return (
            f"{PLAIN_CG}, then {route.name} from point {self._points} on, because that had come to cost less"
        )

    def _exact(self, model: Quadratic) -> StepWithin:
        prices, effort = self._prices, self._effort
        assert prices is not None
        is_costly = prices.factor > COSTLY_FACTORIZATION
        if self._is_sparse_fit and isinstance(model.H, GaussNewtonHessian):
            self._marquardt = self._marquardt or Marquardt(exact=None if is_costly else self._factored)
            within = self._marquardt(model)
        else:  # Where factors are costly, the full method pays: it spends solves to save factorizations.
            within = LOOSE_EXACT(model) if is_costly else self._factored(model)

        def step_within(radius: float) -> Step:
            step = within(radius)
            effort.work += exact_step_work(prices, step.factorizations)
            effort.digits = 1.0
            return step

        return step_within

    def _assembly_pays(self, H: Hessian) -> bool:
        """Whether CG would be quicker on the assembled matrix, with as many iterations as last time."""
        if H.explicit or not (self._assembling and H.structure):
            return H.explicit
        work = self._assembling.work + self._iterations * self._assembling.product
        # The matrix also spares the diagonal, and the part of a product that depends on x alone.
        products = self._iterations + (FIRST_ITERATIONS / 2 if H.terms else 0)
        return work < products * LEAST_PRODUCT_WORK or work < products * H.structure.product_work()

    def _krylov(self, model: Quadratic) -> StepWithin:
        H, reused, factorizer = model.H, self._reused, Factorizer.of(model)
        if reused is None:
            return self._plain_cg(model)(model)
        reused.renew_if_stale(model)
        factorizer.preconditioner, prices = reused.solve, reused.preconditioner
        # A step may cost as much as a renewal. If that was not enough, CG should not start afresh as often.
        limit = max(LEAST_LIMIT, int(prices.build_work / (krylov_work(H) + prices.solve_work)))
        limit = min(max(limit, 2 * self._iterations), iteration_limit(None, H.n))
        within = TruncatedCG(limit, self._effort, fitted_to(H, reused.solve), prices.solve_work)(model)
        return lambda radius: altered(within(radius), factorizations=reused.take_builds())

    def _plain_cg(self, model: Quadratic) -> TruncatedCG:
        solve = None if self._fraction_on_boundary > MOSTLY_ON_THE_BOUNDARY else jacobi(model.H)
        Factorizer.of(model).preconditioner = solve
        return TruncatedCG(self._plain_limit(model.H), self._effort, solve)

    def _plain_limit(self, H: Hessian) -> int:
        """The most iterations for one step, which may not cost much more than the next set-up would."""
        unpaid = [
            max(route.price - self._spent, route.work) for route in self._routes() if route is not self._plain
        ]
        unknown = math.inf if self._prices else pattern_work(H) / (1 if self._assembling else 2)
        allowance = 2 * min([*unpaid, unknown]) / krylov_work(H)
        return iteration_limit(None, H.n) if allowance > 2 * H.n else max(LEAST_LIMIT, int(allowance))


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
