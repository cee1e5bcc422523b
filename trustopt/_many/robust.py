"""The covariances of a batch of fits with a robust loss: `robust_regression`, for all of them at once."""

import numpy as np

from trustopt._core import EPS, Vector
from trustopt._core.box import Mask
from trustopt._objectives.losses import Loss
from trustopt._objectives.robust import PRECISE, SmoothedRegression, known_variance, robust_regression
from trustopt._solve.in_step.algebra import MANY, Array, as_rows, on_free
from trustopt._solve.in_step.costs import CostOfMany, robust_terms
from trustopt._solve.in_step.descent import Fits


def robust_covariances(
    cost: CostOfMany,
    fits: Fits,
    held: Array | None,
    loss: Loss,
    observed: Mask,
    freedom: Array,
    is_absolute: bool,
) -> Vector:
    """The covariances of the free variables. A fit's column of `observed` marks its real residuals."""
    n, count = fits.x.shape
    information, squares, is_smoothed = np.empty((n, n, count)), np.empty(count), np.zeros(count, bool)
    known = np.empty(count)
    for part, (r, slopes, _) in cost.terms(fits.x, fits.rows):
        kept = observed[:, part]
        _, slope, curvature = robust_terms(loss, r)
        m = kept.sum(axis=0)
        mean, spread = curvature.mean(axis=0, where=kept), curvature.std(axis=0, where=kept)
        left_out = np.maximum(curvature, 0).mean(axis=0, where=kept) / mean
        squares[part] = (1 + n / m * (spread / mean) ** 2) * left_out * ((slope * r) ** 2).sum(axis=0) / mean
        known[part] = known_variance(loss, r, slope, curvature, kept)
        information[..., part] = MANY.gram([*slopes, r], np.maximum(curvature, EPS))[:n, :n]
        # Where Huber's formula rests on too few points, the single fit's estimate takes its place.
        if (hard := np.flatnonzero(~(spread <= PRECISE * np.sqrt(m) * mean))).size:
            J = as_rows([*slopes, r])[:n].T
            for k in hard:
                fit, row = robust_regression(J[k, kept[:, k]], r[kept[:, k], k], loss, 0.0), part.start + k
                information[..., row], squares[row] = fit.J.T @ fit.J, fit.squares
                is_smoothed[row] = isinstance(fit, SmoothedRegression)
    is_known = is_absolute & ~is_smoothed & ~np.isnan(known)
    variance = np.where(is_known, known, np.where(freedom > 0, squares / freedom, np.inf))
    return np.where(variance == np.inf, np.inf, MANY.inverse(on_free(MANY, information, held)) * variance)
