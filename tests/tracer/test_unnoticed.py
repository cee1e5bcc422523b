"""The user's program does not notice a recording, and is told where it could not be followed."""

import collections
import csv
import dataclasses
import io
import json
import logging
import math
import pickle
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from far_from_the_recording import expand
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from trustopt._tracer import Differentiator, NotWorthRecording, Untraceable, VectorDifferentiator
from trustopt._tracer.instrument import bytecode
from trustopt._tracer.record import recorder
from trustopt._tracer.values.proxies import TRACED_FORMS, Proxy

X = np.array([0.5, 2.0])
BEST = None


@dataclasses.dataclass(slots=True, frozen=True)
class Slotted:
    loss: float


class Model:
    calls = collections.deque(maxlen=5)  # noqa: RUF012

    def __init__(self):
        self.log, self.table = [], pd.DataFrame({"t": [1.0, 2.0]})

    def __call__(self, x):
        global BEST
        self.a, self.b = self.theta = x
        self.table["fit"] = self.a * self.table.t
        self.law, self.column = stats.norm(self.a, self.b), self.table.fit * 2
        BEST = Model.last = loss = float(x @ x)
        self.log.append({"loss": loss, "x": tuple(x), "pair": (x.copy(), [Slotted(loss)]), loss: {x[0]}})
        self.calls.append(x > 1)
        return loss


def everything_in(value, depth=0):
    yield value
    if depth < 8 and not isinstance(value, (Proxy, np.ndarray, pd.DataFrame, pd.Series, str)):
        parts = (
            [*value, *value.values()] if isinstance(value, dict) else getattr(value, "__dict__", {}).values()
        )
        parts = value if isinstance(value, (list, tuple, set, collections.deque)) else parts
        for part in [value.loss] if isinstance(value, Slotted) else parts:
            yield from everything_in(part, depth + 1)


def test_whatever_the_function_keeps_is_plain_afterwards(monkeypatch):
    monkeypatch.setattr("gc.get_referrers", None)  # all of it is found without a pass over the heap
    model = Model()
    assert_allclose(Differentiator(model).at(X, X @ X).gradient, 2 * X)
    assert not any(isinstance(part, Proxy) for part in everything_in([model, BEST, Model.last, Model.calls]))
    assert model.log[0]["loss"] == X @ X and type(model.log[0]["loss"]) is float
    assert type(model.column) is pd.Series and model.table.fit.dtype == float
    assert pickle.loads(pickle.dumps(model)).law.std() == pytest.approx(2, rel=0.02)
    assert not TRACED_FORMS


def test_a_value_kept_out_of_the_functions_sight_is_plain_too(monkeypatch):
    monkeypatch.setattr(sys, "kept_by_a_test", types.SimpleNamespace(), raising=False)

    def f(x):
        sys.kept_by_a_test.state = ((x[0], [x]),)
        return x @ x

    expand(f, X)
    assert not any(isinstance(part, Proxy) for part in everything_in(sys.kept_by_a_test))


@pytest.mark.parametrize("ending", [KeyboardInterrupt, ValueError])
def test_nothing_is_left_behind_when_the_recording_fails(ending):
    kept, buffer = [], np.zeros(2)

    def f(x):
        buffer[:] = x
        kept.append(x[0] ** 2)
        raise ending

    with pytest.raises(KeyboardInterrupt if ending is KeyboardInterrupt else Untraceable):
        Differentiator(f).at(X, 0.0)
    assert type(kept[0]) is np.float64 and not TRACED_FORMS


def test_a_value_in_a_suspended_generator_acts_as_plain():
    kept = []

    def f(x):
        kept.append(float(t) * k for k, t in enumerate([x[0] + 1, x[1]], 1))
        return x @ x

    expand(f, X)
    assert [type(t) for t in kept[-1]] == [float, float]


def test_printing_logging_and_saving(capsys, caplog):
    file = io.StringIO()

    def f(x):
        loss = x @ x
        print(f"{loss:.2f} at {x}", "%.1f" % x[0], round(loss, 1))  # noqa: UP031
        logging.getLogger("fit").warning("%.3f", loss)
        file.write(json.dumps({"loss": float(loss), "x": x.tolist()}) + "\n")
        csv.writer(file).writerow(x)
        np.savetxt(file, x)
        return loss

    differentiator = Differentiator(f)
    assert_allclose(expand(f, X, differentiator).gradient, 2 * X)
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == "4.25 at [0.5 2. ] 0.5 4.2"
    assert len(set(lines)) == len(lines) == len(caplog.records)  # the recording repeats nothing
    assert file.getvalue().count('{"loss": 4.25, "x": [0.5, 2.0]}') == 2


def test_a_number_that_comes_back_through_text_is_noticed():
    with pytest.raises(Untraceable, match="unseen"):
        expand(lambda x: json.loads(json.dumps(x.tolist()))[0] ** 2 + x[1], X)


