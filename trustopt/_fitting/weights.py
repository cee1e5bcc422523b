"""Turns the `sigma` of `curve_fit` into the weights of the residuals."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator

from trustopt._core import EPS, Matrix, Vector, is_finite, to_dense
from trustopt._core.box import Mask
from trustopt._objectives.jacobians import with_rows_scaled

PINNING_WEIGHT = 1e4
"""A point that outweighs all the others together by this factor holds the curve to 1e-8 of their scatter.
More weight changes no digit of the fit, but drowns the other residuals in this one's rounding error."""
NEGLIGIBLE = 1e-6
"""A fraction of a sum of squares that no error bar would show."""
ASYMMETRY = 1e-3
"""The two triangles of a covariance matrix may differ by this much in a correlation, as after printing."""
LOST_IN_ROUNDING = 1e-14
"""A singular value below this fraction of the largest counts as 0."""


@dataclass(frozen=True)
class Weights:
    """Divides residuals, or the rows of a Jacobian, by their standard deviations, and decorrelates them."""

    factors: Vector | None = None
    """1/σ for each point, or the inverse of the Cholesky factor of their covariance. None means 1."""

    @classmethod
    def of(cls, sigma: Vector | None) -> Self:
        """Make the weights from a standard deviation for each point, or from their covariance matrix."""
        if sigma is None:
            return cls()
        if sigma.ndim == 1:
            if np.isnan(sigma).any() or not sigma.all():
                raise ValueError(
                    "`sigma` has a 0 or a NaN. Give each point a positive error, or leave the point out."
                )
            return cls(1 / sigma)
        if not np.isfinite(sigma).all():
            raise ValueError("`sigma` is a covariance matrix with a NaN or an inf. Leave those points out.")
        # As in LAPACK, the lower triangle alone will do.
        scales = np.sqrt(np.abs(np.outer(sigma.diagonal(), sigma.diagonal())))
        if np.triu(sigma, 1).any() and (np.abs(sigma - sigma.T) > ASYMMETRY * scales).any():
            raise ValueError(
                "`sigma` is a matrix, so it must be the covariance of ydata. It is not symmetric."
            )
        try:
            factor = linalg.cholesky(sigma, lower=True)
        except linalg.LinAlgError as error:
            raise ValueError("`sigma` must be positive definite.") from error
        # With the inverse, weighting is a product, which can always be traced.
        return cls(linalg.solve_triangular(factor, np.eye(len(sigma)), lower=True))

    @property
    def are_correlated(self) -> bool:
        return self.factors is not None and self.factors.ndim == 2

    def ignored(self, r: Vector, J: Matrix) -> Mask | None:
        """The points that a huge sigma, such as 1e10, has taken out of the fit. None if there are none.

        They lie below a wide gap in the weights, and add nothing to the weighted residuals r or to their
        Jacobian J. Counting them as observations would make every error too small.
        """
        if self.factors is None or isinstance(J, LinearOperator):
            return None
        sizes = np.abs(self.factors.diagonal() if self.are_correlated else self.factors)
        if not sizes.max() > PINNING_WEIGHT * sizes.min():
            return None
        ascending, squares = np.sort(sizes), J * J
        for limit in ascending[:-1][ascending[1:] > PINNING_WEIGHT * ascending[:-1]][::-1]:
            light = sizes <= limit
            has_no_residuals = np.mean(r[light] ** 2) < NEGLIGIBLE * np.mean(r[~light] ** 2)
            if has_no_residuals and (light @ squares <= NEGLIGIBLE * (~light @ squares)).all():
                return light
        return None

    def apply(self, rows: Any) -> Any:
        """Weight a vector, which may be traced, or the rows of a matrix or an operator."""
        if self.factors is None:
            return rows
        if self.factors.ndim == 2:
            return self.factors @ rows
        if isinstance(rows, LinearOperator):
            return with_rows_scaled(rows, self.factors)
        return rows * (self.factors[:, None] if np.ndim(rows) == 2 else self.factors)


@dataclass(frozen=True)
class PinnedPoints:
    """Points with a tiny sigma, which is the usual way to force a curve through them.

    They are fitted with less weight, which gives the same curve as long as they still hold it. That is the
    method of weighting: Van Loan, "On the method of weighting for equality-constrained least-squares
    problems" (1985).
    """

    excess: Vector
    """For each point, the given weight over the lighter one. It is 1 for an ordinary point."""
    lighter: Weights

    @classmethod
    def among(cls, weights: Weights) -> Self | None:
        """The points that lie above a wide gap in the weights, if there is one."""
        if weights.factors is None:
            return None
        given = np.abs(weights.factors.diagonal() if weights.are_correlated else weights.factors)
        if not given.max() > PINNING_WEIGHT * given.min():
            return None
        order = np.argsort(given)
        ascending, shrinkage = given[order], np.ones(given.size)
        # A point needs no more than this weight to hold the curve against all the lighter ones.
        enough = PINNING_WEIGHT * np.hypot.accumulate(ascending[:-1])
        shrinkage[1:] = np.maximum(ascending[1:] / enough, 1.0)
        # A gap in the lighter half means that a few points are nearly ignored, not that the rest are pinned.
        shrinkage[: math.ceil(given.size / 2)] = 1.0
        if shrinkage.max() == 1:
            return None
        excess = np.empty(given.size)
        excess[order] = np.cumprod(shrinkage)
        return cls(excess, Weights((weights.factors.T / excess).T))

    def hold(self, J: Matrix, r: Vector, y: Vector) -> bool:
        """Whether the fit with the lighter weights is also that with the given ones.

        It is if the pins are met, and the ordinary points have no influence on the curve there. The
        influence of point j on the curve at point i is the entry (i, j) of the hat matrix, J(JᵀJ)⁺Jᵀ.
        J, the residuals r and the data y all have the lighter weights.
        """
        pinned: Mask = self.excess > 1
        if not is_finite(J := to_dense(J)):
            return False
        lengths = np.linalg.norm(J[~pinned], axis=0)
        basis = linalg.orth(J / np.where(lengths > 0, lengths, 1.0), rcond=LOST_IN_ROUNDING)
        at_pins, elsewhere = basis[pinned], basis[~pinned]
        # The squared length of each pin's row of the hat matrix: over the ordinary points, and over all.
        influence_of_others = np.sum((at_pins @ (elsewhere.T @ elsewhere)) * at_pins, axis=1)
        influence_of_all = np.sum(at_pins**2, axis=1)
        rounding = (1e3 * EPS) ** 2 * (y[pinned] @ y[pinned])
        are_met = r[pinned] @ r[pinned] <= NEGLIGIBLE * (r @ r) + rounding
        return bool(are_met and (influence_of_others <= NEGLIGIBLE * influence_of_all).all())
