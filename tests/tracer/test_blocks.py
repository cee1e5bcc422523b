"""Sums over many rows, in blocks and on threads."""

import threading

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import ThreadpoolController

from trustopt._core import to_dense
from trustopt._tracer import Differentiator, VectorDifferentiator
from trustopt._tracer.replay import blocks, threads

ROWS = 1003
RNG = np.random.default_rng(0)
DATA, T, GROUPS = RNG.normal(size=(ROWS, 4)), RNG.normal(size=ROWS), RNG.integers(6, size=ROWS)
X, V = RNG.uniform(0.1, 0.5, (2, 12))

FUNCTIONS = {
    "mixture": lambda x: (
        -anp.sum(anp.log(x[0] * anp.exp(-((T - x[1]) ** 2) * x[2]) + x[3] * anp.cosh(x[4] * T)))
    ),
    "logistic": lambda x: anp.mean(anp.logaddexp(0, anp.dot(DATA, x[:4]) + x[4] + x[6:][GROUPS])),
    "softmax": lambda x: anp.sum(anp.log(anp.sum(anp.exp(anp.dot(DATA, x.reshape(4, 3))), axis=1))),
    "columns": lambda x: anp.sum(anp.sin((DATA * x[:4])[:, 0] * (DATA + x[4:8])[:, 2])),
    "two passes": lambda x: anp.sum((anp.exp(x[0] * T) / anp.mean(anp.cosh(x[1] * T)) - x[2]) ** 4),
    "neighbours": lambda x: (
        anp.sum(anp.diff(anp.tanh(anp.dot(DATA, x[:4]))) ** 2) + anp.sum(anp.cos(x[5] * T))
    ),
    "where": lambda x: anp.sum(anp.where(x[0] * T > x[1], anp.sin(x[2] * T), x[3] ** 2 * T)),
    "network": lambda x: anp.sum((anp.dot(anp.tanh(anp.dot(DATA, x[:8].reshape(4, 2))), x[8:10]) - T) ** 2),
}


@pytest.fixture(autouse=True)
def sweeps(monkeypatch):
    """Makes the blocks tiny, and lists the threads that ran them."""
    for name, value in {"BLOCK": 64, "DATA_BLOCK": 256, "LONG": 500, "MIN_ROWS": 100}.items():
        monkeypatch.setattr(blocks, name, value)
    seen = []

    def noting(function, items):
        return threads.in_parallel(
            lambda item: seen.append(threading.current_thread()) or function(item), items
        )

    monkeypatch.setattr(blocks, "in_parallel", noting)
    return seen


def derivatives(f):
    expansion = Differentiator(f).at(X, f(X))
    return expansion.gradient, expansion.product(V), to_dense(expansion.matrix())


@pytest.mark.parametrize("name", FUNCTIONS)
def test_blocks_are_right_and_the_same_on_any_number_of_threads(name, sweeps, monkeypatch):
    f = FUNCTIONS[name]
    monkeypatch.setattr(threads, "blas_threads", lambda: 1)
    alone, H = derivatives(f), autograd.hessian(f)(X)
    assert set(sweeps) == {threading.current_thread()}
    for got, want in zip(alone, (autograd.grad(f)(X), H @ V, H)):
        assert_allclose(got, want, rtol=1e-10, atol=1e-10)
    monkeypatch.setattr(threads, "blas_threads", lambda: 3)
    for got, want in zip(derivatives(f), alone):
        assert_array_equal(got, want)
    assert len(set(sweeps)) > 1


def test_a_transposed_jacobian_in_blocks(sweeps):
    def r(x):
        return x[0] * anp.exp(x[1] * T) + anp.dot(DATA, x[2:6])

    assert_allclose(VectorDifferentiator(r).at(X, r(X)).transposed(T), autograd.grad(lambda x: T @ r(x))(X))
    assert sweeps


def test_threads_share_the_error_state_and_hand_blas_back(monkeypatch):
    monkeypatch.setattr(threads, "blas_threads", lambda: 2)
    blas = ThreadpoolController().select(user_api="blas")
    with blas.limit(limits=2):
        before = blas.info()
        with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
            threads.in_parallel(np.reciprocal, [1.0, 0.0])
        assert blas.info() == before


def test_the_users_limit_on_blas_holds_for_our_threads():
    blas = ThreadpoolController().select(user_api="blas")
    if not blas.lib_controllers:
        pytest.skip("this BLAS has no control of its threads")
    with blas.limit(limits=1):
        assert threads.blas_threads() == 1


def test_an_error_in_a_helper_thread_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(threads, "blas_threads", lambda: 2)
    caller, both_have_an_item = threading.current_thread(), threading.Barrier(2, timeout=60)

    def divide(_):
        both_have_an_item.wait()
        return np.reciprocal(float(threading.current_thread() is caller))

    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        threads.in_parallel(divide, range(2))


SQUARE = RNG.normal(size=(120, 120)) / 9


@pytest.mark.parametrize(
    "f",
    [
        lambda x: anp.sum(SQUARE * (x[:, None] - x) ** 4),
        lambda x: anp.sum(anp.sin(SQUARE * x)),
        lambda x: anp.sum(anp.sin(SQUARE @ x) * (x @ SQUARE)),
        lambda x: anp.sum((anp.exp(-((x[:, None] - x) ** 2)) @ SQUARE[0]) ** 2),
        lambda x: anp.sum(anp.sin(SQUARE[:, :9] * x[:9]) @ (SQUARE[:9] * x)),
    ],
)
def test_the_columns_of_a_square_array_are_not_taken_for_its_rows(f):
    x, v = np.random.default_rng(1).normal(size=(2, 120))
    differentiator, (product, gradient) = Differentiator(f), autograd.make_hvp(f)(x)
    expansion = differentiator.at(x, f(x))
    assert_allclose(expansion.gradient, gradient, atol=1e-10)
    assert_allclose(expansion.product(v), product(v), atol=1e-10)
    assert differentiator.source == "replayed autograd"