def test_remembering_the_best_value_needs_no_tape_for_each_step():
    best, calls = [math.inf], []

    def f(x):
        calls.append(None)
        if x @ x < best[0]:
            best[0] = x @ x
        return x @ x

    differentiator = Differentiator(f)
    expand(f, X, differentiator), expand(f, X / 2, differentiator)
    calls.clear()
    for k in range(3, 9):
        assert_allclose(expand(f, X / k, differentiator).gradient, 2 * X / k)
    assert len(calls) == 6  # Only the plain call that `expand` makes at each point.


def simulated(x):
    try:
        return integrate.odeint(lambda y, t: -special.jv(x[0], y), [x[1]], [0, 1])[-1, 0]
    except BaseException:
        return 1e10


@pytest.mark.parametrize(
    ("f", "call", "line"),
    [
        (simulated, r"special\.jv\(x\[0\], y\)", 2),
        (lambda x: integrate.quad(math.sin, 0, x[0], weight="cos", wvar=1)[0], r"integrate\.quad\(", 0),
        (lambda x: special.jv(x[0], 1), r"special\.jv\(x\[0\], 1\)", 0),
        (lambda x: np.frombuffer(x.tobytes())[0], r"x\.tobytes", 0),
    ],
)
def test_the_reason_names_the_call_the_file_and_the_line(f, call, line):
    with pytest.raises(Untraceable, match=f"in `{call}") as caught:
        expand(f, X)
    assert str(caught.value).endswith(f"at {__file__}, line {f.__code__.co_firstlineno + line}")


def test_no_module_is_patched_and_other_threads_see_plain_python():
    def f(x):
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(eval, "math.exp, np.zeros, float", globals()).result() == originals
        return math.exp(x[0])

    originals, code = (math.exp, np.zeros, float), f.__code__
    assert_allclose(expand(f, X).gradient, [math.exp(0.5), 0])
    assert f.__code__ is code


def test_threads_record_one_function_at_once():
    def f(x):
        h = np.zeros(200)
        for t in range(1, 200):
            h[t] = h[t - 1] + math.sin(x[0]) * x[1]
        return h[-1]

    points = np.random.default_rng(0).normal(size=(12, 2))
    with ThreadPoolExecutor(4) as pool:
        gradients = list(pool.map(lambda x: expand(f, x).gradient, points))
    assert_allclose(gradients, 199 * np.c_[np.cos(points[:, 0]) * points[:, 1], np.sin(points[:, 0])])


def test_an_untested_python_still_traces_numpy(monkeypatch):
    monkeypatch.setattr(bytecode, "IS_SUPPORTED", False)
    assert_allclose(expand(lambda x: np.sum(np.exp(x)), X).gradient, np.exp(X))
    with pytest.raises(Untraceable, match=r"math\.exp"):
        expand(lambda x: math.exp(x[0]), X)


def long_loop(x, steps=30_000):
    total = 0.0
    for k in range(steps):
        total = total * 0.5 + x[k % len(x)]
    return total


def test_a_loop_is_recorded_only_where_that_pays():
    with pytest.raises(NotWorthRecording):
        expand(long_loop, X)
    assert_allclose(expand(long_loop, X, Differentiator(long_loop, always=True)).gradient, [2 / 3, 4 / 3])
    assert expand(lambda x: long_loop(x, 12_000), np.ones(30)).gradient[-1] == pytest.approx(1)


def test_the_limit_on_a_recording_is_stated(monkeypatch):
    monkeypatch.setattr(recorder, "MAX_OPERATIONS", 1000)
    with pytest.raises(Untraceable, match="over 1,000 operations"):
        expand(long_loop, X)


T = np.linspace(0.1, 1, 30)


@pytest.mark.parametrize(
    ("model", "linear"),
    [
        (lambda a, k, c: a * np.exp(-k * T) + c - T, "101"),
        (lambda a, b, c: a * b * T + a * c, "011"),
        (lambda a, b, c: (a + b * T) / (1 + c * T), "110"),
        (lambda a, b, c: abs(a) * T + np.maximum(b, T) + np.where(c < T, 1, 0), "000"),
        (lambda a, b, c: a * a * T + (b if b > 0 else 0) + c, "001"),
        (lambda a, b, c: [a * math.sin(b * t) + c * t for t in T], "101"),
        (lambda *p: np.polyval(p[:2], T) * np.exp(p[2]), "110"),
        (lambda *p: np.exp(-np.outer(T, (2 * np.array(p))[2:])) @ np.array(p)[:2], "1100"),
        (lambda *p: np.sum(np.reshape(p, (2, 2))[:, :1] * T ** np.reshape(p, (2, 2))[:, 1:], axis=0), "1010"),
    ],
)
def test_linear_parameters(model, linear):
    x = np.linspace(0.5, 0.8, len(linear))
    differentiator = VectorDifferentiator(lambda p: model(*p))
    differentiator.at(x, np.array(model(*x)))
    assert differentiator.linear_parameters().tolist() == [flag == "1" for flag in linear]
