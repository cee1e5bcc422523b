"""What a program sees of SciPy's methods, once our functions stand in for SciPy's."""

import inspect

import numpy as np
import pytest
import scipy.optimize

from trustopt import optimize


def bowl(x):
    return np.sum((x - 2) ** 2 + (x - 2) ** 4)


def test_our_functions_may_replace_scipys(monkeypatch):
    for name in ("minimize", "least_squares"):
        monkeypatch.setattr(scipy.optimize, name, getattr(optimize, name))
    assert scipy.optimize.minimize(bowl, [0.0], method="BFGS").x == pytest.approx(2, abs=1e-4)
    assert scipy.optimize.least_squares(lambda x: x - 2, [0.0], method="trf").x == pytest.approx(2)


def test_a_warning_of_scipys_names_the_callers_line():
    with pytest.warns(RuntimeWarning, match="cannot handle bounds") as caught:
        line = inspect.currentframe().f_lineno + 1
        optimize.minimize(bowl, [0.0], method="CG", bounds=[(0, 1)])
    assert (caught[0].filename, caught[0].lineno) == (__file__, line)


@pytest.mark.parametrize("takes_result", [False, True])
def test_the_callback_of_trust_constr_gets_its_state_from_our_loop_too(takes_result):
    states = []

    def by_name(intermediate_result):
        states.append(intermediate_result)

    def tiny(x):
        return 1e-12 * bowl(x)

    callback = by_name if takes_result else lambda x, state: states.append(state)
    result = optimize.minimize(tiny, [0.0], method="trust-constr", callback=callback)
    assert result.solvers == ("scipy", "trustopt")
    assert (states[-1].niter, states[-1].fun, states[-1].constr_violation) == (result.nit, result.fun, 0)
    stopped = optimize.minimize(tiny, [0.0], method="trust-constr", callback=lambda x, state: x[0] > 1)
    assert stopped.status == 3


@pytest.mark.parametrize("seed", range(8))
def test_a_success_on_a_kink_stands_if_and_only_if_it_is_right(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(40, 3)), rng.normal(size=40) + 1
    y += X @ [1, -2, 3]
    rows = np.hstack([X, np.eye(40), -np.eye(40)])
    free = [(None, None)] * 3 + [(0, None)] * 80
    least = scipy.optimize.linprog(np.r_[np.zeros(3), np.ones(80)], A_eq=rows, b_eq=y, bounds=free).fun
    result = optimize.minimize(lambda p: np.sum(np.abs(X @ p - y)), np.zeros(3), method="SLSQP")
    if result.fun < least * (1 + 1e-5):
        assert result.success
    assert not result.success or result.fun < least * (1 + 1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_slsqp_is_not_misled_by_the_slope_of_an_entropy_at_zero(seed):
    cost = np.random.default_rng(seed).uniform(1, 5, 6)
    result = optimize.minimize(
        lambda w: w @ np.log(w + 1e-300) + cost @ w,
        np.full(6, 1 / 6),
        method="SLSQP",
        bounds=[(0, 1)] * 6,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
    )
    assert result.success and result.fun == pytest.approx(-np.log(np.exp(-cost).sum()), abs=1e-4)


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B", "SLSQP"])
def test_a_start_at_the_kink_of_an_absolute_value_is_left(method):
    t = np.linspace(0, 1, 9)
    inactive = {"constraints": {"type": "ineq", "fun": lambda p: 100 - p @ p}} if method == "SLSQP" else {}
    result = optimize.minimize(
        lambda p: np.sum((abs(p[0]) * t + abs(p[1]) - 2 * t - 3) ** 2), [0, 0], method=method, **inactive
    )
    assert result.success and np.abs(result.x) == pytest.approx([2, 3], abs=1e-2)
