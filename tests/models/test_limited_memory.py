"""Many variables and the user's own gradient: the limited-memory model, its step, and its verdict."""

import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
from functions import untraceable
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize, special

from trustopt import iterate, minimize, models
from trustopt._linalg.limited_bfgs import LimitedMemoryHessian, Pairs
from trustopt.models.limited_memory import _with_prior
from trustopt.stopping.symmetry import shows_symmetry

UNTIL_F_STOPS = {"ftol": 1e-15, "gtol": 0, "maxiter": 10**5, "maxfun": 10**5}


class Counted:
    """A function that gives f and its gradient, that nothing can trace, and that keeps its values."""

    def __init__(self, both, units=1.0):
        self.both, self.units, self.values = untraceable(both), units, []

    def __call__(self, z):
        f, g = self.both(z / self.units)
        self.values.append(f)
        return f, g / self.units

    def calls_to(self, level):
        return 1 + int(np.argmax(np.array(self.values) <= level))


def solve(both, x0, **keywords):
    return minimize(untraceable(both), x0, jac=True, **keywords)


class Smoothing:
    """A signal, smoothed by a penalty on its differences. The minimizer solves a tridiagonal system."""

    def __init__(self, n, weight):
        self.y = np.cos(np.linspace(0, 15, n)) + 0.4 * np.random.default_rng(n).normal(size=n)
        diagonal = 1 + weight * np.r_[1, np.full(n - 2, 2), 1]
        self.weight, self.best = weight, linalg.solveh_banded([np.full(n, -weight), diagonal], self.y)

    def __call__(self, x):
        error, d = x - self.y, np.diff(x)
        return (error @ error + self.weight * d @ d) / 2, error - self.weight * np.diff(
            d, prepend=0, append=0
        )


def logistic(X, signs, ridge=1.0, kind=float):
    X, signs = X.astype(kind), signs.astype(kind)

    def both(w):
        w = w.astype(kind)
        margins = signs * (X @ w)
        f = np.sum(np.logaddexp(0, -margins)) + ridge / 2 * (w @ w)
        return float(f), (ridge * w - X.T @ (signs * special.expit(-margins))).astype(float)

    return both


def classes(rows=400, columns=90, noise=6.0):
    rng = np.random.default_rng(rows)
    X = rng.normal(size=(rows, columns)) + 0.4 * rng.normal(size=(rows, 1))
    return X, np.sign(X @ rng.normal(size=columns) + noise * rng.normal(size=rows))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(memory=st.sampled_from([5, 10, 20]), count=st.integers(0, 30), seed=st.integers(0, 99))
def test_the_blocks_give_the_matrix_of_the_textbooks_update(memory, count, seed):
    rng, n, pairs = np.random.default_rng(seed), 9, Pairs(memory)
    diagonal, steps = rng.uniform(0.5, 2, n), rng.normal(size=(count, n))
    changes = steps * rng.uniform(0.5, 3, steps.shape)
    for s, y in zip(steps, changes):
        pairs.append(s, y, s @ y)
    kept = sum(len(block.S) for block in pairs.blocks)
    assert min(count, 0.8 * memory) <= kept <= memory
    expected = np.diag(diagonal)
    for s, y in zip(steps[count - kept :], changes[count - kept :]):
        expected += np.outer(y, y) / (s @ y) - np.outer(expected @ s, expected @ s) / (s @ expected @ s)
    B, v = LimitedMemoryHessian(1 / diagonal, pairs.blocks, np.ones(n)), rng.normal(size=n)
    np.testing.assert_allclose(B.matrix(), expected, atol=1e-9)
    np.testing.assert_allclose(B.solve(v), np.linalg.solve(expected, v), atol=1e-9)


def test_each_step_is_the_exact_one_in_the_models_own_norm_and_kept_states_stay_valid():
    states = list(
        iterate(Counted(logistic(*classes(columns=12))), np.full(12, 3.0), method="l-bfgs", jac=True)
    )
    assert states[-1].status.code == 0
    for state, after in pairwise(states[:13]):
        g, B, step = state.model.g, state.model.H.matrix(), after.trial.step
        newton = -np.linalg.solve(B, g)
        length = np.sqrt(newton @ state.model.metric.apply(newton))
        np.testing.assert_allclose(step.s, min(1, state.radius / length) * newton, rtol=1e-6, atol=1e-12)
        assert step.decrease == pytest.approx(-g @ step.s - step.s @ B @ step.s / 2)


