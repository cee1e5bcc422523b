"""The least eigenvalue of the pencil (H, M) and its eigenvector, from products alone."""

from math import inf, nan, sqrt
from typing import NamedTuple

import numpy as np

from trustopt._core import EUCLIDEAN, Hessian, Metric, Vector
from trustopt._linalg.lanczos import Lanczos
from trustopt._linalg.space import Breakdown, Space, iteration_limit
from trustopt._linalg.tridiagonal import extreme_pair

CHANCE_OF_A_MISS = 1e-4
"""About the chance that a random start hides an eigenvalue from `bounded_below`."""


class Eigenpair(NamedTuple):
    """A Ritz pair. Its value is never below the least eigenvalue."""

    value: float
    vector: Vector
    """Of unit M-norm."""
    largest: float
    """The greatest |Ritz value|: an estimate of ‖H‖ from below."""
    residual: float
    """‖Hv − value·Mv‖ in the M⁻¹-norm."""


def leftmost(
    H: Hessian, metric: Metric = EUCLIDEAN, maxiter: int | None = None, rtol: float = 1e-8
) -> Eigenpair:
    """Run Lanczos from a seeded random vector, until the residual is rtol·largest.

    If H is not finite, the value is NaN.
    """
    space = Space(H, metric)
    try:
        pair = lowest_pair(Lanczos(space, space.random_dual()), maxiter, rtol)
    except Breakdown:
        return Eigenpair(nan, np.zeros(H.n), nan, inf)
    return pair._replace(vector=space.outward(pair.vector))


def lowest_pair(
    lanczos: Lanczos, maxiter: int | None = None, rtol: float = 0.0, atol: float = 0.0
) -> Eigenpair:
    """Grow the basis until its lowest Ritz pair has a residual of rtol·largest + atol."""
    limit = iteration_limit(maxiter, lanczos.space.n)
    size = lanczos.size
    while True:
        size = min(limit, size + 4 + size // 6)  # a look at T costs as much as several steps
        while lanczos.size < size and not lanczos.exhausted:
            lanczos.extend()
        T = lanczos.tridiagonal(lanczos.size)
        value, coordinates = extreme_pair(*T)
        largest = max(-value, extreme_pair(*T, highest=True)[0])
        residual = lanczos.couplings[-1] * abs(float(coordinates[-1]))
        if residual <= rtol * largest + atol or size == limit:
            vector = lanczos.combine(coordinates)
            return Eigenpair(value, vector / lanczos.space.norm(vector), largest, residual)


def bounded_below(lanczos: Lanczos, bound: float, maxiter: int | None = None) -> bool:
    """Whether a basis with a random start shows that no eigenvalue lies below `bound`.

    CG's residual for H − bound·M keeps all that the start has of any eigenvector below the bound, as long as
    its pivots are positive. A random start has about 1/√n of each, so a far smaller residual rules them out.
    """
    residual, pivot = 1.0, inf
    for k in range(iteration_limit(maxiter, lanczos.space.n)):
        if k == lanczos.size:
            lanczos.extend()
        pivot = lanczos.diagonal[k] - bound - lanczos.couplings[k] / pivot * lanczos.couplings[k]
        if pivot <= 0:
            return False
        residual *= lanczos.couplings[k + 1] / pivot
        if residual <= CHANCE_OF_A_MISS / sqrt(lanczos.space.n):
            return True
    return False
