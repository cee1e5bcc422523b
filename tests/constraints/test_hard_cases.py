"""Degenerate, infeasible and undefined problems, and stationary points that are no minimizers."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

from trustopt import minimize, optimize
from trustopt._core.state import Code

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=[None, "2-point"])
def solve(request):
    """Minimizes with traced derivatives, and with differences."""

    def solve(fun, x0, zero=None, positive=None, **keywords):
        kinds = ("eq", zero), ("ineq", positive)
        constraints = [{"type": kind, "fun": c, "jac": request.param} for kind, c in kinds if c]
        return minimize(fun, np.array(x0, float), jac=request.param, constraints=constraints, **keywords)

    return solve


def ends_at(result, x, atol=1e-6):
    assert result.success, result.message
    assert_allclose(result.x, x, atol=atol)


def circle(x):
    return x @ x - 1


def test_a_start_at_the_maximum_on_the_constraint(solve):
    ends_at(solve(lambda x: x[0], [1, 0], circle), [-1, 0])


def test_a_start_at_a_saddle_on_the_constraint(solve):
    result = solve(lambda x: x @ (np.array([1, 2, 3]) * x), [0, 1, 0], circle)
    assert result.success and result.fun == pytest.approx(1)


def test_a_path_that_symmetry_leads_to_a_saddle(solve):
    result = solve(lambda x: x[0] * x[1], [0.2, 0.2], lambda x: x[0] + x[1] - 1, bounds=(0, None))
    assert result.success and sorted(result.x) == pytest.approx([0, 1])


def test_an_inflection_on_the_constraint(solve):
    ends_at(solve(lambda x: x[0] ** 3, [0, 0], lambda x: x[0] - x[1], bounds=(-1, 1)), [-1, -1])


def test_a_start_where_the_constraint_has_no_slope(solve):
    ends_at(solve(lambda x: x[0] + x[1], [0, 0], circle), -np.sqrt([0.5, 0.5]))


def test_a_start_where_nothing_has_a_slope(solve):
    result = solve(lambda x: x @ x, [0, 0], positive=lambda x: x[0] * x[1] - 1)
    assert result.success and result.fun == pytest.approx(2)


def test_the_example_that_jams_line_searches(solve):
    """Wächter and Biegler (2000)."""
    result = solve(
        lambda x: x[0],
        [-2, 1, 1],
        lambda x: np.array([x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5]),
        bounds=[(None, None), (0, None), (0, None)],
    )
    ends_at(result, [1, 0, 0.5])


def test_more_equations_than_variables(solve):
    result = solve(
        lambda x: x[1], [2, 1], lambda x: np.array([circle(x), 2 * circle(x), circle(x) * (3 + x[0])])
    )
    ends_at(result, [0, -1])


@pytest.mark.parametrize("row", [circle, lambda x: x[1] + 1])
def test_an_equation_written_as_two_inequalities(solve, row):
    result = solve(
        lambda x: x[0] ** 2 + (x[1] + 3) ** 2, [2, 1], positive=lambda x: np.array([row(x), -row(x)])
    )
    ends_at(result, [0, -1])


def test_a_feasible_set_of_one_point(solve):
    ends_at(
        solve(lambda x: np.sum((x - 1) ** 2), [1, 2, 3], positive=lambda x: -x.sum(), bounds=(0, None)), 0
    )


def test_three_constraints_through_one_corner(solve):
    result = solve(lambda x: -x.sum(), [0, 0], positive=lambda x: np.array([1 - x[0], 1 - x[1], 2 - x.sum()]))
    ends_at(result, [1, 1])
    assert (result.multipliers >= 0).all()
    assert_allclose(result.multipliers[:2] + result.multipliers[2], 1, rtol=1e-6)


def test_an_active_constraint_with_no_multiplier(solve):
    ends_at(solve(lambda x: x @ x, [1, 2], positive=lambda x: x[0] + x[1]), 0)


def test_a_constraint_whose_gradient_vanishes_where_it_holds(solve):
    result = solve(lambda x: x @ x, [3, 1], lambda x: (x[0] + x[1] - 2) ** 2)
    ends_at(result, [1, 1])
    assert "the multipliers mean nothing" in result.message


@pytest.mark.parametrize(
    "positive", [lambda x: x[0] * x[1], lambda x: x.sum() ** 2, lambda x: x[0] ** 2 * (x[0] + 3)]
)
def test_a_point_where_the_feasible_set_only_narrows(solve, positive):
    ends_at(solve(lambda x: np.sum((x + 1) ** 2), [1, 2], positive=positive), [-1, -1])


def test_a_slope_that_is_only_a_rounding_error():
    """It is the only slope of x[1] in a row that has a size at the start."""
    rows = LinearConstraint([[1, 1e-17, 0], [-1, 1, 0]], [1, 0], [1, 0])
    circle = NonlinearConstraint(lambda x: x[1] * x[2] - x[0], 0, 0)
    result = minimize(lambda x: (x[2] - 5) ** 2, [0, 0, 3], constraints=[rows, circle])
    ends_at(result, [1, 1, 1])


@pytest.mark.parametrize("start", [1e6, 1e12])
def test_a_start_far_above_the_solution(solve, start):
    ends_at(solve(lambda x: x[0] + (x[1] - 1) ** 2, [start, 2], lambda x: x[0] ** 2 - 1), [1, 1], 1e-3)


def test_a_small_term_of_f_beside_a_huge_one(solve):
    result = solve(
        lambda x: 1e20 * (x[0] - 1) ** 2 + (x[1] - 3) ** 2, [2, 1], positive=lambda x: 2 - x[1], bounds=(0, 5)
    )
    assert not result.success or result.x == pytest.approx([1, 2])


def test_a_variable_that_ends_far_below_its_start():
    limit = {"type": "ineq", "fun": lambda x: 2 - x[1]}
    result = minimize(
        lambda x: 1e9 * x[0] + 1e-9 / x[0] + (x[1] - 3) ** 2, [1, 1], bounds=(0, None), constraints=limit
    )
    assert result.success
    assert_allclose(result.x, [1e-9, 2], rtol=1e-6)


def test_a_minimizer_in_a_cusp_has_no_multipliers():
    cusp = {"type": "ineq", "fun": lambda x: x[0] ** 3 - x[1]}
    result = minimize(lambda x: x[0] + x[1] ** 2, [2, 1], bounds=[(None, None), (0, None)], constraints=cusp)
    ends_at(result, [0, 0])


def test_a_complementarity_condition(solve):
    result = solve(lambda x: np.sum((x - [1, 2]) ** 2), [0.5, 2], lambda x: x[0] * x[1], bounds=(0, None))
    ends_at(result, [0, 2])


def test_an_objective_that_is_constant(solve):
    result = solve(lambda x: 0.0, [3, 4], circle, lambda x: x[0] - 0.9)
    assert result.success and abs(circle(result.x)) < 1e-9 and result.x[0] >= 0.9 - 1e-9


def test_a_variable_that_nothing_depends_on_stays_near(solve):
    result = solve(lambda x: x[0] ** 2, [3, 1], positive=lambda x: x[0] - 1, bounds=(0, None))
    assert result.success and result.x[0] == pytest.approx(1) and 0 < result.x[1] < 20


@pytest.mark.parametrize("offset", [0, 1e6])
def test_offsets_in_x_and_f(solve, offset):
    result = solve(
        lambda x: np.sum(np.cosh(x - [1e4, 0])) + offset, [1e4 + 3, 1], lambda x: x[0] + x[1] - 1e4 - 2
    )
    ends_at(result, [1e4 + 1, 1], 1e-3)


def test_no_feasible_point(solve):
    result = solve(lambda x: x @ x, [5, 1], positive=lambda x: np.array([x[1] + 4, x[0] - 2, 1 - x[0]]))
    assert result.status == Code.INFEASIBLE and not result.success
    assert result.x[0] == pytest.approx(1.5) and result.constr_violation == pytest.approx(0.5)
    assert "of constraints[0]" in result.message and "entry 0" not in result.message


def test_a_constraint_that_the_bounds_rule_out(solve):
    result = solve(lambda x: x @ x, [0.5, 0.5], lambda x: x.sum() - 3, bounds=(0, 1))
    assert result.status == Code.INFEASIBLE and list(result.x) == [1, 1]


@pytest.mark.parametrize("zero", [lambda x: x @ x + 1, lambda x: np.array([x.sum() - 1e-4, x.sum() + 1e-4])])
def test_equations_with_no_solution(solve, zero):
    result = solve(lambda x: (x[0] - 1) ** 2 + x[1] ** 2, [1, 2], zero)
    assert result.status == Code.INFEASIBLE and abs(result.x.sum()) < 1e-5


def test_scipys_number_for_no_feasible_point():
    constraints = LinearConstraint([[1], [1]], [2, -np.inf], [np.inf, 1])
    assert optimize.minimize(lambda x: x @ x, [0.0], constraints=constraints).status == 4


@pytest.mark.parametrize(("total", "status"), [(3, Code.CONVERGED), (4, Code.INFEASIBLE)])
def test_bounds_that_fix_every_variable(solve, total, status):
    result = solve(lambda x: x @ x, [0, 0], lambda x: x.sum() - total, bounds=[(1, 1), (2, 2)])
    assert result.status == status and list(result.x) == [1, 2]


def test_no_minimum(solve):
    assert solve(lambda x: -x[0], [1, 1], lambda x: x[0] - 2 * x[1]).status == Code.UNBOUNDED


@pytest.mark.parametrize("level", [0, 1])
def test_a_minimum_that_is_never_reached(solve, level):
    assert not solve(lambda x: level + 1 / x[0], [1, 1], lambda x: x[0] - x[1], bounds=(0.1, None)).success


def test_a_kink_is_not_passed_off_as_a_minimizer(solve):
    result = solve(lambda x: 3 * abs(x[0] - x[1]) + x[2], [0.3, 0.1, 0.5], positive=lambda x: -circle(x))
    assert not result.success or result.fun == pytest.approx(-1, abs=1e-6)


def test_no_function_is_called_outside_the_bounds(solve):
    def inside(x):
        assert (x >= 0).all() and (x <= 1).all()
        return x

    weights = np.array([1, 2, 3])
    result = solve(
        lambda x: -weights @ np.sqrt(inside(x)), [5, 0, 0], lambda x: inside(x).sum() - 1, bounds=(0, 1)
    )
    ends_at(result, weights**2 / 14)


@pytest.mark.parametrize("log", [np.log, math.log])
def test_trial_points_where_f_is_undefined(solve, log):
    result = solve(
        lambda x: 50 * x[0] - log(x[0]) + x[1] ** 2, [9, 1], positive=lambda x: x[0] * x[1] - 1e-9 + x[0] ** 3
    )
    ends_at(result, [0.02, 0], 1e-5)


def test_a_start_where_f_is_undefined(solve):
    ends_at(solve(lambda x: x[0] + np.sqrt(x[0]), [-3], positive=lambda x: x[0] - 1), [1])


def test_a_feasible_start_where_f_is_undefined(solve):
    result = solve(lambda x: np.log(x[0]), [-3], positive=lambda x: 1 - x[0])
    assert result.status == Code.NOT_FINITE and "f, which is nan" in result.message


def test_a_start_where_a_constraint_is_undefined(solve):
    result = solve(lambda x: x @ x, [-3], positive=lambda x: np.array([x[0], np.log(x[0])]))
    assert result.status == Code.NOT_FINITE and "entry 1 of constraints[0]" in result.message


@pytest.mark.parametrize("jac", [None, "2-point", lambda x: 2 * (x - [3, 4])])
@pytest.mark.parametrize("x0", [[0, 0], [1, 0], [5, -5]])
def test_keep_feasible(jac, x0):
    def fun(x):
        assert circle(x) <= 0
        return np.sum((x - [3, 4]) ** 2)

    disc = NonlinearConstraint(circle, -np.inf, 0, keep_feasible=True)
    ends_at(minimize(fun, np.array(x0, float), jac=jac, constraints=disc), [0.6, 0.8])
