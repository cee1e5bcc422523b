"""Answers and rounds, on Dask's local scheduler."""

import gc
import math
import pickle
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import autograd.numpy as anp
import dask
import numpy as np
import pytest
import scipy.optimize
from autograd.extend import defvjp, primitive
from functions import untraceable
from logistic_data import chunked, gradient, hessian, loss, sample, solution
from numpy.testing import assert_allclose, assert_array_equal

import trustopt
from trustopt import DerivativeWarning, minimize, sum_over
from trustopt._distributed import terms

X, y = sample()
BEST, START = solution(X, y), np.zeros(4)


def logistic(function=loss, **options):
    return sum_over(function, *chunked(X, y), **options)


def test_a_point_costs_one_round_and_the_verdict_none():
    objective = logistic()
    result = minimize(objective, START)
    assert result.success and result.derivatives == "replayed autograd"
    assert_allclose(result.x, BEST, rtol=1e-6)
    assert_allclose(result.standard_errors(), np.sqrt(np.linalg.inv(hessian(BEST, X)).diagonal()), rtol=1e-5)
    restored = pickle.loads(pickle.dumps(result))
    assert_array_equal(restored.standard_errors(), result.standard_errors())
    assert objective.rounds == result.nfev <= 10


def test_a_hessian_of_some_hundred_variables_still_comes_with_f():
    X, y = sample(2000, 120)
    objective = sum_over(loss, *chunked(X, y, rows=1000))
    result = minimize(objective, np.zeros(120))
    best = solution(X, y)
    assert result.success and objective.rounds == result.nfev <= 12
    assert np.linalg.norm(result.x - best) <= 1e-6 * np.linalg.norm(best)


def test_a_large_hessian_costs_a_round_a_product_until_the_matrix_is_cheaper():
    n = terms.LARGEST_SHIPPED + 1
    X, y = sample(200, n)
    objective, w = sum_over(loss, *chunked(X, y, rows=100)), np.full(n, 1e-4)
    d, H = trustopt.derivatives(objective, w), hessian(w, X)
    spent = [objective.rounds]
    for v in np.random.default_rng(0).normal(size=(30, n)):
        assert_allclose(d.hessp(w, v), H @ v, rtol=1e-8)
        spent.append(objective.rounds)
    rounds = np.diff(spent) - 2  # Two values of f show that the function's data have not changed.
    assert rounds[:2].tolist() == [1, 1] and not rounds[-10:].any()


def test_matrix_free_run():
    n = 2500
    A = np.random.default_rng(0).normal(size=(20, n))
    b = A[:, 0].copy()
    objective = sum_over(
        lambda w, A, b: anp.sum((anp.dot(A, w) - b) ** 2),
        *chunked(A, b, rows=10),
        penalty=lambda w: 500 * w @ w,
    )
    result = minimize(objective, np.zeros(n), method="gltr", tol=1e-6)
    assert result.success and objective.rounds == result.nfev + result.nhev
    assert_allclose(result.x, A.T @ np.linalg.solve(A @ A.T + 500 * np.eye(20), b), atol=1e-8)


def test_derivatives_and_values():
    objective = logistic(penalty=lambda w: anp.sum(w**2))
    d, w = trustopt.derivatives(objective, START), BEST / 2
    assert objective(w) == d.fun(w) == pytest.approx(loss(w, X, y) + w @ w, rel=1e-13)
    assert_allclose(d.jac(w), gradient(w, X, y) + 2 * w, rtol=1e-11)
    assert_allclose(d.hess(w), hessian(w, X) + 2 * np.eye(4), rtol=1e-11)
    assert_allclose(d.hessp(w, w), hessian(w, X) @ w + 2 * w, rtol=1e-11)


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "gltr"},
        {"method": "dogleg"},
        {"hess": "bfgs"},
        {"method": "BFGS"},
        {"method": "trust-constr"},
        {"bounds": [(-100, 100)] * 4, "tol": 1e-15},
        {"jac": lambda w: gradient(w, X, y) + 3 * w},
    ],
    ids=lambda settings: str(settings.get("method", next(iter(settings)))),
)
def test_other_methods_with_a_penalty(settings):
    result = minimize(logistic(penalty=lambda w: 1.5 * anp.sum(w**2)), START, **settings)
    best = solution(X, y, ridge=3)
    assert_allclose(result.x, best, rtol=1e-4)
    variances = np.linalg.inv(hessian(best, X) + 3 * np.eye(4)).diagonal()
    assert_allclose(result.standard_errors(), np.sqrt(variances), rtol=1e-3)


