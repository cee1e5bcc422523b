"""Problems with bounds: what solvers get, and how their answers are judged."""

import math

import numpy as np
import pytest
from scipy.optimize import Bounds

import trustopt
from trustopt._compare import scipy_solver
from trustopt._compare.problems import read_problem
from trustopt._compare.run import run
from trustopt._compare.solvers import read_solver

BOWL = {"fun": lambda x: np.sum((x - 1) ** 2), "x0": [9, 9], "bounds": [(2, None), (None, 5)]}


def one(method, problem=BOWL):
    return run(read_solver(method), read_problem(problem), 1e-5, math.inf, lambda stage: None)


def verdict(fun, bounds, x, x0=None):
    return one(lambda problem: x, {"fun": fun, "x0": x0 or x, "bounds": bounds})


@pytest.mark.parametrize("method", ["auto", *(f"scipy:{name}" for name in scipy_solver.METHODS)])
def test_a_method_solves_within_the_bounds_or_refuses(method):
    row = one(method)
    if method == "auto" or method[6:] in scipy_solver.TAKE_BOUNDS:
        strayed = method in ("scipy:COBYLA", "scipy:SLSQP") and row.reason == "x is outside the bounds"
        assert row.f == pytest.approx(1, abs=1e-4) if row.solved else strayed
    else:
        assert (row.status, row.reason) == ("refused", "this method cannot handle bounds")


def test_our_named_steps_and_the_users_solver_can_refuse_too():
    def mine(problem):
        raise NotImplementedError

    assert one("gltr").status == one(mine).status == "refused"
    assert one(mine, "BEALE").status == "error"


@pytest.mark.parametrize("bounds", [BOWL["bounds"], Bounds([2, -np.inf], [np.inf, 5])])
def test_a_solver_gets_pairs_and_a_start_within_them(bounds):
    seen = []
    one(lambda p: seen.extend([p.bounds.tolist(), p.x0.tolist()]), BOWL | {"bounds": bounds})
    assert seen == [[[2, np.inf], [-np.inf, 5]], [9, 5]]


def test_bounds_count_among_the_settings():
    variants = [None, [(2, None)] * 2, [(3, None)] * 2, [(None, None)] * 2]
    none, two, three, infinite = (read_problem(BOWL | {"bounds": bounds}).settings for bounds in variants)
    assert none == infinite and len({none, two, three}) == 3


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        ([(0, 1)] * 3, "Problem 'lambda'.*bounds"),
        ([(0, 1), (2, 1)], r"x\[1\]"),
        ([(np.nan, 1)] * 2, r"x\[0\]"),
    ],
)
def test_bad_bounds_are_refused(bounds, words):
    with pytest.raises(ValueError, match=words):
        read_problem(BOWL | {"bounds": bounds})


@pytest.mark.parametrize(
    ("x", "status", "gnorm"),
    [
        ([2, 1], "solved", 0),
        ([2 + 1e-6, 1], "solved", 1e-6),
        ([2.5, 1], "unsolved", 0.5),
        ([2, 5], "unsolved", 8),
        ([1, 1], "unsolved", None),
        ([np.nextafter(2, 0), 1], "unsolved", None),
    ],
)
def test_the_projected_gradient_decides_and_outside_is_unsolved(x, status, gnorm):
    row = one(lambda problem: x)
    assert row.status == status and row.gnorm == pytest.approx(gnorm)
    assert (row.reason == "x is outside the bounds") == (gnorm is None)


def test_a_value_outside_the_bounds_is_no_progress():
    row = one(lambda problem: (problem.fun(np.ones(2)), [2, 1])[1])
    assert min(milestone.f for milestone in row.history) == row.f == 1


@pytest.mark.parametrize("n", [2, 300])
def test_curvature_counts_only_where_no_bound_holds_the_variable(n):
    def ridge(x):
        return np.sum(x[1:] ** 2) - x[0] ** 2

    def at(first, bounds):
        return verdict(ridge, [bounds] + (n - 1) * [(-1, 1)], [first] + (n - 1) * [0]).status

    assert at(1, (-1, 1)) == at(1 - 1e-7, (-1, 1)) == at(0, (0, 0)) == "solved"
    assert at(0, (-1, 1)) == at(0, (0, 1)) == at(0, (-1, 0)) == "saddle"


def test_the_rounding_floor_beside_an_active_bound_is_solved():
    def stiff(x):
        return 1e14 * (x[0] ** 2 - 2) ** 2 + x[1] + 3

    bounds = [(1.4, 1.5), (0, 1)]
    assert verdict(stiff, bounds, [np.sqrt(2), 0]).reason == "a Newton step would gain nothing"
    assert verdict(stiff, bounds, [np.sqrt(2), 1e-3]).status == "unsolved"


def test_a_bound_ends_a_fall_that_would_go_on_for_ever():
    def fading(x):
        return -np.log(x[0])

    assert verdict(fading, [(1, 1e7)], [1e6], [2]).solved
    assert not verdict(fading, [(1, None)], [1e6], [2]).solved


@pytest.mark.parametrize("method", ["auto", "scipy:L-BFGS-B"])
def test_a_black_box_that_raises_outside_its_bounds(method):
    def fun(x):
        a, b = np.frombuffer(x.tobytes())
        return math.sqrt(a) ** 3 + a + math.sqrt(1 - b) ** 4 + b

    row = one(method, {"fun": fun, "x0": [1, 1], "bounds": [(0, None), (None, 1)]})
    assert row.solved and row.f == pytest.approx(0.75)


def test_a_step_object_takes_bounds_and_refuses_constraints():
    solver = read_solver({"method": trustopt.step_solver("gltr")})
    rows = [run(solver, read_problem(name), 1e-5, 60, lambda stage: None) for name in ("HS5", "HS71")]
    assert [row.status for row in rows] == ["solved", "refused"]
