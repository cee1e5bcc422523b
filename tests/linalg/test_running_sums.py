"""Sparse factors of the dense Hessians of running sums."""

import numpy as np
import pytest
from scipy import optimize

from trustopt import Bounds, iterate, minimize
from trustopt._linalg.compressed import compress
from trustopt._linalg.face import OnFace
from trustopt._linalg.factorization import Factorizer

N = 600
T = np.linspace(0, 1, N)


def steered(x):
    speed, heading = 1 + np.cumsum(x[: N // 2]) / N, np.cumsum(x[N // 2 :]) / N
    east, north = np.cumsum(speed * np.cos(heading)) / N, np.cumsum(speed * np.sin(heading)) / N
    return np.sum((east - T[: N // 2]) ** 2 + north**2) + 0.1 * np.sum(x**2)


FUNCTIONS = {
    "single": lambda x: np.sum(np.cosh(np.cumsum(x) / 9 - T)),
    "double": lambda x: np.sum((np.cumsum(np.cumsum(x)) / N - T) ** 2) + 1e-3 * np.sum(x**2),
    "reversed": lambda x: np.sum(np.cumsum(np.exp(x)[::-1]) ** 2) + np.sum(np.diff(x) ** 2),
    "only a part is used": lambda x: np.sum(np.cumsum(x)[:100] ** 2) + np.sum(np.cumsum(x**2)),
    "down columns": lambda x: np.sum(np.cumsum(x.reshape(-1, 4), 0).sum(1) ** 2) + np.sum(x**2),
    "along rows": lambda x: np.sum([[1e-6], [1], [1e6]] * np.cumsum(x.reshape(3, -1), 1) ** 2),
    "both axes": lambda x: np.sum(np.cumsum(np.cumsum(x.reshape(20, 30), 0), 1) ** 2) + np.sum(x**2),
    "a shared parameter": lambda x: np.sum(np.cumsum(x[1:] - x[0]) ** 2) + np.sum(x**2),
    "a product": lambda x: np.sum(np.cumprod(1 + x / 9) ** 2) + 1e3 * np.sum(x**2),
    "nested": steered,
}


def hessian_of(function):
    return next(iterate(function, np.random.default_rng(0).normal(0, 0.1, N))).point.H


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(("unit", "held"), [(1.0, 0.0), (1e-40, 0.6)])
def test_the_factors_solve_with_the_hessian_to_a_few_digits(name, unit, held):
    H, rng = hessian_of(lambda x: unit * FUNCTIONS[name](x)), np.random.default_rng(1)
    H = OnFace(H, rng.random(N) < held, np.full(N, unit))
    assert H.extended.matrix.nnz < 100 * N
    solve = compress(H, np.ones(N), Factorizer()).factor(0.0).solve
    for v in rng.normal(size=N), np.ones(N):
        error = solve(H @ v) - v
        assert error @ (H @ error) < 1e-4 * (v @ (H @ v))


def test_an_indefinite_hessian_has_no_factors_until_it_is_shifted():
    pencil = compress(hessian_of(lambda x: np.sum(np.cumsum(x) ** 2 - x**2)), np.ones(N), Factorizer())
    # The least eigenvalue of the first term is 1/2, and the second takes 2 from it.
    assert pencil.factor(1.4) is None and pencil.factor(1.6) is not None


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.sum(np.diff(x) ** 4),
        lambda x: np.sum(np.cumsum(x) ** 2) + np.sum(x) ** 2,
        lambda x: np.sum(np.cumsum(np.cos(np.outer(T, np.arange(N))) @ x) ** 2),
        lambda x: np.sum(np.cumsum(np.sort(x)) ** 2),
    ],
)
def test_there_is_no_extended_form_without_sums_or_beside_dense_terms(function):
    assert hessian_of(function).extended is None


def test_a_long_product_keeps_its_derivatives_when_factors_reach_0_or_change_sign():
    wanted = np.ones(N)
    wanted[[200, 400]] = -0.5, 0.0
    result = minimize(
        lambda x: np.sum((x - wanted) ** 2) + 1e-4 * np.sum((np.cumprod(x) - np.cumprod(wanted)) ** 2),
        np.ones(N),
    )
    assert result.success
    np.testing.assert_allclose(result.x, wanted, atol=1e-7)


def test_several_monotone_fits_at_once_agree_with_pooling():
    rng, length, series = np.random.default_rng(3), 1200, 10
    data = 5 + np.sqrt(np.linspace(0, 9, length)) + rng.normal(0, 0.3, (series, length))
    result = minimize(
        lambda x: np.sum((np.cumsum(x.reshape(series, length), axis=1) - data) ** 2),
        np.full(data.size, 0.01),
        bounds=Bounds(0, np.inf),
    )
    assert result.success and result.nhev < 1500
    pooled = [optimize.isotonic_regression(row).x for row in data]
    np.testing.assert_allclose(np.cumsum(result.x.reshape(series, length), axis=1), pooled, atol=1e-6)


def test_a_convex_fit_is_solved_though_its_hessian_is_singular_to_rounding():
    """The answer is checked by the conditions for a minimum, with the gradient written out."""
    n = 12_000
    data = np.expm1(np.linspace(0, 2, n)) + np.random.default_rng(5).normal(0, 0.1, n)
    result = minimize(
        lambda x: np.sum((np.cumsum(np.cumsum(x)) / n - data) ** 2),
        np.full(n, 1e-3),
        bounds=Bounds(0, np.inf),
    )
    misfit = np.cumsum(np.cumsum(result.x)) / n - data
    gradient = 2 * np.cumsum(np.cumsum(misfit[::-1]))[::-1] / n
    assert gradient.min() > -1e-4 and np.abs(gradient * result.x).sum() < 1e-4
