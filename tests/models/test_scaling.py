"""A run does not depend on the units of f or of any variable."""

import statistics

import autograd.numpy as anp
import numpy as np
import pytest
from functions import START, assert_solved, banana, untraceable
from hypothesis import given
from hypothesis import strategies as st

from trustopt import least_squares, minimize
from trustopt.models.response import positive_median

POWERS = st.integers(-40, 40)
T = np.linspace(0, 4, 30)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.01 * np.cos(40 * T)
TIGHT = {"rtol": 1e-9, "atol": 1e-9}


def decay(p):
    return p[0] * anp.exp(-p[1] * T) + p[2] - Y


def path(fun, x0, units=1.0, factor=1.0, constant=0.0):
    result = minimize(lambda z: factor * fun(z * units) + constant, x0 / units, options={"return_all": True})
    assert result.success, result
    return np.array(result.allvecs) * units


@pytest.mark.parametrize("x0", [START, np.zeros(2), np.array([0.0, 3.0])])
@given(powers=st.tuples(POWERS, POWERS), factor=POWERS)
def test_the_path_is_the_same_in_any_units(x0, powers, factor):
    np.testing.assert_allclose(
        path(banana, x0, 2.0 ** np.array(powers), 4.0**factor), path(banana, x0), **TIGHT
    )


def test_a_constant_leaves_the_path_alone():
    plain, shifted = path(banana, START), path(banana, START, constant=1e3)
    np.testing.assert_allclose(shifted[: len(plain) - 1], plain[:-1], atol=1e-6)
    assert_solved(minimize(lambda x: 1e12 + banana(x), START), [1, 1])


@pytest.mark.parametrize("start", [0.0, 0.5])
@pytest.mark.parametrize("dense", [False, True])
def test_large_problems_take_the_same_path_too(dense, start):
    n, rng = 400, np.random.default_rng(0)
    target, units = rng.normal(size=n), 2.0 ** rng.integers(-20, 20, n)

    def fun(x):
        return anp.sum(anp.cosh(x - target)) + 3 * anp.sum(anp.diff(x) ** 2) + dense * n * anp.mean(x**2) ** 2

    plain, scaled = path(fun, np.full(n, start)), path(fun, np.full(n, start), units, 2.0**-30)
    np.testing.assert_allclose(scaled[:4], plain[:4], atol=1e-8)
    np.testing.assert_allclose(scaled[-1], plain[-1], atol=1e-6)
    assert abs(len(scaled) - len(plain)) <= 2


def test_the_first_step_of_one_variable_does_not_land_on_zero():
    points = []
    minimize(lambda x: (x[0] + 3) ** 2, [1.0], callback=points.append)
    assert 0 < points[0][0] < 1


@pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
def test_variables_that_have_no_effect_at_the_start():
    y = 2 * np.exp(-0.3 * T) * np.cos(2 * T)
    fun = untraceable(lambda p: anp.sum((p[0] * anp.exp(-p[1] * T) * anp.cos(1.8 * T + p[2] * T) - y) ** 2))
    assert_solved(minimize(fun, np.zeros(3)), [2, 0.3, 0.2], 1e-5)


@pytest.mark.parametrize("tiny", [1e-8, 1e-30])
def test_a_start_that_misleads_about_the_units(tiny):
    assert_solved(minimize(banana, [tiny, 1.0, -tiny]), [1, 1, 1])
    assert_solved(minimize(banana, [tiny, tiny]), [1, 1])


@pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
@pytest.mark.parametrize("x0", [np.ones(3), np.array([1.0, 0, 0])])
@pytest.mark.parametrize("wrap", [lambda f: f, untraceable], ids=["autograd", "differences"])
@pytest.mark.parametrize("seed", range(6))
def test_fits_agree_in_any_units(seed, wrap, x0):
    *units, factor = 10.0 ** np.random.default_rng(seed).integers(-8, 9, 4)
    units, expected = np.array(units), least_squares(decay, np.ones(3)).x
    fit = least_squares(wrap(lambda z: factor * decay(z * units)), x0 / units)
    assert_solved(fit, expected, 1e-5, lambda z: z * units)
    result = minimize(wrap(lambda z: factor * anp.sum(decay(z * units) ** 2)), x0 / units)
    assert_solved(result, expected, 1e-5, lambda z: z * units)


@given(st.lists(st.sampled_from([0.0, 1.0, np.inf, np.nan]) | st.floats(), max_size=40))
def test_the_positive_median_is_the_lower_median_of_the_positive_finite_values(values):
    usable = [value for value in values if 0 < value < np.inf]
    assert positive_median(np.array(values)) == (statistics.median_low(usable) if usable else 0)


def test_the_median_of_many_values_sees_a_few_among_zeros():
    values = np.zeros(100_000)
    values[[1, 501, 70_001]] = 3, 1, 2
    assert positive_median(values) == 2
    assert positive_median(np.arange(100_000.0)) == pytest.approx(50_000, rel=0.01)
