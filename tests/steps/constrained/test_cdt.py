import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy import sparse

from trustopt import solve_cdt

EXACT = ("auto", "dual-newton", "elimination")
CONVEX = [[2, 1, 0], [1, 3, 1], [0, 1, 4]], [-6, -4, 3], 1, [[1, 1, 0], [0, 1, -1]], [0, 0], 1.2
NO_GAP = [[-3, 1], [1, -2]], [1, 0], 1, [[2, 0], [0, 0.5]], [0, 0.5], 1.5
GAP = [[-4, 0], [0, 0]], [-1, -2], 1, [[2, 0], [1, 1]], [1, 0], 2
GAP_ONE_ACTIVE = [[-2, 0], [0, 2]], [2, 0], 2, [[1, 0], [0, 1]], [-2, 0], 1


def assert_feasible(step, radius, A, c, xi):
    assert norm(step.s) <= radius * (1 + 1e-12)
    assert norm(A @ step.s + c) <= xi + 1e-12 * (xi + norm(c))


def plant(rng, H, A, lam, mu):
    """g, c and xi that make a known x a KKT point for radius 1. It is global if H + λI is semidefinite."""
    x, r = rng.normal(size=A.shape[1]), rng.normal(size=A.shape[0])
    x *= (1 if lam else 0.5) / norm(x)
    r *= np.sign(r @ (A @ x)) / norm(r)
    g = -(H @ x + lam * x + mu * (A.T @ r))
    return g, r - A @ x, 1 if mu else 1.5, -(g @ x + x @ (H @ x) / 2)


@pytest.mark.parametrize(  # the optima are IPOPT's, from 30 starts
    ("problem", "methods", "decrease", "s", "multipliers", "dual_bound"),
    [
        (CONVEX, EXACT, 6.006980720988, [0.9189218454, 0.1618182954, -0.359718614],
         [2.478407091, 1.594162677], None),
        (NO_GAP, EXACT, 2.26, [-0.6, 0.8], [2.218181818, 0.9454545455], None),
        (GAP, ["auto"], 2.362337844714, [0.2835964932, 0.9589437048],
         [1.587005659, 0.3848172593], 2.43153636),
        (GAP_ONE_ACTIVE, ["auto"], 0.0, [2, 0], [1, 0], 0.5),
    ],
)  # fmt: skip
def test_known_optima(problem, methods, decrease, s, multipliers, dual_bound):
    for method in methods:
        step = solve_cdt(*problem, method)
        assert step.decrease == pytest.approx(decrease, abs=1e-7)
        assert_allclose(step.s, s, atol=1e-6)
        assert_allclose([step.multiplier, step.residual_multiplier], multipliers, atol=1e-6)
        assert step.decrease + step.error_bound == pytest.approx(dual_bound or decrease, abs=1e-6)
        assert step.exit == ("hard-case" if dual_bound else "boundary")


@given(
    st.integers(0, 10**6), st.integers(2, 9), st.integers(2, 9), st.sampled_from([0, 0.6]),
    st.sampled_from([0, 2.0]), st.integers(-40, 40),
)  # fmt: skip
def test_planted_solution_in_any_units(seed, n, m, lam, mu, exponent):
    rng, scale, radius = np.random.default_rng(seed), 10.0**exponent, 10.0 ** (exponent % 25 - 12)
    B, A, weight = rng.normal(size=(n, n)), rng.normal(size=(m, n)), 10 ** rng.uniform(-9, 9)
    H = B @ B.T / n + 0.01 * np.eye(n)
    g, c, xi, best = plant(rng, H, A, lam, mu)
    constraints = radius, weight * A / radius, weight * c, weight * xi
    for method in EXACT:
        step = solve_cdt(scale * H / radius**2, scale * g / radius, *constraints, method, tol=1e-10)
        assert_feasible(step, *constraints)
        assert step.decrease / scale == pytest.approx(best, rel=1e-9, abs=1e-12)
        assert step.multiplier * radius**2 / scale == pytest.approx(lam, abs=1e-3)
        assert step.residual_multiplier * weight**2 / scale == pytest.approx(mu, abs=1e-3)


@given(st.integers(0, 10**6))
def test_no_point_of_either_boundary_beats_auto_in_the_plane(seed):
    rng = np.random.default_rng(seed)
    B, A, g = rng.normal(size=(2, 2)), rng.normal(size=(2, 2)), rng.normal(size=2)
    H, c, xi = -3 * B @ B.T, A @ rng.uniform(-0.6, 0.6, 2), rng.uniform(0.3, 1.2)
    angles = np.linspace(0, 2 * np.pi, 20_000)
    circle = np.array([np.cos(angles), np.sin(angles)])
    points = np.hstack([circle, np.linalg.solve(A, xi * circle - c[:, None])]).T
    points = points[(norm(points, axis=1) <= 1 + 1e-12) & (norm(points @ A.T + c, axis=1) <= xi + 1e-12)]
    step = solve_cdt(H, g, 1, A, c, xi)
    assert_feasible(step, 1, A, c, xi)
    assert step.decrease >= max(-points @ g - (points @ H * points).sum(axis=1) / 2) - 1e-7


@pytest.mark.parametrize("n", [30, 600])
def test_duality_gap_hidden_among_many_variables(n):
    H, g, radius, A, c, xi = GAP
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    step = solve_cdt(
        Q.T * np.r_[np.diag(H), np.linspace(1, 5, n - 2)] @ Q, g @ Q[:2], radius, A @ Q[:2], c, xi
    )
    assert step.decrease == pytest.approx(2.362337844714, rel=1e-8)


