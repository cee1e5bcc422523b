"""Constraints, bounds and args may come as any collection, even an iterator that can be read only once."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from trustopt import curve_fit_many, each, minimize_many, optimize

BELOW_ONE = [{"type": "ineq", "fun": lambda x, i=i: 1 - x[i]} for i in range(2)]
COLLECTIONS = [iter, lambda items: dict(enumerate(items)).values()]


def distance(x, centre=2):
    return np.sum((x - centre) ** 2)


@pytest.mark.parametrize("collect", COLLECTIONS)
@pytest.mark.parametrize("method", [None, "SLSQP", "trust-constr", "COBYLA"])
def test_constraints_of_minimize(method, collect):
    result = optimize.minimize(distance, [0.0, 0.0], method=method, constraints=collect(BELOW_ONE))
    assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize("collect", COLLECTIONS)
def test_an_empty_collection_is_no_constraint(collect):
    assert_allclose(optimize.minimize(distance, [0.0], method="BFGS", constraints=collect([])).x, 2)


def test_every_fit_of_a_batch_keeps_the_constraints():
    t = np.linspace(0, 1, 9)
    lines = np.outer([2, 3, 4], 1 + t) + 0.01 * np.sin(9 * t)
    fits = curve_fit_many(lambda t, a, b: a + b * t, t, lines, [0, 0], constraints=iter(BELOW_ONE))
    assert_allclose(fits.x, 1, atol=1e-6)


def test_every_problem_of_a_batch_keeps_the_bounds():
    fits = minimize_many(distance, [0.0, 0.0], each([2.0, 3.0]), bounds=zip([0, 0], [1, each([0.5, 1.5])]))
    assert_allclose(fits.x, [[1, 0.5], [1, 1.5]])


@pytest.mark.parametrize("collect", [*COLLECTIONS, np.array])
def test_args_are_unpacked_wherever_scipy_unpacks_them(collect):
    def residuals(x, a, b):
        return x - np.array([a, b])

    def squares(x, a, b):
        return np.sum(residuals(x, a, b) ** 2)

    assert_allclose(optimize.least_squares(residuals, [0.0], args=collect([1, 2])).x, 1.5)
    assert_allclose(optimize.fmin_bfgs(squares, [0.0], args=collect([1, 2]), disp=0), 1.5)
    at_most_a = [lambda x, a, b: a - x[0]]
    assert_allclose(optimize.fmin_slsqp(squares, [0.0], ieqcons=at_most_a, args=collect([1, 2]), iprint=0), 1)
