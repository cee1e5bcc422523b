"""A large function without effects is called only at the ends of a run. Any other is called at each point."""

import math
import sys
import time
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import autograd.numpy as anp
import numpy as np
import pytest
from scipy import sparse, special, stats

import trustopt
from trustopt._tracer import Snapshot
from trustopt._tracer.purity import is_pure

N = 40_000
Y = np.random.default_rng(0).poisson(3.0, N).astype(float)
T = np.linspace(-1, 1, N)
LOG, COUNTER, RNG = [], np.zeros(1), np.random.default_rng(0)
total_calls = 0


def poisson(p, y=Y):
    e = p[0] + p[1] * T
    return np.sum(np.exp(e) - y * e)


def slope(p, y=Y):
    r = np.exp(p[0] + p[1] * T) - y
    return np.array([r.sum(), r @ T])


def run_and_count(fun, x0, during=lambda calls: None, **keywords):
    """The result, and the x of each ordinary call. A profile function sees them, so `fun` stays as it is."""
    calls, before = [], sys.getprofile()

    def profile(frame, event, _):
        if event == "call" and frame.f_code is fun.__code__:
            calls.append(frame.f_locals["p"].copy())
            during(calls)

    sys.setprofile(profile)
    try:
        return trustopt.minimize(fun, x0, **keywords), calls
    finally:
        sys.setprofile(before)


@pytest.mark.parametrize("options", [None, {"maxiter": 2}, {"maxfev": 3}])
def test_it_is_called_at_the_start_and_at_the_answer(options):
    result, calls = run_and_count(poisson, [3.0, 1.0], options=options)
    assert np.array_equal(calls, [[3.0, 1.0], result.x])
    assert result.fun == poisson(result.x) == result.history[-1]["f"]
    assert result.nfev > 2
    assert result.success == (options is None)
    assert options or np.abs(slope(result.x)).max() < 1e-6 * N


def test_errors_and_a_second_start_are_as_with_calls():
    result, watched = (
        trustopt.minimize(poisson, [3.0, 1.0]),
        trustopt.minimize(poisson, [3.0, 1.0], callback=id),
    )
    assert result.standard_errors() == pytest.approx(watched.standard_errors(), rel=1e-6)
    again = trustopt.minimize(poisson, result.x)
    assert again.success and again.fun == poisson(again.x)


def test_a_callback_may_change_the_data():
    y = Y.copy()

    def callback(x):
        y[:] = 2 * Y

    result, calls = run_and_count(poisson, [3.0, 1.0], args=(y,), callback=callback)
    assert len(calls) >= result.nit
    assert result.success and np.abs(slope(result.x, 2 * Y)).max() < 1e-6 * N


def test_data_that_change_unseen_start_the_run_again():
    data = SimpleNamespace(factor=1.0)

    def f(p):
        e = p[0] + p[1] * T
        return np.sum(np.exp(e) - data.factor * Y * e)

    def as_another_thread_might(calls):
        data.factor = 1.0 if len(calls) == 1 else 2.0

    result, _ = run_and_count(f, [3.0, 1.0], as_another_thread_might)
    assert result.success and result.fun == f(result.x)
    assert np.abs(slope(result.x, 2 * Y)).max() < 1e-6 * N


def test_an_infinite_value_at_the_answer_is_no_success():
    data = SimpleNamespace(offset=0.0)

    def f(p):
        return poisson(p) + data.offset

    def as_another_thread_might(calls):
        data.offset = 0.0 if len(calls) == 1 else math.inf

    assert not run_and_count(f, [3.0, 1.0], as_another_thread_might)[0].success


def test_the_function_itself_raises_outside_its_domain():
    def f(p):
        return poisson(p) + 10 * N * p[0] + 0 * math.log(p[0])

    with pytest.raises(ValueError, match=r"domain|positive"):
        trustopt.minimize(f, [3.0, 1.0])


