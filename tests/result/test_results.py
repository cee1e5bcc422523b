"""The result, long runs, and parameters with a structure."""

import copy
import pickle
import time
from collections import namedtuple
from pathlib import Path

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from functions import EXACT, START, banana, bowl, untraceable
from scipy.optimize import OptimizeResult, OptimizeWarning, rosen, rosen_hess

from trustopt import least_squares, minimize

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
RNG = np.random.default_rng(0)
X = sm.add_constant(RNG.normal(size=(300, 2)) * [1e3, 1e-3])
COUNTS = RNG.poisson(np.exp(X @ [0.5, 3e-4, 200]))


def poisson(beta):
    return anp.sum(anp.exp(X @ beta) - COUNTS * (X @ beta))


@pytest.mark.parametrize(
    "given", [{"fun": poisson}, {"fun": poisson, "hess": "bfgs"}, {"fun": untraceable(poisson)}]
)
def test_standard_errors_match_statsmodels(given):
    result, reference = minimize(x0=np.zeros(3), **given), sm.Poisson(COUNTS, X).fit(disp=False)
    np.testing.assert_allclose(result.x, reference.params, rtol=1e-5)
    np.testing.assert_allclose(result.standard_errors(), reference.bse, rtol=1e-4)
    np.testing.assert_allclose(result.hess_inv.todense(), reference.cov_params(), rtol=1e-2)


def test_a_parameter_that_is_not_determined_has_an_infinite_error():
    result = minimize(lambda x: (x[0] + x[1] - 1) ** 2 + 2 * (x[2] - 3) ** 2, np.zeros(3))
    with pytest.warns(OptimizeWarning, match=r"do not determine x\[0\], x\[1\],"):
        np.testing.assert_allclose(result.standard_errors(), [np.inf, np.inf, 0.5])


def test_it_is_named_as_the_user_wrote_it():
    result = minimize(lambda p: (p["a"] + p["w"][1] - 1) ** 2 + p["w"][0] ** 2, {"a": 0.0, "w": np.ones(2)})
    with pytest.warns(OptimizeWarning, match=r"x\['a'\], x\['w'\]\[1\],"):
        result.standard_errors()


def test_a_curved_family_has_infinite_errors_too():
    result = minimize(lambda x: 1 + anp.cosh(x[0] * x[1] - 3) + 2 * (x[2] - 3) ** 2, np.ones(3))
    with pytest.warns(OptimizeWarning, match="do not determine"):
        np.testing.assert_allclose(result.standard_errors(), [np.inf, np.inf, 0.5])


@pytest.mark.parametrize("coupled", [False, True])
def test_a_large_inverse_is_applied_without_being_formed(coupled):
    n = 9000
    d, v = np.linspace(1, 3, n), np.cos(np.arange(n))
    result = minimize(
        lambda x: anp.sum(d * (x - 1) ** 2 / 2) + (anp.sum(x) ** 2 / n if coupled else 0), np.zeros(n)
    )
    solution = result.hess_inv @ v
    np.testing.assert_allclose(d * solution + coupled * 2 * solution.mean(), v, atol=1e-8)
    with pytest.raises(MemoryError, match="dense"):
        result.hess_inv.todense()
    restored = pickle.loads(pickle.dumps(result))
    if coupled:
        with pytest.raises(ValueError, match="pickled without its Hessian"):
            restored.hess_inv @ v
    else:
        np.testing.assert_allclose(restored.hess_inv @ v, solution)


def test_the_summary_is_short_and_the_history_is_a_table():
    result = minimize(bowl, np.zeros(500))
    assert isinstance(result, OptimizeResult)
    assert len(str(result).splitlines()) <= 9
    table = pd.DataFrame(result.history)
    assert list(table.nit) == list(range(1, result.nit + 1))
    assert {"f", "gnorm", "radius", "ratio", "step_norm", "products", "factorizations", "exit"} <= set(table)
    assert (table.step_norm <= table.radius * (1 + 1e-12)).all()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))])
def test_results_survive_pickling_whole(clone):
    for result in (
        minimize(lambda x: banana(x), START),
        minimize(lambda p: banana(p["x"]), {"x": START}),
        minimize(banana, START, method="BFGS"),
        minimize(rosen, START, **EXACT),
        least_squares(lambda p: X @ p - COUNTS, np.zeros(3)),
    ):
        restored = clone(result)
        assert repr(restored) == repr(result)
        assert restored.keys() == result.keys()
        np.testing.assert_equal(restored.standard_errors(), result.standard_errors())


