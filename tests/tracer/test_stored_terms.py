"""Hessians that are stored term by term, as diagonals, dense blocks and lists, against plain autograd."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from trustopt import minimize
from trustopt._core import to_dense
from trustopt._linalg import factorization
from trustopt._tracer import Differentiator
from trustopt._tracer.replay import replay, structured
from trustopt._tracer.sparsity import gathered_sums, products

SHAPE = (6, 5, 2)


def view_of(rng, u):
    """An array of u's shape, whose elements are elements of u or zeros."""
    axis, weights = int(rng.integers(3)), rng.normal(size=SHAPE)
    first, rest = (*[slice(None)] * axis, slice(1)), (*[slice(None)] * axis, slice(1, None))
    choices = [
        lambda: u,
        lambda: u[::-1],
        lambda: u[:, :, ::-1],
        lambda: anp.concatenate([u[rest], 0 * weights[first]], axis=axis),
        lambda: anp.concatenate([0 * weights[first], u[rest]], axis=axis),
        lambda: anp.pad(u[1:-1, 1:], ((2, 0), (0, 1), (0, 0)), mode="constant"),
        lambda: anp.roll(u, 1, axis),
        lambda: anp.roll(anp.roll(u, -2, 0), 1, 1),
        lambda: u[[0, 0, 1, 2, 3, 4]][:, [1, 0, 1, 2, 3]],
        lambda: anp.concatenate([u[:2], 0 * weights[:1], u[:3]]),
        lambda: u[first] + 0 * weights,
        lambda: u[:, :1, :1] + 0 * weights,
        lambda: u[0] + 0 * weights,
        lambda: u[2, 3, 1] + 0 * weights,
        lambda: anp.ravel(u)[np.indices(SHAPE).sum(axis=0)],
        lambda: anp.ravel(u)[rng.integers(u.size, size=SHAPE)],
        lambda: anp.reshape(anp.transpose(u), SHAPE),
        lambda: anp.where(weights > 0, u, 0.0),
        lambda: weights * u,
    ]
    return choices[rng.integers(len(choices))]()


def random_energy(seed):
    def f(x):
        rng, total = np.random.default_rng(seed), 0.0
        for _ in range(rng.integers(1, 4)):
            a, b = view_of(rng, anp.reshape(x, SHAPE)), view_of(rng, anp.reshape(x, SHAPE))
            total = total + anp.sum([(a - 2 * b) ** 2, anp.cos(a + b), a * anp.sin(b)][rng.integers(3)])
        return total

    return f


@settings(max_examples=50)
@given(st.integers(0, 10**6))
@example(0)
def test_products_diagonals_and_matrices_are_autograds(seed):
    f, (x0, x, v) = random_energy(seed), np.random.default_rng(seed).uniform(-1, 1, (3, 60))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(structured, "SHORTEST_STORED", 0)
        patch.setattr(replay.ArrayTape, "product_exceeds", lambda self, work: True)
        patch.setattr(structured, "MAX_FILL", 1)
        patch.setattr(products, "WORTH_SUMMING", 60 * (seed % 3))
        differentiator = Differentiator(f)
        first = differentiator.at(x0, f(x0))
        before, expansion, H = first.product(v), differentiator.at(x, f(x)), autograd.hessian(f)(x)
        assert_allclose(expansion.product(v), H @ v, atol=1e-11)
        assert_allclose(to_dense(expansion.matrix()), H, atol=1e-11)
        assert_allclose(expansion.terms.diagonal(), H.diagonal(), atol=1e-11)
        assert expansion.terms.are_stored or not H.any()
        assert_allclose(first.product(v), before, rtol=0)


def test_an_easy_grid_is_solved_without_a_layout_for_factors(monkeypatch):
    monkeypatch.setattr(factorization, "choose_layout", lambda *_: pytest.fail("a layout was chosen"))
    side, counts = 300, np.random.default_rng(0).poisson(5, (300, 300))

    def f(x):
        u = x.reshape(side, side)
        return np.sum(np.exp(u) - counts * u) + sum(np.sum(np.diff(u, axis=k) ** 2) for k in (0, 1)) / 10

    result = minimize(f, np.ones(side**2))
    assert result.success
    assert np.exp(result.x).sum() == pytest.approx(counts.sum())


@pytest.mark.parametrize("rows", [10, 400])
@pytest.mark.parametrize("has_matrix", [False, True])
def test_the_diagonal_of_a_low_rank_model_counts_repeated_variables(rows, has_matrix, monkeypatch):
    monkeypatch.setattr(gathered_sums, "BATCH", 0)
    rng = np.random.default_rng(rows)
    (i, j), choices = rng.integers(12, size=(2, rows)), rng.integers(72, size=(rows, 5))
    j[0], choices[1, 2] = i[0], choices[1, 0]

    def f(x):
        W, bias = anp.reshape(x[:60], (12, 5)), x[60:]
        scores = anp.sum(2 * W[i] * anp.sin(W[j]), axis=1) + bias[i] + x[j]
        return anp.sum(anp.cos(scores)) + anp.sum(anp.log(anp.sum(anp.exp(x[choices]), axis=1)))

    x = rng.normal(size=72)
    expansion, H = Differentiator(f).at(x, f(x)), autograd.hessian(f)(x)
    if has_matrix:
        assert_allclose(to_dense(expansion.matrix()), H, atol=1e-10)
    assert_allclose(expansion.terms.diagonal(), H.diagonal(), atol=1e-10)
