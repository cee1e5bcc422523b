"""A test of the gradient must not blame it where the steps pass over ripples of f, or are lost in it."""

import warnings

import autograd.numpy as anp
import numpy as np
import pytest
from autograd.extend import defjvp, defvjp, primitive
from functions import untraceable

import trustopt
from trustopt._objectives.objective import Conditions
from trustopt._objectives.scalar import ScalarObjective
from trustopt.stopping.derivative_check import gradient_disagrees

EPOCH = 1.7e9


@pytest.mark.parametrize("n", [3, 40])
def test_a_rippled_slope_is_unbounded_and_stays_traced(n):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = trustopt.minimize(
            lambda x: np.sum(x) + np.sum(np.cos(2 * x[1:-1] - x[0] - x[-1])) / 2, np.linspace(0.1, 0.9, n)
        )
    assert result.status == 6
    assert "differences" not in result.derivatives


@pytest.mark.parametrize("phase", [0.3, 1.0, 2.5])
def test_a_right_gradient_is_not_blamed_for_the_slope_of_the_trend(phase):
    x = np.array([1e12 + phase])
    f = untraceable(lambda x: np.sin(x[0] - 1e12) + 3 * (x[0] - 1e12))
    objective = ScalarObjective(f, x, Conditions(), lambda x: np.cos(x - 1e12) + 3)
    assert not gradient_disagrees(objective.at(x))


@pytest.mark.parametrize("is_right", [True, False])
def test_a_rule_of_the_users_is_judged_between_the_ripples(is_right):
    wave, factor = primitive(lambda x: np.sin(x)), 1.0 if is_right else 1.5
    defvjp(wave, lambda _, x: lambda g: factor * g * anp.cos(x))
    defjvp(wave, lambda g, _, x: factor * g * anp.cos(x))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trustopt.minimize(
            lambda x: np.sum(wave(x - EPOCH) + (x - EPOCH) / 2), [EPOCH, EPOCH + 3], options={"maxiter": 3}
        )
    assert any("disagrees" in str(each.message) for each in caught) is not is_right


@pytest.mark.parametrize("size", [1e-5, 1e-6, 3e-7])
def test_a_right_gradient_is_not_blamed_where_f_has_lost_its_digits(size):
    result = trustopt.minimize(
        untraceable(lambda x: np.sum(np.cosh(x) - 1)), [size, -0.7 * size], jac=np.sinh
    )
    assert result.success
