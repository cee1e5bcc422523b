"""Which of the fits that have converged are plainly at a minimizer.

Each test here only picks out the fits that need the general loop's closer look. None of them fails a fit.
"""

from typing import NamedTuple

import numpy as np

from trustopt._core import EPS
from trustopt._solve.in_step.algebra import Algebra, Array, on_free
from trustopt._solve.in_step.costs import Cost
from trustopt._solve.in_step.descent import Fits, term_size
from trustopt._solve.in_step.step import newton_step
from trustopt._tracer import irregular

LARGEST_INFLATION = 1e8
"""Correlation may raise a parameter's variance by this factor. Its error then still has seven digits."""
FAINTEST = 1e-11
"""A variable that moves the curve by less than this share of its length has an effect near rounding."""
ABOVE_ROUNDING = 1e3
"""A change in f counts if it is this many times f's rounding error."""
SMALLEST = 1e-250
"""Squares below this are near underflow, where they lose their digits."""
BESIDE, SAME_CURVATURE = 1e-4, 0.01
"""A move by the first share of the standard errors may change the model's curvature by the second."""


class Verdict(NamedTuple):
    is_plain: Array
    x: Array
    """After one more Newton step, which costs no derivatives, and doubles the digits of a plain ending."""
    held: Array | None
    """The variables that are fixed or on a bound, if there are any."""
    inverse: Array
    """Of the information on the free variables. It has the identity's entries for the others."""


def judge(cost: Cost, fits: Fits) -> Verdict:
    algebra, model = cost.algebra, fits.model
    _, _, held, L, last_step = newton_step(algebra, model, fits.x, fits.bounds)
    information = on_free(algebra, model.information, held)
    covariance = algebra.inverse(information)
    curvatures, variances = algebra.diagonal(information), algebra.diagonal(covariance)
    is_determined = curvatures * variances <= LARGEST_INFLATION
    is_determined &= curvatures <= LARGEST_INFLATION * algebra.diagonal(L) ** 2

    sizes, terms = fits.sizes(), term_size(algebra, fits.x, fits.model)
    least = ABOVE_ROUNDING * EPS * abs(model.f) + FAINTEST**2 * terms + SMALLEST
    matters = (sizes * sizes > least * variances) & (curvatures > SMALLEST)
    if fits.bounds and held is not None:
        slope_error = ABOVE_ROUNDING * EPS * np.sqrt(abs(model.f) * terms)
        presses = abs(model.g) * sizes > least + slope_error
        matters = np.where(held, presses | (fits.bounds.lower == fits.bounds.upper), matters)

    is_plain = fits.has_converged & algebra.every(is_determined & matters)
    if not cost.is_smooth and algebra.any(is_plain):
        is_plain = is_plain & _is_smooth_here(algebra, cost, fits, held)
    x = fits.x + last_step
    if fits.bounds:
        is_plain = is_plain & algebra.every((fits.bounds.lower <= x) & (x <= fits.bounds.upper))
    return Verdict(is_plain, algebra.where(is_plain, x, fits.x), held, covariance)


def _is_smooth_here(algebra: Algebra, cost: Cost, fits: Fits, held: Array | None) -> Array:
    """Whether the derivatives on both sides of x are those that the model at x predicts.

    On a kink, or in a branch for a special value such as `k == 0`, the recorded derivatives are not f's.
    """
    x, (f, g, H, information) = fits.x, fits.model
    scales = np.sqrt(abs(algebra.diagonal(information)))
    # Exact data have no errors to go by, so the move is also large enough to show in the residuals.
    error = (
        np.sqrt(abs(f) + BESIDE * term_size(algebra, fits.x, fits.model)) if cost.is_sum_of_squares else 1.0
    )
    move = BESIDE * np.fmin(error / scales, np.maximum(fits.sizes(), abs(x)))
    move = (irregular(len(x)) * move.T).T
    is_smooth = fits.has_converged
    for side in (x + move, x - move):
        if fits.bounds:
            side = np.clip(side, *fits.bounds)
        there, s = cost(side, fits.rows, fits.is_exact & (not cost.is_sum_of_squares)), side - x
        allowed = SAME_CURVATURE * scales
        same_slopes = abs(there.g - g - algebra.times(H, s)) <= allowed * algebra.dot(scales, abs(s))
        same_curvatures = abs(algebra.diagonal(there.information - information)) <= allowed * scales
        agrees = same_slopes & same_curvatures
        if held is not None:
            agrees = np.where(
                held, abs(there.g - g) <= abs(g) / 2 + allowed * algebra.dot(scales, abs(s)), agrees
            )
        is_smooth = is_smooth & algebra.every(agrees) & (there.f == there.f)
    return is_smooth
