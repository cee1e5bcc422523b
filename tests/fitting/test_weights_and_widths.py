"""Data whose type or weight would silently change a fit or its errors."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import trustopt

X = np.linspace(0, 5, 20)
Y = 3 * np.exp(-0.7 * X) + np.random.default_rng(0).normal(0, 0.05, X.size)


def decay(x, height, rate):
    return height * np.exp(-rate * x)


@pytest.mark.parametrize("as_a_frame", [False, True])
def test_powers_of_a_narrow_column_do_not_overflow(as_a_frame):
    pd = pytest.importorskip("pandas")
    years = pd.Series(np.arange(1900, 2100, 10, dtype=np.int32))

    def cubic(x, a, b):
        return a * (x["year"] if as_a_frame else x) ** 3 + b

    found = trustopt.curve_fit(cubic, pd.DataFrame({"year": years}) if as_a_frame else years, Y)[0]
    assert_allclose(found, np.polyfit(years.to_numpy(float) ** 3, Y, 1), rtol=1e-6)


def test_a_column_of_integers_still_serves_as_an_index():
    group = pytest.importorskip("pandas").Series(np.arange(20, dtype=np.uint8) % 2)
    found = trustopt.curve_fit(lambda g, a, b: np.array([a, b])[g], group, Y)[0]
    assert_allclose(found, [Y[::2].mean(), Y[1::2].mean()], rtol=1e-6)


def test_a_sigma_in_percent_is_a_pure_number():
    percent = pytest.importorskip("astropy.units").percent
    pcov = trustopt.curve_fit(decay, X, Y, sigma=np.full(20, 5.0) * percent, absolute_sigma=True)[1]
    assert_allclose(pcov, optimize.curve_fit(decay, X, Y, None, np.full(20, 0.05), True)[1], rtol=1e-4)


@pytest.mark.parametrize("keywords", [{}, {"jac": "2-point"}, {"method": "lm"}])
def test_a_residual_without_weight_is_no_observation(keywords):
    kept = np.arange(20) % 2 == 0
    sigma = np.where(kept, 1.0, np.inf)
    fit = trustopt.least_squares(lambda p: (decay(X, *p) - Y) / sigma, [1.0, 1.0], **keywords)
    expected = optimize.curve_fit(decay, X[kept], Y[kept])[1]
    assert_allclose(fit.covariance(), expected, rtol=1e-4)
    assert_allclose(pickle.loads(pickle.dumps(fit)).covariance(), expected, rtol=1e-4)


def test_a_variable_that_an_inequality_holds_has_no_standard_error():
    at_least = {"type": "ineq", "fun": lambda p: p[1] - 0.8}
    fit = trustopt.least_squares(lambda p: decay(X, *p) - Y, [1.0, 1.0], constraints=at_least)
    with pytest.warns(optimize.OptimizeWarning, match="holds x.1."):
        errors = fit.standard_errors()
    expected = optimize.curve_fit(lambda x, height: decay(x, height, 0.8), X, Y)[1]
    assert_allclose(errors, [expected[0, 0] ** 0.5, np.nan], rtol=1e-4)
