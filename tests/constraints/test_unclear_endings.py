"""Constrained runs that end where the derivatives cannot decide, as on a tail or at an inflection."""

import numpy as np
import pytest

import trustopt
from trustopt._core.state import Code

pytestmark = pytest.mark.filterwarnings("ignore:This function cannot be traced")

TIMES = np.linspace(0, 10, 30)


@pytest.fixture(params=[None, "2-point"])
def solve(request):
    """Minimizes with traced derivatives, and with differences."""

    def solve(fun, x0, zero=None, positive=None):
        kinds = ("eq", zero), ("ineq", positive)
        constraints = [{"type": kind, "fun": c, "jac": request.param} for kind, c in kinds if c]
        return trustopt.minimize(fun, np.array(x0, float), jac=request.param, constraints=constraints)

    return solve


def test_a_tail_beside_an_active_constraint_is_a_plateau_in_the_right_variable(solve):
    result = solve(lambda x: (x[0] - 2) ** 2 + np.exp(-x[1]), [0.3, 15], positive=lambda x: 1 - x[0])
    assert result.status == Code.PLATEAU and "x[1]" in result.message


def test_a_category_with_no_counts_has_no_finite_logit(solve):
    counts = np.array([5.0, 0.0, 3.0])
    result = solve(lambda a: 8 * np.log(np.exp(a).sum()) - counts @ a, np.zeros(3), zero=np.sum)
    assert result.status == Code.PLATEAU


def test_a_tail_that_a_constraint_ends_has_a_minimum(solve):
    result = solve(lambda x: 1 + np.exp(-x[0]) + (x[1] - 1) ** 2, [0, 0], positive=lambda x: 100 - x[0])
    assert result.success and result.fun == pytest.approx(1, abs=1e-11)


def test_an_inflection_is_passed(solve):
    result = solve(lambda x: x[0] ** 3 + x[0] ** 4 / 4 + x[1] ** 2, [1, 0], zero=lambda x: x[1] - 1)
    assert result.success and result.x == pytest.approx([-3, 1], abs=1e-5)


def test_a_start_where_a_product_has_no_derivatives(solve):
    result = solve(lambda x: -x[0] * x[1] * x[2], [0, 0, 0], positive=lambda x: 3 - x @ x)
    assert result.success and result.fun == pytest.approx(-1)


def test_a_start_on_a_kink_that_points_upward(solve):
    result = solve(lambda x: x[0] ** 2 - np.abs(x[0]) + x[1] ** 2, [0, 0], zero=lambda x: x[1] - 1)
    assert result.success and result.fun == pytest.approx(0.75)


def test_a_well_whose_effect_has_underflowed_is_no_success_at_the_start(solve):
    result = solve(lambda x: (x[1] - 2) ** 2 - np.exp(-(x[0] ** 2)), [40, 0], positive=lambda x: 1 - x[1])
    assert result.status == Code.PLATEAU or result.x == pytest.approx([0, 1], abs=1e-5)


def test_a_line_against_julian_dates(solve):
    data = 2 + TIMES / 2 + np.sin(7 * TIMES) / 10
    result = solve(
        lambda p: np.sum((p[0] + p[1] * (TIMES + 2.46e6) - data) ** 2), [0, 0], positive=lambda p: p[1] + 5
    )
    assert result.success and result.x[1] == pytest.approx(np.polyfit(TIMES, data, 1)[0], rel=1e-3)


@pytest.mark.parametrize("start", [0, 1])
def test_a_minimizer_of_1e_minus_23(solve, start):
    result = solve(lambda x: np.sum((1e23 * x - [3, 1]) ** 2), [start, start], zero=lambda x: x[0] - x[1])
    assert result.success and result.x * 1e23 == pytest.approx([2, 2], rel=1e-5)


def test_an_answer_of_1e12_from_a_start_of_ones(solve):
    result = solve(
        lambda x: (x[0] - 1e12 - 2) ** 2 + (x[1] - 2) ** 2, [1, 1], positive=lambda x: 1e12 + 1 - x.sum()
    )
    assert result.success and result.x - [1e12, 0] == pytest.approx([0.5, 0.5], abs=5e-3)


def test_a_limit_of_1e12_is_feasible_from_a_start_of_ones(solve):
    result = solve(lambda x: x[0] / 1e12 + (x[1] - 2) ** 2, [1, 1], positive=lambda x: x - [1e12, 0])
    assert result.success and result.x == pytest.approx([1e12, 2], rel=1e-5)


def test_a_circle_of_minimizers_is_a_success(solve):
    result = solve(lambda x: x**2 @ [1, 1, 3, 4], [1, 2, 3, 4], zero=lambda x: x @ x - 1)
    assert result.success and result.fun == pytest.approx(1)


def test_a_clear_minimizer_costs_few_calls_beyond_its_iterations():
    inside = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    result = trustopt.minimize(lambda x: np.sum(np.cosh(x - 2)), [0.1, 0.2, 0.3], constraints=inside)
    assert result.success and result.nfev <= 2 * result.nit + 6


def test_a_barrier_that_pushes_a_date_onto_a_plateau_does_not_end_the_run(solve):
    result = solve(lambda t: 1 + (1 - np.exp(1e6 - t[0])) ** 2, [1e6 + 5], positive=lambda t: t[0] - 1e6 + 50)
    assert result.success and result.x[0] == pytest.approx(1e6, abs=1e-3)


def test_a_constraint_across_a_plateau_makes_no_minimum_of_it(solve):
    result = solve(lambda x: -np.exp(-np.sum((x - [2, 1.5]) ** 2)), [30, 30], positive=lambda x: x.sum() - 1)
    assert result.status == Code.PLATEAU or result.fun == pytest.approx(-1)
