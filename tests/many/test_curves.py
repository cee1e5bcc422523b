"""`curve_fit_many`, against closed forms, SciPy, and each fit on its own."""

import itertools
import math
import tracemalloc
import warnings
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from trustopt import DerivativeWarning, OptimizeWarning, curve_fit, curve_fit_many, each
from trustopt._many import schedule

T = np.linspace(0, 6, 24)
P0 = [4.0, 1.0, 0.5]


def decay(t, height, rate, level):
    return height * np.exp(-rate * t) + level


def sample(count, seed=0, noise=0.1):
    rng = np.random.default_rng(seed)
    truth = rng.uniform([3, 0.6, 0], [6, 1.6, 1], (count, 3))
    return decay(T, *truth.T[:, :, None]) + noise * rng.normal(size=(count, T.size)), truth


def single(model, x, y, p0, **keywords):
    """The fit on its own. A callback keeps it in the general loop."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        keywords |= {"full_output": True, "nan_policy": "omit", "callback": lambda p: None}
        result = curve_fit(model, x, y, p0, **keywords)[2]["result"]
        return result.x, result.standard_errors()


def assert_like_singles(fits, singles):
    x, errors = map(np.array, zip(*singles))
    assert fits.success.all()
    assert_allclose(fits.x, x, rtol=1e-5, atol=1e-6)
    assert_allclose(fits.standard_errors(), errors, rtol=1e-4)


def test_lines_have_the_estimates_and_covariances_of_linear_regression(alone):
    y, A = sample(50)[0], np.column_stack([T, np.ones(T.size)])
    fits = curve_fit_many(lambda t, slope, level: slope * t + level, T, y)
    x, squares = np.linalg.lstsq(A, y.T)[:2]
    assert_allclose(fits.x, x.T, rtol=1e-11)
    assert_allclose(fits.cost, squares / 2)
    assert_allclose(fits.covariance(), squares[:, None, None] / (T.size - 2) * np.linalg.inv(A.T @ A))
    assert alone == []


def test_an_image_keeps_its_axes_and_agrees_with_scipy(alone):
    cube = np.moveaxis(sample(12)[0].T.reshape(-1, 3, 4).copy(), 0, -1)
    fits = curve_fit_many(decay, T, cube, P0)
    assert (fits.shape, fits.x.shape, fits.covariance().shape) == ((3, 4), (3, 4, 3), (3, 4, 3, 3))
    for pixel in np.ndindex(3, 4):
        x, covariance = optimize.curve_fit(decay, T, cube[pixel], P0, ftol=1e-14, xtol=1e-14)
        assert_allclose(fits.x[pixel], x, rtol=1e-6, atol=1e-7)
        assert_allclose(fits.covariance()[pixel], covariance, rtol=1e-4)
    assert alone == []


@settings(max_examples=15)
@given(
    seed=st.integers(0, 10**6),
    in_step=st.integers(1, 9),
    threads=st.integers(1, 3),
    floor=st.sampled_from([-np.inf, 0.5]),
    loss=st.sampled_from(["linear", "soft_l1"]),
    units=st.sampled_from([1e-9, 1.0, 1e12]),
)
def test_each_row_is_its_own_fit_whatever_its_neighbours_blocks_and_threads(
    seed, in_step, threads, floor, loss, units
):
    rng, y = np.random.default_rng(seed), units * sample(8, seed)[0]
    y[rng.random(y.shape) < 0.05] = np.nan
    scale = np.array([units, 1, units])
    keywords = {"bounds": ([-np.inf, 0, floor * units], np.inf), "loss": loss, "f_scale": 0.2 * units}
    others = np.array([np.full(T.size, np.nan), np.full(T.size, np.inf), units * rng.normal(size=T.size)])
    order = rng.permutation(len(y) + len(others))
    with mock.patch.multiple(schedule, MOST_IN_STEP=in_step, blas_threads=lambda: threads):
        fits = curve_fit_many(decay, T, np.vstack([y, others])[order], P0 * scale, **keywords)
    fits = fits[np.argsort(order)[: len(y)]]
    assert_allclose(fits.x, curve_fit_many(decay, T, y, P0 * scale, **keywords).x, rtol=1e-9)
    for k in range(3):
        x, errors = single(decay, T, y[k], P0 * scale, **keywords)
        assert_allclose(fits.x[k] / scale, x / scale, rtol=1e-5, atol=1e-6)
        assert_allclose(fits.standard_errors()[k], errors, rtol=1e-4)


def test_threads_change_no_bit(monkeypatch):
    y = sample(40)[0]
    monkeypatch.setattr(schedule, "MOST_IN_STEP", 7)
    monkeypatch.setattr(schedule, "blas_threads", lambda: 1)
    on_one = curve_fit_many(decay, T, y, P0)
    monkeypatch.setattr(schedule, "blas_threads", lambda: 4)
    monkeypatch.setattr("trustopt._tracer.replay.threads.blas_threads", lambda: 4)
    assert_array_equal(curve_fit_many(decay, T, y, P0).covariance(), on_one.covariance())


SIGMAS = np.random.default_rng(1).uniform(0.05, 0.2, (5, T.size))
CORRELATED = 0.01 * 0.5 ** abs(np.subtract.outer(range(T.size), range(T.size)))


@pytest.mark.parametrize(
    "keywords",
    [
        {"sigma": 0.1, "absolute_sigma": True},
        {"sigma": np.where(np.arange(T.size) == 3, np.inf, SIGMAS[0])},
        {"sigma": CORRELATED, "absolute_sigma": True},
        {"bounds": {"level": (0.5, 0.5)}},
        {"bounds": ([0, 0, 0.5], [4.5, 9, 9])},
        {"loss": "huber", "f_scale": 0.15},
        {"loss": "huber", "f_scale": 0.02},
        {"loss": "cauchy", "f_scale": 0.3, "sigma": 1.0, "absolute_sigma": True},
        {"maxfev": 5000},
    ],
)
def test_shared_keywords_mean_what_they_do_in_a_single_fit(keywords, alone):
    y = sample(5)[0]
    assert_like_singles(
        curve_fit_many(decay, T, y, P0, **keywords), [single(decay, T, row, P0, **keywords) for row in y]
    )
    assert alone == []


def test_any_argument_or_part_of_one_may_differ_from_fit_to_fit(alone):
    (y, truth), x = sample(5), T + np.linspace(0, 0.1, 5)[:, None]
    x[2, -4:], ceiling = np.nan, truth[:, 0] - 0.2
    p0 = {"height": each(ceiling / 2), "rate": 1, "level": 0}
    fits = curve_fit_many(decay, each(x), y, p0, each(SIGMAS), bounds={"height": (0, each(ceiling))})
    singles = [
        single(decay, x[k], y[k], [ceiling[k] / 2, 1, 0], sigma=SIGMAS[k], bounds={"height": (0, ceiling[k])})
        for k in range(5)
    ]
    assert_like_singles(fits, singles)
    assert np.isnan(fits.standard_errors()[:, 0]).any() and alone == []


@pytest.mark.parametrize("form", [lambda a, b: (a, each(b)), lambda a, b: {0: a, 1: each(b)}])
def test_one_of_several_regressors_may_differ(form, alone):
    z = np.random.default_rng(0).normal(size=(4, T.size))
    fits = curve_fit_many(
        lambda x, a, b: a * x[0] + np.exp(b * x[1]), form(T, z), 2 * T + np.exp(z / 2), [1, 1]
    )
    assert_allclose(fits.x, [[2, 0.5]] * 4)
    assert alone == []


def test_a_masked_point_stays_in_x_and_a_nan_leaves_it():
    def from_the_first(t, height, rate, level):
        return decay(t - t[0], height, rate, level)

    y, is_first = sample(3)[0], np.arange(T.size) < np.array([[0], [1], [2]])
    for data in np.ma.masked_array(y + 99 * is_first, is_first), np.where(is_first, np.nan, y):
        assert_like_singles(
            curve_fit_many(from_the_first, T, data, P0), [single(from_the_first, T, row, P0) for row in data]
        )


MODELS = {
    "zero to a power": lambda t, a, k, c: a * np.exp(-((k * t) ** (0.5 + c / 10))) + c,
    "where": lambda t, a, k, c: np.where(t * k < 20, a * np.exp(-k * t), 0) + c,
    "scipy.stats": lambda t, a, k, c: a * stats.expon.pdf(t, scale=1 / k) + c,
    "a branch": lambda t, a, k, c: decay(t, a, k, c) if k > 0 else np.full(t.shape, np.inf),
    "a loop": lambda t, a, k, c: np.array([a * math.exp(-k * s) + c for s in t]),
    "a table": lambda t, a, k, c: a * np.interp(k * t, GRID, np.exp(-GRID)) + c,
    "a convolution": lambda t, a, k, c: np.convolve(decay(t, a, k, c), [0.9, 0.1])[:-1],
    "a solve": lambda t, a, k, c: np.linalg.solve(np.eye(t.size) + k * np.diag(t + t**3), a + 0 * t) + c,
}
GRID = np.linspace(-1, 30, 100)


@pytest.mark.parametrize("name", MODELS)
@np.errstate(all="ignore")
def test_ordinary_python_moves_in_step(name, alone):
    model, rng = MODELS[name], np.random.default_rng(2)
    y = np.array([model(T, *p) + 0.02 * rng.normal(size=T.size) for p in sample(4)[1]])
    assert_like_singles(curve_fit_many(model, T, y, P0), [single(model, T, row, P0) for row in y])
    assert alone == []


def test_black_boxes_rows_of_different_lengths_and_missing_starts_go_one_by_one():
    y = sample(3)[0]
    singles = [single(decay, T, row, P0) for row in y]
    with pytest.warns(DerivativeWarning):
        fits = curve_fit_many(lambda t, *p: decay(t, *np.frombuffer(np.array(p).tobytes())), T, y, P0)
    assert_like_singles(fits, singles)
    assert_like_singles(curve_fit_many(decay, T, y), singles)
    assert_like_singles(curve_fit_many(decay, T, y, P0, method="lm"), singles)
    xs, ys = [T[: 20 + k] for k in range(3)], [y[k, : 20 + k] for k in range(3)]
    assert_like_singles(
        curve_fit_many(decay, each(xs), ys, P0), [single(decay, *pair, P0) for pair in zip(xs, ys)]
    )


def test_a_replay_that_leaves_a_librarys_domain_is_not_believed():
    """With a negative scale SciPy's density is NaN, but its formula is not."""

    def peak(t, area, width):
        return area * stats.norm.pdf(t, 3, width)

    starts = np.ones((70, 2))
    starts[33] = -1
    fits = curve_fit_many(peak, T, np.tile(peak(T, 2, 0.8), (70, 1)), each(starts))
    assert (fits.x[fits.success, 1] > 0).all() and fits.success.sum() >= 69


