"""Constraints and objectives in JAX or PyTorch, beside ones in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint

import trustopt


@pytest.fixture(params=[("jax.numpy", "JAX"), ("torch", "PyTorch")], ids=["jax", "torch"])
def library(request):
    return pytest.importorskip(request.param[0]), request.param[1]


def test_each_function_gets_the_derivatives_of_its_own_library(library):
    xp, name = library
    result = trustopt.minimize(
        lambda x: np.sum((x - np.array([3, 4, 1])) ** 2),
        [0.1, 0.2, 0.3],
        constraints=[
            {"type": "ineq", "fun": lambda x, radius: radius**2 - xp.sum(xp.square(x)), "args": (1.0,)},
            {"type": "eq", "fun": lambda x: np.sin(x[2])},
        ],
    )
    assert result.success and name in result.derivatives and "differences" not in result.derivatives
    assert_allclose(result.x, [0.6, 0.8, 0], atol=1e-5)
    assert_allclose(result.multipliers, [-2, 4], rtol=1e-4)


def test_the_test_of_a_librarys_rules_keeps_feasible(library):
    xp, sums = library[0], []

    def fun(x):
        if isinstance(x, np.ndarray) or hasattr(x, "grad_fn"):  # JAX's traces have no values.
            sums.append(sum(x.tolist()))
        return xp.sum(xp.square(x))

    kept = NonlinearConstraint(lambda x: x[0] + x[1], 2, np.inf, keep_feasible=True)
    result = trustopt.minimize(fun, [1.001, 1.0], constraints=kept)
    assert result.success and min(sums) >= 2
    assert_allclose(result.x, 1, atol=1e-5)
