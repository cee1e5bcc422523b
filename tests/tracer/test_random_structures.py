"""Random functions with enough variables for H and J to be read from the tape, against plain autograd."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from trustopt._core import to_dense
from trustopt._tracer import Differentiator, VectorDifferentiator
from trustopt._tracer.replay import blocks

N = 60
LENGTHS = (12, N, 120)


def step(rng, a, b):
    """One operation on the vector a, and perhaps on b. Each length is one of LENGTHS."""
    m, other, k = len(a), int(rng.choice(LENGTHS)), int(rng.integers(1, 4))
    b = b if len(b) == m else b[np.arange(m) % len(b)]
    dense, weights = rng.normal(size=(other, m)) / np.sqrt(m), rng.normal(size=m)
    rows = anp.reshape(a, (-1, k))
    choices = [
        lambda: a + b,
        lambda: weights * a - b,
        lambda: a * b,
        lambda: a / (2 + b * b),
        lambda: anp.sin(a + 1),
        lambda: anp.exp(-a * a),
        lambda: a * b[k],
        lambda: a + anp.mean(b),
        lambda: a * anp.tanh(anp.dot(a, b) / m),
        lambda: anp.where(weights > 0, a, b * b),
        lambda: anp.where(anp.sin(a + weights) > 0, a * b, 1.0),
        lambda: a[::-1],
        lambda: anp.roll(a, k),
        lambda: a[rng.integers(m, size=other)],
        lambda: anp.concatenate([np.zeros(k), a[:-k]]),
        lambda: anp.concatenate([a[k:], np.ones(k)]),
        lambda: anp.concatenate([a[: m // 2], b[m // 2 :]]),
        lambda: anp.diff(anp.concatenate([np.zeros(1), a])),
        lambda: anp.ravel(anp.stack([a[::2], b[1::2]], axis=k % 2)),
        lambda: anp.ravel(rows.T),
        lambda: anp.ravel(rows * anp.sum(anp.cos(rows), axis=1, keepdims=True)),
        lambda: anp.ravel(rows - anp.mean(rows, axis=0)),
        lambda: anp.ravel(anp.outer(a[: other // k], b[:k])) if other // k <= m else a,
        lambda: anp.dot(dense, a),
        lambda: anp.dot(a, dense.T),
        lambda: anp.dot(dense * (abs(dense) > 2 / np.sqrt(m)), a),
        lambda: anp.dot(dense[:, :5], a[k : k + 5]),
        lambda: anp.ravel(anp.dot(dense[: other // k, : m // k], rows)),
        lambda: anp.ravel(anp.dot(rows.T, dense[: other // k, : m // k].T)),
        lambda: anp.sum(dense * anp.sin(a), axis=1),
    ]
    return choices[rng.integers(len(choices))]()


def random_residuals(seed):
    def r(x):
        rng, values = np.random.default_rng(seed), [x]
        for _ in range(rng.integers(1, 7)):
            values.append(step(rng, values[-1], values[rng.integers(len(values))]))
        return values[-1]

    return r


def assert_close(got, want):
    assert_allclose(to_dense(got), want, rtol=0, atol=1e-10 * max(abs(want).max(), 1))


def check(seed):
    r = random_residuals(seed)

    def f(x):
        return anp.sum(anp.cos(r(x) + 0.5)) + anp.dot(x, x)

    x0, x, v = np.random.default_rng(seed).uniform(-1, 1, (3, N))
    vector, scalar = VectorDifferentiator(r), Differentiator(f)
    vector.at(x0, r(x0)).jacobian(), scalar.at(x0, f(x0)).matrix()
    expansion, H = scalar.at(x, f(x)), autograd.hessian(f)(x)
    assert_close(vector.at(x, r(x)).jacobian(), autograd.jacobian(r)(x))
    assert_close(expansion.gradient, autograd.grad(f)(x))
    assert_close(expansion.product(v), H @ v)
    assert_close(expansion.matrix(), H)
    if terms := expansion.terms:
        if (diagonal := terms.diagonal()) is not None:
            assert_close(diagonal, H.diagonal())
        if (floor := terms.floor()) is not None:
            assert np.linalg.eigvalsh(H - np.diag(floor))[0] > -1e-10 * abs(H).max()
    assert vector.source == scalar.source == "replayed autograd"


@pytest.mark.filterwarnings("ignore:Output seems independent")
@given(st.integers(0, 10**6), st.sampled_from([None, N, 120]))
def test_every_derivative_is_autograds(seed, least_rows_in_blocks):
    with pytest.MonkeyPatch.context() as patch:
        if least_rows_in_blocks:
            tiny = {"BLOCK": 32, "DATA_BLOCK": 256, "LONG": 50, "MIN_ROWS": least_rows_in_blocks}
            for name, value in tiny.items():
                patch.setattr(blocks, name, value)
        check(seed)
