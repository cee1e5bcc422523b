"""The count of the fill and the Schur complement, against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from trustopt import Hessian
from trustopt._linalg.factorization import Factorizer
from trustopt._linalg.fill import column_counts
from trustopt._linalg.hierarchical import compress


@given(st.integers(1, 40), st.floats(0, 0.3), st.integers(0, 999))
def test_column_counts_are_those_of_an_elimination(n, density, seed):
    pattern = np.random.default_rng(seed).random((n, n)) < density
    pattern = pattern | pattern.T | np.eye(n, dtype=bool)
    counts = column_counts(n, *np.nonzero(pattern))
    for k in range(n):
        pattern[k:, k:] |= np.outer(pattern[k:, k], pattern[k:, k])
    assert counts.tolist() == np.tril(pattern).sum(axis=0).tolist()


def coupled_blocks(size, seed, blocks=400, hubs=30, hub_size=5):
    """JᵀJ for residuals that each tie a small block to one of a few hubs, with the variables shuffled."""
    rng = np.random.default_rng(seed)
    block = np.repeat(np.arange(blocks), 3 * size)
    hub = np.repeat(rng.integers(hubs, size=3 * blocks), size)
    own, shared = block[:, None] * size + np.arange(size), hub[:, None] * hub_size + np.arange(hub_size)
    n = blocks * size + hubs * hub_size
    columns = rng.permutation(n)[np.hstack([own, blocks * size + shared])]
    rows = np.broadcast_to(np.arange(block.size)[:, None], columns.shape)
    J = sparse.csr_array((rng.normal(size=columns.size), (rows.ravel(), columns.ravel())))
    return sparse.csr_array(J.T @ J)


@pytest.mark.parametrize("size", [2, 3, 6])
def test_small_blocks_are_found_in_any_order_and_eliminated(size):
    H, factorizer = coupled_blocks(size, seed=size), Factorizer()
    pencil, x = factorizer.pencil(H), np.random.default_rng(0).normal(size=(H.shape[0], 2))
    assert factorizer.plan(H).kind == "Schur complement"
    factor = pencil.factor(0.5)
    assert factor.solve(H @ x + 0.5 * x) == pytest.approx(x)
    assert factor.solve(H @ x[:, 0] + 0.5 * x[:, 0]) == pytest.approx(x[:, 0])


def test_a_schur_complement_tells_whether_the_matrix_is_definite():
    H = coupled_blocks(2, seed=1)
    lowest, pencil = np.linalg.eigvalsh(H.toarray())[0], Factorizer().pencil(H)
    assert pencil.factor(-0.99 * lowest) and not pencil.factor(-1.01 * lowest) and not pencil.factor(-99.0)


def test_a_plan_serves_a_matrix_that_lacks_some_of_its_entries():
    H, factorizer = coupled_blocks(2, seed=2), Factorizer()
    plan, thinner = factorizer.plan(H), sparse.csr_array(H * (abs(H) > 0.05))
    assert thinner.nnz < H.nnz and factorizer.plan(thinner) is plan
    x = np.arange(H.shape[0], dtype=float)
    assert factorizer.pencil(thinner).factor(9.0).solve(thinner @ x + 9 * x) == pytest.approx(x, abs=1e-8)


def test_a_chain_with_a_few_long_links_is_priced_by_its_real_fill():
    n, rng = 20_000, np.random.default_rng(3)
    start = np.r_[np.arange(n - 1), rng.integers(n, size=1500)]
    end = np.r_[np.arange(1, n), rng.integers(n, size=1500)]
    links = sparse.csr_array((np.ones(start.size), (start, end)), (n, n))
    H = sparse.csr_array(sparse.diags_array(np.full(n, 20.0)) - links - links.T)
    plan = Factorizer().plan(H)
    estimate = plan.work
    plan.count_fill()
    assert plan.work != estimate
    assert plan.bind(H).factor(0.0).solve(H @ np.ones(n)) == pytest.approx(1)


@pytest.mark.parametrize(("n", "sums"), [(256, 1), (301, 2), (700, 1)])
def test_running_sums_are_factored_from_products(n, sums):
    rng = np.random.default_rng(n)
    C, units = np.linalg.matrix_power(np.tril(np.ones((n, n))) / n, sums), 10 ** rng.uniform(-6, 6, n)
    scaled = C.T * rng.uniform(0.1, 1, n) @ C + np.diag(rng.uniform(1e-5, 1e-4, n))
    H, x = scaled / units / units[:, None], units * rng.normal(size=n)
    pencil = compress(Hessian(n, H.dot), units).with_diagonal(units**-2.0)
    assert pencil.factor(0.0).solve(H @ x) / units == pytest.approx(x / units, abs=1e-6)
    lowest = np.linalg.eigvalsh(scaled)[0]
    assert pencil.factor(-0.99 * lowest) and not pencil.factor(-1.01 * lowest)


def test_another_dense_matrix_is_told_apart_in_a_few_products():
    A = np.random.default_rng(0).normal(size=(300, 300))
    H = Hessian(300, (A.T @ A).dot)
    assert compress(H, np.ones(300)) is None and H.products < 10
