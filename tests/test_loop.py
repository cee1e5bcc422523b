"""The loop, and each of its parts replaced by a user's."""

import math
from itertools import pairwise

import autograd.numpy as anp
import numpy as np
import pytest
from functions import EXACT, START, assert_solved, banana
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der, rosen_hess

import cutest_like_problems
import trustopt
from trustopt import Exit, Hessian, Quadratic, Status, Step, iterate, minimize, models, rules, steps, stopping
from trustopt._core.state import round_off
from trustopt.rules.ratio import safe_ratio

FLOATS = st.floats()


@given(f=st.floats(allow_nan=False, allow_infinity=False), f_trial=FLOATS, predicted=FLOATS)
def test_the_ratio_is_never_nan_and_rejects_what_is_not_finite(f, f_trial, predicted):
    ratio = safe_ratio(f, f_trial, predicted, round_off(f))
    assert not math.isnan(ratio)
    assert ratio < 0 or (math.isfinite(f_trial) and predicted > 0)


def test_the_ratio_is_one_where_both_decreases_are_round_off():
    assert safe_ratio(1e8, 1e8, 1e-20, round_off(1e8)) == pytest.approx(1)
    assert safe_ratio(1e-30, 0.5e-30, 1e-30, round_off(1e-30)) == pytest.approx(0.5)


def test_states_are_safe_to_keep_and_only_the_last_has_a_status():
    states = list(iterate(banana, START))
    assert [state.nit for state in states] == list(range(len(states)))
    assert [state.status is None for state in states] == [True] * (len(states) - 1) + [False]
    for state in states:
        assert state.point.f == rosen(state.point.x)
        np.testing.assert_allclose(state.model.H @ START, rosen_hess(state.point.x) @ START)
    np.testing.assert_array_equal(states[-1].point.x, minimize(banana, START).x)


def test_iterate_checks_its_arguments_before_the_first_state():
    with pytest.raises(ValueError, match="Unknown method"):
        iterate(banana, START, method="best")
    with pytest.raises(ValueError, match="SciPy's"):
        iterate(banana, START, method="BFGS")


@pytest.mark.parametrize(
    ("rule", "next_radius"),
    [
        ("gould", lambda ratio, edge: 0.5 if ratio < 0.01 else 2 if ratio >= 0.95 else 1),
        ("classic", lambda ratio, edge: 0.25 if ratio < 0.25 else 2 if ratio > 0.75 and edge else 1),
    ],
)
def test_the_textbook_rules(rule, next_radius):
    rows = minimize(banana, START, method="exact", tol=1e-8, options={"radius_rule": rule}).history
    assert rows[0]["radius"] == 1
    factors = [after["radius"] / row["radius"] for row, after in pairwise(rows)]
    assert factors == [next_radius(row["ratio"], row["exit"] != "interior") for row in rows[:-1]]
    assert len(set(factors)) == 3


def test_a_solver_is_called_once_a_point_and_its_result_once_a_radius():
    inner, points, radii = trustopt.step_solver("gltr", policy="ST"), [], []

    def watching(model):
        points.append(model)
        within = inner(model)
        return lambda radius: radii.append(radius) or within(radius)

    result = minimize(rosen, START, method=watching, **EXACT)
    assert_solved(result, [1, 1], 1e-5)
    assert len(radii) == result.nit > len(points) == sum(row["accepted"] for row in result.history)
    assert result.method == "watching"
    with pytest.raises(ValueError, match="Did you mean 'policy'"):
        trustopt.step_solver("gltr", polcy="ST")


@pytest.mark.parametrize(
    "solver", [lambda model, radius: None, lambda model: -model.g, lambda model: lambda radius: -model.g]
)
def test_a_solver_that_breaks_the_contract_is_told_what_it_is(solver):
    with pytest.raises(TypeError, match=r"solver\(model\)\(radius\).*check_step_solver"):
        minimize(banana, START, method=solver)


