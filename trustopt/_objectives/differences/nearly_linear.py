"""Shows by two calls that JᵀJ is as good as the whole Hessian of a fit, which would take n²/2 calls."""

import numpy as np

from trustopt._core import DenseMatrix, Vector, largest
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.differences.stencils import norms
from trustopt._objectives.objective import Objective

FEWEST_VARIABLES = 4
"""Below this n, all the second differences cost no more than this test."""
NEGLIGIBLE = 0.1
"""A term below this fraction of JᵀJ cannot make a saddle, and changes Newton's step by as little."""
VANISHED = 1e-7
"""A residual counts as 0 below this fraction of what a typical move of the variables adds to it."""
LEAST_SINGULAR_VALUE = 1e-6
"""As a fraction of the largest. Below it, the test's step along the stiff directions is lost in rounding."""
STEP = 1e-3
"""The step of the test, as a fraction of the variables' sizes."""


def is_nearly_linear(objective: Objective, x: Vector, r: Vector, J: DenseMatrix) -> bool:
    """Whether Σrᵢ∇²rᵢ is small beside JᵀJ in every direction, as it is in most good fits.

    One direction stands for all: a random mixture in which each singular vector of J moves r equally.
    """
    (m, n), domain = J.shape, objective.domain
    if n < FEWEST_VARIABLES or domain.touches(x):
        return False
    if m < n:  # JᵀJ is singular, so the term is negligible only if the residuals have vanished.
        return bool((np.abs(r) <= VANISHED * norms(J * objective.sizes.at(x))).all())

    lengths = np.linalg.norm(J, axis=0)
    _, singular_values, Vt = np.linalg.svd(J / np.where(lengths > 0, lengths, 1.0), full_matrices=False)
    if not singular_values[-1] > LEAST_SINGULAR_VALUE * singular_values[0]:
        return False
    v = (fixed_random_vector(n) / singular_values) @ Vt / lengths
    t = STEP / largest(v / objective.sizes.typical)
    if not (domain.contains(x + t * v) and domain.contains(x - t * v)):
        return False
    second_differences = objective.values([x + t * v, x - t * v]).sum(axis=0) - 2 * r
    # Along each singular vector in tv, JᵀJ contributes about t².
    return bool(np.abs(r) @ np.abs(second_differences) <= NEGLIGIBLE * t * t)
