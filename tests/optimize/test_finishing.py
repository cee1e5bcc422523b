"""A named method of SciPy's is never worse for the changed import."""

import math

import numpy as np
import pytest
from functions import START, assert_solved, banana, untraceable
from scipy import optimize

import trustopt.optimize
from trustopt import least_squares, minimize

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
WITH_GRADIENT = ["BFGS", "CG", "L-BFGS-B", "TNC", "SLSQP"]


def tiny(x):
    return 1e-12 * banana(x)


def calls_of(solve, fun, x0, **keywords):
    calls = []
    return solve(lambda x: calls.append(0) or fun(x), x0, **keywords), len(calls)


@pytest.mark.parametrize("method", WITH_GRADIENT)
def test_no_more_calls_than_scipy_makes(method):
    x0 = np.zeros(4)
    assert (
        calls_of(minimize, banana, x0, method=method)[1]
        < calls_of(optimize.minimize, banana, x0, method=method)[1]
    )
    (ours, calls), (theirs, own) = (
        calls_of(f, untraceable(banana), x0, method=method) for f in (minimize, optimize.minimize)
    )
    np.testing.assert_array_equal(ours.x, theirs.x)
    assert calls <= own + 2  # The attempts to trace it.


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B", "SLSQP"])
def test_the_users_step_is_honoured(method):
    result = minimize(lambda x: (np.round(x[0], 2) - 7) ** 2, [0.0], method=method, options={"eps": 0.1})
    assert result.x == pytest.approx(7, abs=0.06) and result.derivatives == "SciPy's finite differences"


@pytest.mark.parametrize("method", ["L-BFGS-B", "TNC", "SLSQP"])
@pytest.mark.parametrize("x0", [0.0, 0.5])
def test_an_infinite_slope_at_a_bound(method, x0):
    result = minimize(lambda x: np.sum(x - 0.2 * np.sqrt(x)), [x0, x0], method=method, bounds=[(0, None)] * 2)
    assert_solved(result, [0.01, 0.01], 1e-4)


@pytest.mark.parametrize("method", ["BFGS", "CG", "L-BFGS-B", "SLSQP", "trust-constr"])
def test_a_false_success_is_finished(method):
    theirs, seen = optimize.minimize(tiny, START, method=method), []
    assert theirs.success and abs(theirs.x - 1).max() > 0.1
    ours = minimize(
        tiny, START, method=method, callback=lambda intermediate_result: seen.append(intermediate_result.x)
    )
    assert_solved(ours, [1, 1], 1e-5)
    assert ours.keys() == theirs.keys() and ours.status == 0 and ours.solvers == ("scipy", "trustopt")
    np.testing.assert_array_equal(seen[-1], ours.x)


def test_a_saddle_is_left_and_the_bounds_are_kept():
    result = minimize(lambda x: x[0] ** 2 - x[1] ** 2, [1.0, 0.0], method="L-BFGS-B", bounds=[(-2, 2)] * 2)
    assert_solved(result, [0, 2], view=abs)


def test_a_success_with_no_minimizer_is_taken_back():
    result = minimize(lambda x: 1e-9 * x[0], [1.0], method="BFGS")
    assert (result.success, result.status) == (False, 6) and "Unbounded" in result.message


@pytest.mark.parametrize("given", [{"tol": 1e-4}, {"options": {"gtol": 1e-4}}])
def test_the_users_tolerance_stands(given):
    assert minimize(tiny, START, method="BFGS", **given).nit == 0


def test_the_users_limits_cover_the_finishing():
    result = minimize(tiny, START, method="BFGS", options={"maxiter": 5, "return_all": True})
    assert (result.status, result.nit, len(result.allvecs)) == (1, 5, 6)
    assert minimize(tiny, START, method="L-BFGS-B", options={"maxfun": 6}).nfev <= 6


@pytest.mark.parametrize("method", ["trf", "dogbox"])
def test_a_fit_is_finished_too(method):
    def residuals(x):
        return 1e-9 * (np.exp(x) - [2, 3])

    assert optimize.least_squares(residuals, [0.0, 0.0], method=method).x == pytest.approx(0)
    result = least_squares(residuals, [0.0, 0.0], method=method)
    assert_solved(result, np.log([2, 3]))
    assert result.status == 0 and result.solvers == ("scipy", "trustopt")


@pytest.mark.parametrize("method", ["trf", "dogbox", "lm"])
def test_a_fit_that_cannot_be_traced_is_scipys_own(method):
    residuals = untraceable(lambda x: [math.exp(x[0]) - 2, x[1] ** 3 - 3])
    (ours, calls), (theirs, own) = (
        calls_of(f, residuals, [1.0, 1.0], method=method) for f in (least_squares, optimize.least_squares)
    )
    np.testing.assert_array_equal(ours.x, theirs.x)
    assert calls <= own + 2


WAVELENGTHS = np.linspace(650, 662, 40)


def spectral_line(p):
    return p[0] * np.exp(-(((WAVELENGTHS - p[1]) / p[2]) ** 2))


def misfit_of_the_line(p):
    return spectral_line(p) - spectral_line([8.0, 656.3, 1.5])


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B", "SLSQP", "lm", "trf"])
def test_a_term_that_has_underflowed_is_not_left_at_its_start(method):
    if method in ("lm", "trf"):
        result = least_squares(misfit_of_the_line, np.ones(3), method=method)
    else:
        result = minimize(lambda p: np.sum(misfit_of_the_line(p) ** 2), np.ones(3), method=method)
    assert result.solvers == ("scipy", "trustopt")
    assert result.success and np.abs(result.x) == pytest.approx([8.0, 656.3, 1.5], rel=1e-5)


def test_a_start_at_an_inflection_is_left():
    result = minimize(lambda x: x[0] ** 3 + x[0] ** 4 + x[1] ** 2, [0.0, 1.0], method="BFGS")
    assert result.success and result.x[0] == pytest.approx(-0.75, rel=1e-5)


@pytest.mark.parametrize("method", ["TNC", "SLSQP"])
def test_a_tiny_minimizer_is_not_taken_for_zero(method):
    result = minimize(lambda q: (q[0] / 1.6e-19 - 1) ** 2 + 3, [1.0], method=method)
    assert not result.success or result.x[0] / 1.6e-19 == pytest.approx(1, rel=1e-5)


def test_a_variable_that_f_ignores_leaves_the_run_to_scipy():
    result = minimize(lambda x: (x[0] - 1) ** 2, [0.0, 5.0], method="BFGS")
    assert result.success and result.solvers == ("scipy",) and result.x[1] == 5


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B", "TNC"])
def test_a_rate_that_has_run_onto_a_plateau_is_brought_back(method):
    t = np.arange(1.0, 9)
    y = 5 * -np.expm1(-0.4 * t)
    result = minimize(lambda p: np.sum((p[0] * -np.expm1(-p[1] * t) - y) ** 2), [1.0, 16.0], method=method)
    assert result.success and result.x == pytest.approx([5, 0.4], rel=1e-3)


def test_a_callback_sees_no_point_of_a_check_that_gains_nothing():
    path = []
    result = least_squares(lambda x: x**2, [0.5], method="trf", callback=path.append)
    assert path[-1] == result.x


def test_a_custom_method_gets_the_very_list_of_bounds():
    bounds = [(-2, 2), (0, 3)]

    def method(fun, x0, **given):
        return optimize.OptimizeResult(x=x0, is_same=given["bounds"] is bounds)

    assert trustopt.optimize.minimize(np.sum, [0.0, 1.0], bounds=bounds, method=method).is_same
