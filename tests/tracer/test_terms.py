"""Matrices, diagonals, floors and samples that are read from a tape's structure, against plain autograd."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from trustopt._core import to_dense
from trustopt._tracer import Differentiator, VectorDifferentiator
from trustopt._tracer.graph.matrices import MATMUL
from trustopt._tracer.graph.sums import SparseProduct
from trustopt._tracer.replay import replay
from trustopt._tracer.sparsity import entries, fusion, jacobians, matrices, products

SIDE = 4
N = SIDE**2 + 2 * SIDE + 2


def operation(rng, a, b):
    """One operation on a, and perhaps on b. Every axis has length 1 or SIDE, so all shapes broadcast."""
    constant = rng.normal(size=rng.choice([1, SIDE], rng.integers(3)))
    picks, axis = rng.integers(SIDE, size=(SIDE, SIDE)), int(rng.integers(max(a.ndim, 1)))
    choices = [
        lambda: a - 2 * b,
        lambda: constant * a + b,
        lambda: a * b,
        lambda: a / (2 + b * b),
        lambda: anp.sin(a) ** 3,
        lambda: anp.abs(a + 0.1) ** 3,
        lambda: (2 + anp.sin(a)) ** anp.cos(b),
        lambda: anp.logaddexp(a, b + 0 * a),
        lambda: anp.sinc(anp.sin(a) + 2),
        lambda: (constant > 0) * a,
        lambda: anp.where(a > b, a + 0 * b, a * b),
        lambda: anp.sum(a),
    ]
    if a.ndim:
        data = rng.normal(size=(SIDE, a.shape[0]))
        choices += [
            lambda: anp.sum(a, axis=axis),
            lambda: anp.mean(a * b, axis=-1, keepdims=True),
            lambda: a[::-1].T,
            lambda: a[..., -1],
            lambda: a[picks[0] % len(a)],
            lambda: anp.sum(constant * anp.ravel(a)[picks % a.size], axis=-1),
            lambda: anp.concatenate([a[1:], anp.cos(a[:1])]),
            lambda: anp.pad(a[..., :1], [(0, 0)] * (a.ndim - 1) + [(1, SIDE - 2)], mode="constant"),
            lambda: anp.array([anp.ravel(a)[k % a.size] * k for k in range(SIDE)]),
            lambda: anp.dot(anp.ravel(a), anp.sin(anp.ravel(a))),
            lambda: anp.dot(data, a),
            lambda: anp.dot(a.T, data.T),
            lambda: anp.dot(a.T, data[0]),
        ]
    if a.ndim < 2:
        choices += [lambda: anp.expand_dims(a, axis)]
    return choices[rng.integers(len(choices))]()


def random_values(seed, x):
    rng = np.random.default_rng(seed)
    square = x[-(SIDE**2) :].reshape(SIDE, SIDE)
    values = [
        x[0],
        x[1 : SIDE + 1],
        x[2 : 2 * SIDE + 2 : 2],
        square,
        anp.dot(rng.normal(size=square.shape), square),
    ]
    for _ in range(8):
        a, b = values[-1 - rng.integers(len(values)) // rng.integers(1, 4)], values[rng.integers(len(values))]
        values.append(operation(rng, a, b))
    return values[5:]


def lower_the_thresholds(patch, seed):
    """Sends small problems along each of the paths that large ones take."""
    rng = np.random.default_rng(seed)
    patch.setattr(replay, "WORTH_READING", 0)
    for module, name, value in [
        (jacobians, "MAX_TERMS", 1),
        (jacobians, "MAX_CLASSES", 1),
        (jacobians, "SHORT_AXIS", SIDE),
        (products, "WORTH_SUMMING", 0),
        (products, "KEPT_SQUARES", 0),
        (fusion, "MIN_SIZE", 0),
        (entries, "BATCH", 20),
        (matrices, "SMALL", 0),
        (matrices, "MAX_FILL", 1e9),
    ]:
        if rng.random() < 0.5:
            patch.setattr(module, name, value)


def close(got, want):
    assert_allclose(got, want, rtol=1e-9, atol=1e-10 * max(1, abs(want).max()))


@settings(max_examples=150)
@given(st.integers(0, 10**6))
def test_random_hessians(seed):
    def f(x):
        return sum(
            anp.sum(anp.sin(value) if k % 3 else value) for k, value in enumerate(random_values(seed, x))
        )

    (x0, x, v), differentiator = np.random.default_rng(seed).normal(size=(3, N)), Differentiator(f)
    with pytest.MonkeyPatch.context() as patch:
        lower_the_thresholds(patch, seed)
        differentiator.at(x0, f(x0))
        expansion = differentiator.at(x, f(x))
        H, diagonal, floor = to_dense(expansion.matrix()), expansion.terms.diagonal(), expansion.terms.floor()
    assert expansion.structure._formula is not None
    assume(abs(H).max() < 1e6)  # Beyond that, the sines of huge numbers leave few digits to compare.
    close(H @ v, autograd.make_hvp(f)(x)[0](v))
    close(diagonal, H.diagonal())
    assert (H == H.T).all()
    assert floor is None or np.linalg.eigvalsh(H - np.diag(floor))[0] >= -1e-10


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_random_jacobians(seed):
    def r(x):
        values = random_values(seed, x)
        return anp.concatenate([anp.ravel(value) for value in values[-1 - seed % 5 :]])

    x, v = np.random.default_rng(seed).normal(size=(2, N))
    with pytest.MonkeyPatch.context() as patch:
        lower_the_thresholds(patch, seed)
        linearization = VectorDifferentiator(r).at(x, r(x))
        J = linearization.jacobian()
    assert linearization._found.assembler._formula is not None
    assume(abs(J).max() < 1e6)
    w = np.random.default_rng(seed).normal(size=J.shape[0])
    close(w @ (J @ v), autograd.grad(lambda x: w @ r(x))(x) @ v)


RNG = np.random.default_rng(0)
ROWS, COLUMNS, CLASSES = 3000, 20, 3
DATA, LABELS = RNG.normal(size=(ROWS, COLUMNS)), RNG.integers(CLASSES, size=ROWS)
GROUPS = RNG.integers(40, size=ROWS)
X = RNG.normal(0, 0.2, COLUMNS * CLASSES + CLASSES)


def scores(x):
    return anp.dot(DATA, x[:-CLASSES].reshape(COLUMNS, CLASSES)) + x[-CLASSES:]


def softmax(x):
    z = scores(x)
    return anp.sum(anp.log(anp.sum(anp.exp(z), axis=1)) - z[np.arange(ROWS), LABELS]) + x @ x


def softmax_by_probabilities(x):
    odds = anp.exp(scores(x))
    return x @ x - anp.sum(anp.log((odds / anp.sum(odds, axis=1, keepdims=True))[np.arange(ROWS), LABELS]))


def logistic_with_groups(x):
    z = anp.dot(DATA, x[:COLUMNS]) + x[COLUMNS] + x[-40:][GROUPS]
    return anp.sum(anp.log(1 + anp.exp(z)) - (LABELS > 0) * z) + x @ x


def total_variation(x):
    u = x.reshape(7, 9)
    return x @ x + anp.sum(anp.sqrt(anp.diff(u, axis=0)[:, 1:] ** 2 + anp.diff(u, axis=1)[1:] ** 2 + 0.01))


def at(f, x=X):
    return Differentiator(f).at(x, f(x))


@pytest.mark.parametrize("f", [softmax, softmax_by_probabilities, logistic_with_groups, total_variation])
def test_models(f):
    expansion, want = at(f), autograd.hessian(f)(X)
    close(to_dense(expansion.matrix()), want)
    close(expansion.terms.diagonal(), want.diagonal())


@pytest.mark.parametrize("f", [softmax, logistic_with_groups, total_variation])
def test_the_floor_of_convex_terms_is_their_ridge(f):
    assert_allclose(at(f).terms.floor(), 2)


def test_no_floor_where_one_element_curves_down():
    assert at(lambda x: anp.sum(x[1:] ** 2) - 1e-9 * x[0] ** 2).terms.floor() is None
    assert at(lambda x: x @ x + 2.001 * x[0] * x[1]).terms.floor() is None


@pytest.mark.parametrize("f", [softmax, logistic_with_groups])
def test_a_sample_of_the_rows_preconditions_the_whole(f):
    expansion = at(f)
    ratios = np.linalg.eigvals(
        np.linalg.solve(to_dense(expansion.terms.sample()), to_dense(expansion.matrix()))
    )
    assert 0.25 < ratios.real.min() < 0.9 and 1.1 < ratios.real.max() < 5
    assert expansion.terms.sample_work() < expansion.structure.assembly_work()


def test_the_price_of_assembly_does_not_grow_with_the_colours():
    """Crossed effects need a colour for every variable."""
    prices = []
    for levels in 40, 400:
        a, b = np.random.default_rng(0).integers(levels, size=(2, ROWS))
        expansion = at(lambda x, a=a, b=b, k=levels: anp.sum(anp.exp(x[a] + x[k + b])), np.zeros(2 * levels))
        prices.append(expansion.structure.assembly_work() / expansion.structure.product_work())
    assert max(prices) < 5


def test_a_ragged_sparse_matrix_with_repeated_entries():
    rng = np.random.default_rng(1)
    rows, columns = rng.integers(200, size=900), rng.integers(X.size, size=900)
    A = sparse.coo_array((rng.normal(size=900), (rows, columns)), (201, X.size))
    expansion, full = at(lambda x: np.sum(np.cosh(A @ x))), A.toarray()
    want = full.T @ (np.cosh(full @ X)[:, None] * full)
    close(to_dense(expansion.matrix()), want)
    close(expansion.terms.diagonal(), want.diagonal())


def test_a_weighted_sum_of_gathers_is_one_sparse_product():
    rng = np.random.default_rng(1)
    picks = rng.integers(X.size, size=DATA.shape)

    def f(x):
        return anp.sum(anp.cosh(anp.sum(x[picks] * DATA, axis=1) / 9))

    differentiator = Differentiator(f)
    close(differentiator.at(X, f(X)).gradient, autograd.grad(f)(X))
    nodes = differentiator._tapes[0][0].product(0).nodes
    assert sum(isinstance(node.op, SparseProduct) for node in nodes) == 2
    assert max(node.size for node in nodes) == ROWS


def test_a_small_tape_is_not_read():
    assert at(lambda x: anp.sum(anp.sin(x[1:] * x[:-1])), X[:8]).terms is None


@pytest.mark.parametrize("other", ["the same map", "another map", "another map of x itself"])
def test_constant_operators_on_elementwise_functions(other, monkeypatch):
    """AᵀWB is multiplied out once, so a point costs far less than its pairs of entries."""
    monkeypatch.setattr(replay, "WORTH_READING", 0)
    rng = np.random.default_rng(1)
    A, B = (rng.normal(size=(300, X.size)) * (rng.random((300, X.size)) < 0.4) for _ in range(2))
    w, y = rng.normal(size=(2, 300))

    def f(x, A=A, B=B):
        left = A @ (3 * anp.sin(x)) - y
        right = left if other == "the same map" else B @ (anp.exp(x) if other == "another map" else x)
        return anp.sum(w * (left * right))

    expansion, want = at(lambda x: f(x, sparse.csr_array(A), sparse.csr_array(B))), autograd.hessian(f)(X)
    close(to_dense(expansion.matrix()), want)
    close(expansion.terms.diagonal(), want.diagonal())
    pairs = np.count_nonzero(A, axis=1) @ np.count_nonzero(A, axis=1) / 2
    assert max(node.size for node in expansion.structure._formula._program.nodes) < pairs / 10


def test_a_chain_of_small_matrices_becomes_matrix_products():
    def f(x):
        first, second, third = x.reshape(3, 3, 3)
        return anp.sum(anp.sin(anp.dot(anp.dot(first, second[:, :2]), third[:2])))

    x = X[:27]
    expansion = at(f, x)
    close(expansion.gradient, autograd.grad(f)(x))
    close(expansion.matrix(), autograd.hessian(f)(x))
    assert [node.op for node in expansion._found.point._tape._fused.nodes].count(MATMUL) == 2
