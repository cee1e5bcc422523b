"""Everything that a caller of `scipy.optimize.minimize` may pass, and read back."""

import warnings

import autograd.numpy as anp
import numpy as np
import pytest
from functions import EXACT, SECOND_ORDER, START, assert_solved, banana, bowl
from scipy import optimize, sparse
from scipy.optimize import OptimizeWarning, rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator

from trustopt import minimize

SCIPY_NAMES = ["dogleg", "trust-ncg", "trust-krylov", "trust-exact"]


@pytest.mark.parametrize("method", [*SECOND_ORDER, "Trust-NCG", "GLTR"])
def test_every_method_solves_from_f_alone(method):
    assert_solved(minimize(banana, START, method=method), [1, 1], 1e-5)


@pytest.mark.parametrize("method", ["cauchy", "steepest-descent"])
def test_the_first_order_methods_solve_a_round_problem(method):
    assert_solved(minimize(bowl, [3.0, -2.0], method=method), [1, 1])


@pytest.mark.parametrize("x0", [4, 4.0, [4, -3], (4.0, -3), np.array([4, -3]), np.float32([4, -3]), range(3)])
def test_forms_of_x0(x0):
    assert_solved(minimize(bowl, x0), np.ones(np.size(x0)))


@pytest.mark.parametrize("args", [2.0, (2.0,), [2.0, 2.0], np.full(2, 2.0)])
def test_args_that_are_no_tuple_are_one_argument(args):
    assert_solved(minimize(lambda x, c: bowl(x, np.asarray(c)), [0.0, 0.0], args), [2, 2])


@pytest.mark.parametrize("method", [None, *SCIPY_NAMES])
@pytest.mark.parametrize(
    "given",
    [
        {"jac": rosen_der},
        {"jac": "2-point"},
        {"jac": "3-point"},
        {"jac": "cs"},
        {"jac": False, "hess": rosen_hess},
        {"jac": rosen_der, "hessp": rosen_hess_prod},
        {**EXACT, "hessp": rosen_hess_prod},
        *({"jac": rosen_der, "hess": name} for name in ("2-point", "3-point", "cs", "bfgs", "SR1", "l-bfgs")),
        *(
            {"jac": rosen_der, "hess": lambda x, form=form: form(rosen_hess(x))}
            for form in (sparse.csr_array, sparse.coo_matrix, aslinearoperator, np.ndarray.tolist)
        ),
    ],
)
def test_forms_of_derivatives(given, method):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_solved(minimize(banana, START, method=method, **given), [1, 1], 1e-5)


@pytest.mark.parametrize("strategy", [optimize.BFGS, optimize.SR1])
@pytest.mark.parametrize("method", [None, "trust-ncg"])
def test_scipy_update_strategies(strategy, method):
    result = minimize(rosen, START, jac=rosen_der, hess=strategy(), method=method)
    assert_solved(result, [1, 1], 1e-5)
    assert result.nhev == 0
    assert strategy.__name__ in result.method


def test_args_reach_every_function():
    result = minimize(
        lambda x, c: rosen(x - c),
        START,
        (2.0,),
        "trust-krylov",
        lambda x, c: rosen_der(x - c),
        lambda x, c: rosen_hess(x - c),
        lambda x, v, c: rosen_hess_prod(x - c, v),
    )
    assert_solved(result, [3, 3])
    np.testing.assert_allclose(result.hess, rosen_hess(result.x - 2))


def test_the_counts_are_the_calls_and_each_function_gets_a_copy():
    calls = {"fun": [], "jac": [], "hess": []}

    def spoiling(name, function):
        def call(x):
            calls[name].append(x.tobytes())
            value = function(x)
            x[:] = np.nan
            return value

        return call

    x0 = START.copy()
    result = minimize(spoiling("fun", rosen), x0, **{name: spoiling(name, f) for name, f in EXACT.items()})
    assert_solved(result, [1, 1])
    assert [result.nfev, result.njev, result.nhev] == [len(points) for points in calls.values()]
    assert all(points[-1] == result.x.tobytes() for points in calls.values())
    # Only the last call, which leaves the user's objects at the answer, may repeat a point.
    assert sum(len(points) - len(set(points)) for points in calls.values()) <= 1
    np.testing.assert_array_equal(x0, START)


def test_jac_true_evaluates_once_a_point():
    points = []
    result = minimize(
        lambda x: points.append(x) or (rosen(x), rosen_der(x)), START, jac=True, hess=rosen_hess
    )
    assert_solved(result, [1, 1])
    assert len(points) == result.nfev <= result.nit + 3  # The start, the verdict, and the return to x.


def test_callbacks_come_once_an_iteration_in_both_forms():
    points, values = [], []
    result = minimize(banana, START, callback=points.append, options={"return_all": True})
    minimize(banana, START, callback=lambda intermediate_result: values.append(intermediate_result.fun))
    np.testing.assert_array_equal(result.allvecs, [START, *points])
    assert values == [rosen(x) for x in points] == [row["f"] for row in result.history]
    assert len(points) == result.nit


@pytest.mark.parametrize("k", [1, 4, 13])
def test_stop_iteration_gives_what_maxiter_would(k):
    seen = []

    def callback(x):
        seen.append(x)
        if len(seen) == k:
            raise StopIteration

    stopped, limited = (
        minimize(banana, START, callback=callback),
        minimize(banana, START, options={"maxiter": k}),
    )
    assert (stopped.status, limited.status, stopped.nit, limited.nit) == (99, 1, k, k)
    assert stopped.fun == limited.fun == min(map(rosen, [START, *seen]))