def test_a_result_stored_in_format_1_opens():
    stored = (Path(__file__).parent / "result_format_1.pickle").read_bytes()
    assert b"trustopt._" not in stored
    result = pickle.loads(stored)
    assert result.success
    assert len(result.history) == result.nit
    np.testing.assert_allclose(result.hess_inv.todense(), np.linalg.inv(rosen_hess(np.ones(2))), rtol=1e-5)


@pytest.mark.parametrize("fun", [banana, untraceable(banana)])
@pytest.mark.parametrize("maxfev", [1, 3, 9])
def test_maxfev_is_never_exceeded(fun, maxfev):
    points = set()

    def counted(x):
        points.update([x.tobytes()] if isinstance(x, np.ndarray) else [])
        return fun(x)

    result = minimize(counted, START, options={"maxfev": maxfev})
    assert (result.status, result.nfev) == (4, maxfev)
    assert len(points) <= maxfev
    assert result.fun == rosen(result.x) <= rosen(START)


def test_max_time(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])

    def slow(x):
        now[0] += 1
        return rosen(x)

    result = minimize(slow, START, options={"max_time": 4.5}, **EXACT)
    assert (result.status, result.nfev) == (5, 5)
    assert result.fun < rosen(START)


def test_ctrl_c_carries_the_best_point():
    values = []

    def interrupted(x):
        if len(values) == 8:
            raise KeyboardInterrupt
        values.append(rosen(x))
        return values[-1]

    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(interrupted, START, **EXACT)
    assert (caught.value.result.fun, caught.value.result.status) == (min(values), 98)
    assert "result" in caught.value.__notes__[0]


def test_the_progress_line_shows_f(capsys):
    result = minimize(banana, START, options={"progress": True})
    assert f"f={result.fun:.10g}" in capsys.readouterr().err


@pytest.mark.parametrize(("fun", "words"), [(lambda x: np.nan, "f, which is nan"), (lambda x: np.inf, "inf")])
def test_a_start_outside_the_domain(fun, words):
    result = minimize(fun, START)
    assert (result.status, result.nit) == (7, 0)
    assert words in result.message


Pair = namedtuple("Pair", "w b")
W = np.arange(6.0).reshape(2, 3)


@pytest.mark.parametrize("method", [None, "gltr", "BFGS"])
@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        (lambda w, b: {"w": w, "b": b}, lambda p: (p["w"], p["b"])),
        (lambda w, b: (w, b), lambda p: p),
        (Pair, lambda p: (p.w, p.b)),
        (lambda w, b: {"layers": [w, {"b": b}]}, lambda p: (p["layers"][0], p["layers"][1]["b"])),
    ],
)
def test_structured_parameters(pack, unpack, method):
    def fun(p):
        w, b = unpack(p)
        return bowl(w, W) + 2 * (b - 7) ** 2

    seen = []
    result = minimize(fun, pack(np.zeros((2, 3), int), 0.0), method=method, callback=seen.append)
    for value, expected in (result.x, (W, 7)), (seen[-1], (W, 7)), (result.jac, (0 * W, 0)):
        for got, want in zip(unpack(value), expected):
            assert np.shape(got) == np.shape(want)
            np.testing.assert_allclose(got, want, atol=1e-4)
    assert unpack(result.standard_errors())[1] == pytest.approx(0.5)


def test_structured_derivatives():
    result = minimize(
        lambda p: np.sum((p["w"] - W) ** 2) + (p["b"] - 7) ** 2,
        {"w": np.zeros((2, 3)), "b": 0.0},
        jac=lambda p: {"b": 2 * (p["b"] - 7), "w": 2 * (p["w"] - W)},
        hessp=lambda p, v: {name: 2 * part for name, part in v.items()},
    )
    np.testing.assert_allclose(result.x["w"], W, atol=1e-9)
    with pytest.raises(ValueError, match="same keys"):
        minimize(lambda p: p["b"] ** 2, {"b": 1.0}, jac=lambda p: {"c": 2.0})
