"""Never a silently wrong derivative, whatever the objective is written with."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from autograd.extend import defvjp, primitive
from functions import START, assert_solved, banana, bowl, untraceable
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse, special, stats
from scipy.optimize import rosen, rosen_der, rosen_hess

from trustopt import DerivativeWarning, derivatives, least_squares, minimize

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")


def test_the_fallback_says_once_what_happened_and_what_to_do():
    with pytest.warns(DerivativeWarning, match="finite differences.*pass jac") as caught:
        result = minimize(untraceable(lambda x: math.cosh(x[0] - 1) + (x[1] + 2) ** 2), [0.0, 0.0])
    assert [w.filename for w in caught] == [__file__]
    assert result.derivatives == "finite differences"
    assert_solved(result, [1, -2])


def aliased(x):
    total = x - 3.0
    alias = total
    total += x
    return anp.sum(alias**2)


def swallowing(x):
    try:
        return math.exp(x[0]) - 3 * x[0]
    except TypeError:
        return 1e10


SAMPLE = np.array([1.0, 2.0, 6.0])


@pytest.mark.parametrize(
    ("fun", "x0", "expected"),
    [
        (aliased, [0.0], [1.5]),
        (swallowing, [0.0], [math.log(3)]),
        (lambda x: bowl(x, 2.0) if isinstance(x, np.ndarray) else bowl(x, 5.0), [0.0], [2]),
        (lambda x: bowl(x, 4.0) if x[0] < 1 else bowl(np.array([float(x[0])]), 4.0), [0.0], [4]),
        (lambda x: (x[0] - 3) ** 2 + anp.round(2 * x[0], 13), [0.0], [2]),
        (lambda x: special.gammaln(x[0]) - special.digamma(4) * x[0], [2.0], [4]),
        (lambda p: -stats.norm.logpdf(SAMPLE, *p).sum(), [0.0, 1.0], [3, SAMPLE.std()]),
        (lambda x: anp.linalg.norm(x) ** 2 - 4 * x[0], [0.0, 0.0], [2, 0]),
        (lambda x: anp.sum((x + 1) ** 2 + anp.where(x > 0, anp.sqrt(x) ** 5, 0.0)), [2.0, 1.0], [-1, -1]),
        (lambda x: anp.sum(anp.abs(x) ** 1.5) + (x[0] - 2.5) ** 2 / 2, [0.0, 0.0], [1, 0]),
    ],
    ids=[
        "alias",
        "except",
        "isinstance",
        "later branch",
        "round",
        "special",
        "stats",
        "norm",
        "where",
        "cusp",
    ],
)
def test_autograds_traps(fun, x0, expected):
    assert_solved(minimize(fun, x0), expected, 1e-5)


def test_a_primitive_with_no_second_derivative():
    exp = primitive(lambda x: np.array([math.exp(t) for t in x]))
    defvjp(exp, lambda ans, x: lambda g: g * np.array([math.exp(t) for t in x]))
    with pytest.warns(DerivativeWarning, match="no second derivatives"):
        assert_solved(minimize(lambda x: anp.sum(exp(x) - SAMPLE * x), np.zeros(3)), np.log(SAMPLE))


def test_a_failed_factorization_rejects_the_step_and_other_errors_propagate():
    def fun(x):
        return x[0] - 2 * anp.log(anp.linalg.cholesky(x.reshape(1, 1))[0, 0])

    assert_solved(minimize(fun, [30.0], options={"initial_trust_radius": 100}), [1])
    with pytest.raises(np.linalg.LinAlgError):
        minimize(fun, [-1.0])
    with pytest.raises(KeyError, match="mine"):
        minimize(lambda x: bowl(x, 5.0) if x[0] < 2 else {}["mine"], [0.0])


def test_a_broken_user_hessian_is_replaced_with_a_warning():
    for hess, words in (
        (lambda x: np.full((2, 2), np.nan), "NaN"),
        (lambda x: np.triu(rosen_hess(x)), "symmetric"),
    ):
        with pytest.warns(DerivativeWarning, match=words):
            minimize(rosen, START, jac=rosen_der, hess=hess, options={"maxiter": 3})


def test_floating_point_warnings_at_trial_points_stay_inside():
    with warnings.catch_warnings(), np.errstate(all="raise"):
        warnings.simplefilter("error")
        assert_solved(
            minimize(lambda x: x[0] - anp.log(x[0]), [25.0], options={"initial_trust_radius": 200}), [1]
        )


@given(powers=st.tuples(st.integers(-10, 10), st.integers(-10, 10)), zero=st.booleans())
def test_differences_follow_the_units(powers, zero):
    units, x = 10.0 ** np.array(powers), np.array([0.7, 0.0 if zero else -0.4])
    found = derivatives(untraceable(lambda z: banana(z / units)), x * units)
    np.testing.assert_allclose(found.jac(x * units) * units, rosen_der(x), rtol=1e-6)
    np.testing.assert_allclose(found.hess(x * units) * np.outer(units, units), rosen_hess(x), rtol=1e-3)


def test_auto_takes_a_quasi_newton_model_where_second_differences_are_dear():
    target = np.linspace(1, 2, 40)
    result = minimize(untraceable(lambda x: bowl(x, target) + anp.sum(x - target) ** 2), np.ones(40))
    assert_solved(result, target, 1e-5)
    assert "bfgs model, because" in result.method
    assert result.nfev < result.nit * 40**2 / 2


@pytest.mark.parametrize("model", ["bfgs", "sr1", "l-bfgs"])
def test_quasi_newton_models_need_no_second_derivatives(model):
    result = minimize(banana, np.full(70, 1.3), hess=model)
    assert_solved(result, np.ones(70), 1e-5)
    assert result.nhev == 0
    assert_solved(
        minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 4) ** 2, [1.0, 0.0], hess=model), [0, 2], view=abs
    )


def test_derivatives_serve_another_optimizer():
    found = derivatives(lambda x, c: banana(x - c), START, args=2.0)
    assert_solved(
        optimize.minimize(found.fun, START, jac=found.jac, hessp=found.hessp, method="trust-ncg"),
        [3, 3],
        1e-3,
    )
    x = np.linspace(-1, 2, 300)
    H = derivatives(banana, np.zeros(300)).hess(x)
    assert sparse.issparse(H)
    np.testing.assert_allclose(H.toarray(), rosen_hess(x), atol=1e-9)
    with pytest.raises(ValueError, match="2 entries"):
        found.jac(np.zeros(3))


def test_derivatives_are_checked_against_f():
    found = derivatives(lambda x: anp.sum(x**2 + anp.round(3 * x, 13)), np.ones(2))
    np.testing.assert_allclose(found.jac(np.ones(2)), [5, 5], rtol=1e-6)


def test_fine_ripples_are_not_taken_for_a_wrong_gradient():
    x = np.array([3e9, -7e9])
    np.testing.assert_allclose(derivatives(lambda x: anp.sum(anp.sin(x)), x).jac(x), np.cos(x))


def test_threads_and_nesting():
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda c: minimize(lambda x: banana(x - c), START + c), range(6)))
    for c, result in enumerate(results):
        assert_solved(result, [c + 1, c + 1])

    def outer(x):
        return minimize(lambda y: (y[0] - x[0]) ** 2 + y[0] ** 2, [1.0]).fun + (x[0] - 3) ** 2

    assert_solved(minimize(outer, [0.5]), [2], 1e-5)
    assert autograd.grad(banana)(START) == pytest.approx(rosen_der(START))


def test_a_sparse_jacobian_with_a_nan_is_mended_by_few_calls():
    truth = np.column_stack([np.arange(500.0), np.random.default_rng(0).random(500)])
    lengths = np.linalg.norm(np.diff(truth, axis=0), axis=1)
    start = truth + 0.01
    start[5] = start[6]

    def residuals(x):
        sides = np.diff(x.reshape(-1, 2), axis=0)
        return np.concatenate([np.sqrt(np.sum(sides**2, axis=1)) - lengths, x - truth.ravel()])

    with pytest.warns(DerivativeWarning, match="NaN or inf"):
        result = least_squares(residuals, start.ravel())
    assert result.x == pytest.approx(truth.ravel(), abs=1e-4)
    assert result.nfev < truth.size / 4
