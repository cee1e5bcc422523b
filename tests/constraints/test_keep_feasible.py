"""Under `keep_feasible`, no call of the user's f or its derivatives is outside the constraint."""

import autograd.numpy as anp
import numpy as np
import pytest
from autograd.tracer import getval
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

import trustopt

TARGET = np.array([0.1, 0.2, 0.3])
# The tracer's usual probes shrink each variable, and so would leave this half-space.
HALF_SPACE = LinearConstraint([[1, 1, 1]], 3, np.inf, keep_feasible=True)
NEAREST = TARGET + 0.8
STARTS = [[1.001, 1, 1], [1, 1, 1], [3, 0, 0.001], [0, 0, 0]]


class Watched:
    """Keeps the sum of x at each call, without a comparison that the tracer would see."""

    def __init__(self):
        self.sums = []

    def __call__(self, function):
        def watched(x):
            self.sums.append(np.ones(3) @ np.array(getval(x), float))
            return function(x)

        return watched


def with_a_branch(x):
    return np.sum((x - TARGET) ** 2) if x[0] > -5 else x[0]


def with_a_kink(x):
    return np.sum(np.abs(x - TARGET) ** 2) + np.maximum(-x[1], 0) ** 3


def with_a_foreign_rule(x):
    return anp.sum(anp.sinc(0 * x + 0.5) * (x - TARGET) ** 2)


def untraceable(x):
    return np.sum((np.frombuffer(np.array(x, float).tobytes()) - TARGET) ** 2)


@pytest.mark.filterwarnings("ignore:This function cannot be traced")
@pytest.mark.parametrize("fun", [with_a_branch, with_a_kink, with_a_foreign_rule, untraceable])
@pytest.mark.parametrize("x0", STARTS)
def test_minimize(fun, x0):
    watched = Watched()
    result = trustopt.minimize(watched(fun), np.array(x0, float), constraints=HALF_SPACE)
    result.standard_errors()
    assert result.success and min(watched.sums) >= 3
    assert_allclose(result.x, NEAREST, atol=1e-6)


@pytest.mark.parametrize("jac", [None, "2-point", "given"])
@pytest.mark.parametrize("x0", STARTS)
def test_least_squares(jac, x0):
    watched = Watched()
    result = trustopt.least_squares(
        watched(lambda x: np.tile(x - TARGET, 2) if x[0] > -5 else x),
        np.array(x0, float),
        jac=watched(lambda x: np.tile(np.eye(3), (2, 1))) if jac == "given" else jac,
        constraints=HALF_SPACE,
    )
    assert np.isfinite(result.standard_errors()).all()
    assert result.success and min(watched.sums) >= 3
    assert_allclose(result.x, NEAREST, atol=1e-6)


@pytest.mark.parametrize("p0", [[1.001, 1], [0, 0], None])
def test_curve_fit(p0):
    sums, t = [], np.linspace(-1, 1, 9)

    def line(t, a, b):
        sums.append(float(getval(a)) + float(getval(b)))
        return a + b * t if a > -5 else t

    kept = LinearConstraint([[1, 1]], 2, np.inf, keep_feasible=True)
    found, _ = trustopt.optimize.curve_fit(line, t, 0 * t, p0, constraints=kept)
    assert min(sums) >= 2
    assert_allclose(found, 2 * np.array([t @ t, t.size]) / (t @ t + t.size), atol=1e-6)


@pytest.mark.filterwarnings("ignore:This function cannot be traced")  # Its comparison ties at a start.
@pytest.mark.parametrize("jac", [None, "2-point"])
@pytest.mark.parametrize("x0", [np.arange(1.0, 6), np.ones(5)])
@pytest.mark.parametrize("bounds", [None, (1, 6)])
def test_an_order_in_which_neighbours_end_equal(jac, x0, bounds):
    """A variable that equals both its neighbours cannot move alone in either direction."""
    data = np.array([1.0, 4, 3, 2, 5])

    def fun(x):
        assert (np.diff(x) >= 0).all()
        return np.sum((x - data) ** 2)

    rising = NonlinearConstraint(np.diff, 0, np.inf, jac="3-point" if jac else "2-point", keep_feasible=True)
    result = trustopt.minimize(fun, x0, jac=jac, bounds=bounds, constraints=rising)
    assert result.success
    assert_allclose(result.x, [1, 3, 3, 3, 5], atol=1e-5)
