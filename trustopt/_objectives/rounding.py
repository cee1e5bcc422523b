"""Bounds on the error that rounding leaves in f, where terms far larger than f cancel."""

import math

import numpy as np

from trustopt._core import EPS, Hessian, Vector
from trustopt._core.state import Point
from trustopt._linalg.fixed_random import fixed_random_vector

CLEAR = 10.0
"""A change is real once it is this many times the noise."""


def term_size(x: Vector, H: Hessian) -> float:
    """About Σ|xᵢHᵢⱼxⱼ|: how large the terms that cancel in f can be. It costs one product."""
    size = float(np.abs(x) @ np.abs(H @ (x * fixed_random_vector(x.size))))
    return size if math.isfinite(size) else 0.0


def noise_at_most(point: Point, terms: float) -> float:
    """The error if terms of this size cancel outright, as in a quadratic form. It is often far less."""
    return CLEAR * (point.noise + EPS * terms)


def noise_at_least(point: Point, terms: float) -> float:
    """The error if they cancel only before they are squared, as in a sum of squares."""
    return CLEAR * (point.noise + EPS * math.sqrt(abs(point.f)) * math.sqrt(terms)) + squared_rounding(terms)


def squared_rounding(terms: float) -> float:
    """What is left of a sum of squares whose residuals are some tens of rounding errors."""
    return 1e3 * EPS**2 * terms
