"""Data for models of N parameters, and a check of a model's derivatives against differences."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import interpolate, sparse

import trustopt

N = 6
RNG = np.random.default_rng(0)
X, T = RNG.normal(size=(30, N)), np.linspace(0.1, 3, 30)
Y, LABELS, COUNTS = np.sin(T) + 0.1 * RNG.normal(size=30), RNG.integers(0, 2, 30), RNG.poisson(3, 30)
GROUPS, GAPPY = RNG.integers(0, 3, 30), np.where(np.arange(30) % 7, Y, np.nan)
TABLE = pd.DataFrame(
    {"t": T, "y": Y, "n": COUNTS, "hit": LABELS == 1, "g": GROUPS}, index=np.arange(30)[::-1]
)
BASIS = interpolate.BSpline.design_matrix(T, np.r_[[0.0] * 4, 1, 2, [3.1] * 4], 3)
LAPLACIAN = sparse.diags([-1.0, 2, -1], [-1, 0, 1], shape=(N, N))


def differences(fun, x, h):
    return np.array([(fun(x + h * e) - fun(x - h * e)) / (2 * h) for e in np.eye(x.size)]).T


def assert_close(got, want, tolerance):
    got = got.toarray() if sparse.issparse(got) else got
    assert_allclose(got, want, rtol=0, atol=tolerance * abs(want).max())


def assert_right_derivatives(model, is_traced=True):
    """Of the model's sum of squares and of its values, far from the x at which it was recorded."""
    tolerance = 1e-6 if is_traced else 1e-3

    def r(p):
        return np.ravel(model(p))

    def f(p):
        return np.sum(r(p) ** 2)

    rng = np.random.default_rng(2)
    x0 = rng.uniform(0.1, 0.4, N)
    d = trustopt.derivatives(f, x0)
    for x in rng.uniform(-2, 2, (2, N)):
        assert_close(d.jac(x), differences(f, x, 1e-6), tolerance)
        hessian = differences(d.jac, x, 1e-6 if is_traced else 1e-3)
        assert_close(d.hess(x), hessian, 10 * tolerance)
        assert_close(d.hessp(x, x0), hessian @ x0, 10 * tolerance)
    fit = trustopt.least_squares(model, x, options={"maxiter": 1})
    assert_close(fit.jac, differences(r, fit.x, 1e-6), tolerance)
    assert not is_traced or d.source == fit.derivatives == "replayed autograd"
