"""Mixtures of many variables along which f is so flat that a run could end without following them."""

import numpy as np
import pytest
from functions import untraceable
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize, special

import trustopt


def solve(both, x0, **keywords):
    return trustopt.minimize(untraceable(both), x0, jac=True, **keywords)


def squares(X, y):
    def both(w):
        r = X @ w - y
        return r @ r / 2, X.T @ r

    return both


def dummies(rng, rows, levels):
    """An intercept, and a column for every level of three factors."""
    return np.hstack(
        [np.ones((rows, 1)), *(np.eye(levels)[rng.integers(levels, size=rows)] for _ in range(3))]
    )


@pytest.mark.parametrize("gap", [1e-4, 1e-5])
@pytest.mark.parametrize("is_bounded", [False, True])
def test_a_column_that_is_nearly_a_mixture_of_the_others(gap, is_bounded):
    rng = np.random.default_rng(3)
    X = rng.normal(size=(300, 70))
    X[:, 0] = X[:, 1:60] @ rng.normal(size=59) / 8 + gap * rng.normal(size=300)
    y = X @ rng.normal(size=70) + gap * rng.normal(size=300)
    lower = np.full(70, -np.inf)
    if is_bounded:
        y = X @ np.r_[rng.normal(size=60), np.zeros(5), np.ones(5)]
        lower[60:] = 0.0
    best = optimize.lsq_linear(X, y, (lower, np.inf), method="bvls", tol=1e-15).x
    result = solve(squares(X, y), np.zeros(70), bounds=optimize.Bounds(lower, np.inf))
    assert result.success, result
    np.testing.assert_allclose(result.x, best, atol=5e-6)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.integers(60, 2000), st.floats(-10, -3), st.floats(-6, 6), st.floats(-6, 6), st.integers(0, 1000))
def test_one_flat_direction_in_any_units(n, log_curvature, log_unit, log_factor, seed):
    rng = np.random.default_rng(seed)
    unit, factor = 10**log_unit, 10**log_factor
    curvatures, best, normal = rng.uniform(1, 10, n), rng.normal(size=n), rng.normal(size=n)
    curvatures[0], normal[0] = 10**log_curvature, np.linalg.norm(normal)

    def reflected(v):
        return v - 2 * normal * (normal @ v) / (normal @ normal)

    def both(x):
        u = reflected(x / unit - best)
        return factor * u @ (curvatures * u) / 2, factor * reflected(curvatures * u) / unit

    result = solve(both, np.zeros(n))
    assert result.success, result
    np.testing.assert_allclose(result.x / unit, best, atol=5e-6)


def test_a_tiny_ridge_centres_the_weights_of_a_softmax():
    rng = np.random.default_rng(5)
    X = rng.normal(size=(500, 15)) + 0.5
    chosen = np.eye(4)[(0.3 * X @ rng.normal(size=(15, 4)) + rng.gumbel(size=(500, 4))).argmax(axis=1)]

    def both(w):
        logs = special.log_softmax(X @ w.reshape(15, 4), axis=1)
        return 5e-7 * w @ w - np.sum(chosen * logs), np.ravel(X.T @ (np.exp(logs) - chosen)) + 1e-6 * w

    result = solve(both, rng.normal(size=60) / 3)
    assert result.success, result
    # An offset of 1e-3 in one row changes f by about its rounding error.
    np.testing.assert_allclose(result.x.reshape(15, 4).mean(axis=1), 0, atol=2e-3)


def test_a_family_of_minimizers_passes_at_a_modest_cost():
    rng = np.random.default_rng(7)
    X, y = dummies(rng, 600, 25), rng.normal(size=600)
    result = solve(squares(X, y), np.zeros(76))
    assert result.success, result
    np.testing.assert_allclose(X @ result.x, X @ np.linalg.lstsq(X, y)[0], atol=1e-6)
    assert result.nfev < 100


@pytest.mark.parametrize("seed", range(3))
def test_a_baseline_level_with_one_outcome_has_no_estimate(seed):
    rng = np.random.default_rng(seed)
    X, signs = dummies(rng, 500, 20), rng.choice([-1.0, 1.0], 500)
    signs[X[:, 1] == 1] = 1
    X = np.delete(X, [1, 21, 41], axis=1) * signs[:, None]
    result = solve(lambda w: (np.logaddexp(0, -X @ w).sum(), -X.T @ special.expit(-X @ w)), np.zeros(58))
    assert result.status == 9, result


