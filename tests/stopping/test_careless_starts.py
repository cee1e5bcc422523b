"""Fits and likelihoods from starts of zeros and ones end at a minimizer, or say that they have not."""

import numpy as np
import pytest

from trustopt import Bounds, least_squares, minimize

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning", "ignore::RuntimeWarning")
T = np.linspace(0, 10, 25)
NOISE = np.random.default_rng(0).normal(size=25)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("nearly_zero", [0.0, 4e-17])
def test_a_hidden_markov_model_separates_its_states(seed, nearly_zero):
    states = np.arange(14) // 5 % 2
    y = 4 * states + np.random.default_rng(seed).normal(size=14) / 2

    def f(p):
        switch, weights = 1 / (1 + np.exp(-p[2])), np.ones(2) / 2
        for value in y:
            weights = (weights * (1 - switch) + weights[::-1] * switch) * np.exp(-((value - p[:2]) ** 2) / 2)
        return -np.log(np.sum(weights))

    path = []
    result = minimize(
        f, [y.mean(), y.mean(), nearly_zero] if nearly_zero else np.zeros(3), callback=path.append
    )
    assert result.success
    assert np.sort(result.x[:2]) == pytest.approx([y[states == 0].mean(), y[states == 1].mean()], abs=0.05)
    assert np.abs(path).max() < 1e6


@pytest.mark.parametrize("centre", [60.0, 100.0, 300.0])
def test_a_robust_loss_that_is_straight_at_the_start_reaches_the_centre(centre):
    y = centre + np.r_[NOISE, -NOISE]
    result = minimize(lambda x: np.sum(np.logaddexp(y - x[0], x[0] - y)), [0.0])
    assert result.success
    assert result.x == pytest.approx([centre])


@pytest.mark.parametrize("start", [0.0, 1e-17])
@pytest.mark.parametrize("has_jac", [False, True])
def test_a_start_that_is_the_minimizer_but_for_rounding_succeeds(start, has_jac):
    y = NOISE - NOISE.mean() + 1e-16
    jac = (lambda x: 2 * np.sum(x - y, keepdims=True)) if has_jac else None
    result = minimize(lambda x: np.sum((y - x[0]) ** 2), [start], jac=jac)
    assert result.success
    assert abs(result.x[0]) < 1e-7


def test_a_saddle_at_a_corner_is_left_in_mixed_units():
    units = 10 ** np.random.default_rng(1).uniform(-4, 4, 300)

    def f(z):
        x = z / units
        return np.sum(x**4) - np.sum(x[1:] * x[:-1])

    result = minimize(f, np.zeros(300), bounds=Bounds(0, 2 * units))
    assert result.success
    assert (result.x / units)[20:-20] == pytest.approx(np.sqrt(0.5), rel=1e-4)


@pytest.mark.parametrize("start", [0.0, 0.75])
@pytest.mark.parametrize("given", [(), ("jac",), ("jac", "hess")])
def test_an_entropy_that_leaves_out_its_zeros_does_not_end_on_them(start, given):
    costs = np.array([4.5, 2.5, 1.25, 0.5])
    derivatives = {
        "jac": lambda w: costs + np.where(w > 0, np.log(w) + 1, 0),
        "hess": lambda w: np.diag(np.where(w > 0, 1 / w, 0)),
    }
    result = minimize(
        lambda w: np.sum(w[w > 0] * np.log(w[w > 0])) + costs @ w,
        np.full(4, start),
        bounds=Bounds(0, 1),
        **{name: derivatives[name] for name in given},
    )
    assert result.success
    assert result.x == pytest.approx(np.exp(-1 - costs), rel=1e-4)


@pytest.mark.parametrize("seed", range(0, 30, 3))
@pytest.mark.parametrize("power", [2, 3])
def test_a_hinge_loss_on_separable_classes_succeeds(seed, power):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(12, n := 2 + seed % 4))
    A = X * np.sign(X.sum(axis=1))[:, None]
    result = minimize(
        lambda w: np.sum(np.maximum(0, 1 - A @ w) ** power),
        np.zeros(n),
        jac=lambda w: -power * A.T @ np.maximum(0, 1 - A @ w) ** (power - 1),
    )
    assert result.success
    assert result.fun < 1e-10


@pytest.mark.parametrize("seed", range(8))
def test_a_peak_does_not_succeed_as_a_spike_on_two_points(seed):
    t = np.linspace(0, 60, 40)
    y = 10 * np.exp(-(((t - 30) / 5) ** 2) / 2) + 0.2 * np.random.default_rng(seed).normal(size=40)

    def shape(p):
        return np.exp(-(((t - p[1]) / p[2]) ** 2) / 2)

    result = least_squares(lambda p: p[0] * shape(p) - y, np.ones(3))
    points_touched = np.count_nonzero(shape(result.x) > 1e-7 * shape(result.x).max())
    assert points_touched >= 3 or not result.success


def test_a_peak_of_no_height_and_no_width_is_a_saddle():
    y = 0.5 + 4 / (1 + ((T - 5) / 0.8) ** 2)
    result = minimize(
        lambda p: np.sum((p[0] / (1 + ((100 + T - p[1]) / p[2]) ** 2) + p[3] - y) ** 2), np.zeros(4)
    )
    assert result.fun < 0.999 * np.sum((y - y.mean()) ** 2) or not result.success


@pytest.mark.parametrize(
    ("model", "n"),
    [
        (lambda p: p[0] * p[1] * np.exp(-p[2] * T), 3),
        (lambda p: p[0] * np.exp(p[1] - p[2] * T), 3),
        (lambda p: p[0] * p[1] * np.exp(-(p[2] + p[3]) * T), 4),
    ],
    ids=["a product", "a factor and an exponent", "a product and a sum"],
)
def test_redundant_parameters_need_no_walk_along_their_valley(model, n):
    y = 4 * np.exp(-0.4 * T) + 0.02 * NOISE
    result = minimize(lambda p: np.sum((model(p) - y) ** 2), np.ones(n))
    plain = least_squares(lambda p: p[0] * np.exp(-p[1] * T) - y, [4, 0.4])
    assert result.success
    assert result.fun == pytest.approx(2 * plain.cost)
    assert result.nfev < 100


def test_two_widths_that_add_in_quadrature_are_a_family_although_the_tails_underflow():
    t = np.linspace(-60, 60, 241)
    y = 3 * np.exp(-(t**2) / 2) + 0.01 * np.cos(7 * t)
    result = least_squares(lambda p: p[0] * np.exp(-(t**2) / (p[1] ** 2 + p[2] ** 2)) - y, [1, 1, 2.0])
    assert result.success
    assert result.x[1:] @ result.x[1:] == pytest.approx(2, rel=1e-2)


def test_a_stand_in_for_the_hessian_does_not_hide_the_saddle_of_a_product():
    y = 4 * np.exp(-0.4 * T)

    def residuals(p):
        return p[0] * p[1] * np.exp(-(p[2] + p[3]) * T) - y

    def jac(p):
        decay, height = np.exp(-(p[2] + p[3]) * T), p[0] * p[1]
        return 2 * np.array([p[1] * decay, p[0] * decay, *[-height * T * decay] * 2]) @ residuals(p)

    stand_in = np.diag([50, 50, 5e-9, 5e-9])
    result = minimize(
        lambda p: np.sum(residuals(p) ** 2),
        np.zeros(4),
        jac=jac,
        hess=lambda p: stand_in,
        options={"maxiter": 50},
    )
    assert result.fun < 0.9 * y @ y or not result.success
