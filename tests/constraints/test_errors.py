"""Standard errors and intervals on the constraints' surface are those of the problem with a variable less."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, OptimizeWarning

from trustopt import curve_fit, curve_fit_many, least_squares, minimize, optimize

pytestmark = pytest.mark.filterwarnings("error")
COUNTS = np.array([12.0, 25.0, 43.0, 20.0])
TOTAL = {"type": "eq", "fun": lambda p: np.sum(p) - 1}
T = np.linspace(0, 4, 40)
Y = 0.7 * np.exp(-2 * T) + 0.3 + np.random.default_rng(0).normal(0, 0.01, T.size)
STARTS_AT_ONE = {"type": "eq", "fun": lambda p: p[0] + p[2] - 1}


def multinomial(p):
    return -COUNTS @ np.log(p)


def decay(t, height, rate, level):
    return height * np.exp(-rate * t) + level


@pytest.mark.parametrize("solver", [minimize, optimize.minimize])
@pytest.mark.parametrize("jac", [None, "2-point", lambda p: -COUNTS / p])
def test_the_covariance_of_a_multinomial(solver, jac):
    result = solver(multinomial, np.full(4, 0.25), jac=jac, bounds=[(0, 1)] * 4, constraints=[TOTAL, TOTAL])
    p = COUNTS / 100
    truth = (np.diag(p) - np.outer(p, p)) / 100
    for copy in result, pickle.loads(pickle.dumps(result)):
        assert_allclose(copy.covariance(), truth, rtol=2e-3)
        assert_allclose(copy.hess_inv.todense(), truth, rtol=2e-3)
        assert "Free parameters: 3." in str(copy.summary())
    assert_allclose(pickle.loads(pickle.dumps(result.hess_inv)).todense(), truth, rtol=2e-3)
    assert result.propagate(np.sum)[1] < 1e-7


def test_the_curvature_of_a_constraint_counts():
    """The mean direction of a von Mises sample has the variance 1/‖Σκx‖, although f itself is linear."""
    resultant = np.array([30.0, 40.0])
    result = minimize(
        lambda u: -resultant @ u, [1.0, 0.0], constraints={"type": "eq", "fun": lambda u: u @ u - 1}
    )
    assert_allclose(result.standard_errors(), np.array([0.8, 0.6]) / np.sqrt(50), rtol=1e-5)


def test_the_interval_of_a_multinomial_is_the_binomials():
    result = minimize(multinomial, np.full(4, 0.25), bounds=(0, 1), constraints=TOTAL)
    binomial = minimize(lambda p: -12 * np.log(p[0]) - 88 * np.log(1 - p[0]), [0.5], bounds=[(0, 1)])
    assert_allclose(
        np.array(result.confidence_intervals())[:, :1], binomial.confidence_intervals(), rtol=1e-4
    )


def test_an_interval_ends_where_the_feasible_set_does():
    result = minimize(
        lambda x: x @ x / 2, [3.0, 1.0], constraints={"type": "ineq", "fun": lambda x: x[0] + 1}
    )
    assert_allclose(result.standard_errors(), 1, rtol=1e-6)
    assert_allclose(result.confidence_intervals(), [[-1, -1.959964], [1.959964, 1.959964]], rtol=1e-4)


def test_a_parameter_that_a_constraint_fixes_and_one_that_nothing_does():
    result = minimize(
        lambda x: x[0] + x[1] ** 2 / 2 + (x[2] + x[3]) ** 2,
        np.ones(4),
        constraints=LinearConstraint([1, 0, 0, 0], 2, 2),
    )
    with pytest.warns(OptimizeWarning, match="do not determine"):
        assert_allclose(result.standard_errors(), [0, 1, np.inf, np.inf], atol=1e-9)


def test_no_errors_after_a_run_that_failed():
    result = minimize(multinomial, np.full(4, 0.25), constraints=TOTAL, options={"maxiter": 1})
    with pytest.warns(OptimizeWarning), pytest.raises(ValueError, match="not a minimizer"):
        result.standard_errors()


@pytest.mark.parametrize("keywords", [{}, {"jac": "2-point"}, {"loss": "soft_l1", "f_scale": 0.05}])
def test_a_fit_matches_the_one_with_a_parameter_eliminated(keywords):
    result = least_squares(lambda p: decay(T, *p) - Y, [1, 1, 1], constraints=STARTS_AT_ONE, **keywords)
    reduced = least_squares(lambda p: decay(T, *p, 1 - p[0]) - Y, [1, 1], **keywords)
    assert result.success and result.optimality < 1e-6
    assert_allclose(result.x[:2], reduced.x, rtol=1e-6)
    for copy in result, pickle.loads(pickle.dumps(result)):
        assert_allclose(copy.standard_errors(), reduced.standard_errors()[[0, 1, 0]], rtol=1e-3)
    assert_allclose(np.array(result.confidence_intervals())[:, :2], reduced.confidence_intervals(), rtol=1e-4)


@pytest.mark.parametrize("p0", [None, [1, 1, 1], {"rate": 3.0}])
@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_curve_fit(p0, absolute_sigma):
    weights = {"sigma": np.full(T.size, 0.02), "absolute_sigma": absolute_sigma}
    popt, pcov = curve_fit(decay, T, Y, p0, constraints=STARTS_AT_ONE, **weights)
    reduced, its_covariance = curve_fit(lambda t, a, b: decay(t, a, b, 1 - a), T, Y, [1, 1], **weights)
    Z = np.array([[1, 0], [0, 1], [-1, 0]])
    assert_allclose(popt, Z @ reduced + [0, 0, 1], rtol=1e-6)
    assert_allclose(pcov, Z @ its_covariance @ Z.T, rtol=1e-4)


def test_curve_fit_with_an_inactive_constraint():
    limit = LinearConstraint([0, 1, 0], 0, 10)
    for ours, plain in zip(
        curve_fit(decay, T, Y, [1, 1, 1], constraints=limit), curve_fit(decay, T, Y, [1, 1, 1])
    ):
        assert_allclose(ours, plain, rtol=1e-4)


def test_curve_fit_with_no_feasible_point():
    with pytest.raises(RuntimeError, match="Infeasible"):
        curve_fit(decay, T, Y, [0.1, 1, 0.1], bounds=(0, [0.2, 9, 0.2]), constraints=STARTS_AT_ONE)


def test_many_curves_at_once():
    fits = curve_fit_many(decay, T, np.array([Y, Y + 0.01]), [1, 1, 1], constraints=STARTS_AT_ONE)
    popt, pcov = curve_fit(decay, T, Y, [1, 1, 1], constraints=STARTS_AT_ONE)
    assert_allclose(fits.x[:, 0] + fits.x[:, 2], 1)
    assert_allclose([fits.x[0], fits.standard_errors()[0]], [popt, np.sqrt(pcov.diagonal())], rtol=1e-6)


def test_intervals_are_refused_after_a_constraint_has_changed():
    total = np.array([1.0])
    result = minimize(
        lambda x: np.sum((x - 2) ** 2), [0, 0], constraints={"type": "eq", "fun": lambda x: x.sum() - total}
    )
    total += 1
    with pytest.raises(ValueError, match="A constraint has changed"):
        result.confidence_intervals()


def test_variables_on_a_circle_of_minimizers_are_undetermined():
    sphere = {"type": "eq", "fun": lambda x: x @ x - 1}
    result = minimize(lambda x: x**2 @ [1, 1, 3], [1, 2, 3], constraints=sphere)
    with pytest.warns(Warning, match="do not determine"):
        assert result.standard_errors() == pytest.approx([np.inf, np.inf, 0.5])


def test_one_wrong_entry_of_a_large_hess_does_not_reach_the_errors():
    n = 200
    result = minimize(
        lambda x: x @ x / 2,
        np.ones(n),
        jac=lambda x: x,
        hess=lambda x: np.diag(np.append(1.5, np.ones(n - 1))),
        constraints={"type": "eq", "fun": lambda x: x.sum() - n / 2},
    )
    assert result.standard_errors() == pytest.approx(np.sqrt(1 - 1 / n), rel=1e-4)