def test_a_level_direction_is_found_in_spite_of_rounding():
    def f(p):
        return poisson(p) + 1e3 * (np.sum(T * Y) - T @ Y) + 0 * p[2]

    x0 = np.append(trustopt.minimize(poisson, [3.0, 1.0]).x, 1.0)
    replayed, called = trustopt.minimize(f, x0), trustopt.minimize(f, x0, callback=id)
    assert (replayed.status, replayed.message) == (called.status, called.message)


def test_a_function_with_a_history_sees_every_point():
    seen = []

    def f(p):
        seen.append(1)
        return poisson(p)

    assert trustopt.minimize(f, [3.0, 1.0]).nfev < len(seen)


@dataclass
class Model:
    y: np.ndarray
    calls: int = 0

    @property
    def mean(self):
        return self.y.mean()

    def __call__(self, p):
        return self.loss(p) + self.mean

    def loss(self, p):
        return poisson(p, self.y)

    def counted(self, p):
        self.calls += 1
        return self.loss(p)


class Watchful:
    def __getitem__(self, key):
        LOG.append(key)
        return 1.0


def in_parts(p):
    total = 0.0
    parts = []
    for k in range(2):
        total += special.expit(p[k])
        parts.append(math.exp(p[k]))
    return total + sum(part**2 for part in parts)


def counts_in_a_global(p):
    global total_calls
    total_calls += 1
    return poisson(p)


def counts_in_an_argument(p, counter=COUNTER):
    counter += 1
    return poisson(p)


def counts_under_another_name(p):
    counter = COUNTER
    counter += 1
    return poisson(p)


def counts_in_an_item(p):
    COUNTER[0] += 1
    return poisson(p)


def counting_closure():
    calls = 0

    def f(p):
        nonlocal calls
        calls += 1
        return poisson(p)

    return f


def catches(p):
    try:
        return poisson(p)
    except ValueError:
        return math.inf


MATRIX, MODEL, WATCHFUL, BATCHES, note = sparse.eye_array(2), Model(Y), Watchful(), iter([]), LOG.append
NORMAL = stats.norm(0, 1)
PURE = [
    poisson,
    in_parts,
    partial(poisson, y=Y),
    MODEL,
    MODEL.loss,
    lambda p: anp.sum(stats.norm.logpdf(MATRIX @ p)),
    lambda p, norm=NORMAL, exp=np.exp, total=anp.sum: total(exp(norm.logpdf(p))),
]
IMPURE = [
    counts_in_a_global,
    counts_in_an_argument,
    counts_under_another_name,
    counts_in_an_item,
    counting_closure(),
    catches,
    MODEL.counted,
    np.vectorize(counts_in_a_global),
    lambda p: MODEL.counted(p),
    lambda p: sum(counts_in_a_global(q) for q in p),
    lambda p: print(p),
    lambda p: LOG.append(p),
    lambda p: note(p),
    lambda p: WATCHFUL[0] * p,
    lambda p: [p * batch for batch in BATCHES],
    lambda p: p + time.time(),
    lambda p: p + RNG.normal(),
    lambda p: p + np.random.normal(),
    lambda p: p + stats.norm.rvs(),
    lambda p: np.save("p", p),
    lambda p, save=np.savetxt: save("p", p),
    lambda p: np.add(COUNTER, 1, out=COUNTER),
    lambda p: COUNTER.fill(p[0]),
    lambda p: setattr(MODEL, "p", p),
]


@pytest.mark.parametrize("fun", PURE)
def test_arithmetic_is_pure(fun):
    assert is_pure(fun)


@pytest.mark.parametrize("fun", IMPURE)
def test_any_effect_is_not(fun):
    assert not is_pure(fun)


def test_a_snapshot_copies_large_data_only_if_the_function_may_change_them():
    data = np.ones(400_000)

    def changes(p):
        data[0] = p

    assert not Snapshot(lambda p: p * data.sum())._arrays
    before = Snapshot(changes)
    changes(2.0)
    before.restore()
    assert data[0] == 1.0
