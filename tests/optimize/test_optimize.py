"""`trustopt.optimize`, against `scipy.optimize` itself."""

import copy
import inspect
import math
import pickle
import sys

import numpy as np
import pytest
import scipy.optimize
from functions import START, assert_solved, banana, untraceable
from scipy import sparse
from scipy.optimize import rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import aslinearoperator

import trustopt
from trustopt import optimize

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
OURS = {"minimize", "least_squares", "leastsq", "curve_fit"}
OURS |= {f"fmin_{name}" for name in ("bfgs", "cg", "ncg", "l_bfgs_b", "tnc", "slsqp")}
T = np.linspace(0, 4, 40)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.02 * np.random.default_rng(0).normal(size=40)


def decay(p, y=Y):
    return p[0] * np.exp(-p[1] * T) + p[2] - y


def chain(x):
    return np.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x])


def chain_jacobian(x):
    shape = x.size - 1, x.size
    return sparse.vstack(
        [
            sparse.diags_array([-20 * x[:-1], 10 + 0 * x[1:]], offsets=[0, 1], shape=shape),
            -sparse.eye_array(x.size),
        ]
    )


class Counted:
    def __init__(self, fun):
        self.fun, self.calls = fun, 0

    def __call__(self, x):
        self.calls += 1
        return self.fun(x)


def test_every_name_is_there_with_its_signature():
    assert set(optimize.__all__) == set(scipy.optimize.__all__)
    assert {
        name for name in optimize.__all__ if getattr(optimize, name) is not getattr(scipy.optimize, name)
    } == OURS
    for name in OURS:
        ours, theirs = (
            inspect.signature(getattr(module, name)).parameters for module in (optimize, scipy.optimize)
        )
        assert [(p.name, p.kind, p.default) for p in ours.values()] == [
            (p.name, p.kind, p.default) for p in theirs.values()
        ]
    assert optimize.elementwise.find_root and trustopt.Bounds is scipy.optimize.Bounds
    assert pickle.loads(pickle.dumps(optimize.minimize)) is optimize.minimize
    with pytest.raises(AttributeError, match="minimise"):
        optimize.minimise  # noqa: B018


class TestMinimize:
    @pytest.mark.parametrize("n", [2, 400])
    def test_hess_inv_is_an_array(self, n):
        d = np.arange(1.0, n + 1)
        inverse = optimize.minimize(lambda x: np.sum(d * (x - 1) ** 2) / 2, np.zeros(n)).hess_inv
        assert isinstance(inverse, np.ndarray) or n > 2
        for diagonal in (
            np.diag(inverse),
            inverse.diagonal(),
            (inverse * np.eye(n)).sum(axis=0),
            (inverse @ d) / d,
        ):
            np.testing.assert_allclose(diagonal, 1 / d)
        np.testing.assert_allclose(np.linalg.inv(2 * inverse.T)[1, 1], 1)
        np.testing.assert_allclose(copy.deepcopy(inverse)[1, 1], 0.5)

    def test_at_the_top_level_it_is_an_operator_that_can_be_indexed(self):
        inverse, exact = trustopt.minimize(banana, START).hess_inv, np.linalg.inv(rosen_hess(np.ones(2)))
        for got, want in (
            (inverse[0], exact[0]),
            (inverse.diagonal(), np.diag(exact)),
            (np.asarray(inverse), exact),
        ):
            np.testing.assert_allclose(got, want, rtol=1e-4)
        assert (inverse @ START).shape == (2,)

    @pytest.mark.parametrize(
        ("fun", "options", "status"),
        [
            (banana, {"c2": 0.5, "norm": 2}, 0),
            (banana, {"maxfev": 3}, 1),
            (np.sum, {}, 2),
            (lambda x: np.nan, {}, 3),
        ],
    )
    @pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")
    def test_statuses(self, fun, options, status):
        result = optimize.minimize(fun, START, options=options)
        assert (result.status, type(result.fun)) == (status, np.float64)

    @pytest.mark.parametrize(
        "given", [{}, {"method": "Powell"}, {"method": "BFGS"}, {"bounds": [(0, 2)] * 30}]
    )
    def test_a_copy_calls_nothing(self, given):
        fun = Counted(untraceable(lambda x: np.sum((x - 1) ** 2)))
        result = optimize.minimize(fun, np.zeros(30), **given)
        calls = fun.calls
        assert pickle.loads(pickle.dumps(result)).keys() == copy.deepcopy(result).keys() == result.keys()
        assert fun.calls == calls


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("fmin_bfgs", {"full_output": True, "retall": True, "disp": False, "gtol": 1e-7}),
        ("fmin_bfgs", {"maxiter": 3, "disp": False}),
        ("fmin_cg", {"full_output": True}),
        ("fmin_ncg", {"fhess": rosen_hess, "full_output": True, "avextol": 1e-9}),
        ("fmin_l_bfgs_b", {"bounds": [(None, 0.5), (0, 2)], "m": 4, "factr": 10}),
        ("fmin_tnc", {"bounds": [(None, 0.5), (0, 2)], "messages": 0}),
        (
            "fmin_slsqp",
            {"eqcons": [lambda x: x[0] + x[1] - 1], "f_ieqcons": lambda x: x + 5, "full_output": True},
        ),
    ],
)
def test_the_fmin_functions(name, keywords, capsys):
    theirs = getattr(scipy.optimize, name)(rosen, START, fprime=rosen_der, **keywords)
    printed = capsys.readouterr().out
    np.testing.assert_equal(getattr(optimize, name)(rosen, START, fprime=rosen_der, **keywords), theirs)
    assert capsys.readouterr().out == printed


