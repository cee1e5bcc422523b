"""Starts that are many orders of magnitude above the solution."""

import warnings

import numpy as np
import pytest

from trustopt import minimize

POSITIVE = [(0, None)] * 2
PROBLEMS = {
    "disc": (lambda x: x[0] + 2 * x[1], "ineq", lambda x: 1 - x @ x, None, -np.array([1, 2]) / 5**0.5),
    "quartic": (lambda x: np.sum((x - [1, 2]) ** 4), "ineq", lambda x: 2 - x.sum(), None, [0.5, 1.5]),
    "tin": (lambda x: x[0] ** 2 + 2 * x[0] * x[1], "eq", lambda x: x[0] ** 2 * x[1] - 1, POSITIVE, [1, 1]),
    "hyperbola": (lambda x: x[0] + 4 * x[1], "ineq", lambda x: x[0] * x[1] - 1, POSITIVE, [2, 0.5]),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("scale", [1e9, 1e15])
@pytest.mark.parametrize("is_black_box", [False, True])
def test_the_solution_has_its_digits(name, scale, is_black_box):
    f, kind, row, bounds, solution = PROBLEMS[name]
    fun = (lambda x: f(np.frombuffer(x.tobytes()))) if is_black_box else f
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This function cannot be traced")
        result = minimize(
            fun, [0.7 * scale, 0.6 * scale], constraints={"type": kind, "fun": row}, bounds=bounds
        )
    assert result.success
    assert result.x == pytest.approx(solution, rel=1e-5)


@pytest.mark.parametrize("power", [2, 4])
@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_a_minimizer_at_zero_is_a_success(power, kind):
    row = {"type": kind, "fun": lambda x: x[0] - 2 * x[1]}
    result = minimize(lambda x: np.sum(x**power), [3.0, 1.0], constraints=row)
    assert result.success and np.abs(result.x).max() < 1e-6


AT_THE_ORIGIN = {
    "surface": (lambda x: x @ x, "eq", lambda x: x[0] + 3 * x[1] + x[1] ** 2),
    "bowl": (lambda x: x[0] + x[1] ** 2, "ineq", lambda x: x[0] - 2 * x[1] ** 2),
    "wedge": (lambda x: 3 * x[0] + x[1], "ineq", lambda x: np.array([x[0] + x[1], x[0] - x[1]])),
    "touching": (lambda x: x @ x, "ineq", lambda x: 2 * x[0] + x[1]),
    "flat": (lambda x: np.sum(x**4), "eq", lambda x: x[0] - 3 * x[1]),
}


def solve_around(centre, name):
    f, kind, row = AT_THE_ORIGIN[name]
    constraint = {"type": kind, "fun": lambda x: row(x - centre)}
    return minimize(lambda x: f(x - centre), centre + np.array([1.5, 0.4]), constraints=constraint)


@pytest.mark.parametrize("name", AT_THE_ORIGIN)
def test_a_minimizer_at_zero_takes_no_longer_than_one_elsewhere(name):
    result = solve_around(0.0, name)
    assert result.success and np.abs(result.x).max() < 1e-6
    assert result.nit <= 1.3 * solve_around(1.0, name).nit + 2


@pytest.mark.parametrize("name", AT_THE_ORIGIN)
def test_a_minimizer_just_beside_zero_has_its_digits(name):
    result = solve_around(1e-13, name)
    assert result.success
    np.testing.assert_allclose(result.x, 1e-13, rtol=1e-4)


def test_a_saddle_at_zero_between_tiny_minimizers_is_passed():
    row = {"type": "eq", "fun": lambda x: x[0] - x[1]}
    result = minimize(lambda x: x[0] ** 4 - 2e-18 * x[1] ** 2, [1.0, 2.0], constraints=row)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), 1e-9, rtol=1e-4)
