"""A loop of runs stops trying to trace a function that cannot be traced, and only that function."""

import gc
import weakref

import numpy as np
import pytest

from trustopt import DerivativeWarning, minimize


def as_compiled_code_sees_it(x):
    return np.frombuffer(bytes(memoryview(np.ascontiguousarray(x, dtype=float))))


@pytest.mark.parametrize("method", ["BFGS", "auto"])
def test_a_loop_of_fits_gives_up_tracing_and_gets_the_same_answers(method, recwarn):
    attempts = []

    def fit(centre):
        def fun(x):
            attempts.append(type(x) is not np.ndarray)
            return np.sum(np.cosh(as_compiled_code_sees_it(x) - centre))

        return minimize(fun, [0.0, 1.0], method=method)

    first = [fit(np.array([1.0, k])) for k in range(3)]
    assert any(attempts)
    attempts.clear()
    later = [fit(np.array([1.0, k])) for k in range(3)]
    assert not any(attempts)
    np.testing.assert_array_equal([result.x for result in first], [result.x for result in later])
    assert [warning.category for warning in recwarn][-1:] == [DerivativeWarning] * (method == "auto")


@pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
def test_the_same_code_round_a_traceable_model_is_still_traced():
    def fit(model):
        return minimize(lambda x: np.sum((model(x) - 2) ** 2), [1.0])

    assert {fit(as_compiled_code_sees_it).derivatives for _ in range(5)} == {"finite differences"}
    assert fit(lambda x: x**3).derivatives == "replayed autograd"


@pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
def test_no_data_of_the_function_are_kept():
    def fit():
        data = np.arange(3.0)
        minimize(lambda x: np.sum((as_compiled_code_sees_it(x) - data) ** 2), np.zeros(3))
        return weakref.ref(data)

    data = fit()
    gc.collect()
    assert data() is None
