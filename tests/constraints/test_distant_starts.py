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
