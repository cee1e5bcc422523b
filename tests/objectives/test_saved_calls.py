"""Calls that a run on a black box can spare, and what must still hold without them."""

import numpy as np
import pytest
from functions import untraceable

import trustopt
from trustopt._core import Hessian
from trustopt._objectives.differences.pace import Pace
from trustopt._objectives.differences.reuse import RecentHessian
from trustopt._objectives.objective import Conditions
from trustopt._objectives.scalar import ScalarObjective

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")


def is_reused(f, jac, hess, x, move):
    objective, recent = ScalarObjective(f, x, Conditions(), jac), RecentHessian()
    recent.or_else(lambda: Hessian.of(hess(x)), objective.at(x))
    new = Hessian.of(hess(x + move))
    return recent.or_else(lambda: new, objective.at(x + move)) is not new


@pytest.mark.parametrize(
    ("move", "expected"), [([1e-6, -2e-6], True), ([1e-2, 1e-2], False), ([1e-6, 0.0], False)]
)
def test_a_hessian_is_kept_only_over_a_short_move_of_every_variable(move, expected):
    functions = (lambda x: np.cosh(x).sum(), np.sinh, lambda x: np.diag(np.cosh(x)))
    assert is_reused(*functions, np.array([1.0, 2.0]), np.array(move)) is expected


def test_a_hessian_is_not_kept_where_its_curvature_may_be_about_to_turn():
    assert not is_reused(
        lambda x: x[0] ** 2 + (x[1] - 1) ** 3,
        lambda x: np.array([2 * x[0], 3 * (x[1] - 1) ** 2]),
        lambda x: np.diag([2, 6 * (x[1] - 1)]),
        np.array([1.0, 1 + 1e-5]),
        np.array([1e-5, 1e-8]),
    )


@pytest.mark.parametrize(
    ("moves", "expected"), [((1e-1, 1e-4), True), ((2e-6, 1e-6), False), ((1.0, 1e-2), False)]
)
def test_only_fast_convergence_foretells_the_last_point(moves, expected):
    pace, ones = Pace(), np.ones(1)
    pace.visit(ones, ones, 1.0)
    pace.visit(ones + moves[0], ones, 1.0)
    assert pace.is_ending(ones + sum(moves), ones, 1.0, is_fit=False) is expected
    pace.has_misled = True
    assert not pace.is_ending(ones + sum(moves), ones, 1.0, is_fit=False)


def test_ripples_that_passed_for_noise_far_away_do_not_blur_the_minimizer():
    def f(x):
        return np.log(100 + 30 * np.sin(5 * x[0]) ** 2 * np.cos(6 * x[1]) ** 2 + 90 * np.sqrt(0.01 + x @ x))

    x = np.array([900.0, -600.0])
    objective = ScalarObjective(f, x, Conditions(), "2-point")
    assert objective.noise.measure(x, f(x), np.abs(x), objective.precision)
    assert not objective.noise.is_refuted(x, np.abs(x))
    assert objective.noise.is_refuted(x / 500, np.abs(x) / 500)


def test_real_noise_is_not_refuted_at_smaller_sizes():
    def f(x):
        return round(float(np.log(1 + x @ x)), 6)

    x = np.array([900.0, -600.0])
    objective = ScalarObjective(f, x, Conditions(), "2-point")
    assert objective.noise.measure(x, f(x), np.abs(x), objective.precision)
    assert not objective.noise.is_refuted(x / 500, np.abs(x) / 500)


def test_a_hessian_from_steps_that_were_too_long_is_not_kept_on_a_tail():
    def jac(x):
        u, v = x - 1e6
        return -np.exp(-u - v) + 2 * (u - v - 1) * np.array([1, -1])

    f = untraceable(lambda x: np.exp(2e6 - x[0] - x[1]) + (x[0] - x[1] - 1) ** 2)
    result = trustopt.minimize(f, [1e6, 1e6], jac=jac)
    assert not result.success or result.fun < 1e-12


def test_a_term_that_short_steps_lose_altogether_still_makes_a_saddle():
    """Below 1e-8, cos(x) − 1 is exactly 0, and the values lie on the parabola of the other term."""

    def f(x):
        return x @ x + x[0] * x[1] + 1.5 * np.sum(np.cos(x) - 1)

    result = trustopt.minimize(untraceable(f), np.zeros(2))
    assert result.success and result.fun < -0.01
