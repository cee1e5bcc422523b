"""Constraints that go to SciPy get exact Jacobians."""

import math
import warnings

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import integrate
from scipy.optimize import LinearConstraint, NonlinearConstraint

from trustopt import minimize
from trustopt.optimize._handover.constraints import with_jacobians

TARGET = np.arange(1.0, 9.0)


def distance(x):
    return np.sum((x - TARGET) ** 2)


def test_the_jacobian_is_the_closed_form():
    def fun(x, scale):
        return [scale * math.sin(x[0]) * x[1], math.exp(x[0] - x[1])]

    given = {"type": "ineq", "fun": fun, "args": (3.0,)}
    (completed,) = with_jacobians(given, np.ones(2), None, False)
    a, b = x = np.array([0.3, -2.0])
    truth = [[3 * math.cos(a) * b, 3 * math.sin(a)], [math.exp(a - b), -math.exp(a - b)]]
    assert_allclose(completed["jac"](x, 3.0), truth, rtol=1e-13)
    assert "jac" not in given


@pytest.mark.parametrize("method", [None, "SLSQP", "trust-constr"])
@pytest.mark.parametrize("as_dict", [True, False])
def test_a_projection_on_a_ball_takes_fewer_calls_than_in_scipy(method, as_dict):
    def solve(minimize):
        calls = []

        def inside(x):
            calls.append(1)
            return 4 - x @ x

        ball = {"type": "ineq", "fun": inside} if as_dict else NonlinearConstraint(inside, 0, np.inf)
        return minimize(distance, np.full(8, 0.1), method=method, constraints=ball), len(calls)

    (ours, our_calls), (_, their_calls) = solve(minimize), solve(scipy.optimize.minimize)
    assert_allclose(ours.x, 2 * TARGET / np.linalg.norm(TARGET), atol=1e-3)
    assert our_calls < their_calls / 2


def test_a_start_where_the_constraint_has_no_slope():
    circle = {"type": "eq", "fun": lambda x: x @ x - 1}
    call = {"fun": lambda x: x[0] + x[1], "x0": [0, 0], "constraints": circle, "method": "SLSQP"}
    (completed,) = with_jacobians(circle, np.zeros(2), None, False)
    assert (completed["jac"](np.zeros(2)) > 0).all()
    assert minimize(**call).success >= scipy.optimize.minimize(**call).success


def test_an_infinite_slope_on_a_bound():
    enough = {"type": "ineq", "fun": lambda x: math.sqrt(x[0]) + math.sqrt(x[1]) - 2}
    result = minimize(lambda x: x @ x, [0.0, 5.0], bounds=[(0, None)] * 2, constraints=enough)
    assert_allclose(result.x, 1, atol=1e-3)


def test_a_linear_constraint_needs_no_quasi_newton_update():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        budget = {"type": "eq", "fun": lambda x: sum(x) - 4}
        result = minimize(distance, np.zeros(8), method="trust-constr", constraints=budget)
    assert_allclose(result.x, TARGET - 4, atol=1e-6)


def test_a_sparsity_pattern_gives_a_sparse_jacobian():
    small = NonlinearConstraint(lambda x: x**2, 0, 9, finite_diff_jac_sparsity=scipy.sparse.eye(8))
    result = minimize(distance, np.ones(8), method="trust-constr", constraints=small)
    assert_allclose(result.x, np.minimum(TARGET, 3), atol=0.02)
    assert scipy.sparse.issparse(result.jac[0])


def test_what_has_a_jacobian_or_a_step_is_left_alone():
    given = [
        LinearConstraint(np.ones(2), 0, 1),
        {"type": "eq", "fun": np.sum, "jac": np.ones_like},
        NonlinearConstraint(np.sum, 0, 1, jac="3-point"),
        NonlinearConstraint(np.sum, 0, 1, finite_diff_rel_step=1e-3),
    ]
    assert all(a is b for a, b in zip(given, with_jacobians(given, np.ones(2), None, True)))


@pytest.mark.filterwarnings("error")
def test_a_black_box_keeps_scipys_differences():
    def area(x):
        return integrate.odeint(lambda y, t: -x[0] * y, [1.0], [0, 1], rtol=1e-12, atol=1e-12)[1, 0] - 0.5

    result = minimize(lambda x: x @ x, [1.0, 1.0], constraints={"type": "eq", "fun": area})
    assert_allclose(result.x, [math.log(2), 0], atol=1e-4)


def test_only_a_linear_constraint_keeps_its_jacobian():
    def bilinear(x):
        return x[0] * x[1] + x[2]

    def branching(x):
        return x[0] + (x[1] if x[1] > 0 else -3 * x[1])

    first, second = with_jacobians(
        [{"type": "eq", "fun": f} for f in (bilinear, branching)], np.ones(3), None, False
    )
    for x in np.array([[1.0, 1, 1], [1, 1, 2], [1, 1, 3], [4, 1, 3], [4, -1, 3]]):
        assert_allclose(first["jac"](x), [[x[1], x[0], 1]])
        assert_allclose(second["jac"](x), [[1, 1 if x[1] > 0 else -3, 0]])


def test_a_fixed_variable_has_no_slope_in_the_result_as_in_scipy():
    given = {"bounds": [(0, 2), (1, 1)], "constraints": {"type": "ineq", "fun": lambda x: x[0] - x[1] / 2}}
    ours, theirs = (
        solve(lambda x: x @ x, [1.0, 1.0], jac=lambda x: 2 * x, method="SLSQP", **given)
        for solve in (minimize, scipy.optimize.minimize)
    )
    assert_allclose(ours.jac, theirs.jac, rtol=1e-6)
