"""The check of the curvature where each product with H costs calls of the user's function."""

from dataclasses import replace

import numpy as np

from trustopt._core import Exit, Quadratic, Vector, largest, length_in
from trustopt._linalg.face import OnFace
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._linalg.metrics import InverseMetric
from trustopt._objectives.objective import Calls, Objective
from trustopt._state import Point
from trustopt._steps import Steihaug
from trustopt._stopping.progress import Progress
from trustopt._stopping.second_order import (
    LARGEST_DENSE,
    CurvatureCheck,
    DenseCheck,
    NewtonStep,
    check_curvature,
)

SHARE_FOR_PRODUCTS, LEAST_PRODUCTS = 0.08, 4
"""The budget of each of the two runs of CG."""
AT_THE_START = 100
"""The products allowed to a run that began here: it has shown nothing of H, and may be on a saddle."""


class SampledCheck(CurvatureCheck):
    """From a few iterations of CG on f's own Hessian, preconditioned by the model that the run has built."""

    def __init__(self, point: Point, model: Quadratic, sizes: Vector, products: int) -> None:
        super().__init__(point, sizes)
        if isinstance(point.H, OnFace):
            model = replace(model, H=OnFace.balanced(model.H, point.H.held, model.g, sizes))
        self._model, self._products = model, products
        self._rows = np.abs(sizes * (self.point.H @ (sizes * fixed_random_vector(sizes.size))))
        self.stiffness = largest(self._rows)

    def _solve(self, g: Vector, rtol: float) -> tuple[Vector, float, Exit]:
        """Within a region so wide that only a flat or negative direction can reach its edge."""
        metric = InverseMetric(self._solve_model)
        wide = abs(float(g @ metric.solve(g))) ** 0.5 / self.point.H.error
        step = Steihaug(self._products)(Quadratic(g, self.point.H, metric, rtol))(wide)
        return step.s, step.decrease, step.exit

    def _solve_model(self, r: Vector) -> Vector:
        """The model's own products cost no calls. Where it is not convex, the region's norm stands in."""
        model = self._model
        step = Steihaug()(Quadratic(-r, model.H, model.metric, 1e-6))(
            1e30 * length_in(model.metric, self.sizes)
        )
        return step.s if step.exit == Exit.INTERIOR else model.metric.solve(r)

    def _newton(self, g: Vector) -> NewtonStep:
        s, decrease, exit = self._solve(g, 0.1)
        return NewtonStep(s, decrease, exit in (Exit.INTERIOR, Exit.LIMIT))

    def doubtful_directions(self) -> list[Vector]:
        n = self.sizes.size
        z = fixed_random_vector(n) * np.sqrt(self._rows) / self.sizes
        s, _, exit = self._solve(z, 0.05 / np.sqrt(n))
        if exit == Exit.LIMIT:
            self.caveat = (
                f" To save calls, the curvature was checked in only {self._products} of {n} directions."
            )
        return [s] if exit in (Exit.BOUNDARY, Exit.NEGATIVE_CURVATURE) else []


def affordable_products(calls: Calls, moved: bool) -> int | None:
    """The products for each run of CG, or None if the whole matrix is within the budget."""
    least = LEAST_PRODUCTS if moved else AT_THE_START
    if calls.matrix_is_affordable() or calls.matrix <= least * calls.product:
        return None
    return max(least, int(SHARE_FOR_PRODUCTS * calls.so_far / calls.product))


def affordable_check(point: Point, model: Quadratic, progress: Progress) -> CurvatureCheck:
    """The most thorough check that costs little beside the run itself, in calls or else in work."""
    objective = Objective.of(point)
    calls, sizes = objective.hessian_calls(), objective.sizes.typical
    if calls is None or getattr(point.H, "whole", point.H) is model.H or point.H.structure is None:
        return check_curvature(point, sizes, model.metric, progress)
    products = affordable_products(calls, progress.move is not None)
    if products is None and sizes.size <= LARGEST_DENSE:
        return DenseCheck(point, sizes, progress.f0 - point.f)
    return SampledCheck(point, model, sizes, products or AT_THE_START)