def test_a_model_that_changes_during_the_batch_is_followed(monkeypatch):
    calls, y = [], np.tile(decay(T, 4, 1, 0.5), (40, 1))

    def drifting(t, *p):
        calls.append(None)
        return decay(t, *p) + (len(calls) > 6)

    monkeypatch.setattr(schedule, "MOST_IN_STEP", 10)
    assert_allclose(curve_fit_many(drifting, T, y, [3, 2, 1]).x[-10:], [[4, 1, -0.5]] * 10)


def test_bad_rows_fail_by_themselves_and_say_why():
    def fussy(t, height, rate, level):
        if height > 50:
            raise OverflowError("too high")
        return decay(t, height, rate, level)

    y, starts, sigma = sample(8)[0], np.tile(P0, (8, 1)), np.ones((8, T.size))
    y[0], y[1, 2:], y[2, 5], starts[3, 0], starts[4, 1], starts[5, 0], sigma[6, 0] = (
        np.nan,
        np.nan,
        np.inf,
        np.nan,
        -1,
        99,
        0,
    )
    fits = curve_fit_many(fussy, T, y, each(starts), each(sigma), bounds=(0, np.inf))
    assert fits.success.tolist() == [False] * 7 + [True]
    for message, words in zip(fits.message, ["fewer", "fewer", "inf", "p0", "outside", "too high", "sigma"]):
        assert words in message
    assert np.isnan(fits.standard_errors()[:7]).all() and (fits.status[:7] == 7).all()
    with pytest.warns(OptimizeWarning):
        assert np.isnan(fits[3].standard_errors()).all() and "fewer" in str(fits[0].summary())
    assert_allclose(fits.x[7], single(decay, T, y[7], P0)[0], rtol=1e-5)


