"""A sum of robust losses of the residuals. Differences and the tracer still see the smooth residuals."""

import math
from collections.abc import Callable

import numpy as np

from trustopt._core import EPS, Hessian, Matrix, Vector
from trustopt._core.box import Mask
from trustopt._objectives.function import UserCallable
from trustopt._objectives.jacobians import Jacobian, Regression, weightless_rows, with_rows_scaled
from trustopt._objectives.losses import Loss, Weights
from trustopt._objectives.objective import Conditions
from trustopt._objectives.residuals import ResidualObjective, ResidualPoint
from trustopt._objectives.sources.engine import EngineOf, Linearization

PRECISE, USABLE = 0.2, 0.25
"""Limits on the relative standard error of the loss's mean curvature, by which Huber's formula divides.

In simulated fits, that formula matches the scatter of the estimates below the first limit, and falls far
short of it above the second."""
LEAST_SCALE = 0.4
"""Below this `f_scale`, in deviations of the noise, a loss that is not convex has many local minima."""
ROUNDING = 100 * EPS
"""Rounding may take the curvature of a convex loss below 0 by this fraction of its slope."""
DEVIATIONS_PER_MEDIAN = 1.4826
"""For normal errors, their standard deviation over their median size."""
OUTLYING = 3.0
"""A residual of more than this many standard deviations is taken for an outlier."""


class SmoothedRegression(Regression):
    """The regression of a fit whose `f_scale` is below the noise, so that Huber's formula does not hold."""


class RobustPoint(ResidualPoint):
    """A point of a robust fit, with the derivatives of the loss at its residuals."""

    weights: Weights


class RobustObjective(ResidualObjective):
    """The sum of a `loss` of each residual. The other arguments are those of a sum of squares."""

    def __init__(
        self,
        loss: Loss,
        residuals: UserCallable,
        x0: Vector,
        conditions: Conditions,
        jac: UserCallable | str | None = None,
        pattern: Callable[[], Matrix] | None = None,
        engine: EngineOf[Vector, Linearization] | None = None,
    ) -> None:
        super().__init__(residuals, x0, conditions, jac, pattern, engine)
        self.loss = loss

    def _point(self, x: Vector, r: Vector) -> RobustPoint:
        weights = self.loss(r)
        point = RobustPoint(x, weights.cost, self)
        point.value = point.r = r
        point.influence, point.weights = weights.slope * r, weights
        return point

    def hessian(self, point: ResidualPoint) -> Hessian:
        assert isinstance(point, RobustPoint)
        point = point.detached()  # This computes the gradient, and with it J.
        return self._hessian_with(point, with_rows_scaled(point.J, point.weights.curvature))

    def gauss_newton_step(self, point: ResidualPoint) -> Vector | None:
        return None

    def fields(self, point: ResidualPoint, complete: bool) -> dict[str, object]:
        assert isinstance(point, RobustPoint)
        fields = super().fields(point, complete)
        return fields | {"jac": reweighted(fields["jac"], point.weights)}


def reweighted(J: Jacobian, weights: Weights) -> Jacobian:
    """The `jac` of SciPy's result, whose JᵀJ is the cost's Hessian but for the outliers' negative terms."""
    return with_rows_scaled(J, np.sqrt(np.maximum(weights.curvature, EPS)))


def without_weights(J: Jacobian, weights: Weights) -> Jacobian:
    """Undoes `reweighted`."""
    return with_rows_scaled(J, 1 / np.sqrt(np.maximum(weights.curvature, EPS)))


