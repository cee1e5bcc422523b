"""Differences for variables that are far larger than the distances over which they act."""

import numpy as np
import pytest
from functions import untraceable
from scipy.optimize import rosen, rosen_der

import trustopt
from trustopt._core.box import Box
from trustopt._objectives.differences.noise import noise_along_a_line
from trustopt._objectives.differences.offsets import share_that_is_rounded
from trustopt._objectives.differences.stencils import Neighbourhood

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")

OFFSETS = [2.46e6, 1.7e9, 1e12]
"""A Julian date, and about a time in seconds and in milliseconds since 1970."""


def assert_near(result, offset, expected, spacings):
    assert result.success, result.message
    tolerance = 1e-5 + spacings * np.spacing(np.max(offset))
    np.testing.assert_allclose(result.x - offset, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("offset", [*OFFSETS, 2e13])
@pytest.mark.parametrize("with_jac", [False, True])
def test_a_lopsided_minimum_is_found_to_a_few_spacings(offset, with_jac):
    def f(x):
        u = x[0] - offset
        return u**4 / 4 + 2 * u**3 / 3 + 7

    def jac(x):
        return (x - offset) ** 3 + 2 * (x - offset) ** 2

    result = trustopt.minimize(untraceable(f), [offset - 5], jac=jac if with_jac else None)
    assert_near(result, offset, [-2], spacings=3)


@pytest.mark.parametrize("offset", OFFSETS)
@pytest.mark.parametrize("with_jac", [False, True])
@pytest.mark.parametrize("shifted", [(1, 1), (1, 0)])
def test_a_curved_valley_is_followed(offset, with_jac, shifted):
    shift = offset * np.array(shifted)
    jac = (lambda x: rosen_der(x - shift)) if with_jac else None
    result = trustopt.minimize(untraceable(lambda x: rosen(x - shift)), shift + np.array([-1, 2]), jac=jac)
    assert_near(result, shift, [1, 1], spacings=100)


@pytest.mark.parametrize("offset", OFFSETS[:2])
def test_a_date_that_f_rounds_is_found_as_well(offset):
    """The division comes first, so f is noisy, and the long steps that this needs would bias a slope."""

    def f(x):
        u = x[0] / 86400 - offset
        return np.exp(u) - 2 * u

    result = trustopt.minimize(untraceable(f), [86400 * (offset - 1)])
    assert result.success
    assert result.x[0] / 86400 - offset == pytest.approx(np.log(2), abs=2e-5)


@pytest.mark.parametrize("offset", OFFSETS)
@pytest.mark.parametrize("is_sparse", [False, True])
def test_the_time_of_a_pulse_and_its_error_do_not_depend_on_the_epoch(offset, is_sparse):
    t = np.arange(-20, 21) / 4
    y = 2 / np.cosh(t - 0.7) + 0.03 * np.random.default_rng(3).normal(size=t.size)
    expected = trustopt.least_squares(lambda p: p[0] / np.cosh(t - p[1]) - y, [1, 0.1])

    def residuals(p):
        return p[0] / np.cosh(np.clip((offset + t) - p[1], -300, 300)) - y

    pattern = np.ones((t.size, 2)) if is_sparse else None
    result = trustopt.least_squares(untraceable(residuals), [1, offset], jac_sparsity=pattern)
    assert_near(result, np.array([0, offset]), expected.x, spacings=3)
    np.testing.assert_allclose(result.standard_errors(), expected.standard_errors(), rtol=0.01)


@pytest.mark.parametrize("seed", [0, 1, 6])
def test_a_quartic_in_raw_dates_is_no_false_success(seed):
    u = np.linspace(-1, 1, 40)
    t, y = 2.46e6 + 100 * u, np.polyval([0.7, 0.5, -0.4, 1, 2], u)
    y += 0.035 * np.random.default_rng(seed).normal(size=40)
    least = np.sum((np.polyval(np.polyfit(u, y, 4), u) - y) ** 2) / 2
    result = trustopt.least_squares(untraceable(lambda p: sum(p[k] * t**k for k in range(5)) - y), np.ones(5))
    assert not result.success or result.cost < 1.1 * least


@pytest.mark.parametrize("offset", OFFSETS)
def test_subtracting_an_offset_is_told_from_rounding_it(offset):
    def share(u):
        def evaluate(points):
            return np.exp(u(np.array(points)))

        x = np.array([offset + 0.25])
        around = Neighbourhood(evaluate, Box.everywhere(1), x, evaluate([x])[0])
        return share_that_is_rounded(around, np.array([0.02]), around.value)

    assert share(lambda x: x - offset) < 0.01
    assert share(lambda x: (x * 0.37 - offset * 0.37) / 0.37) == 1


def test_one_point_on_a_narrow_peak_is_not_noise():
    def spike(points):
        values = np.zeros((len(points), 1))
        values[4] = 1
        return values

    assert not noise_along_a_line(spike, np.ones(1), np.array([1e-3]), Box.everywhere(1)).any()
