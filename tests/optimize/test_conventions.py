"""`trustopt.X` has our codes and `trustopt.optimize.X` has SciPy's, whichever solver ran."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import scipy.optimize
from functions import START, banana, untraceable
from scipy.optimize import NonlinearConstraint

import trustopt
from trustopt import optimize

WITH_GRADIENT = ["BFGS", "CG", "L-BFGS-B", "TNC", "SLSQP", "trust-constr"]
METHODS = [*WITH_GRADIENT, "Nelder-Mead", "Powell"]
FIT_METHODS = ["trf", "dogbox", "lm"]
KEYWORDS = [{}, {"verbose": 0}, {"bounds": (-5, 5)}, {"loss": "soft_l1"}, {"xtol": 1e-9}, {"method": "auto"}]
MAXITER, MAXFEV, NOT_FINITE, CALLBACK = 1, 4, 7, 99


def valley(x):
    return np.array([3 * (x[1] - x[0] ** 2), 1 - x[0], 0.1 * x[1]])


def bowl(x):
    return np.sum([1, 3] * (x - 2) ** 2)


def tiny(x):
    """SciPy's methods stop at once, and our loop finishes the run."""
    return 1e-12 * bowl(x)


def stop(x, *state):
    raise StopIteration


def warnings_of(solve, *args, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve(*args, **keywords)
    return {(warning.category, str(warning.message)) for warning in caught}


class TestOurCodes:
    @pytest.mark.parametrize("method", [*METHODS, "COBYLA", "COBYQA"])
    def test_success_is_0(self, method):
        result = trustopt.minimize(bowl, START, method=method)
        assert (result.success, result.status) == (True, 0)

    @pytest.mark.parametrize(
        ("method", "option", "status"),
        [
            *((method, "maxiter", MAXITER) for method in [*METHODS, "COBYQA"] if method != "TNC"),
            *((method, "maxfev", MAXFEV) for method in ("Nelder-Mead", "Powell", "COBYQA")),
            *((method, "maxfun", MAXFEV) for method in ("L-BFGS-B", "TNC")),
            ("COBYLA", "maxiter", MAXFEV),  # Its maxiter counts calls.
        ],
    )
    def test_a_limit(self, method, option, status):
        given = {"method": method, "options": {option: 5}}
        assert trustopt.minimize(banana, START, **given).status == status
        theirs = scipy.optimize.minimize(banana, START, **given)
        assert optimize.minimize(banana, START, **given).status == theirs.status

    @pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B", "trust-constr", "Powell"])
    def test_a_callback_that_stops(self, method):
        assert trustopt.minimize(banana, START, method=method, callback=stop).status == CALLBACK

    @pytest.mark.parametrize("method", ["BFGS", "SLSQP", "Nelder-Mead"])
    def test_a_function_that_is_nan(self, method):
        assert trustopt.minimize(lambda x: np.nan * x[0], [1.0], method=method).status == NOT_FINITE

    def test_constraints_with_no_method(self):
        disc = {"type": "ineq", "fun": lambda x: 4 - x @ x}
        given = {"constraints": disc, "options": {"maxiter": 2}}
        assert trustopt.minimize(banana, START, **given).status == MAXITER
        assert optimize.minimize(banana, START, **given).status == 9

    def test_bounds_that_fix_every_variable(self):
        assert trustopt.minimize(bowl, START, method="SLSQP", bounds=[(1, 1), (2, 2)]).status == 0

    @pytest.mark.parametrize("keywords", [*KEYWORDS, *({"method": method} for method in FIT_METHODS)])
    @pytest.mark.parametrize("wrap", [lambda f: f, untraceable])
    @pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
    def test_no_keyword_changes_the_conventions_of_a_fit(self, keywords, wrap):
        calls, residuals = [], wrap(valley)
        result = trustopt.least_squares(lambda x: calls.append(0) or residuals(x), START, **keywords)
        assert result.status == 0 and result.nfev == pytest.approx(len(calls), abs=2)
        assert trustopt.least_squares(residuals, START, max_nfev=2, **keywords).status in (MAXITER, MAXFEV)
        assert trustopt.least_squares(lambda x: x * np.nan, START, **keywords).status == NOT_FINITE
        assert optimize.least_squares(residuals, START, **keywords).status > 0
        assert optimize.least_squares(residuals, START, max_nfev=2, **keywords).status == 0

    @pytest.mark.parametrize("keywords", KEYWORDS)
    def test_the_callback_of_a_fit_gets_the_cost(self, keywords):
        seen = []

        def callback(intermediate_result):
            seen.append(intermediate_result)
            raise StopIteration

        result = trustopt.least_squares(valley, START, callback=callback, **keywords)
        assert (result.status, seen[0].fun, seen[0].cost) == (CALLBACK, result.cost, result.cost)

    @pytest.mark.parametrize("method", [None, "lm", "trf"])
    def test_curve_fit_has_scipys_ier_and_our_result(self, method):
        t = np.arange(6.0)
        *_, details, _, ier = trustopt.curve_fit(
            lambda t, k: np.exp(-k * t), t, np.exp(-t) + 0.01, method=method, full_output=True
        )
        assert ier in (1, 2, 3, 4) and details["result"].status == 0


class TestSciPysFields:
    @pytest.mark.parametrize("method", METHODS)
    @pytest.mark.parametrize("fun", [bowl, tiny, untraceable(bowl)])
    def test_a_run_has_its_methods_keys_whoever_finished_it(self, method, fun):
        theirs = scipy.optimize.minimize(fun, START, method=method)
        for solve in optimize.minimize, trustopt.minimize:
            ours = solve(fun, START, method=method)
            assert ours.keys() == theirs.keys()
            assert all(hasattr(ours, name) == (name in theirs) for name in ("njev", "nhev", "history"))

    @pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B", "SLSQP", "trust-constr"])
    def test_a_finished_run_has_the_methods_status_of_success(self, method):
        ours = optimize.minimize(tiny, START, method=method)
        assert ours.solvers == ("scipy", "trustopt")
        assert ours.status == scipy.optimize.minimize(bowl, START, method=method).status

    @pytest.mark.parametrize("keywords", [{}, *({"method": method} for method in FIT_METHODS)])
    @pytest.mark.parametrize("scale", [1, 1e-9])
    def test_the_keys_of_a_fit(self, keywords, scale):
        ours, theirs = (
            module.least_squares(lambda x: scale * valley(x), START, **keywords)
            for module in (optimize, scipy.optimize)
        )
        assert ours.keys() == theirs.keys()

    def test_trust_constr_keeps_its_own_field_method(self):
        ours, theirs = (m.minimize(bowl, START, method="trust-constr") for m in (optimize, scipy.optimize))
        assert ours.method == theirs.method

    @pytest.mark.parametrize("method", [None, "CG"])
    @pytest.mark.parametrize("copied", [lambda r: r, copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))])
    def test_our_own_fields_are_read_by_name_and_are_no_keys(self, method, copied):
        original = optimize.minimize(bowl, START, method=method)
        result = copied(original)
        assert result.keys() == original.keys() and {"method", "derivatives"}.isdisjoint(result)
        assert result.derivatives == result["derivatives"] == "replayed autograd"
        assert result.solvers == (("scipy",) if method else ("trustopt",))
        assert "replayed autograd" in repr(result) and not hasattr(result, "no_such_field")

    def test_basinhopping_adds_up_runs_of_which_some_are_finished(self):
        scales, solvers = iter([1, 1e-12] * 3), set()

        def local(fun, x0, **unused):
            scale = next(scales)
            result = optimize.minimize(lambda x: scale * fun(x), x0, method="BFGS")
            solvers.add(result.solvers)
            return result

        best = scipy.optimize.basinhopping(bowl, START, niter=5, minimizer_kwargs={"method": local})
        assert len(solvers) == 2 and best.x == pytest.approx([2, 2], abs=1e-4)

    def test_a_fit_with_nothing_to_vary_is_left_to_a_method_of_scipys(self):
        assert optimize.least_squares(lambda x: [3.0, 4.0], [], method="trf").cost == 12.5

    @pytest.mark.parametrize("x0", [np.empty(0), [np.nan, 1.0]])
    def test_a_start_that_we_refuse_is_left_to_a_method_of_scipys(self, x0):
        ours, theirs = (m.minimize(np.sum, x0, method="Nelder-Mead") for m in (optimize, scipy.optimize))
        np.testing.assert_equal((ours.x, ours.status), (theirs.x, theirs.status))


