"""Bounds on the error that rounding leaves in f, where terms far larger than f cancel."""

import math

import numpy as np

from trustopt._core import EPS, Hessian, Vector
from trustopt._core.state import Point
from trustopt._linalg.fixed_random import fixed_random_vector

CLEAR = 10.0
"""A change in f stands clear of the noise, and counts as real, once it is this many times larger."""
SQUARED_ROUNDINGS = 1e3
"""A residual may be off by some tens of rounding errors. This is the square of their number."""


def term_size(x: Vector, H: Hessian) -> float:
    """Estimate Σ|xᵢHᵢⱼxⱼ|, the size of the terms that may cancel in f, by one product with H."""
    size = float(np.abs(x) @ np.abs(H @ (x * fixed_random_vector(x.size))))
    return size if math.isfinite(size) else 0.0


def noise_at_most(point: Point, terms: float) -> float:
    """The least real change in f, if terms of this size cancel outright, as in a quadratic form.

    This is the pessimistic estimate: the true error is often far less.
    """
    return CLEAR * (point.noise + EPS * terms)


def noise_at_least(point: Point, terms: float) -> float:
    """The least real change in f, if the terms cancel before they are squared, as in a sum of squares."""
    return CLEAR * (point.noise + EPS * math.sqrt(abs(point.f)) * math.sqrt(terms)) + squared_rounding(terms)


def squared_rounding(terms: float) -> float:
    """The value of a sum of squares whose residuals are nothing but the rounding of such terms."""
    return SQUARED_ROUNDINGS * EPS**2 * terms
