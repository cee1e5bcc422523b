"""Functions that nothing can trace: their price in calls, their noise, their workers and their limits."""

import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from functions import START, assert_solved, banana, rough, untraceable
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, optimize, special
from scipy.optimize import OptimizeWarning, rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import LinearOperator

import cutest_like_problems as suite
from trustopt import derivatives, least_squares, minimize
from trustopt._core.box import Box
from trustopt._objectives.differences.noise import noise_along_a_line

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
CENTRE, WIDTH = np.array([2.0, -0.7, 30.0]), np.array([0.3, 0.1, 4.0])


def likelihood(level, rough=rough):
    return untraceable(lambda p: 5 + np.sum(((p - CENTRE) / WIDTH) ** 2) / 2 + level * rough(p))


def test_calls_are_near_scipys():
    ratios = []
    for problem in map(suite.get, ["BEALE", "BARD", "BOX3", "KOWOSB", "BROWNDEN", "GULF", "CUBE"]):
        gradient = derivatives(problem.fun, problem.x0).jac
        for name, fun, keywords in (
            ("minimize", problem.fun, {}),
            ("minimize", lambda x, p=problem, g=gradient: (p.fun(x), g(x)), {"jac": True}),
            ("least_squares", problem.residuals, {}),
        ):
            calls = []
            for solve in globals()[name], getattr(optimize, name):
                calls.append(points := [])
                result = solve(
                    untraceable(lambda x, f=fun, seen=points: seen.append(x) or f(x)), problem.x0, **keywords
                )
                assert result.success or solve is not globals()[name], result
            ratios.append(len(calls[0]) / len(calls[1]))
    assert np.exp(np.mean(np.log(ratios))) < 1.6


def test_the_message_says_what_the_final_check_could_not_afford():
    def both(x):  # The run needs only the first variable, and so learns nothing of the ill-conditioned chain.
        slopes = np.diff(x[1:], prepend=1, append=1)
        return np.cosh(x[0] - 1) + slopes @ slopes, np.r_[np.sinh(x[0] - 1), -2 * np.diff(slopes)]

    result = minimize(both, np.r_[3.0, np.ones(399)], jac=True)
    assert_solved(result, np.ones(400), 1e-4)
    assert "of 400 directions" in result.message
    assert result.nfev < 100


@pytest.mark.parametrize("n", [3, 40])
def test_a_black_box_leaves_a_saddle(n):
    d = np.r_[-1, np.arange(1, n)]
    result = minimize(untraceable(lambda x: np.sum(d * x**2 / 2 + x**4 / 4)), np.zeros(n))
    assert_solved(result, d < 0, 1e-5, abs)


def test_an_ill_conditioned_quadratic_is_solved_along_its_eigenvectors():
    A = linalg.hilbert(7)
    assert_solved(minimize(untraceable(lambda x: (x - 1) @ A @ (x - 1)), np.full(7, -3.0)), np.ones(7), 1e-5)


@pytest.mark.parametrize(
    ("x0", "answer"), [([1.0, 1e-30], [1.5, -0.7]), ([1.0, 1.0], [3e16, -8e15]), ([0.0, 0.0], [1e-12, 4e-13])]
)
def test_steps_survive_a_start_that_says_nothing_of_the_answer(x0, answer):
    A = np.column_stack([np.cos(np.arange(9)), np.arange(9.0)])
    assert_solved(
        least_squares(untraceable(lambda p: A @ p - A @ answer), x0), [1, 1], view=lambda p: p / answer
    )


def test_steps_follow_a_move_far_from_the_start():
    x = np.array([1.3, -0.4])
    found = derivatives(untraceable(lambda x: 2 + np.sum(np.sin(x) ** 4)), np.zeros(2))
    np.testing.assert_allclose(found.jac(x), 4 * np.sin(x) ** 3 * np.cos(x), rtol=1e-6)
    np.testing.assert_allclose(derivatives(untraceable(rosen), np.ones(2)).hess(x), rosen_hess(x), rtol=1e-3)


@given(seed=st.integers(0, 10**6), power=st.integers(-10, -2))
def test_the_noise_is_measured_to_its_order_of_magnitude(seed, power):
    def values(points):
        return np.array(
            [
                rosen(x) + np.random.default_rng([seed, k]).normal(size=50) * 10.0**power
                for k, x in enumerate(points)
            ]
        )

    deviations = noise_along_a_line(values, START, np.full(2, 1e-6), Box.everywhere(2))
    assert 0.4 < np.sqrt(np.mean(deviations**2)) / 10.0**power < 2.5


@pytest.mark.parametrize("fun", [np.exp, lambda t: abs(t - 1.005), lambda t: t + (t > 1.0055)])
def test_a_trend_a_kink_or_a_jump_is_no_noise(fun):
    for sign in 1, -1:
        found = noise_along_a_line(
            lambda points: fun(np.array(points)), np.ones(1), np.array([sign * 1e-3]), Box.everywhere(1)
        )
        assert found < 1e-12


