"""However a recording ends, the function runs to its end, and its data are as after a plain call."""

import array
import collections
import ctypes
import datetime
import json
import math
import struct
import sys
import sysconfig
import threading
import types
from fractions import Fraction

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
from expansions import expand
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, linalg, optimize, sparse, special, stats
from scipy.spatial.transform import Rotation

import trustopt
from trustopt._tracer import Differentiator, NotWorthRecording, Untraceable
from trustopt._tracer.instrument import user_code
from trustopt._tracer.record import recorder
from trustopt._tracer.rules.stand_ins import STAND_INS
from trustopt._tracer.values.proxies import TRACED_FORMS, Proxy

X = np.array([0.5, 2.0])
KNOTS = np.arange(5.0)
FRAME = pd.DataFrame({"t": [1.0, 2.0, 4.0, 5.0], "site": ["a", "b", "a", "b"]})


def reshaped_in_place(x):
    y = 2 * x
    y.shape = (2, 1)
    return y[1, 0]


def solved_in_place(x):
    b = np.ones(2)
    linalg.lapack.dgesv(np.diag(x), b, overwrite_b=True)
    return b[0]


def sorted_by_numpy_in_a_list(x):
    rows = [x[1], x[0], x[1] * 3]
    special.airy(x[0])
    np.random.default_rng(0).shuffle(rows)
    return rows[0] + 2 * rows[1]


def first_number(first, _):
    return memoryview(first)[0]


class Staged:
    def __call__(self, x):
        self.before = x
        special.airy(x[0])
        self.after = x
        return self.read()

    def read(self):
        return memoryview(self.before)[0] + memoryview(self.after)[1]


def grouped(x):
    return FRAME.assign(y=FRAME.t * x[0]).groupby("site")


def grouped_before_the_stop(x):
    groups = grouped(x)
    special.airy(x[0])
    return groups["y"].max().sum() + groups["y"].sum().sum()


def located_before_the_stop(x):
    frame = FRAME.assign(y=FRAME.t * x[0])
    frame.loc[0, "y"] = frame.loc[int(special.airy(x[0])[0] + 1), "y"]
    return frame.y.sum()


UNTRACEABLE = {
    "no rule": lambda x: special.airy(x[0])[0],
    "LAPACK in place": solved_in_place,
    "a buffer": lambda x: memoryview(x)[1],
    "a buffer, loaded before the stop": lambda x: first_number(x, special.airy(x[0])),
    "a buffer on self": Staged(),
    "bytes": lambda x: np.frombuffer(x.tobytes())[0],
    "struct": lambda x: struct.unpack("d", struct.pack("d", x[0]))[0],
    "array": lambda x: array.array("d", x)[1],
    "ctypes": lambda x: ctypes.c_double(x[0]).value + x.ctypes.data_as(ctypes.POINTER(ctypes.c_double))[1],
    "a method of float": lambda x: float.fromhex(x[0].hex()),
    "a fraction": lambda x: float(Fraction(float(x[0])) * 3),
    "an operator": lambda x: (datetime.timedelta(1) * float(x[0])).total_seconds(),
    "an argument of a method": lambda x: (x.sort(stable=True), x[0])[1],
    "a new shape": reshaped_in_place,
    "a deque": lambda x: np.stack(collections.deque([x, x**2])).sum() * special.airy(x[0])[0],
    "a shuffled list": sorted_by_numpy_in_a_list,
    "a masked array": lambda x: (np.ma.array([1.0, 2.0], mask=[0, 1]) * x).sum(),
    "a sparse matrix": lambda x: (sparse.eye_array(2) * x[0]).tocsr().power(2).sum(),
    "a sparse exponential": lambda x: sparse.linalg.expm(sparse.diags_array(x).tocsc())[0, 0],
    "odeint": lambda x: integrate.odeint(lambda y, t: -x[0] * special.zeta(y + 3), [x[1]], [0, 1])[-1, 0],
    "solve_ivp": lambda x: integrate.solve_ivp(
        lambda t, y, k: -k * special.zeta(y + 3), (0, 1), x, args=(x[0],)
    ).y[0, -1],
    "quad": lambda x: integrate.quad(lambda t: math.exp(-x[0] * t), 0, 1, weight="cos", wvar=2)[0],
    "fsolve": lambda x: optimize.fsolve(lambda u: u + x[0] * special.airy(u)[0] - x[1], 1.0)[0],
    "a frozen distribution": lambda x: stats.skewnorm(x[0]).cdf(1.0),
    "a spline's integral": lambda x: interpolate.CubicSpline(KNOTS, KNOTS ** x[0]).integrate(0, 1),
    "a spline at x": lambda x: interpolate.CubicSpline(KNOTS, KNOTS ** x[0])(x[1]) * special.airy(x[0])[0],
    "a rotation": lambda x: Rotation.from_rotvec([x[0], 0, 1]).as_euler("xyx")[0] * special.airy(x[0])[0],
    "a column's method": lambda x: (FRAME.t * x[0]).kurt(),
    "an argument of a column's method": lambda x: (FRAME.t * x[0]).cummax(skipna=False).sum() + x.data[0],
    "a callback of pandas": lambda x: FRAME.t.apply(
        lambda t: special.airy(x[0] * t)[0] if t > 3 else x[1]
    ).sum(),
    "a query by x": lambda x: (lambda c: FRAME.query("t > @c").t.sum())(x[1]),
    "a group's method": lambda x: grouped(x)["y"].skew().fillna(1).sum() * special.airy(x[0])[0],
    "groups from before the stop": grouped_before_the_stop,
    "an indexer from before the stop": located_before_the_stop,
    "a window": lambda x: (FRAME.t * x[0]).rolling(2).mean(numeric_only=True).sum() * special.airy(x[0])[0],
    "vectorize": lambda x: np.vectorize(lambda t: special.airy(t)[0])(x).sum(),
}