def test_noise_fails_in_step_and_every_success_is_a_minimizer(alone):
    y = np.random.default_rng(3).normal(size=(60, T.size))
    fits = curve_fit_many(decay, T, y, P0)
    assert 5 < fits.success.sum() < 55 and len(alone) <= 3
    assert np.isnan(fits.standard_errors()[~fits.success]).all()
    for row, fit in zip(y[fits.success], fits[fits.success]):
        polished = optimize.least_squares(
            lambda p, row=row: decay(T, *p) - row, fit.x, ftol=1e-14, max_nfev=30
        )
        assert polished.cost > fit.cost * (1 - 1e-9)


def test_undetermined_parameters_and_run_offs_get_the_general_loops_verdict():
    line = 2 * T + 0.01 * np.random.default_rng(0).normal(size=(2, T.size))
    redundant = curve_fit_many(lambda t, a, b, c: a * b * t + c, T, line, [1, 1, 0])
    assert redundant.success.all() and np.isinf(redundant.standard_errors()[:, :2]).all()
    assert_allclose(redundant.standard_errors()[0, 2], 0.004, rtol=0.5)
    assert not curve_fit_many(lambda t, k: t / (1 + np.exp(-k)), T, line, [1]).success.any()


def test_exact_data_are_fitted_to_their_last_digits(alone):
    y, truth = sample(20, noise=0)
    assert_allclose(curve_fit_many(decay, T, y, P0).x, truth, rtol=1e-11)
    assert alone == []


