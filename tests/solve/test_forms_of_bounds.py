"""A form of `bounds` means the same for any number of variables, or is refused."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import Bounds

import trustopt
from trustopt import optimize

SIZES = [1, 2, 3, 4]
FOR_BOTH = {
    "Bounds": lambda lows, highs: Bounds(lows, highs),
    "Bounds of pairs": lambda lows, highs: Bounds(*zip(*[(None, high) for high in highs])),
    "None and an array": lambda lows, highs: (None, highs),
    "a number and a list": lambda lows, highs: (-5, list(highs)),
}
PAIRS = {
    "list": lambda lows, highs: list(zip(lows, highs)),
    "tuple": lambda lows, highs: tuple(zip(lows, highs)),
    "iterator": zip,
    "array": lambda lows, highs: np.column_stack([lows, highs]),
    "lists": lambda lows, highs: [[None, high] for high in highs],
}
SIDES = {
    "arrays": lambda lows, highs: (lows, highs),
    "lists": lambda lows, highs: (list(lows), list(highs)),
}


def box(n):
    """Its upper side holds every variable back from the minimizer, 9."""
    return np.zeros(n), np.arange(2.0, 2 + n)


def minimized(n, bounds):
    return trustopt.minimize(lambda x: np.sum((x - 9) ** 2), np.ones(n), bounds=bounds).x


def minimized_by_name(n, bounds):
    found = trustopt.minimize(lambda p: np.sum((p["w"] - 9) ** 2), {"w": np.ones(n)}, bounds={"w": bounds})
    return found.x["w"]


def fitted(n, bounds):
    return trustopt.least_squares(lambda x: x - 9, np.ones(n), bounds=bounds).x


def fitted_by_name(n, bounds):
    return trustopt.least_squares(lambda p: p["w"] - 9, {"w": np.ones(n)}, bounds={"w": bounds}).x["w"]


def fitted_curve(n, bounds):
    design = np.vstack([np.eye(n)] * 2)
    return trustopt.curve_fit(lambda X, *p: X @ np.array(p), design, [9.0] * 2 * n, [1] * n, bounds=bounds)[0]


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("form", [*FOR_BOTH.values(), *PAIRS.values()], ids=[*FOR_BOTH, *PAIRS])
def test_the_forms_of_minimize(n, form):
    assert_allclose(minimized(n, form(*box(n))), box(n)[1])


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("solve", [fitted, fitted_by_name])
@pytest.mark.parametrize("form", [*FOR_BOTH.values(), *SIDES.values()], ids=[*FOR_BOTH, *SIDES])
def test_the_forms_of_a_fit(n, solve, form):
    assert_allclose(solve(n, form(*box(n))), box(n)[1])


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("solve", [minimized, minimized_by_name, fitted, fitted_by_name, fitted_curve])
def test_one_pair_of_numbers_serves_every_variable(n, solve):
    assert_allclose(solve(n, (0, 2)), 2)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("solve", [minimized, minimized_by_name])
@pytest.mark.parametrize("form", SIDES.values(), ids=SIDES)
def test_minimize_refuses_the_two_sides(n, solve, form):
    with pytest.raises(ValueError, match=r"Bounds\(lows, highs\)"):
        solve(n, form(*box(n)))


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("solve", [fitted, fitted_by_name, fitted_curve])
@pytest.mark.parametrize("form", ["list", "tuple", "array"])
def test_a_fit_refuses_pairs(n, solve, form):
    with pytest.raises(ValueError, match=r"Bounds\(\*zip\(\*pairs\)\)"):
        solve(n, PAIRS[form](*box(n)))


def test_a_none_in_place_of_a_pair_is_not_taken_for_a_side():
    with pytest.raises(ValueError, match=r"\(None, None\)"):
        minimized(2, [(0, 2), None])


def test_bounds_may_still_fix_one_of_two_variables():
    assert_allclose(minimized(2, [(1, 1), (0, 3)]), [1, 3])
    assert_allclose(fitted(2, ([1, 2], [1, 3])), [1, 3])


@pytest.mark.parametrize("bounds", [([0, 1], [2, 3]), ([0, 0], [2, 3]), [(0, 1), (2, 3)]])
def test_in_scipys_name_two_sequences_are_read_as_scipy_reads_them(bounds):
    def bowl(x):
        return np.sum((x - 9) ** 2)

    theirs = scipy.optimize.minimize(bowl, [0.0, 2.0], bounds=bounds).x
    assert_allclose(optimize.minimize(bowl, [0.0, 2.0], bounds=bounds).x, theirs)
    inside = scipy.optimize.minimize(bowl, [0.0, 2.0], method=trustopt.scipy_method(), bounds=bounds)
    assert_allclose(inside.x, theirs)
    assert_allclose(optimize.least_squares(lambda x: x - 9, [1.0, 2.0], bounds=bounds).x, bounds[1])


@pytest.mark.parametrize("given", [{}, {"tol": 1e-8}])
@pytest.mark.parametrize("n", [2, 60])
def test_the_default_step_as_an_object_takes_bounds(n, given):
    scales, target = np.geomspace(1, 100, n), np.linspace(-2, 2, n) + 1.5
    solver = trustopt.step_solver("auto")
    result = trustopt.minimize(
        lambda x: np.sum(scales * np.cosh(x - target)), np.zeros(n), method=solver, bounds=(-1, 1), **given
    )
    assert result.success
    assert_allclose(result.x, target.clip(-1, 1), atol=1e-5)


def test_a_step_that_cannot_keep_to_bounds_is_named():
    with pytest.raises(ValueError, match=r"method='gltr.*cannot handle bounds"):
        trustopt.minimize(np.sum, [0.0], method="gltr", bounds=(0, 1))


@pytest.mark.parametrize("form", [list, np.array, lambda sides: tuple(map(tuple, sides))])
def test_two_sides_never_fix_both_variables_by_accident(form):
    bounds = form([[0, 0], [9, 9]])
    with pytest.raises(ValueError, match="list of tuples"):
        trustopt.minimize(np.sum, [1.0, 1.0], bounds=bounds)
    assert list(trustopt.optimize.minimize(np.sum, [1.0, 1.0], bounds=bounds).x) == [0, 9]
    assert list(trustopt.minimize(np.sum, [1.0, 1.0], bounds=[(0, 0), (9, 9)]).x) == [0, 9]
