"""Likelihoods whose best parameters are infinite, or undetermined, and points at which f is all but flat."""

import numpy as np
import pytest
from functions import rough, untraceable
from scipy.special import gammaln

from trustopt import minimize

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning", "ignore::RuntimeWarning")
SOURCES = pytest.mark.parametrize("wrap", [lambda f: f, untraceable], ids=["traced", "black box"])


def students_t(y):
    def fun(p):
        freedom, z = np.exp(p[2]), (y - p[0]) / np.exp(p[1])
        constant = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - p[2] / 2 - p[1]
        return -np.sum(constant - (freedom + 1) / 2 * np.log1p(z**2 / freedom))

    return fun


def negative_binomial(y):
    def fun(p):
        mean, r = p
        return -np.sum(
            gammaln(y + r) - gammaln(r) + r * np.log(r / (r + mean)) + y * np.log(mean / (r + mean))
        )

    return fun


@SOURCES
@pytest.mark.parametrize("seed", range(3))
def test_thin_tails_have_no_degrees_of_freedom(seed, wrap):
    y = np.random.default_rng(seed).uniform(2, 5, 100)
    assert not minimize(wrap(students_t(y)), [3.0, 0, 1]).success


@SOURCES
def test_heavy_tails_have(wrap):
    y = np.random.default_rng(0).standard_t(6, 3000)
    result = minimize(wrap(students_t(y)), [0.0, 0, 0.5])
    assert result.success
    assert np.exp(result.x[2]) == pytest.approx(6, rel=0.3)


@SOURCES
@pytest.mark.parametrize("seed", range(3))
def test_counts_that_vary_less_than_poissons_have_no_dispersion(seed, wrap):
    y = np.random.default_rng(seed).binomial(10, 0.6, 50)
    assert not minimize(wrap(negative_binomial(y)), [1.0, 1], bounds=[(1e-6, None)] * 2).success


@pytest.mark.parametrize("seed", range(4))
def test_ratings_that_can_all_shift_alike_are_a_family_of_minimizers(seed):
    rng = np.random.default_rng(seed)
    winners = rng.integers(0, 5, 150)
    losers = (winners + rng.integers(1, 5, 150)) % 5
    result = minimize(untraceable(lambda r: np.sum(np.logaddexp(0, r[losers] - r[winners]))), np.zeros(5))
    assert result.success, result


@SOURCES
@pytest.mark.parametrize("tol", [None, 1e-8])
def test_weights_by_softmax_never_reach_a_corner(tol, wrap):
    def fun(p):
        weights = np.exp(p) / np.sum(np.exp(p))
        return 0.04 * np.sum(weights**2) - np.sum(weights * np.array([0, 0.1, 0.3]))

    assert not minimize(wrap(fun), np.zeros(3), tol=tol).success


@pytest.mark.parametrize("late", [0.2, 0.3])
@pytest.mark.parametrize("tol", [None, 1e-6])
def test_a_start_beside_a_transit_is_no_minimizer(late, tol):
    days = 2460000 + np.linspace(0, 0.25, 50)

    def dip(depth, centre):
        return depth * np.exp(-(((days - centre) / 0.025) ** 2))

    result = minimize(
        lambda p: np.sum((dip(p[0], p[1]) - dip(20, days[20])) ** 2), [10, days[-1] + late], tol=tol
    )
    assert not result.success or result.fun < 1e-6


def test_a_start_that_meets_gtol_because_f_is_nearly_constant_is_left():
    doses = np.logspace(-10, -6, 15)
    y = doses**2 / (doses**2 + 2e-8**2)
    result = minimize(
        lambda p: np.sum((p[0] * doses**2 / (doses**2 + p[1] ** 2) - y) ** 2), [1.0, 1], tol=1e-7
    )
    assert not result.success or result.fun < 1e-9


def test_a_jump_that_noise_has_suggested_is_not_tried_for_ever():
    result = minimize(
        untraceable(lambda x: np.sum(np.cosh(x) - 1) + 1e-12 * rough(x, 0)),
        np.zeros(2),
        jac=lambda x: np.sinh(x) + 1e-12 * rough(x, 1),
    )
    assert result.nfev < 2000
    assert result.x == pytest.approx(0, abs=1e-5)


def test_an_undefeated_player_has_no_rating():
    rng = np.random.default_rng(0)
    first = rng.integers(0, 5, 150)
    second = (first + rng.integers(1, 5, 150)) % 5
    winners, losers = np.where(second == 2, [second, first], [first, second])
    result = minimize(untraceable(lambda r: np.sum(np.logaddexp(0, r[losers] - r[winners]))), np.zeros(5))
    assert not result.success


def test_the_rounding_of_single_precision_is_not_blamed_on_a_variable():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(900, 300)).astype(np.float32)
    y = np.sign(X[:, 0] + rng.normal(size=900)).astype(np.float32)

    def both(w):
        w = w.astype(np.float32)
        margins = y * (X @ w)
        return np.mean(np.logaddexp(0, -margins)) + w @ w / 200, w / 100 - y / (1 + np.exp(margins)) @ X / 900

    assert minimize(untraceable(both), np.zeros(300), jac=True).success
