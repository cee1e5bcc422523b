"""Bounds: the answer, the promise of success, and no call outside the box."""

import math
import pickle

import autograd.numpy as anp
import numpy as np
import pytest
from functions import START, assert_solved, banana, bowl, untraceable
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse
from scipy.optimize import Bounds, OptimizeWarning, rosen_der

import cutest_like_problems as suite
from trustopt import iterate, least_squares, minimize, scipy_method

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
SOURCES = pytest.mark.parametrize("wrap", [lambda f: f, untraceable], ids=["autograd", "differences"])


def fenced(fun, lower, upper):
    def call(x):
        assert np.all(x >= lower) and np.all(x <= upper), x
        return fun(x)

    return call


@pytest.mark.parametrize("entry", ["traced", "values", "gradient", "fit", "fit by differences"])
@given(seed=st.integers(0, 10**6), n=st.sampled_from([1, 2, 3, 5, 9, 20, 70]))
def test_random_boxes_agree_with_bvls(entry, seed, n):
    rng, n = np.random.default_rng(seed), min(n, 9) if entry == "values" else n
    A, b, units = (
        rng.normal(size=(2 * n + 1, n)),
        3 * rng.normal(size=2 * n + 1),
        10.0 ** rng.integers(-5, 6, n),
    )
    lower = np.where(rng.random(n) < 0.2, -np.inf, rng.choice([0, -0.3, 0.2], n))
    upper = np.where(rng.random(n) < 0.3, np.inf, np.maximum(lower, -1) + rng.uniform(0.01, 1, n))
    best = optimize.lsq_linear(A, b, (lower, upper), "bvls", tol=1e-14)
    box, x0 = Bounds(lower * units, upper * units), rng.normal(size=n) * units
    residuals = fenced(lambda z: A @ (z / units) - b, box.lb, box.ub)
    wrap = untraceable if entry in ("values", "fit by differences") else lambda f: f
    if "fit" in entry:
        result = least_squares(wrap(residuals), x0, bounds=box)
    else:
        jac = (lambda z: A.T @ residuals(z) / units) if entry == "gradient" else None
        result = minimize(wrap(lambda z: anp.sum(residuals(z) ** 2) / 2), x0, jac=jac, bounds=box)
    assert_solved(result, best.x, 2e-5, lambda z: z / units)
    np.testing.assert_array_equal(result.active_mask, best.active_mask)


@given(seed=st.integers(0, 10**6), n=st.integers(1, 8))
def test_a_success_on_an_indefinite_quadratic_is_a_local_minimizer(seed, n):
    rng = np.random.default_rng(seed)
    H, g = rng.integers(-2, 3, (n, n)), rng.integers(-1, 2, n) * (seed % 2)  # Ties make degenerate bounds.

    def fun(x):
        return g @ x + x @ ((H + H.T) @ x) / 2

    result = minimize(fun, np.zeros(n), bounds=(0, 1))
    assert result.success, result
    moves = 1e-3 * rng.normal(size=(2000, n)) * (rng.random((2000, n)) < 0.5)
    assert min(map(fun, np.clip(result.x + moves, 0, 1))) >= result.fun - 1e-10


@pytest.mark.parametrize("n", [2, 30, 200])
def test_bounds_that_are_never_met_leave_the_run_alone(n):
    x0 = np.full(n, 0.5)
    assert minimize(banana, x0, bounds=(-1e3, 1e3)).history == minimize(banana, x0).history


@pytest.mark.parametrize("form", ["sparse", "products", "fit"])
def test_many_bounds_change_in_one_iteration(form):
    n = 2000
    D, target = (
        sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n)),
        np.sin(np.linspace(0, 60, n)),
    )
    H = sparse.csr_array(D.T @ D + sparse.eye_array(n))
    if form == "fit":
        result = least_squares(
            lambda x: anp.concatenate([anp.diff(x), x - target]), np.ones(n), bounds=(0, np.inf)
        )
    else:
        second = {"hess": lambda x: H} if form == "sparse" else {"hessp": lambda x, v: H @ v}
        result = minimize(
            lambda x: x @ (H @ x) / 2 - target @ x,
            np.ones(n),
            jac=lambda x: H @ x - target,
            bounds=(0, None),
            **second,
        )
    assert result.success, result
    assert result.nit < 25
    assert np.abs(np.minimum(result.x, H @ result.x - target)).max() < 1e-5


