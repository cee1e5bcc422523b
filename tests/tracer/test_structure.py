"""Patterns, colourings and assembled matrices, on array tapes and on the tapes of Python loops."""

import tracemalloc

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from autograd.scipy.special import gammaln
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import cutest_like_problems
from trustopt._core import to_dense
from trustopt._tracer import Differentiator, VectorDifferentiator
from trustopt._tracer.replay import keeping, replay
from trustopt._tracer.replay.loops import LoopTape
from trustopt._tracer.sparsity.colouring import colour_columns, rows_of_entries

N = 144
RNG = np.random.default_rng(0)
X, V = RNG.uniform(0.2, 0.9, (2, N))
BAND = np.triu(np.tril(RNG.uniform(1, 2, (N, N)), 1))
SHUFFLE = RNG.permutation(N)
ODD = np.arange(N) % 2


def grid(x):
    u = anp.pad(x.reshape(12, 12), 1, mode="constant")
    return anp.sum(anp.diff(u, axis=0) ** 4) + anp.sum(anp.diff(u.T, axis=0) ** 4)


# The function, and the most products that its Hessian may take.
SPARSE = {
    "diagonal": (lambda x: anp.sum(gammaln(x)), 1),
    "slices": (lambda x: anp.sum(anp.sin(x[1:] * x[:-1])), 3),
    "roll": (lambda x: anp.sum(anp.sin(x * anp.roll(x, 1))), 3),
    "fancy": (lambda x: anp.sum(anp.sin(x * x[SHUFFLE])), 5),
    "grid": (grid, 7),
    "rows": (lambda x: anp.sum(anp.sum(x.reshape(-1, 4), axis=1) ** 3), 4),
    "columns": (lambda x: anp.sum(anp.mean(x.reshape(4, -1), axis=0) ** 3), 5),
    "stack": (lambda x: anp.sum(anp.sum(anp.stack([x, anp.concatenate([x[2:], x[:2]])]), axis=0) ** 3), 6),
    "where": (lambda x: anp.sum(anp.where(x > 0.5, x, x[::-1]) ** 3 * (x + x[::-1])), 2),
    "mask": (lambda x: anp.sum(ODD * anp.sin(x * x[::-1]) * x) + x @ x, 2),
    "matrix": (lambda x: anp.sum(anp.cosh(BAND @ x)), 3),
    "arrowhead": (lambda x: anp.sum(anp.sin(x * x[-1])), 2),
    "two arrows": (lambda x: anp.sum(anp.sin(x[1:] * x[:-1] * x[0] * x[70])), 5),
    "unknown block": (lambda x: anp.sum(x**4) + anp.sum(anp.linalg.pinv(x[None, :3])), 3),
    "loop": (lambda x: sum(anp.sin(x[i] * x[i + 1]) for i in range(N - 1)), 3),
}


def second_point(kind, f):
    differentiator = kind(f)
    first = differentiator.at(np.ones(N), f(np.ones(N)))
    return differentiator, first, differentiator.at(X, f(X))


@pytest.fixture(params=["from the structure", "by colours"])
def by_colours(request, monkeypatch):
    if request.param == "by colours":
        monkeypatch.setattr(replay.ArrayTape, "structured", None)
    return request.param == "by colours"


@pytest.mark.parametrize("name", SPARSE)
def test_sparse_hessian(name, by_colours):
    f, products = SPARSE[name]
    _, first, second = second_point(Differentiator, f)
    assert first.structure is second.structure
    assert first.structure.discovery_work() > 0
    earlier, H = first.matrix(), second.matrix()
    assert first.structure.discovery_work() > 0  # A look at the matrix changes no price.
    first.structure.pattern()
    assert first.structure.discovery_work() == 0
    assert isinstance(H, sparse.csr_array)
    assert H.indices is earlier.indices and H.indptr is earlier.indptr and H.has_canonical_format
    assert_array_equal(H.toarray(), H.toarray().T)
    want = autograd.make_hvp(f)(X)[0]
    for v in (V, V[::-1]):
        assert_allclose(H @ v, want(v), rtol=1e-10, atol=1e-12)
    assert_array_equal(first.structure.pattern().toarray() != 0, (H.toarray() != 0) | np.eye(N, dtype=bool))
    if by_colours or name in ("unknown block", "loop"):
        assert first.terms is None and first.structure._by_products._compression.count <= products
    else:
        assert_allclose(second.terms.diagonal(), H.diagonal())


