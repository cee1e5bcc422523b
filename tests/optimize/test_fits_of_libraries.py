"""Fits as astropy and lmfit pose them: clipped, redundant, and with an error for any NaN."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from trustopt import optimize

X = np.linspace(0.5, 10, 80)
NOISE = np.random.default_rng(0).normal(0, 0.05, 80)


@pytest.mark.parametrize("estimate_jacobian", [False, True])
def test_astropys_clipped_bounds_give_the_best_fit_within_them(estimate_jacobian, monkeypatch):
    modeling = pytest.importorskip("astropy.modeling")
    monkeypatch.setattr(scipy.optimize, "leastsq", optimize.leastsq)
    y, fitter = 3 * np.exp(-0.5 * ((X - 5) / 0.8) ** 2) + NOISE, modeling.fitting.LevMarLSQFitter()
    start = modeling.models.Gaussian1D(2, 5, 1.5, bounds={"stddev": (1, 3)}, fixed={"mean": True})
    found = fitter(start, X, y, estimate_jacobian=estimate_jacobian)
    shape = np.exp(-0.5 * (X - 5) ** 2)
    assert_allclose(found.parameters, [shape @ y / (shape @ shape), 5, 1], rtol=1e-6)
    assert fitter.fit_info["ierr"] in (1, 2, 3, 4) and fitter.fit_info["param_cov"] is not None


@pytest.mark.parametrize(
    "error", [RuntimeError("encountered a non-finite value"), ValueError("The model generated NaN values")]
)
@pytest.mark.parametrize("start", [[1, 1, 1], [1, 3, 1], [2, 0.3, 0]])
def test_a_redundant_power_law_is_fitted_within_a_hundred_calls(start, error):
    y = 3 * X**-1.5 + NOISE

    def residuals(p):
        if p[1] <= 0:
            raise error
        return p[0] * (X / p[1]) ** -p[2] - y

    p, covariance, _, _, ier = optimize.leastsq(residuals, start, epsfcn=2e-16, maxfev=100, full_output=True)
    best = scipy.optimize.curve_fit(lambda x, a, k: a * x**-k, X, y)[0]
    assert ier in (1, 2, 3, 4) and covariance is None
    assert_allclose([p[0] * p[1] ** p[2], p[2]], best, rtol=1e-4)


def test_a_check_for_nans_rejects_a_step_but_not_the_start():
    def residuals(p):
        return np.asarray_chkfinite(np.log(p[0]) - np.log([1e-3, 1e-3]))

    assert_allclose(optimize.leastsq(residuals, [50.0], epsfcn=1e-10)[0], 1e-3, rtol=1e-6)
    with pytest.raises(ValueError, match="infs or NaNs"):
        optimize.leastsq(residuals, [-1.0])


@pytest.mark.parametrize("limit", [60, 100, 200, 400])
def test_a_limit_does_not_turn_a_runaway_into_a_success(limit):
    y = 1 + X + 0.002 * X**2

    def residuals(p):
        return p[0] * np.exp(-X / p[1]) + p[2] - y

    p, *_, ier = optimize.leastsq(residuals, [-5, 5, 5], epsfcn=1e-10, maxfev=limit, full_output=True)
    assert ier not in (1, 2, 3, 4) or p[1] < 0  # The best fit lies beyond infinity.


@pytest.mark.parametrize(("centre", "is_fitted"), [(5, True), (50, False)])
def test_at_the_limit_edges_with_no_slope_pass_only_if_they_fit_the_data(centre, is_fitted):
    inside = np.abs(X - 5) < 1
    y = 1 + 3 * inside + NOISE

    def residuals(p):
        return p[0] + p[1] * (np.abs(X - p[2]) < p[3]) - y

    p, *_, ier = optimize.leastsq(residuals, [2, 2, centre, 1], epsfcn=2e-16, maxfev=70, full_output=True)
    assert (ier in (1, 2, 3, 4)) == is_fitted
    if is_fitted:
        assert_allclose([p[0], p[0] + p[1]], [y[~inside].mean(), y[inside].mean()], rtol=1e-6)