@pytest.mark.parametrize("level", [1e-10, 1e-6, 1e-3])
@pytest.mark.parametrize("bounds", [None, (-50, 50)])
@pytest.mark.parametrize("repeatable", [True, False])
def test_a_minimizer_reached_to_the_noise_is_a_success_that_says_so(level, bounds, repeatable):
    rng = np.random.default_rng(0)
    result = minimize(
        likelihood(level, rough if repeatable else lambda p: rng.uniform(-1, 1)),
        [1.0, 0.0, 10.0],
        bounds=bounds,
    )
    assert result.success, result
    assert np.abs((result.x - CENTRE) / WIDTH).max() < 5 * np.sqrt(level)
    assert "noise" in result.message or level < 1e-8
    np.testing.assert_allclose(result.standard_errors(), WIDTH, rtol=0.1)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_a_fit_through_an_ode_solver(rtol):
    t, truth = np.linspace(0, 8, 25), np.array([1.3, 0.4])

    def solution(p, rtol):
        return integrate.solve_ivp(
            lambda t, y: [y[1], -p[0] * y[0] - p[1] * y[1]], (0, 8), [1, 0], t_eval=t, rtol=rtol
        ).y[0]

    y = solution(truth, 1e-10) + 0.01 * np.cos(7 * t**2)
    best = optimize.least_squares(lambda p: solution(p, 1e-10) - y, truth).x
    for solve in least_squares, lambda r, x0: minimize(lambda p: np.sum(r(p) ** 2), x0):
        assert_solved(solve(untraceable(lambda p: solution(p, rtol) - y), [1.0, 0.6]), best, 1e-2)


@pytest.mark.parametrize("jac", [None, True])
def test_single_precision(jac):
    rng = np.random.default_rng(1)
    X, y = rng.normal(size=(500, 6)), rng.random(500) < 0.4

    def both(w, kind=np.float32):
        z = X.astype(kind) @ w.astype(kind)
        return np.sum(np.logaddexp(0, z) - y * z), X.T.astype(kind) @ (special.expit(z) - y)

    best = optimize.minimize(both, np.zeros(6), (float,), jac=True, tol=1e-10).x
    assert_solved(
        minimize(untraceable(both if jac else lambda w: both(w)[0]), np.zeros(6), jac=jac), best, 3e-3
    )


def test_standard_errors_of_a_failed_run_come_with_a_warning():
    with pytest.warns(OptimizeWarning, match="did not succeed"):
        minimize(likelihood(0), [1.0, 0.0, 10.0], options={"maxiter": 1}).standard_errors()


def compiled(x):
    """At the top of the module, so that it can be sent to another process."""
    return untraceable(rosen)(x)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_workers_give_the_same_run_as_one_process():
    x0, alone, batches = np.zeros(5), minimize(compiled, np.zeros(5)), []
    with ThreadPoolExecutor(2) as pool:
        for workers in (
            2,
            pool.map,
            lambda f, points: batches.append(len(points)) or [pool.submit(f, x) for x in points],
        ):
            result = minimize(
                rosen if workers == 2 else compiled, x0, jac="2-point", options={"workers": workers}
            )
            assert result.history == alone.history
    assert sum(batches) > 0.7 * alone.nfev
    assert np.isfinite(result.standard_errors()).all()  # The pool is closed by now.


@pytest.mark.parametrize(
    ("workers", "error", "words"), [(0, ValueError, "like map"), (2, TypeError, "pickled")]
)
def test_workers_that_cannot_work_are_named(workers, error, words):
    with pytest.raises(error, match=words):
        minimize(untraceable(rosen), START, options={"workers": workers})


@pytest.mark.parametrize("maxfev", [5, 60, 150])
def test_pickling_keeps_to_maxfev(maxfev):
    calls = []
    result = minimize(
        untraceable(lambda x: calls.append(x) or rosen(x)), np.zeros(12), options={"maxfev": maxfev}
    )
    assert pickle.loads(pickle.dumps(result)).status == 4
    assert len(calls) <= maxfev


def test_max_time_covers_the_hessian_of_the_result_and_its_pickle(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])

    def hess(x):
        def product(v):
            now[0] += 1
            return rosen_hess_prod(x, v.ravel())

        return LinearOperator((200, 200), product, dtype=float)

    result = minimize(rosen, np.zeros(200), jac=rosen_der, hess=hess, options={"max_time": 30})
    pickle.dumps(result)
    assert (result.status, now[0]) == (5, 31)
    np.testing.assert_allclose(result.hess @ np.ones(200), rosen_hess_prod(result.x, np.ones(200)))


def test_ctrl_c_in_the_first_gradient_leaves_the_start():
    def jac(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(rosen, START, jac=jac)
    assert (caught.value.result.fun, caught.value.result.status) == (rosen(START), 98)


@pytest.mark.parametrize("wrap", [lambda f: f, untraceable])
def test_complex_residuals_are_fitted_in_both_parts(wrap):
    omega = np.linspace(1, 5, 9)
    assert_solved(
        least_squares(wrap(lambda p: p[0] + 1j * omega * p[1] - (4 + 0.3j * omega)), [1.0, 1.0]), [4, 0.3]
    )


def test_a_start_that_contains_itself_is_refused():
    x0 = {"a": 1.0}
    x0["b"] = x0
    with pytest.raises(ValueError, match="100 levels"):
        minimize(banana, x0)
