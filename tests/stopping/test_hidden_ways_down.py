"""Points that pass every local test and are no minimizers: plateaus, hidden saddles, and 0 for 1e-23."""

import math

import numpy as np
import pytest
from functions import untraceable
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

from trustopt import least_squares, minimize
from trustopt.stopping.tails import dies_away

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning", "ignore::RuntimeWarning")
SOURCES = pytest.mark.parametrize("wrap", [lambda f: f, untraceable], ids=["traced", "black box"])
POSITIVE = pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, np.inf)], ids=["free", "positive"])
T = np.linspace(1, 6, 12)
CHANNELS = np.linspace(7000, 7040, 30)


def line(centre, width=4.0):
    return np.exp(-(((CHANNELS - centre) / width) ** 2))


@SOURCES
@POSITIVE
@pytest.mark.parametrize("unit", [1e4, 1e9, 1e22])
def test_a_decay_that_has_underflowed_at_the_start_is_found(unit, bounds, wrap):
    y = 2 * np.exp(-0.7 * T) + 0.5
    result = least_squares(
        wrap(lambda p: p[0] * np.exp(-p[1] * unit * T) + p[2] - y), [1, 1, 1], bounds=bounds
    )
    assert result.success, result
    np.testing.assert_allclose(result.x * [1, unit, 1], [2, 0.7, 0.5], rtol=1e-5)


@SOURCES
@POSITIVE
@pytest.mark.parametrize("tolerances", [{}, {"ftol": 1e-8, "gtol": 1e-8}])
def test_a_line_that_starts_far_from_the_data_is_a_plateau(tolerances, bounds, wrap):
    y = 9 * line(7015) + 2
    result = least_squares(
        wrap(lambda p: p[0] * line(p[1]) + p[2] - y), [1, 1, 1], bounds=bounds, **tolerances
    )
    assert not result.success
    assert "does not respond" in result.message


@pytest.mark.parametrize("keywords", [{}, {"tol": 1e-6}, {"method": "trust-ncg", "tol": 1e-6}])
@pytest.mark.parametrize("exp", [np.exp, math.exp])
def test_a_distant_well_is_a_plateau(exp, keywords):
    assert minimize(lambda x: 4 - exp(-((x[0] - 7015) ** 2)), [1.0], **keywords).status == 9


@SOURCES
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.sum((line(7000 + 10 * x[0], 0.5) - line(7011, 0.5) - 0.01) ** 2),
        lambda x: (x[0] - 2) ** 2 + np.maximum(x[1] - 40, 0) ** 2 + 1,
        lambda x: (x[0] - 2) ** 2 + np.clip(x[1], -3, -2) ** 2,
        lambda x: np.sum(((np.cos(T) + x[1]) - (T + x[1]) - x[0]) ** 2),
    ],
    ids=["unused beside an underflow", "hinge", "clip", "a shift that cancels"],
)
def test_a_variable_that_really_has_no_effect_is_left_alone(fun, wrap):
    result = minimize(wrap(fun), [1.095, 1.0])
    assert result.success, result
    assert abs(result.x[1]) < 40


@settings(max_examples=30, deadline=None, derandomize=True)
@given(edge=st.floats(0.1, 0.8), power=st.integers(1, 3), rate=st.floats(50, 500))
def test_a_tail_is_told_from_a_hinge(edge, power, rate):
    assert not dies_away(lambda t: max(t - edge, 0) ** power, 1.0, 1e-16)
    assert dies_away(lambda t: special.expit(rate * (t - 1)), 1.0, 1e-16)


class LowRank:
    """‖XXᵀ − A‖², where A has X's rank. Each stationary point is a saddle unless f is 0 there."""

    def __init__(self, rows):
        factor = np.random.default_rng(rows).uniform(0, 1, (rows, 2))
        self.A, self.n = factor @ factor.T, 2 * rows

    def both(self, x):
        X = x.reshape(-1, 2)
        error = X @ X.T - self.A
        return np.sum(error**2), 4 * (error @ X).ravel()

    def damped_gauss_newton(self, x, v):
        X, V = x.reshape(-1, 2), v.reshape(-1, 2)
        return 4 * ((V @ X.T + X @ V.T) @ X).ravel() + 0.01 * v


@pytest.mark.parametrize("start", [0.0, 0.2])
@pytest.mark.parametrize("rows", [4, 14, 250])
@pytest.mark.parametrize("curvature", ["none", "stand-in", "update"])
def test_a_saddle_is_left_with_the_users_gradient(curvature, rows, start):
    problem = LowRank(rows)
    given = {"none": {}, "stand-in": {"hessp": problem.damped_gauss_newton}, "update": {"hess": "l-bfgs"}}
    result = minimize(problem.both, np.full(problem.n, start), jac=True, **given[curvature])
    assert result.fun < 1e-9 * np.sum(problem.A**2), result


def test_a_stand_in_that_hides_a_maximum_is_still_the_reported_hess():
    result = minimize(
        lambda x: np.sum(np.cos(x)), [0.0, 0.0], jac=lambda x: -np.sin(x), hess=lambda x: 3 * np.eye(2)
    )
    assert result.success
    assert result.fun == pytest.approx(-2)
    np.testing.assert_array_equal(result.hess, 3 * np.eye(2))


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize(("n", "sign"), [(2, 1), (2, -1), (3, -1), (4, 1), (4, -1)])
def test_a_product_of_factors_that_start_at_zero_is_left(n, sign, unit):
    result = minimize(untraceable(lambda x: (np.prod(x / unit) - sign) ** 2), np.zeros(n))
    assert result.fun < 1e-9, result


@SOURCES
@POSITIVE
@pytest.mark.parametrize("constant", [1.6e-19, 9.1e-31, 1e-55, 2e30])
def test_a_constant_in_si_units_is_found_from_one(constant, bounds, wrap):
    y = 3 * T + 1 + 0.1 * np.cos(5 * T)
    result = minimize(
        wrap(lambda p: np.sum((p[0] / constant * T + p[1] - y) ** 2)),
        [1.0, 1.0],
        bounds=optimize.Bounds(*bounds),
    )
    assert result.success, result
    np.testing.assert_allclose(result.x / [constant, 1], np.polyfit(T, y, 1), rtol=1e-4)


@SOURCES
@pytest.mark.parametrize("least", [0.0, 1e-23, -1e-40])
def test_a_quadratic_that_is_zero_at_zero(least, wrap):
    result = minimize(wrap(lambda x: x[0] ** 2 - 2 * least * x[0]), [1.0])
    assert result.success
    assert result.x[0] == pytest.approx(least, rel=1e-5, abs=0 if least else 1e-12)


@pytest.mark.parametrize("jac", [False, True])
def test_a_ray_of_minimizers_is_no_plateau(jac):
    Q = np.linalg.qr(np.random.default_rng(1).normal(size=(24, 24)))[0]
    A = Q * np.arange(1, 25) @ Q.T

    def both(x):
        f = x @ A @ x / (x @ x)
        return f, 2 * (A @ x - f * x) / (x @ x)

    result = minimize(both if jac else untraceable(lambda x: both(x)[0]), Q[:, 1] + Q[:, 3], jac=jac)
    assert result.success, result
    assert result.fun == pytest.approx(1)
