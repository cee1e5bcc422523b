"""A loop of runs stops trying to trace a function that cannot be traced, and only that function."""

import gc
import math
import weakref

import numpy as np
import pytest

from trustopt import DerivativeWarning, curve_fit, derivatives, least_squares, minimize
from trustopt._tracer import budget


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


TIMES = np.linspace(0.0, 2.0, 12)
FITS = {
    "least_squares": lambda model, y: least_squares(lambda p: model(TIMES, *p) - y, [1.0, 1.0]).x,
    "curve_fit": lambda model, y: curve_fit(model, TIMES, y, [1.0, 1.0])[0],
}


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_a_bootstrap_gives_up_tracing_one_model_and_still_traces_another(fit):
    attempts = []

    def compiled(t, a, k):
        attempts.append(type(a) is not np.float64)
        return a * np.exp(-as_compiled_code_sees_it([k]) * t)

    def plain(t, a, k):
        attempts.append(type(a) is not np.float64)
        return a * np.exp(-k * t)

    def is_tried(model, a):
        attempts.clear()
        np.testing.assert_allclose(fit(model, a * np.exp(-0.7 * TIMES)), [a, 0.7], rtol=1e-6)
        return any(attempts)

    with pytest.warns(DerivativeWarning, match="cannot be traced") as warned:
        assert [is_tried(compiled, a) for a in range(2, 7)] == [True, True, True, False, False]
    assert len(warned) == 5
    assert is_tried(plain, 2.0)


class Series:
    """A likelihood with a Python loop over its data. It notes whether it was traced."""

    def __init__(self, length):
        self.data, self.traced_calls = np.cos(np.arange(length)), []

    def __call__(self, p):
        self.traced_calls.append(type(p) is not np.ndarray)
        return sum(math.cosh(p[0] - value) for value in self.data.tolist())

    def is_tried(self):
        result = minimize(self, [1.0])
        assert result.x[0] == pytest.approx(np.log(np.exp(self.data).sum() / np.exp(-self.data).sum()) / 2)
        return any(self.traced_calls)


def test_a_loop_that_is_too_long_is_recorded_again_only_for_less_data(monkeypatch):
    monkeypatch.setattr(budget, "ALWAYS_AFFORDABLE", 2000.0)
    assert [Series(length).is_tried() for length in (900, 900, 900, 900, 950)] == [True] * 3 + [False] * 2
    assert minimize(Series(10), [1.0]).derivatives == "replayed autograd"


def test_derivatives_that_are_asked_for_are_exact_however_long_the_loop(monkeypatch):
    monkeypatch.setattr(budget, "ALWAYS_AFFORDABLE", 2000.0)
    assert {minimize(Series(900), [1.0]).derivatives for _ in range(4)} == {"finite differences"}
    series, x = Series(900), np.ones(1)
    assert derivatives(series, x).jac(x)[0] == pytest.approx(np.sinh(1 - series.data).sum(), rel=1e-13)
