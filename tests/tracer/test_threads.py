"""Functions that start threads, and recordings that run in several threads at once."""

import math
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.pool import ThreadPool

import numpy as np
import pytest
from expansions import expand
from numpy.testing import assert_allclose

from trustopt._tracer.values.proxies import TRACED_FORMS

X = np.array([0.5, 2.0])


@pytest.fixture
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


@pytest.mark.usefixtures("frequent_switches")
def test_threads_fill_one_array():
    weights = np.arange(120.0).reshape(4, 30)

    def f(x):
        table, gate = np.zeros((4, 30)), threading.Barrier(4)

        def fill(k):
            gate.wait()
            for j in range(30):
                table[k, j] = table[k, j - 1] + x[0] * x[1] ** k

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(fill, range(4)))
        return np.sum(weights * table)

    c, k = weights @ np.arange(1, 31), np.arange(4)
    for _ in range(5):
        assert_allclose(expand(f, X).gradient, [c @ X[1] ** k, X[0] * c @ (k * X[1] ** (k - 1.0))])


def fill_row(table, k, x):
    table[k] = math.exp(k * x[0])


def test_threads_that_run_a_function_of_the_module():
    def f(x):
        table = np.zeros(3)
        thread = threading.Thread(target=fill_row, args=(table, 2, x))
        thread.start()
        with ThreadPool(2) as pool:
            pool.starmap(fill_row, [(table, 0, x), (table, 1, x)])
        thread.join()
        return table.sum()

    assert_allclose(expand(f, X).gradient, [math.exp(0.5) + 2 * math.e, 0])


@pytest.mark.usefixtures("frequent_switches")
def test_recordings_in_threads_take_turns_with_one_buffer():
    buffer, lock, gate = np.zeros(2), threading.Lock(), threading.Barrier(3)

    def f(x):
        gate.wait(5)
        with lock:
            buffer[:] = x
            value = np.sum(buffer**3)
        gate.wait(5)
        return value

    with ThreadPoolExecutor(3) as pool:
        gradients = list(pool.map(lambda k: expand(f, k * X).gradient, (1, 2, 3)))
    assert_allclose(gradients, [3 * (k * X) ** 2 for k in (1, 2, 3)])
    assert not TRACED_FORMS
