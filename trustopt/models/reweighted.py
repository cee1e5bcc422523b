"""The curvature of a robust cost: Gauss and Newton's, with each residual and its row of J reweighted."""

import numpy as np

from trustopt._core import Exit, Hessian, Step
from trustopt._core.state import Point
from trustopt._objectives.jacobians import with_rows_scaled
from trustopt._objectives.robust import RobustPoint
from trustopt.models.gauss_newton import NOT_NEGLIGIBLE, gauss_newton_hessian, is_slow

LEAST_SHARE, CHANGE = 1e-4, 10.0


class Reweighted:
    """For one run. It goes over from iteratively reweighted least squares to the loss's own curvature.

    The first is safe but converges only linearly. The second is fast near the minimizer, but far from it
    every residual looks like an outlier, and has no curvature. So no weight is less than a share of the first
    kind, and that share falls with each step that ends inside the region.
    """

    def __init__(self) -> None:
        self._last: RobustPoint | None = None
        self._share = 1.0
        self.note = "; reweighted Gauss–Newton model"
        """What the result's `method` adds about the model."""

    def __call__(self, point: Point, step: Step | None) -> Hessian:
        assert isinstance(point, RobustPoint)
        last, self._last = self._last, point.detached()
        if step is not None and step.exit != Exit.DETOUR:
            change = CHANGE if step.exit in (Exit.BOUNDARY, Exit.PROJECTED) else 1 / CHANGE
            self._share = min(max(self._share * change, LEAST_SHARE), 1.0)
        slope, curvature = point.weights.slope, point.weights.curvature
        weights = np.maximum(curvature, self._share * np.abs(slope))
        # While the region opens up, all residuals may look like outliers, and Newton's model misleads.
        opening = last and step and step.exit == Exit.BOUNDARY and last.f - point.f > 0.75 * step.decrease
        if last and step and not opening and is_slow(last.f, point.f, step):
            after = point.J @ step.s
            left_out = (after - last.J @ step.s) @ point.influence
            if self._share <= 1 / CHANGE**2:  # Until then, the weights are too large on purpose.
                left_out += (curvature - weights) @ after**2
            if abs(left_out) > NOT_NEGLIGIBLE * (weights @ after**2):
                self.note = "; reweighted Gauss–Newton model, and Newton's where that left much out"
                return point.H
        root = np.sqrt(weights)
        return gauss_newton_hessian(
            with_rows_scaled(point.J, root), point.influence / np.where(root > 0, root, 1.0)
        )
