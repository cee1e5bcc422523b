"""`curve_fit`, against closed forms and SciPy."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from functions import untraceable
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from scipy.optimize import OptimizeWarning

from trustopt import Result, curve_fit
from trustopt.optimize._minpack import infodict

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning"),
]
RNG = np.random.default_rng(0)
X = np.linspace(0, 4, 30)
NOISE = RNG.normal(size=30)
Y = 2.5 * np.exp(-1.3 * X) + 0.5 + 0.02 * NOISE


def line(x, a, b):
    return a + b * x


def decay(x, a, rate, c):
    return a * np.exp(-rate * x) + c


def black_box(model):
    """The same model, which cannot be traced."""
    return lambda x, *p: untraceable(lambda q: model(x, *q))(np.array(p))


def generalized_least_squares(x, y, covariance):
    A, W = np.column_stack([np.ones(x.size), x]), np.linalg.inv(covariance)
    inverse = np.linalg.inv(A.T @ W @ A)
    r = y - A @ (p := inverse @ A.T @ W @ y)
    return p, inverse, r @ W @ r / (x.size - 2)


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("sigma", [0.3, np.linspace(0.1, 1, 30), 0.6 ** abs(np.subtract.outer(X, X) * 7)])
@pytest.mark.parametrize("jac", [None, lambda x, a, b: np.column_stack([np.ones(x.size), x])])
def test_weights_give_generalized_least_squares(sigma, absolute, jac):
    covariance = sigma if np.ndim(sigma) == 2 else np.eye(30) * np.square(sigma)
    p, inverse, scatter = generalized_least_squares(X, Y, covariance)
    popt, pcov = curve_fit(line, X, Y, sigma=sigma, absolute_sigma=absolute, jac=jac)
    np.testing.assert_allclose(popt, p, rtol=1e-7)
    np.testing.assert_allclose(pcov, inverse * (1 if absolute else scatter), rtol=1e-7)


@settings(max_examples=15)
@given(x_unit=st.integers(-12, 12), y_unit=st.integers(-12, 12), bounded=st.booleans())
def test_the_covariance_follows_the_units(x_unit, y_unit, bounded):
    p, covariance = optimize.curve_fit(decay, X, Y, xtol=1e-14, ftol=1e-14)
    units = 10.0 ** np.array([y_unit, -x_unit, y_unit])
    bounds = (0 if bounded else -np.inf, np.inf)
    popt, pcov = curve_fit(decay, X / units[1], Y * units[0], units, bounds=bounds)
    np.testing.assert_allclose(popt / units, p, rtol=1e-5)
    np.testing.assert_allclose(pcov / np.outer(units, units), covariance, rtol=1e-4)


@pytest.mark.parametrize(
    "form", [list, pd.Series, np.int32, np.float32, lambda x: pd.Series(x, index=np.arange(30)[::-1])]
)
def test_forms_of_x(form):
    x = np.arange(30)
    np.testing.assert_allclose(curve_fit(line, form(x), form(3 + 2 * x))[0], [3, 2])


def test_x_as_a_tuple_and_as_a_data_frame():
    y = 2 * X - 3 * NOISE
    np.testing.assert_allclose(curve_fit(lambda x, a, b: a * x[0] + b * x[1], (X, NOISE), y)[0], [2, -3])
    table = pd.DataFrame({"u": X, "v": np.where(X == 0, np.nan, NOISE)})
    popt, _ = curve_fit(lambda t, a, b: a * t["u"] + b * t["v"], table, y, nan_policy="omit")
    np.testing.assert_allclose(popt, [2, -3])


@pytest.mark.parametrize("sigma", [np.linspace(0.1, 1, 30), np.eye(30) + 0.5])
def test_points_with_a_nan_are_left_out_with_their_sigma(sigma):
    x, y, kept = X.copy(), Y.copy(), ~np.isin(np.arange(30), (3, 7))
    x[3] = y[7] = np.nan
    fewer = sigma[np.ix_(*[kept] * sigma.ndim)]
    for got, want in zip(
        curve_fit(line, x, y, sigma=sigma, nan_policy="omit"),
        optimize.curve_fit(line, X[kept], Y[kept], sigma=fewer),
    ):
        np.testing.assert_allclose(got, want, rtol=1e-5)


FAR_FROM_ONES = {
    "growth": (decay, np.arange(20.0, 44), [3, -0.25, 20]),
    "slow decay": (decay, np.linspace(0, 5e3, 40), [4e4, 1e-3, 900]),
    "peak": (lambda x, a, m, w: a * np.exp(-(((x - m) / w) ** 2)), np.linspace(580, 600, 60), [70, 589, 2]),
    "step": (
        lambda x, a, k, m: a / (1 + np.exp(-k * (x - m))),
        np.linspace(1950, 2020, 36),
        [300, 0.2, 1990],
    ),
}


@pytest.mark.parametrize("traced", [True, False])
@pytest.mark.parametrize("name", FAR_FROM_ONES)
def test_the_default_start_is_survived(name, traced):
    model, x, truth = FAR_FROM_ONES[name]
    y = model(x, *truth)
    hidden = black_box(model)
    popt, _ = curve_fit(model if traced else lambda x, a, b, c: hidden(x, a, b, c), x, y)
    np.testing.assert_allclose(model(x, *popt), y, atol=1e-6 * y.max())


def test_the_search_for_a_start_keeps_to_the_bounds_and_to_maxfev():
    model, x, truth = FAR_FROM_ONES["peak"]
    seen = []

    def watched(x, a, m, w):
        seen.append([float(a), float(m), float(w)])
        return model(x, *seen[-1])

    popt, _ = curve_fit(watched, x, model(x, *truth), bounds=(0.5, np.inf), jac="2-point")
    np.testing.assert_allclose(popt, truth, rtol=1e-5)
    assert np.min(seen) >= 0.5
    seen.clear()
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        curve_fit(watched, x, model(x, *truth), maxfev=150, jac="2-point")
    assert len(seen) <= 150


@pytest.mark.parametrize("keywords", [{}, {"method": "trf"}, {"bounds": (0.5, np.inf)}])
def test_a_limit_may_fall_anywhere_in_the_search_for_a_start(keywords):
    x = np.linspace(0, 100, 50)

    def peak(x, a, m, w):
        return a * np.exp(-(((x - m) / w) ** 2))

    for maxfev in range(1, 50):
        with pytest.raises((RuntimeError, OptimizeWarning), match="Raise maxfev"):
            curve_fit(peak, x, peak(x, 5, 60, 4), maxfev=maxfev, **keywords)


@pytest.mark.parametrize(
    ("model", "y", "keywords", "words"),
    [
        (decay, Y, {"maxfev": 2}, "maxfev=2.*Raise maxfev"),
        (lambda x, a: np.exp(a * x), -np.ones(30), {"p0": [-1]}, "Give a p0"),
        (lambda x, a: np.log(-a * a - x), Y, {}, "not finite at p0"),
        (lambda x, m: x + 0 * m, Y, {"p0": [500]}, "does not respond"),
    ],
)
def test_a_fit_that_fails_raises_with_the_cause_and_a_cure(model, y, keywords, words):
    with pytest.raises(RuntimeError, match=f"Optimal parameters not found.*{words}"):
        curve_fit(model, X, y, **keywords)


def test_a_minimizer_at_a_kink_is_returned():
    def hinge(x, slope, corner):
        return slope * np.abs(x - corner)

    y = hinge(X, 2, X[12]) - 0.3 * (X[12] == X)
    np.testing.assert_allclose(curve_fit(hinge, X, y, [1, 1.5])[0], [2, X[12]], rtol=1e-3)


def test_parameters_that_are_not_determined_are_named():
    with pytest.warns(OptimizeWarning, match="could not be estimated.*determine gain, height\\."):
        popt, pcov = curve_fit(lambda x, gain, height, c: gain * height * x + c, X, 6 * X + NOISE)
    assert np.isinf(pcov).all()
    assert popt[0] * popt[1] == pytest.approx(np.polyfit(X, 6 * X + NOISE, 1)[0])


def test_a_fixed_parameter_has_no_variance_and_one_on_a_bound_keeps_scipys():
    popt, pcov = curve_fit(decay, X, Y, bounds=([0, 0, 0.5], [9, 9, 0.5]))
    p, covariance = optimize.curve_fit(lambda x, a, rate: decay(x, a, rate, 0.5), X, Y)
    np.testing.assert_allclose(popt, [*p, 0.5], rtol=1e-5)
    np.testing.assert_allclose(pcov, np.pad(covariance, (0, 1)), rtol=1e-3)
    for got, want in zip(
        *(fit(decay, X, Y, bounds=(0, [2, 9, 9])) for fit in (curve_fit, optimize.curve_fit))
    ):
        np.testing.assert_allclose(got, want, rtol=1e-3)


@pytest.mark.parametrize("method", [None, "lm", "trf", "dogbox"])
def test_full_output(method):
    popt, pcov, info, message, ier = curve_fit(decay, X, Y, method=method, full_output=True)
    assert ier in (1, 2, 3, 4) and isinstance(message, str) and info["nfev"] > 3
    np.testing.assert_allclose(info["fvec"], decay(X, *popt) - Y)
    R = np.triu(info["fjac"].T[:3])[:, np.argsort(info["ipvt"])]
    np.testing.assert_allclose(np.linalg.inv(R.T @ R) * (info["fvec"] @ info["fvec"]) / 27, pcov)
    J, ipvt = info["result"].jac, info["ipvt"]
    Q = np.linalg.solve(R[:, ipvt].T, J[:, ipvt].T).T
    np.testing.assert_allclose(infodict(Result(info["result"], fun=Y), 0)["qtf"], Y @ Q, atol=1e-10)
    for result in info["result"], pickle.loads(pickle.dumps(info["result"])):
        np.testing.assert_allclose(result.standard_errors() ** 2, pcov.diagonal())
        assert "\nrate " in str(result.summary())


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"ydata": Y[:-1]}, ValueError, r"shape \(30,\), but ydata has shape \(29,\)"),
        ({"ydata": Y + 1j}, TypeError, "imaginary"),
        ({"ydata": np.where(X > 3, math.nan, Y)}, ValueError, "nan_policy='omit'"),
        ({"sigma": X}, ValueError, "has a 0"),
        ({"sigma": np.ones(3)}, ValueError, "incorrect shape"),
        ({"sigma": -np.eye(30)}, ValueError, "positive definite"),
        ({"f": lambda x, *p: x}, ValueError, "Give p0"),
        ({"los": "huber"}, TypeError, "Did you mean 'loss'"),
        ({"xdata": X[:2], "ydata": Y[:2]}, TypeError, "must not exceed"),
    ],
)
def test_bad_input_is_named(change, error, words):
    with pytest.raises(error, match=words):
        curve_fit(**{"f": decay, "xdata": X, "ydata": Y} | change)
