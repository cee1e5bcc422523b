"""The check of the curvature where each product with H costs calls of the user's function."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from trustopt._core import Exit, Quadratic, Vector, largest, length_in
from trustopt._core.state import Point
from trustopt._linalg.face import OnFace
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._linalg.metrics import InverseMetric
from trustopt._objectives.objective import Calls, Objective
from trustopt.steps.registry import Steihaug
from trustopt.stopping.progress import Progress
from trustopt.stopping.second_order import (
    LARGEST_DENSE,
    CurvatureCheck,
    DenseCheck,
    NewtonStep,
    check_curvature,
)

NEWTON_SHARE, LEAST_NEWTON_PRODUCTS = 0.08, 4
"""The budget for the distance to the minimizer: a share of the run's calls, or this many products."""
LEAST_PRODUCTS, MOST_PRODUCTS = 20, 100
"""Between these, the search for negative curvature may cost as much as the run so far. It ends sooner if CG
converges. A run that has not moved gets the most: it has shown nothing of H, and may be on a saddle."""


class Budget(NamedTuple):
    """The most products for each of the two runs of CG."""

    newton: int
    search: int


class SampledCheck(CurvatureCheck):
    """From a few iterations of CG on f's own Hessian, preconditioned by the model that the run has built.

    `dense` makes the check that decides where CG does not converge, if the whole matrix is within reach.
    """

    def __init__(
        self,
        point: Point,
        model: Quadratic,
        sizes: Vector,
        budget: Budget,
        dense: Callable[[], DenseCheck] | None = None,
    ) -> None:
        super().__init__(point, sizes)
        if isinstance(point.H, OnFace):
            model = replace(model, H=OnFace.balanced(model.H, point.H.held, model.g, sizes))
        self._model, self._budget, self._dense = model, budget, dense
        self._rows = np.abs(sizes * (self.point.H @ (sizes * fixed_random_vector(sizes.size))))
        self.stiffness = largest(self._rows)

    def _solve(self, g: Vector, rtol: float, products: int) -> tuple[Vector, float, Exit]:
        """Within a region so wide that only a flat or negative direction can reach its edge."""
        metric = InverseMetric(self._solve_model)
        wide = abs(float(g @ metric.solve(g))) ** 0.5 / self.point.H.error
        step = Steihaug(products)(Quadratic(g, self.point.H, metric, rtol))(wide)
        return step.s, step.decrease, step.exit

    def _solve_model(self, r: Vector) -> Vector:
        """The model's own products cost no calls. Where it is not convex, the region's norm stands in."""
        model = self._model
        step = Steihaug()(Quadratic(-r, model.H, model.metric, 1e-6))(
            1e30 * length_in(model.metric, self.sizes)
        )
        return step.s if step.exit == Exit.INTERIOR else model.metric.solve(r)

    def _newton(self, g: Vector) -> NewtonStep:
        s, decrease, exit = self._solve(g, 0.1, self._budget.newton)
        return NewtonStep(s, decrease, exit in (Exit.INTERIOR, Exit.LIMIT))

    def doubtful_directions(self) -> list[Vector]:
        n, products = self.sizes.size, self._budget.search
        z = fixed_random_vector(n) * np.sqrt(self._rows) / self.sizes
        s, _, exit = self._solve(z, 0.05 / np.sqrt(n), products)
        if exit != Exit.INTERIOR and self._dense:
            return self._dense().doubtful_directions()
        if exit == Exit.LIMIT:
            self.caveat = f" To save calls, the curvature was checked in only {products} of {n} directions."
        return [s] if exit in (Exit.BOUNDARY, Exit.NEGATIVE_CURVATURE) else []


def budget_of(calls: Calls, moved: bool) -> Budget:
    if not moved:
        return Budget(MOST_PRODUCTS, MOST_PRODUCTS)
    spent = calls.so_far // calls.product
    newton = max(LEAST_NEWTON_PRODUCTS, int(NEWTON_SHARE * spent))
    return Budget(newton, max(newton, min(max(spent, LEAST_PRODUCTS), MOST_PRODUCTS)))


def affordable_check(point: Point, model: Quadratic, progress: Progress) -> CurvatureCheck:
    """The most thorough check that costs little beside the run itself, in calls or else in work."""
    objective = Objective.of(point)
    calls, sizes = objective.hessian_calls(), objective.sizes.typical
    if calls is None or getattr(point.H, "whole", point.H) is model.H or point.H.structure is None:
        return check_curvature(point, sizes, model.metric, progress)
    budget = budget_of(calls, progress.move is not None)
    if sizes.size > LARGEST_DENSE:
        return SampledCheck(point, model, sizes, budget)
    dense = partial(DenseCheck, point, sizes, progress.f0 - point.f)
    if calls.matrix_is_affordable() or calls.matrix <= budget.newton * calls.product:
        return dense()
    if calls.matrix > 2 * budget.search * calls.product:
        return SampledCheck(point, model, sizes, budget)
    # CG often converges for a small part of the matrix's price. Where it does not, the matrix decides.
    search = min(budget.search, calls.matrix // (2 * calls.product))
    return SampledCheck(point, model, sizes, budget._replace(search=search), dense)
