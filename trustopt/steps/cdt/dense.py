"""A dense CDT subproblem on the unit ball: set aside what the ellipsoid fixes, and solve for the rest."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from trustopt._core import EPS, Exit, Matrix, Step, Vector
from trustopt.steps.cdt.ellipsoid import Ellipsoid, fraction_towards_nearest
from trustopt.steps.cdt.problem import DenseProblem, Search

DenseMethod = Callable[[Search], object]

THINNEST_AXIS = 1e-10
"""Along an axis where the ellipsoid is this thin, beside a typical step, it counts as an equation."""


@dataclass(frozen=True, repr=False)
class CDTStep(Step):
    """A `Step` whose `multiplier` is the λ of (H + λI + μAᵀA)s = −(g + μAᵀc)."""

    residual_multiplier: float | None = None
    """μ. It is inf if the feasible set has no interior, and None for "truncated-cg"."""
    error_bound: float = np.inf
    """The best possible decrease is at most `decrease + error_bound`, by duality."""


def solve_dense(H: Matrix, g: Vector, e: Ellipsoid, method: DenseMethod, tol: float, maxiter: int) -> CDTStep:
    """H and g are given in a basis that starts with the ellipsoid's axes, and so is the step."""
    sigma, c, nearest = (np.pad(v, (0, len(g) - len(v))) for v in (e.sigma, e.c, e.nearest))
    least = float(norm(sigma * nearest + c))
    typical = max(float(norm(nearest)), min(1.0, float(norm(g) / norm(H, 1))) if g.any() and H.any() else 1.0)
    fixed = (sigma > 0) & (e.xi <= THINNEST_AXIS * typical * sigma)
    x, free = nearest * fixed, ~fixed
    if not free.any() or (norm(nearest) >= 1 - 8 * EPS and e.xi - least <= 8 * EPS * norm(c)):
        decrease = -float(g @ nearest + nearest @ H @ nearest / 2)  # the set is this one point
        lam = None if norm(nearest) >= 1 - 8 * EPS else 0.0
        return CDTStep(nearest, decrease, float(norm(nearest)), Exit.BOUNDARY, lam, 0, 0, 0, np.inf, 0.0)

    center = fraction_towards_nearest(float(norm(c[free])), least, e.xi) * nearest[free]
    radius = np.sqrt(max(1 - float(x @ x), EPS**2))
    problem = DenseProblem(
        H[np.ix_(free, free)], (g + H @ x)[free], radius, sigma[free], c[free], e.xi, center
    )
    search = Search(problem, tol, maxiter, float(g @ x + x @ H @ x / 2))
    if not search.exhausted:
        method(search)
    x[free] = search.x
    lam, mu = search.multipliers.tolist()
    mu = np.inf if fixed.any() else mu
    if search.solved:
        exit = Exit.BOUNDARY if lam or mu else Exit.INTERIOR
    else:
        exit = (
            Exit.HARD_CASE if search.searched_locally else Exit.LIMIT if search.exhausted else Exit.BREAKDOWN
        )
    decrease, length = -search.value - search.offset, float(norm(x))
    return CDTStep(
        x, decrease, length, exit, lam, search.iterations, 0, search.factorizations, mu, search.gap
    )