def test_calls_of_the_model_and_memory_follow_the_block_and_not_the_batch(monkeypatch):
    monkeypatch.setattr(schedule, "MOST_IN_STEP", 200)
    monkeypatch.setattr(schedule, "blas_threads", lambda: 1)
    model, peaks = itertools.count(), []

    def counted(t, a, k, c):
        next(model)
        return decay(t, a, k, c)

    for count in 400, 4000:
        y = np.tile(sample(200)[0], (count // 200, 1))
        tracemalloc.start()
        curve_fit_many(counted, T, y, P0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 3600 * 250  # The results take 160 bytes for each fit.
    assert next(model) < 4400 / 20


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"ydata": T}, ValueError, "a row for each fit"),
        ({"p0": np.ones((60, 3))}, ValueError, r"each\(p0\)"),
        ({"sigma": np.ones((60, 24))}, ValueError, r"each\(sigma\)"),
        ({"p0": each(np.ones((59, 3)))}, ValueError, r"batch's, \(60,\)"),
        ({"p0": {"hieght": each(np.ones(60))}}, ValueError, "Did you mean 'height'"),
        ({"bounds": (5, 9)}, ValueError, "outside"),
        ({"xdata": T[1:]}, ValueError, "shape"),
        ({"p0": [1, 1]}, TypeError, "level"),
        ({"los": "huber"}, TypeError, "Did you mean 'loss'"),
        ({"ydata": np.full((2, 24), np.nan), "nan_policy": "raise"}, ValueError, "nan values"),
    ],
)
def test_a_mistake_in_the_call_raises(keywords, error, words):
    with pytest.raises(error, match=words):
        curve_fit_many(**{"f": decay, "xdata": T, "ydata": sample(60)[0], "p0": P0} | keywords)


def test_an_empty_batch_has_empty_results():
    fits = curve_fit_many(decay, T, np.empty((0, T.size)), P0)
    assert fits.x.shape == fits.standard_errors().shape == (0, 3) and fits.minima() == []


def test_labelled_arrays_move_in_step(alone):
    xarray, pandas, y = pytest.importorskip("xarray"), pytest.importorskip("pandas"), sample(6)[0]
    cube, expected = xarray.DataArray(y, {"t": T}, ("well", "t")), curve_fit_many(decay, T, y, P0).x
    assert_array_equal(curve_fit_many(decay, cube["t"], cube, P0).x, expected)
    assert_array_equal(curve_fit_many(decay, pandas.Series(T), pandas.DataFrame(y), P0).x, expected)
    assert alone == []
