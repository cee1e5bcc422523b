"""`leastsq` with the settings that other libraries pass to every fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from trustopt import optimize

T = np.linspace(-3, 3, 41)
SETTINGS = [
    {"maxfev": 100, "epsfcn": np.finfo(float).eps, "xtol": 1e-7},
    {
        "maxfev": 8000,
        "epsfcn": 1e-10,
        "ftol": 1.5e-8,
        "xtol": 1.5e-8,
        "gtol": 0.0,
        "factor": 100,
        "diag": None,
    },
    {"epsfcn": 1e-8},
    {"epsfcn": 1e-10, "diag": [1e-9, 2e-9, 1e-9]},
    {"epsfcn": 1e-10, "diag": [1e9, 2e9, 1e9]},
]


def hill(p):
    return p[0] / (1 + ((T - p[1]) / p[2]) ** 2)


@pytest.mark.parametrize("settings", SETTINGS)
def test_a_centre_of_zero_keeps_its_variance(settings):
    y = hill([1, 0, 1])
    x, covariance, _, _, ier = optimize.leastsq(
        lambda p: hill(p) - y, [1.3, 0.2, 0.8], full_output=True, **settings
    )
    assert ier in (1, 2, 3, 4)
    assert_allclose(x, [1, 0, 1], atol=1e-6)
    J = np.c_[y, 2 * T * y**2, 2 * T**2 * y**2]
    assert_allclose(np.diag(covariance), np.diag(np.linalg.inv(J.T @ J)), rtol=1e-3)


def test_a_large_epsfcn_steps_over_the_stairs_of_a_table():
    x, _ = optimize.leastsq(lambda p: np.round(p, 2) - [4, 7], [1.0, 1.0], epsfcn=1e-2)
    assert_allclose(x, [4, 7], atol=0.006)


def test_a_limit_on_calls_is_a_success_only_at_the_answer():
    y = hill([2, 0.5, 1]) + 0.01 * np.random.default_rng(1).normal(size=T.size)

    def fit(maxfev):
        return optimize.leastsq(
            lambda p: hill(p) - y, [1.0, 0.1, 2.0], full_output=True, epsfcn=1e-16, maxfev=maxfev
        )

    best, _, details, _, _ = fit(0)
    endings = [fit(maxfev) for maxfev in range(10, details["nfev"], 3)]
    assert endings[0][4] == 5
    assert endings[-1][4] in (1, 2)
    for x, covariance, _, _, ier in endings:
        assert ier == 5 or (np.allclose(x, best, rtol=1e-5) and covariance is not None)


def test_nothing_to_vary():
    x, covariance, details, _, ier = optimize.leastsq(lambda p: T, [], full_output=True)
    assert (x.shape, covariance, ier) == ((0,), None, 0)
    assert_allclose(details["fvec"], T)
    with pytest.raises(TypeError, match="nothing to vary"):
        optimize.leastsq(lambda p: T, [])
