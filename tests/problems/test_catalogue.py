"""Finding problems, choosing sizes, and the errors for bad input."""

import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cutest_like_problems as suite


def test_several_tags_select_the_problems_that_have_all():
    both = suite.names("gltr", "Least-Squares")
    assert both == sorted(set(suite.names("gltr")) & set(suite.names("least-squares")))
    assert "GENROSE" in both and "COSINE" not in both


@pytest.mark.parametrize(
    ("asked", "name"),
    [("genRose", "GENROSE"), ("DIXMAANA1", "DIXMAANA"), ("sinquad2", "SINQUAD"), ("DIXMAANE", "DIXMAANE1")],
)
def test_any_letter_case_and_cutests_other_names_are_accepted(asked, name):
    assert suite.get(asked).name == name


def test_problems_with_bounds_come_only_when_asked_for():
    for tags in [(), *([tag] for tag in suite.tags() if tag not in ("bounded", "constrained"))]:
        assert all(suite.get(name).bounds is None for name in suite.names(*tags))
    assert len(suite.names("bounded")) >= 40
    assert {"HS1", "WEEDS"} <= set(suite.names("Bounded", "small", "least-squares"))


def test_bounds_are_pairs_that_hold_the_start():
    problem = suite.get("HS2")
    problem.bounds[:] = 0
    assert problem.bounds.tolist() == [[-np.inf, np.inf], [1.5, np.inf]] and problem.x0.tolist() == [-2, 1.5]


def test_a_misspelt_problem_gets_the_nearest_names():
    with pytest.raises(ValueError, match=r"Unknown problem 'genrse'\. Did you mean 'GENROSE'"):
        suite.get("genrse")


def test_a_misspelt_tag_gets_the_nearest_and_all_the_tags():
    with pytest.raises(ValueError, match="Did you mean 'least-squares'") as error:
        suite.names("least_square")
    assert all(tag in str(error.value) for tag in suite.tags())


@pytest.mark.parametrize(
    ("name", "n", "advice"),
    [
        ("DIXMAANA", 1000, "n=999 or n=1002"),
        ("MSQRTALS", 1000, "n=961 or n=1024"),
        ("EIGENALS", 1000, "n=992 or n=1056"),
        ("GENROSE", -5, "n=2 or n=3"),
        ("CHNROSNB", 1000, "n=49 or n=50"),
        ("ROSENBR", 3, "n=2"),
    ],
)
def test_an_impossible_size_gets_the_nearest_two(name, n, advice):
    with pytest.raises(ValueError, match=f"{name} cannot take n={n} .* Try {advice}.$"):
        suite.get(name, n)


@given(st.sampled_from(suite.names() + suite.names("bounded")), st.integers(-2, 150))
def test_a_size_works_or_the_sizes_advised_do(name, n):
    try:
        sizes = [suite.get(name, n).n]
    except ValueError as error:
        sizes = [int(size) for size in re.findall(r"n=(\d+)", str(error).partition("Try")[2])]
    assert sizes
    for size in sizes:
        problem = suite.get(name, size)
        assert problem.x0.shape == (size,)
        assert np.isfinite(problem.fun(problem.x0))


@pytest.mark.parametrize("n", [10.0, "10", True])
def test_a_size_must_be_an_integer(n):
    with pytest.raises(ValueError, match="must be an integer"):
        suite.get("GENROSE", n)


def test_a_numpy_integer_is_a_size():
    assert suite.get("GENROSE", np.int64(10)).n == 10


def test_x_of_another_size_is_refused():
    problem = suite.get("GENROSE", 10)
    for function in problem.fun, problem.residuals:
        with pytest.raises(ValueError, match=r"shape \(10,\), not \(11,\)"):
            function(np.ones(11))


def test_x_may_be_a_list_or_hold_integers():
    problem = suite.get("DQRTIC", 1)
    assert problem.fun([100_001]) == problem.fun(np.array([100_001])) == 1e20
    assert suite.get("POWER", 1).fun(np.array([10**10])) == pytest.approx(1e40)


def test_changing_a_start_changes_no_other():
    problem = suite.get("ROSENBR")
    problem.x0[:] = 0
    assert problem.x0.tolist() == [-1.2, 1]


def test_problems_and_their_functions_can_be_sent_to_workers():
    problem = suite.get("DIXMAANB", 30)
    copy, fun = pickle.loads(pickle.dumps((problem, problem.fun)))
    assert copy == problem != suite.get("DIXMAANB", 33)
    assert fun(copy.x0) == problem.fun(problem.x0)


def test_the_package_imports_neither_the_solver_nor_scipys_heavy_parts():
    code = "import sys, cutest_like_problems; print({'trustopt', 'scipy.optimize'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
