"""The check of the curvature by conjugate gradients, which need only products with H."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from trustopt._core import EPS, Exit, Hessian, Metric, Quadratic, Scaled, Step, Vector, largest, length_in
from trustopt._core.state import Point
from trustopt._linalg.cholesky import Solve
from trustopt._linalg.face import fitted_to
from trustopt._linalg.factorization import Factor
from trustopt._linalg.fixed_random import fixed_normal_vector, fixed_random_vector
from trustopt._linalg.metrics import InverseMetric
from trustopt._linalg.pricing import factoring, has_cheap_entries, krylov_work, pattern_work
from trustopt._linalg.reusable import Jacobi, jacobi
from trustopt._linalg.space import Breakdown
from trustopt._objectives.objective import Objective
from trustopt.models.response import positive_median
from trustopt.stopping.curvature_check import CurvatureCheck, NewtonStep
from trustopt.stopping.krylov_solves import NEWTON_RADIUS, SEARCH_RTOL, ResumableCG, Search, search

ERROR_MARGIN = 1e3
"""An eigenvalue within this many times H's error may be 0, as far as CG can tell."""
STALE_AFTER = 25
"""A reused preconditioner that needs more iterations is out of date, as one from another face of the box
is."""
NEWTON_RTOL, PRECONDITIONED_NEWTON_RTOL = 1e-4, 3e-3
"""The residual of the step that measures the distance left. A good preconditioner brings it near the
error."""
ROUGH_RTOL, NEARLY_THERE = 0.1, 1e-6
"""If the step with this residual is within this fraction of a typical variable, the run may end here."""
STEP_ERROR = 0.3
"""The relative error that Newton's step may have. It exceeds the residual by at most the root of the
condition number, so the residual may be larger where that is known."""
LONGER_SEARCH = 15
"""Where `rtol` decides, a search that has not converged is repeated with this many times the products, so
that it may take as many as the steps did."""
WORTH_A_PROOF = 5
"""Where CG gains a digit in fewer iterations, the search costs less than a proof from H's terms would."""