def test_an_fmin_function_gets_exact_gradients():
    x, _, details = optimize.fmin_l_bfgs_b(banana, START, approx_grad=True)
    np.testing.assert_allclose(x, 1, atol=1e-4)
    assert (
        details["funcalls"] < scipy.optimize.fmin_l_bfgs_b(banana, START, approx_grad=True)[2]["funcalls"] / 2
    )


class TestLeastSquares:
    @pytest.mark.parametrize(
        "keywords",
        [
            {},
            {"args": [Y]},
            {"bounds": (0, 9), "x_scale": "jac"},
            {"x_scale": [1, 2, 3], "tr_solver": "lsmr", "tr_options": {"atol": 1e-9}},
            {"ftol": 1e-15, "xtol": None, "gtol": None},
            {"diff_step": 1e-5, "max_nfev": 50},
            {"jac": "cs", "jac_sparsity": np.ones((40, 3))},
        ],
    )
    def test_no_keyword_but_method_sends_it_to_scipy(self, keywords):
        ours, theirs = (
            module.least_squares(decay, np.ones(3), **keywords) for module in (optimize, scipy.optimize)
        )
        assert_solved(ours, theirs.x, 1e-5)
        assert ours.status > 0 and ours.solvers == ("trustopt",) and ours.keys() >= theirs.keys()

    @pytest.mark.parametrize(
        ("keywords", "status"),
        [({"gtol": 0.1}, 1), ({"ftol": 0.99}, 2), ({"xtol": 1e-2}, 3), ({"max_nfev": 3}, 0)],
    )
    def test_a_loose_tolerance_or_a_limit_ends_it_sooner(self, keywords, status):
        result = optimize.least_squares(decay, [1, 4, 1], **keywords)
        assert (result.status, result.success) == (status, status > 0)
        assert result.nit < optimize.least_squares(decay, [1, 4, 1]).nit
        assert result.nfev <= keywords.get("max_nfev", 99)

    def test_a_zero_is_found_to_its_last_digits(self):
        assert optimize.least_squares(lambda x: x**2 + 5, 2.0).x == pytest.approx(0, abs=1e-15)
        assert optimize.least_squares(chain, np.full(60, 0.7)).cost < 1e-24

    def test_a_pattern_makes_differences_cheap(self):
        n = 300
        fun, pattern = Counted(untraceable(chain)), chain_jacobian(np.ones(n)) != 0
        result = optimize.least_squares(fun, np.full(n, 0.7), jac_sparsity=pattern, bounds=(0.7, 2))
        assert_solved(result, np.ones(n))
        np.testing.assert_allclose(result.jac.toarray(), chain_jacobian(result.x).toarray(), atol=1e-6)
        assert fun.calls < 3 * n

    @pytest.mark.parametrize("keywords", [{}, {"loss": "soft_l1"}, {"bounds": (0, 0.9)}])
    def test_a_jacobian_that_is_an_operator(self, keywords):
        x0 = np.full(70, 0.7)
        result = optimize.least_squares(chain, x0, lambda x: aslinearoperator(chain_jacobian(x)), **keywords)
        assert_solved(result, optimize.least_squares(chain, x0, **keywords).x, 1e-5)

    def test_jac_is_dense_unless_a_sparse_one_was_asked_for(self):
        x0 = np.full(200, 0.7)
        assert isinstance(optimize.least_squares(chain, x0).jac, np.ndarray)
        assert sparse.issparse(optimize.least_squares(chain, x0, chain_jacobian).jac)

    def test_the_users_step_sees_past_rounding(self):
        result = optimize.least_squares(lambda x: np.round(x, 1) - [3, 5], [1.0, 1.0], diff_step=0.3)
        np.testing.assert_allclose(result.x, [3, 5], atol=0.05)

    @pytest.mark.skipif(
        "callback" not in inspect.signature(optimize.least_squares).parameters, reason="needs SciPy 1.16"
    )
    def test_the_callback_and_the_printing(self, capsys):
        seen = []

        def callback(intermediate_result):
            seen.append(intermediate_result)
            if len(seen) == 3:
                raise StopIteration

        result = optimize.least_squares(decay, np.ones(3), callback=callback, verbose=2)
        assert (result.status, seen[-1].cost, list(seen[-1].fun)) == (-2, result.cost, list(result.fun))
        lines = capsys.readouterr().out.splitlines()
        assert "Cost reduction" in lines[0] and f"final cost {result.cost:.4e}" in lines[-1]

    @pytest.mark.parametrize(
        ("keywords", "words"),
        [
            ({"x0": [1, math.pi * -1e3, 1]}, "not finite in the initial point"),
            ({"method": "newton"}, "Unknown method"),
            ({"ftol": None, "xtol": None, "gtol": None}, "At least one"),
            ({"jac_sparsity": np.ones((3, 3))}, r"shape \(40, 3\)"),
            ({"diff_step": 0}, "positive"),
        ],
    )
    @pytest.mark.filterwarnings("error::RuntimeWarning")
    def test_bad_input_is_named(self, keywords, words):
        with pytest.raises(ValueError, match=words):
            optimize.least_squares(**{"fun": decay, "x0": np.ones(3)} | keywords)

    @pytest.mark.parametrize(
        ("args", "keywords", "words"),
        [
            ([decay], {}, "missing a required argument: 'x0'"),
            ([decay, np.ones(3)], {"x0": np.ones(3)}, "multiple values for argument 'x0'"),
            ([decay, np.ones(3)], {"tol": 1e-3}, "unexpected keyword argument 'tol'"),
            ([None] * 40, {}, "too many positional arguments"),
        ],
    )
    def test_a_call_must_fit_scipys_signature(self, args, keywords, words):
        with pytest.raises(TypeError, match=rf"least_squares\(\) .*{words}"):
            optimize.least_squares(*args, **keywords)