@pytest.mark.parametrize(
    ("both", "x0", "bounds"),
    [
        (logistic(*classes()), np.zeros(90), None),
        (logistic(*classes(), kind=np.float32), np.zeros(90), None),
        (logistic(*classes()), np.zeros(90), optimize.Bounds(np.zeros(90), np.full(90, 0.5))),
        (Smoothing(3000, 30.0), Smoothing(3000, 30.0).y, None),
    ],
    ids=["classifier", "single precision", "bounds", "signal"],
)
def test_it_takes_about_the_calls_of_l_bfgs_b_or_fewer(both, x0, bounds):
    ours, theirs = Counted(both), Counted(both)
    result = minimize(ours, x0, jac=True, bounds=bounds)
    best = optimize.minimize(
        theirs, x0, jac=True, bounds=bounds, method="L-BFGS-B", options=UNTIL_F_STOPS
    ).fun
    level = best + 1e-6 * (theirs.values[0] - best)
    assert result.success, result
    assert result.fun <= level
    assert ours.calls_to(level) <= 1.2 * theirs.calls_to(level)
    assert len(ours.values) <= 2 * len(theirs.values)  # We also measure the least curvature.


@pytest.mark.parametrize("weight", [1.0, 100.0, 1e3])
def test_the_answer_has_six_digits_and_the_verdict_costs_no_more_than_the_run(weight):
    problem = Smoothing(1500, weight)
    result = solve(problem, np.zeros(1500))
    assert result.success
    np.testing.assert_allclose(result.x, problem.best, atol=2e-6)
    assert result.nfev <= 2.1 * result.nit + 15


@pytest.mark.parametrize("start", [0.0, 0.3])
@pytest.mark.parametrize("kind", ["random", "two groups", "a few"])
def test_units_cost_few_calls(kind, start):
    rng, both = np.random.default_rng(1), logistic(*classes())
    units = {
        "random": 10 ** rng.uniform(-6, 6, 90),
        "two groups": np.where(np.arange(90) < 30, 1e-5, 1e2),
        "a few": np.where(np.arange(90) < 3, 1e-5, 1.0),
    }[kind]
    plain, scaled = (minimize(Counted(both, u), np.full(90, start) * u, jac=True) for u in (1.0, units))
    assert scaled.success
    np.testing.assert_allclose(scaled.x / units, plain.x, atol=1e-5)
    assert scaled.nfev <= 1.5 * plain.nfev + 25


@pytest.mark.parametrize(("unit", "factor"), [(2.0**40, 1.0), (2.0**-40, 4.0**20)])
@pytest.mark.parametrize("start", [0.0, 0.3])
def test_one_common_unit_changes_nothing(start, unit, factor):
    both = logistic(*classes())
    plain = solve(both, np.full(90, start))
    scaled = minimize(
        Counted(lambda w: tuple(factor * v for v in both(w)), unit), np.full(90, start * unit), jac=True
    )
    assert (scaled.nit, scaled.nfev) == (plain.nit, plain.nfev)


class Factorization:
    """‖UVᵀ − A‖², where A has the rank of U and V. Each stationary point is a saddle unless f is 0 there."""

    def __init__(self, rows, rank=3):
        rng = np.random.default_rng(rows)
        self.A, self.rank = rng.random((rows, rank)) @ rng.random((rank, rows)), rank
        self.n = 2 * rows * rank

    def __call__(self, x):
        U, V = x.reshape(2, -1, self.rank)
        error = U @ V.T - self.A
        return np.sum(error**2), 2 * np.ravel([error @ V, error.T @ U])


@pytest.mark.parametrize("rows", [12, 120])
@pytest.mark.parametrize(
    "start", ["zeros", "equal", "equal columns", "a zero column", "rank one", "a saddle"]
)
def test_a_saddle_that_the_start_leads_to_is_left(start, rows):
    problem, rng = Factorization(rows), np.random.default_rng(0)
    left, values, right = np.linalg.svd(problem.A)
    x0 = {
        "zeros": np.zeros(problem.n),
        "equal": np.full(problem.n, 0.2),
        "equal columns": rng.random((2, rows, 2))[..., [0, 1, 1]],
        "a zero column": rng.random((2, rows, 3)) * [1, 1, 0],
        "rank one": rng.random((2, rows, 1)) * [1, 0.6, 0.3],
        "a saddle": np.array([left[:, :2] * values[:2], right[:2].T]) @ np.linalg.qr(rng.random((3, 2)))[0].T,
    }[start]
    result = solve(problem, x0.ravel())
    assert result.success, result
    assert result.fun < 1e-9 * np.sum(problem.A**2)


