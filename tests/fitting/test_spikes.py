"""Data whose only feature is one point, so that a peak's tails underflow."""

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning

from trustopt.optimize import curve_fit


def test_a_peak_through_one_point_has_no_errors():
    t = np.linspace(0, 10, 21)
    y = (t == 5) + np.random.default_rng(0).normal(0, 0.01, t.size)

    def peak(t, height, centre, width):
        return height * np.exp(-(((t - centre) / width) ** 2))

    with pytest.warns(OptimizeWarning):
        best, covariance = curve_fit(peak, t, y, [1, 5.2, 1])
    assert peak(5.0, *best) == pytest.approx(y[10])
    assert np.isinf(covariance.diagonal()).all()