@pytest.mark.parametrize("method", ["dual-newton", "elimination"])
def test_dual_methods_own_up_to_a_gap(method):
    step = solve_cdt(*GAP, method)
    assert_feasible(step, *GAP[2:])
    assert step.exit in ("breakdown", "limit") and step.decrease + step.error_bound > 2.4315


@pytest.mark.parametrize("xi", [0, 1e-30, 1e-12, 1e-8])
@pytest.mark.parametrize("method", ["auto", "elimination"])
def test_equations_leave_a_hard_case_in_their_null_space(method, xi):
    step = solve_cdt(np.diag([1.0, -2, 3]), [1, 0, 0], 1, [[1, 0, 0], [2, 0, 0]], [-0.6, -1.2], xi, method)
    assert_allclose(abs(step.s), [0.6, 0.8, 0], atol=1e-7)
    assert step.multiplier == pytest.approx(2)
    assert (step.residual_multiplier == np.inf) == (xi < 1e-10)


def test_sets_that_touch_leave_one_point():
    assert_allclose(solve_cdt(np.eye(2), [1, 1], 1, np.eye(2), [-3, 0], 2).s, [1, 0], atol=1e-7)


@pytest.mark.parametrize("method", [*EXACT, "truncated-cg"])
def test_no_rows(method):
    assert_allclose(solve_cdt(np.eye(2), [3, 4], 1, np.zeros((0, 2)), [], 0, method).s, [-0.6, -0.8])


@pytest.mark.parametrize(("method", "diagonal"), [*((method, 2.0) for method in EXACT), ("auto", 1.2)])
def test_large_problem_takes_few_products(method, diagonal):
    rng, n = np.random.default_rng(0), 10_000
    H = sparse.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    A, calls = rng.normal(size=(5, n)) / 100, []
    g, c, xi, best = plant(rng, H, A, 1.0, 2.0)
    step = solve_cdt(lambda v: calls.append(1) or H @ v, g, 1, A, c, xi, method)
    assert_feasible(step, 1, A, c, xi)
    assert step.decrease == pytest.approx(best, rel=1e-8)
    assert step.products == len(calls) < 600


@pytest.mark.parametrize(
    ("H", "radius", "xi", "s", "exit"),
    [
        (np.diag([1.0, 4]), 9, 9, [2, 0.5], "interior"),
        (np.eye(2), 1, 9, [0.5**0.5] * 2, "boundary"),
        (np.eye(2), 9, 1, [1, 1], "boundary"),
        (-np.eye(2), 9, 3, [3, 3], "negative-curvature"),
    ],
)
def test_truncated_cg_stops_at_the_first_boundary(H, radius, xi, s, exit):
    step = solve_cdt(H, [-2, -2], radius, [[1, 0]], [0], xi, "truncated-cg")
    assert_allclose(step.s, s)
    assert step.exit == exit
    assert step.decrease == pytest.approx(2 * sum(s) - s @ H @ s / 2)


@pytest.mark.parametrize("n", [10, 5000])
def test_truncated_cg_finds_its_own_start(n):
    A, c, g = sparse.eye_array(n, format="csr")[::2], np.ones(n // 2) / np.sqrt(n / 2), np.ones(n)
    step = solve_cdt(sparse.eye_array(n), g, 1, A, c, 0.2, "truncated-cg")
    assert_feasible(step, 1, A, c, 0.2)
    assert step.exit == "boundary"


@pytest.mark.parametrize("maxiter", [0, 1, 2])
@pytest.mark.parametrize("method", EXACT)
def test_limit_returns_a_feasible_point_with_a_true_bound(method, maxiter):
    step = solve_cdt(*CONVEX, method, maxiter=maxiter)
    assert_feasible(step, *CONVEX[2:])
    assert step.exit == "limit" and step.iterations == maxiter
    assert 0 <= step.decrease < 6.006980720988 < step.decrease + step.error_bound


def test_truncated_cg_at_its_limit_gives_the_cauchy_point():
    step = solve_cdt(np.diag([1.0, 3]), [-2, -2], 9, [[1, 0]], [0], 9, "truncated-cg", maxiter=1)
    assert_allclose(step.s, [1, 1])
    assert step.exit == "limit"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"H": [[1, 1], [0, 1]]}, "H must be symmetric"),
        ({"H": np.diag(np.arange(8) == 7, 1).dot, "g": np.ones(9), "A": np.ones(9)}, "H must be symmetric"),
        ({"A": [[1, 0, 0]]}, "A must have 2 columns"),
        ({"c": [0, 0]}, "c must have one entry"),
        ({"c": [np.nan]}, "c must be finite"),
        ({"radius": -1}, "radius must be a positive"),
        ({"xi": -1}, "xi must be"),
        ({"xi": np.nan}, "xi must be"),
        ({"method": "dual_newton"}, "Did you mean 'dual-newton'"),
        ({"tolerance": 1e-3}, "Unknown option"),
        ({"xi": 0, "method": "truncated-cg"}, "no interior"),
        *(
            ({"c": [3], "method": method}, "empty.*at least 2, but xi is 1")
            for method in (*EXACT, "truncated-cg")
        ),
        ({"A": [[1, 0], [1, 0]], "c": [1, -1]}, "empty.*at least 1.414"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        solve_cdt(**{"H": np.eye(2), "g": [1, 1], "radius": 1, "A": [[1, 0]], "c": [0.5], "xi": 1} | change)
