"""What `auto` chooses, and what each of its parts saves."""

import pickle
import tracemalloc

import autograd.numpy as anp
import numpy as np
import pytest
from functions import START, assert_solved, banana, bowl
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import cutest_like_problems
from trustopt import Hessian, Quadratic, least_squares, minimize, rules, solve_subproblem, step_solver
from trustopt._core import Scaled
from trustopt.steps.auto import routes
from trustopt.steps.auto.modified_eigenvalue import modified_eigenvalue_step
from trustopt.steps.auto.shifted_newton import shifted_newton


def string(x):
    """Tridiagonal, with a condition number of order n²."""
    return anp.sum(anp.diff(x) ** 2) + x[0] ** 2 + x[-1] ** 2 + anp.sum(anp.exp(-x)) / x.size**2


@pytest.mark.parametrize(
    ("fun", "n", "words"),
    [
        (banana, 5, "dense factors, because n = 5"),
        (bowl, 3000, "exact with banded factors"),
        (lambda x: bowl(anp.cumsum(x) / x.size + x), 3000, "matrix-free"),
        (string, 3000, "banded factors"),
    ],
)
def test_it_says_what_it_chose_and_why(fun, n, words):
    result = minimize(fun, np.zeros(n))
    assert result.success
    assert words in result.method


def test_a_users_sparse_hessian_is_factored_as_it_is():
    n = 20_000
    H = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    b = H @ (solution := np.sin(np.linspace(0, 3, n)) + 1)
    result = minimize(
        lambda x: x @ (H @ x) / 2 - b @ x, np.zeros(n), jac=lambda x: H @ x - b, hess=lambda x: H
    )
    assert_solved(result, solution, 1e-5)
    assert "banded" in result.method
    assert sparse.issparse(result.hess)


def test_a_fine_mesh_gets_a_factor_that_is_reused(monkeypatch):
    monkeypatch.setattr(routes, "by_multigrid", lambda pattern: None)
    m = 110
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m))
    laplacian = sparse.kronsum(line, line, format="csr")
    solution = np.outer(*2 * [np.sin(np.linspace(0.1, 3, m))]).ravel()
    load = laplacian @ solution + np.exp(solution) / m**2
    result = minimize(
        lambda u: u @ (laplacian @ u) / 2 + anp.sum(anp.exp(u)) / m**2 - load @ u, np.zeros(m * m)
    )
    assert_solved(result, solution)
    assert "reused" in result.method
    assert 0 < sum(row["factorizations"] for row in result.history) < result.nit / 2


def test_a_large_dense_hessian_is_never_formed():
    n = 30_000

    def fun(x):
        return bowl(x, np.linspace(0, 1, n)) + n * anp.mean(x**2) ** 2

    tracemalloc.start()
    result = minimize(fun, np.zeros(n))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert peak < n * n / 10
    with pytest.raises(MemoryError, match="matrix-free"):
        minimize(fun, np.zeros(n), method="exact")


def test_runs_repeat_exactly():
    problem = cutest_like_problems.get("NONCVXU2", 200)
    first, second = (minimize(problem.fun, problem.x0) for _ in range(2))
    assert first.history == second.history
    assert first.method == second.method


@pytest.mark.parametrize("power", [4, 6, 10])
def test_lengthened_steps_beat_newton_on_a_singular_minimum(power):
    ours, newton = (
        minimize(lambda x: anp.sum((x - 1) ** power), [9.0, -4.0], method=m, tol=1e-12)
        for m in (None, "exact")
    )
    assert ours.success
    assert ours.nit <= newton.nit / 2


def valley(x):
    return 1e6 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def test_non_monotone_steps_shorten_a_curved_valley():
    free, monotone = (
        minimize(valley, START, method="trust-exact", options={"radius_rule": rule})
        for rule in (rules.NonMonotone(rules.Interpolating()), rules.Interpolating())
    )
    assert_solved(free, [1, 1])
    assert (np.diff([row["f"] for row in monotone.history]) <= 1e-15).all()
    assert free.nfev < monotone.nfev


