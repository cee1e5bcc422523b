"""The short cuts that a brief run takes give what the general code would."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from trustopt._objectives.layout import Layout
from trustopt._solve.bounds import read_bounds
from trustopt.optimize import minimize

LOWER = st.none() | st.integers(-5, 0) | st.floats(-1e3, 0) | st.just(-np.inf)
UPPER = st.none() | st.integers(0, 5) | st.floats(0, 1e3) | st.just(np.inf)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.tuples(LOWER, UPPER), min_size=1, max_size=4))
def test_a_list_of_pairs_gives_each_variable_its_own_bounds(pairs):
    box = read_bounds(pairs, Layout(), len(pairs))
    assert_array_equal(box.lower, [-np.inf if low is None else low for low, _ in pairs])
    assert_array_equal(box.upper, [np.inf if high is None else high for _, high in pairs])


@pytest.mark.parametrize("correlation", [0.0, 0.9, 1 - 1e-4, 1 - 1e-8])
@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_hess_inv_is_the_inverse_however_strong_the_correlation(correlation, unit):
    def f(x):
        u, v = x[0] - 1, x[1] / unit - 2
        return (u * u + 2 * correlation * u * v + v * v) / 2

    expected = np.array([[1, -correlation * unit], [-correlation * unit, unit**2]]) / (1 - correlation**2)
    assert_allclose(minimize(f, [3.0, unit]).hess_inv, expected, rtol=1e-6)


@pytest.mark.parametrize("bounds", [None, [(-5, 5), (-5, 5)]])
def test_a_saddle_at_which_scipy_stops_is_left(bounds):
    result = minimize(lambda x: (x[0] - 1) ** 2 + np.cos(x[1]), [3.0, 0.0], method="L-BFGS-B", bounds=bounds)
    assert result.solvers == ("scipy", "trustopt")
    assert result.fun == pytest.approx(-1)


def test_a_run_does_not_wander_within_the_error_of_forward_differences():
    """A large constant in f makes their steps long, and so their error."""

    def f(x):
        return 1e7 + np.sum(np.cosh(x - 1)) + (x[0] - x[1]) ** 2

    starts = np.random.default_rng(0).uniform(0.9, 1.1, (10, 3))
    results = [minimize(f, x0, jac="2-point") for x0 in starts]
    assert all(result.success for result in results)
    assert_allclose([result.x for result in results], 1, atol=1e-5)
    assert np.mean([result.nit for result in results]) < 6
