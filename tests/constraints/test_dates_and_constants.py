"""Constrained runs in variables like a Unix time, and runs in which f says nothing at the start."""

import numpy as np
import pytest

import trustopt
from trustopt._core.state import Code

NOW = 1.7e9


def solve(fun, u0, kind, constraint, jac=None):
    """The functions and the start are in seconds from now. So is the second value that is returned."""
    constraints = {"type": kind, "fun": lambda x: constraint(x - NOW), "jac": jac}
    result = trustopt.minimize(lambda x: fun(x - NOW), NOW + np.array(u0), jac=jac, constraints=constraints)
    return result, result.x - NOW


def tie(u):
    return u[0] - u[2]


def test_a_black_box_leaves_a_saddle_and_gets_its_digits():
    result, u = solve(lambda u: u[0] * u[1] + (u[0] ** 4 + u[1] ** 4) / 4, [0, 0, 0], "eq", tie, "2-point")
    assert result.success
    assert np.abs(u) == pytest.approx(1, abs=1e-4) and u[0] * u[1] < 0


def test_a_steep_date_does_not_hide_the_scale_of_another():
    result, _ = solve(lambda u: max(0, 1 - u[0]) ** 3 + (u[1] - 1) ** 2, [0, 0, 0], "eq", tie, "2-point")
    assert result.success and result.fun < 1e-9


def test_a_faint_tail_in_a_date_is_no_minimum():
    result, _ = solve(lambda u: 1 + np.exp(-u[0]) + (u[1] - 1) ** 2, [15, 0, 15], "eq", tie)
    assert result.status == Code.PLATEAU


def test_a_well_is_found_after_the_barrier_has_pushed_a_date_out_of_it():
    result, u = solve(lambda u: 1 - np.exp(-(u[0] ** 2)), [4], "ineq", lambda u: u[0] + 50)
    assert result.success and abs(u[0]) < 1e-4


def test_a_term_that_is_lost_in_the_rounding_of_f_gives_no_false_success():
    result, u = solve(
        lambda u: 1 - np.exp(-(u[0] ** 2)) + (u[1] - 1) ** 2, [20, 0], "ineq", lambda u: u[0] + 50, "2-point"
    )
    assert result.status == Code.PLATEAU or abs(u[0]) < 1e-4


@pytest.mark.parametrize("constant", [0.0, 1.0])
def test_a_constant_finds_a_feasible_point_in_few_calls(constant):
    ring = {"type": "ineq", "fun": lambda x: [x @ x - 1, 4 - x @ x]}
    result = trustopt.minimize(lambda x: constant, [30.0, 30.0], constraints=ring)
    assert result.success and 1 <= result.x @ result.x <= 4
    assert result.nfev < 60


def test_a_branch_that_returns_a_constant_is_not_a_constant_function():
    def dip(x):
        return 0.0 if x[0] > 2 else -((2 - x[0]) ** 2) * x[0] ** 2

    result = trustopt.minimize(dip, [3.0], constraints={"type": "ineq", "fun": lambda x: x[0]})
    assert result.x == pytest.approx([1], abs=1e-5)


def test_an_inactive_constraint_does_not_lead_a_fit_away_from_a_distant_peak():
    t = np.linspace(0, 5, 30)
    result = trustopt.least_squares(
        lambda p: p[0] * np.exp(-((t - p[1]) ** 2)) - np.exp(-((t - 2) ** 2)),
        [40.0, 40.0],
        constraints={"type": "ineq", "fun": lambda p: p[0] + p[1]},
    )
    assert result.success and result.x == pytest.approx([1, 2], abs=1e-6)
