"""The trust-region subproblem in the basis of H's eigenvectors, where it is one equation in the multiplier.

Source: Yuan, "Matrix computation problems in trust region algorithms for optimization", (2.3) to (2.8).
The loops run on plain floats: n is small or an eigendecomposition dwarfs them, and NumPy's calls cost more.
"""

from math import copysign, hypot, inf, sqrt

import numpy as np

from trustopt._core import EPS, Exit, Matrix, Step, Vector

NEGLIGIBLE_FRACTION = 1e-6
"""A flat direction with less than this fraction of the gradient has none but rounding's."""

MOST_ITERATIONS = 200
"""The limit for Newton's method on the secular equation, which usually takes a handful."""

ROUNDING_IN_NORM = 1e-14
"""That method ends once ‖y‖² exceeds 1 by no more than this."""


def solve_diagonal(
    w: Vector, a: Vector, radius: float, noise: float | None = None
) -> tuple[Vector, float, Exit]:
    """Minimize aᵀy + ½Σwᵢyᵢ² over ‖y‖ ≤ radius, for ascending w. Return y, its multiplier and its kind.

    Eigenvalues within `noise` of 0, relative to the largest, count as 0. The default suits a symmetric
    eigendecomposition; squared singular values deserve its square. Of many solutions, y is the shortest.
    """
    values, slopes, radius = w.tolist(), a.tolist(), float(radius)
    flat = (8 * EPS * sqrt(len(values)) if noise is None else noise) * max(-values[0], values[-1])
    if -flat <= values[0] <= flat:
        negligible = min(flat * radius, NEGLIGIBLE_FRACTION * hypot(*slopes))
        slopes = [0.0 if v <= flat and abs(s) <= negligible else s for v, s in zip(values, slopes)]
        values = [max(v, 0.0) for v in values]

    # Measuring the multiplier from the pole keeps all its digits in the nearly hard case.
    pole = max(0.0, -values[0])
    gaps = [v + pole for v in values]
    y = [-s / gap if gap else inf if s / radius else 0.0 for s, gap in zip(slopes, gaps)]
    length = hypot(*y) / radius
    if length <= 1:
        if not pole:
            return np.array(y), 0.0, Exit.INTERIOR
        y[0] = -copysign(radius * sqrt(1 - length * length), slopes[0])
        return np.array(y), pole, Exit.HARD_CASE

    slope = hypot(*slopes)
    if not slope / radius < inf:
        return np.array(slopes) / slope * -radius, inf, Exit.BOUNDARY
    slopes = [s / radius for s in slopes]
    excess = _secular_root([(s, gap) for s, gap in zip(slopes, gaps) if s])
    y = [s / (gap + excess) if s else 0.0 for s, gap in zip(slopes, gaps)]
    stretch = -radius / (hypot(*y) or 1.0)
    return np.array([stretch * entry for entry in y]), pole + excess, Exit.BOUNDARY


class Eigenbasis:
    """A model that one decomposition has made diagonal. The columns of `vectors` are M-orthonormal steps."""

    def __init__(self, w: Vector, a: Vector, vectors: Matrix, noise: float | None = None) -> None:
        self._w, self._a, self._vectors, self._noise = w, a, vectors, noise
        self._factorizations = 1

    def step(self, y: Vector, multiplier: float, exit: Exit) -> Step:
        """The step with these coordinates. The first one is charged with the decomposition."""
        count, self._factorizations = self._factorizations, 0
        decrease = diagonal_decrease(self._w, self._a, y)
        return Step(self._vectors.dot(y), decrease, hypot(*y.tolist()), exit, multiplier, 1, 0, count)

    def within(self, radius: float) -> Step:
        return self.step(*solve_diagonal(self._w, self._a, radius, self._noise))


def _secular_root(terms: list[tuple[float, float]]) -> float:
    """The δ ≥ 0 with Σ(slope/(gap + δ))² = 1. Newton's method on 1/‖y‖ rises to it from any lower bound."""
    excess = max([0.0] + [abs(slope) - gap for slope, gap in terms])
    for _ in range(MOST_ITERATIONS):
        square = derivative = 0.0
        for slope, gap in terms:
            y = slope / (gap + excess)
            square += y * y
            derivative += y * y / (gap + excess)
        if not (square > 1 + ROUNDING_IN_NORM and derivative > 0):
            break
        excess += (sqrt(square) - 1) * square / derivative
    return excess


def diagonal_decrease(w: Vector, a: Vector, y: Vector) -> float:
    """−(aᵀy + ½Σwᵢyᵢ²)."""
    return -sum([(s + 0.5 * v * x) * x for v, s, x in zip(w.tolist(), a.tolist(), y.tolist())])


def line_minimum(slope: float, curvature: float, longest: float) -> float:
    """The t in [0, longest] that minimizes slope·t + ½·curvature·t², for slope ≤ 0."""
    return -slope / curvature if curvature > 0 and -slope < curvature * longest else longest


def sphere_crossing(along: float, room: float) -> float:
    """The τ ≥ 0 with ‖s + τu‖ = 1, for a unit u, from along = sᵀu and room = 1 − ‖s‖²."""
    room = max(room, 0.0)
    root = sqrt(along * along + room)
    return room / (root + along) if along > 0 else root - along
