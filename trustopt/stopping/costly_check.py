"""The check of the curvature for a quasi-Newton run, in which each product with H costs calls of f.

The distance to the minimizer is H⁻¹g. A few products give most of that step, and leave a residual r. What
they have missed is at most about B⁻¹r/μ, where B is the run's model and μ the least eigenvalue of B⁻¹H. The
run cannot know μ, since it may never have followed the flattest direction. A search from a random vector
measures it. If that finds no μ above 0, only a residual that is lost in rounding can hide nothing.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from trustopt._core import EPS, Exit, Quadratic, Scaled, Step, Vector, largest, length_in
from trustopt._core.state import Point
from trustopt._linalg.cholesky import Solve
from trustopt._linalg.face import OnFace
from trustopt._linalg.fixed_random import fixed_normal_vector, fixed_random_vector
from trustopt._linalg.metrics import InverseMetric
from trustopt._linalg.space import Breakdown
from trustopt._objectives.differences.second import LEAST_ERROR
from trustopt._objectives.objective import Objective
from trustopt.stopping.curvature_check import CurvatureCheck, ErrorOfStep, NewtonStep
from trustopt.stopping.krylov_solves import (
    NEWTON_RADIUS,
    SEARCH_RTOL,
    THOROUGH_SEARCH_RTOL,
    ResumableCG,
    Search,
    search,
)
from trustopt.stopping.progress import PastSearch, Progress, went_far_for_nothing

NEWTON_RTOL = 0.1
"""The residual of Newton's step. A model that a whole run has trained brings it near the step's error."""
ROUNDINGS = 100.0
"""A gradient is lost in rounding if a change of x by this many rounding errors could cancel it."""
NEARLY_FLAT = 1e-4
"""To measure a smaller μ and allow for it would cost as much as to go on to the rounding of g."""
SAME_PLACE = 1e-4
"""A search still holds after x has moved by this fraction of the sizes."""


class CallBudget(NamedTuple):
    """The most products for each part of the check."""

    newton: int
    search: int
    """For the search for negative curvature."""
    thorough: int
    """For the search that measures the least curvature."""
    fallback: Callable[[], CurvatureCheck] | None = None
    """The check that decides where a search does not converge, if one is affordable."""


class CostlyCheck(CurvatureCheck):
    """`precondition` is r → B⁻¹r, which costs no calls. In the scales of `metric`, B's diagonal is 1."""

    def __init__(
        self,
        point: Point,
        sizes: Vector,
        metric: Scaled,
        precondition: Solve,
        budget: CallBudget,
        progress: Progress,
    ) -> None:
        super().__init__(point, sizes)
        self._H, self._metric, self._precondition = point.H, metric, precondition
        self._budget, self._progress = budget, progress
        self._held = point.H.held if isinstance(point.H, OnFace) else np.zeros(sizes.size, bool)
        self._residual = point.g
        """What Newton's step leaves of the gradient."""
        self._row_sizes = self._rows_seen_by(fixed_random_vector(sizes.size))
        self.largest_curvature = largest(self._row_sizes)
        if not Objective.of(point).by_differences:
            self._confirm_idle_variables()

    def _rows_seen_by(self, v: Vector) -> Vector:
        return np.abs(self.sizes * (self._H @ (self.sizes * v)))

    def _confirm_idle_variables(self) -> None:
        """Spends a product on making sure of any idle variables, since probing them would cost many calls.

        The noise in f is that of a sum over all the variables, and the user's gradient sees each by itself.
        """
        self._noise_in_a_row /= self.sizes.size
        if self.idle_variables().size:  # The terms of a row may have cancelled by chance.
            other = self._rows_seen_by(fixed_normal_vector(self.sizes.size))
            self._row_sizes = np.maximum(self._row_sizes, other)

    def _newton(self, g: Vector) -> NewtonStep:
        """What a few products give. It counts as complete unless it is far too short to cancel the gradient.

        That happens where the model overrates some curvatures, so that CG never looks at those variables.
        """
        try:
            system = self._newtons_system(g)
            step = system.solve_to(NEWTON_RTOL, self._budget.newton)
        except Breakdown:
            return NewtonStep(-self.sizes * np.sign(g), math.inf, is_complete=False)
        most_change = 10 * math.sqrt(g.size) * self.largest_curvature * largest(step.s / self.sizes)
        if largest(g * self.sizes) > most_change:
            return NewtonStep(step.s, math.inf, is_complete=False)
        if step.exit in (Exit.INTERIOR, Exit.LIMIT):
            self._residual = system.remainder()
            return NewtonStep(step.s, step.decrease)
        return NewtonStep(step.s, self._credible_decrease(step, g), is_complete=False)

    def _credible_decrease(self, step: Step, g: Vector) -> float:
        """Along a flat direction, the error in H may pass for negative curvature, and promise a false gain.

        The slope alone then says what is left, unless x is on its way to infinity, far beyond this step.
        """
        by_slope = -float(g @ step.s)
        by_error = self._H.error * self.largest_curvature * float(np.sum((step.s / self.sizes) ** 2))
        is_false = 0 < step.decrease - by_slope < by_error
        return (
            by_slope if is_false and not went_far_for_nothing(self._progress, self.point.f) else step.decrease
        )

    def _newtons_system(self, g: Vector) -> ResumableCG:
        radius = NEWTON_RADIUS * length_in(self._metric, self.sizes)
        return ResumableCG(Quadratic(g, self._H, self._metric), radius, self._precondition)

    def worst_error(self, newton: NewtonStep, error: ErrorOfStep) -> float:
        if least := self._least_curvature():
            return self._finish(newton, error, least)
        if self._budget.fallback:
            return error(self._budget.fallback().newton())
        return self._error_with_what_was_missed(newton, self._residual, error, EPS)

    def _finish(self, newton: NewtonStep, error: ErrorOfStep, least: float) -> float:
        """The worst error, after as many more products as it takes to tell. A later test would cost more."""
        worst, longer = self._error_with_what_was_missed(newton, self._residual, error, least), newton
        if worst <= 1:
            return worst
        with suppress(Breakdown):
            system = self._newtons_system(self._residual)
            while worst > 1 >= error(longer) and system.iterations < self._budget.thorough:
                more = system.solve_to(0.0, system.iterations + 1)
                if more.exit not in (Exit.INTERIOR, Exit.LIMIT):
                    break
                longer = NewtonStep(newton.s + more.s, newton.decrease + more.decrease)
                worst = self._error_with_what_was_missed(longer, system.remainder(), error, least)
        return worst

    def _error_with_what_was_missed(
        self, newton: NewtonStep, r: Vector, error: ErrorOfStep, least: float
    ) -> float:
        """Adds the step that the residual r would call for, if all of it were along the least curvature."""
        missed = -self._precondition(r) / least
        longest = NewtonStep(newton.s + missed, newton.decrease - float(r @ missed) / 2)
        return max(error(newton), min(error(longest), self._in_roundings(r)))

    def _in_roundings(self, r: Vector) -> float:
        """The size of a gradient, in multiples of what rounding alone could cause."""
        values = np.abs(self.point.x) / self.sizes
        # The differences of a less precise gradient keep half of its digits.
        precision = self._H.error**2 if self._H.error > LEAST_ERROR else ROUNDINGS * EPS
        rounding = precision * np.maximum(values, values.mean())
        return largest(self._metric.solve(r) / self.sizes / rounding)

    def nonpositive_directions(self, may_search_longer: bool = False) -> list[Vector]:
        if (past := self._recalled()) and past.least:
            return []
        if past and self._budget.fallback:
            return self._budget.fallback().nonpositive_directions()
        found = self._search(SEARCH_RTOL, self._budget.search)
        if found.step.exit != Exit.INTERIOR and self._budget.fallback:
            return self._budget.fallback().nonpositive_directions()
        if found.step.exit == Exit.LIMIT:
            directions = f"{found.step.iterations} of {self.sizes.size} directions"
            self.caveat = f" To save calls, the curvature was checked in only {directions}."
        return found.nonpositive_directions(self.sizes, self._H.error * self.largest_curvature)

    def _least_curvature(self) -> float:
        """μ, or 0. It is kept for the run's later tests, since it may cost half as much as the run itself."""
        if not (past := self._recalled()):
            least = self._search(THOROUGH_SEARCH_RTOL, self._budget.thorough, NEARLY_FLAT).least
            past = self._progress.past_search = PastSearch(least, self.point.x, self._held)
        return past.least

    def _recalled(self) -> PastSearch | None:
        """An earlier search, if it holds here. To hold more variables on their bounds cannot lower μ."""
        if (past := self._progress.past_search) is None:
            return None
        scales = self.sizes * Objective.of(self.point).sizes.narrowing
        is_near = largest((self.point.x - past.x) / scales) <= SAME_PLACE
        has_freed_any = (past.held & ~self._held).any()
        return past if is_near and not (past.least and has_freed_any) else None

    def _search(self, share: float, limit: int, give_up_below: float = 0.0) -> Search:
        z = fixed_normal_vector(self.sizes.size) / self._metric.scale
        length = math.sqrt(abs(z @ self._precondition(z)))
        # Beside the model, H has curvatures of about 1, and no product need be spent on that.
        radius = length / self._H.error
        # The model magnifies its own flat directions, which leaves any other a smaller part of z.
        rtol = share / max(math.sqrt(z.size), length)
        return search(self._H, z, InverseMetric(self._precondition), radius, rtol, limit, give_up_below)
