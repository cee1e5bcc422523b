"""Recognizes a curve that was fitted to mere noise, as in an empty pixel or well.

Such a fit often has no minimizer: a width shrinks onto one point, or a lifetime runs off. The general loop
takes a hundred times the work of a good fit to show that, and another start would only find other noise.
"""

import numpy as np
from scipy import special

from trustopt._core.state import Code, Status
from trustopt._objectives.losses import Loss
from trustopt._solve.in_step.algebra import Algebra, Array, on_free
from trustopt._solve.in_step.costs import Model
from trustopt._solve.in_step.descent import Fits

NOISE = Status(
    Code.PLATEAU,
    "Stopped on a plateau: the data look like noise about a constant, and do not determine the parameters.",
)
BY_CHANCE = 1e-4
"""A feature of the data is a signal if noise would show it less often than this."""
SMOOTH = 0.5
"""The correlation of neighbouring points in a curve whose shape would show in the data's."""
WELL_POSED = 1e6
"""Up to this inflation of its variances at the start, a model has no redundant parameter."""
SHARP_LOSS = 0.5
"""With an `f_scale` below this fraction of the scatter, the cost is nearly kinked, so any fit is slow."""


def is_hopeless(
    algebra: Algebra,
    fits: Fits,
    at_start: Model,
    curve_at_start: Array,
    y: Array,
    weights: Array,
    squares: Array,
    loss: Loss | None,
) -> Array:
    """For fits that did not end plainly. `squares` is the sum of their squared residuals.

    The curve and y are weighted, and have the points along their first axis. A missing point has no weight.
    """
    n, m = len(fits.x), np.count_nonzero(weights, axis=0)
    fixed = None if fits.bounds is None else fits.bounds.lower == fits.bounds.upper
    information = on_free(algebra, at_start.information, fixed)
    inflation = algebra.diagonal(information) * algebra.diagonal(algebra.inverse(information))
    # Otherwise the trouble lies in the model or the start, and not in the data.
    was_well_posed = algebra.every(inflation <= WELL_POSED) & (
        _correlation(curve_at_start, weights)[0] > SMOOTH
    )

    if loss is not None:
        was_well_posed = was_well_posed & (loss.scale > SHARP_LOSS * np.sqrt(squares / m))

    correlation, scatter = _correlation(y, weights)
    total, deviations = (scatter * scatter).sum(axis=0), -special.ndtri(BY_CHANCE)
    # Points that alternate are no sign of a smooth curve, so only a positive correlation counts.
    has_no_pattern = correlation < np.minimum(deviations / np.sqrt(m), SMOOTH)
    # Of noise, a regression on k parameters explains a share with the distribution Beta(k/2, (m − 1 − k)/2).
    has_no_spike = (
        special.betainc((m - 2) / 2, 0.5, 1 - (scatter * scatter).max(axis=0) / total) > BY_CHANCE / m
    )
    explains_nothing = special.betainc((m - 1 - n) / 2, n / 2, np.minimum(squares / total, 1.0)) > BY_CHANCE
    return was_well_posed & has_no_pattern & has_no_spike & explains_nothing


def _correlation(values: Array, weights: Array) -> tuple[Array, Array]:
    """That of each point with the next, about the best constant; and the deviations from that constant."""
    scatter = values - weights * ((weights * values).sum(axis=0) / (weights * weights).sum(axis=0))
    return (scatter[1:] * scatter[:-1]).sum(axis=0) / (scatter * scatter).sum(axis=0), scatter