@pytest.mark.parametrize(
    ("way", "step", "symmetric"),
    [
        ([1, 2, 3], [1, 1, 1], False),
        ([1, -1, 3], [2, -2, 1], True),
        ([1, 1, 3], [1, 2, 3], False),
        ([1, 0, 3], [1, 2, 3], True),
    ],
)
def test_the_traces_of_a_symmetry(way, step, symmetric):
    assert shows_symmetry(np.array(way, float), np.array(step, float), np.ones(3)) == symmetric


@pytest.mark.parametrize("constant", [0.0, 100.0])
@pytest.mark.parametrize("separable", ["wholly", "one group"])
@pytest.mark.parametrize("columns", [60, 500])
def test_separable_classes_have_no_minimizer(columns, separable, constant):
    X, signs = classes(5 * columns, columns, noise=0.0 if separable == "wholly" else 2 * columns**0.5)
    if separable == "one group":
        X[:, 7] = (signs > 0) * (np.arange(signs.size) < 20)
    both = logistic(X, signs, ridge=0.0)
    result = solve(lambda w: (constant + (pair := both(w))[0], pair[1]), np.zeros(columns))
    assert not result.success, result


def test_the_learned_diagonal_does_not_depend_on_where_an_array_lies_in_memory():
    squares, memory = np.random.default_rng(0).normal(size=1000) ** 2, np.empty(1016)
    results = set()
    for offset in range(16):
        memory[offset : offset + 1000] = squares
        results.add(_with_prior(memory[offset : offset + 1000]).tobytes())
    assert len(results) == 1


def test_an_unbounded_function_is_named():
    result = solve(lambda x: (x[1:] @ x[1:] - x[0], np.r_[-1, 2 * x[1:]]), np.ones(200))
    assert result.status == 6, result


@pytest.mark.parametrize("fault", ["one entry", "a missing term", "a factor in part"])
def test_a_wrong_gradient_is_named(fault):
    problem = Smoothing(400, 5.0)

    def both(x):
        f, g = problem(x)
        slips = {
            "one entry": 0.2 * np.eye(400)[77],
            "a missing term": 0.01 * x,
            "a factor in part": 0.5 * (x - problem.y),
        }
        return f, g + slips[fault]

    assert solve(both, np.zeros(400)).status == 8


def test_a_kink_is_no_success_short_of_the_minimizer():
    y = np.random.default_rng(0).normal(size=200)
    result = solve(lambda x: (np.sum((x - y) ** 2 / 2 + np.abs(x)), x - y + np.sign(x)), np.ones(200))
    assert not result.success or np.allclose(result.x, np.sign(y) * np.maximum(np.abs(y) - 1, 0), atol=1e-4)


def test_noise_in_f_does_not_blur_what_the_gradient_can_see():
    problem = Smoothing(500, 50.0)
    result = solve(lambda x: ((pair := problem(x))[0] + 1e-8 * np.sin(1e9 * x.sum()), pair[1]), np.zeros(500))
    assert result.success, result
    np.testing.assert_allclose(result.x, problem.best, atol=1e-5)


def test_a_slow_run_towards_zero_is_not_taken_for_a_stall():
    curvatures = np.geomspace(1, 3e4, 80)
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(80, 80)))[0]
    A = Q * curvatures @ Q.T
    model = models.QuadraticModel(models.LimitedMemory(10), models.UnitFree(), models.AdaptiveForcing())
    result = solve(
        lambda x: ((x - 1) @ A @ (x - 1) / 2, A @ (x - 1)),
        np.zeros(80),
        method="l-bfgs",
        options={"model": model},
    )
    assert result.success, result
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


def test_many_bounds_against_nonnegative_least_squares():
    rng = np.random.default_rng(0)
    A, b = rng.random((150, 120)), rng.normal(size=150) + 3
    result = solve(
        lambda x: (np.sum((A @ x - b) ** 2) / 2, A.T @ (A @ x - b)), np.ones(120), bounds=(0, None)
    )
    assert result.success
    np.testing.assert_allclose(result.x, optimize.nnls(A, b)[0], atol=1e-5)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_bounds_on_which_f_is_undefined_are_not_met():
    best = np.geomspace(1e-3, 2, 150)
    result = solve(
        lambda x: (np.sum(x * np.log(x / best) - x), np.log(x / best)), np.ones(150), bounds=(0, None)
    )
    assert result.success, result
    np.testing.assert_allclose(result.x, best, rtol=1e-3)


