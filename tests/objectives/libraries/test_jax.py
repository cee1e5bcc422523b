"""Functions as users of JAX write them, in its default single precision unless a test says otherwise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import trustopt
from trustopt._compare.problems import read_problem
from trustopt._compare.run import run
from trustopt._compare.solvers import read_solver

jax = pytest.importorskip("jax")
jnp = jax.numpy
pytestmark = pytest.mark.filterwarnings("error::trustopt.DerivativeWarning")


def valley(x, steepness=100):
    return jnp.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2) + 1


def by_a_while_loop(x):
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + valley(x) / 2), (0, 0.0))[1]


FUNCTIONS = {
    "plain": valley,
    "jit": jax.jit(valley),
    "needs a jax array": lambda x: valley(x.at[0].add(0.0)),
    "a branch": lambda x: valley(x) if x[0] < 9 else jnp.inf,
    "a while loop": by_a_while_loop,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_exact_derivatives_however_it_is_written(name):
    result = trustopt.minimize(FUNCTIONS[name], [-1.2, 1.0])
    assert result.success and result.derivatives == "JAX", result
    assert_allclose(result.x, 1, atol=2e-3)
    assert_allclose(result.standard_errors(), np.sqrt([0.5, 2.005]), rtol=1e-2)
    assert not jax.config.jax_enable_x64


def test_double_precision_gives_its_digits():
    with jax.enable_x64():
        result = trustopt.minimize(valley, jnp.zeros(60), args=(10,))
    assert result.success and result.derivatives == "JAX" and isinstance(result.x, np.ndarray)
    assert_allclose(result.x, 1, rtol=1e-6)


def test_a_dict_of_layers():
    start = {"layers": [jnp.zeros((1, 2)), jnp.zeros(1)], "c": 0.0}

    def fun(p):
        return valley(p["layers"][0][0], 1) + jnp.cosh(p["layers"][1][0] - 2) + (p["c"] + 1) ** 2

    result = trustopt.minimize(fun, start)
    assert result.success and result.derivatives == "JAX"
    assert_allclose(
        [*result.x["layers"][0][0], *result.x["layers"][1], result.x["c"]], [1, 1, 2, -1], atol=2e-3
    )


def test_fits_to_other_data_share_their_compilation():
    from trustopt._objectives.libraries.jax_backend import _slot_for

    t, compiled = np.linspace(0, 2, 9), []
    for rate in 1.0, 2.0:
        fit = trustopt.least_squares(
            lambda p, y: p[0] * jnp.exp(-p[1] * t) - y, [1, 0.5], (3 * np.exp(-rate * t),)
        )
        assert fit.success and fit.derivatives == "JAX"
        assert_allclose(fit.x, [3, rate], rtol=1e-4)
        compiled.append(_slot_for.cache_info().misses)
    assert compiled[0] == compiled[1]


def test_a_long_program_is_compiled_only_after_some_calls(monkeypatch):
    from trustopt._objectives.libraries import jax_backend

    compiled, compile_now = [], jax_backend._compile
    monkeypatch.setattr(jax_backend, "SHORT_PROGRAM", 0)
    monkeypatch.setattr(jax_backend, "OPERATIONS_PER_CALL", 0.4)
    monkeypatch.setattr(jax_backend, "_compile", lambda lowered: compiled.append(0) or compile_now(lowered))
    exact = trustopt.derivatives(lambda x: jnp.sum(x * x), np.full(2, 0.5))
    assert not compiled
    for k in range(1, 9):
        assert_allclose(exact.jac([k, 1]), [2 * k, 2])
    assert len(compiled) == 1


def test_state_that_compiling_would_freeze_is_followed():
    weight = [1.0]
    exact = trustopt.derivatives(lambda x: weight[0] * jnp.sum(x**2), np.ones(2))
    weight[0] = 5.0
    assert_allclose(exact.jac([1, 2]), [10, 20])


def test_a_rule_with_no_forward_mode_has_second_derivatives():
    @jax.custom_vjp
    def exp(x):
        return jnp.exp(x)

    exp.defvjp(lambda x: (exp(x), exp(x)), lambda value, g: (g * value,))
    exact = trustopt.derivatives(lambda x: jnp.sum(exp(x)), np.zeros(2))
    assert_allclose(exact.hess([0, 1]), np.diag([1, np.e]), rtol=1e-6)


def test_numpy_within_it_gets_differences_and_the_reason():
    with jax.enable_x64(), pytest.warns(trustopt.DerivativeWarning, match="under JAX it raised Tracer"):
        result = trustopt.minimize(lambda x: jnp.sum(np.cosh(x - 1)), np.zeros(2))
    assert_allclose(result.x, 1, rtol=1e-5)


@pytest.mark.parametrize("method", ["auto", "scipy:trust-ncg"])
def test_compare(method):
    with jax.enable_x64():
        row = run(read_solver(method), read_problem((valley, [-1.2, 1])), 1e-5, 60, lambda _: None)
    assert row.solved and row.nhev and row.nfev < 50 and "differences" not in row.reason
