"""Errors and intervals where the function hides an overflow or its rounding, and sums of `hess_inv`."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import trustopt

T = np.linspace(0, 10, 30)
Y = 5 * np.exp(-T / 2) + 1 + np.random.default_rng(1).normal(0, 0.1, 30)


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def in_single_precision(t, *p):
    return decay(t, *np.frombuffer(np.array(p, float).tobytes())).astype(np.float32).astype(float)


def test_a_silent_overflow_ends_no_interval():
    x, y = np.array([-2.5, -1.5, -0.5, 0.5, 1.5, 2.5]), np.array([0.1, -0.15, 0.1, 0.9, 1.14, 0.9])

    @np.errstate(all="ignore")
    def residuals(p):  # Even a step fits well, so the steepness has no upper end.
        return np.exp(p[0] * x) / (1 + np.exp(p[0] * x)) - y

    with pytest.warns(optimize.OptimizeWarning, match="overflows"):
        low, high = trustopt.least_squares(residuals, [2], jac="2-point").confidence_intervals()
    assert low[0] > 0 and np.isnan(high[0])


@pytest.mark.parametrize("edge, beyond", [(0.7, math.nan), (math.pi / 4, math.inf)])
def test_an_intended_edge_ends_an_interval(edge, beyond):
    fit = trustopt.minimize(lambda p: p[0] ** 2 / 2 if p[0] < edge else beyond, [0.1], jac="2-point")
    assert_allclose(np.ravel(fit.confidence_intervals()), [-1.959964, edge], rtol=1e-4)


@pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
@pytest.mark.parametrize("method", ["lm", "trf"])
def test_rounding_that_stops_scipys_method_short(method):
    popt, pcov = optimize.curve_fit(decay, T, Y, [4, 0.4, 0.5])
    found = trustopt.curve_fit(in_single_precision, T, Y, [4, 0.4, 0.5], method=method)
    assert_allclose(found[0], popt, rtol=1e-3)
    assert_allclose(found[1], pcov, rtol=0.03)
    fit = trustopt.least_squares(lambda p: in_single_precision(T, *p) - Y, [4, 0.4, 0.5], method=method)
    with pytest.raises(ValueError, match="stopped short"):
        fit.standard_errors()


def test_a_pickle_at_the_top_level_tests_scipys_differences():
    fit = trustopt.least_squares(lambda p: decay(T, *p) - Y, [4, 0.4, 0.5], jac="2-point", method="lm")
    pcov = optimize.curve_fit(decay, T, Y, fit.x)[1]
    assert_allclose(pickle.loads(pickle.dumps(fit)).covariance(), pcov, rtol=1e-4)


def test_sums_and_products_of_hess_inv_are_not_ambiguous():
    H, A = np.array([[2.0, 1.0], [1.0, 3.0]]), np.array([[1.0, 2.0], [5.0, 7.5]])
    inverse, C = trustopt.minimize(lambda x: x @ H @ x / 2, [1.0, 2.0]).hess_inv, np.linalg.inv(H)
    assert_allclose([-inverse * A, inverse + A, A - inverse, inverse.copy()], [-C * A, C + A, A - C, C])
    for operator, matrix in (inverse + inverse, 2 * C), (inverse @ inverse, C @ C):
        assert_allclose([operator @ A, A @ operator], [matrix @ A, A @ matrix], atol=1e-12)
        with pytest.raises(TypeError, match="ambiguous"):
            operator * A
