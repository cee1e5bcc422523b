"""The method "auto": elimination, then local searches if the dual does not prove the answer optimal.

With a duality gap, K = H + λI + μAᵀA has a negative eigenvalue at the solution (Yuan, Theorem 3.1), so no
minimizer of the Lagrangian is a solution. The local minimizers differ mainly along the lowest eigenvectors
of K, and the searches start there.
"""

import numpy as np
from numpy.linalg import norm
from scipy import linalg
from scipy.optimize import minimize, nnls

from trustopt._core import Matrix, Vector
from trustopt.steps.cdt.elimination import elimination
from trustopt.steps.cdt.problem import DenseProblem, Search

LOWEST_EIGENVECTORS = 8
"""The searches start along this many eigenvectors of K, in both directions."""
RANDOM_STARTS = 24
"""Further starts, in the span of those eigenvectors."""
POLISHED_POINTS = 3
"""This many of the best points from the subspace are then improved in the whole space."""

LEAST_EIGENVALUE = 1e-8
"""Relative to the largest. A smaller eigenvalue of K is raised to this before it is inverted."""

SAME_POINT = 1e-4
"""Two searches that end within this many radii of each other have found one minimizer."""

SLSQP_OPTIONS = {"ftol": 1e-14, "maxiter": 200}
"""The local problems have no units, so SLSQP's absolute tolerance can ask for nearly all digits."""

ACTIVE = 1e-6
"""A constraint may have a multiplier if its excess is within this fraction of its limit's square."""


def eliminate_then_search(search: Search) -> None:
    """Run the elimination, and search locally if it leaves a gap."""
    sides = [sample.x for sample in elimination(search)]
    if search.solved or search.exhausted:
        return
    search.searched_locally = True
    p = search.problem
    K, _ = p.penalized(search.multipliers[1])
    w, V = np.linalg.eigh(K)
    w += search.multipliers[0]
    lowest = V[:, :LOWEST_EIGENVECTORS]

    # Most searches run in a small subspace, which holds the first-order response of x to λ and μ too.
    rest, rest_w = (
        V[:, LOWEST_EIGENVECTORS:],
        w[LOWEST_EIGENVECTORS:, None].clip(min=LEAST_EIGENVALUE * abs(w).max()),
    )
    normals = np.hstack([p.normals(x) for x in sides])
    spanning = np.column_stack([lowest, p.center, *sides, normals, rest @ (rest.T @ normals / rest_w)])
    lengths = norm(spanning, axis=0)
    Z = linalg.orth(spanning[:, lengths > 0] / lengths[lengths > 0])

    random = lowest @ np.random.default_rng(0).normal(size=(lowest.shape[1], RANDOM_STARTS))
    directions = np.hstack([lowest, -lowest, random / norm(random, axis=0)])
    starts = [search.x, *sides, *(p.center + 2 * p.radius * d for d in directions.T)]
    ends = sorted((_descend(p, p.made_feasible(x), Z) for x in starts), key=p.value)
    distinct = [x for i, x in enumerate(ends) if all(norm(x - y) > SAME_POINT * p.radius for y in ends[:i])]
    # In these axes the curvature is near 1, which is what SLSQP assumes at its start.
    axes = V / np.sqrt(np.maximum(abs(w) / _size(p) * p.radius**2, 1.0))
    for x in distinct[:POLISHED_POINTS]:
        search.consider(x)
        search.consider(_descend(p, x, axes))
    search.multipliers = _multipliers(p, search.x)


def _size(p: DenseProblem) -> float:
    """The size of the model's terms on the ball."""
    return float(norm(p.g) * p.radius + norm(p.H, 1) * p.radius**2)


def _descend(p: DenseProblem, start: Vector, Z: Matrix) -> Vector:
    """A local minimizer in start + range(Z), by SLSQP on a problem without units."""
    Z, size = p.radius * Z, _size(p)
    H, g = Z.T @ p.H @ Z / size, Z.T @ (p.g + p.H @ start) / size
    units = np.array([p.radius**2, p.xi * p.sigma[0] * p.radius])
    end = minimize(
        lambda y: (g @ y + y @ H @ y / 2, g + H @ y),
        np.zeros_like(g),
        jac=True,
        method="SLSQP",
        constraints={
            "type": "ineq",
            "fun": lambda y: -p.excess(start + Z @ y) / units,
            "jac": lambda y: -(Z.T @ p.normals(start + Z @ y) / units).T,
        },
        options=SLSQP_OPTIONS,
    ).x
    return min(start, p.made_feasible(start + Z @ end), key=p.value) if np.isfinite(end).all() else start


def _multipliers(p: DenseProblem, x: Vector) -> Vector:
    """The λ, μ ≥ 0 that fit (3.6)–(3.8) best at x."""
    system = np.vstack([p.normals(x), np.diag(p.excess(x)) / p.radius])
    fitted = nnls(system, np.r_[-(p.g + p.H @ x), 0, 0])[0]
    return fitted * (p.excess(x) > -ACTIVE * np.array([p.radius, p.xi]) ** 2)
