"""Sparse matrices that depend on x, and solves with them, against differences of the plain function."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import factorized, splu, spsolve
from solver_models import assert_right

N = 5
GRID, LOADS = np.linspace(0.2, 1, N), np.cos(np.arange(2.0 * N)).reshape(N, 2)
STEP = sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(N + 1, N)).tocsr()
BASE = (STEP.T @ STEP + sparse.eye_array(N, k=2) / 4).tocsc()
X = [0.7, 1.3, 0.0]


def field(p, size=N):
    return np.exp(p[0] * np.linspace(0, 1, size) + p[2]) + p[1] ** 2


def assembled(p, kind):
    A = kind((N, N))
    for i, k in enumerate(field(p, N - 1)):
        A[i, i] += k
        A[i + 1, i + 1] += k
        A[i, i + 1] -= k
        A[i + 1, i] = -k + p[2]
    A[0, :] = 0
    A[0, 0] = 1
    A[-1, 1:3] = [p[2], p[0]]
    return A.tocsr()


def from_triples(p):
    rows, columns, values = [], [], []
    for i, k in enumerate(field(p)):
        rows += [i, i, i]
        columns += [i, (i + 1) % N, i]
        values += [k, p[2] - 1, 2.0]
    return sparse.coo_matrix((values, (rows, columns)), shape=(N, N)).tocsc()


def with_new_diagonal(p):
    A = BASE.tolil()
    A.setdiag(3 + field(p))
    A.setdiag(p[2], -3)
    return sparse.csc_array(A)


def from_dense(p):
    A = np.eye(N) * 3
    A[1:, 0] = field(p, N - 1)
    return sparse.csr_array(A)


MATRICES = {
    "diags": lambda p: sparse.diags([p[2] - 1, 2 + field(p), -field(p, N - 1)], [-1, 0, 1], (N, N), "csc"),
    "diags of numbers": lambda p: sparse.diags_array(
        [p[2], 3 * p[0], p[1]], offsets=[-1, 0, 1], shape=(N, N)
    ).tocsr(),
    "spdiags": lambda p: sparse.spdiags(np.array([field(p), 4 + field(p)]), [-1, 0], N, N).tocsr(),
    "dia": lambda p: sparse.dia_array((np.array([field(p), 4 + field(p)]), [1, 0]), (N, N)).tocsr(),
    "weighted product": lambda p: (STEP.T @ sparse.diags_array(field(p, N + 1)) @ STEP).tocsc(),
    "matrix style": lambda p: (
        sparse.csr_matrix(STEP).T * sparse.diags(field(p, N + 1)) * sparse.csr_matrix(STEP)
    ),
    "both factors": lambda p: (BASE * p[0]).dot((BASE + sparse.diags_array(field(p))).T),
    "sums": lambda p: sum([p[0] * BASE, sparse.eye_array(N) / p[1]]) - (-BASE.T * p[2]).tocsc(),
    "multiply": lambda p: BASE.multiply(field(p)).tocsc() + (BASE * p[0]).multiply(BASE),
    "triples": from_triples,
    "compressed": lambda p: sparse.csc_array((BASE.data * field(p, BASE.nnz), BASE.indices, BASE.indptr)),
    "lil": lambda p: assembled(p, sparse.lil_matrix),
    "dok": lambda p: assembled(p, sparse.dok_array),
    "setdiag": with_new_diagonal,
    "dense": from_dense,
    "blocks": lambda p: sparse.bmat([[p[0] * BASE, None], [p[2] * BASE, BASE]], "csr")[2:7][
        :, np.arange(2, 7)
    ],
    "kron": lambda p: (sparse.kron(sparse.diags_array(field(p, 2)), BASE * p[0], "csr")[3:8, 3:8]).tocsc(),
}


@pytest.mark.parametrize("build", MATRICES.values(), ids=MATRICES)
def test_ways_to_build_the_matrix(build):
    assert_right(lambda p: spsolve(build(p), GRID * p[1]), X, rtol=1e-7, recorded_at=[0.5, 1.0, 0.0])


USES = {
    "several sides": lambda A, p: spsolve(A, LOADS),
    "a sparse side": lambda A, p: spsolve(A, sparse.csc_array(LOADS[:, :1])),
    "splu": lambda A, p: splu(A).solve(LOADS * p[0], "T"),
    "factorized, twice": lambda A, p: (solve := factorized(A))(solve(GRID) ** 2),
    "a constant matrix": lambda A, p: spsolve(BASE, field(p)) ** 2,
    "constant factors": lambda A, p: splu(BASE).solve(field(p), trans="T") * factorized(BASE)(field(p)),
    "products": lambda A, p: (A @ field(p)) * (GRID @ A) + (A.T @ LOADS)[:, 1],
    "dense views": lambda A, p: (
        A.toarray() * A.diagonal() + A.sum(axis=0) * A[1, 2] + A.sum() + (A + LOADS[:, :1])
    ),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_ways_to_use_it(use):
    assert_right(
        lambda p: use(sparse.csc_array(from_triples(p)), p), X, rtol=1e-7, recorded_at=[0.5, 1.0, 0.1]
    )


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_random_patterns_against_the_dense_solve(seed):
    rng = np.random.default_rng(seed)
    (rows, columns), mixing = rng.integers(8, size=(2, 20)), rng.normal(size=(20, 4))

    def model(p):
        A = sparse.coo_array((np.sin(mixing @ p), (rows, columns)), (8, 8)) + 5 * sparse.eye_array(8)
        return spsolve(A.tocsc(), np.arange(8.0) * p[0])

    def truth(p):
        A = 5 * np.eye(8)
        np.add.at(A, (rows, columns), np.sin(mixing @ p))
        return np.linalg.solve(A, np.arange(8.0) * p[0])

    assert_right(model, rng.uniform(0.5, 1, 4), truth, 1e-7)
