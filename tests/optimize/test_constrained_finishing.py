"""The check of an answer of SLSQP or trust-constr under constraints, and our run that may follow it."""

import math
import pickle

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import sparse

from trustopt._solve.constrained_run import ConstrainedRun
from trustopt.optimize import LinearConstraint, NonlinearConstraint, minimize

pytestmark = pytest.mark.filterwarnings("error", "ignore:delta_grad == 0")

BOTH = ("scipy", "trustopt")
VARIANCES = np.array([4.0, 1.0, 9.0, 2.0])
LEAST_RISK = 1 / VARIANCES / np.sum(1 / VARIANCES)
EVEN = np.full(4, 0.25)
SIMPLEX = {"bounds": [(0, 1)] * 4, "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}}


def tiny_risk(w):
    return 1e-9 * VARIANCES @ w**2


@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1e9])
def test_the_least_variance_is_found_in_any_unit(unit):
    def risk(w):
        return unit * VARIANCES @ w**2

    result = minimize(risk, EVEN, method="SLSQP", **SIMPLEX)
    assert result.success and result.status == 0
    assert_allclose(result.x, LEAST_RISK, rtol=1e-4)
    assert_allclose(result.jac, 2 * unit * VARIANCES * result.x)
    assert result.keys() == scipy.optimize.minimize(risk, EVEN, method="SLSQP", **SIMPLEX).keys()
    assert_allclose(result.multipliers, 2 * unit / np.sum(1 / VARIANCES), rtol=1e-4)
    assert pickle.loads(pickle.dumps(result)).solvers == result.solvers


def test_a_budget_of_a_million_is_shared_out():
    budget = {"type": "ineq", "fun": lambda x: 1e6 - x.sum(), "jac": lambda x: -np.ones(4)}
    keywords = {"method": "SLSQP", "bounds": [(1, None)] * 4, "constraints": budget}
    result = minimize(lambda x: -VARIANCES @ np.log(x), 1e6 * EVEN, **keywords)
    assert result.success and result.solvers == BOTH
    assert_allclose(result.x, 1e6 * VARIANCES / VARIANCES.sum(), rtol=1e-5)


@pytest.mark.parametrize("method", ["SLSQP", "trust-constr"])
def test_a_start_far_out_on_a_tail(method):
    diagonal = LinearConstraint([1, -1], 0, 0)
    result = minimize(
        lambda x: -np.exp(-np.sum((x - [1, 2]) ** 2)), [9, 9], method=method, constraints=diagonal
    )
    assert result.success and result.solvers == BOTH
    assert_allclose(result.x, 1.5, rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_start_at_a_vertex_where_the_slopes_are_infinite(seed):
    gains = np.random.default_rng(seed).uniform(1, 3, 4)
    result = minimize(lambda w: -gains @ np.sqrt(w), np.eye(4)[0], method="SLSQP", **SIMPLEX)
    assert result.success and result.fun == pytest.approx(-np.linalg.norm(gains), rel=1e-6)


def test_a_maximum_on_a_curved_constraint_is_left():
    circle = {"type": "eq", "fun": lambda x: x @ x - 1}
    result = minimize(lambda x: (x[0] + 3) ** 2 + x[1] ** 2, [1, 0], method="SLSQP", constraints=circle)
    assert result.success and result.fun == pytest.approx(4)


def test_a_tie_in_a_constraint_at_the_start_hides_no_way():
    rates = np.array([2.2, 1.8, 1.9, 2.6])
    any_one = {"type": "ineq", "fun": lambda x: np.max(rates * x) - 1}
    result = minimize(lambda x: x @ x, np.zeros(4), method="SLSQP", constraints=any_one)
    assert result.fun == pytest.approx(1 / 2.6**2, rel=1e-5)


def test_a_constraint_in_tiny_units_is_met():
    floor = {"type": "ineq", "fun": lambda x: 1e-9 * (x.sum() - 2)}
    result = minimize(lambda x: 1e-9 * x @ x, [0.1, 0.2], method="SLSQP", constraints=floor)
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-5)


@pytest.mark.parametrize(
    ("fun", "keywords"),
    [
        (lambda w: VARIANCES @ w, SIMPLEX),
        (lambda w: np.sum((w - [0.8, 0.4, -1, -0.5]) ** 2), SIMPLEX),
        (lambda w: VARIANCES @ w, {"constraints": NonlinearConstraint(lambda w: w @ w, -np.inf, 1)}),
    ],
)
def test_a_right_answer_needs_no_second_run(fun, keywords, monkeypatch):
    monkeypatch.setattr(ConstrainedRun, "outcome", lambda *_: pytest.fail("The interior method ran."))
    result = minimize(fun, EVEN, method="SLSQP", **keywords)
    assert result.success and result.solvers == ("scipy",)


