"""A CDT subproblem with many variables and few rows, from products with H alone.

A dense method solves it on a subspace that holds A's rows. The constraint's gradients lie in that
subspace, so whatever is left of Hx + g outside it is the whole residual of (3.6). Lanczos steps from that
residual widen the subspace.
"""

from dataclasses import replace

import numpy as np
from numpy.linalg import norm

from trustopt._core import EPS, Exit, Hessian, Vector
from trustopt._linalg.eigen import leftmost
from trustopt._linalg.space import Space
from trustopt._linalg.subspace import Subspace
from trustopt.steps.cdt.dense import CDTStep, DenseMethod, solve_dense
from trustopt.steps.cdt.ellipsoid import Ellipsoid
from trustopt.steps.negative_curvature import SURVEY_STEPS, has_negative_curvature

MOST_VECTORS = 150
"""The vectors that the subspace holds beside A's rows, before it restarts."""
VECTORS_PER_ROUND = 15
"""The Lanczos steps between two dense solves."""

MOST_LANCZOS_STEPS, EIGENVECTOR_RTOL = 300, 1e-6
"""The limit and the accuracy of the search for a direction of negative curvature."""


def solve_large(
    H: Hessian, g: Vector, e: Ellipsoid, method: DenseMethod, tol: float, maxiter: int
) -> CDTStep:
    """`maxiter` limits the rounds, and the iterations of each."""
    rank = len(e.sigma)
    lowest = leftmost(H, maxiter=SURVEY_STEPS)
    if nonconvex := has_negative_curvature(lowest):
        # The hard case needs this eigenvector, and g would never lead to it.
        lowest = leftmost(H, maxiter=MOST_LANCZOS_STEPS, rtol=EIGENVECTOR_RTOL)
    subspace = Subspace(Space(H), *e.axes, g, lowest.vector)
    iterations = factorizations = 0
    previous = np.zeros(H.n)
    for _ in range(max(1, maxiter)):
        step = solve_dense(subspace.projection, subspace.basis @ g, e, method, tol / 2, maxiter)
        iterations, factorizations = iterations + step.iterations, factorizations + step.factorizations
        x, residual = step.s @ subspace.basis, subspace.leftover(g + step.s @ subspace.images)
        rounding = 100 * EPS * (norm(g) + lowest.largest * step.norm)
        if step.multiplier is None:  # the only feasible point
            return replace(step, s=x)
        if step.exit is Exit.LIMIT or norm(residual) <= max(tol * abs(step.decrease) / 4, rounding):
            break
        if len(subspace) + VECTORS_PER_ROUND > rank + MOST_VECTORS:
            subspace.restart(rank, [subspace.coordinates(v) for v in (x, previous, lowest.vector)])
        previous, direction = x, residual
        for _ in range(VECTORS_PER_ROUND):
            if subspace.add(direction):
                direction = subspace.images[-1]
    else:
        step = replace(step, exit=Exit.LIMIT)
    bound = np.inf if nonconvex else step.error_bound + 2 * float(norm(residual))
    return replace(step, s=x, iterations=iterations, factorizations=factorizations, error_bound=bound)
