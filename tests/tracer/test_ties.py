"""Smooth functions whose formulas tie or branch at one point have their true derivatives there."""

import math

import numpy as np
import pytest
from far_from_the_recording import differences, expand
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, special, stats

import trustopt
from trustopt._core.box import Box
from trustopt._tracer import Differentiator, Untraceable, VectorDifferentiator


def masked(t):
    t, out = np.atleast_1d(t), np.ones(1)
    out[t != 0] = np.expm1(t[t != 0]) / t[t != 0]
    return out[0]


def in_a_loop(t):
    return sum(abs(t * k) * max(t * k, -t * k) for k in range(1, 41)) / 22140


# The function, with its slope and curvature at 0.
AT_ZERO = {
    "if": (lambda t: 1.0 if t == 0 else (math.exp(t) - 1) / t, 1 / 2, 1 / 3),
    "truth": (lambda t: math.tanh(t) / t if t else 1.0, 0, -2 / 3),
    "where": (lambda t: np.where(t == 0, 1.0, np.expm1(t) / np.where(t == 0, 1.0, t)), 1 / 2, 1 / 3),
    "mask": (masked, 1 / 2, 1 / 3),
    "band": (lambda t: 1.0 if abs(t) < 1e-9 else math.log1p(t) / t, -1 / 2, 2 / 3),
    "band with no tie": (lambda t: np.where(t * t < 1e-18, 1.0, np.log1p(t) / (t + 1e-300)), -1 / 2, 2 / 3),
    "isclose": (lambda t: 1.0 if np.isclose(t, 0) else np.tan(t) / t, 0, 2 / 3),
    "clamp": (lambda t: np.sin(np.maximum(abs(t), 1e-12)) / np.maximum(abs(t), 1e-12), 0, -1 / 3),
    "softplus": (lambda t: np.maximum(t, 0) + np.log1p(np.exp(-abs(t))), 1 / 2, 1 / 4),
    "softplus by where": (lambda t: np.where(t > 0, t, 0) + np.log1p(np.exp(-abs(t))), 1 / 2, 1 / 4),
    "softplus by max": (lambda t: max(t, 0) + math.log1p(math.exp(-abs(t))), 1 / 2, 1 / 4),
    "two halves": (lambda t: np.maximum(t, 0) ** 2 + np.minimum(t, 0) ** 2, 0, 2),
    "two open halves": (lambda t: (t > 0) * t + (t < 0) * t, 1, 0),
    "extremes": (lambda t: np.max(np.array([t, -t])) ** 2, 0, 2),
    "sign": (lambda t: np.sign(t) * np.tanh(abs(t)), 1, 0),
    "i0": (np.i0, 0, 1 / 2),
    "loop": (in_a_loop, 0, 2),
}


@pytest.mark.parametrize("name", AT_ZERO)
@pytest.mark.parametrize(("centre", "unit"), [(0, 1), (0, 1e-7), (0, 100), (3, 1)])
def test_slope_and_curvature(name, centre, unit):
    g, slope, curvature = AT_ZERO[name]
    with np.errstate(all="ignore"):
        expansion = expand(lambda x: g((x[0] - centre) / unit) + x[1] ** 2, [centre, 2])
    assert_allclose(expansion.gradient * [unit, 1], [slope, 4], atol=1e-6)
    assert_allclose(expansion.matrix() * [[unit**2, unit], [unit, 1]], np.diag([curvature, 2]), atol=1e-3)


@pytest.mark.parametrize("name", AT_ZERO)
def test_on_a_bound_after_an_ordinary_start(name):
    g, slope, curvature = AT_ZERO[name]
    visited = []

    def f(x):
        visited.append(x[0])
        return g(x[0]) + x[1] ** 2

    differentiator = Differentiator(f, domain=Box(np.zeros(2), np.full(2, np.inf)))
    expand(f, [0.5, 1], differentiator)
    expansion = expand(f, [0, 2], differentiator)
    assert_allclose(expansion.gradient, [slope, 4], atol=1e-5)
    assert_allclose(expansion.product(np.array([1.0, 0])), [curvature, 0], atol=2e-3)
    assert min(visited) >= 0


@pytest.mark.parametrize("name", AT_ZERO)
def test_a_jacobian(name):
    g, slope, _ = AT_ZERO[name]

    def r(x):
        return np.array([1.0, 2.0, 3.0]) * g(x[0]) * x[1]

    x = np.array([0.0, 2.0])
    J = VectorDifferentiator(r).at(x, r(x)).jacobian()
    assert_allclose(J, np.outer([1, 2, 3], [2 * slope, g(0.0)]), atol=1e-6)