def decay_by_rows(p, y):
    return np.array([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), np.ones(40)])


@pytest.mark.parametrize(
    "keywords",
    [{}, {"Dfun": decay_by_rows, "col_deriv": True}, {"epsfcn": 1e-10, "diag": [1, 2, 1], "factor": 1}],
)
def test_leastsq(keywords):
    ours, theirs = (
        module.leastsq(decay, [[1, 1, 1]], Y, full_output=True, **keywords)
        for module in (optimize, scipy.optimize)
    )
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-5)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-3)
    assert ours[2].keys() >= theirs[2].keys() and ours[4] in (1, 2, 3, 4)


def test_leastsq_fails_as_scipys_does():
    with pytest.warns(RuntimeWarning, match="maxfev"):
        assert optimize.leastsq(decay, np.ones(3), maxfev=2)[1] == 5
    assert optimize.leastsq(lambda p: (p[0] + p[1]) * T - Y, np.ones(2), full_output=True)[1] is None
    with pytest.raises(TypeError, match="N=2 must not exceed"):
        optimize.leastsq(rosen, START)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="Before 3.14, such a definition is itself an error.")
def test_annotations_that_do_not_resolve():
    values = []

    def callback(intermediate_result: Unknown):  # noqa: F821
        values.append(intermediate_result.fun)

    def solver(model: Unknown):  # noqa: F821
        return trustopt.step_solver("exact")(model)

    def line(x: Unknown, slope: Unknown):  # noqa: F821
        return slope * x

    assert trustopt.minimize(banana, START, method=solver, callback=callback).fun == values[-1]
    np.testing.assert_allclose(optimize.curve_fit(line, T, 2 * T)[0], 2)
