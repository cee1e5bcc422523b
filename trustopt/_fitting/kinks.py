"""Finishes a fit that has stalled, by a search that uses no derivatives.

A model with a break, an onset or a threshold has a kink wherever that passes a data point. The best fit is
often on one, where Newton's steps only jump from side to side. Nelder and Mead's simplex needs no slopes, and
in units of the standard errors it needs few steps.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from trustopt._core import Vector
from trustopt._core.box import Box
from trustopt._core.state import Code, Status
from trustopt._solve.outcome import Outcome

ON_A_KINK = Status(
    Code.CONVERGED,
    "Optimization terminated successfully: the model has a kink or noise here, and a search without "
    "derivatives finds no better fit nearby.",
)
NEAR = 2.0
"""In standard errors. A run whose Gauss–Newton step is longer than this has stalled for another reason."""
FIRST_SIMPLEX, LAST_SIMPLEX = 0.1, 1e-3
"""Its sizes at the start and at the end, in standard errors."""
NEGLIGIBLE_MOVE = 0.03
"""A better fit matters if its gain is that of a move by this many standard errors."""
CALLS_FOR_EACH = 150
"""The limit on the search's calls, for each parameter."""


def is_near_its_minimizer(outcome: Outcome) -> bool:
    """Whether the Gauss–Newton step is short.

    Its length in standard errors is √(gᵀCg)/s², for the covariance C and the variance s² of a residual.
    """
    g, C = outcome.fields["grad"][outcome.covariance.inverse.free], _free_block(outcome)
    return bool(C.size and np.isfinite(C).all() and g @ C @ g < (NEAR * outcome.covariance.variance) ** 2)


def is_clearly_lower(f: float, outcome: Outcome) -> bool:
    return outcome.f - f > NEGLIGIBLE_MOVE**2 / 2 * outcome.covariance.variance


def better_point(outcome: Outcome, cost: Callable[[Vector], float], box: Box) -> Vector | None:
    """A point near the end of the run at which the cost is clearly lower, if the search finds one."""
    C, free = _free_block(outcome), outcome.covariance.inverse.free
    errors = np.sqrt(C.diagonal())
    values, vectors = np.linalg.eigh(C / errors / errors[:, None])
    axes = np.zeros((free.size, errors.size))
    axes[free] = errors[:, None] * vectors * np.sqrt(np.abs(values))

    def point(z: Vector) -> Vector:
        return box.project(outcome.x + axes @ z)

    options = {
        "initial_simplex": FIRST_SIMPLEX * np.eye(errors.size + 1, errors.size, -1),
        "xatol": LAST_SIMPLEX,
        "fatol": np.inf,
        "maxfev": CALLS_FOR_EACH * errors.size,
    }
    found = minimize(lambda z: cost(point(z)), np.zeros(errors.size), method="Nelder-Mead", options=options)
    return point(found.x) if is_clearly_lower(found.fun, outcome) else None


def _free_block(outcome: Outcome) -> Vector:
    free = outcome.covariance.inverse.free
    return outcome.covariance.matrix()[np.ix_(free, free)]
