"""Whole runs on models that call a solver: answers, errors, failing solvers, and the fallback."""

import gc
import math
import warnings
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from scipy.integrate import odeint, quad, solve_ivp

import trustopt
from trustopt.optimize import curve_fit

pytestmark = pytest.mark.filterwarnings("error:.*(cannot be traced|autograd gave)")

T = np.linspace(0, 8, 25)
START = [1.0, 4.0, 0.3]


def logistic(p):
    return p[1] / (1 + (p[1] / p[2] - 1) * np.exp(-p[0] * T))


def growth(t, y, rate, capacity):
    return rate * y * (1 - y / capacity)


DATA = logistic([1.3, 5.0, 0.2]) + 0.1 * np.cos(7 * T**2)
BEST = trustopt.least_squares(lambda p: logistic(p) - DATA, START)
MODELS = {
    "odeint": lambda p: odeint(growth, p[2], T, (p[0], p[1]), tfirst=True)[:, 0],
    **{
        method: lambda p, method=method: solve_ivp(growth, (0, 8), p[2:], method, T, args=p[:2]).y[0]
        for method in ("RK45", "BDF", "LSODA")
    },
}


def assert_is_the_best(result, errors=None):
    assert result.success, result.message
    assert (np.abs(result.x - BEST.x) < 0.5 * BEST.standard_errors()).all()
    if errors is not None:
        assert_allclose(result.standard_errors(), errors, rtol=0.03)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_fit_at_the_default_tolerances_succeeds_with_right_errors(model):
    result = trustopt.least_squares(lambda p: model(p) - DATA, START)
    assert_is_the_best(result, BEST.standard_errors())
    assert "difference" not in result.derivatives


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_likelihood_has_the_errors_of_its_whole_hessian(model):
    result = trustopt.minimize(
        lambda p: 50 * np.sum((model(p) - DATA) ** 2), START, bounds=[(0.01, None)] * 3
    )
    exact = trustopt.minimize(lambda p: 50 * np.sum((logistic(p) - DATA) ** 2), BEST.x)
    assert_is_the_best(result, exact.standard_errors())
    assert "difference" not in result.derivatives


def test_parameters_that_only_a_change_of_scale_tells_apart_are_not_determined():
    def residuals(p):
        return p[3] * MODELS["odeint"](p) - DATA

    result = trustopt.least_squares(residuals, [*START, 1.1])
    with warnings.catch_warnings(action="ignore"):
        errors = result.standard_errors()
    assert result.success and np.isinf(errors[1:]).all()
    assert_allclose(errors[0], BEST.standard_errors()[0], rtol=0.03)


def test_each_point_costs_one_solve_with_the_users_own_values():
    points = []

    def model(_, *p):
        points.append(p)
        return MODELS["odeint"](p)

    p, _, info, *_ = curve_fit(model, T, DATA, START, full_output=True)
    assert len(points) <= info["result"].nit + 6
    assert np.array_equal(info["fvec"], MODELS["odeint"](p) - DATA)


def test_a_loop_that_adds_up_roots_and_keeps_its_best_value():
    best = [np.inf]

    def f(p):
        total = 0.0
        for v in np.linspace(1, 3, 12):
            u = optimize.brentq(lambda u, v=v: u**3 - p[0] * v, 0, 9)
            total += (p[1] + u - np.cbrt(2 * v)) ** 2 - 0.01 * v
        if total < best[0]:
            best[0] = total
        return total

    result = trustopt.minimize(f, [1.0, 0.5])
    assert result.success and type(best[0]) is np.float64
    assert_allclose(result.x, [2, 0], atol=1e-5)


def test_a_root_finder_that_starts_from_its_answer_in_the_last_call():
    guess = [np.ones(3)]

    def residuals(p):
        guess[0] = optimize.fsolve(lambda u: u**3 + u - p[0] * np.arange(1, 4), guess[0])
        return guess[0] ** 3 + guess[0] - [2.5, 5, 7.5]

    assert_allclose(trustopt.least_squares(residuals, [1.0]).x, 2.5)


def test_rates_that_are_written_into_a_plain_array():
    rates = np.zeros(2)

    def right_side(y, t):
        return growth(t, y, rates[0], rates[1])

    def residuals(p):
        rates[:] = p[:2]
        return odeint(right_side, BEST.x[2], T)[:, 0] - DATA

    assert_allclose(trustopt.least_squares(residuals, START[:2]).x, BEST.x[:2], rtol=1e-5)


def test_a_solver_that_x_does_not_reach_need_not_be_traceable():
    result = trustopt.minimize(
        lambda x: (x[0] - quad(lambda t: special.airy(t)[0], 0, np.inf)[0]) ** 2, [1.0]
    )
    assert_allclose(result.x, 1 / 3)


