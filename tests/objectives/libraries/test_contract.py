"""What every engine must do, held against closed forms. Those of absent libraries are skipped."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from trustopt import sum_over
from trustopt._objectives.libraries import LibraryEngine, LibraryJacobianEngine, UserFunction
from trustopt._tracer import Differentiator, Untraceable, VectorDifferentiator

pytestmark = pytest.mark.filterwarnings("ignore:__array_wrap__")  # From PyTorch, for tensor @ ndarray.
N = 4
POINTS = np.random.default_rng(0).normal(size=(3, N)) * [[0], [1], [-1]]


def data(m):
    return np.random.default_rng(m).normal(size=(m, N))


def truth(A, x):
    """r = sin(Ax) − ½: r, its Jacobian, and the Hessian of ½‖r‖²."""
    r, J = np.sin(A @ x) - 0.5, np.cos(A @ x)[:, None] * A
    return r, J, J.T @ J - A.T @ ((r * np.sin(A @ x))[:, None] * A)


@pytest.fixture
def xp(kind):
    if kind == "jax":
        jax = pytest.importorskip("jax")
        with jax.enable_x64():
            yield jax.numpy
    else:
        yield pytest.importorskip("torch") if kind == "torch" else np


def engine_for(kind, function, of_vector=False):
    """The plain function, and its engine."""
    if kind == "replay":
        return function, (VectorDifferentiator if of_vector else Differentiator)(function)
    if kind == "dask":
        return sum_over(lambda x, rows: function(x) * rows.sum(), np.full(4, 0.25))._for_run(np.copy)
    plain = UserFunction(function)
    plain(POINTS[0])
    assert plain.library == kind
    return plain, (LibraryJacobianEngine if of_vector else LibraryEngine)(plain)


@pytest.mark.parametrize("kind", ["replay", "dask", "jax", "torch"])
class TestEngine:
    def test_derivatives_at_any_point_and_in_any_order(self, kind, xp):
        A, own = data(6), xp.asarray(data(6))
        f, engine = engine_for(kind, lambda x: xp.sum((xp.sin(own @ x) - 0.5) ** 2) / 2)
        expansions = [engine.at(x.copy(), float(f(x))) for x in POINTS]
        assert engine.confirm(POINTS[-1], expansions[-1].gradient) and isinstance(engine.source, str)
        engine.release()
        for x, expansion in zip(POINTS, expansions):
            (r, J, H), v = truth(A, x), POINTS[1] + 1
            assert expansion.gradient.dtype == float
            assert_allclose(expansion.gradient, J.T @ r, rtol=1e-12)
            expansion.product(v)[:] = 0
            for size in 1, 1e-200, 0:
                assert_allclose(expansion.product(size * v), size * (H @ v), rtol=1e-12)
            assert_allclose(expansion.matrix(), H, rtol=1e-12)
            prices = expansion.structure
            assert prices.product_work() > 0 and min(prices.assembly_work(), prices.discovery_work()) >= 0

    def test_a_branch_is_followed_at_each_point(self, kind, xp):
        f, engine = engine_for(kind, lambda x: xp.sum(x**3) if x[0] > 0 else xp.sum(xp.exp(x)))
        for x in POINTS[1], -POINTS[1], POINTS[1] / 2:
            expansion = engine.at(x, float(f(x)))
            assert_allclose(expansion.gradient, 3 * x**2 if x[0] > 0 else np.exp(x))
            assert_allclose(expansion.product(np.ones(N)), 6 * x if x[0] > 0 else np.exp(x))

    def test_a_linear_function_has_no_curvature(self, kind, xp):
        f, engine = engine_for(kind, lambda x: 3 * xp.sum(x))
        expansion = engine.at(POINTS[1], float(f(POINTS[1])))
        assert_allclose(expansion.gradient, 3)
        assert not expansion.product(np.ones(N)).any() and not abs(expansion.matrix()).sum()

    def test_what_cannot_be_traced_is_refused(self, kind, xp):
        def fun(x):
            return xp.sum(x**2) + np.frombuffer(bytes(memoryview(np.asarray(x).copy())))[0]

        f, engine = engine_for(kind, fun)
        with pytest.raises(Untraceable):
            engine.at(POINTS[1], float(f(POINTS[1])))


@pytest.mark.parametrize("kind", ["replay", "jax", "torch"])
@pytest.mark.parametrize("m", [2, 7])
def test_jacobians_wide_and_tall(kind, xp, m):
    own = xp.asarray(data(m))
    r, engine = engine_for(kind, lambda x: xp.sin(own @ x) - 0.5, of_vector=True)
    linearizations = [engine.at(x, np.asarray(r(x))) for x in POINTS]
    engine.release()
    for x, linearization in zip(POINTS, linearizations):
        assert_allclose(linearization.jacobian(), truth(data(m), x)[1], rtol=1e-12)


@pytest.mark.parametrize("kind", ["jax", "torch"])
def test_batches_that_do_not_divide_n_and_the_hessian_of_the_cost(kind, xp, monkeypatch):
    monkeypatch.setattr("trustopt._objectives.libraries.backend.Prices.batch", 3)
    own, x = xp.asarray(data(7)), POINTS[1]
    _, engine = engine_for(kind, lambda x: xp.sin(own @ x) - 0.5, of_vector=True)
    r, J, H = truth(data(7), x)
    assert_allclose(engine.at(x, r).jacobian(), J, rtol=1e-12)
    assert_allclose(J.T @ J + engine.at(x, r).curvature(r).matrix(), H, rtol=1e-12)


def test_a_run_imports_no_library_that_the_user_has_not():
    program = """
import sys, trustopt
trustopt.minimize(lambda x: x @ x, [1.0, 2.0])
try:
    trustopt.least_squares(lambda x: x.pow(2), [1.0])
except AttributeError:
    print({"jax", "torch"} & set(sys.modules))"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"
