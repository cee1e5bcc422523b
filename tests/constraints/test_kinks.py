"""Problems with abs, max and min, which the method solves in a smooth form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, brentq, linprog

import trustopt
from trustopt._constraints.problem.differences import SharedDifferences
from trustopt._constraints.problem.sources import Evaluation, Source
from trustopt._core.box import Box

pytestmark = pytest.mark.filterwarnings("error")
BUDGET = {"type": "eq", "fun": lambda x: x.sum() - 1}


def at_least_zero(fun):
    return {"type": "ineq", "fun": fun}


def shrunk(x, by):
    return np.sign(x) * np.maximum(np.abs(x) - by, 0)


def nearest_in_ball(point):
    """The projection onto the unit ball of the 1-norm, and its multiplier for half the squared distance."""
    by = brentq(lambda by: np.abs(shrunk(point, by)).sum() - 1, 0, np.abs(point).max(), xtol=1e-15)
    return shrunk(point, by), by


@pytest.mark.parametrize("norm", [lambda x: np.abs(x).sum(), lambda x: np.linalg.norm(x, 1)])
@pytest.mark.parametrize("n", [3, 20, 300])
def test_a_limit_on_the_sum_of_sizes_in_any_units(norm, n):
    rng = np.random.default_rng(n)
    point, unit, (f_unit, c_unit) = (
        rng.normal(size=n),
        10 ** rng.uniform(-3, 3, n),
        10 ** rng.uniform(-6, 6, 2),
    )
    result = trustopt.minimize(
        lambda z: f_unit * np.sum((z * unit - point) ** 2) / 2,
        1 / (n * unit),
        constraints=at_least_zero(lambda z: c_unit * (1 - norm(z * unit))),
    )
    x, multiplier = nearest_in_ball(point)
    assert result.success
    assert_allclose(result.x * unit, x, atol=1e-7)
    assert_allclose(result.multipliers, multiplier * f_unit / c_unit, rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("largest", [np.max, max, lambda r: -np.min(-r)])
def test_the_least_worst_case(seed, largest):
    losses = np.random.default_rng(seed).normal(size=(15, 6))
    result = trustopt.minimize(
        lambda w: largest(losses @ w), np.ones(6) / 6, bounds=(0, 1), constraints=BUDGET
    )
    best = linprog(
        np.eye(7)[6],
        np.c_[losses, -np.ones(15)],
        np.zeros(15),
        [[1] * 6 + [0]],
        1,
        [(0, 1)] * 6 + [(None, None)],
    )
    assert result.success
    assert_allclose(result.x, best.x[:6], atol=1e-7)


def test_a_maximum_along_an_axis_with_limits_on_both_sides():
    table = np.array([[3.0, 2.5, 0], [0.2, 0.1, -1], [-5, -4, -6]])
    peaks = NonlinearConstraint(lambda x: x.reshape(3, 3).max(axis=1), -9, 1)
    result = trustopt.minimize(
        lambda x: np.sum((x - table.ravel()) ** 2), np.arange(9.0) / 9, constraints=peaks
    )
    assert result.success
    assert_allclose(result.x, np.minimum(table, 1).ravel(), atol=1e-7)


@pytest.mark.parametrize(
    "budget",
    [BUDGET, {**BUDGET, "jac": "2-point"}, LinearConstraint([[1, 1, 1]], 1, 1)],
    ids=["dict", "differences", "linear"],
)
def test_a_cost_of_change_beside_a_constraint_of_any_kind(budget):
    held, wanted = np.array([0.3, 0.3, 0.4]), np.array([0.7, 0.32, -0.02])
    result = trustopt.minimize(
        lambda w: np.sum((w - wanted) ** 2) / 2 + 0.1 * np.abs(w - held).sum(), np.ones(3), constraints=budget
    )
    assert result.success and "kink" in result.message
    assert_allclose(result.x, [0.61, 0.3, 0.09], atol=1e-7)
    with pytest.raises(ValueError, match="kink"):
        result.standard_errors()


def test_a_fit_has_no_errors_on_a_kink():
    point = np.array([2.0, 0.3, -1.5])
    ball = at_least_zero(lambda x: 1 - np.abs(x).sum())
    result = trustopt.least_squares(lambda x: np.tile(x - point, 2), np.full(3, 0.1), constraints=ball)
    assert result.success
    assert_allclose(result.x, nearest_in_ball(point)[0], atol=1e-7)
    with pytest.raises(ValueError, match="kink"):
        result.standard_errors()


def test_a_relaxation_that_gains_from_its_freedom_is_refused():
    """In the smooth form, the second term could be 0 at any x[1] below 1."""
    result = trustopt.minimize(
        lambda x: (
            3 * np.abs(x[0]) + (np.abs(x[:2])[1] - 1) ** 2 + np.abs(x[:2])[0] + (x[1] - 0.2) ** 2 + x[2] ** 2
        ),
        [1.0, 2, 1],
        constraints=at_least_zero(lambda x: x[2] - 1),
    )
    assert not result.success or result.x == pytest.approx([0, 0.6, 1], abs=1e-6)


def test_states_and_limits_keep_to_the_users_problem():
    point = np.array([2.0, 0.3, -1.5])
    problem = {
        "fun": lambda x: np.sum((x - point) ** 2),
        "x0": np.full(3, 0.1),
        "constraints": at_least_zero(lambda x: 1 - np.abs(x).sum()),
    }
    states = list(trustopt.iterate(**problem))
    assert [state.nit for state in states] == list(range(len(states)))
    assert all(state.f == problem["fun"](state.x) for state in states)
    cut = trustopt.minimize(**problem, options={"maxiter": states[-1].nit - 2})
    assert not cut.success and cut.nit == states[-1].nit - 2


@pytest.mark.parametrize(
    ("across", "is_a_kink"), [(abs, True), (lambda u: max(u, 0), True), (lambda u: 1e5 * u**2, False)]
)
def test_differences_tell_a_kink_from_a_steep_valley(across, is_a_kink):
    class Valley(Source):
        count = 1

        def at(self, x):
            return Evaluation(x, np.array([across(x[0] - x[1]) + x[0] / 100]))

    source, differences = Valley(), SharedDifferences(Box.everywhere(2), lambda x: True, None)
    differences.curvature([source], [source.at(np.ones(2))], np.ones(1), np.zeros(2, bool))
    assert differences.has_kink == is_a_kink
