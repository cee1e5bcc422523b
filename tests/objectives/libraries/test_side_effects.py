"""Tracing with JAX or PyTorch leaves the function's data as plain calls do."""

import threading
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose

import trustopt

X = np.array([0.5, 2.0])


class Careless:
    """Changes its state around a step, with no `finally`."""

    def __init__(self, step):
        self.step, self.data, self.depth, self.lock = step, np.ones(3), 0, threading.Lock()

    def __call__(self, x):
        assert self.lock.acquire(blocking=False)
        self.data *= 2
        self.depth += 1
        value = self.step(x)
        self.depth -= 1
        self.data /= 2
        self.lock.release()
        return value

    def is_as_it_was(self):
        return self.data.tolist() == [1, 1, 1] and not self.depth and not self.lock.locked()


def test_a_branch_that_jax_cannot_compile():
    jnp = pytest.importorskip("jax.numpy")
    f = Careless(lambda x: jnp.sum(x * x) if x[0] > 0 else 0.0)
    exact = trustopt.derivatives(f, X)
    assert_allclose(exact.jac(X), 2 * X)
    assert exact.source == "JAX" and f.is_as_it_was()


@pytest.mark.parametrize("compiles", [True, False])
def test_jax_leaves_no_tracers(compiles):
    jnp = pytest.importorskip("jax.numpy")
    log = types.SimpleNamespace(entries=[], by_call={})

    def f(x):
        log.last = value = jnp.sum(x * x)
        log.entries.append({"at": (x, value)})
        log.by_call[len(log.by_call)] = value
        return value if compiles or value > 0 else 0.0

    assert_allclose(trustopt.derivatives(f, X).hessp(X, X), 2 * X)
    points, values = map(np.array, zip(*[entry["at"] for entry in log.entries]))
    assert_allclose(values, np.sum(points**2, 1), rtol=1e-6)
    assert_allclose([*log.by_call.values(), log.last], [*values, values[-1]])


def test_a_first_call_with_the_wrong_kind_of_array():
    torch = pytest.importorskip("torch")
    f = Careless(lambda x: torch.sum(x * x))
    assert_allclose(trustopt.derivatives(f, X).jac(X), 2 * X)
    assert f.is_as_it_was()


def test_the_spoiled_numbers_of_a_test_do_not_stay():
    torch = pytest.importorskip("torch")
    history, data = [], np.ones(2)

    def f(x):
        data[:] += x
        history.append((x.copy(), torch.from_numpy(x).square().sum().item()))
        data[:] -= x
        return history[-1][1]

    assert_allclose(trustopt.derivatives(f, X).jac(X), 2 * X)
    assert_allclose([value for _, value in history], [x @ x for x, _ in history], equal_nan=False)
    assert_allclose(data, 1)


def test_a_history_of_tensors_can_be_read():
    torch = pytest.importorskip("torch")
    history = []

    def f(x):
        history.append(torch.sum(torch.cosh(x - 1)))
        return history[-1]

    trustopt.minimize(f, X)
    assert np.array(history).min() == pytest.approx(2)


def test_a_value_in_bfloat16():
    torch = pytest.importorskip("torch")
    result = trustopt.minimize(lambda x: torch.sum((x - 3) ** 2).bfloat16(), X)
    assert result.derivatives == "PyTorch"
    assert_allclose(result.x, 3, atol=0.05)


def test_a_module_keeps_its_precision_through_the_attempts():
    torch = pytest.importorskip("torch")
    module, inputs = torch.nn.Linear(1, 1).double(), torch.ones(1, dtype=torch.float64)

    def f(x):
        torch.nn.utils.vector_to_parameters(torch.as_tensor(x), module.parameters())
        return (module(inputs) ** 2).item()

    exact = trustopt.derivatives(f, X)
    assert_allclose(exact.jac(X), [5, 5])
    assert exact.source == "PyTorch" and module.weight.dtype == torch.float64
