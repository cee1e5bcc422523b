"""Expands a function with a `Differentiator`, and compares the result with plain autograd."""

import warnings

import autograd
import numpy as np
from numpy.testing import assert_allclose

from trustopt._tracer import Differentiator

DATA = np.array([0.3, -1.0, 2.0])


def expand(f, x, differentiator=None):
    x = np.array(x, float)
    return (differentiator or Differentiator(f)).at(x, f(x.copy()))


def assert_matches_autograd(expansion, f, x):
    x = np.array(x, float)
    with warnings.catch_warnings(action="ignore"):
        gradient, hessian = autograd.grad(f)(x), autograd.hessian(f)(x)
    assert_allclose(expansion.gradient, gradient, rtol=1e-11, atol=1e-12)
    assert_allclose(expansion.matrix(), hessian, rtol=1e-11, atol=1e-12)


def counting_loop(x):
    total, k = x @ x, 0
    while x[0] > k:
        total, k = total + (x[1] - k) ** 3, k + 1
    return total
