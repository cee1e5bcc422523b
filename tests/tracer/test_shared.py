"""One tape for the runs of a loop, each with its own data."""

import gc
import math
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import trustopt
from trustopt._tracer import Differentiator, VectorDifferentiator
from trustopt._tracer.replay import shared

T = np.linspace(0, 4, 30)


@pytest.fixture(autouse=True)
def empty_shelves():
    shared._shelf.cache_clear()


def tapes_built():
    return shared._shelf.cache_info().misses


def expansion_of(f, x):
    return Differentiator(f).at(x := np.array(x, float), f(x))


def normal_fit(sample):
    def nll(p):
        return -stats.norm.logpdf(sample, p[0], np.exp(p[1])).sum()

    return trustopt.minimize(nll, [0.5, 0.5])


def assert_is_the_normal_fit(result, sample):
    assert_allclose(result.x, [sample.mean(), np.log(sample.std())], rtol=1e-5)
    errors = np.array([sample.std(), math.sqrt(0.5)]) / math.sqrt(sample.size)
    assert_allclose(result.standard_errors(), errors, rtol=1e-5)


def test_a_loop_of_fits_builds_one_tape_and_each_result_keeps_its_data():
    samples = [np.random.default_rng(k).normal(k + 1, k + 2, 50) for k in range(5)]
    results = [normal_fit(sample) for sample in samples]
    assert tapes_built() == 1
    for result, sample in zip(results, samples):
        assert_is_the_normal_fit(result, sample)


def test_a_run_gives_the_same_bits_whatever_ran_before():
    first, other = np.random.default_rng(0).normal(3, 2, (2, 50))
    alone = normal_fit(first)
    shared._shelf.cache_clear()
    normal_fit(other).standard_errors()
    later = normal_fit(first)
    assert_array_equal([later.x, later.standard_errors()], [alone.x, alone.standard_errors()])


def test_indices_masks_and_the_terms_of_sums_are_data():
    x, rng = np.array([0.3, -0.2, 0.9]), np.random.default_rng(0)
    for _ in range(4):
        picks, mask, level = rng.integers(3, size=30), rng.random(30) < 0.5, rng.normal()

        def residuals(p, picks=picks, mask=mask, level=level):
            return np.where(mask, np.exp(p[picks] - level), T)

        J = VectorDifferentiator(residuals).at(x, residuals(x)).jacobian()
        assert_allclose(J, np.eye(3)[picks] * (mask * np.exp(x[picks] - level))[:, None])
    assert tapes_built() == 1


@pytest.mark.parametrize("factor, exponent", [(3.0, 3), (2.0, 4), (0.0, 3), (1.0, 3), (2.0, 2.5)])
def test_factors_and_exponents_are_part_of_the_formula(factor, exponent):
    expansion_of(lambda p: 2.0 * p[0] ** 3 + 2.0, [1.5]).matrix()
    expansion = expansion_of(lambda p: factor * p[0] ** exponent + factor, [1.5])
    assert_allclose(expansion.gradient, factor * exponent * 1.5 ** (exponent - 1))
    assert_allclose(expansion.matrix(), factor * exponent * (exponent - 1) * 1.5 ** (exponent - 2))


def test_a_guard_looks_at_the_data_of_its_own_run():
    def hinge(knots):
        return lambda p: p[0] ** 2 + (5 * (p[0] - knots[0]) if (p > knots).all() else 0)

    runs = [(Differentiator(f := hinge(np.array([knot]))), f) for knot in (1.0, 3.0)]
    for x, slopes in [(0.5, [1, 1]), (2.0, [9, 4]), (4.0, [13, 13])]:
        point = np.array([x])
        assert [run.at(point, f(point)).gradient.item() for run, f in runs] == slopes


def test_a_sparse_matrix_that_changes_between_runs():
    A = sparse.csr_array(np.array([[1.0, 2.0], [0.0, 3.0]]))
    for _ in range(2):
        A.data *= 2
        assert_allclose(
            expansion_of(lambda p: np.sum((A @ p) ** 2), [1, 1]).matrix(), 2 * (A.T @ A).toarray()
        )
    assert tapes_built() == 0


def test_the_data_go_with_the_run(monkeypatch):
    monkeypatch.setattr(shared, "MAX_MEAN_WORK", math.inf)

    def run(data):  # too long to be copied
        assert expansion_of(lambda p: np.sum((p[0] - data) ** 2), [1.0]).matrix().item() == 2 * data.size
        return weakref.ref(data)

    data = run(np.arange(40_000.0))
    gc.collect()
    assert tapes_built() == 1 and data() is None


def test_threads_build_and_use_one_tape_at_once():
    samples = [np.random.default_rng(k).normal(k + 1, k + 2, 50 + k // 4) for k in range(16)]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as threads:
            results = list(threads.map(normal_fit, samples))
    finally:
        sys.setswitchinterval(interval)
    for result, sample in zip(results, samples):
        assert_is_the_normal_fit(result, sample)
        assert_array_equal(result.x, normal_fit(sample).x)
