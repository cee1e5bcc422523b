"""Runs in this process: counts, outcomes, and the forms of methods and problems."""

import math
import sys
from types import SimpleNamespace

import autograd
import numpy as np
import pytest
import scipy.optimize
from functions import untraceable
from scipy.optimize import rosen, rosen_der, rosen_hess

import cutest_like_problems
import trustopt
from trustopt._compare import scipy_solver
from trustopt._compare.problems import read_problem
from trustopt._compare.run import run
from trustopt._compare.solvers import read_solver

pytestmark = pytest.mark.filterwarnings("ignore")
START = [-1.2, 1.0]


def one(method, problem="ROSENBR", time_limit=math.inf):
    return run(read_solver(method), read_problem(problem), 1e-5, time_limit, lambda stage: None)


@pytest.mark.parametrize("method", ["auto", "gltr"])
def test_counting_changes_nothing_in_our_runs(method):
    problem, seen = cutest_like_problems.get("GENROSE", 60), []
    bare = trustopt.minimize(problem.fun, problem.x0, method=method, tol=1e-5)
    row = one(method, problem)
    assert (row.f, row.nit, row.njev, row.nhev) == (bare.fun, bare.nit, bare.njev, bare.nhev)
    assert row.nit < row.nfev <= bare.nfev + 1  # The first recording is made beside the start.

    one(lambda p: seen.append(trustopt.minimize(p.fun, p.x0, method=method).derivatives), problem)
    assert seen == ["replayed autograd"]


@pytest.mark.parametrize("method", ["auto", "scipy:trust-ncg"])
def test_the_recording_is_on_the_clock(method, monkeypatch):
    now, recordings = [0.0], []
    monkeypatch.setattr("trustopt._compare.counting.time", SimpleNamespace(perf_counter=lambda: now[0]))

    def fun(x):
        if autograd.tracer.isbox(x):
            now[0] += 100
        return (x[0] - 1) ** 2 + x[1] ** 2

    stages = run(
        read_solver(method), read_problem((fun, START)), 1e-5, math.inf, lambda _: recordings.extend(now)
    )
    assert stages.seconds == recordings[0] >= 100


def test_counts_agree_with_scipys_own():
    theirs = scipy.optimize.minimize(rosen, START, jac=rosen_der, options={"norm": 2})
    row = one("scipy:bfgs", {"fun": rosen, "x0": START, "jac": rosen_der})
    assert (row.nfev, row.njev, row.nhev, row.nit) == (theirs.nfev, theirs.njev, 0, theirs.nit)


def test_a_point_counts_once_whatever_is_asked_there():
    def solver(p):
        for x in (p.x0, p.x0, np.ones(2)):
            p.fun(x)
        p.jac(p.x0), p.jac(np.zeros(2)), p.hess(p.x0), p.hessp(p.x0, p.x0)
        return SimpleNamespace(x=np.ones(2), nfev=1, njev=1, nit=7)

    row = one(solver)
    assert (row.nfev, row.njev, row.nhev, row.nit) == (3, 2, 2, 7)
    assert [(m.nfev, m.f) for m in row.history] == [(0, pytest.approx(24.2)), (2, 0.0)]


def test_gradients_that_a_solver_takes_itself_are_unknown_but_their_points_count():
    row = one(lambda p: [autograd.grad(p.fun)(x) for x in (p.x0, np.zeros(2))] and np.ones(2))
    assert (row.nfev, row.njev, row.status) == (2, None, "solved")


def test_our_methods_get_the_problems_own_derivatives():
    row = one("exact", {"fun": rosen, "x0": START, "jac": rosen_der, "hess": rosen_hess})
    bare = trustopt.minimize(rosen, START, method="exact", jac=rosen_der, hess=rosen_hess, tol=1e-5)
    assert (row.status, row.nfev, row.nhev) == ("solved", bare.nfev, bare.nhev)


@pytest.mark.parametrize("name", scipy_solver.METHODS)
def test_every_scipy_method_is_set_to_reach_the_bar(name):
    row = one(f"scipy:{name}", (lambda x: (x[0] - 1) ** 2 + 3 * (x[1] - x[0]) ** 2 + x[1] ** 4 + 100, [2, 2]))
    assert row.status == "solved", row.reason
    assert row.nfev < 1000


