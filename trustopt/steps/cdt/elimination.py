"""Zhang's variable elimination for the CDT subproblem: Yuan, §3, (3.13)–(3.18).

For each μ, a trust-region subproblem gives λ(μ) and x(μ). What is left is one equation, ‖r(μ)‖ = xi.
‖r‖ never rises with μ, even for an indefinite H, but it may then jump across xi: a duality gap.
"""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from trustopt._core import EPS, Vector
from trustopt._linalg.secular import solve_diagonal
from trustopt.steps.cdt.problem import Search

CLOSED_BRACKET = 1e-13
"""A bracket of this relative width has closed to rounding, on a jump of ‖r‖."""


@dataclass(frozen=True)
class SolutionAtMu:
    """The solution x(μ) of the trust-region subproblem for one μ."""

    mu: float
    x: Vector
    length: float
    """‖r‖."""
    newton: float
    """Where Newton's method on 1/‖r‖ − 1/xi would go next; NaN if it has no derivative."""


def elimination(search: Search) -> list[SolutionAtMu]:
    """Find μ by Newton's method inside a bracket, and return the ends of the last bracket."""
    p = search.problem
    low = last = _solve_at(search, 0.0)
    high: SolutionAtMu | None = None
    natural = (norm(p.H, 1) * p.radius + norm(p.g)) / (p.sigma[0] ** 2 * p.radius) if p.sigma[0] else 1.0
    stride = older_stride = np.inf
    while not search.solved and not search.exhausted:
        if high is None:
            mu = last.newton if last.newton > low.mu else max(10 * low.mu, natural)
        elif high.mu - low.mu <= CLOSED_BRACKET * high.mu:
            break
        elif low.mu < last.newton < high.mu and abs(last.newton - last.mu) < older_stride / 2:
            mu = last.newton
        else:  # the bracket can span many powers of ten
            mu = np.sqrt(low.mu * high.mu) if low.mu else high.mu / 100
        older_stride, stride = stride, abs(mu - last.mu)
        last = _solve_at(search, mu)
        low, high = (last, high) if last.length > p.xi else (low, last)
        if high is not None:  # rounding can keep x(μ) off the ellipsoid, but the chord crosses it
            search.consider(
                high.x + (p.xi - high.length) / (low.length - high.length or 1) * (low.x - high.x)
            )
    return [low] if high is None else [low, high]


def _solve_at(search: Search, mu: float) -> SolutionAtMu:
    p = search.problem
    search.iterations += 1
    search.factorizations += 1
    K, linear = p.penalized(mu)
    w, V = np.linalg.eigh(K)
    y, lam, _ = solve_diagonal(w, V.T @ linear, p.radius)
    x = V @ y
    search.consider_dual(x, np.array([lam, mu]))

    length, shifted = float(norm(p.residual(x))), w + lam
    if shifted[0] <= EPS * abs(w[0]) or length == 0:
        return SolutionAtMu(mu, x, length, np.nan)
    along_ball, along_ellipsoid = (V.T @ p.normals(x)).T / np.sqrt(shifted)
    if lam > 0:  # λ(μ) moves too, so as to keep x on the sphere
        along_ellipsoid -= along_ball * (along_ball @ along_ellipsoid) / (along_ball @ along_ball)
    slope = float(along_ellipsoid @ along_ellipsoid)  # How fast ½‖r‖² decreases as μ rises.
    return SolutionAtMu(mu, x, length, mu + length**2 / slope * (length / p.xi - 1) if slope else np.nan)
