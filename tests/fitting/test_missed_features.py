"""Curves with no start whose feature is weak beside the rest, against fits that start at the truth."""

import numpy as np
import pytest
from scipy import optimize

from trustopt import curve_fit, curve_fit_many


def bell(x, centre, width):
    return np.exp(-(((x - centre) / width) ** 2) / 2)


def resonance(x, level, depth, centre, width):
    return level * (1 - depth / (1 + ((x - centre) / width) ** 2))


def line_on_a_slope(x, offset, slope, depth, centre, width):
    return offset + slope * x - depth * bell(x, centre, width)


def orbit(t, amplitude, period, phase, mean):
    return amplitude * np.sin(2 * np.pi * t / period + phase) + mean


def two_waves(t, a, w, p, b, v, q):
    return a * np.sin(w * t + p) + b * np.sin(v * t + q)


class Unphysical(Exception):
    pass


def fussy_peak(x, height, centre, width):
    if width <= 0:
        raise Unphysical
    return height * bell(x, centre, width)


NIGHTS = np.sort(np.random.default_rng(0).uniform(0, 300, 60))


@pytest.mark.parametrize(
    "model, x, truth, noise",
    [
        (resonance, np.linspace(2.8e9, 2.95e9, 200), [1e5, 0.012, 2.88e9, 3e6], 300),
        (line_on_a_slope, np.linspace(400, 700, 200), [10, 0.02, 0.4, 640, 3], 0.1),
        (orbit, NIGHTS, [1, 7.3, 2, 3], 0.2),
        (two_waves, np.linspace(0, 20, 200), [1, 2.2, 1, 0.5, 9.1, 4], 0.2),
        (fussy_peak, np.linspace(500, 600, 100), [3, 560, 4], 0.1),
    ],
)
def test_the_search_finds_what_a_start_at_the_truth_does(model, x, truth, noise):
    y = model(x, *truth) + np.random.default_rng(1).normal(0, noise, x.size)
    expected = optimize.curve_fit(model, x, y, truth)[0]
    assert model(x, *curve_fit(model, x, y)[0]) == pytest.approx(model(x, *expected), abs=noise / 50)


def test_an_outlier_starts_no_search():
    x = np.linspace(0, 5, 200)
    y = 2 * np.exp(-x) + np.random.default_rng(0).normal(0, 0.02, x.size) + 0.2 * (np.arange(200) == 120)
    calls = [
        curve_fit(lambda x, a, k, c: a * np.exp(-k * x) + c, x, y, p0, full_output=True)[2]["nfev"]
        for p0 in (None, [1, 1, 1])
    ]
    assert calls[0] <= calls[1] + 5


def test_a_weak_trend_under_a_sharp_loss_is_not_given_up_as_noise():
    x = np.linspace(0, 1, 80)
    rows = 1 + x + np.random.default_rng(5).normal(size=(12, 80))
    fits = curve_fit_many(lambda x, a, b: a * x + b, x, rows, [1, 1], loss="huber", f_scale=1e-3)
    assert fits.success.all()
    A = np.column_stack((x, np.ones(80), np.eye(80), -np.eye(80)))
    for y, (a, b) in zip(rows, fits.x):  # The least absolute deviations, by a linear program.
        least = optimize.linprog([0, 0] + [1] * 160, None, None, A, y, [(None, None)] * 2 + [(0, None)] * 160)
        assert np.abs(a * x + b - y).sum() == pytest.approx(least.fun, abs=0.01)
