"""The start of `curve_fit`: by name, and by a search that must not end at an alias or on a plateau."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from trustopt import curve_fit
from trustopt._fitting import waves

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning"),
]


def noise(size, n):
    return np.random.default_rng(8).normal(0, size, n)


def line_shape(x, area, centre, width):
    return area / width / (1 + ((x - centre) / width) ** 2)


WAVES = {
    "angular": (lambda t, a, w, phase: a * np.cos(w * t + phase), lambda w: w),
    "hertz": (lambda t, a, f, phase: a * np.cos(2 * np.pi * f * t + phase), lambda w: w / (2 * np.pi)),
    "period": (lambda t, a, T, phase: a * np.cos(2 * np.pi * t / T + phase), lambda w: 2 * np.pi / w),
}


@pytest.mark.parametrize(("step", "cycles"), [(1, 1.2), (1, 21.7), (24, 3.4)])
@pytest.mark.parametrize("name", WAVES)
def test_a_wave_gets_its_lowest_frequency(name, step, cycles):
    model, written = WAVES[name]
    t, truth = step * np.arange(64.0), written(2 * np.pi * cycles / (64 * step))
    popt, _ = curve_fit(model, t, model(t, 2, truth, 0.6) + noise(0.1, 64))
    assert abs(popt[1]) == pytest.approx(truth, rel=0.02)


@pytest.mark.parametrize("w", [0.3, 2.9, 2 * np.pi - 0.3, 2 * np.pi + 2, 40 * np.pi + 0.3])
def test_an_alias_is_a_wave_above_nyquists_frequency(w):
    assert waves.is_alias(lambda t: np.sin(w * t + 1), np.arange(50.0), 1.0) == (w > np.pi)


def test_uneven_times_have_no_alias():
    assert waves.grid_step(np.random.default_rng(0).uniform(0, 50, 50)) is None
    assert waves.grid_step(np.delete(0.25 * np.arange(50), [3, 4, 20])) == pytest.approx(0.25)


U = np.linspace(0.1, 1, 12)
RUNAWAYS = {
    "lifetime": (lambda t, a, lifetime: a * np.exp(-((t / lifetime) ** 2)), 2 + U + noise(0.02, 12)),
    "top|half": (lambda t, top, half: top * t / (half**2 + t), U + U**2),
    "top|middle": (lambda t, top, k, middle: top * special.expit(k * (t - middle)), np.exp(2 * U**2)),
}


@pytest.mark.parametrize(
    ("names", "keywords"),
    [
        ("lifetime", {}),
        ("lifetime", {"p0": [2, 1], "bounds": (0, np.inf)}),
        ("top|half", {"p0": [2, 1], "method": "trf"}),
        ("top|middle", {"p0": [9, 1, 1]}),
    ],
)
def test_a_parameter_that_runs_off_is_no_success(names, keywords):
    model, y = RUNAWAYS[names]
    with pytest.raises(RuntimeError, match=f"plateau: ({names}) ") as caught:
        curve_fit(model, U, y, **keywords)
    best = caught.value.result
    assert not best.success and "x[" not in str(caught.value)
    assert best.cost == pytest.approx(np.sum((model(U, *best.x) - y) ** 2) / 2)


def test_a_redundant_parameter_has_not_run_off():
    days = 2.46e6 + np.arange(12)
    y = 0.5 * np.arange(12) + noise(0.1, 12)
    with pytest.warns(UserWarning, match="could not be estimated"):
        popt, _ = curve_fit(lambda t, a, t0, b: a * (t - t0) + b, days, y, method="lm")
    assert popt[0] == pytest.approx(np.polyfit(np.arange(12), y, 1)[0], rel=1e-4)


X = np.linspace(400, 430, 60)
Y = line_shape(X, 50, 412, 2)


@pytest.mark.parametrize("objects", [lambda c, w: w <= 0, lambda c, w: not (400 < c < 430 and w > 0)])
def test_the_search_survives_a_model_that_objects(objects):
    def strict(x, area, centre, width):
        assert not objects(centre, width)
        return line_shape(x, area, centre, width)

    assert_allclose(curve_fit(strict, X, Y)[0], [50, 412, 2], rtol=1e-6)


def test_an_error_of_the_model_is_raised_if_no_start_avoids_it_or_p0_meets_it():
    def broken(x, a, b):
        raise ValueError("no table")

    for p0 in None, [1, 2]:
        with pytest.raises(ValueError, match="no table"):
            curve_fit(broken, X, Y, p0)


def test_the_last_call_of_the_model_is_at_the_answer():
    calls = []

    def model(x, area, centre, width):
        calls.append((x, [float(area), float(centre), float(width)]))
        return line_shape(x, *calls[-1][1])

    popt, _ = curve_fit(model, X, Y + noise(0.1, 60), jac="2-point")
    assert_allclose(calls[-1][0], X)
    assert calls[-1][1] == popt.tolist()


def test_the_search_never_switches_warnings_off():
    heard = []

    def model(x, area, centre, width):
        heard.append(warnings.filters.count(("ignore", None, Warning, None, 0)))
        return area * np.exp(-(((x - centre) / width) ** 2))

    curve_fit(model, X, model(X, 5, 412, 3) + noise(0.1, 60))
    assert len(heard) > 100 and not any(heard)


def test_a_good_fit_is_not_searched_though_a_parameter_is_redundant():
    calls = []

    def model(x, gain, efficiency, rate):
        calls.append(None)
        return gain * efficiency * np.exp(-rate * x)

    with pytest.warns(UserWarning, match="determine gain, efficiency"):
        curve_fit(model, U, 3 * np.exp(-2 * U) + noise(0.05, 12))
    assert len(calls) < 100


@pytest.mark.parametrize("area", [50, 0.5])
def test_a_long_curve_is_searched_on_few_points(area):
    x, whole = np.linspace(400, 430, 40_000), []

    def model(x, area, centre, width):
        whole.append(np.size(x) == 40_000)
        return area * np.exp(-(((x - centre) / width) ** 2))

    y = model(x, area, 412, 2) + noise(4, x.size)
    popt, pcov = curve_fit(model, x, y)
    assert (np.abs(np.abs(popt) - [area, 412, 2]) < 4 * np.sqrt(pcov.diagonal())).all()
    assert popt[1] == pytest.approx(412, abs=1) and sum(whole) < 40


def test_a_long_curve_whose_model_needs_all_its_points():
    x = np.linspace(0, 1, 20_000)
    popt, _ = curve_fit(lambda x, a, k: a * np.cumsum(np.exp(-k * x)), x, 2 * np.cumsum(np.exp(-3 * x)))
    assert_allclose(popt, [2, 3])


@pytest.mark.parametrize("bounds", [{"width": (0, 1.5)}, ({"width": 0}, {"width": 1.5})])
def test_p0_and_bounds_by_name(bounds):
    by_position = curve_fit(line_shape, X, Y, [40, 411, 1], bounds=(-np.inf, [np.inf, np.inf, 1.5]))[0]
    assert_allclose(curve_fit(line_shape, X, Y, {"centre": 411}, bounds=bounds)[0], by_position, rtol=1e-5)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"p0": {"center": 411}}, "Did you mean 'centre'"),
        ({"bounds": {"center": (0, 1)}}, "Did you mean 'centre'"),
        ({"bounds": (0, [1, -1, 1])}, "for centre is reversed"),
        ({"p0": {"width": 3}, "bounds": {"width": (0, 1)}}, "outside.*width"),
    ],
)
def test_errors_use_the_models_names(keywords, words):
    with pytest.raises(ValueError, match=words):
        curve_fit(line_shape, X, Y, **keywords)


@pytest.mark.parametrize("seed", range(4))
def test_a_width_whose_sign_is_free_comes_out_positive(seed):
    def line_profile(x, height, centre, width):
        return height * np.exp(-(((x - centre) / width) ** 2))

    x = np.linspace(580, 600, 50)
    y = line_profile(x, (-1) ** seed * 70, 589, 2) + np.random.default_rng(seed).normal(size=50)
    assert curve_fit(line_profile, x, y)[0] == pytest.approx([(-1) ** seed * 70, 589, 2], rel=0.05)
