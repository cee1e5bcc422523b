"""The covariance of the estimates: from the Hessian of a log-likelihood, or the Jacobian of a regression."""

import math
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from scipy import sparse, special
from scipy.linalg.blas import dnrm2
from scipy.linalg.lapack import dgesdd
from scipy.optimize import OptimizeWarning

from trustopt._box import Mask
from trustopt._core import EPS, Vector, is_finite, to_dense
from trustopt._objectives.jacobians import Regression, gram_hessian
from trustopt._objectives.layout import Layout
from trustopt._objectives.objective import LARGEST_DECOMPOSED
from trustopt._uncertainty.inverse import InverseHessian, Spectrum, unknown_spectrum
from trustopt._warnings import warn

LARGEST_DENSE_JACOBIAN = 1e8
NOISY = 1e-6
"""A relative error in J beyond this comes from noise in the residuals, or from single precision."""


def quantile(level: float, freedom: float) -> float:
    """The half-width of a central interval, in standard errors: Student's t, or the normal's for inf."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must be a probability between 0 and 1, such as 0.95, not {level!r}.")
    share = (1 + level) / 2
    return float(special.ndtri(share) if freedom == math.inf else special.stdtrit(max(freedom, 1), share))


@dataclass(frozen=True)
class Covariance:
    """What is known of the errors at the end of a run. Without a `regression`, f is a log-likelihood."""

    inverse: InverseHessian
    """Of the free parameters: those that are neither fixed nor on a bound."""
    fixed: Mask
    regression: Regression | None = None

    @property
    def on_bound(self) -> Mask:
        return ~self.inverse.free & ~self.fixed

    @property
    def freedom(self) -> float:
        """The degrees of freedom with which `variance` is estimated."""
        fit = self.regression
        return (
            math.inf if fit is None or fit.squares is None else fit.J.shape[0] - int(self.inverse.free.sum())
        )

    @property
    def variance(self) -> float:
        """Of one residual: the factor between the inverse Hessian and the covariance."""
        if self.regression is None or self.regression.squares is None:
            return 1.0
        return self.regression.squares / self.freedom if self.freedom > 0 else math.inf

    def with_unit_variance(self) -> "Covariance":
        """Of a regression whose residuals are known to have a variance of 1."""
        assert self.regression is not None
        return replace(self, regression=self.regression._replace(squares=None))

    def ignoring_bounds(self) -> "Covariance":
        """Of a regression, as if the bounds on which some parameters lie were not there."""
        assert self.regression is not None
        if not self.on_bound.any():
            return self
        J = self.regression.J
        return replace(self, inverse=InverseHessian(~self.fixed, lambda: gram_hessian(J)))

    @np.errstate(all="ignore")
    def matrix(self) -> Vector:
        free, block = self.inverse.free, self._scaled((self._of_jacobian() or self.inverse).covariance())
        if len(block) == free.size:
            return block
        matrix = np.zeros((free.size, free.size))
        matrix[np.ix_(free, free)] = block
        matrix[self.on_bound] = matrix[:, self.on_bound] = np.nan
        return matrix

    @np.errstate(all="ignore")
    def errors(self) -> Vector:
        """0 for a fixed parameter, inf for one that is not determined, and NaN for one that has none."""
        variances, spectrum = np.where(self.fixed, 0.0, np.nan), self._of_jacobian()
        unscaled = spectrum.covariance().diagonal() if spectrum else self.inverse.variances()
        variances[self.inverse.free] = self._scaled(unscaled)
        return np.sqrt(variances)

    def warn_of_missing(self, errors: Vector, layout: Layout) -> None:
        for lacking, why in (
            (np.isinf(errors), "The data do not determine {}, whose standard error is infinite."),
            (self.on_bound, "A bound holds {}, whose standard error is NaN. Use confidence_intervals()."),
            (np.isnan(errors) & ~self.on_bound, "x is not a minimizer in {}, whose standard error is NaN."),
        ):
            if lacking.any():
                warn(why.format(layout.name(np.flatnonzero(lacking))), OptimizeWarning)

    def _scaled(self, inverse: Vector) -> Vector:
        if (variance := self.variance) == math.inf:
            return np.where(np.isnan(inverse), np.nan, np.inf)
        return np.where(np.isinf(inverse), np.inf, inverse * variance)

    def _of_jacobian(self) -> Spectrum | None:
        """That of JᵀJ from J's singular values, with twice the digits; None if J is large and sparse."""
        if self.regression is None or not (free := self.inverse.free).any():
            return None
        J, error = self.regression.J, max(self.regression.error, 100 * EPS)
        m, n = J.shape
        is_small = n <= LARGEST_DECOMPOSED and m * n <= LARGEST_DENSE_JACOBIAN
        if not (isinstance(J, np.ndarray) or (sparse.issparse(J) and is_small)):
            return None
        if not is_finite(J := to_dense(J)[:, free]):
            return unknown_spectrum(J.shape[1])
        lengths = np.array([dnrm2(column) or 1.0 for column in J.T])  # It never overflows or vanishes.
        _, sigma, Vt, failed = dgesdd(J / lengths, full_matrices=m < J.shape[1])
        if failed:
            return unknown_spectrum(J.shape[1])
        if error > NOISY and ((error < sigma / sigma[0]) & (sigma / sigma[0] < 10 * error)).any():
            warn(
                "Noise in the residuals leaves the standard errors uncertain by 10% or more.", OptimizeWarning
            )
        values = np.concatenate([sigma**2, np.zeros(len(Vt) - sigma.size)])
        return Spectrum(values, Vt.T, lengths, (error * max(sigma[0], 1.0)) ** 2)
