"""Finite differences where they are hardest: on dates, at zeros, under noise, and with many variables."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import trustopt

JULIAN_DATE = 2_459_000.0
BLACK_BOX = {"jac": "2-point"}


def peak_megabytes(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def trend(degree, days):
    """Residuals of a polynomial in raw dates, and the least cost and top error from centred ones."""
    phase = np.linspace(-1, 1, 30)
    y = 5 + phase + phase**degree + 0.05 * np.random.default_rng(degree).normal(size=phase.size)
    V = np.vander(phase, degree + 1)
    error = np.sqrt(np.linalg.inv(V.T @ V)[0, 0]) / days**degree
    return lambda p: np.polyval(p, JULIAN_DATE + days * phase) - y, np.linalg.lstsq(V, y)[1][0] / 2, error


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize(("degree", "days"), [(1, 0.5), (1, 50), (2, 40), (2, 200)])
def test_a_polynomial_in_dates_is_fitted_with_its_errors(degree, days, start):
    residuals, cost, error = trend(degree, days)
    result = trustopt.least_squares(residuals, np.full(degree + 1, start), **BLACK_BOX)
    assert result.success
    assert result.cost == pytest.approx(cost, rel=1e-4)
    scatter = np.sqrt(2 * cost / (30 - degree - 1))
    assert result.standard_errors()[0] == pytest.approx(error * scatter, rel=0.02)


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize(("degree", "days"), [(1, 0.5), (1, 50), (2, 40), (2, 200)])
def test_minimize_never_succeeds_short_of_a_polynomial_in_dates(degree, days, start):
    residuals, cost, _ = trend(degree, days)
    result = trustopt.minimize(
        lambda p: np.sum(residuals(p) ** 2) / 2, np.full(degree + 1, start), **BLACK_BOX
    )
    assert result.success or degree == 2
    assert not result.success or result.fun == pytest.approx(cost, rel=1e-3)


@pytest.mark.parametrize("shape", [lambda u: 1 / np.cosh(u), np.arctan, np.cos])
@pytest.mark.parametrize("width", [0.01, 3.0])
def test_a_brief_event_is_found_on_its_date(shape, width):
    t = JULIAN_DATE + width * np.linspace(-4, 4, 60)
    y = 3 * shape((t - JULIAN_DATE) / width)
    start = [2.0, JULIAN_DATE + 0.3 * width, 1.1 * width]
    result = trustopt.least_squares(lambda p: p[0] * shape((t - p[1]) / p[2]) - y, start, **BLACK_BOX)
    assert result.success
    assert_allclose((result.x - [0, JULIAN_DATE, 0]) / [3, width, width], [1, 0, 1], atol=1e-4)


@pytest.mark.parametrize("start", [0.0, 0.7])
@pytest.mark.parametrize("unit", [1.0, 1e4])
@pytest.mark.parametrize(
    "term", [lambda u: 1 - np.cos(u), lambda u: np.hypot(1, u) - 1, lambda u: np.exp(-u) + u - 1]
)
def test_terms_that_cancel_at_a_minimum_of_zero(term, unit, start):
    result = trustopt.minimize(lambda x: np.sum(term(x / unit)), np.full(3, start * unit), **BLACK_BOX)
    assert result.success
    assert_allclose(result.x / unit, 0, atol=1e-5)
    assert_allclose(result.standard_errors(), unit, rtol=0.02)


@pytest.mark.parametrize("start", [0.0, 0.5])
def test_residuals_that_cancel_at_zero_keep_their_jacobian(start):
    result = trustopt.least_squares(lambda x: np.log(1 + x), np.full(2, start), **BLACK_BOX)
    assert result.success
    assert_allclose(result.jac, np.eye(2), atol=1e-3)


@pytest.mark.parametrize("digits", [5, 7, 9])
def test_errors_of_a_function_that_is_read_from_a_printout(digits):
    H = np.array([[40.0, 18.0], [18.0, 10.0]])

    def printed(x):
        d = x - [1, 2]
        return round(3 + d @ H @ d / 2 + d[0] ** 4, digits)

    result = trustopt.minimize(printed, [2.0, 1.0], **BLACK_BOX)
    assert_allclose(result.standard_errors(), np.sqrt(np.diag(np.linalg.inv(H))), rtol=0.05)


def test_a_product_of_parameters_leaves_the_others_their_errors():
    result = trustopt.minimize(
        lambda x: 1 + (x[0] * x[1] - 2) ** 2 + 2 * (x[2] - 1) ** 2, [1.0, 3, 0], **BLACK_BOX
    )
    with pytest.warns(Warning, match="determine"):
        assert_allclose(result.standard_errors(), [np.inf, np.inf, 0.5], rtol=0.02)


def test_a_relative_step_is_lengthened_for_a_parameter_that_ends_at_zero():
    t = np.linspace(-2, 2, 20)
    result = trustopt.least_squares(lambda p: np.exp(p[0] * t + p[1]) - np.exp(t), [0.5, 0.5], diff_step=1e-6)
    assert result.success
    assert_allclose(result.jac, np.c_[t, np.ones(20)] * np.exp(t)[:, None], rtol=1e-4)


@pytest.mark.parametrize("parallel", [False, True])
def test_a_gradient_never_holds_all_its_points(parallel):
    n = 3500  # All the points of one central gradient would take 200 MB.
    with ThreadPoolExecutor(1) as pool:
        options = {"maxfev": 2 * n + 1, "workers": pool.map if parallel else None}
        result, peak = peak_megabytes(
            lambda: trustopt.minimize(lambda x: x @ x, np.ones(n), options=options, **BLACK_BOX)
        )
    assert result.nfev == 2 * n + 1
    assert peak < 60


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, 1)])
def test_a_wide_jacobian_is_never_squared(bounds):
    A = np.random.default_rng(3).normal(size=(6, 5000))
    result, peak = peak_megabytes(
        lambda: trustopt.least_squares(lambda x: A @ x - 1, np.zeros(5000), bounds=bounds)
    )
    assert result.success
    assert_allclose(A @ result.x, 1)
    assert peak < 20
