"""Errors of derived quantities, intervals of chosen parameters, and errors for known sigmas."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from trustopt import OptimizeWarning, curve_fit, least_squares, minimize

X = np.linspace(1, 5, 20)
Y = 2 * X + 1 + 0.3 * np.random.default_rng(0).normal(size=X.size)
A = np.column_stack([X, np.ones(X.size)])


def line(x, slope, level):
    return slope * x + level


def fitted(model=line, **keywords):
    return curve_fit(model, X, Y, full_output=True, **keywords)[2]["result"]


def test_the_band_of_a_line_is_the_textbooks():
    fit, places = fitted(), np.array([[0.0, 3.0], [7.0, np.nan]])
    scatter = math.sqrt(2 * fit.cost / (X.size - 2))
    value, error = pickle.loads(pickle.dumps(fit)).propagate(lambda p: line(places, *p))
    assert_allclose(value, line(places, *fit.x))
    assert_allclose(error, scatter * np.sqrt(1 / X.size + (places - X.mean()) ** 2 / (X.size * X.var())))


@pytest.mark.parametrize("exp", [np.exp, lambda a: math.exp(np.frombuffer(a.tobytes())[0])])
def test_a_quantity_of_a_likelihood_has_the_error_that_it_would_have_as_a_parameter(exp):
    result = minimize(lambda p: 10 * np.exp(p["log rate"]) - 40 * p["log rate"], {"log rate": 0.0})
    value, error = result.propagate(lambda p: exp(p["log rate"]))
    assert isinstance(error, float)
    assert_allclose([value, error], [4, math.sqrt(40) / 10], rtol=1e-5)


def test_only_a_parameter_that_it_depends_on_can_take_a_quantitys_error_away():
    with pytest.warns(OptimizeWarning):
        fit = fitted(lambda x, a, b, level: a * b * x + level, p0=[1, 1, 1])
        assert fit.propagate(lambda p: p[0] + p[2])[1] == np.inf
    assert_allclose(fit.propagate(lambda p: 2 * p[2])[1], 2 * fitted().standard_errors()[1], rtol=0.05)
    bounded = fitted(p0=[1, 3], bounds={"level": (2, 9)})
    with pytest.warns(OptimizeWarning, match="bound"):
        assert np.isnan(bounded.propagate(lambda p: p[0] * p[1])[1])
    assert fitted(bounds={"level": (1, 1)}).propagate(lambda p: p[1])[1] == 0


def test_only_the_chosen_intervals_are_computed():
    calls = []

    def counted(x, slope, level):
        calls.append(None)
        return line(x, slope, level)

    fit, before = fitted(counted), len(calls)
    whole, for_both = np.array(fit.confidence_intervals(0.9)), len(calls) - before
    assert_allclose(fit.confidence_intervals(0.9, parameters=["level"]), whole[:, 1:])
    assert len(calls) - before - for_both < 0.7 * for_both
    assert_allclose(fit.confidence_intervals(0.9, [-1, "slope"]), whole[:, ::-1])
    with pytest.raises(ValueError, match="Did you mean 'slope'"):
        fit.confidence_intervals(parameters=["slop"])


def test_the_name_of_an_array_stands_for_its_entries():
    result = minimize(
        lambda p: np.sum((p["w"] - [1, 2]) ** 2) / 2 + p["b"] ** 2, {"b": 1.0, "w": np.zeros(2)}
    )
    assert_allclose(result.confidence_intervals(parameters="w")[1], stats.norm.ppf(0.975, [1, 2]), rtol=1e-5)


def test_known_sigmas_set_the_errors_and_leave_the_result_as_it_was():
    result = least_squares(lambda p: (A @ p - Y) / 0.1, [0, 0])
    covariance, by_scatter = 0.01 * np.linalg.inv(A.T @ A), result.standard_errors()
    errors = np.sqrt(covariance.diagonal())
    assert_allclose(result.covariance(absolute_sigma=True), covariance)
    assert_allclose(result.standard_errors(absolute_sigma=True), errors)
    assert_allclose(result.propagate(lambda p: p[0], absolute_sigma=True)[1], errors[0])
    high = result.confidence_intervals(absolute_sigma=True)[1]
    assert_allclose(high - result.x, stats.norm.ppf(0.975) * errors, rtol=1e-5)
    assert_allclose(result.standard_errors(), by_scatter)