def test_every_part_can_be_the_users():
    class Fixed:
        def initial(self, model):
            return 0.5

        def judge(self, state, trial):
            return True

        def resize(self, state, trial, accepted):
            return state.radius

    def downhill(model):
        length = np.linalg.norm(model.g)
        return lambda radius: Step(-radius / length * model.g, radius * length, radius, Exit.BOUNDARY)

    options = {
        "radius_rule": Fixed(),
        "model": lambda point, step: Quadratic(point.g, Hessian.of(np.eye(2))),
        "stop": lambda state: Status(0, "Enough.") if state.nit == 1 else None,
    }
    result = minimize(banana, START, method=downhill, options=options)
    assert result.message == "Enough."
    assert_solved(result, START - 0.5 * rosen_der(START) / np.linalg.norm(rosen_der(START)))


@pytest.mark.parametrize(
    "option", [{"radius_rule": "default"}, {"eta": 1e-4}, {"rtol": 1e-6}, {"inexact": True}]
)
def test_spelling_out_a_default_changes_nothing(option):
    problem = cutest_like_problems.get("HUMPS")
    assert (
        minimize(problem.fun, problem.x0, options=option).history == minimize(problem.fun, problem.x0).history
    )


@pytest.mark.parametrize("name", ["CHAINWOO", "NONCVXU2", "BEALE"])
def test_watching_a_run_changes_nothing(name):
    def watch(state):
        state.model.H.matrix(), state.point.H @ state.x, state.trial and state.trial.point.g
        return state.f

    problem = cutest_like_problems.get(name, None if name == "BEALE" else 100)
    alone = [state.f for state in iterate(problem.fun, problem.x0)]
    assert [watch(state) for state in iterate(problem.fun, problem.x0)] == alone


def test_a_users_test_that_is_never_met_ends_in_a_stall_beyond_the_saddle():
    result = minimize(
        lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1.0, 0.0], options={"stop": lambda state: None}
    )
    assert (result.status, result.nit < 100) == (2, True)
    np.testing.assert_allclose(abs(result.x), [0, 1], atol=1e-6)


def test_the_loop_takes_a_users_jump():
    def jump(state):
        return stopping.Jump(1 - state.x, state.f) if state.nit == 2 else None

    result = minimize(banana, START, options={"stop": stopping.FirstOf(jump, stopping.LocalMinimizer())})
    assert result.history[2]["exit"] == "detour"
    assert_solved(result, [1, 1])


def test_the_default_can_be_put_together_from_public_parts_that_serve_many_runs():
    options = {
        "model": models.QuadraticModel(models.newton, models.UnitFree(), models.AdaptiveForcing()),
        "radius_rule": rules.BelowTheNoise(rules.NonMonotone(rules.Interpolating())),
        "stop": stopping.FirstOf(stopping.LocalMinimizer(), stopping.Extrapolation()),
    }
    auto = steps.Auto()
    for n in 80, 60, 80:
        x0 = np.zeros(n)
        assert minimize(banana, x0, method=auto, options=options).history == minimize(banana, x0).history


def test_the_final_check_of_a_large_fit_uses_the_factors_of_its_steps():
    def residuals(x):
        return anp.concatenate([1500 * anp.diff(x, 2) - anp.exp(-x[1:-1]) / 1500, x[:1], x[-1:]])

    result = trustopt.least_squares(residuals, np.zeros(1500))
    assert result.success
    assert "banded factors" in result.method
    assert result.nhev < 200  # Its CG alone would take 300 products.


def test_one_short_step_is_enough_to_find_the_radius_from_a_start_of_zeros():
    rng = np.random.default_rng(0)
    target = np.linspace(1, 3, 400) + rng.normal(0, 0.1, 400)

    def f(x):
        misfit = x - target
        return np.sum(misfit**2 + 1e-3 * misfit**4)

    result = minimize(f, np.zeros(400))
    assert result.x == pytest.approx(target, rel=1e-6)
    assert [row["exit"] for row in result.history].count("boundary") == 1
