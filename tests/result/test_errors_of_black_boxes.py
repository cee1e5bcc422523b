"""Standard errors where the Jacobian comes from differences of a model with a small, fast error."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.integrate import odeint
from scipy.linalg import null_space
from scipy.optimize import NonlinearConstraint, OptimizeWarning

import trustopt
from trustopt import optimize

T = np.linspace(0.2, 10, 25)
TRUTH = np.array([1.1, 10, 0.3])


def logistic(t, rate, capacity, first):
    return capacity / (1 + (capacity / first - 1) * np.exp(-rate * t))


def with_ripple(t, *p):
    """Like a solver's, this error is smooth and tiny, but its slope is a tenth of the model's."""
    return logistic(t, *p) * (1 + 1e-5 * np.sin(1e4 * np.log(np.abs(p)).sum() + 7 * t))


def data(seed):
    return logistic(T, *TRUTH) + np.random.default_rng(seed).normal(0, 0.02, T.size)


def exact_errors(p):
    J = np.array([logistic(T, *(p + 1e-20j * e)).imag * 1e20 for e in np.eye(3)]).T
    return np.sqrt(np.linalg.inv(J.T @ J).diagonal())


@pytest.mark.parametrize(
    "keywords",
    [{}, {"method": "trf"}, {"bounds": (0, 10.5)}, {"jac_sparsity": sparse.csr_array(np.ones((25, 3)))}],
)
@pytest.mark.filterwarnings("ignore:.*did not succeed")
def test_a_ripple_does_not_reach_the_errors(keywords):
    y = data(0)
    fit = optimize.least_squares(lambda p: with_ripple(T, *p) - y, TRUTH, "2-point", **keywords)
    assert_allclose(fit.standard_errors(absolute_sigma=True), exact_errors(fit.x), rtol=0.01)


@pytest.mark.parametrize("seed", range(8))
def test_the_errors_of_an_ode_are_those_of_its_solution(seed):
    def solved(t, rate, capacity, first):
        def growth(y, t):
            return rate * y * (1 - y / capacity)

        return odeint(growth, first, np.r_[0, t], rtol=1e-5, atol=1e-7)[1:, 0]

    popt, pcov = trustopt.curve_fit(solved, T, data(seed), [1, 9, 0.4], np.ones(25), True, jac="2-point")
    assert_allclose(np.sqrt(pcov.diagonal()), exact_errors(popt), rtol=0.02)


def test_a_ripple_does_not_make_a_redundant_parameter_look_determined():
    y = data(1)

    def residuals(p):
        return logistic(T, p[0] * p[1], p[2], 0.3) + 1e-6 * np.sin(1e4 * p[0] + 7 * T) - y

    fit = trustopt.least_squares(residuals, [1.0, 1.1, 10.0], jac="2-point")
    with pytest.warns(OptimizeWarning):
        assert not np.isfinite(fit.standard_errors()[:2]).any()


@pytest.mark.parametrize("shape", ["hinge", "narrow line on a high floor"])
def test_a_sharp_feature_is_not_taken_for_noise(shape):
    def model(x, floor, height, place):
        if shape == "hinge":
            return floor + height * np.maximum(x - place, 0)
        return 1e3 * floor + height * np.exp(-0.5 * ((x - 5e3 * place) / 0.5) ** 2)

    x = np.linspace(0, 3, 30) if shape == "hinge" else np.linspace(4997, 5003, 30)
    y = model(x, 1, 2, 1) + np.random.default_rng(0).normal(0, 0.02, 30)
    _, exact = trustopt.curve_fit(model, x, y, [1, 2, 1])
    _, pcov = trustopt.curve_fit(model, x, y, [1, 2, 1], jac="2-point")
    assert_allclose(pcov.diagonal(), exact.diagonal(), rtol=1e-3)


def test_a_pickle_after_scipys_method_calls_nothing_and_keeps_tested_errors():
    y, calls = data(0), []
    fit = optimize.least_squares(
        lambda p: calls.append(p) or with_ripple(T, *p) - y, TRUTH, "2-point", method="lm"
    )
    count = len(calls)
    pickle.dumps(fit)
    assert len(calls) == count
    errors = fit.standard_errors()
    assert_allclose(pickle.loads(pickle.dumps(fit)).standard_errors(), errors)


def errors_along(normal, p):
    """The exact errors for unit weights, on a surface with this normal."""
    J = np.array([logistic(T, *(p + 1e-20j * e)).imag * 1e20 for e in np.eye(3)]).T
    Z = null_space([normal])
    return np.sqrt((Z @ np.linalg.inv(Z.T @ J.T @ J @ Z) @ Z.T).diagonal())


def test_a_ripple_in_a_constraint_does_not_reach_the_errors():
    y = data(1)
    through_a_point = NonlinearConstraint(
        lambda p: with_ripple(3.0, *p) - logistic(3.0, *TRUTH), 0, 0, "3-point"
    )
    fit = trustopt.least_squares(lambda p: logistic(T, *p) - y, [1, 9, 0.4], constraints=through_a_point)
    normal = [logistic(3.0, *(fit.x + 1e-20j * e)).imag * 1e20 for e in np.eye(3)]
    assert_allclose(fit.standard_errors(absolute_sigma=True), errors_along(normal, fit.x), rtol=0.02)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_constrained", [False, True])
def test_a_ripple_in_a_likelihood_does_not_reach_the_errors(seed, is_constrained):
    y = data(seed)
    product = [{"type": "eq", "fun": lambda p: p[0] * p[1] - 11}] * is_constrained
    fit = trustopt.minimize(
        lambda p: np.sum(((with_ripple(T, *p) - y) / 0.02) ** 2) / 2,
        [1, 9, 0.4],
        jac="2-point",
        constraints=product,
    )
    exact = errors_along([fit.x[1], fit.x[0], 0], fit.x) if is_constrained else exact_errors(fit.x)
    assert_allclose(fit.standard_errors(), 0.02 * exact, rtol=0.06)


@pytest.mark.parametrize("scale", [0.1, 1, 10])
def test_a_likelihood_that_is_no_parabola_keeps_its_own_curvature(scale):
    fit = trustopt.minimize(lambda p: scale * np.log1p((p[0] - 50) ** 2), [49.0], jac="2-point")
    assert_allclose(fit.standard_errors(), (2 * scale) ** -0.5, rtol=0.01)


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
def test_errors_are_right_or_refused_at_any_limit_on_calls():
    y, given = data(0), 0
    for maxfev in range(80, 170, 10):
        calls = []
        x, covariance, *_ = optimize.leastsq(
            lambda p, calls=calls: calls.append(p) or with_ripple(T, *p) - y,
            [1, 9, 0.4],
            full_output=True,
            maxfev=maxfev,
            epsfcn=1e-10,
        )
        assert len(calls) <= maxfev
        if covariance is not None:
            given += 1
            assert_allclose(np.sqrt(covariance.diagonal()), exact_errors(x), rtol=0.03)
    assert given
