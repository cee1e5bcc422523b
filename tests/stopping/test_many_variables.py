"""The verdict on problems with thousands of variables."""

import numpy as np
import pytest
from scipy.linalg import solveh_banded

from trustopt import minimize
from trustopt._core import Hessian
from trustopt._linalg.cg import MeasuringCG
from trustopt._linalg.space import Space
from trustopt.steps.steihaug import truncated_cg


def test_cg_measures_the_condition_number():
    space = Space(Hessian.of(np.diag(np.linspace(2, 100, 300))))
    cg = MeasuringCG(space, np.ones(300))
    truncated_cg(space, cg, np.inf, 1e-8, 300)
    least, greatest = cg.extreme_eigenvalues()
    assert greatest / least == pytest.approx(50, rel=0.02)


@pytest.mark.parametrize("method", [None, "steihaug"])
@pytest.mark.parametrize("stiffness", [1, 1e3])
def test_variables_near_zero_are_as_accurate_as_the_others(method, stiffness):
    y = np.random.default_rng(0).normal(size=3000)
    bands = np.array([np.full(y.size, 1 + 2 * stiffness), np.full(y.size, -stiffness)])
    bands[0, [0, -1]] -= stiffness
    exact = solveh_banded(bands, y, lower=True)
    result = minimize(
        lambda x: np.sum((x - y) ** 2) + stiffness * np.sum(np.diff(x) ** 2), 0 * y, method=method
    )
    assert result.success
    assert result.x == pytest.approx(exact, rel=2e-6, abs=2e-6 * np.median(np.abs(exact)))


@pytest.mark.parametrize("tiny", [1e-6, 1e-14])
def test_a_variable_that_is_small_by_its_units_keeps_its_digits(tiny):
    y = np.random.default_rng(1).normal(size=2000)

    def f(x):
        return np.sum(np.cosh(x[1:] - y)) + np.cosh(x[0] / tiny - 1)

    result = minimize(f, np.zeros(y.size + 1))
    assert result.success and result.x[0] == pytest.approx(tiny, rel=2e-6, abs=0)
