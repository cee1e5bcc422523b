"""Intervals of two exponentials, against a search over a grid of rates with the heights solved for."""

import numpy as np
import pytest
from scipy import stats

import trustopt

T = np.linspace(0, 6, 40)


def curve(p):
    return p[0] * np.exp(-p[1] * T) + p[2] * np.exp(-p[3] * T)


def fitted(noise, seed):
    """The fit, and the least sum of squares with one rate held, over its value at an end of an interval."""
    y = curve([2, 0.9, 2, 1.8]) + noise * np.random.default_rng(seed).normal(size=T.size)
    fit = trustopt.least_squares(lambda p: curve(p) - y, [2, 0.9, 2, 1.8])

    def profile(rate):
        bases = (np.exp(-np.outer(T, [rate, other])) for other in np.geomspace(0.1, 20, 1000))
        least = min(np.linalg.lstsq(basis, y)[1][0] for basis in bases)
        return least / (2 * fit.cost * (1 + stats.t.ppf(0.975, 36) ** 2 / 36))

    return fit, profile


def test_an_interval_goes_on_where_the_rates_have_passed_through_each_other():
    fit, profile = fitted(0.1, 4)
    assert all(profile(rate) < 1 for rate in (1.1, 1.3, 1.6, 3, 10, 1e3))
    assert fit.confidence_intervals(parameters=1)[1] == np.inf


def test_an_interval_ends_at_a_gap_between_the_two_rates():
    fit, profile = fitted(0.05, 2)
    (low,), _ = fit.confidence_intervals(parameters=3)
    assert profile(1.0) < 1 < profile(1.25) and low > 1.25
    assert profile(low) == pytest.approx(1, abs=1e-3)
