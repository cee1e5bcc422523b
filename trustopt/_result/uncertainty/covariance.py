"""The covariance of the estimates: from the Hessian of a log-likelihood, or the Jacobian of a regression."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
from scipy import special
from scipy.optimize import OptimizeWarning

from trustopt._core import Vector, altered, require_dense_fits
from trustopt._core.box import Mask
from trustopt._core.warnings import warn
from trustopt._objectives.jacobians import Regression
from trustopt._objectives.layout import Layout
from trustopt._objectives.robust import SmoothedRegression
from trustopt._result.uncertainty.inverse import NOISY, InverseHessian
from trustopt._result.uncertainty.sources import JacobianOfFit

UNSUITABLE_SCALE = (
    "f_scale is far below the scatter of the residuals, so the robust fit rests on a few points, and its "
    "errors are unknown. Set f_scale to between one and three times the noise in the data."
)


def quantile(level: float, freedom: float) -> float:
    """The half-width of a central interval, in standard errors: Student's t, or the normal's for inf."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must be a probability between 0 and 1, such as 0.95, not {level!r}.")
    probability = (1 + level) / 2
    return float(
        special.ndtri(probability) if freedom == math.inf else special.stdtrit(max(freedom, 1), probability)
    )


@dataclass(frozen=True)
class Covariance:
    """The covariance of the estimates at the end of a run.

    Unless it `is_fit`, f is a negative log-likelihood.
    """

    inverse: InverseHessian
    """The inverse Hessian of the free parameters: those that are neither fixed nor on a bound."""
    fixed: Mask
    has_unit_variance: bool = False
    """Whether the residuals of a fit are known to have a variance of 1."""
    weightless: Mask | None = None
    """The residuals that are no observations, since a weight of 0 makes them 0 at every x."""

    @property
    def is_fit(self) -> bool:
        return isinstance(self.inverse.source, JacobianOfFit)

    @cached_property
    def regression(self) -> Regression | None:
        """The Jacobian and the sum of squares of a fit. None after `minimize`."""
        if not isinstance(source := self.inverse.source, JacobianOfFit):
            return None
        return self.with_our_variance(source.fit.regression)

    def with_our_variance(self, fit: Regression) -> Regression:
        """The regression without its weightless rows, nor its sum of squares if the variance is known."""
        if self.weightless is not None:
            fit = fit._replace(J=fit.J[~self.weightless])
        needs_the_scatter = isinstance(fit, SmoothedRegression) or math.isnan(fit.known_variance)
        if not self.has_unit_variance or needs_the_scatter:
            return fit
        return fit._replace(squares=None)

    @property
    def on_bound(self) -> Mask:
        return ~self.inverse.free & ~self.fixed

    @cached_property
    def _held_by_inequalities(self) -> Mask:
        """The free parameters that inequalities leave no room. Like those on a bound, they have no error."""
        free, surface = self.inverse.free, self.inverse.source.surface
        return surface.held_by_inequalities(free) if surface else np.zeros(free.size, bool)

    @cached_property
    def dimension(self) -> int:
        """The number of free parameters, less one for each independent active constraint."""
        free, surface = self.inverse.free, self.inverse.source.surface
        return surface.basis(free).shape[1] if surface else int(np.count_nonzero(free))

    @cached_property
    def rank(self) -> int:
        """The number of combinations of the free parameters that a fit determines."""
        # A J with no spare rows may be very wide, and gives no errors anyway.
        if self.regression is not None and self.regression.J.shape[0] > self.dimension:
            with suppress(ValueError):  # It is too large, or is refused.
                return self.dimension - self.inverse.decomposition.flat_directions
        return self.dimension

    @cached_property
    def freedom(self) -> float:
        """The degrees of freedom with which `variance` is estimated."""
        fit = self.regression
        if fit is None or fit.squares is None:
            return math.inf
        return fit.J.shape[0] - self.rank

    @cached_property
    def variance(self) -> float:
        """The variance of one residual, by which the inverse Hessian is multiplied. NaN if it is unknown."""
        if (fit := self.regression) is None:
            return 1.0
        if fit.squares is None:
            return fit.known_variance
        return fit.squares / freedom if (freedom := self.freedom) > 0 else math.inf

    def forbid_calls(self) -> None:
        """Refuse the errors of a fit if the run's limit has left their tests undone."""
        if isinstance(source := self.inverse.source, JacobianOfFit):
            source.forbid_calls()

    def refusal(self) -> str | None:
        """Why the tests of a fit's Jacobian allow no errors, if they do not."""
        source = self.inverse.source
        return source.fit.refusal if isinstance(source, JacobianOfFit) else None

    def with_unit_variance(self) -> "Covariance":
        return replace(self, has_unit_variance=True)

    def with_regression(self, regression: Regression) -> "Covariance":
        source = self.inverse.source
        assert isinstance(source, JacobianOfFit)
        fit = source.fit._replace(regression=regression)
        return replace(
            self, inverse=InverseHessian(self.inverse.free, JacobianOfFit(lambda: fit, None, source.surface))
        )

    def ignoring_bounds(self) -> "Covariance":
        """The covariance of a fit as if its active bounds were not there, which is what SciPy reports.

        If inequalities hold a parameter in place, they are left out too, or its variance would be 0.
        """
        source = self.inverse.source
        if source.surface and source.surface.held_by_inequalities(~self.fixed).any():
            source = altered(source, surface=source.surface.without_inequalities())
        elif not np.count_nonzero(self.on_bound):
            return self
        return replace(self, inverse=InverseHessian(~self.fixed, source))

    def why_unknown(self) -> str | None:
        """Why all the errors are NaN, if they are."""
        if math.isnan(self.variance) and isinstance(self.regression, SmoothedRegression):
            return UNSUITABLE_SCALE
        return NOISY if self.variance != math.inf and self.inverse.decomposition.is_noisy else None

    @np.errstate(all="ignore")
    def matrix(self) -> Vector:
        """The whole matrix. The row and column of a parameter without an error are marked as in `errors`."""
        free, decomposition = self.inverse.free, self.inverse.decomposition
        require_dense_fits(free.size)
        block = self._scaled(decomposition.matrix())
        for parameters, mark in self._marks():
            block[parameters] = block[:, parameters] = mark
        if len(block) == free.size:
            return block
        matrix = np.zeros((free.size, free.size))
        matrix[np.ix_(free, free)] = block
        matrix[self.on_bound] = matrix[:, self.on_bound] = np.nan
        return matrix

    @np.errstate(all="ignore")
    def errors(self) -> Vector:
        """The standard errors: 0 if a parameter is fixed, inf if it is not determined, NaN if it has none."""
        variances = np.where(self.fixed, 0.0, np.nan)
        if self.freedom <= 0:  # J may be very wide, and there is no need to decompose it.
            variances[self.inverse.free] = np.inf
            return variances
        of_free = self._scaled(self.inverse.decomposition.diagonal())
        for parameters, mark in self._marks():
            of_free[parameters] = mark
        variances[self.inverse.free] = of_free
        return np.sqrt(variances)

    def warn_of_missing(self, errors: Vector, layout: Layout) -> None:
        """Say which parameters have no finite error, and why."""
        if reason := self.why_unknown():
            return warn(reason, OptimizeWarning)
        held = self.on_bound | self._held_by_inequalities
        for lacking, why in (
            (np.isinf(errors), "The data do not determine {}, whose standard error is infinite."),
            (held, "A bound holds {}, whose standard error is NaN. Use confidence_intervals()."),
            (np.isnan(errors) & ~held, "x is not a minimizer in {}, whose standard error is NaN."),
        ):
            if lacking.any():
                warn(why.format(layout.name(np.flatnonzero(lacking))), OptimizeWarning)

    def _scaled(self, inverse: Vector) -> Vector:
        variance = self.variance
        return np.full(inverse.shape, np.inf) if variance == math.inf else inverse * variance

    def _marks(self) -> list[tuple[Mask, float]]:
        """The free parameters that have no finite error, and what each gets in its place."""
        decomposition, source = self.inverse.decomposition, self.inverse.source
        undetermined = decomposition.undetermined
        if self.why_unknown():
            return [(np.ones(undetermined.size, bool), np.nan)]
        if isinstance(source, JacobianOfFit) and self.freedom < math.inf and not source.surface:
            undetermined = undetermined | source.fit.without_effect[self.inverse.free]
        has_none = decomposition.downhill | self._held_by_inequalities[self.inverse.free]
        marks = (undetermined, np.inf), (has_none, np.nan)
        return [(parameters, mark) for parameters, mark in marks if np.count_nonzero(parameters)]
