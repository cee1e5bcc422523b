"""Arguments, limits and observers under constraints."""

import itertools

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning, rosen

import trustopt
from trustopt import iterate, least_squares, minimize, optimize
from trustopt._core.state import Code

pytestmark = pytest.mark.filterwarnings("error")
DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}
START, ON_THE_DISC = np.array([-0.5, 0.5]), [0.7864151542, 0.6176983125]


@pytest.mark.parametrize("jac", [None, lambda p: {"a": 1.0, "w": np.ones(2)}])
def test_parameters_in_a_dict(jac):
    total = {"type": "eq", "fun": lambda p: p["a"] + p["w"].sum() - 3, "jac": jac}
    result = minimize(
        lambda p: p["a"] ** 2 + p["w"] @ p["w"],
        {"a": 0.0, "w": np.zeros(2)},
        bounds={"a": (2, 5)},
        constraints=total,
    )
    assert result.x["a"] == 2 and result.active_mask["a"] == -1
    assert_allclose(result.x["w"], 0.5)
    assert_allclose(result.jac["w"], 1)


def test_iterate_and_callbacks_see_the_users_x_and_f():
    seen = []
    result = minimize(rosen, START, constraints=DISC, callback=seen.append, options={"return_all": True})
    states = list(iterate(rosen, START, constraints=DISC))
    assert [state.nit for state in states] == list(range(result.nit + 1))
    assert [state.status is None for state in states] == [True] * result.nit + [False]
    assert all(state.f == rosen(state.x) for state in states)
    assert [row["f"] for row in result.history] == [state.f for state in states[1:]]
    assert_allclose(seen, result.allvecs[1:], rtol=0)
    assert_allclose([states[-1].x, result.x], [ON_THE_DISC] * 2, rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "status"),
    [({"maxiter": 3}, Code.MAXITER), ({"maxiter": 0}, Code.MAXITER), ({"max_time": 1e-9}, Code.MAX_TIME)]
    + [({"maxfev": limit}, Code.MAXFEV) for limit in (1, 2, 11)],
)
def test_a_limit_gives_the_best_feasible_point(options, status):
    result = minimize(rosen, START, jac="2-point", constraints=DISC, options=options)
    assert result.status == status and result.constr_violation == 0
    assert result.fun == rosen(result.x) <= rosen(START)
    assert result.nit <= options.get("maxiter", 99) and result.nfev <= options.get("maxfev", 99)


@pytest.mark.parametrize("error", [StopIteration, KeyboardInterrupt])
def test_a_callback_or_ctrl_c_ends_the_run(error):
    count = itertools.count(1)

    def callback(intermediate_result):
        if next(count) == 4:
            raise error

    try:
        result = minimize(rosen, START, constraints=DISC, callback=callback)
    except KeyboardInterrupt as interrupt:
        result = interrupt.result
    assert result.status == (Code.CALLBACK if error is StopIteration else Code.INTERRUPTED)
    assert result.nit == 4 and result.fun < rosen(START)


def test_the_options_and_the_result_of_slsqp(capsys):
    options = {"ftol": 1e-12, "maxiter": 100, "iprint": 1, "disp": True, "eps": 1e-8}
    result = optimize.minimize(rosen, START, constraints=DISC, options=options)
    assert "Optimization terminated successfully" in capsys.readouterr().out
    assert result.keys() - {"multipliers"} == scipy.optimize.minimize(
        rosen, START, constraints=DISC
    ).keys() - {"multipliers"}
    assert_allclose(result.x, ON_THE_DISC, rtol=1e-6)
    assert optimize.minimize(rosen, START, constraints=DISC, options={"maxiter": 2}).status == 9


def test_a_loose_tolerance_does_not_end_a_small_f_at_once():
    assert_allclose(minimize(lambda x: 1e-9 * rosen(x), START, constraints=DISC, tol=1e-3).x, ON_THE_DISC)


def test_a_named_method_of_scipys_runs_there():
    assert minimize(rosen, START, constraints=DISC, method="SLSQP").solvers == ("scipy",)
    with pytest.raises(ValueError, match="takes no constraints"):
        least_squares(lambda x: x, START, constraints=DISC, method="trf")


def test_as_a_method_of_scipys():
    result = scipy.optimize.minimize(rosen, START, constraints=DISC, method=trustopt.scipy_method())
    assert_allclose(result.x, ON_THE_DISC)


def test_options_that_do_not_apply():
    with pytest.warns(OptimizeWarning, match="no effect: radius_rule"):
        minimize(rosen, START, constraints=DISC, options={"radius_rule": "classic", "x_scale": 2})


@pytest.mark.parametrize(
    "rows", [NonlinearConstraint(lambda x: x, -np.inf, np.inf), {"type": "ineq", "fun": lambda x: x[:0]}]
)
def test_constraints_that_restrict_nothing(rows):
    result = minimize(rosen, START, constraints=rows)
    assert result.success and result.multipliers.size == 0
    assert_allclose(result.x, 1, rtol=1e-6)


@pytest.mark.parametrize(
    ("bad", "error", "words"),
    [
        ({"fun": sum}, KeyError, "no 'type'"),
        ({"type": "leq", "fun": sum}, ValueError, "leq"),
        ({"type": "eq"}, ValueError, "no function"),
        ({"type": "eq", "fun": 3}, TypeError, "must be a function"),
        ({"type": "eq", "fun": lambda x: None}, TypeError, "must return numbers"),
        ({"type": "eq", "fun": sum, "jac": lambda x: np.ones(3)}, ValueError, "shape"),
        ({"type": "ineq", "fun": lambda x: 9 + x[x < 0]}, ValueError, "same number"),
        (NonlinearConstraint(lambda x: x, [0, 2], [1, 1]), ValueError, "lower limit 2 and the upper limit 1"),
        (NonlinearConstraint(lambda x: x, [0, 0, 0], 1), ValueError, "each of its 2 values"),
        (LinearConstraint([1, 1, 1], 0, 1), ValueError, "3 columns"),
        (sum, TypeError, "must be a dict"),
    ],
)
def test_bad_input_names_the_constraint(bad, error, words):
    with pytest.raises(error, match=r"constraints\[1\]") as raised:
        minimize(rosen, START, constraints=[DISC, bad])
    assert words in str(raised.value)
