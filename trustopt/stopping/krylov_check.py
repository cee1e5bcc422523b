"""The check of the curvature by conjugate gradients, which need only products with H."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from trustopt._core import EPS, Exit, Metric, Quadratic, Scaled, Step, Vector, largest, length_in
from trustopt._core.state import Point
from trustopt._linalg.cg import ConjugateGradients
from trustopt._linalg.cholesky import Solve
from trustopt._linalg.factorization import Factor
from trustopt._linalg.fixed_random import fixed_normal_vector, fixed_random_vector
from trustopt._linalg.metrics import InverseMetric
from trustopt._linalg.pricing import factoring, has_cheap_entries, krylov_work, pattern_work
from trustopt._linalg.reusable import Jacobi, jacobi
from trustopt._linalg.space import Breakdown
from trustopt._objectives.objective import Objective
from trustopt.steps.method import Subproblem
from trustopt.steps.steihaug import truncated_cg
from trustopt.stopping.curvature_check import CurvatureCheck, NewtonStep

ERROR_MARGIN = 1e3
"""An eigenvalue within this many times H's error may be 0, as far as CG can tell."""
STALE_AFTER = 25
"""A reused preconditioner that needs more iterations is out of date, as one from another face of the box
is."""
NEWTON_RTOL, PRECONDITIONED_NEWTON_RTOL, COSTLY_NEWTON_RTOL = 1e-4, 3e-3, 0.1
"""The residual of the step that measures the distance left. A good preconditioner brings it near the error,
and a model that a whole run has trained is the best."""
NEWTON_RADIUS = 1e-3
"""As a fraction of the sizes. A Newton step that is longer fails every test, so it need not be finished."""
SEARCH_RTOL = 0.05
"""The search ends when its residual is this fraction of a typical component of the random vector."""


class CallBudget(NamedTuple):
    """The terms of a check in which each product with H costs calls of the user's function."""

    newton: int
    """The most products for Newton's step."""
    search: int
    """The most products for the search for negative curvature."""
    precondition: Solve
    """The inverse of the run's quasi-Newton model, which costs no calls."""
    fallback: Callable[[], CurvatureCheck] | None = None
    """The check that decides where the search does not converge, if one is affordable."""


def _truncated_cg(problem: Subproblem, radius: float, limit: int, precondition: Solve | None = None) -> Step:
    """Steihaug's step for one radius. Unlike the step solver, it keeps no products for a second radius."""
    solve = precondition and problem.solver(precondition)
    cg = ConjugateGradients(
        problem, problem.g, problem.product, solve and (lambda r: problem.vector(solve(r)))
    )
    s, decrease, exit, iterations = truncated_cg(problem, cg, radius, problem.rtol, limit)
    return problem.step(s, decrease, exit, 0.0 if exit is Exit.INTERIOR else None, iterations)