@pytest.mark.parametrize("name", cutest_like_problems.names("gltr"))
def test_the_papers_problems(name):
    problem = cutest_like_problems.get(name)
    f, differentiator = problem.fun, Differentiator(problem.fun)
    step, v = np.random.default_rng(0).normal(0, 0.01, (2, problem.x0.size))
    differentiator.at(problem.x0, f(problem.x0))
    x = problem.x0 + step
    expansion, (hvp, gradient) = differentiator.at(x, f(x)), autograd.make_hvp(f)(x)
    for got, want in (
        (expansion.gradient, gradient),
        (expansion.product(v), hvp(v)),
        (expansion.matrix() @ v, hvp(v)),
    ):
        assert np.linalg.norm(got - want) <= 1e-12 * np.linalg.norm(want)
    assert differentiator.source == "replayed autograd"


def test_a_wrong_pattern_is_caught_by_the_test_product(monkeypatch):
    monkeypatch.setattr(replay.ArrayTape, "structured", None)
    monkeypatch.setattr(
        replay.ArrayTape, "search", lambda self: sparse.eye_array(N, dtype=bool, format="csr")
    )
    f = SPARSE["slices"][0]
    expansion = Differentiator(f).at(X, f(X))
    assert_allclose(expansion.matrix() @ V, expansion.product(V))
    assert expansion.structure.pattern() is None


def test_colours_in_several_rounds_and_without_kept_values(monkeypatch):
    want = Differentiator(grid).at(X, grid(X)).matrix()
    monkeypatch.setattr(replay.ArrayTape, "structured", None)
    monkeypatch.setattr(replay, "BATCH_ELEMENTS", 1)
    monkeypatch.setattr(keeping, "KEPT_ELEMENTS", 1)
    assert_allclose(Differentiator(grid).at(X, grid(X)).matrix().data, want.data)


@pytest.mark.parametrize("name", ["slices", "roll", "fancy", "grid", "stack", "mask", "two arrows"])
def test_values_that_a_point_drops_are_computed_again(name, by_colours, monkeypatch):
    f = SPARSE[name][0]
    monkeypatch.setattr(keeping, "ALWAYS_KEPT", 0)
    _, first, second = second_point(Differentiator, f)
    for expansion, x in (second, X), (first, np.ones(N)):
        want = autograd.make_hvp(f)(x)[0](V)
        assert_allclose(expansion.product(V), want, rtol=1e-10, atol=1e-12)
        assert_allclose(expansion.matrix() @ V, want, rtol=1e-10, atol=1e-12)


def test_a_point_does_not_hold_the_parts_of_a_long_sum():
    def f(x):
        return anp.sum(sum(x + k for k in range(30)) ** 2)

    x = np.ones(20_000)
    differentiator = Differentiator(f)
    differentiator.at(x, f(x))
    tracemalloc.start()
    try:
        expansion = differentiator.at(2 * x, f(2 * x))
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert held < 10 * x.nbytes
    assert_allclose(expansion.product(x), 2 * 30**2)


def test_a_large_dense_hessian_is_given_up_in_little_memory():
    def f(x):
        total = x
        for _ in range(30):
            total = total + 1
        return anp.mean(total**2) ** 2

    x = np.ones(200_000)
    tracemalloc.start()
    try:
        expansion = Differentiator(f).at(x, f(x))
        assert expansion.structure.pattern() is None
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20 * x.nbytes
    with pytest.raises(MemoryError, match="matrix-free"):
        expansion.matrix()
    with pytest.raises(MemoryError, match="Jacobian"):
        VectorDifferentiator(lambda x: x * anp.sum(x)).at(x, x * x.size).jacobian()


@pytest.mark.parametrize(
    ("r", "is_sparse"),
    [
        (lambda x: anp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x]), True),
        (lambda x: anp.append(x**2, x @ x), True),
        (lambda x: anp.append(x**2 * x[5], x @ x), True),
        (lambda x: anp.array([x[i] * x[i + 1] for i in range(N - 1)]), True),
        (lambda x: x * anp.sum(x**2), False),
        (lambda x: anp.array([x @ x, anp.sum(x)]), False),
        (lambda x: anp.concatenate([np.zeros(1), ((BAND + 1) @ x)[:-1]]), False),
    ],
)
def test_jacobian(r, is_sparse, by_colours):
    _, first, second = second_point(VectorDifferentiator, r)
    first.jacobian()
    J, want = second.jacobian(), autograd.jacobian(r)(X)
    assert sparse.issparse(J) == is_sparse
    assert_allclose(J.toarray() if is_sparse else J, want, rtol=1e-12)
    assert not (is_sparse and by_colours) or second._found.assembler._by_products._compression.count <= 3
    assert_allclose(second.product(V), want @ V)
    assert_allclose(second.transposed(r(X)), r(X) @ want)