@given(st.lists(st.integers(-3, 3), min_size=1, max_size=8), st.integers(-3, 3))
def test_hubers_curvature_counts_the_residuals_within_its_threshold(y, centre):
    def f(x):
        size = abs(np.array(y) - x[0])
        inner = np.minimum(size, 1.5)
        return np.sum(inner * (size - inner / 2))

    assert expand(f, [centre]).matrix()[0, 0] == pytest.approx(np.sum(abs(np.array(y) - centre) < 1.5))


@pytest.mark.parametrize("n", [200, 300_000])
def test_a_large_hessian_stays_sparse(n):
    H = expand(lambda x: np.sum(np.maximum(x, 0) + np.log1p(np.exp(-abs(x)))), np.zeros(n)).matrix()
    assert sparse.issparse(H) and H.nnz == n
    assert_allclose(H.diagonal(), 1 / 4)


def test_a_true_kink_keeps_a_slope_between_its_sides_and_a_jump_its_own():
    assert expand(lambda x: abs(x[0]) + 3 * x[1], [0, 0]).gradient.tolist() == [0, 3]
    assert expand(lambda x: 5 + x[0] if x[0] == 0 else 2 * x[0], [0]).gradient.tolist() == [1]


def test_ties_that_last_cost_no_call_and_no_digit():
    t, calls = np.arange(3.0), []

    def f(x):
        calls.append(None)
        return np.sum(abs(x[0] * t) * x[0])

    assert expand(f, [2]).matrix().tolist() == [[6]]
    assert len(calls) == 2  # the plain call and the recording


def test_errors_at_a_tie_that_the_run_lands_on():
    y = np.array([4.0, 5, 5, 5, 6])

    def f(x):
        size = abs(y - x[0])
        return np.sum(np.where(size < 2, size * size.clip(0, 2) / 2, 2 * size - 2))

    for method in (None, "BFGS"):
        assert_allclose(trustopt.minimize(f, [4.5], method=method).standard_errors(), 5**-0.5, rtol=1e-6)


@pytest.mark.parametrize("name", ["if", "truth", "where", "mask", "band", "isclose"])
@pytest.mark.parametrize(("centre", "start"), [(0, 0.3), (0, -0.02), (1, 1.2)])
def test_errors_of_a_run_that_converges_to_a_special_point(name, centre, start):
    g, slope, curvature = AT_ZERO[name]

    def f(x):
        return np.sign(curvature) * (g(x[0] - centre) - slope * (x[0] - centre))

    result = trustopt.minimize(f, [start])
    assert result.success and abs(result.x[0] - centre) < 1e-3
    assert_allclose(result.standard_errors(), abs(curvature) ** -0.5, rtol=1e-3)


SAMPLE = np.array([0.2, 1.1, 1.7])
SHAPED = {
    "genextreme": lambda p: stats.genextreme.logpdf(SAMPLE, p[0], 0, p[1]).sum(),
    "pearson3": lambda p: stats.pearson3.logpdf(SAMPLE, p[0], 0, p[1]).sum(),
    "boxcox_llf": lambda p: stats.boxcox_llf(p[0], SAMPLE + p[1]),
}


@pytest.mark.parametrize("name", SHAPED)
@pytest.mark.parametrize("shape", [0, 0.2])
def test_scipys_formulas_at_a_shape_of_zero(name, shape):
    x = np.array([shape, 1.0])
    functions = trustopt.derivatives(SHAPED[name], x)
    assert_allclose(functions.jac(x), differences(SHAPED[name], x, 2e-3), atol=1e-4)
    assert functions.source == "replayed autograd"


def test_a_special_branch_does_not_speak_for_one_that_cannot_be_traced():
    with pytest.raises(Untraceable, match="airy"):
        expand(lambda x: special.airy(0.0)[0] if x[0] == 0 else special.airy(x[0])[0], [0])


@pytest.mark.parametrize("method", [None, "L-BFGS-B", "SLSQP"])
def test_a_shape_that_starts_at_zero_moves(method):
    sample = stats.genpareto.ppf((np.arange(200) + 0.5) / 200, 0.4)
    fit = trustopt.minimize(
        lambda p: -stats.genpareto.logpdf(sample, p[0], 0, p[1]).sum(),
        [0.0, 1.0],
        method=method,
        bounds=[(0, 2), (0.1, 9)],
    )
    assert_allclose(fit.x, stats.genpareto.fit(sample, floc=0)[::2], rtol=2e-3)


def test_a_running_product_builds_no_term_for_each_pair_of_rows():
    X = np.random.default_rng(0).normal(size=(128, 55)) / 100
    differentiator = Differentiator(lambda w: np.sum(np.cumprod(1 + X @ w) ** 2))
    expansion = differentiator.at(np.zeros(55), 128.0)
    sums = np.cumsum(X, 0)
    want = 4 * sums.T @ sums - 2 * (X.T * np.arange(128, 0, -1)) @ X
    assert_allclose(expansion.matrix(), want, atol=1e-12)
    assert expansion.terms is None