class Careless:
    """Changes its data around a step, and needs no `finally`, since a plain call never raises."""

    def __init__(self, step):
        self.step, self.data, self.lock = step, np.ones(3), threading.Lock()
        self.stack, self.values = [], []
        self.events = bytearray()  # No snapshot restores this, so it shows a call that broke off.

    def __call__(self, x):
        assert self.lock.acquire(blocking=False)
        self.events += b"("
        self.stack.append(None)
        self.data -= x[0]
        value = self.step(x)
        self.data += x[0]
        self.stack.pop()
        self.events += b")"
        self.lock.release()
        self.values.append(value)
        return value

    def assert_as_after_plain_calls(self):
        assert self.events == b"()" * len(self.values) and len(self.values) > 1
        assert not (self.lock.locked() or self.stack or TRACED_FORMS)
        assert_allclose(self.data, 1)
        assert not any(isinstance(value, Proxy) for value in self.values)
        assert_allclose(self.values, self.values[0], rtol=1e-12)


@pytest.mark.parametrize("name", UNTRACEABLE)
def test_the_function_ends_with_its_plain_value(name, capfd):
    f = Careless(UNTRACEABLE[name])
    with pytest.raises(Untraceable):
        expand(f, X)
    f.assert_as_after_plain_calls()
    assert not capfd.readouterr().err


def test_a_bug_in_a_stand_in_does_not_reach_the_function(monkeypatch):
    monkeypatch.setitem(STAND_INS, math.hypot, np.reshape)
    f = Careless(lambda x: math.hypot(*x))
    with pytest.raises(Untraceable, match=r"TypeError.*`math\.hypot\(\*x\)`"):
        expand(f, X)
    f.assert_as_after_plain_calls()


def test_the_functions_own_errors_do_not_stop_the_recording():
    def f(x):
        cache = {}
        for attempt in (
            lambda: np.linalg.cholesky(-np.diag(x)),
            lambda: x[5],
            lambda: x.mask,
            lambda: cache[x[0]],
        ):
            with pytest.raises((np.linalg.LinAlgError, IndexError, AttributeError, KeyError)):
                attempt()
        cache[x[0]] = x[0] ** 3
        return cache[x[0]]

    assert_allclose(expand(f, X).gradient, [0.75, 0])


def test_a_loop_that_is_not_worth_recording_ends():
    f = Careless(lambda x: sum(math.sqrt(k + x[0]) for k in range(15_000)))
    with pytest.raises(NotWorthRecording):
        expand(f, X)
    f.assert_as_after_plain_calls()


class OutOfTime(BaseException):
    pass