@SOURCES
@pytest.mark.parametrize(
    ("fun", "x0", "bounds", "answer"),
    [
        (lambda p: -3 * anp.log(p[0]) - 97 * anp.log(1 - p[0]), [0.9], (0, 1), [0.03]),
        (lambda p: -3 * anp.log(p[0]) - 97 * anp.log(1 - p[0]), [1.0], (0, 1), [0.03]),
        (lambda p: -math.log(p[0]) + 1e4 * p[0], [-2.0], (0, None), [1e-4]),
        (lambda p: anp.sum(p - 4 * anp.sqrt(p)), [0.0, 0.0], (0, None), [4, 4]),
        (lambda p: anp.sum(p * anp.log(p) + 5 * p), [1.0, 3.0], (0, None), np.exp([-6, -6])),
        (lambda p: (p[0] / 1e-13 - 1) ** 2, [1e-12], (0, None), [1e-13]),
        (lambda p: (p[0] - 1e-13) ** 2, [1.0], (0, None), [1e-13]),
    ],
    ids=["log 0", "log 0 at the start", "math.log", "infinite slope", "NaN", "tiny", "tiny from 1"],
)
def test_an_answer_beside_a_hostile_bound(fun, x0, bounds, answer, wrap):
    assert_solved(minimize(wrap(fun), x0, bounds=bounds), 1, 1e-5, lambda x: x / answer)


@SOURCES
@pytest.mark.parametrize(("root", "side"), [(lambda t: anp.sqrt(t), -1), (lambda t: anp.sqrt(1 - t), 1)])
def test_an_answer_on_a_bound_with_an_infinite_slope(root, side, wrap):
    result = minimize(wrap(lambda x: root(x[0]) + (x[1] - 0.3) ** 2), [0.5, 0.9], bounds=(0, 1))
    assert_solved(result, [(1 + side) / 2, 0.3])
    assert result.active_mask.tolist() == [side, 0]


@pytest.mark.parametrize("fun", [lambda x: anp.log(x[0]), lambda x: -x[0], lambda x: anp.exp(-x[0])])
def test_no_success_where_the_box_holds_no_minimizer(fun):
    assert not minimize(fun, [1.0], bounds=(0, None)).success


def test_a_plateau_ends_on_its_bound():
    assert_solved(minimize(lambda x: 1 + anp.exp(-x[0]), [1.0], bounds=(0, 500)), [500])


@pytest.mark.parametrize(
    ("fun", "answer"),
    [
        (lambda x: -(x[0] ** 2), 1),
        (lambda x: -(x[0] ** 3), 1),
        (lambda x: x[0] ** 3, 0),
        (lambda x: x[0] * x[1], 0),
    ],
)
def test_a_degenerate_bound_is_left_only_if_f_falls(fun, answer):
    assert_solved(minimize(fun, [0.0, 0.0], bounds=(0, 1)), answer, view=lambda x: x[0])


def test_a_multiplier_of_the_wrong_sign_in_the_users_gradient_is_named():
    result = minimize(
        lambda x: np.sum((x - 1) ** 2), [0.0, 0.0], jac=lambda x: 2 * (x - [-1, 1]), bounds=(0, 5)
    )
    assert result.status == 8


@pytest.mark.parametrize(
    "bounds", [{"w": (None, [0.5, 2]), "deep": {"s": (3, None)}}, [(None, None), (None, 0.5), (0, 2), (3, 9)]]
)
def test_bounds_by_name(bounds):
    x0 = {"a": 0.0, "w": np.zeros(2), "deep": {"s": 0.0}}
    result = minimize(lambda p: bowl(p["a"]) + bowl(p["w"]) + bowl(p["deep"]["s"]), x0, bounds=bounds)
    assert_solved(result, [1, 0.5, 1, 3], view=lambda p: [p["a"], *p["w"], p["deep"]["s"]])
    assert (result.active_mask["w"].tolist(), result.active_mask["deep"]["s"]) == ([1, 0], -1)