@given(st.integers(1, 30), st.integers(1, 30), st.floats(0, 0.5), st.integers(0, 99))
def test_no_colour_comes_twice_in_a_row(m, n, density, seed):
    pattern = sparse.random_array((m, n), density=density, format="csr", rng=seed)
    colours = colour_columns(rows_of_entries(pattern), pattern.indices, (m, n))
    for row in pattern.toarray() != 0:
        assert len(set(colours[row])) == row.sum()


RETURNS = RNG.normal(size=60)
ROTATION = np.array([[0.0, 1.0], [-1.0, 0.0]])


def garch(p):
    variance, total = 1.0, 0.0
    for r in RETURNS:
        total += anp.log(variance) + r**2 / variance
        variance = p[0] + p[1] * r**2 + p[2] * variance
    return total


def garch_between_arrays(p):
    shocks, variances = (RETURNS - p[0]) ** 2, [p[0]]
    for t in range(59):
        variances.append(p[0] + p[1] * shocks[t] + anp.where(shocks[t] > 1, p[2], 0.1) * variances[-1])
    return anp.mean(anp.log(anp.array(variances)) + shocks / anp.array(variances))


def runge_kutta(p):
    def slope(y):
        return anp.array([p[0] * y[0] - y[0] * y[1], y[0] * y[1] - p[1] ** p[2]]) + ROTATION @ y * p[1:]

    y, total = np.ones(2), 0
    for r in RETURNS[:12]:
        y = y + 0.05 * slope(y + 0.025 * slope(y))
        total = (
            total + anp.dot(y - r, y[::-1]) + gammaln(2 + y[0] ** 2) + max(y[0], -9) + anp.maximum(y[1], 1)
        )
    return total


def filter_with_matrices(p):
    P, total = np.eye(2), 0
    for r in RETURNS[:25]:
        F = anp.array([[p[0], p[1]], [0.1, p[2]]])
        P = F @ P @ F.T / 2 + anp.diag(p[:2])
        total = total + anp.log(anp.sum(P)) + r / anp.linalg.norm(P[0]) + anp.max(P)
    return total


@pytest.mark.parametrize("f", [garch, garch_between_arrays, runge_kutta, filter_with_matrices])
def test_python_loops(f):
    differentiator, x0, x = Differentiator(f), X[:3], X[3:6]
    differentiator.at(x0, f(x0)).matrix()
    expansion, hessian = differentiator.at(x, f(x)), autograd.hessian(f)(x)
    assert [type(tape) for tape, *_ in differentiator._tapes] == [LoopTape]
    assert_allclose(expansion.gradient, autograd.grad(f)(x), rtol=1e-11)
    assert_allclose(expansion.matrix(), hessian, rtol=1e-10)
    assert_allclose(expansion.product(V[:3]), hessian @ V[:3], rtol=1e-10)
    assert differentiator.confirm(x, expansion.gradient)


def test_overflow_in_a_loop_follows_numpy_and_raises_nothing():
    def f(p):
        return (
            garch(p)
            + 1 / anp.exp(p[0]) ** 2
            + anp.where(p[0] < 9, anp.log(9 - p[0]), 1 / (1 + 1 / (p[1] - 0.5)))
        )

    differentiator = Differentiator(f)
    with np.errstate(all="ignore"):
        for x in (X[:3], np.array([700.0, 0.5, 0.5])):
            expansion = differentiator.at(x, f(x))
    assert differentiator.source == "replayed autograd"
    assert_allclose(expansion.gradient[2], autograd.grad(garch)(x)[2])


MOVES = [
    lambda y: anp.concatenate([np.zeros(1), y[:-1]]),
    lambda y: anp.concatenate([y[1:], np.zeros(1)]),
    lambda y: anp.concatenate([np.zeros(2), y]),
    lambda y: anp.concatenate([y[-1:], y[:-1]]),
    lambda y: y[::-1],
    lambda y: y[1:],
    lambda y: y[1:] - y[:-1],
    lambda y: y[SHUFFLE % len(y)],
    lambda y: y * y[0],
    anp.sin,
]


@given(st.lists(st.sampled_from(MOVES), min_size=1, max_size=3), st.sampled_from([3, 60]))
def test_rows_of_a_dense_product_may_be_moved_and_padded(moves, n):
    A, x = np.random.default_rng(n).normal(size=(70, n)), X[:n]

    def r(x):
        y = A @ x
        for move in moves:
            y = move(y)
        return y

    def f(x):
        return anp.sum(anp.cos(r(x) + 1))

    J, H = VectorDifferentiator(r).at(x, r(x)).jacobian(), Differentiator(f).at(x, f(x)).matrix()
    for got, want in (J, autograd.jacobian(r)(x)), (H, autograd.hessian(f)(x)):
        assert_allclose(to_dense(got), want, rtol=0, atol=1e-10 * max(abs(want).max(), 1))