@pytest.mark.parametrize(
    "keywords",
    [
        {"tol": 1e-7},
        {"hess": "l-bfgs"},
        {"method": "l-bfgs", "tol": 1e-7},
        {"method": "steihaug", "hess": "l-bfgs"},
        {"options": {"x_scale": 3.0}},
        {"options": {"policy": "ST"}},
        {"options": {"radius_rule": "classic"}},
    ],
    ids=str,
)
def test_the_options_still_apply(keywords):
    problem = Smoothing(300, 3.0)
    result = solve(problem, np.zeros(300), **keywords)
    assert result.success, result
    np.testing.assert_allclose(result.x, problem.best, atol=1e-5)


def test_a_cap_on_the_radius_caps_the_euclidean_length():
    options = {"max_trust_radius": 0.5, "return_all": True}
    result = solve(Smoothing(300, 3.0), np.zeros(300), options=options)
    assert result.success
    assert np.linalg.norm(np.diff(result.allvecs, axis=0), axis=1).max() <= 0.5 + 1e-9


def test_the_named_method_traces_its_gradient_and_refuses_another_model():
    result = minimize(
        lambda x: np.sum(np.cosh(x - 2)) + np.sum(np.diff(x) ** 2), np.arange(5.0), method="L-BFGS"
    )
    np.testing.assert_allclose(result.x, 2, atol=1e-5)
    newton = models.QuadraticModel(models.newton, models.ball, models.AdaptiveForcing())
    with pytest.raises(TypeError, match="needs its own model"):
        minimize(lambda x: x @ x, [1.0], method="l-bfgs", options={"model": newton})


def test_the_memory_is_a_few_dozen_vectors():
    n, problem = 100_000, Smoothing(100_000, 1.0)
    tracemalloc.start()
    try:
        assert solve(problem, np.zeros(n)).success
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 85 * 8 * n


class Beam:
    """A stiff beam on a nonlinear bed. Its Hessian is banded, and too ill-conditioned for BFGS."""

    load = np.sin(np.linspace(0, 9, 400))

    def fun(self, x):
        self.bend = np.diff(x, 2)
        return 1e6 * np.sum(self.bend**2) / 2 + np.sum(np.cosh(x)) - self.load @ x

    def jac(self, x):
        """It relies on what `fun` has just stored."""
        return (
            1e6 * np.diff(np.concatenate([np.zeros(2), self.bend, np.zeros(2)]), 2) + np.sinh(x) - self.load
        )

    def both(self, x):
        return self.fun(x), self.jac(x)


@pytest.mark.parametrize("paired", [False, True])
def test_a_slow_run_gets_exact_second_derivatives_if_f_can_be_traced(paired):
    beam = Beam()
    result = minimize(beam.both if paired else beam.fun, np.zeros(400), jac=paired or beam.jac)
    assert result.success, result
    assert result.derivatives == "gradient: user; Hessian: replayed autograd"
    assert result.nfev < 160
    assert type(beam.bend) is np.ndarray
    np.testing.assert_allclose(result.x, minimize(Beam().fun, np.zeros(400)).x, atol=1e-6)


def test_a_slow_run_goes_on_quietly_if_it_cannot():
    result = solve(Beam().both, np.zeros(400), options={"maxiter": 150})
    assert (result.status, result.derivatives) == (1, "gradient: user; Hessian: finite differences")
    assert result.nfev < 170


def test_a_quick_run_is_never_traced():
    problem, kinds = Smoothing(300, 3.0), set()
    assert minimize(lambda x: kinds.add(type(x)) or problem(x), np.zeros(300), jac=True).success
    assert kinds == {np.ndarray}


def test_no_success_at_a_start_whose_terms_span_thirty_orders():
    units = np.geomspace(1, 1e6, 300)

    def both(x):
        sums = np.convolve(units * x, np.ones(10))
        return np.sum(sums**4 - sums**2), units * np.correlate(4 * sums**3 - 2 * sums, np.ones(10))

    result = solve(both, 1e-4 * units, options={"maxiter": 300})
    assert not result.success or result.fun < 0
