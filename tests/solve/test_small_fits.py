"""A single small fit on the in-step solver: when it goes there, and that it claims only what is plain."""

import gc
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import trustopt
from trustopt import curve_fit, least_squares
from trustopt._solve.in_step.single_outcome import METHOD

T = np.linspace(0, 6, 30)
NOISE = np.random.default_rng(0).normal(size=(40, T.size))
Y, P0 = 4 * np.exp(-T) + 1 + 0.1 * NOISE[0], [3.0, 2.0, 0.0]
IN_THE_GENERAL_LOOP = {"callback": lambda x: None}


def decay(t, height, rate, level):
    return height * np.exp(-rate * t) + level


def residuals(p, y=Y):
    return decay(T, *p) - y


@pytest.mark.parametrize(
    "keywords",
    [{}, {"bounds": ([0, 0, 1.2], np.inf)}, {"loss": "soft_l1", "f_scale": 0.2}, {"max_nfev": 1000}],
)
def test_the_result_is_that_of_the_general_loop(keywords):
    small, general = (
        least_squares(residuals, [3, 2, 2], **keywords, **more) for more in ({}, IN_THE_GENERAL_LOOP)
    )
    assert small.method == METHOD != general.method and small.keys() == general.keys()
    for name in "x", "cost", "fun", "jac", "grad", "active_mask":
        assert_allclose(small[name], general[name], rtol=1e-4, atol=1e-5)
    assert_allclose(small.confidence_intervals(), general.confidence_intervals(), rtol=1e-4)
    assert small.history[-1].keys() == general.history[-1].keys() and len(small.history) == small.nit


def test_every_entry_point_goes_there():
    results = [
        trustopt.optimize.least_squares(residuals, P0),
        trustopt.optimize.leastsq(residuals, P0, full_output=True)[2]["result"],
        curve_fit(decay, T, Y, P0, maxfev=10_000, full_output=True)[2]["result"],
        curve_fit(lambda t, a, b: a * t + b, T, Y, full_output=True)[2]["result"],
    ]
    assert {result.method for result in results} == {METHOD}


@pytest.mark.parametrize(
    "keywords",
    [{"ftol": 1e-3}, {"max_nfev": 20}, {"jac": "2-point"}, {"x_scale": 2.0}, {"options": {"max_time": 60}}],
)
def test_what_the_user_asks_for_goes_to_the_general_loop(keywords):
    assert least_squares(residuals, P0, **keywords).method != METHOD


def test_a_loop_records_its_function_once_and_gets_the_same_bits():
    calls = []

    def counted(p, y):
        calls.append(None)
        return decay(T, *p) - y

    results = [least_squares(counted, P0, (y,)) for y in (Y, Y + 0.1 * NOISE[1], Y)]
    assert len(calls) == sum(result.nfev for result in results) + 1
    assert_array_equal(results[0].jac, results[2].jac)


@pytest.mark.parametrize(
    ("change", "start", "slopes"),
    [
        (np.abs, 0.3, [1, 1, -1, -1, 1]),
        (np.abs, 9.0, [1, 1, -1, -1, 1]),  # No sign has changed at this start.
        (np.negative, 0.3, [-1, -1, -1, -1, -1]),
    ],
)
def test_a_remembered_formula_gives_way_to_other_residuals_of_the_same_cost(change, start, slopes):
    settings = {"change": lambda r: r}

    def differences(p):
        return settings["change"](p[0] - np.array([1.0, 1.5, 3.5, 4.0, 0.0]))

    assert least_squares(differences, [start]).method == METHOD
    settings["change"] = change
    assert_allclose(least_squares(differences, [start]).jac[:, 0], slopes)


def test_a_remembered_formula_gives_way_to_data_that_have_changed():
    settings = {}

    def weighted(p):
        return (decay(T, *p) - settings["y"]) * settings["weights"]

    # The residuals are 0 at the start with either weights, so only the Jacobian can show the change.
    exact = decay(T, 4.0, 1.0, 1.0)
    for y, weights in (Y, 1 + T), (exact, 1 + T), (exact, 7 - T):
        settings.update(y=y, weights=weights)
        result = least_squares(weighted, [4.0, 1.0, 1.0])
        assert_allclose(result.jac[:, 2], weights)
        assert_allclose(result.grad, 0, atol=1e-7)


def test_the_users_data_are_not_kept():
    y = Y.copy()
    reference = weakref.ref(y)
    curve_fit(decay, T, y, P0)
    del y
    gc.collect()
    assert reference() is None


def test_a_fit_that_is_not_plain_is_handed_over_with_its_recording():
    calls = []

    def redundant(p):
        calls.append(None)
        return decay(T, p[0] * p[3], p[1], p[2]) - Y

    result = least_squares(redundant, [*P0, 1.0])
    assert result.success and result.method != METHOD
    assert len(calls) <= result.nfev + 2


def test_a_fit_to_noise_fails_within_a_few_times_the_calls_of_a_good_one():
    good, failures = curve_fit(decay, T, Y, [3, 1, 0], full_output=True)[2]["nfev"], []
    for y in NOISE:
        try:
            curve_fit(decay, T, y, [3, 1, 0])
        except RuntimeError as error:
            failures.append(error.result)
    assert len(failures) > 5 and max(result.nfev for result in failures) < 6 * good
    assert "noise" in failures[0].message and np.isfinite(failures[0].x).all()


def test_flat_data_do_not_fail_a_model_that_is_only_ill_conditioned():
    dates = 2.46e6 + T
    popt = curve_fit(lambda t, slope, level: slope * t + level, dates, NOISE[2], [1, 1])[0]
    assert_allclose(popt[0], np.polyfit(T, NOISE[2], 1)[0], rtol=1e-5)


def test_a_saturation_curve_does_not_cross_its_pole():
    concentrations = T + 0.1
    for top in np.geomspace(1, 50, 12):
        y = top * concentrations / (0.9 + concentrations) + 0.01 * top * NOISE[3]
        assert_allclose(
            curve_fit(lambda s, v, k: v * s / (k + s), concentrations, y, [1, 1])[0], [top, 0.9], rtol=0.1
        )


def test_ctrl_c_keeps_the_best_point():
    def interrupted(p):
        if abs(p[1] - 1) < 0.1:
            raise KeyboardInterrupt
        return residuals(p)

    with pytest.raises(KeyboardInterrupt) as caught:
        least_squares(interrupted, P0)
    assert caught.value.result.status == 98 and np.isfinite(caught.value.result.cost)
