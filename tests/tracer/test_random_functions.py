"""Random compositions of operations, with all kinds of broadcasting, against plain autograd."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from trustopt._tracer import Differentiator
from trustopt._tracer.replay import loops, shared

N = 8


def step(rng, data, a, b):
    """One operation on a, and perhaps on b. Every axis has length 1 or 2, so all shapes broadcast."""
    constant = data.normal(size=rng.integers(1, 3, rng.integers(4)))
    axis = int(rng.integers(max(a.ndim, 1)))
    choices = [
        lambda: a + b,
        lambda: a - 2 * b,
        lambda: a * b,
        lambda: a / (2 + b * b),
        lambda: anp.sin(a) ** 3,
        lambda: constant * a + constant,
        lambda: -anp.tanh(a),
        lambda: anp.sinc(a + 9),
        lambda: anp.maximum(a, b / 2),
        lambda: anp.where(a > b, a + 0 * b, a * b),
        lambda: anp.sum(a),
        lambda: a + anp.zeros(2),
    ]
    if a.ndim:
        choices += [
            lambda: anp.sum(a, axis=axis),
            lambda: anp.mean(a * b, axis=-1, keepdims=True),
            lambda: a[::-1],
            lambda: a[..., -1],
            lambda: a[[0, 0]],
            lambda: a.T,
            lambda: anp.dot(a, data.normal(size=(a.shape[-1], 2))),
            lambda: anp.concatenate([a[:1], anp.cos(a[-1:])]),
        ]
    if a.ndim < 3:
        choices += [lambda: anp.expand_dims(a, axis), lambda: anp.stack([a, a * a])]
    return choices[rng.integers(len(choices))]()


def random_function(seed, data_seed=0):
    def f(x):
        rng, data = np.random.default_rng(seed), np.random.default_rng([seed, data_seed])
        values = [x[0], x[1:3], x[4:].reshape(2, 2), x.reshape(2, 2, 2), x[3:5, None]]
        for _ in range(14):
            values.append(step(rng, data, *(values[k] for k in rng.integers(len(values), size=2))))
        return sum(anp.sum(anp.sin(value) if k % 3 else value) for k, value in enumerate(values[5:]))

    return f


@pytest.mark.parametrize("as_a_loop", [False, True])
@given(st.integers(0, 10**6))
def test_derivatives_and_pattern(as_a_loop, seed):
    f, (x0, x, v) = random_function(seed), np.random.default_rng(seed).normal(size=(3, N))
    differentiator = Differentiator(f)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loops, "MIN_OPERATIONS", 1 if as_a_loop else np.inf)
        patch.setattr(shared, "MAX_OPERATIONS", 0)  # A shared tape has no pattern.
        differentiator.at(x0, f(x0))
    expansion, (hvp, gradient) = differentiator.at(x, f(x)), autograd.make_hvp(f)(x)
    H, want = expansion.matrix(), hvp(v)
    ((tape, *_),) = differentiator._tapes
    np.testing.assert_allclose(expansion.gradient, gradient, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose([expansion.product(v), H @ v], [want, want], rtol=1e-10, atol=1e-10)
    assert abs(H[~tape.search().toarray()]).max(initial=0) <= 1e-12


@given(st.integers(0, 10**6))
def test_one_formula_on_other_data(seed):
    x, v = np.random.default_rng(seed).normal(size=(2, N))
    functions = [random_function(seed, data_seed) for data_seed in range(3)]
    expansions = [Differentiator(f).at(x, f(x)) for f in functions]
    for f, expansion in zip(functions, expansions):
        hvp, gradient = autograd.make_hvp(f)(x)
        np.testing.assert_allclose(expansion.gradient, gradient, rtol=1e-10, atol=1e-10)
        np.testing.assert_allclose(expansion.matrix() @ v, hvp(v), rtol=1e-10, atol=1e-10)
