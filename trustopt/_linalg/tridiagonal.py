"""Eigenpairs and the trust-region subproblem for a symmetric tridiagonal T, in O(k) work by LAPACK.

Source: Gould, Lucidi, Roma and Toint, "Solving the trust-region subproblem using the Lanczos method", §5.2.
"""

from math import copysign, inf, sqrt

import numpy as np
from scipy.linalg.blas import ddot, dnrm2, idamax
from scipy.linalg.lapack import dpttrf, dpttrs, dstebz, dstein, dstev

from trustopt._core import EPS, Matrix, Vector
from trustopt._linalg.secular import solve_diagonal

MOST_DECOMPOSED = 8
"""Up to this order a whole eigendecomposition takes fewer calls than Newton's method."""

MOST_ITERATIONS = 100
"""The limit for Newton's method, which usually takes a handful."""

ON_THE_BOUNDARY = 1e-10
"""A step whose length is this near the radius is scaled onto the boundary."""

LEAST_SLOPE = 1e-140
"""With a smaller slope, relative to T, the squares in Newton's method could underflow."""


def magnitude(diagonal: Vector, off: Vector) -> float:
    """T's largest entry, which is within a factor of 3 of ‖T‖."""
    return float(max(abs(diagonal[idamax(diagonal)]), abs(off[idamax(off)]) if len(off) else 0.0))


def eigendecomposition(diagonal: Vector, off: Vector) -> tuple[Vector, Matrix]:
    """All eigenvalues, ascending, and the eigenvectors as columns."""
    return dstev(diagonal, off if len(off) else np.zeros(1))[:2]


def extreme_pair(diagonal: Vector, off: Vector, highest: bool = False) -> tuple[float, Vector]:
    """The least or the greatest eigenvalue, and its unit eigenvector."""
    unit = magnitude(diagonal, off)
    if len(diagonal) > 2 * MOST_DECOMPOSED and unit:
        diagonal_1, off_1, index = diagonal / unit, off / unit, len(diagonal) if highest else 1
        found, values, blocks, splits, info = dstebz(diagonal_1, off_1, 2, 0.0, 0.0, index, index, 0.0, "B")
        if found and not info:
            return float(values[0]) * unit, dstein(diagonal_1, off_1, values[:1], blocks, splits)[0][:, 0]
    values, vectors = eigendecomposition(diagonal, off)
    return float(values[-highest]), vectors[:, -highest]


def solve_tridiagonal(
    diagonal: Vector, off: Vector, slope: float, radius: float, guess: float = 0.0
) -> tuple[Vector, float]:
    """Minimize slope·h₀ + ½hᵀTh over ‖h‖ ≤ radius, from a guess at the multiplier. Return h and that."""
    unit = max(magnitude(diagonal, off), slope / radius) if len(diagonal) > MOST_DECOMPOSED else inf
    if not LEAST_SLOPE * unit < slope / radius:
        values, vectors = eigendecomposition(diagonal, off)
        y, multiplier, _ = solve_diagonal(values, slope * vectors[0], radius)
        return vectors.dot(y), multiplier
    h, multiplier = _on_unit_ball(diagonal / unit, off / unit, slope / radius / unit, guess / unit)
    return h * radius, multiplier * unit


def _on_unit_ball(diagonal: Vector, off: Vector, slope: float, shift: float) -> tuple[Vector, float]:
    """Newton's method on 1/‖h(λ)‖ = 1, for entries of at most 1."""
    right = np.zeros(len(diagonal))
    right[0] = -slope
    h, lowest, floor, margin = right, None, 0.0, 4 * EPS
    for _ in range(MOST_ITERATIONS):
        pivots, ratios, failed = dpttrf(diagonal + shift, off, 1)
        if failed:
            lowest = lowest or extreme_pair(diagonal, off)
            shift = floor = max(shift, -lowest[0]) + margin
            margin *= 4
            continue
        h = dpttrs(pivots, ratios, right)[0]
        length = dnrm2(h)
        if length <= 1 and shift == 0:
            return h, 0.0
        if abs(length - 1) <= ON_THE_BOUNDARY:
            return h / length, shift
        unit = h / length
        newton = max(floor, shift + (length - 1) / ddot(unit, dpttrs(pivots, ratios, unit)[0]))
        if abs(newton - shift) <= EPS * max(shift, 1e-2):
            break
        shift = newton
    # The nearly hard case: the root is too near the pole to be resolved, so set that component by hand.
    u = (lowest or extreme_pair(diagonal, off))[1]
    along = ddot(u, h)
    rest = h - along * u
    h = rest + copysign(sqrt(max(0.0, 1 - ddot(rest, rest))), along) * u
    return h / dnrm2(h), shift


def last_pivot(diagonal: Vector, off: Vector, shift: float) -> float:
    """The last entry of D in T + shift·I = LDLᵀ, or 0 unless that is definite. The order is at least 2."""
    pivots, _, failed = dpttrf(diagonal + shift, off, 1)
    return 0.0 if failed else float(pivots[-1])


def times(diagonal: Vector, off: Vector, h: Vector) -> Vector:
    """The product Th."""
    image = diagonal * h
    image[1:] += off * h[:-1]
    image[:-1] += off * h[1:]
    return image
