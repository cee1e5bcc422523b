"""Wherever an interrupt strikes in our code, the process and the user's objects are left as they were."""

import gc
import sys
import threading
import warnings
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import autograd.numpy as anp
import numpy as np
import pytest
from autograd.tracer import Box
from numpy.testing import assert_allclose
from scipy import special

import trustopt
from trustopt._tracer.replay import threads
from trustopt._tracer.values.proxies import THIS_THREAD, TRACED_FORMS, Proxy

PACKAGE = str(Path(trustopt.__file__).parent)
CHANGE_THE_PROCESS = (
    "process.py",
    "session.py",
    "primitives.py",
    "recorder.py",
    "kept_values.py",
    "threads.py",
)


def lines_of(work, interrupt_at=None):
    """The lines of ours that `work` runs, each with the number of its visit. One of them may raise."""
    visits, lines, previous = {}, [], sys.gettrace()

    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith(PACKAGE):
            return None
        if event == "line":
            place = frame.f_code.co_filename, frame.f_lineno
            visits[place] = visits.get(place, 0) + 1
            lines.append((*place, visits[place]))
            if lines[-1] == interrupt_at:
                raise KeyboardInterrupt
        return trace

    sys.settrace(trace)
    try:
        work()
    finally:
        sys.settrace(previous)
    return lines


def process_state():
    return gc.isenabled(), list(warnings.filters), dict(Box.type_mappings), np.geterr(), THIS_THREAD.recorders


@pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
@pytest.mark.parametrize("step", [anp.sin, lambda t: special.airy(t)[0]], ids=["traced", "refused"])
def test_an_interrupt_in_a_recording(step):
    kept, data, lock = [], np.ones(2), threading.Lock()

    def f(x):
        lock.acquire()
        data[:] -= x
        kept.append(step(data[0]) + x[1])
        data[:] += x
        lock.release()
        return kept[-1]

    def work():
        trustopt.derivatives(f, np.array([0.5, 2.0])).jac(np.array([0.5, 2.0]))

    work()
    before = process_state()
    places = [line for line in lines_of(work) if line[0].endswith(CHANGE_THE_PROCESS) and line[2] == 1]
    assert len(places) > 100
    for place in places:
        kept.clear()
        with pytest.raises(KeyboardInterrupt):
            lines_of(work, place)
        assert process_state() == before and not TRACED_FORMS, place
        assert not lock.locked() and not any(isinstance(value, Proxy) for value in kept), place
        assert_allclose(data, 1, err_msg=str(place))


def test_an_interrupt_gives_back_the_threads_of_blas(monkeypatch):
    limit = [2]
    library = SimpleNamespace(get_num_threads=lambda: limit[0], set_num_threads=partial(limit.__setitem__, 0))
    monkeypatch.setattr(threads, "_blas_libraries", lambda: [library])
    monkeypatch.setattr(threads, "blas_threads", lambda: 1)

    def work():
        assert threads.in_parallel(lambda _: limit[0], range(2)) == [1, 1]

    for place in lines_of(work):
        with pytest.raises(KeyboardInterrupt):
            lines_of(work, place)
        assert limit == [2], place
        work()