def test_inside_scipy():
    result = scipy.optimize.minimize(logistic(), START, method=trustopt.scipy_method())
    assert_allclose(result.x, BEST, rtol=1e-6)


def test_a_first_order_method_pays_for_one_hessian_and_one_round_a_point(monkeypatch):
    matrices, matrix = [], terms.TermOfSum.matrix
    monkeypatch.setattr(terms.TermOfSum, "matrix", lambda *args: matrices.append(1) or matrix(*args))
    objective = logistic()
    result = minimize(objective, START, method="L-BFGS-B", tol=1e-8)  # With it, we leave the answer as it is.
    assert len(matrices) == 4  # At x0, on each block.
    assert result.nfev <= objective.rounds <= result.nfev + 2


@pytest.mark.parametrize("method", ["auto", "Nelder-Mead"])
@pytest.mark.parametrize("start, keys", [({"a": 0.0, "b": np.ones(1)}, "ab"), ((0.0, np.ones(1)), (0, 1))])
def test_structured_parameters_and_weights(start, keys, method):
    a, b = keys
    t, weights = X[:, 1:2], np.linspace(1, 2, y.size)
    objective = sum_over(
        lambda p, t, y, weights: anp.sum(weights * (p[a] + anp.dot(t, p[b]) - y) ** 2),
        *chunked(t, y, weights, rows=300),
        penalty=lambda p: 0 * p[a],
    )
    x = minimize(objective, start, method=method).x
    expected = np.polyfit(t[:, 0], y, 1, w=np.sqrt(weights))
    assert_allclose([x[b][0], x[a]], expected, atol=1e-7 if method == "auto" else 1e-3)


@pytest.mark.parametrize("outside", ["nan", "error"])
def test_trial_points_outside_the_domain_are_rejected(outside):
    waits, visited = np.random.default_rng(0).exponential(50, 400), []

    def exponential(rate, waits):
        visited.append(rate[0] < 0)
        if outside == "error" and rate[0] < 0:
            raise np.linalg.LinAlgError
        return anp.sum(rate[0] * waits - anp.log(rate[0]))

    objective = sum_over(exponential, *chunked(waits))
    result = minimize(objective, [1.0], method="exact", options={"initial_trust_radius": 10.0})
    assert any(flag is np.True_ for flag in visited)
    assert result.success and result.x[0] == pytest.approx(1 / waits.mean(), rel=1e-6)


def test_a_start_outside_the_domain_is_reported():
    result = minimize(sum_over(lambda w, y: anp.sum(y * anp.log(w[0])), *chunked(y)), [-1.0])
    assert not result.success and "Cannot start" in result.message


@pytest.mark.parametrize("culprit", ["loss", "penalty", "one block"])
def test_what_autograd_cannot_trace_gets_differences(culprit):
    t = np.linspace(0, 1, 40)

    def squares(w, t):
        plain = culprit == "loss" or (culprit == "one block" and t[0] > 0)
        return anp.sum(((untraceable(np.exp) if plain else anp.exp)(w) - t) ** 2)

    penalty = untraceable(lambda w: 0 * w[0]) if culprit == "penalty" else None
    with pytest.warns(DerivativeWarning, match="finite differences"):
        result = minimize(sum_over(squares, *chunked(t, rows=20), penalty=penalty), [1.0])
    assert result.success and result.x[0] == pytest.approx(math.log(0.5), rel=1e-6)


