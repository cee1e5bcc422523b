"""Curves with no start whose features are narrow, and models with kinks."""

import numpy as np
import pytest
from scipy import optimize

from trustopt import curve_fit


def dip(x, level, depth, centre, width):
    return level * (1 - depth / (1 + ((x - centre) / width) ** 2))


def two_peaks(x, a, c, w, b, d, v):
    return a * np.exp(-(((x - c) / w) ** 2)) + b * np.exp(-(((x - d) / v) ** 2))


def black_body(wavelength, scale, temperature):
    return scale / wavelength**5 / np.expm1(1.4388e-2 / (wavelength * temperature))


@pytest.mark.parametrize(
    "model, x, truth, noise",
    [
        (dip, np.linspace(2.8e9, 2.95e9, 400), [1e5, 0.07, 2.9266e9, 1.6e6], 300),
        (two_peaks, np.linspace(500, 600, 150), [5, 517, 1, 3, 566, 1.5], 0.1),
        (black_body, np.linspace(3e-7, 2e-6, 50), [1e-28, 3400], 1),
    ],
)
def test_the_search_finds_what_a_start_at_the_truth_does(model, x, truth, noise):
    y = model(x, *truth) + np.random.default_rng(0).normal(0, noise, x.size)
    expected = optimize.curve_fit(model, x, y, truth)[0]
    assert model(x, *curve_fit(model, x, y)[0]) == pytest.approx(model(x, *expected), abs=noise / 100)


@pytest.mark.filterwarnings("ignore:Covariance")
@pytest.mark.parametrize("seed", range(3))
def test_a_spike_is_not_passed_over_for_a_fit_to_the_noise(seed):
    x = np.linspace(0, 10, 21)
    y = 5 * (x == 8.5) + np.random.default_rng(seed).normal(0, 0.05, x.size)
    try:
        found = curve_fit(lambda x, a, c, w: a * np.exp(-(((x - c) / w) ** 2)), x, y)[0]
    except RuntimeError as error:
        found = error.result.x
    assert found[1] == pytest.approx(8.5, abs=0.5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(10))
def test_a_break_is_fitted_even_where_it_lies_on_a_point(seed):
    x = np.linspace(0, 10, 25)
    y = 1 + np.maximum(x - 5, 0) + np.random.default_rng(seed).normal(0, 0.5, x.size)

    def squares(knee):
        return np.linalg.lstsq(np.column_stack((np.ones(x.size), np.maximum(x - knee, 0))), y)[1][0]

    found, _, details, *_ = curve_fit(
        lambda x, a, b, knee: a + b * np.maximum(x - knee, 0), x, y, [1, 1, 4.9], full_output=True
    )
    least = min(map(squares, found[2] + np.linspace(-0.05, 0.05, 101)))
    assert details["result"].success
    assert 2 * details["result"].cost <= least * (1 + 1e-4)