class TestSciPysWarnings:
    @pytest.mark.parametrize("method", ["BFGS", "l-bfgs-b", "Cg", "SLSQP", "nelder-MEAD"])
    @pytest.mark.parametrize(
        "given",
        [
            {},
            {"bounds": [(-3, 3)] * 2},
            {"hess": scipy.optimize.rosen_hess},
            {"options": {"no_such_option": 1}},
            {"constraints": NonlinearConstraint(untraceable(bowl), 0, 100)},
        ],
    )
    def test_a_run_of_scipys_warns_as_scipy_does(self, method, given):
        theirs = warnings_of(scipy.optimize.minimize, untraceable(bowl), START, method=method, **given)
        for solve in optimize.minimize, trustopt.minimize:
            assert warnings_of(solve, untraceable(bowl), START, method=method, **given) == theirs

    @pytest.mark.parametrize("method", FIT_METHODS)
    def test_a_fit_of_scipys_is_silent(self, method):
        t = np.arange(5.0)
        assert not warnings_of(optimize.least_squares, untraceable(valley), START, method=method)
        assert not warnings_of(
            optimize.curve_fit, lambda t, a: untraceable(lambda p: p[0] * t)([a]), t, t**1.1, method=method
        )

    def test_the_fmin_functions_are_silent(self):
        assert not warnings_of(optimize.fmin_bfgs, untraceable(bowl), START, disp=False)
        assert not warnings_of(optimize.fmin_l_bfgs_b, untraceable(bowl), START, approx_grad=True)

    def test_our_own_solver_still_says_that_it_takes_differences(self):
        with pytest.warns(trustopt.DerivativeWarning):
            optimize.minimize(untraceable(bowl), START)
