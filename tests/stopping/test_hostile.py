"""Noise, NaN and inf in f, g and H: no hang, no crash, no false success, and never a point worse than x0."""

import numpy as np
import pytest
from functions import METHODS, START, rough
from scipy.optimize import rosen, rosen_der, rosen_hess

from trustopt import least_squares, minimize

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")


def spoiled(function, fault, seed):
    """`function`, with a fault at a repeatable fifth of all points, or noise at all of them."""

    def call(x):
        value = np.array(function(x), float)
        if fault == "noise":
            return value * (
                1 + 0.2 * np.reshape([rough(x, seed + k) for k in range(value.size)], value.shape)
            )
        if rough(x, seed) > 0.6 and not np.array_equal(x, START):
            value.flat[-1] = {"nan": np.nan, "inf": np.inf, "-inf": -np.inf, "huge": 1e300}[fault]
        return value

    return call


def is_honest(result):
    """A success is at the minimizer, or says that noise hides the last hundredth of the way down."""
    within_noise = "noise in f" in result.message and rosen(result.x) < rosen(START) / 100
    return not result.success or within_noise or np.allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("where", ["f", "g", "H", "fgH"])
def test_hostile_functions(where, method):
    for seed, fault in enumerate(["noise", "nan", "inf", "-inf", "huge"]):
        f, g, H = (
            spoiled(function, fault, 100 * seed + 10 * k) if name in where else function
            for k, (name, function) in enumerate(zip("fgH", (rosen, rosen_der, rosen_hess)))
        )
        result = minimize(f, START, jac=g, hess=H, method=method, options={"maxiter": 80})
        assert np.isfinite(result.x).all()
        assert result.fun == f(result.x) <= f(START)
        if H(result.x)[-1, -1] != 1e300:  # The next test has that case, which here would be left to chance.
            assert is_honest(result), (fault, result)


def test_a_hessian_with_one_huge_entry_gives_no_false_success():
    def H(x):
        return rosen_hess(x) + np.diag([0, 1e300 * (abs(x[0] - 1) < 0.01)])

    for method in METHODS:
        result = minimize(rosen, START, jac=rosen_der, hess=H, method=method, options={"maxiter": 80})
        assert not result.success or np.allclose(result.x, 1, atol=1e-4), method


@pytest.mark.parametrize("fault", ["noise", "nan", "inf", "huge"])
@pytest.mark.parametrize("seed", range(4))
def test_hostile_functions_without_derivatives(fault, seed):
    f = spoiled(lambda x: 1 + rosen(x), fault, seed)
    r = spoiled(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0], 1], fault, seed)
    for result in (
        minimize(f, START, options={"maxiter": 80}),
        least_squares(r, START, options={"maxiter": 80}),
    ):
        assert np.isfinite(result.x).all()
        assert is_honest(result), result


@pytest.mark.parametrize("fault", ["nan", "inf"])
def test_auto_still_solves_when_a_fifth_of_the_points_fail(fault):
    f, g, H = (spoiled(function, fault, seed) for seed, function in enumerate((rosen, rosen_der, rosen_hess)))
    result = minimize(f, START, jac=g, hess=H)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