@pytest.mark.parametrize(
    ("x0", "bounds", "words"),
    [
        ([0.0, 0.0], [(0, 1), (2, 1)], r"x\[1\].*is reversed"),
        ([0.0, 0.0], [(np.nan, 1), (0, 1)], r"x\[0\].*NaN"),
        ([0.0, 0.0], [(0, 1)] * 3, "each of the 2 variables"),
        ({"sigma": 1.0}, {"sigma": (2, 1)}, "sigma"),
        ({"sigma": 1.0}, {"sigam": (0, 1)}, "Did you mean 'sigma'"),
        ({"w": np.ones(3)}, {"w": ([0, 0], 1)}, r"bounds\['w'\].*3 variables"),
    ],
)
def test_bad_bounds_name_the_parameter(x0, bounds, words):
    with pytest.raises(ValueError, match=words):
        minimize(lambda x: 0.0, x0, bounds=bounds)


@SOURCES
@pytest.mark.parametrize("clone", [lambda result: result, lambda result: pickle.loads(pickle.dumps(result))])
def test_standard_errors_come_from_the_free_parameters(wrap, clone):
    A = np.array([[4.0, 1, 1], [1, 3, 1], [1, 1, 2]])
    lower, upper = np.array([-9, 2, -9]), np.array([9, 2, -1])
    result = clone(
        minimize(
            wrap(fenced(lambda x: x @ A @ x / 2, lower, upper)),
            [1.0, 2.0, -3.0],
            bounds=Bounds(lower, [9, 2, -1.5]),
        )
    )
    with pytest.warns(OptimizeWarning, match=r"bound.*x\[2\]"):
        np.testing.assert_allclose(result.standard_errors(), [0.5, 0, np.nan], rtol=1e-4)


def test_every_entry_takes_bounds():
    bounds = [(None, 0.5), (None, None)]
    *_, last = iterate(banana, START, bounds=bounds)
    np.testing.assert_allclose(last.x, [0.5, 0.25], rtol=1e-6)
    assert_solved(optimize.minimize(banana, START, method=scipy_method(), bounds=bounds), [0.5, 0.25])
    result = minimize(banana, START, bounds=bounds, tol=1e-9)
    assert abs(rosen_der(result.x)[1]) <= 1e-9 < -rosen_der(result.x)[0]
    with pytest.raises(ValueError, match="cannot handle bounds"):
        minimize(banana, START, method="gltr", bounds=bounds)


def test_the_options_of_lbfgsb_keep_their_meaning():
    def run(fun=banana, **options):
        return minimize(fun, START, bounds=(-5, 5), options={"maxcor": 5, "maxls": 9} | options)

    assert run(maxfun=5).nfev == 5
    assert run(ftol=1e-3).nit < run().nit
    assert run(ftol=1e-3).fun < 1e-2
    assert_solved(run(lambda x: np.sum((np.round(x, 2) - 3) ** 2), eps=0.1), [3, 3], 0.01)


@pytest.mark.parametrize("name", suite.names("bounded"))
def test_the_suite_ends_at_a_small_projected_gradient(name):
    problem = suite.get(name)
    result = minimize(problem.fun, problem.x0, bounds=problem.bounds, tol=1e-6)
    assert result.success, result


def test_a_preconditioner_has_no_effect_with_bounds():
    plain = minimize(banana, START, bounds=Bounds(-2, 0.5))
    with pytest.warns(OptimizeWarning, match="no effect"):
        result = minimize(banana, START, bounds=Bounds(-2, 0.5), options={"preconditioner": "diagonal"})
    assert (result.method, result.history) == (plain.method, plain.history)
