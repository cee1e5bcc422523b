"""Constrained minimizers with a closed form, in any units and from any kind of derivatives."""

import math

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from trustopt import DerivativeWarning, minimize

pytestmark = pytest.mark.filterwarnings("error")
TARGET = np.array([3.0, -1.0, 2.0, 0.5])


def distance(x):
    return np.sum((x - TARGET) ** 2)


def ball(x):
    return 1 - x @ x


def on_the_simplex(target):
    """The nearest point of the unit simplex, by sorting."""
    ordered = np.sort(target)[::-1]
    shifts = (np.cumsum(ordered) - 1) / np.arange(1, target.size + 1)
    return np.maximum(target - shifts[ordered > shifts][-1], 0)


@pytest.mark.parametrize(
    ("given_for_f", "constraint"),
    [
        ({}, {"type": "ineq", "fun": ball}),
        ({"jac": "2-point"}, {"type": "ineq", "fun": ball, "jac": "3-point"}),
        ({"jac": "cs"}, NonlinearConstraint(ball, 0, np.inf)),
        ({"jac": lambda x: 2 * (x - TARGET)}, {"type": "ineq", "fun": ball, "jac": lambda x: -2 * x}),
        ({"hess": "bfgs"}, NonlinearConstraint(lambda x: x @ x, -np.inf, 1)),
        (
            {"jac": lambda x: 2 * (x - TARGET), "hessp": lambda x, v: 2 * v},
            NonlinearConstraint(ball, 0, 5, lambda x: -2 * x, lambda x, w: -2 * w[0] * sparse.eye_array(4)),
        ),
    ],
)
def test_the_nearest_point_of_a_ball(given_for_f, constraint):
    result = minimize(distance, np.zeros(4), constraints=constraint, **given_for_f)
    length = np.linalg.norm(TARGET)
    assert result.success and result.solvers == ("trustopt",)
    assert_allclose(result.x, TARGET / length, rtol=1e-6)
    assert_allclose(result.multipliers[0], length - 1, rtol=1e-6)
    assert result.constr_violation < 1e-9


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([None, "2-point"]))
def test_units_do_not_matter_and_variables_end_on_their_bounds(seed, jac):
    rng = np.random.default_rng(seed)
    target, units, (of_f, of_c) = rng.normal(size=6), 10 ** rng.uniform(-5, 5, 6), 10 ** rng.uniform(-8, 8, 2)
    total = {"type": "eq", "fun": lambda z: of_c * (np.sum(z * units) - 1), "jac": jac}
    result = minimize(
        lambda z: of_f * np.sum((z * units - target) ** 2),
        rng.choice([0.0, 0.5], 6) / units,
        jac=jac,
        bounds=(0, None),
        constraints=total,
    )
    truth = on_the_simplex(target)
    assert result.success
    assert_allclose(result.x * units, truth, atol=1e-6)
    assert_array_equal(result.x == 0, truth == 0)
    assert_array_equal(result.active_mask, -1 * (truth == 0))


def test_the_multipliers_are_in_the_order_of_slsqp():
    constraints = [
        {"type": "ineq", "fun": lambda x: 2 - x[0]},
        LinearConstraint([[0, 1, 0, 0], [0, 0, 1, 0], [1, 0, 0, 0]], [0, -5, -9], [0, 1, np.inf]),
        {"type": "eq", "fun": lambda x: x[3] - 2},
        {"type": "ineq", "fun": lambda x: 50 - x @ x},
    ]
    result = minimize(distance, np.zeros(4), constraints=constraints)
    assert_allclose(result.multipliers, [2, 3, 2, 0, 0, 0, 2], atol=1e-9)
    with pytest.warns(scipy.optimize.OptimizeWarning):
        theirs = scipy.optimize.minimize(distance, np.zeros(4), constraints=constraints)
    assert_allclose(result.multipliers, theirs.get("multipliers", result.multipliers), atol=1e-4)


@pytest.mark.parametrize("has_jacobians", [False, True])
def test_a_long_chain_takes_few_iterations_and_few_calls(has_jacobians):
    """The least sum of exp(x) with equal differences and a mean of 0 has a closed form."""
    n, calls = 400, []
    steps = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")

    def gradient(x):
        calls.append(1)
        return np.exp(x)

    rising = {"type": "ineq", "fun": lambda x: np.diff(x) - 0.01}
    if has_jacobians:
        rising["jac"] = lambda x: steps
    constraints = [rising, LinearConstraint(np.ones(n), 0, 0)]
    result = minimize(
        lambda x: np.sum(np.exp(x)), np.zeros(n), jac=has_jacobians and gradient, constraints=constraints
    )
    assert result.success and result.nit < 30 and len(calls) < 2 * n
    assert_allclose(result.x, 0.01 * (np.arange(n) - (n - 1) / 2), atol=1e-8)


def test_many_more_rows_than_variables():
    """The line nearest to t² on [0, 1] in the largest error is t − 1/8 (Chebyshev)."""
    t = np.linspace(0, 1, 1001)
    band = {
        "type": "ineq",
        "fun": lambda p: np.concatenate([p[2] + sign * (p[0] + p[1] * t - t**2) for sign in (1, -1)]),
    }
    assert_allclose(minimize(lambda p: p[2], np.zeros(3), constraints=band).x, [-1 / 8, 1, 1 / 8], rtol=1e-8)


