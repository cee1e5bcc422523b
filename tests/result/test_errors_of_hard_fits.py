"""Errors and intervals where the matrix is large or singular, the loss is robust, or the profile is wild."""

import pickle
import tracemalloc

import numpy as np
import pytest
from functions import untraceable
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize as scipy_optimize
from scipy import sparse, stats
from scipy.optimize import OptimizeWarning

from trustopt import curve_fit, least_squares, minimize, optimize
from trustopt._result.uncertainty.factored import invert_by_factors

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning"),
]


def noise(seed, size):
    return np.random.default_rng(seed).normal(size=size)


@given(st.integers(1, 120), st.integers(0, 3), st.booleans(), st.integers(0, 99))
def test_the_diagonal_of_a_sparse_inverse(n, per_row, has_full_row, seed):
    rng = np.random.default_rng(seed)
    A = np.eye(n) + rng.integers(-1, 2, (n, n)) * (rng.random((n, n)) < per_row / n)
    H = A.T @ A + np.eye(n)
    if has_full_row:
        H[0, 1:] = H[1:, 0] = 1 / n
    H = H * np.outer(units := 10.0 ** rng.integers(-8, 9, n), units) if seed % 2 else H
    inverse = invert_by_factors(sparse.csr_array(H), 0.0, may_be_singular=True)
    if inverse is not None or np.linalg.eigvalsh(H / np.sqrt(np.outer(H.diagonal(), H.diagonal())))[0] > 0:
        root = np.sqrt(H.diagonal())
        want = np.linalg.inv(H / np.outer(root, root)).diagonal() / root**2
        np.testing.assert_allclose(inverse.diagonal(), want, rtol=1e-8)


