"""`minimize_many`: likelihoods with closed forms, multistart, and endings that are no success."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from trustopt import each, minimize, minimize_many

ROWS = np.random.default_rng(0).normal(3, 2, (30, 25))


def normal(p, y):
    return y.size * np.log(p[1]) + np.sum((y - p[0]) ** 2) / (2 * p[1] ** 2)


def test_normal_samples_have_their_textbook_estimates_and_errors(alone):
    fits = minimize_many(normal, [0, 1], each(ROWS), bounds=[(None, None), (0, None)])
    assert_allclose(fits.x, np.column_stack([ROWS.mean(1), ROWS.std(1)]), rtol=1e-10)
    assert_allclose(fits.standard_errors(), ROWS.std(1)[:, None] / np.sqrt([25, 50]), rtol=1e-5)
    assert_allclose(fits.fun, [normal(p, y) for p, y in zip(fits.x, ROWS)])
    assert alone == []


def test_a_limit_of_no_iterations_leaves_every_fit_at_its_start():
    fits = minimize_many(normal, [0, 1], each(ROWS[:3]), options={"maxiter": 0})
    assert fits.x.tolist() == 3 * [[0, 1]] and not fits.success.any()


def test_a_dict_of_parameters_and_a_batch_of_two_axes(alone):
    def poisson(p, counts, exposure):
        return np.sum(exposure * np.exp(p["log rates"]) - counts * p["log rates"]) + (p["other"] - 1) ** 2

    counts, exposure = np.arange(1, 13).reshape(2, 3, 2), np.arange(1.0, 7).reshape(2, 3)
    start = {"log rates": np.zeros(2), "other": each(exposure, axes=2)}
    fits = minimize_many(poisson, start, (each(counts, axes=2), each(exposure, axes=2)))
    assert_allclose(np.exp(fits.x["log rates"]), counts / exposure[..., None])
    assert_allclose(fits.standard_errors()["log rates"], counts**-0.5, rtol=1e-5)
    assert fits.x["other"].shape == (2, 3) and fits[1, 2].x.keys() == start.keys()


X = np.column_stack([np.ones(25), np.linspace(-1, 1, 25)])
GROUPS = np.arange(25) % 2
FUNCTIONS = {
    "a matrix": lambda p, y: np.sum(np.logaddexp(0, X @ p) - (y > 3) * (X @ p)),
    "an index": lambda p, y: np.sum(np.cosh((y - p[GROUPS]) / 3)),
    "scipy.stats": lambda p, y: -stats.weibull_min.logpdf(abs(y), np.exp(p[0]), scale=np.exp(p[1])).sum(),
    "logsumexp": lambda p, y: special.logsumexp(np.concatenate([y - p[0], p[0] - y])) + (p[1] - p[0]) ** 2,
    "cumsum": lambda p, y: np.sum((np.cumsum(np.exp(p[0] * X[:, 1])) + p[1] - np.cumsum(y) / 3) ** 2),
    "nansum": lambda p, y: np.nansum((np.where(y > 5, np.nan, y) - X @ p) ** 2),
    "a mask of the data": lambda p, y: np.sum((y[y > -0.5] - p[0]) ** 2) + (p[1] - np.median(y)) ** 2,
    "a branch on the data": lambda p, y: np.sum((p - (y[:2] if y[0] > 3 else 2 * y[2:4])) ** 2),
    "a special start": lambda p, y: -stats.genextreme.logpdf(y, p[0], 2 + p[1], 2).sum(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_row_agrees_with_minimize_and_most_move_in_step(name, alone):
    fits = minimize_many(FUNCTIONS[name], [0.0, 0.0], each(ROWS))
    assert fits.success.all() and len(alone) <= 3
    for k in 1, 14, 29:
        result = minimize(FUNCTIONS[name], [0.0, 0.0], (ROWS[k],))
        assert_allclose(fits.x[k], result.x, rtol=1e-5, atol=1e-6)
        assert_allclose(fits.covariance()[k], result.covariance(), rtol=1e-4, atol=1e-9)


def test_each_problem_may_have_its_own_bounds():
    floors = np.array([-1.0, 2.0, 9.0, np.nan])
    fits = minimize_many(
        lambda p: (p[0] - 1) ** 2 + (p[1] - p[0]) ** 2, [0, 0], bounds=[(each(floors), 5), (None, None)]
    )
    assert fits.success.tolist() == [True, True, False, False]
    assert_allclose(fits.x[:2], [[1, 1], [2, 2]])


def test_objects_of_any_kind_are_solved_one_by_one():
    samples = [{"y": ROWS[k, : 10 + k]} for k in range(3)]
    fits = minimize_many(lambda p, sample: normal(p, sample["y"]), [3, 2], each(samples))
    assert_allclose(fits.x[:, 0], [sample["y"].mean() for sample in samples], rtol=1e-6)


def test_a_multistart_finds_the_four_minimizers_of_himmelblaus_function_best_first():
    def tilted(p):
        return (p[0] ** 2 + p[1] - 11) ** 2 + (p[0] + p[1] ** 2 - 7) ** 2 + 1e-4 * p[0]

    minima = minimize_many(tilted, each(np.random.default_rng(0).uniform(-5, 5, (100, 2)))).minima()
    expected = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]
    assert_allclose([found.x for found in minima], expected, atol=1e-4)
    assert sum(found.count for found in minima) == 100


@pytest.mark.parametrize(
    ("fun", "start"),
    [
        (lambda p: 1 + np.exp(-p[0]), 0.0),
        (lambda p: np.exp(1e9 - p[0]), 1e9),
        (lambda p: p[0] ** 3, 1.0),
        (lambda p: -(p[0] ** 2), 0.0),
    ],
)
def test_a_tail_an_inflection_or_a_maximum_is_left_to_the_general_loop(fun, start, alone):
    minimize_many(fun, each([start]))
    assert alone == [0]


@pytest.mark.parametrize(
    "fun",
    [
        lambda p: p[0] ** 2 - abs(p[0]) + p[1] ** 2,
        lambda p: p[0] ** 2 + np.where(p[0] == 0, 0, -2 * np.sin(p[0]) ** 2) + p[1] ** 2,
        lambda p: p[0] ** 2 + (0 if abs(p[0]) < 1e-8 else p[0]) + p[1] ** 2,
        lambda p: p[0] ** 4 - p[0] ** 2 + p[1] ** 2,
    ],
)
def test_a_kink_a_special_branch_or_a_saddle_is_left_to_the_general_loop(fun, alone):
    minimize_many(fun, each([[0.0, 1.0], [0.0, 2.0]]))
    assert alone == [0, 1]


@pytest.mark.parametrize(
    ("x0", "bounds"), [(each([{"a": 0.0}, {"a": 1.0}]), None), ([0.0], each([[(0, None)], [(1, None)]]))]
)
def test_starts_and_bounds_that_are_no_array_of_numbers_are_refused_by_name(x0, bounds):
    with pytest.raises(TypeError, match=r"each\(\) in (x0|bounds) must hold an array of numbers"):
        minimize_many(np.sum, x0, bounds=bounds)


def test_a_call_without_each_says_so():
    with pytest.raises(ValueError, match="each"):
        minimize_many(normal, [0, 1], (ROWS,))