class KrylovCheck(CurvatureCheck):
    """Solves for Newton's step, and searches from a random vector to test whether H is positive definite.

    A sum of convex terms with a ridge on every variable needs no such search.

    `budget` is the most products for a first search. The preconditioner is a factor
    of H if that is cheap, and otherwise the one that the steps used. The diagonal of `approximate_H`, such as
    JᵀJ, then spares computing that of H.
    """

    def __init__(
        self,
        point: Point,
        sizes: Vector,
        metric: Metric,
        budget: int,
        approximate_H: Hessian | None = None,
    ) -> None:
        super().__init__(point, sizes)
        self._H, self._metric, self._factorizer = point.H, metric, Objective.of(point).factorizer
        self._factor: Factor | None = None
        self._jacobi: Jacobi | None = None
        self._factor_is_unshifted = self._cg_is_quick = False
        self._search: Search | None = None
        self._most_products, self._flat_below = budget, ERROR_MARGIN * point.H.error
        self._prepare_as_the_steps_did(approximate_H)

    def _measure_rows(self) -> None:
        self._row_sizes = np.abs(self.sizes * (self._H @ (self.sizes * fixed_random_vector(self.sizes.size))))
        self.largest_curvature = largest(self._row_sizes)

    def _prepare_as_the_steps_did(self, approximate_H: Hessian | None) -> None:
        factorizer = self._factorizer
        of_the_steps = None if isinstance(factorizer.preconditioner, Jacobi) else factorizer.preconditioner
        stand_in = approximate_H if of_the_steps else None
        if factorizer.in_use or (factorizer.preconditioner and not stand_in and has_cheap_entries(self._H)):
            self._H.assemble()
        self._measure_rows()
        if self.idle_variables().size and (diagonal := self._H.diagonal()) is not None:
            # Among many rows, the terms of some cancel by chance.
            self._row_sizes = np.fmax(self._row_sizes, np.abs(diagonal) * self.sizes**2)
        self._factor = self._least_shifted_factor() if factorizer.in_use else None
        self._jacobi = None if self._factor else jacobi(stand_in or self._H)
        self._precondition: Solve | None = fitted_to(self._H, of_the_steps) if of_the_steps else self._jacobi

    @cached_property
    def _floor(self) -> Vector | None:
        """A positive diagonal that H is known to exceed."""
        floor = self._H.terms.floor() if self._jacobi and not self._cg_is_quick and self._H.terms else None
        return floor if floor is not None and floor.min() > 0 else None

    def _newton(self, g: Vector) -> NewtonStep:
        try:
            return self._converged_newton(g)
        except Breakdown:
            return NewtonStep(-self.sizes * np.sign(g), math.inf, is_complete=False)

    def _converged_newton(self, g: Vector) -> NewtonStep:
        if self._factor:
            s = -self._factor.solve(g)
            return NewtonStep(s, -float(g @ s) / 2)
        is_reused, most = self._precondition is not self._jacobi, max(2 * g.size, 500)
        rtol, limit = (PRECONDITIONED_NEWTON_RTOL, STALE_AFTER) if is_reused else (NEWTON_RTOL, most)
        system = self._newtons_system(g)
        step = system.solve_to(ROUGH_RTOL, limit)
        if step.exit == Exit.INTERIOR:
            self._cg_is_quick = step.iterations < WORTH_A_PROOF
            typical_value = positive_median(np.abs(self.point.x) / self.sizes)
            if largest(step.s / self.sizes) <= NEARLY_THERE * typical_value:
                rtol = max(rtol, STEP_ERROR / math.sqrt(self._condition_number()))
            step = system.solve_to(rtol, limit)
        if is_reused and step.exit == Exit.LIMIT:
            if self._factor_if_affordable():
                return self._converged_newton(g)
            step = system.solve_to(rtol, most)
        if step.exit == Exit.INTERIOR:
            self._factorizer.solved = g, replace(step, s=step.s.copy())
        return NewtonStep(step.s, step.decrease, step.exit == Exit.INTERIOR)

    def _newtons_system(self, g: Vector) -> ResumableCG:
        radius = NEWTON_RADIUS * length_in(self._metric, self.sizes)
        return ResumableCG(Quadratic(g, self._H, self._metric), radius, self._precondition)

    def _condition_number(self) -> float:
        """Estimates the preconditioned H's condition number, from the test that H is positive definite."""
        if self._jacobi and self._floor is not None and self._is_proved_definite():
            return float((self._jacobi.diagonal / self._floor).max())
        self._search = self._search or self._solve_for_a_random_vector()
        return self._search.condition_number

    def _is_proved_definite(self) -> bool:
        least_curvature = self._flat_below * self.largest_curvature
        return self._floor is not None and (self._floor * self.sizes**2).min() > least_curvature

    def nonpositive_directions(self, may_search_longer: bool = False) -> list[Vector]:
        if self._is_proved_definite():
            return []
        self._search = self._search or self._solve_for_a_random_vector()
        if self._search.step.exit == Exit.LIMIT:
            has_new_factor = not self._factor and self._factor_if_affordable()
            if may_search_longer:
                self._most_products *= LONGER_SEARCH
            if has_new_factor or may_search_longer:
                self._search = self._solve_for_a_random_vector()
        return self._search.nonpositive_directions(self.sizes, self._flat_below * self.largest_curvature)

    def step_along_the_least_curvature(self) -> Vector | None:
        step = self._search and self._search.step
        if not (step and step.exit in (Exit.INTERIOR, Exit.LIMIT) and step.decrease > 0):
            return None
        y = step.s  # H⁻¹ has magnified that direction, and yᵀHy is twice the decrease.
        return -float(self.point.g @ y) / (2 * step.decrease) * y

    def _solve_for_a_random_vector(self) -> Search:
        n, solve = self.sizes.size, self._factor.solve if self._factor else self._precondition
        metric = InverseMetric(solve) if solve else self._metric
        z, diagonal = fixed_normal_vector(n).copy(), self._diagonal_of_the_preconditioner()
        if diagonal is not None:
            z *= np.sqrt(diagonal)
            metric = Scaled(diagonal**-0.5) if solve is self._jacobi else metric
        elif isinstance(self._metric, Scaled):
            z /= self._metric.scale
        y = metric.solve(z)
        if self._factor and self._factor_is_unshifted:  # CG would end with this step.
            return Search(Step(-y, float(y @ (self._H @ y)) / 2, 0.0, Exit.INTERIOR))
        length = math.sqrt(abs(z @ y))
        change = self._H @ y
        typical_curvature = math.sqrt(abs(change @ metric.solve(change))) / length
        if not 0 < typical_curvature < math.inf:
            return Search(Step(y, 0.0, length, Exit.BOUNDARY))
        radius = length / (self._flat_below * typical_curvature * math.sqrt(n))
        # A preconditioner magnifies its own flat directions, which leaves any other a smaller part of z.
        rtol = SEARCH_RTOL / max(math.sqrt(n), length if diagonal is not None else 0.0)
        return search(self._H, z, metric, radius, rtol, self._most_products)

    def _diagonal_of_the_preconditioner(self) -> Vector | None:
        """The scales that give each variable an equal part of the random vector, in the norm that CG uses."""
        if self._factor_is_unshifted or not (self._factor or self._precondition):
            return None
        if self._jacobi:
            return self._jacobi.diagonal
        if (diagonal := self._H.diagonal()) is None:
            return None
        return np.maximum(np.abs(diagonal), EPS * self.largest_curvature / self.sizes**2)

    def _factor_if_affordable(self) -> bool:
        """Factors H, to settle what CG has not, if that costs no more than twice CG's budget."""
        H, affordable = self._H, 2 * self._most_products * krylov_work(self._H)
        if pattern_work(H) <= affordable:
            prices = factoring(H, self._factorizer)
            if prices.assembly + prices.factor + prices.solve <= affordable:
                self._factor, self._search = self._least_shifted_factor(), None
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