def explosion(p):
    """y′ = p y² from 1 reaches infinity at t = 1/p."""
    return lambda t, y: p[0] * y * y


FAILING = {
    "odeint": lambda p: odeint(explosion(p), 1.0, [0, 0.5, 1], tfirst=True)[-1],
    "last step": lambda p: np.tanh(solve_ivp(explosion(p), (0, 1), [1.0], rtol=1e-8).y[:, -1] / 1e4) * 1e4,
    "too few times": lambda p: solve_ivp(explosion(p), (0, 1), [1.0], t_eval=[0.5, 1], rtol=1e-8).y[:, 1],
    "brentq": lambda p: [optimize.brentq(lambda u: u * (1 - p[0]) - 1, 0, 1e3)],
    "newton": lambda p: [
        optimize.newton(lambda u: math.exp(-u) - 1 + p[0], 1.0) ** 2 * 10 / math.log(10) ** 2
    ],
    "fsolve": lambda p: optimize.fsolve(lambda u: u * u - (1 - p[0]), 1.0) * -10 / 0.1**0.5 + 20,
}


@pytest.mark.filterwarnings(
    "ignore::scipy.integrate.ODEintWarning", "ignore:The iteration", "ignore:The number"
)
@pytest.mark.parametrize("model", FAILING.values(), ids=FAILING)
def test_a_solver_that_fails_rejects_the_step(model):
    """Each model is 10 at p = 0.9, and has no solution beyond 1."""
    tried, accepted = [], []

    def residuals(p):
        tried.append(p[0])
        return np.asarray(model(p)) - 10

    for state in trustopt.iterate(
        lambda p: np.sum(residuals(p) ** 2), [0.3], options={"initial_trust_radius": 1e3}
    ):
        accepted.append(state.x[0])
    assert max(accepted) < 1
    assert state.status.code == 0
    assert_allclose(state.x, 0.9, rtol=1e-4)
    result = trustopt.least_squares(residuals, [0.6])
    assert result.success and max(tried) > 1
    assert_allclose(result.x, 0.9, rtol=1e-4)


def test_a_failure_that_the_function_deals_with_is_no_obstacle():
    def residuals(p):
        found = optimize.root(lambda u: u * u * u + u - p[0], 50.0, options={"maxfev": 3})
        if not found.success:
            found = optimize.root(lambda u: u * u * u + u - p[0], 1.0)
        try:
            return found.x - optimize.brentq(lambda u: u - p[0], 100, 200)
        except ValueError:
            return found.x - 2

    assert_allclose(trustopt.least_squares(residuals, [3.0]).x, 10, rtol=1e-6)


def through_text(p):
    rate = float(repr(float(p[0])))
    return odeint(growth, p[2], T, (rate, p[1]), tfirst=True)[:, 0]


NOT_FOLLOWED = {
    "no rule": lambda p: odeint(lambda y, t: growth(t, y, *p[:2]) + 0 * special.airy(y)[0], p[2], T)[:, 0],
    "nested": lambda p: odeint(
        lambda y, t: growth(t, y, optimize.brentq(lambda u: u - p[0], -9, 9), p[1]), p[2], T
    )[:, 0],
    "complex": lambda p: (
        solve_ivp(growth, (0, 8), [p[2] + 0j], t_eval=T, args=p[:2], rtol=1e-8, atol=1e-9).y[0].real
    ),
    "through text": through_text,
}


@pytest.mark.parametrize("model", NOT_FOLLOWED.values(), ids=NOT_FOLLOWED)
def test_what_cannot_be_followed_gets_differences(model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = trustopt.least_squares(lambda p: model(p) - DATA, START)
    assert ["cannot be traced" in str(warning.message) for warning in caught] == [True]
    assert_is_the_best(result, BEST.standard_errors())


def test_data_that_change_within_the_callback_are_noticed():
    capacity = [4.0]

    def residuals(p):
        return odeint(lambda y, t: growth(t, y, p[0], capacity[0]), p[1], T)[:, 0] - DATA

    def change(_):
        capacity[0] = BEST.x[1]

    result = trustopt.least_squares(residuals, [1.0, 0.3], callback=change)
    assert_allclose(result.x, BEST.x[::2], rtol=1e-4)


def test_a_run_keeps_none_of_the_users_objects():
    class Model:
        def __call__(self, p):
            return MODELS["odeint"](p) - DATA

    model = Model()
    trustopt.least_squares(model, START)
    model = weakref.ref(model)
    gc.collect()
    assert model() is None