@pytest.mark.parametrize("bounds", [None, (-5, 5)])
def test_bent_steps_shorten_a_curved_valley(bounds, monkeypatch):
    bent = minimize(valley, START, bounds=bounds)
    monkeypatch.setattr("trustopt.steps.auto.second_order_correction.POINTS_BEFORE_BENDING", np.inf)
    assert_solved(bent, [1, 1])
    assert bent.nit < 0.7 * minimize(valley, START, bounds=bounds).nit


def test_a_narrow_region_opens_fast_while_the_model_is_accurate():
    x = np.linspace(9997, 10003, 200)

    def peak(p):
        return p[0] * anp.exp(-((x - p[1]) ** 2) / p[2]) + p[3]

    truth = np.array([900, 1e4, 0.3, 50])
    # A callback keeps this small fit in the general loop.
    result = least_squares(
        lambda p: peak(p) - peak(truth), [500, 1e4 + 0.05, 0.4, 80], callback=lambda p: None
    )
    assert_solved(result, 1, 1e-5, lambda p: p / truth)
    radii = np.array([row["radius"] for row in result.history])
    assert (radii[1:] / radii[:-1]).max() > 4


def test_a_run_leaps_down_a_slope_of_ripples():
    result = minimize(lambda x: anp.sum(x**2) / 1e4 + anp.prod(anp.sin(10 * x) ** 2), [900.0, -1000.0])
    assert result.success
    assert result.fun < 1
    assert result.nit < 1000
    assert any(row["exit"] == "detour" for row in result.history)


def test_a_run_with_gtol_settles_in_a_valley_without_end():
    problem = cutest_like_problems.get("SSI")
    assert np.linalg.norm(minimize(problem.fun, problem.x0, tol=1e-5).jac) <= 1e-5


@pytest.mark.parametrize("solver", [modified_eigenvalue_step, shifted_newton])
@given(
    seed=st.integers(0, 10**6), n=st.integers(1, 30), power=st.integers(-4, 4), lift=st.sampled_from([0, 12])
)
def test_its_steps_are_true_and_gain_a_share_of_the_cauchy_decrease(solver, seed, n, power, lift):
    rng, radius = np.random.default_rng(seed), 10.0**power
    A, g, scale = rng.normal(size=(n, n)), rng.normal(size=n), 10.0 ** rng.integers(-6, 7, n)
    H = A + A.T + lift * np.eye(n)
    step = solver(Quadratic(g / scale, Hessian.of(H / np.outer(scale, scale)), Scaled(scale)))(radius)
    y = step.s / scale
    assert np.linalg.norm(y) == pytest.approx(step.norm)
    assert step.norm <= radius * (1 + 1e-9)
    assert step.decrease == pytest.approx(-(g @ y + y @ H @ y / 2), rel=1e-7)
    # The bound on which the convergence theory rests.
    slope = np.linalg.norm(g)
    assert step.decrease >= 0.1 * slope * min(radius, slope / np.linalg.norm(H, 2))
    assert step.decrease <= solve_subproblem(H, g, radius).decrease * (1 + 1e-7)


def test_the_solver_object_can_be_pickled_for_another_process():
    solver = step_solver("auto")
    first = minimize(banana, START, method=solver)
    assert minimize(banana, START, method=pickle.loads(pickle.dumps(solver))).history == first.history


def test_options_that_shape_the_region():
    units = np.array([1e-6, 1e6])
    scaled = minimize(lambda z: banana(z / units), START * units, method="exact", options={"x_scale": units})
    assert_solved(scaled, [1, 1], view=lambda z: z / units)
    plain, banded = (
        minimize(string, np.zeros(400), method="gltr", options={"preconditioner": p}) for p in (None, "band")
    )
    assert_solved(banded, plain.x, 1e-5)
    assert sum(row["products"] for row in banded.history) < sum(row["products"] for row in plain.history) / 10
