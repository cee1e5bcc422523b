"""With its short axes written out, a function of many rows has the same Hessian."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from autograd.scipy.special import logsumexp

from trustopt._tracer import Differentiator
from trustopt._tracer.sparsity.fusion import fused
from trustopt._tracer.sparsity.unrolling import FEWEST_ROWS, unrolled

ROWS = 3 * FEWEST_ROWS
rng = np.random.default_rng(0)
X, Y, LABEL = rng.normal(size=(ROWS, 4)), rng.normal(size=ROWS), rng.integers(3, size=ROWS)


def mixture(p):
    weights = anp.exp(p[:4]) / anp.sum(anp.exp(p[:4]))
    z = (Y[:, None] - p[4:8]) * anp.exp(-p[8:])
    return -anp.sum(anp.log(anp.dot(anp.exp(-(z**2) / 2 - p[8:]), weights)))


def classes_with_a_baseline(p):
    scores = anp.dot(X, anp.concatenate([np.zeros((4, 1)), p[:8].reshape(4, 2)], axis=1)) + p[8:11]
    return anp.sum(logsumexp(scores, axis=1) - scores[np.arange(ROWS), LABEL]) + p[11] ** 2


def classes_less_the_largest(p):
    scores = anp.dot(p.reshape(3, 4), X.T)
    odds = anp.exp(scores - anp.max(scores, axis=0))
    return -anp.mean(anp.log((odds / anp.sum(odds, axis=0)).T[np.arange(ROWS), LABEL]))


def groups_of_rows(p):
    return anp.sum(anp.log(anp.sum(anp.exp(anp.dot(X, p[:4] * p[4:8] + p[8:]).reshape(-1, 3)), axis=1)))


def stacked_lags(p):
    both = anp.stack([anp.tanh(anp.dot(X, p[:4])), anp.dot(X, p[4:8])], axis=1)
    return anp.sum(anp.cos(both[1:] - p[8:10] * both[:-1, ::-1] + p[10:]))


def moments(p):
    means = anp.mean(anp.sin(anp.dot(X, p.reshape(4, 3))) * X[:, :3], axis=0)
    return anp.sum(means**2)


def effects_of_groups(p):
    effects = p.reshape(3, 4)[LABEL]
    return anp.sum(anp.where(X > 0, anp.exp(effects * X), effects**2)[Y > -1])


def hidden_layer(p):
    return anp.sum((anp.dot(anp.tanh(anp.dot(X, p[:8].reshape(4, 2)) + p[8:10]), p[10:]) - Y) ** 2)


@pytest.mark.parametrize(
    "f",
    [
        mixture,
        classes_with_a_baseline,
        classes_less_the_largest,
        groups_of_rows,
        stacked_lags,
        moments,
        effects_of_groups,
        hidden_layer,
    ],
)
def test_the_hessian_is_that_of_autograd(f, monkeypatch):
    monkeypatch.setattr("trustopt._tracer.replay.replay.WORTH_READING", 0)
    engine = Differentiator(f)
    for p in np.random.default_rng(1).normal(0, 0.3, (2, 12)):
        expansion, truth = engine.at(p, f(p)), autograd.hessian(f)(p)
        np.testing.assert_allclose(expansion.matrix(), truth, atol=1e-11 * np.abs(truth).max())
    assert expansion.terms is not None
    assert not any(node.ndim > 1 and node.size > 100 for node in unrolled(fused(engine.recording)).nodes)
