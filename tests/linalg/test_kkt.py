"""The factors of a KKT matrix, against its eigenvalues."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from trustopt._linalg.kkt import KKTFactorizer


def system(n, m, density, seed):
    rng = np.random.default_rng(seed)
    half = sparse.random_array((n, n), density=density, rng=rng, data_sampler=rng.standard_normal)
    A = sparse.random_array((m, n), density=density, rng=rng) + sparse.eye_array(m, n)
    e = np.where(np.arange(m) < min(m, n) // 2, 0.0, 10 ** rng.uniform(-3, 3, m))
    return sparse.csr_array(half + half.T), sparse.csr_array(A), e, rng.normal(size=n + m)


@pytest.mark.parametrize(("n", "m", "density"), [(6, 4, 0.5), (10, 200, 0.9), (200, 120, 0.01)])
@pytest.mark.parametrize("shift", [0.0, 0.5, 30.0])
def test_it_solves_exactly_if_the_inertia_is_right(n, m, density, shift):
    W, A, e, b = system(n, m, density, seed=n)
    K = np.block([[W.toarray() + shift * np.eye(n), A.T.toarray()], [A.toarray(), -np.diag(e)]])
    solve = KKTFactorizer().matrix(W, A).factor(np.full(n, shift), e, np.ones(n))
    assert (solve is not None) == (np.count_nonzero(np.linalg.eigvalsh(K) < 0) == m)
    if solve:
        assert_allclose(K @ solve(b), b, atol=1e-7)


@pytest.mark.parametrize("n", [5, 300])
def test_a_repeated_row_and_a_fixed_variable(n):
    """The least ‖x‖ whose entries add up to 1, said twice, while the first is held at 0."""
    matrix = KKTFactorizer().matrix(sparse.eye_array(n, format="csr"), np.ones((2, n)))
    solve = matrix.factor(np.zeros(n), np.zeros(2), np.r_[np.inf, np.ones(n - 1)])
    assert_allclose(solve(np.r_[np.zeros(n), 1, 1])[:n], np.r_[0, np.full(n - 1, 1 / (n - 1))], rtol=1e-8)