class KrylovCheck(CurvatureCheck):
    """Solves Hs = −g for Newton's step, and Hy = z for a random z to test whether H is positive definite.

    CG cannot converge on the second system unless H is definite, or z all but misses the other directions. So
    convergence is the certificate, and where CG fails it yields the direction. A sum of convex terms with a
    ridge on every variable needs no such search.

    `budget` is the most products for the search, if they cost only time. The preconditioner is then a factor
    of H if that is cheap, and otherwise the one that the steps used.
    """

    def __init__(self, point: Point, sizes: Vector, metric: Metric, budget: int | CallBudget) -> None:
        super().__init__(point, sizes)
        self._H, self._metric, self._factorizer = point.H, metric, Objective.of(point).factorizer
        self._factor: Factor | None = None
        self._jacobi: Jacobi | None = None
        self._factor_is_unshifted = False
        if isinstance(budget, CallBudget):
            self._calls: CallBudget | None = budget
            self._most_products, self._flat_below = budget.search, point.H.error
            self._precondition: Solve | None = budget.precondition
            self._measure_rows()
            if not Objective.of(point).by_differences:
                self._confirm_idle_variables()
        else:
            self._calls, self._most_products, self._flat_below = None, budget, ERROR_MARGIN * point.H.error
            self._prepare_as_the_steps_did()

    def _measure_rows(self) -> None:
        self._row_sizes = np.abs(self.sizes * (self._H @ (self.sizes * fixed_random_vector(self.sizes.size))))
        self.largest_curvature = largest(self._row_sizes)

    def _confirm_idle_variables(self) -> None:
        """Spends a product on making sure of any idle variables, since probing them would cost many calls.

        The noise in f is that of a sum over all the variables, and the user's gradient sees each by itself.
        """
        self._noise_in_a_row /= self.sizes.size
        if self.idle_variables().size:  # The terms of a row may have cancelled by chance.
            other = self.sizes * (self._H @ (self.sizes * fixed_normal_vector(self.sizes.size)))
            self._row_sizes = np.maximum(self._row_sizes, np.abs(other))

    def _prepare_as_the_steps_did(self) -> None:
        factorizer = self._factorizer
        if factorizer.in_use or (factorizer.preconditioner and has_cheap_entries(self._H)):
            self._H.assemble()
        self._measure_rows()
        self._factor = self._least_shifted_factor() if factorizer.in_use else None
        self._jacobi = None if self._factor else jacobi(self._H)
        of_the_steps = factorizer.preconditioner
        self._precondition = self._jacobi if isinstance(of_the_steps, Jacobi | None) else of_the_steps

    @cached_property
    def _floor(self) -> Vector | None:
        """A positive diagonal that H is known to exceed."""
        floor = self._H.terms.floor() if self._jacobi and self._H.terms else None
        return floor if floor is not None and floor.min() > 0 else None

    def _newton(self, g: Vector) -> NewtonStep:
        try:
            return (
                self._affordable_newton(g, self._calls.newton) if self._calls else self._converged_newton(g)
            )
        except Breakdown:
            return NewtonStep(-self.sizes * np.sign(g), math.inf, is_complete=False)

    def _affordable_newton(self, g: Vector, products: int) -> NewtonStep:
        """What a few products give. It counts as complete unless it is far too short to cancel the gradient.

        That happens where the model overrates some curvatures, so that CG never looks at those variables.
        """
        step = self._newton_by_cg(g, COSTLY_NEWTON_RTOL, products)
        most_change = 10 * math.sqrt(g.size) * self.largest_curvature * largest(step.s / self.sizes)
        if largest(g * self.sizes) > most_change:
            return NewtonStep(step.s, math.inf, is_complete=False)
        return NewtonStep(step.s, step.decrease, step.exit in (Exit.INTERIOR, Exit.LIMIT))

    def _converged_newton(self, g: Vector) -> NewtonStep:
        if self._factor:
            s = -self._factor.solve(g)
            return NewtonStep(s, -float(g @ s) / 2)
        is_reused, limit = self._precondition is not self._jacobi, max(2 * g.size, 500)
        rtol = PRECONDITIONED_NEWTON_RTOL if is_reused else NEWTON_RTOL
        if self._jacobi and self._floor is not None:
            # The error exceeds the residual by at most the root of the condition number.
            rtol = max(rtol, 0.3 * math.sqrt((self._floor / self._jacobi.diagonal).min()))
        step = self._newton_by_cg(g, rtol, STALE_AFTER if is_reused else limit)
        if is_reused and step.exit == Exit.LIMIT:
            if self._factor_if_affordable():
                return self._converged_newton(g)
            step = self._newton_by_cg(g, rtol, limit)
        if step.exit == Exit.INTERIOR:
            self._factorizer.solved = g, replace(step, s=step.s.copy())
        return NewtonStep(step.s, step.decrease, step.exit == Exit.INTERIOR)

    def _newton_by_cg(self, g: Vector, rtol: float, limit: int) -> Step:
        problem = Subproblem(Quadratic(g, self._H, self._metric, rtol))
        radius = NEWTON_RADIUS * length_in(self._metric, self.sizes)
        return _truncated_cg(problem, radius, limit, self._precondition)

    def nonpositive_directions(self) -> list[Vector]:
        least_curvature = self._flat_below * self.largest_curvature
        if self._floor is not None and (self._floor * self.sizes**2).min() > least_curvature:
            return []
        step = self._solve_for_a_random_vector()
        if self._calls and self._calls.fallback and step.exit != Exit.INTERIOR:
            return self._calls.fallback().nonpositive_directions()
        if step.exit == Exit.LIMIT and self._calls:
            directions = f"{self._most_products} of {self.sizes.size} directions"
            self.caveat = f" To save calls, the curvature was checked in only {directions}."
        elif step.exit == Exit.LIMIT and not self._factor and self._factor_if_affordable():
            step = self._solve_for_a_random_vector()
        if step.exit in (Exit.BOUNDARY, Exit.NEGATIVE_CURVATURE):
            return [step.s]
        is_flat = 2 * step.decrease <= least_curvature * np.abs(step.s / self.sizes).max() ** 2
        return [step.s] if is_flat else []

    def _solve_for_a_random_vector(self) -> Step:
        """Truncated CG on Hy = −z, in a region so wide that only a flat or negative direction leaves it."""
        n, solve = self.sizes.size, self._factor.solve if self._factor else self._precondition
        metric = InverseMetric(solve) if solve else self._metric
        z, diagonal = fixed_normal_vector(n).copy(), None if self._factor else self._jacobi
        if diagonal:
            z *= np.sqrt(diagonal.diagonal)
            metric = Scaled(diagonal.diagonal**-0.5) if solve is diagonal else metric
        elif isinstance(self._metric, Scaled):
            z /= self._metric.scale
        y = metric.solve(z)
        if self._factor and self._factor_is_unshifted:  # CG would end with this step.
            return Step(-y, float(y @ (self._H @ y)) / 2, 0.0, Exit.INTERIOR)
        length = math.sqrt(abs(z @ y))
        if (
            self._calls
        ):  # Beside the model, H has curvatures of about 1, and no product need be spent on that.
            radius = length / self._flat_below
        else:
            change = self._H @ y
            typical_curvature = math.sqrt(abs(change @ metric.solve(change))) / length
            if not 0 < typical_curvature < math.inf:
                return Step(y, 0.0, length, Exit.BOUNDARY)
            radius = length / (self._flat_below * typical_curvature * math.sqrt(n))
        # A preconditioner magnifies its own flat directions, which leaves any other a smaller part of z.
        rtol = SEARCH_RTOL / max(math.sqrt(n), length if diagonal else 0.0)
        problem = Subproblem(Quadratic(z, self._H, metric, rtol))
        try:
            return _truncated_cg(problem, radius, self._most_products)
        except Breakdown:
            return problem.step_without_hessian(radius)

    def _factor_if_affordable(self) -> bool:
        """Factors H, to settle what CG has not, if that costs no more than twice CG's budget."""
        H, affordable = self._H, 2 * self._most_products * krylov_work(self._H)
        if pattern_work(H) <= affordable:
            prices = factoring(H, self._factorizer)
            if prices.assembly + prices.factor + prices.solve <= affordable:
                self._factor = self._least_shifted_factor()
        return self._factor is not None

    def _least_shifted_factor(self) -> Factor | None:
        """A factor of H, shifted as little as will make it positive definite; or None."""
        if not 0 < self.largest_curvature < math.inf:
            return None
        matrix = self._H.assemble()
        diagonal = np.maximum(np.abs(matrix.diagonal()), EPS * self.largest_curvature / self.sizes**2)
        pencil = self._factorizer.pencil(matrix, Scaled(diagonal**-0.5))
        within_the_error, *larger_shifts = (10 * self._H.error * 1e3 ** np.arange(9)).tolist()
        factor = pencil.factor(within_the_error)
        self._factor_is_unshifted = factor is not None
        return factor or pencil.least_shifted(larger_shifts)