def test_a_list_of_plain_python_constraints_is_traced():
    constraints = [
        {"type": "ineq", "fun": lambda x, i: math.exp(x[i + 1]) - math.exp(x[i]), "args": (i,)}
        for i in range(3)
    ]
    result = minimize(distance, np.zeros(4), constraints=constraints)
    assert result.derivatives == "replayed autograd"
    assert_allclose(result.x, [1, 1, 1.25, 1.25], rtol=1e-7)


def test_black_boxes_are_called_at_the_same_points():
    seen = {"f": set(), "c": set()}

    def watched(name, function):
        return lambda x: (seen[name].add(x.tobytes()), function(x))[1]

    constraint = {"type": "ineq", "fun": watched("c", ball), "jac": "2-point"}
    assert minimize(watched("f", distance), np.full(4, 0.1), jac="2-point", constraints=constraint).success
    assert seen["f"] == seen["c"] and len(seen["f"]) < 150


@pytest.mark.parametrize("wrong", ["fun", "the constraint"])
def test_a_wrong_jacobian_gives_the_right_answer_and_a_warning(wrong):
    off = np.array([1, 1, 1.3, 1])
    constraint = {"type": "ineq", "fun": ball, "jac": lambda x: -2 * x * (1 if wrong == "fun" else off)}
    with pytest.warns(DerivativeWarning, match=f"jac of {wrong}"):
        result = minimize(
            distance,
            np.full(4, 0.1),
            jac=lambda x: 2 * (x - TARGET) * (off if wrong == "fun" else 1),
            constraints=constraint,
        )
    assert result.success
    assert_allclose(result.x, TARGET / np.linalg.norm(TARGET), rtol=1e-5)


@pytest.mark.parametrize("factor", [0.0, 1e3, 1e9])
def test_a_wrong_hessian_does_not_change_the_answer(factor):
    result = minimize(
        distance,
        np.zeros(4),
        jac=lambda x: 2 * (x - TARGET),
        hess=lambda x: factor * np.eye(4),
        constraints=LinearConstraint(np.ones(4), 0, 0),
    )
    assert result.success
    assert_allclose(result.x, TARGET - TARGET.mean(), rtol=1e-6)


@pytest.mark.parametrize("noise", [1e-10, 1e-7])
def test_a_noisy_black_box(noise):
    rng = np.random.default_rng(0)
    constraint = {"type": "ineq", "fun": lambda x: ball(x) + noise * rng.normal(), "jac": "2-point"}
    result = minimize(
        lambda x: distance(x) + noise * rng.normal(), np.full(4, 0.2), jac="2-point", constraints=constraint
    )
    assert result.success
    assert_allclose(result.x, TARGET / np.linalg.norm(TARGET), atol=10 * math.sqrt(noise))


def test_single_precision():
    constraint = {"type": "ineq", "fun": lambda x: np.float32(ball(x)), "jac": "2-point"}
    result = minimize(
        lambda x: np.float32(distance(x)), np.full(4, 0.2), jac="2-point", constraints=constraint
    )
    assert result.success
    assert_allclose(result.x, TARGET / np.linalg.norm(TARGET), atol=3e-3)


def test_a_long_control_problem_whose_states_have_no_curvature():
    """To move a mass by 1 in a time of 1, from rest to rest, the least ∫u² is 12, with u = 6 − 12t."""
    k = 1501
    h = 1 / (k - 1)

    def motion(x):
        position, speed, push = x.reshape(3, k)
        defects = [
            np.diff(y) - h / 2 * (rate[1:] + rate[:-1]) for y, rate in ((position, speed), (speed, push))
        ]
        return np.concatenate([*defects, position[[0, -1]] - [0, 1], speed[[0, -1]]])

    result = minimize(
        lambda x: h * np.sum(x[2 * k :] ** 2),
        np.zeros(3 * k),
        bounds=(-7, 7),
        constraints={"type": "eq", "fun": motion},
    )
    assert result.success and result.nit < 25
    assert result.fun == pytest.approx(12, rel=5e-3)
    assert_allclose(result.x[2 * k :][1:-1], 6 - 12 * np.linspace(0, 1, k)[1:-1], atol=0.03)


def test_rows_with_far_less_room_than_their_terms():
    """A rope of 200 links that cannot stretch hangs in a catenary, y = a·cosh(x/a)."""
    links, a = 200, 1.0
    length, t = 2 * a * math.sinh(1 / a), np.linspace(-1, 1, links + 1)[1:-1]

    def slack(z):
        x, y = np.hstack([-1, z[: t.size], 1]), np.hstack([5, z[t.size :], 5])
        return (length / links) ** 2 - np.diff(x) ** 2 - np.diff(y) ** 2

    result = minimize(
        lambda z: np.sum(z[t.size :]), np.r_[t, 5 + 0 * t], constraints={"type": "ineq", "fun": slack}
    )
    x, y = result.x.reshape(2, -1)
    assert result.success and result.nit < 50
    assert_allclose(y, 5 + a * (np.cosh(x / a) - math.cosh(1 / a)), atol=1e-4)
