"""Fits with no p0 and bounds so wide that their middle is a useless start."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import trustopt


def hyperbola(x, top, half):
    return top * x / (half + x)


def rise(x, top, time):
    return top * (1 - np.exp(-x / time))


def step(x, top, place, steepness):
    return top / (1 + np.exp(-steepness * (x - place)))


@pytest.mark.parametrize(
    ("model", "x", "truth"),
    [
        (hyperbola, np.linspace(0, 10, 20), [5, 2]),
        (rise, np.linspace(0, 1, 20), [5, 0.05]),
        (rise, np.linspace(0, 1e4, 8), [1, 500]),
        (rise, np.linspace(0, 1e-3, 20), [0.01, 1e-3]),
        (rise, np.linspace(1e-7, 1e-6, 50), [1e-6, 1e-6]),
        (step, np.linspace(0.2, 10, 30), [3, 4, 1]),
    ],
)
def test_exact_data_give_the_true_parameters_and_no_warning(model, x, truth):
    with warnings.catch_warnings(action="error"):
        popt, _ = trustopt.curve_fit(model, x, model(x, *truth), bounds=(0, 1e6))
    assert_allclose(popt, truth, rtol=1e-5)


def test_all_the_runs_of_a_search_warn_once_between_them():
    def black_box(x, top, time):
        return rise(x, *np.frombuffer(np.array([top, time]).tobytes()))

    x = np.linspace(0, 1, 20)
    with pytest.warns(trustopt.DerivativeWarning) as caught:
        popt, _ = trustopt.curve_fit(black_box, x, rise(x, 5, 0.05), bounds=(0, 1e6))
    assert len(caught) == 1
    assert_allclose(popt, [5, 0.05], rtol=1e-5)
