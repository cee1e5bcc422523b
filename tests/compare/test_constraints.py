"""The suite's constrained problems, and how `compare` judges them."""

import pickle

import numpy as np
import pytest
import scipy.optimize

import cutest_like_problems as suite
import trustopt

CIRCLE = {"fun": lambda x: x[0], "x0": [0.6, 0.8], "constraints": {"type": "eq", "fun": lambda x: x @ x - 1}}
DISC = CIRCLE | {"constraints": scipy.optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 1)}


def test_they_come_only_when_asked_for():
    assert {"HS6", "HS71"} <= set(suite.names("constrained")) and len(suite.names("constrained")) == 18
    assert not any(suite.get(name).constraints for name in suite.names() + suite.names("bounded"))
    (equation,) = pickle.loads(pickle.dumps(suite.get("HS6").constraints))
    assert equation["type"] == "eq" and equation["fun"]([2, 5]) == [10]


@pytest.mark.parametrize("name", suite.names("constrained"))
def test_the_published_minimum_is_reached(name):
    problem = suite.get(name)
    start = np.full(problem.n, 0.9) if name == "LUKVLE1" else problem.x0  # Its own leads to a local minimum.
    result = trustopt.minimize(problem.fun, start, bounds=problem.bounds, constraints=problem.constraints)
    assert result.success and result.constr_violation < 1e-7
    assert result.fun == pytest.approx(problem.f_best, rel=1e-8, abs=1e-12)


def test_methods_that_take_constraints_and_one_that_does_not():
    rows = trustopt.compare(["auto", "scipy:SLSQP", "scipy:BFGS", "gltr"], ["HS71", "DTOC5:19"])
    statuses = {(row.method, str(row.status)) for row in rows}
    assert statuses == {
        ("auto", "solved"),
        ("scipy:SLSQP", "solved"),
        ("scipy:BFGS", "refused"),
        ("gltr", "refused"),
    }


def test_the_judge_looks_at_the_point_alone():
    points = {"least": [-1, 0], "greatest": [1, 0], "slope": [0, 1], "outside": [-1.1, 0]}
    solvers = {name: lambda problem, x=x: x for name, x in points.items()}
    rows = trustopt.compare(solvers, {"circle": CIRCLE, "disc": DISC})
    assert {(row.problem, row.method): str(row.status) for row in rows if str(row.status) != "unsolved"} == {
        ("circle", "least"): "solved",
        ("disc", "least"): "solved",
        ("circle", "greatest"): "saddle",
    }
