"""A small fit with the user's Jacobian: the in-step solver claims it only if that Jacobian is right."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

from trustopt import curve_fit, least_squares
from trustopt._solve.in_step.single_outcome import METHOD

T = np.linspace(0, 6, 30)
Y, P0 = 4 * np.exp(-T) + 1 + np.random.default_rng(0).normal(0, 0.1, T.size), [3.0, 2.0, 0.0]


def decay(t, height, rate, level):
    return height * np.exp(-rate * t) + level


def slopes(t, height, rate, level):
    return np.column_stack([np.exp(-rate * t), -height * t * np.exp(-rate * t), np.ones(t.size)])


def residuals(p):
    return decay(T, *p) - Y


BEST, COVARIANCE = scipy.optimize.curve_fit(decay, T, Y, P0, jac=slopes, xtol=1e-14, ftol=1e-14)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.integers(-12, 12), min_size=3, max_size=3))
def test_it_counts_its_calls_and_ends_at_the_answer_in_any_units(powers):
    units, values, jacobians = 10.0 ** np.array(powers), [], []
    fit = least_squares(
        lambda p: values.append(p) or residuals(p / units),
        np.array([3, 2, 0.5]) * units,
        jac=lambda p: jacobians.append(p) or slopes(T, *(p / units)) / units,
    )
    assert (fit.method, fit.derivatives) == (METHOD, "user")
    assert (fit.nfev, fit.njev) == (len(values), len(jacobians))
    assert_array_equal([values[-1], jacobians[-1]], [fit.x, fit.x])
    assert_allclose(fit.x / units, BEST, rtol=1e-6)
    assert_allclose(fit.standard_errors() / units, np.sqrt(COVARIANCE.diagonal()), rtol=1e-5)


@pytest.mark.parametrize("column", range(3))
@pytest.mark.parametrize("factor", [1.01, 2, 1 + 0.02 * T])
def test_a_wrong_column_gives_no_wrong_answer_or_error(column, factor):
    def wrong(p):
        J = slopes(T, *p)
        J[:, column] *= factor
        return J

    fit = least_squares(residuals, P0, jac=wrong)
    assert fit.method != METHOD
    if np.ndim(factor) == 0 and fit.success:
        assert_allclose(fit.x, BEST, rtol=1e-5)
        assert_allclose(fit.covariance(), COVARIANCE, rtol=1e-3)


def test_no_call_leaves_the_bounds():
    def inside(function):
        def checked(p):
            assert p[2] >= 1.2
            return function(p)

        return checked

    bounds = [0, 0, 1.2], np.inf
    fit = least_squares(inside(residuals), [3, 2, 2], jac=inside(lambda p: slopes(T, *p)), bounds=bounds)
    held = scipy.optimize.curve_fit(lambda t, *p: decay(t, *p, 1.2), T, Y, [3, 2], xtol=1e-14, ftol=1e-14)[0]
    assert fit.method == METHOD
    assert_allclose(fit.x, [*held, 1.2], rtol=1e-6)


def test_a_saddle_with_a_regular_jacobian_is_left():
    def parabola(p):
        return np.array([p[0] - 1, (p[0] - 1) ** 2 - 2, p[1] - 3])

    fit = least_squares(parabola, [1.0, 2.0], jac=lambda p: np.array([[1, 0], [2 * p[0] - 2, 0], [0, 1.0]]))
    assert fit.success and abs(fit.x[0] - 1) == pytest.approx(1.5**0.5)


def test_an_operator_is_weighted_by_sigma():
    popt, pcov = curve_fit(decay, T, Y, P0, np.full(T.size, 2.0), jac=lambda *a: aslinearoperator(slopes(*a)))
    assert_allclose(popt, BEST, rtol=1e-5)
    assert_allclose(pcov, COVARIANCE, rtol=1e-4)
