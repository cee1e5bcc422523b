"""JᵀJ from one analysis of J's pattern, and the fill of a pattern whose variables come in nodes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from quadratics import laplacian
from scipy import sparse

from trustopt import least_squares
from trustopt._core import altered
from trustopt._linalg import layouts, sparse_gram


def measurements(rng, n=30):
    """Groups of equal rows, of several shapes. Some rows are empty, and some columns unused."""
    groups = []
    for _ in range(rng.integers(1, 25)):
        row = np.zeros(n)
        for start in rng.integers(n, size=rng.integers(4)):
            row[start : start + 3] = 1
        groups += [row] * rng.integers(1, 4)
    return sparse.csr_array(np.array(groups))


@given(st.integers(0, 10**6))
def test_the_product_is_the_dense_one_and_keeps_its_zeros(seed):
    rng = np.random.default_rng(seed)
    pattern = measurements(rng)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sparse_gram, "PAIRS_PER_CALL", 0)
        gram = sparse_gram.SparseGram(pattern)
        for data in rng.normal(size=pattern.nnz), rng.integers(2, size=pattern.nnz) * 1.0:
            J = altered(pattern, data=data)
            assert gram.serves(J)
            assert_allclose(gram(J).toarray(), J.toarray().T @ J.toarray(), atol=1e-12)
    assert gram.pattern.nnz == np.count_nonzero(pattern.toarray().T @ pattern.toarray())
    assert not gram.serves(sparse.csr_array(1 - pattern.toarray()))


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_a_fit_analyzes_its_pattern_once(monkeypatch, loss):
    patterns, gram = [], sparse_gram.gram
    monkeypatch.setattr(sparse_gram, "gram", lambda J: patterns.append(J.shape) or gram(J))
    truth = np.linspace(1, 2, 6000)

    def residuals(x):
        return np.concatenate([x[1:] * x[:-1] - truth[1:] * truth[:-1], x**3 - truth**3])

    result = least_squares(residuals, np.ones(truth.size), loss=loss)
    assert result.success and result.nit > 2 and len(patterns) == 1
    assert_allclose(result.x, truth)


@pytest.mark.parametrize("size", [1, 3])
def test_the_fill_of_nodes_is_that_of_the_dense_factor(size):
    block = np.eye(size) + np.random.default_rng(0).uniform(0.1, 0.2) * np.ones((size, size))
    H = sparse.csr_array(sparse.kron(laplacian(7, 6), block, format="coo"))
    entries, n = H.tocoo(), H.shape[0]
    elimination = layouts._Pattern(n, entries.row, H.indices, np.diff(H.indptr), n).real_elimination()
    order = np.argsort(elimination.position)
    filled = H.toarray()[np.ix_(order, order)] != 0
    for k in range(n):
        filled[k + 1 :, k + 1 :] |= np.outer(filled[k + 1 :, k], filled[k + 1 :, k])
    assert elimination.fill == np.tril(filled).sum()
