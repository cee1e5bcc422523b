"""Checks a recorded function against differences, at points far from the one where it was recorded."""

import numpy as np
from numpy.testing import assert_allclose

from trustopt._tracer import Differentiator, VectorDifferentiator
from trustopt._tracer.source import Mode


def differences(fun, x, h=1e-6):
    return np.array([(fun(x + h * e) - fun(x - h * e)) / (2 * h) for e in np.eye(x.size)]).T


def expand(f, x, differentiator=None):
    x = np.array(x, float)
    return (differentiator or Differentiator(f)).at(x, f(x.copy()))


def assert_exact(model, n=6, seed=1):
    """The model's Jacobian, and the Hessian of a function of it, with x between 0.15 and 0.85."""

    def r(x):
        return np.ravel(model(x.copy()))

    def f(x):
        return np.sum(np.sin(r(x) + 0.5))

    x0, x, v = np.random.default_rng(seed).uniform(0.15, 0.85, (3, n))
    vector, scalar = VectorDifferentiator(r), Differentiator(f)
    vector.at(x0, r(x0))
    want = differences(r, x)
    assert abs(want).max() > 0
    assert_allclose(vector.at(x, r(x)).jacobian(), want, rtol=0, atol=1e-6 * abs(want).max())
    expand(f, x0, scalar)
    product = expand(f, x, scalar).matrix() @ v
    after, before = (expand(f, x + step * v, scalar).gradient for step in (1e-6, -1e-6))
    assert_allclose(product, (after - before) / 2e-6, rtol=0, atol=1e-5 * abs(product).max())
    assert vector.mode is scalar.mode is Mode.REPLAY
