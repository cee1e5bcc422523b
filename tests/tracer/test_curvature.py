"""The Hessian of wᵀr, from the tape of the residuals r."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from autograd.extend import defvjp, primitive
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from trustopt._core import to_dense
from trustopt._tracer import Untraceable, VectorDifferentiator
from trustopt._tracer.graph.nodes import Node

T = np.linspace(0.1, 2, 30)


def matrix_of_data(n):
    return np.sin(np.arange(90.0 * n).reshape(90, n) ** 2) / n


def in_a_loop(x):
    return anp.array([anp.sin(x[i] * x[i + 1]) + x[i] ** 3 for i in range(x.size - 1)])


CASES = {
    "curve": (3, lambda x: x[0] * anp.exp(-x[1] * T) + x[2] ** 2),
    "one value": (2, lambda x: anp.array([x[0] * x[1] ** 2])),
    "a scalar": (60, lambda x: anp.sum(x[1:] * x[:-1] ** 2)),
    "x itself": (60, lambda x: x),
    "linear": (5, lambda x: matrix_of_data(5) @ x - 1),
    "constant": (5, lambda x: T),
    "chain": (60, lambda x: anp.concatenate([x[1:] - x[:-1] ** 2, anp.exp(x)])),
    "data": (60, lambda x: anp.tanh(matrix_of_data(60) @ x)),
    "running sum": (60, lambda x: anp.cumsum(x**2) * x),
    "linear running sum": (60, lambda x: anp.cumsum(x) + x**3),
    "loop": (70, in_a_loop),
    "solve": (4, lambda x: anp.linalg.solve(anp.outer(x, x) + np.eye(4), x)),
    "a rule of autograd's": (4, lambda x: anp.linalg.eigh(anp.outer(x, x) + np.diag(T[:4]))[0]),
}


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_curvature_agrees_with_autograd(name, plain):
    n, r = CASES[name]
    rng, differentiator = np.random.default_rng(0), VectorDifferentiator(r)
    if plain:
        differentiator.distrust_tapes()
    for _ in range(2):
        x, v = rng.uniform(0.2, 0.9, (2, n))
        linearization = differentiator.at(x, r(x))
        weights = rng.normal(size=(2, np.size(r(x))))
        for w, curvature in [(w, linearization.curvature(w)) for w in weights]:
            product, gradient = autograd.make_hvp(lambda z, w=w: anp.sum(w * r(z)) + 0 * (z @ z))(x)
            assert_allclose(curvature.gradient, gradient, atol=1e-10)
            assert_allclose(curvature.product(v), product(v), atol=1e-10)
            assert_allclose(curvature.matrix() @ v, product(v), atol=1e-10)
    assert differentiator.is_plain_autograd == plain


@pytest.mark.parametrize(("n", "r"), [(60_000, CASES["chain"][1]), (200, in_a_loop)])
def test_a_sparse_curvature_keeps_its_pattern_and_builds_nothing_anew(n, r, monkeypatch):
    x, differentiator = np.linspace(0.1, 1, n), VectorDifferentiator(r)
    m = r(x).size
    first = differentiator.at(x, r(x)).curvature(np.zeros(m))
    zero = first.matrix()
    monkeypatch.setattr(Node, "__init__", None)
    second = differentiator.at(2 * x, r(2 * x)).curvature(np.ones(m))
    matrix = second.matrix()
    assert sparse.issparse(matrix) and matrix.nnz <= 3 * n and matrix.data.any() and not zero.data.any()
    assert_array_equal(matrix.indices, zero.indices)
    assert second.structure is first.structure


@pytest.mark.parametrize("start", [0.0, 1e-9])
def test_a_branch_with_the_right_slope_but_no_curvature(start):
    def r(x):
        return np.array([1.0 if x[0] == 0 else np.sin(x[0]) / x[0], x[1] ** 2])

    x = np.array([start, 0.7])
    curvature = VectorDifferentiator(r).at(x, r(x)).curvature([3.0, 1.0])
    assert_allclose(to_dense(curvature.matrix()), np.diag([-1.0, 2.0]), atol=1e-4)


def test_a_rule_with_a_wrong_second_derivative_still_gives_the_jacobian():
    @primitive
    def cube(a):
        return a**3

    defvjp(cube, lambda ans, a: lambda g: 3 * g * a * autograd.tracer.getval(a))
    x = np.array([0.4, 0.7])
    linearization = VectorDifferentiator(cube).at(x, cube(x))
    with pytest.raises(Untraceable, match="wrong second derivatives"):
        linearization.curvature(np.ones(2))
    assert_allclose(linearization.jacobian(), np.diag(3 * x**2))


def test_weights_of_the_wrong_length_are_refused():
    x = np.ones(3)
    with pytest.raises(ValueError, match="has 3 values"):
        VectorDifferentiator(np.sin).at(x, np.sin(x)).curvature(np.ones(1))