@pytest.mark.parametrize("involves_x", [True, False])
def test_the_time_limit_stops_the_recording_and_not_the_function(involves_x):
    steps = []

    def step(a):
        steps.append(sys._getframe().f_code is PLAIN_CODE[0])
        return a + 1

    def checkpoint():
        if len(steps) > 5100:
            raise OutOfTime

    PLAIN_CODE = [step.__code__]
    f = Careless(lambda x: sum([step(x[0] if involves_x else 1.0) for _ in range(5000)]))
    with pytest.raises(OutOfTime):
        expand(f, X, Differentiator(f, checkpoint=checkpoint))
    f.assert_as_after_plain_calls()
    assert sum(steps[5000:]) > 3500  # These ran at the speed of the original.


def insists_on_an_array(x):
    assert type(x) is np.ndarray
    return x @ x


def test_an_error_that_only_a_recording_raises_is_undone():
    f = Careless(insists_on_an_array)
    assert_allclose(expand(f, X).gradient, 2 * X)
    assert not (f.lock.locked() or f.stack)
    assert_allclose(f.data, 1)


def test_what_another_thread_adds_meanwhile_is_not_undone():
    samples, asked, added, done = [], threading.Event(), threading.Event(), threading.Event()

    def measure():
        asked.wait(5)
        samples.append(1.0)
        added.set()
        done.wait(5)

    def f(x):
        if type(x) is not np.ndarray and not samples:
            asked.set()
            added.wait(5)
        return insists_on_an_array(x)

    thread = threading.Thread(target=measure)
    thread.start()
    expand(f, X)
    done.set()
    thread.join()
    assert samples == [1.0]


def test_plain_autograd_is_undone_where_it_breaks_off(monkeypatch):
    monkeypatch.setattr(recorder, "MAX_OPERATIONS", 1)
    state, lock = types.SimpleNamespace(data=np.ones(2), scale=1.0, calls=0), threading.Lock()

    def f(x):
        total = anp.sum(anp.sin(anp.cos(x)))
        assert lock.acquire(blocking=False)
        state.calls += 1
        state.data *= 2
        state.scale *= 2
        total = total + math.exp(x[0])
        state.scale /= 2
        state.data /= 2
        lock.release()
        return total

    with pytest.raises(Untraceable):
        expand(f, X)
    assert (state.data.tolist(), state.scale, state.calls, lock.locked()) == ([1, 1], 1, 3, False)


def test_plain_autograd_leaves_no_boxes(monkeypatch):
    monkeypatch.setattr(recorder, "MAX_OPERATIONS", 1)
    history = []

    def f(x):
        history.append({"f": anp.sum(anp.sin(anp.cos(x)))})
        return history[-1]["f"]

    differentiator = Differentiator(f)
    expand(f, X, differentiator).matrix()
    assert differentiator.source == "autograd"
    assert {type(entry["f"]) for entry in history} == {np.float64}


def test_a_container_that_holds_itself_can_be_shown():
    def f(x):
        entry = {"f": x @ x}
        entry["self"] = [entry, entry]
        assert json.dumps([entry["f"]]) and "%(f)s" % entry  # noqa: UP031
        return entry["f"]

    assert_allclose(expand(f, X).gradient, 2 * X)


SITE = "b"


def test_pandas_finds_the_callers_variables():
    def total(level):
        return FRAME.eval("t * @factor", level=level).sum()

    def f(x):
        least, factor = 3, 2.0  # noqa: F841
        chosen = FRAME.query("site == @SITE and t > @least").t.sum()
        return chosen * x[0] + (total(1) + pd.eval("least * factor")) * x[1]

    assert_allclose(expand(f, X).gradient, [5, 30])


def test_a_standard_library_behind_a_link_is_not_the_users(monkeypatch, tmp_path):
    (tmp_path / "link").symlink_to(sysconfig.get_path("stdlib"))
    monkeypatch.setattr(sysconfig, "get_path", lambda name: str(tmp_path / "link"))
    assert not user_code.is_users_module.__wrapped__("json")


def test_the_reason_names_no_line_of_cython():
    with pytest.raises(Untraceable, match=r"test_harmless\.py, line"):
        expand(lambda x: np.random.default_rng(0).gamma(x[0]), X)


def test_a_long_array_that_a_broken_recording_has_changed_is_put_back():
    data = np.full(400_000, 2.0)

    def fun(x):
        data[:] += 1.0
        assert type(x) is np.ndarray
        value = (x[0] - np.mean(data)) ** 2
        data[:] -= 1.0
        return value

    assert trustopt.minimize(fun, [0.0]).x == pytest.approx([3])
    assert (data == 2).all()
