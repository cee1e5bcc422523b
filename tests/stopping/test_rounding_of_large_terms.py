"""Problems in which terms cancel, so that rounding hides the way on, or makes minima of its own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from trustopt import curve_fit, least_squares, minimize

TIMES = np.linspace(0, 4, 25)


def saturation(t, a, k):
    return a * (1 - np.exp(-k * t))


@pytest.mark.parametrize("seed", [0, 1])
def test_a_black_box_cubic_in_julian_dates_is_right_or_fails(seed):
    u = np.linspace(-1, 1, 30)
    y = np.polyval([1.5, 2, -1, 3], u) + 0.05 * np.random.default_rng(seed).normal(size=u.size)
    least = np.sum((np.polyval(np.polyfit(u, y, 3), u) - y) ** 2)
    dates = 2459000 + 400 * u
    result = minimize(lambda p: np.sum((np.polyval(p, dates) - y) ** 2), np.full(4, seed), jac="2-point")
    assert not result.success or result.fun < 1.1 * least


@pytest.mark.parametrize("unit", [1e-6, 1.0])
@pytest.mark.parametrize("residual", [lambda z: (1 + z) - 1, lambda z: np.exp(z) - 1 - 1e-12])
def test_residuals_that_cancel_keep_their_jacobian(residual, unit):
    result = least_squares(lambda x: residual(x / unit), [0.0, 0.0], jac="2-point")
    assert result.success
    assert_allclose(result.jac * unit, np.eye(2), atol=1e-2)


@pytest.mark.parametrize("bend", [0.0, 0.01])
def test_a_saturation_that_straight_data_never_reach_runs_off(bend):
    y = 3 * TIMES + bend * (TIMES**2 + np.random.default_rng(3).normal(size=TIMES.size))
    with pytest.raises(RuntimeError, match="runs off"):
        curve_fit(saturation, TIMES, y, bounds=(0, np.inf))


@pytest.mark.parametrize("k", [1e-2, 1e-4])
def test_a_slight_saturation_is_found(k):
    found, _ = curve_fit(saturation, TIMES, -3 / k * np.expm1(-k * TIMES), bounds=(0, np.inf))
    assert_allclose(found, [3 / k, k], rtol=1e-3)


def test_a_factor_whose_partner_is_zero_is_not_scanned_between_its_bounds():
    tried = []

    def fun(x):
        tried.append(x[1])
        return x[0] * (1 + x[1])

    derivatives = {"jac": lambda x: [1 + x[1], x[0]], "hess": lambda x: [[0.0, 1], [1, 0]]}
    result = minimize(fun, [0.0, 5.0], bounds=[(0, 10)] * 2, **derivatives)
    assert result.success and result.fun == 0
    assert len({x for x in tried if 5.5 < x < 9.4}) < 3


@pytest.mark.parametrize("offset", [0.0, 0.3, 1e4])
def test_a_narrow_peak_far_from_the_default_start_has_not_run_off(offset):
    def peak(x, height, centre, width, base):
        return height * np.exp(-(((x - centre) / width) ** 2)) + base

    x = np.linspace(640, 670, 90)
    found, _ = curve_fit(peak, x, peak(x, 200, 656, 1.5, offset))
    assert_allclose(peak(x, *found), peak(x, 200, 656, 1.5, offset), atol=1e-4)


def test_a_fit_of_power_sums_ends_at_the_rounding_of_its_residuals():
    """Six of the ten numbers tend to 0, where the Jacobian is singular."""
    powers = np.arange(1, 11)[:, None]
    sums = np.sum(np.array([1.0, 2, 3, 2]) ** powers, axis=1)
    for start in np.random.default_rng(0).normal(2, 0.04, (4, 10)):
        result = least_squares(lambda x: np.sum(x**powers, axis=1) - sums, start, jac="2-point")
        assert result.cost < 1e-17 and result.nit < 1000
