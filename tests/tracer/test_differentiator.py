"""What a `Differentiator` promises its caller: its arrays, its limits, its fallbacks, and threads."""

import gc
import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import autograd.numpy as anp
import numpy as np
import pytest
from autograd.tracer import Box, isbox
from expansions import DATA, assert_matches_autograd, counting_loop, expand
from numpy.testing import assert_allclose, assert_array_equal

from trustopt._tracer import Differentiator, VectorDifferentiator, failures
from trustopt._tracer.graph import elementwise
from trustopt._tracer.record import recorder
from trustopt._tracer.source import Mode


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("f", "gradient", "hessian"),
    [
        (lambda x: 7, 0, 0),
        (lambda x: anp.floor(x[0]), 0, 0),
        (lambda x: anp.sum(2 * x), 2, 0),
        (lambda x: x[:1] + x[1], 1, 0),
        (lambda x: anp.sum(anp.r_[x[0], x[1]]), 1, 0),
        (lambda x: anp.linalg.norm(x) ** 2, 0, 2),
        (lambda x: anp.sum(abs(x) ** 2), 0, 2),
        (lambda x: anp.sum(anp.sqrt(anp.where(x > 0, x, 0))), 0, 0),
    ],
)
def test_degenerate_functions_at_zero(f, gradient, hessian):
    differentiator, x = Differentiator(f), np.zeros(2)
    with warnings.catch_warnings(action="ignore"):
        value = np.asarray(f(x)).item()
    with np.errstate(all="ignore"):
        expansion = differentiator.at(x, value)
    assert_array_equal(expansion.gradient, [gradient] * 2)
    assert_array_equal(expansion.matrix(), hessian * np.eye(2))
    assert differentiator.confirm(x, expansion.gradient)


@pytest.mark.parametrize("f", [lambda x: x @ x / 2, lambda x: anp.sum(x), lambda x: anp.sum(x[::-1] * x)])
def test_results_are_new_arrays(f):
    x, v = np.arange(100.0), np.ones(100)
    differentiator = Differentiator(f)
    expansion = differentiator.at(x, f(x))
    gradient, product = expansion.gradient.copy(), expansion.product(v).copy()
    for array in (expansion.gradient, expansion.product(v)):
        array[:] = np.nan
    assert_array_equal(expansion.product(v), product)
    assert_array_equal(differentiator.at(x, f(x)).gradient, gradient)
    assert_array_equal([x, v], [np.arange(100), np.ones(100)])


def test_a_vector_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="shape"):
        expand(counting_loop, [1, 2, 3]).product(np.ones(2))


def test_a_long_tape_stops_the_recording_at_once(monkeypatch):
    monkeypatch.setattr(recorder, "MAX_OPERATIONS", 50)
    steps = []

    def f(x):
        steps.append(0)
        total = x[0]
        for _ in range(100):
            total = anp.sin(total) + x[1]
            steps[-1] += isbox(total)
        return total

    differentiator = Differentiator(f)
    expansion = expand(f, [1, 2], differentiator)
    assert steps[1] <= 25
    assert differentiator.source == "autograd"
    assert_matches_autograd(expansion, f, [1, 2])


def test_threads_and_nested_runs_do_not_mix():
    table = dict(Box.type_mappings)

    def work(k):
        def f(x):
            inner = expand(lambda y: k * y[0] ** 3, [2.0]).gradient[0]
            return inner * anp.sum(x**4) + anp.sum(anp.sinc(x))

        for x in np.random.default_rng(k).normal(size=(5, 3)):
            assert_curvature(expand(f, x), 12 * k, x)

    def assert_curvature(expansion, c, x):
        h = 1e-4
        curvature = (np.sinc(x + h) - 2 * np.sinc(x) + np.sinc(x - h)) / h**2
        assert_allclose(expansion.product(np.ones(3)), 12 * c * x**2 + curvature, atol=1e-5)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(1, 9)))
    assert Box.type_mappings == table


def test_residuals_as_a_list_on_both_routes(monkeypatch):
    def r(x):
        return [anp.multiply(x[0], x[1]), 1.0, x[1] ** 2]

    x = np.array([2.0, 3.0])
    for limit, source in ((100, "replayed autograd"), (4, "autograd")):
        monkeypatch.setattr(recorder, "MAX_OPERATIONS", limit)
        differentiator = VectorDifferentiator(r)
        linearization = differentiator.at(x, np.array(r(x)))
        assert_array_equal(linearization.jacobian(), [[3, 2], [0, 0], [0, 6]])
        assert_array_equal(linearization.transposed(np.ones(3)), [3, 8])
        assert differentiator.source == source


def test_a_bug_in_the_replay_raises_in_strict_mode_and_else_falls_back(monkeypatch):
    def f(x):
        return anp.sum(anp.sin(x))

    monkeypatch.setattr(elementwise.SIN, "partials", ())
    with pytest.raises(IndexError):
        expand(f, DATA)
    monkeypatch.setattr(failures, "STRICT", False)
    assert_allclose(expand(f, DATA).gradient, np.cos(DATA))


class OutOfTime(BaseException):
    pass


@pytest.mark.parametrize("share", [0.0, 0.3, 0.6, 0.99])
def test_a_checkpoint_may_raise_and_leaves_all_state_valid(share):
    calls, limit, table = [], [math.inf], dict(Box.type_mappings)

    def checkpoint():
        calls.append(None)
        if len(calls) > limit[0]:
            raise OutOfTime

    def f(x):
        for _ in range(100):
            x = x + 0.01 * anp.sin(x[::-1])
        return x @ x

    x = np.linspace(0, 1, 40)
    want = expand(f, x, Differentiator(f, checkpoint=checkpoint)).matrix()
    limit[0], calls[:] = int(share * len(calls)), []
    differentiator = Differentiator(f, checkpoint=checkpoint)
    with pytest.raises(OutOfTime):
        expand(f, x, differentiator).matrix()
    assert Box.type_mappings == table and gc.isenabled()
    limit[0] = math.inf
    assert_allclose(expand(f, x, differentiator).matrix(), want)
    assert differentiator.mode is Mode.REPLAY