@pytest.mark.parametrize("ridge", [1e-5, 1e-7])
def test_a_tiny_ridge_gives_that_level_an_estimate(ridge):
    rng = np.random.default_rng(0)
    X, signs = dummies(rng, 500, 20), rng.choice([-1.0, 1.0], 500)
    signs[X[:, 1] == 1] = 1
    X = np.delete(X, [1, 21, 41], axis=1) * signs[:, None]

    def both(w):
        return np.logaddexp(0, -X @ w).sum() + ridge / 2 * w @ w, ridge * w - X.T @ special.expit(-X @ w)

    result = solve(both, np.zeros(58))
    assert result.success, result
    p = special.expit(X @ result.x)
    newton = np.linalg.solve((X.T * p * (1 - p)) @ X + ridge * np.eye(58), both(result.x)[1])
    assert np.abs(newton).max() < 1e-5 * np.abs(result.x).max()


@pytest.mark.parametrize("ridge", [1e-5, 1e-7])
def test_a_tiny_ridge_bounds_a_mixture_of_columns_that_separates_a_few_rows(ridge):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(800, 60))
    X[:, 0] = X[:, 1:].sum(axis=1) / 8
    X[:3, 0] += 1
    X[3:] *= rng.choice([-1.0, 1.0], (797, 1))

    def both(w):
        return np.logaddexp(0, -X @ w).sum() + ridge / 2 * w @ w, ridge * w - X.T @ special.expit(-X @ w)

    assert solve(both, np.zeros(60)).success  # f is strictly convex, and grows in every direction.


def test_separable_classes_are_named_before_the_slopes_underflow():
    rng = np.random.default_rng(2)
    X = rng.normal(size=(120, 60))
    X *= np.sign(X @ rng.normal(size=60))[:, None]
    result = solve(lambda w: (np.logaddexp(0, -X @ w).sum(), -X.T @ special.expit(-X @ w)), np.zeros(60))
    assert result.status == 9, result
    assert result.nfev < 700


@pytest.mark.parametrize("n", [70, 90, 150])
def test_a_mixture_that_runs_off_on_a_slow_tail_is_no_minimizer(n):
    rng = np.random.default_rng(n)
    axes, curvatures = np.linalg.qr(rng.normal(size=(n, n)))[0], np.r_[0, rng.uniform(1, 9, n - 1)]

    def both(x):
        u = axes @ x - 0.5
        slopes = curvatures * u
        slopes[0] = -2 * u[0] / (1 + u[0] ** 2) ** 2
        return 1 / (1 + u[0] ** 2) + u @ (curvatures * u) / 2, axes.T @ slopes

    assert not solve(both, np.zeros(n)).success


def test_a_traced_run_finds_a_flat_direction_that_its_first_search_cannot_resolve():
    rng, n = np.random.default_rng(0), 3000
    gains = np.exp(rng.uniform(0, np.log(300) / 2, n // 2 + 1))
    gains[5], best = 1e-5, rng.normal(size=n)

    def filtered(x):
        return np.fft.irfft(gains * np.fft.rfft(x), n)

    seen = filtered(best)
    result = trustopt.minimize(lambda x: np.sum((filtered(x) - seen) ** 2) / 2, np.zeros(n))
    assert result.success, result
    np.testing.assert_allclose(result.x, best, atol=1e-5)


def test_steps_along_flat_directions_do_not_spoil_the_model():
    n = 280
    blur = linalg.toeplitz(np.exp(-(np.arange(n) ** 2) / 8)) / 5
    X = np.vstack([blur, 1e-4 * np.eye(n)])
    seen = blur @ (np.arange(n) % 50 < 15) + 1e-3 * np.random.default_rng(1).normal(size=n)
    y = np.r_[seen, np.zeros(n)]
    result, best = solve(squares(X, y), np.zeros(n)), np.linalg.lstsq(X, y)[0]
    assert result.success, result
    np.testing.assert_allclose(result.x, best, atol=2e-6 * np.abs(best).max())
    assert result.nfev < 1.5 * n


def test_a_slope_that_single_precision_makes_exactly_zero_is_no_plateau():
    rng = np.random.default_rng(0)
    data = np.repeat(rng.random(300), 100).astype(np.float32)
    is_seen = rng.random(data.size) < 0.7

    def both(x):
        x = x.astype(np.float32)
        error, lengths = (x - data) * is_seen, np.sqrt(np.diff(x) ** 2 + 0.0025)
        slope = error - 0.05 * np.diff(np.diff(x) / lengths, prepend=np.float32(0), append=np.float32(0))
        return float(error @ error / 2 + 0.05 * lengths.sum()), slope.astype(float)

    assert solve(both, (data * is_seen).astype(float)).success
