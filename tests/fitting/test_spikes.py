"""Data whose only feature is one point, so that a peak's tails underflow."""

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning

from trustopt.optimize import curve_fit, least_squares, minimize


def test_a_peak_through_one_point_has_no_errors():
    t = np.linspace(0, 10, 21)
    y = (t == 5) + np.random.default_rng(0).normal(0, 0.01, t.size)

    def peak(t, height, centre, width):
        return height * np.exp(-(((t - centre) / width) ** 2))

    with pytest.warns(OptimizeWarning):
        best, covariance = curve_fit(peak, t, y, [1, 5.2, 1])
    assert peak(5.0, *best) == pytest.approx(y[10])
    assert np.isinf(covariance.diagonal()).all()


@pytest.mark.parametrize("offset", [0, 5000])
@pytest.mark.parametrize("start", [(1, 3.03, 0.1), (20, -0.96, 0.03), (5, 4.2, 0.15)])
@pytest.mark.parametrize("as_a_sum", [False, True])
def test_a_peak_that_touches_one_point_is_widened(offset, start, as_a_sum):
    t, shift = offset + np.arange(-30.0, 30), np.array([0, offset, 0])

    def residuals(p):
        return p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2) / 2) - 20 * np.exp(-((t - offset - 2) ** 2) / 50)

    if as_a_sum:
        result = minimize(lambda p: np.sum(residuals(p) ** 2), start + shift)
    else:
        result = least_squares(residuals, start + shift)
    assert result.success
    assert np.abs(result.x - shift) == pytest.approx([20, 2, 5], rel=1e-3)