def robust_regression(J: Jacobian, r: Vector, loss: Loss, error: float) -> Regression:
    """What the errors of a robust fit are computed from, by Huber's formula (1973), which is statsmodels' H2.

    With ψ the loss's derivative, the variance is K·mean(ψ²)/mean(ψ′), and the rows of J are `reweighted`.
    K corrects for a small sample. `squares` is NaN where no estimate would be reliable.
    """
    weightless, weights = weightless_rows(r, J), loss(r)
    observed = np.ones(r.size, bool) if weightless is None else ~weightless
    m, n, curvature = int(np.count_nonzero(observed)), J.shape[1], weights.curvature[observed]
    mean, spread = float(curvature.mean()), float(curvature.std())
    relative_error = spread / math.sqrt(m) / mean if mean > 0 else math.inf
    if relative_error > PRECISE and m > n:
        # A small scale lets the fit pass through n points, which say nothing of the noise.
        others = r[np.argsort(np.abs(r))[r.size - m + n :]]
        noise = DEVIATIONS_PER_MEDIAN * float(np.median(np.abs(others)))
        is_concave_somewhere = bool((weights.curvature < -ROUNDING * weights.slope).any())
        has_many_minima = is_concave_somewhere and loss.scale < LEAST_SCALE * noise
        if has_many_minima and relative_error > USABLE:
            return SmoothedRegression(J, math.nan, error)
        if loss.scale < noise and not has_many_minima:
            return _smoothed(J, others, noise, loss, error)
    if not mean > 0:
        return SmoothedRegression(J, math.nan, error)
    correction = 1 + n / m * (spread / mean) ** 2
    left_out = float(np.maximum(curvature, 0).mean()) / mean  # J lacks the negative terms.
    squares = correction * left_out * float(np.sum((weights.slope * r) ** 2)) / mean
    known = known_variance(loss, r, weights.slope, weights.curvature, observed)
    return Regression(reweighted(J, weights), squares, error, float(known))


def known_variance(loss: Loss, r: Vector, slope: Vector, curvature: Vector, observed: Mask) -> Vector:
    """The factor on the inverse of the `reweighted` JᵀJ, if r is in standard deviations. A column is a fit.

    The covariance is mean(ψ²)/mean(ψ′)² times (JᵀJ)⁻¹. Outliers enter those means as they are, and the other
    residuals by what normal errors would give, so that their scatter does not set the errors' size.
    """
    is_outlier = np.abs(r) > OUTLYING
    normal_square, normal_curvature = _normal_means(loss)
    square = np.where(is_outlier, (slope * r) ** 2, normal_square).mean(axis=0, where=observed)
    mean = np.where(is_outlier, curvature, normal_curvature).mean(axis=0, where=observed)
    weight = np.maximum(curvature, 0).mean(axis=0, where=observed)
    return weight * square / np.where(mean > 0, mean, np.nan) ** 2


def _normal_means(loss: Loss) -> tuple[float, float]:
    """The means of ψ² and ψ′ over the standard normal distribution.

    The second equals the mean of zψ(z), by parts, which has no jump. The nodes are spaced evenly in log z,
    so that they resolve any scale.
    """
    z = np.exp(np.linspace(-12, 2, 280))
    try:
        psi = loss(z).slope * z
    except (ValueError, IndexError):  # A loss of the user's may have a weight for each residual.
        return math.nan, math.nan
    density = z * np.exp(-z * z / 2)
    density /= density.sum()
    return float(density @ psi**2), float(density @ (z * psi))


def _smoothed(J: Jacobian, r: Vector, noise: float, loss: Loss, error: float) -> SmoothedRegression:
    """The regression with mean(ψ′) as a difference of ψ, over the width of a kernel for the density of r.

    As the scale of Huber's loss goes to 0, this is Powell's (1991) covariance for least absolute deviations.
    """

    def psi(at: Vector) -> Vector:
        return loss(at).slope * at

    width = 1.5 * noise * J.shape[0] ** -0.2  # The usual rate for the bandwidth of a density estimate.
    mean = float(np.mean(psi(r + width) - psi(r - width))) / (2 * width)
    if not mean > 0:
        return SmoothedRegression(J, math.nan, error)
    return SmoothedRegression(J * math.sqrt(mean), float(np.sum(psi(r) ** 2)) / mean, error)