def test_group_means_with_a_common_slope_need_no_dense_matrix():
    groups, t = 6000, np.array([0.0, 1.0, 2.0])
    Y = noise(0, (groups, 3)) + t
    result = least_squares(lambda p: (p[:-1, None] + p[-1] * t - Y).ravel(), np.zeros(groups + 1))
    tracemalloc.start()
    errors, most = result.standard_errors(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    variances = np.append(np.full(groups, 1 / 3 + 1 / (2 * groups)), 1 / (2 * groups))
    np.testing.assert_allclose(errors**2, variances * 2 * result.cost / (2 * groups - 1), rtol=1e-8)
    assert most < 2e7


@pytest.mark.parametrize("groups", [5, 400, 2500])
@pytest.mark.parametrize("is_fit", [False, True])
def test_an_intercept_beside_group_means_is_not_determined_at_any_size(groups, is_fit):
    t = np.array([-1.0, 0.0, 1.0])
    Y = noise(0, (groups, 3))

    def residuals(p):
        return (p[2:, None] + p[1] + p[0] * t - Y).ravel()

    start = np.zeros(groups + 2)
    result = (
        least_squares(residuals, start)
        if is_fit
        else minimize(lambda p: np.sum(residuals(p) ** 2) / 2, start)
    )
    with pytest.warns(OptimizeWarning, match="do not determine"):
        errors = result.standard_errors()
    variance = 2 * result.cost / (2 * groups - 1) if is_fit else 1
    assert errors[0] == pytest.approx(np.sqrt(variance / (2 * groups))) and np.isinf(errors[1:]).all()
    assert np.isinf(result.hess_inv.diagonal()[1:]).all()


def test_errors_beyond_the_limit_are_refused_before_any_product():
    n, products = 9000, []
    result = minimize(
        lambda x: x @ x / 2, np.ones(n), jac=lambda x: x, hessp=lambda x, v: products.append(1) or v
    )
    products.clear()
    with pytest.raises(ValueError, match="limit is n = 8000"):
        result.standard_errors()
    assert not products


@pytest.mark.parametrize("solve", [minimize, optimize.minimize])
@pytest.mark.parametrize("wrap", [lambda f: f, untraceable])
@pytest.mark.parametrize("bounds", [None, [(-9, 9)] * 3])
def test_hess_inv_is_infinite_where_f_is_flat(solve, wrap, bounds):
    result = solve(
        wrap(lambda x: (x[0] - 3 * x[1] - 1) ** 2 + 2 * (x[2] - 1) ** 2), np.ones(3), bounds=bounds
    )
    np.testing.assert_allclose(np.diag(result.hess_inv), [np.inf, np.inf, 0.25], rtol=1e-4)


def test_star_is_never_a_product_that_looks_like_an_arrays():
    H, v = np.array([[2.0, 1.0], [1.0, 3.0]]), np.array([1.0, 2.0])
    inverse, exact = minimize(lambda x: x @ H @ x / 2, v).hess_inv, np.linalg.inv(H)
    for ambiguous in lambda: inverse * v, lambda: H * inverse, lambda: inverse.T * H, lambda: inverse**2:
        with pytest.raises(TypeError, match="Use @"):
            ambiguous()
    for got, want in (
        (inverse @ H, np.eye(2)),
        (v @ inverse, v @ exact),
        (np.float64(2) * inverse / 4, exact / 2),
    ):
        np.testing.assert_allclose(got, want, atol=1e-12)
    like_scipys = optimize.minimize(lambda x: x @ H @ x / 2, v, bounds=[(-9, 9)] * 2)
    for result in like_scipys, pickle.loads(pickle.dumps(like_scipys)):
        np.testing.assert_allclose(result.hess_inv * v, exact @ v)


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_a_heavy_row_does_not_hide_the_others(unit):
    t = np.arange(1.0, 9.0)
    J = np.column_stack([np.ones(8), t * unit, t**2]) * np.where(t == 2, 1e15, 1.0)[:, None]
    result = least_squares(lambda p: J @ p, np.zeros(3), jac=lambda p: J)
    reduced = np.column_stack([(t - 2) * unit, t**2 - 4])
    np.testing.assert_allclose(result.hess_inv[1:, 1:], np.linalg.inv(reduced.T @ reduced), rtol=1e-8)


@pytest.mark.parametrize("level", [0.0, 1e-7, 5.0, 1e9])
@pytest.mark.parametrize("method", [None, "lm"])
def test_constant_data_have_no_rate_of_decay(level, method):
    t = np.linspace(0, 5, 20)
    start, keywords = [level or 1.0, 1.0, 0.0], {"method": method} if method else {}
    result = least_squares(lambda p: p[0] * np.exp(-p[1] * t) + p[2] - level, start, **keywords)
    with pytest.warns(OptimizeWarning):
        assert not result.standard_errors()[1] < 1


def test_exact_data_still_determine_an_offset_of_0():
    t = np.linspace(0, 5, 20)
    pcov = curve_fit(lambda t, a, k, c: a * np.exp(-k * t) + c, t, 3e13 * np.exp(-t), [1e13, 2, 1])[1]
    assert np.isfinite(pcov).all()


class TestScaleOfARobustLoss:
    t = np.linspace(0, 1, 60)

    def fit(self, seed, loss, **keywords):
        y = 50 * noise(seed, 60)
        return least_squares(lambda p: p[0] * self.t + p[1] - y, [1.0, 1.0], loss=loss, **keywords)

    @pytest.mark.parametrize("loss", ["huber", "soft_l1"])
    def test_a_convex_loss_has_the_errors_of_least_absolute_deviations(self, loss):
        A = np.column_stack([self.t, np.ones(60)])
        want = 50 * np.sqrt(np.pi / 2 * np.linalg.inv(A.T @ A).diagonal())
        errors = [self.fit(seed, loss).standard_errors() for seed in range(12)]
        np.testing.assert_allclose(np.median(errors, axis=0), want, rtol=0.2)

    @pytest.mark.parametrize("keywords", [{"loss": "cauchy"}, {"loss": "arctan", "method": "trf"}])
    @pytest.mark.filterwarnings("ignore:The run did not succeed")
    def test_any_other_refuses(self, keywords):
        result = self.fit(0, **keywords)
        for fit in result, pickle.loads(pickle.dumps(result)):
            with pytest.warns(OptimizeWarning, match="f_scale"):
                assert np.isnan(fit.standard_errors()).all()
        with pytest.raises(ValueError, match="f_scale"):
            result.confidence_intervals()


@pytest.mark.parametrize(("shift", "seed"), [(0.0, 1), (500.0, 3)])
def test_a_profile_ends_before_a_pole(shift, seed):
    s = np.arange(1.0, 10.0)
    y = 20 * s / (50 + s) + 0.2 * noise(seed, 9)

    def squares(K):
        shape = s / (K + s)
        return y @ y - (shape @ y) ** 2 / (shape @ shape)

    result = least_squares(lambda p: p[0] * s / (p[1] - shift + s) - y, [10.0, 20.0 + shift])
    allowed = 2 * result.cost * (1 + stats.t.ppf(0.975, 7) ** 2 / 7)
    want = scipy_optimize.brentq(lambda K: squares(K) - allowed, 0.1, result.x[1] - shift)
    assert result.confidence_intervals()[0][1] - shift == pytest.approx(want, rel=1e-4)


def test_two_decays_that_can_merge_have_unbounded_amplitudes_and_share_one_interval():
    t = np.linspace(0.2, 8, 40)
    y = 4 * np.exp(-t / 1.5) - 6 * np.exp(-t / 5) + 0.25 * noise(110, 40)
    result = least_squares(lambda p: p[0] * np.exp(-t / p[2]) + p[1] * np.exp(-t / p[3]) - y, [4, -6, 1.5, 5])
    low, high = result.confidence_intervals()
    assert high[0] == np.inf and low[1] == -np.inf
    np.testing.assert_allclose([low[2], high[2]], [low[3], high[3]], rtol=1e-4)