def test_a_loss_without_second_derivatives():
    softplus = primitive(lambda z: np.logaddexp(0, z))
    slope = primitive(lambda z: 1 / (1 + np.exp(-z)))
    defvjp(softplus, lambda _, z: lambda g: g * slope(z))
    with pytest.warns(DerivativeWarning, match="no second derivatives"):
        result = minimize(
            logistic(lambda w, X, y: anp.sum(softplus(anp.dot(X, w)) - y * anp.dot(X, w))), START
        )
    assert_allclose(result.x, BEST, rtol=1e-6)


def test_a_wrong_replay_is_caught_on_the_worker_at_no_extra_round(monkeypatch):
    at = terms.Differentiator.at

    def spoiled(self, x, f):
        expansion = at(self, x, f)
        expansion.gradient = expansion.gradient + (self.source != "autograd")
        return expansion

    monkeypatch.setattr(terms.Differentiator, "at", spoiled)
    objective = logistic()
    result = minimize(objective, START)
    assert result.derivatives == "autograd" and objective.rounds == result.nfev
    assert_allclose(result.x, BEST, rtol=1e-6)


def test_a_wrapped_objective_is_right_and_says_why_it_is_slow():
    objective = sum_over(lambda w, y: anp.sum((w[0] - y) ** 2), *chunked(y, rows=300))
    with pytest.warns(DerivativeWarning, match="other terms as its penalty"):
        result = minimize(lambda w: objective(w) / y.size, [0.0])
    assert result.x[0] == pytest.approx(y.mean(), rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "BFGS"])
def test_each_block_records_once_and_lets_go_after_the_run(method, monkeypatch):
    made, differentiator = [], terms.Differentiator

    def watched(fun, **keywords):
        made.append(weakref.ref(instance := differentiator(fun, **keywords)))
        return instance

    monkeypatch.setattr(terms, "Differentiator", watched)
    objective = logistic()
    result = minimize(objective, START, method=method)
    gc.collect()
    assert result.nit > 3 and [ref() for ref in made] == [None] * 4


def test_threads_and_pickles_get_the_same_bits():
    objective = sum_over(loss, *chunked(X, y, rows=30))
    with dask.config.set(scheduler="synchronous"):
        expected = minimize(pickle.loads(pickle.dumps(objective)), START).x
    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(lambda _: minimize(objective, START), range(3)):
            assert_array_equal(result.x, expected)


def test_bad_functions():
    with pytest.raises(TypeError, match="loss must be a function"):
        sum_over(*chunked(X, y))
    with pytest.raises(TypeError, match="penalty must be a function"):
        logistic(penalty=0.1)
    with pytest.raises(ValueError, match=r"loss must return one number.*\(150,\)"):
        minimize(logistic(lambda w, X, y: anp.dot(X, w) - y), START)
    with pytest.raises(ValueError, match="takes no args"):
        minimize(logistic(), START, args=(1,))
    with pytest.raises(ValueError, match="read-only"):
        minimize(logistic(lambda w, X, y: np.negative(y, out=y).sum()), START)


def test_dask_is_needed_only_on_use():
    script = "import sys; sys.modules['dask'] = None; import trustopt; trustopt.sum_over(sum, [1.0])"
    assert (
        "pip install" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    )


@pytest.mark.parametrize(
    "not_a_sum",
    [
        lambda w, X, y: loss(w, X, y) / len(y),
        lambda w, X, y: loss(w, X, y) + np.sum(w**2),
        lambda w, X, y: loss(w, X - X.mean(axis=0), y),
        lambda w, X, y: np.linalg.norm(X @ w - y),
    ],
)
def test_a_loss_that_depends_on_the_cuts_is_refused(not_a_sum):
    with pytest.raises(ValueError, match="must be a sum over rows"):
        minimize(logistic(not_a_sum), START)