@pytest.mark.parametrize(
    "keywords",
    [
        {"tol": 1e-6},
        {"options": {"ftol": 1e-6}},
        {"jac": lambda w: 2e-9 * VARIANCES * w},
        {"constraints": {"type": "eq", "fun": lambda w: np.frombuffer(w.tobytes()).sum() - 1}},
    ],
)
def test_there_is_no_check_after_a_tolerance_or_without_our_derivatives(keywords):
    assert minimize(tiny_risk, EVEN, method="SLSQP", **SIMPLEX | keywords).solvers == ("scipy",)


def test_our_run_keeps_to_the_limit_and_calls_back():
    seen = []
    result = minimize(
        tiny_risk, EVEN, method="SLSQP", callback=seen.append, options={"maxiter": 3}, **SIMPLEX
    )
    assert (result.nit, result.status, result.solvers) == (3, 9, BOTH)
    assert len(seen) >= 2 and result.fun < tiny_risk(EVEN)


def test_an_error_at_a_point_that_only_our_run_visits_leaves_scipys_answer():
    def only_near_the_start(w):
        return 0 * math.sqrt(0.01 - abs(w[0] - 0.25)) + w.sum() - 1

    budget = {"type": "eq", "fun": only_near_the_start, "jac": lambda w: np.ones(4)}
    assert minimize(tiny_risk, EVEN, method="SLSQP", constraints=budget).fun <= tiny_risk(EVEN)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_the_entries_of_trust_constr_belong_to_the_new_point(form):
    rows = form([[1.0, 1, 1, 1], [0, 1, 0, 0]])
    keywords = {
        "method": "trust-constr",
        "constraints": LinearConstraint(rows, [1, -np.inf], [1, 0.4]),
        "bounds": [(0, 1), (0, 1), (0.1, 1), (0, 1)],
    }
    result, theirs = (
        minimize(tiny_risk, EVEN, **keywords),
        scipy.optimize.minimize(tiny_risk, EVEN, **keywords),
    )
    assert result.success and result.solvers == BOTH and result.keys() == theirs.keys()
    assert_allclose(result.x, [1 / 6, 0.4, 0.1, 1 / 3], rtol=1e-5)
    assert_allclose(result.v[0], 1e-9 * np.array([-4 / 3, 4 / 3 - 0.8]), rtol=1e-4)
    assert_allclose(result.v[1], 1e-9 * np.array([0, 0, 4 / 3 - 1.8, 0]), rtol=1e-4)
    assert_allclose(result.constr[0], [1, 0.4])
    assert [type(J) for J in result.jac] == [type(J) for J in theirs.jac]
    assert result.optimality < 1e-14 and result.constr_violation < 1e-12


def test_trust_constr_is_checked_with_bounds_alone():
    result = minimize(tiny_risk, EVEN, method="trust-constr", bounds=[(0.1, 1)] * 4)
    assert result.success and result.solvers == BOTH
    assert_allclose(result.x, 0.1)
    assert_allclose(result.v[0], -2e-10 * VARIANCES)


@pytest.mark.parametrize("start", [[1.0, 1.0, 1.0], [0.0, 2.0, 0.0], [50.0, 50.0, 50.0]])
def test_a_variable_that_trust_constr_leaves_just_inside_its_bound_has_no_error(start):
    def f(x):
        return ((x[0] + 1) ** 2 + (x[1] - 0.3) ** 2 + (x[0] + x[1] + x[2] - 2) ** 2) / 2

    result = minimize(f, start, method="trust-constr", bounds=[(0, None)] * 3, tol=1e-6)
    assert result.solvers == ("scipy",) and result.x[0] > 0
    with pytest.warns(Warning, match="bound"):
        errors = result.standard_errors()
    assert_allclose(errors, [np.nan, 1, math.sqrt(2)], rtol=1e-6)


def test_the_errors_after_our_run_are_those_along_the_constraint():
    total = LinearConstraint([1, 1], -np.inf, 1.5)
    result = minimize(lambda x: 2e-10 * np.sum((x - 1) ** 2), [0, 0.5], method="SLSQP", constraints=total)
    assert result.solvers == BOTH
    assert_allclose(result.standard_errors(), math.sqrt(1e10 / 8), rtol=1e-6)
