"""Errors and intervals at the edges: known sigmas with a robust loss, pickles, overflow and inequalities."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, OptimizeWarning

import trustopt
from trustopt import optimize

T = np.linspace(0, 1, 60)
DESIGN = np.column_stack([np.ones(T.size), T])
PLAIN_ERRORS = np.sqrt(np.linalg.inv(DESIGN.T @ DESIGN).diagonal())
Y = 1 + 2 * T + np.random.default_rng(0).normal(0, 0.1, T.size)


def line(t, a, b):
    return a + b * t


@pytest.mark.parametrize("outliers", [0, 0.15])
@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_robust_errors_with_known_sigmas_match_the_scatter_of_repeated_fits(loss, outliers):
    rng, shape = np.random.default_rng(1), (1000, T.size)
    y = line(T, 1, 2) + rng.normal(0, 0.1, shape) + (rng.random(shape) < outliers) * rng.normal(0, 1.5, shape)
    keywords = {"sigma": 0.1, "absolute_sigma": True, "loss": loss}
    fits = trustopt.curve_fit_many(line, T, y, [1, 2], **keywords)
    assert_allclose(np.median(fits.standard_errors(), axis=0), fits.x.std(axis=0), rtol=0.1)
    _, pcov = trustopt.curve_fit(line, T, y[0], [1, 2], **keywords)
    assert_allclose(np.sqrt(pcov.diagonal()), fits.standard_errors()[0], rtol=1e-4)


@pytest.mark.parametrize("is_absolute", [False, True])
def test_a_robust_fit_of_a_batch_has_intervals_as_wide_as_its_errors(is_absolute):
    y = Y + 2 * (np.arange(T.size) % 12 == 0)
    fit = trustopt.curve_fit_many(
        line, T, [y, y], [1, 2], sigma=0.1, absolute_sigma=is_absolute, loss="cauchy"
    )[0]
    low, high = fit.confidence_intervals()
    assert_allclose((high - low) / 2, 1.96 * fit.standard_errors(), rtol=0.12)


def test_known_sigmas_give_hubers_efficiency_even_on_exact_data():
    fit = trustopt.least_squares(lambda p: line(T, *p) - line(T, 1, 2), [0, 0], loss="huber", f_scale=1.345)
    for result in fit, pickle.loads(pickle.dumps(fit)):
        assert_allclose(result.standard_errors(absolute_sigma=True), PLAIN_ERRORS / 0.95**0.5, rtol=1e-3)


def test_a_loss_with_a_weight_for_each_residual_still_has_errors():
    def loss(z):
        return np.array([z * np.ones(T.size), np.ones(T.size), np.zeros(T.size)])

    fit = trustopt.least_squares(lambda p: (line(T, *p) - Y) / 0.1, [0, 0], loss=loss)
    assert_allclose(fit.standard_errors(absolute_sigma=True), 0.1 * PLAIN_ERRORS, rtol=0.2)


@pytest.mark.parametrize("method", ["lm", "trf"])
def test_a_pickle_refuses_errors_from_scipys_untested_differences(method):
    def residuals(p):  # The ripple is tiny, but its slope is not.
        return line(T, *p) - Y + 1e-7 * np.sin(1e7 * p[1]) * T

    fit = optimize.least_squares(residuals, [1, 2], "2-point", method=method)
    with pytest.raises(ValueError, match="pickled before its Jacobian was tested"):
        pickle.loads(pickle.dumps(fit)).standard_errors()
    fit.standard_errors()
    errors = pickle.loads(pickle.dumps(fit)).standard_errors(absolute_sigma=True)
    assert_allclose(errors, PLAIN_ERRORS, rtol=0.01)


@pytest.mark.parametrize(
    "shape",
    [
        lambda t, rate: np.exp(rate * t) / np.exp(rate),
        lambda t, rate: np.exp(rate * (t - 2)) / np.exp(-rate),
        lambda t, rate: np.array([math.exp(rate * s) / math.exp(rate) for s in t]),
    ],
)
@pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
def test_a_profile_does_not_end_where_the_model_leaves_the_range_of_floats(shape):
    # A curve through the last point alone fits well enough, so no rate is too high.
    t, y = np.linspace(0, 1, 8), np.array([0.3, -0.2, 0.1, -0.3, 0.2, 0.1, 0.4, 1.5])
    fit = trustopt.least_squares(lambda p: p[0] * shape(t, p[1]) - y, [1, 2])
    with pytest.warns(OptimizeWarning, match="overflows"):
        (low,), (high,) = fit.confidence_intervals(parameters=[1])
    assert 0 < low < fit.x[1] and math.isnan(high)


@pytest.mark.parametrize(
    "rows", [LinearConstraint([[0, 1]], ub=1.9), LinearConstraint([[1, 1], [-1, 1]], ub=[2.9, 0.8])]
)
def test_pcov_ignores_inequalities_that_hold_a_parameter_as_it_does_bounds(rows):
    keywords = {"sigma": 1.0, "absolute_sigma": True, "full_output": True}
    _, pcov, info, *_ = trustopt.curve_fit(line, T, Y, [1, 1], constraints=rows, **keywords)
    assert_allclose(np.sqrt(pcov.diagonal()), PLAIN_ERRORS, rtol=1e-6)
    with pytest.warns(OptimizeWarning, match="holds"):
        assert np.isnan(info["result"].standard_errors()[1])


def test_pcov_keeps_to_an_equation_while_it_ignores_an_inequality():
    rows = LinearConstraint([[1, 1], [0, 1]], [3, -np.inf], [3, 1.5])
    _, pcov = trustopt.curve_fit(line, T, Y, [2, 1], 1.0, True, constraints=rows)
    assert_allclose(pcov, np.array([[1, -1], [-1, 1]]) / np.sum((1 - T) ** 2), rtol=1e-6)


def test_a_variable_that_an_inequality_holds_has_no_error_in_a_large_problem():
    first = LinearConstraint(np.eye(1, 80), ub=0.5)
    result = trustopt.minimize(lambda x: np.sum((x - 1) ** 2) / 2, np.zeros(80), constraints=first)
    for one in result, pickle.loads(pickle.dumps(result)):
        with pytest.warns(OptimizeWarning, match="holds"):
            assert_allclose(one.standard_errors(), [np.nan] + 79 * [1])
