"""The verdict is the same when a variable is a large offset plus a small part, as a date is."""

import numpy as np
import pytest
from functions import untraceable
from hypothesis import given, settings
from hypothesis import strategies as st

from trustopt import least_squares, minimize

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning", "ignore::RuntimeWarning")
PLATEAU = 9
SOURCES = "traced", "jac", "black box"

TAILS = {
    "to the right": (lambda u: np.exp(-u), lambda u: -np.exp(-u), 0.0),
    "to the left": (np.exp, np.exp, 0.0),
    "above a constant": (lambda u: 1 + np.exp(-u), lambda u: -np.exp(-u), 0.0),
    "of a bell": (lambda u: np.exp(-(u**2)), lambda u: -2 * u * np.exp(-(u**2)), 0.5),
    "of a power": (lambda u: 1 / (1 + u**2), lambda u: -2 * u / (1 + u**2) ** 2, 0.5),
}
"""Functions with no minimizer, their slopes, and a start."""
FALSE_BOTTOMS = {
    "concave kink": (lambda u: u**2 - np.abs(u), lambda u: 2 * u - np.sign(u), -1 / 4),
    "inflection": (lambda u: u**3 + u**4, lambda u: 3 * u**2 + 4 * u**3, -27 / 256),
    "flat maximum": (lambda u: 2 * u**6 - 3 * u**4, lambda u: 12 * (u**5 - u**3), -1.0),
}
"""Functions that are stationary at 0 and lower beside it, their slopes, and their least values."""


def run(f, slope, start, offset, source):
    def fun(x):
        return f(x[0] - offset)

    jac = (lambda x: slope(x - offset)) if source == "jac" else None
    return minimize(fun if source == "traced" else untraceable(fun), [offset + start], jac=jac)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("offset", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("name", TAILS)
def test_a_tail_has_no_minimizer(name, offset, source):
    assert not run(*TAILS[name], offset, source).success


@settings(max_examples=15, deadline=None, derandomize=True)
@given(decades=st.floats(0, 12), sign=st.sampled_from([-1, 1]), bounded=st.booleans())
def test_a_tail_is_named_at_any_offset(decades, sign, bounded):
    c = sign * 10**decades
    result = minimize(lambda x: np.exp(c - x[0]), [c], bounds=[(c - 5, None)] if bounded else None)
    assert result.status == PLATEAU


@pytest.mark.parametrize("offset", [1e3, 1e6, 1e9])
def test_a_tail_along_two_variables_has_no_minimizer(offset):
    def fun(x):
        u, v = x - offset
        return np.exp(-u - v) + (u - v - 1) ** 2

    assert not minimize(fun, [offset, offset]).success


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("offset", [0.0, 1e3, 1e7])
@pytest.mark.parametrize("name", FALSE_BOTTOMS)
def test_a_start_that_is_no_minimizer_is_left(name, offset, source):
    f, slope, least = FALSE_BOTTOMS[name]
    result = run(f, slope, 0.0, offset, source)
    assert result.success
    assert result.fun == pytest.approx(least, abs=1e-5)


@pytest.mark.parametrize("offset", [0.0, 1e6])
def test_a_kink_to_which_a_symmetry_leads_is_left(offset):
    result = minimize(lambda x: np.sum((x - offset - 1) ** 2) - abs(x[0] - x[1]), [offset, offset])
    assert result.fun == pytest.approx(-1 / 2)


@pytest.mark.parametrize("offset", [2e3, 2.46e6])
def test_the_way_off_a_maximum_does_not_pass_over_the_minimizer(offset):
    days = np.linspace(-5, 5, 31)
    y = np.exp(-((days - 2) ** 2)) + np.exp(-((days + 2) ** 2))
    result = least_squares(lambda p: np.exp(-((days + offset - p[0]) ** 2)) - y, [offset])
    assert result.success
    assert abs(result.x[0] - offset) == pytest.approx(2, abs=0.01)


def test_a_convex_kink_is_a_minimizer():
    result = minimize(lambda x: x[0] ** 2 + abs(x[0]), [0.0])
    assert result.success
    assert result.x[0] == 0


def test_a_start_at_the_edge_of_the_domain_is_left_inward():
    result = minimize(lambda x: (x[0] ** 2.5 - 32) ** 2, [0.0], jac="2-point")
    assert result.x[0] == pytest.approx(4)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("offset", [0.0, 1e3, 1e7])
@pytest.mark.parametrize("power", [2, 3])
def test_the_bottom_of_a_hinge_is_a_minimizer(power, offset, source):
    def f(u):
        return np.maximum(0, 1 - u) ** power

    result = run(f, lambda u: -power * np.maximum(0, 1 - u) ** (power - 1), 0.0, offset, source)
    assert result.success
    assert result.fun < 1e-10


def test_the_other_parameters_of_a_peak_at_a_unix_time_are_not_taken_for_flat():
    seconds = np.linspace(-5, 5, 30)
    y = 3 * np.exp(-((seconds - 1) ** 2) / 2) + 0.01 * np.cos(9 * seconds)

    def residuals(p):
        return p[0] * np.exp(-(((1.7e9 + seconds - p[1]) / p[2]) ** 2) / 2) - y

    result = least_squares(untraceable(residuals), [1, 1.7e9, 1])
    assert result.success
    np.testing.assert_allclose(np.abs(result.x - [0, 1.7e9, 0]), [3, 1, 1], atol=0.01)
