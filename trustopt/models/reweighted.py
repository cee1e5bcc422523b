"""The curvature of a robust cost: that of Gauss–Newton, with each residual and its row of J reweighted."""

import numpy as np

from trustopt._core import Exit, Hessian, Step
from trustopt._core.state import Point
from trustopt._objectives.jacobians import with_rows_scaled
from trustopt._objectives.robust import RobustPoint
from trustopt.models.gauss_newton import (
    GOOD_RATIO,
    SIGNIFICANT_TERM,
    GaussNewtonHessians,
    is_slow,
    newton_is_affordable,
)

LEAST_FLOOR, FLOOR_FACTOR = 1e-4, 10.0
"""The lowest floor under the weights, and the factor by which each step lowers or raises that floor."""


def _region_is_growing(decrease: float, step: Step) -> bool:
    return step.exit == Exit.BOUNDARY and decrease > GOOD_RATIO * step.decrease


class Reweighted:
    """Goes over from iteratively reweighted least squares to the loss's own curvature, in one run.

    The first is safe but converges only linearly. The second is fast near the minimizer, but far from it
    every residual looks like an outlier, and has no curvature. So the weights have a floor, which is a
    fraction of those of the first kind. It is lowered with each step that ends inside the region.
    """

    def __init__(self) -> None:
        self._last: RobustPoint | None = None
        self._floor, self._hessians = 1.0, GaussNewtonHessians()
        self.note = "; reweighted Gauss–Newton model"
        """What the result's `method` adds about the model."""

    def __call__(self, point: Point, step: Step | None) -> Hessian:
        assert isinstance(point, RobustPoint)
        last, self._last = self._last, point.detached()
        if step is not None and step.exit != Exit.DETOUR:
            change = FLOOR_FACTOR if step.exit in (Exit.BOUNDARY, Exit.PROJECTED) else 1 / FLOOR_FACTOR
            self._floor = min(max(self._floor * change, LEAST_FLOOR), 1.0)
        slope, curvature = point.weights.slope, point.weights.curvature
        weights = np.maximum(curvature, self._floor * np.abs(slope))
        # While the region grows, all residuals may look like outliers, and Newton's model misleads.
        if (
            last
            and step
            and not _region_is_growing(last.f - point.f, step)
            and is_slow(last.f, point.f, step)
        ):
            after = point.J @ step.s
            left_out = (after - last.J @ step.s) @ point.influence
            if self._floor <= 1 / FLOOR_FACTOR**2:  # Until then, the weights are too large on purpose.
                left_out += (curvature - weights) @ after**2
            if abs(left_out) > SIGNIFICANT_TERM * (weights @ after**2) and newton_is_affordable(point):
                self.note = "; reweighted Gauss–Newton model, and Newton's where that left much out"
                return point.H
        root = np.sqrt(weights)
        return self._hessians(
            with_rows_scaled(point.J, root), point.influence / np.where(root > 0, root, 1.0)
        )