def test_maxiter_zero_takes_no_step():
    result = minimize(banana, START, options={"maxiter": 0})
    assert (result.status, result.nit, result.nfev, result.fun) == (1, 0, 1, rosen(START))


@pytest.mark.parametrize("method", [None, "trust-ncg", "trust-exact"])
def test_the_radius_options_bound_the_steps_in_the_units_of_x(method):
    options = {"initial_trust_radius": 0.5, "max_trust_radius": 2.0, "return_all": True}
    result = minimize(bowl, [30.0, -20.0], method=method, options=options)
    lengths = np.linalg.norm(np.diff(result.allvecs, axis=0), axis=1)
    assert_solved(result, [1, 1])
    assert lengths[0] <= 0.5 + 1e-12 < lengths.max() <= 2 + 1e-12


def test_the_radius_has_no_cap_by_default():
    assert_solved(minimize(lambda x: anp.sum((x - 1e9) ** 2), [0.0], method="trust-ncg"), [1e9])


def test_gtol_wins_over_tol():
    result = minimize(banana, START, method="steihaug", tol=1e3, options={"gtol": 1e-9})
    assert np.linalg.norm(result.jac) <= 1e-9


def test_disp_prints_a_summary_and_warns_of_failure(capsys):
    with pytest.warns(RuntimeWarning, match="Maximum number of iterations"):
        minimize(banana, START, options={"disp": True, "maxiter": 2})
    assert "Iterations: 2" in capsys.readouterr().out


@pytest.mark.parametrize("method", SCIPY_NAMES)
@pytest.mark.filterwarnings("error")
def test_scipys_other_options_are_accepted(method):
    options = {"inexact": False, "workers": map, "subproblem_maxiter": 25, "eta": 0.1, "maxiter": 1e3}
    assert_solved(minimize(banana, START, method=method, options=options), [1, 1], 1e-5)


def test_an_unknown_option_warns_at_the_callers_line_with_the_nearest_name():
    with pytest.warns(OptimizeWarning, match="Unknown solver options: maxitre.*maxiter") as caught:
        minimize(banana, START, options={"maxitre": 1})
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"x0": np.zeros((2, 2))}, ValueError, "one dimension"),
        ({"x0": [1j, 0]}, TypeError, "real"),
        ({"x0": []}, ValueError, "empty"),
        ({"x0": [0, np.nan]}, ValueError, "entry 1 is nan"),
        ({"x0": "start"}, ValueError, "numbers"),
        ({"fun": 3}, TypeError, "fun must be a function"),
        ({"fun": lambda x: x}, ValueError, "scalar.*least_squares"),
        ({"fun": lambda x: None}, TypeError, "returned None"),
        ({"fun": lambda x: 1j}, TypeError, "complex"),
        ({"fun": lambda x: (rosen(x), rosen_der(x))}, ValueError, "jac=True"),
        ({"jac": True}, ValueError, "pair"),
        ({"jac": lambda x: np.zeros(3)}, ValueError, r"jac must return shape \(2,\)"),
        ({"jac": "4-point"}, ValueError, "3-point"),
        ({"hess": lambda x: np.eye(3)}, ValueError, r"hess must return shape \(2, 2\)"),
        ({"hess": np.eye(2)}, TypeError, "lambda x: H"),
        ({"hess": "bgfs"}, ValueError, "Did you mean 'bfgs'"),
        ({"hessp": lambda x, v: v[:1]}, ValueError, "hessp must return shape"),
        ({"method": "steihuag"}, ValueError, "Did you mean 'steihaug'.*choices"),
        ({"method": "gltr", "bounds": [(0, 1)] * 2}, ValueError, "cannot handle bounds"),
        ({"method": "gltr", "options": {"policy": "best"}}, ValueError, r"90%\(ST\+k\)"),
        ({"method": "dogleg", "options": {"policy": "ST"}}, ValueError, "policy is for"),
        ({"options": {"radius_rule": "gold"}}, ValueError, "gould"),
        ({"options": {"preconditioner": "diag"}}, ValueError, "diagonal"),
        ({"options": {"initial_trust_radius": 0}}, ValueError, "must be positive"),
        ({"options": {"initial_trust_radius": 2, "max_trust_radius": 1}}, ValueError, "less than"),
        ({"options": {"eta": 0.3}}, ValueError, "eta"),
        ({"options": {"maxiter": "9"}}, TypeError, "number"),
        ({"options": {"x_scale": [1, -1]}}, ValueError, "x_scale"),
        ({"options": {"x_scale": 1, "preconditioner": "band"}}, ValueError, "one of them"),
        ({"tol": np.nan}, ValueError, "gtol"),
        ({"callback": 3}, TypeError, "callback"),
    ],
)
def test_bad_input_is_named(change, error, words):
    with pytest.raises(error, match=words):
        minimize(**{"fun": banana, "x0": START, **change})


def test_an_array_with_no_axes_is_a_number():
    assert minimize(rosen, [-1.2, 1], tol=np.array(1e-6), options={"maxiter": np.array(5)}).nit == 5