@pytest.mark.parametrize("name", ["L-BFGS-B", "trust-ncg", "trust-exact"])
def test_plain_autograd_takes_the_same_steps(name):
    replayed, plain = (one(f"scipy:{name},derivatives={source}") for source in scipy_solver.SOURCES)
    assert plain.solved
    assert (plain.nfev, plain.njev, plain.nhev) == (replayed.nfev, replayed.njev, replayed.nhev)


def test_the_solvers_flag_is_recorded_and_not_believed():
    liar = one(lambda p: {"x": p.x0, "success": True, "fun": 0.0})
    modest = one(lambda p: {"x": [1, 1], "success": False})
    assert (liar.status, liar.claimed, liar.f) == ("unsolved", True, pytest.approx(24.2))
    assert (modest.status, modest.claimed) == ("solved", False)


@pytest.mark.parametrize(
    ("solver", "words"),
    [
        (lambda p: 1 / 0, "ZeroDivisionError: division by zero (at test_run.py"),
        (lambda p: sys.exit(3), "SystemExit: 3"),
        (lambda p: None, "must return x, with 2 entries"),
        (lambda p: np.ones(3), "must return x, with 2 entries"),
        (lambda model: model.H, "step solver"),
    ],
)
def test_a_failure_is_a_row(solver, words):
    row = one(solver)
    assert row.status == "error"
    assert words in row.reason


def test_a_dense_method_is_refused_a_large_problem():
    assert one("scipy:BFGS", "ARWHEAD:20000").status == "too-large"


def test_the_time_limit_passes_a_solvers_own_handler_and_keeps_a_short_history():
    def endless(p):
        while True:
            try:
                p.x0 *= 0.999
                p.fun(p.x0)
            except Exception:
                continue

    row = one(endless, (lambda x: x @ x, START), time_limit=0.1)
    assert row.status == "time-limit"
    assert row.f == row.history[-1].f < 2.44
    assert len(row.history) <= 60 + 2 * math.log(row.nfev, 1.1)


def test_a_thinned_history_dates_each_gain_to_within_a_tenth():
    values = [1000 - k for k in range(104)] + 895 * [2000] + [0]

    def solver(p):
        for k in range(len(values)):
            p.fun(np.array([k]))

    row = one(solver, (lambda x: values[int(x[0])], [0]))
    assert len(row.history) < 104
    for k in range(1, 104):
        assert k + 1 <= next(m.nfev for m in row.history if m.f <= values[k]) <= 1.1 * (k + 1)


@pytest.mark.parametrize("method", ["gltr", "scipy:trust-ncg"])
def test_finite_differences_count_for_every_method(method):
    row = one(method, (untraceable(lambda x: np.sum((x - 1) ** 2)), np.full(20, 3.0)))
    assert row.solved
    assert row.nfev > 20 * (row.njev - 1) > 0


def test_options_reach_the_method():
    assert one("gltr,policy=90%(ST+5),maxiter=3").nit == 3
    assert one({"method": "scipy:BFGS", "maxiter": 2}).nit == 2
    assert one("auto,hess=bfgs").njev > one("auto").njev
    assert one({"method": lambda model: trustopt.step_solver("cauchy")(model), "maxiter": 4}).nit == 4
    assert one(trustopt.step_solver("dogleg")).solved


def test_labels():
    specs = ["GLTR,policy=ST", "mine=gltr,policy=ST", "SciPy:l-bfgs-b", lambda p: p]
    assert [read_solver(spec).name for spec in specs] == [
        "gltr,policy=ST",
        "mine",
        "scipy:L-BFGS-B",
        "lambda",
    ]
    assert read_problem("genrose:12").x0.size == 12
    assert read_problem(SimpleNamespace(fun=rosen, x0=START)).name == "rosen"


def test_settings_follow_code_data_and_options():
    def scaled(factor):
        return lambda p: factor * p.x0

    same = [scaled(np.ones(2)), scaled(np.ones(2))]
    others = [scaled(np.zeros(2)), lambda p: p.x0 + 1, lambda p: p.x0 + 2, "gltr", "gltr,policy=ST"]
    others += [trustopt.step_solver("gltr", policy=policy) for policy in ("ST", "optimal")]
    assert len({read_solver(spec, "label").settings for spec in same + others}) == 1 + len(others)
    assert read_problem((rosen, [1, 2])).settings != read_problem((rosen, [1, 3])).settings
