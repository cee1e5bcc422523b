"""`success` means a minimizer: saddles, inflections and plateaus are left or named, and families accepted."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from functions import EXACT, METHODS, START, assert_solved, banana, bowl, rough, untraceable
from scipy.optimize import rosen, rosen_der, rosen_hess

from trustopt import least_squares, minimize

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
TOLERANCES = pytest.mark.parametrize("tol", [None, 1e-8])
SOURCES = pytest.mark.parametrize("wrap", [lambda f: f, untraceable], ids=["autograd", "differences"])


@pytest.mark.parametrize("method", METHODS)
def test_every_method_leaves_a_saddle(method):
    result = minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 4) ** 2, [0.0, 0.0], method=method)
    assert_solved(result, [0, 2], 1e-5, abs)


@TOLERANCES
@pytest.mark.parametrize("n", [3, 80, 3000])
def test_a_maximum_is_left(n, tol):
    assert_solved(minimize(lambda x: anp.sum(anp.cos(x)), np.zeros(n), tol=tol), -np.ones(n), view=np.cos)


@TOLERANCES
@pytest.mark.parametrize("n", [5, 300, 5000])
@pytest.mark.parametrize("coupled", [False, True])
def test_one_weak_negative_direction_is_found_among_many(n, coupled, tol):
    d = np.linspace(1, 100, n)
    d[n // 3] = -0.05
    x0 = np.where(d > 0, 1.0, 0.0)  # The gradient never has a part along the bad direction.
    result = minimize(lambda x: anp.sum(d * x**2 / 2 + x**4 / 4) + coupled * anp.mean(x**2) ** 4, x0, tol=tol)
    assert_solved(result, np.sqrt(0.05) * (d < 0), 1e-4, abs)


@TOLERANCES
def test_a_weak_saddle_of_a_sparse_hessian_is_found(tol):
    n = 2000  # The chain's least eigenvalue is (π/n)², far below any that a short Lanczos run resolves.

    def chain(x):
        return anp.sum(anp.diff(x) ** 2) + x[0] ** 2 + x[-1] ** 2 + anp.sum(x**4 - 1e-4 * x**2)

    result = minimize(chain, np.zeros(n), tol=tol)
    assert result.success
    assert result.fun < -1e-6


@TOLERANCES
@SOURCES
@pytest.mark.parametrize("x0", [0.0, 1e-3, 0.7, 50.0])
def test_an_inflection_is_passed(x0, wrap, tol):
    assert_solved(minimize(wrap(lambda x: 4 * x[0] ** 3 + 3 * x[0] ** 4), [x0], tol=tol), [-1])


def test_a_saddle_of_third_order_is_left():
    result = minimize(lambda x: x[0] * x[1] * x[2] + anp.sum(x**4) / 4, np.zeros(3))
    assert_solved(result, np.ones(3), view=abs)


@TOLERANCES
@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda x: x[0] - x[1], [0.0, 0.0]),
        (lambda x: x[0] ** 2 - x[1] ** 2, [1.0, 0.0]),
        (lambda x: -anp.exp(x[0]), [0.0]),
        (lambda x: x[0] ** 3, [1.0]),
        (lambda x: anp.sum(x[1:] ** 2) - x[0], np.ones(200)),
    ],
)
def test_unbounded(fun, x0, tol):
    result = minimize(fun, x0, tol=tol)
    assert (result.status, result.success) == (6, False)
    assert "Unbounded" in result.message
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize("n", [2, 200])
def test_an_f_in_huge_units_that_starts_at_0_is_not_called_unbounded(n):
    target = np.linspace(1, 2, n)
    result = minimize(lambda x: 1e100 * anp.sum(x**2 - 2 * target * x), np.zeros(n))
    assert_solved(result, target, 1e-6, abs)


T = np.linspace(1, 10, 12)
SIGNS = np.array([-1.0, -1, 1, 1])


@TOLERANCES
@SOURCES
@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda x: anp.exp(-x[0]), [0.0]),
        (lambda x: 5 + anp.exp(-x[0]) + (x[1] - 1) ** 2, [0.0, 3.0]),
        (lambda x: -anp.log(x[0]), [1.0]),
        (lambda x: 1 / (1 + x[0] ** 2), [1.0]),
        (lambda x: anp.sum(anp.logaddexp(0, -SIGNS * (x[0] + x[1] * np.arange(4)))), [0.0, 0.0]),
        (lambda x: anp.sum((x[0] * (1 - anp.exp(-x[1] * T)) - 3 + 0.01 * T) ** 2), [1.0, 2.0]),
    ],
    ids=["tail", "one dead variable", "logarithm", "power law", "separable classes", "saturated fit"],
)
def test_no_success_where_the_infimum_is_not_attained(fun, x0, wrap, tol):
    result = minimize(wrap(fun), x0, tol=tol)
    assert not result.success, result
    assert result.fun < fun(np.array(x0))


@SOURCES
def test_a_start_on_a_plateau_finds_the_way_back(wrap):
    y = 3 * (1 - np.exp(-0.4 * T))
    result = minimize(wrap(lambda x: anp.sum((x[0] * (1 - anp.exp(-x[1] * T)) - y) ** 2)), [1.0, 900.0])
    assert_solved(result, [3, 0.4])


A = np.diag([1.0, 2.0, 5.0])
TABLE = np.outer(np.arange(1.0, 41), np.linspace(1, 2, 30)) + np.cos(np.arange(1200.0)).reshape(40, 30)
LEFT_OVER = np.sum(np.linalg.svd(TABLE, compute_uv=False)[1:] ** 2)


@pytest.mark.parametrize(("wrap", "tol"), [(lambda f: f, None), (lambda f: f, 1e-8), (untraceable, None)])
@pytest.mark.parametrize(
    ("fun", "x0", "least"),
    [
        (lambda x: 7.0, [1.0, 2.0], 7),
        (lambda x: (x[0] + 2 * x[1] - 5) ** 2 + 1, [0.0, 0.0, 1.0], 1),
        (lambda x: (x[0] * x[1] - 3) ** 2, [1.0, 1.0], 0),
        (lambda x: (x[0] * x[1]) ** 2, [1.0, 0.3], 0),
        (lambda x: (anp.sum(x**2) - 1) ** 2 + 2, [2.0, 0.5, -1.0], 2),
        (lambda x: anp.dot(x, anp.dot(A, x)) / anp.dot(x, x), [1.0, 1.0, 1.0], 1),
        (
            lambda x: anp.log(anp.sum(anp.exp(x))) - anp.dot(np.array([0.25, 0.25, 0.5]), x),
            [0.0, 1.0, 0.0],
            1.5 * np.log(2),
        ),
        (lambda x: anp.sum((x - 1) ** 4), [3.0, -2.0], 0),
        (lambda x: anp.sum(x**6) + 1, [3.0, -2.0], 1),
        (lambda x: x[0] ** 2 - 2 * x[0] + 1 + x[1] ** 2 - 2e3 * x[1] + 1e6, [0.3, 0.3], 0),
    ],
    ids=[
        "constant",
        "line",
        "hyperbola",
        "axes",
        "sphere",
        "ray",
        "softmax",
        "quartic",
        "sextic",
        "cancelling",
    ],
)
def test_singular_minimizers_and_families_succeed(fun, x0, least, wrap, tol):
    result = minimize(wrap(fun), x0, tol=tol)
    assert result.success, result
    assert result.fun == pytest.approx(least, abs=1e-9)


@TOLERANCES
def test_a_large_family_succeeds(tol):
    result = minimize(lambda x: anp.sum((anp.outer(x[:40], x[40:]) - TABLE) ** 2), np.zeros(70), tol=tol)
    assert result.success, result
    assert result.fun == pytest.approx(LEFT_OVER, abs=1e-12 * np.sum(TABLE**2))  # rtol² of f's fall.


@TOLERANCES
@pytest.mark.parametrize("power", [2, 3])
def test_the_flat_bottom_of_a_hinge_succeeds(power, tol):
    result = minimize(lambda x: anp.maximum(x[0] - 1, 0) ** power + (x[1] - 2) ** 2, [4.0, 0.0], tol=tol)
    assert result.success, result
    assert result.fun < 1e-12


@pytest.mark.parametrize("far", [1e3, 1e9, 1e15])
def test_a_distant_start_does_not_blur_the_answer(far):
    assert_solved(minimize(bowl, [far, -far]), [1, 1])


@SOURCES
def test_a_narrow_feature_far_from_the_origin(wrap):
    result = minimize(wrap(lambda x: anp.sqrt(1 + (x[0] - 1.7e9) ** 2)), [1.7e9 + 30])
    assert_solved(result, [0], 1e-3, lambda x: x - 1.7e9)


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_a_variable_that_shrinks_by_twenty_orders_still_counts(method):
    t = np.linspace(9, 10, 8)
    y = 1e-20 * np.exp(5 * t)
    result = minimize(lambda x: anp.sum((x[0] * anp.exp(x[1] * t) - y) ** 2), [1.0, 0.3], method=method)
    assert result.success or method != "auto"
    assert not result.success or np.allclose(result.x, [1e-20, 5], rtol=1e-4, atol=0)


def test_a_circle_that_straightens_without_end_is_no_fit():
    t = np.linspace(-1, 1, 9)
    y = 0.05 * np.array([1, -1, -1, 1, 0, -1, 1, 1, -1])  # Odd in t, so that no circle beats the line.

    def fun(p):
        return anp.sum((anp.sqrt((t - p[0]) ** 2 + (y - p[1]) ** 2) - p[2]) ** 2)

    result = minimize(fun, [0.0, 30.0, 30.0])
    assert not result.success or result.x[2] < 1e3, result


def test_a_linear_fall_hidden_among_ripples_is_unbounded():
    result = minimize(
        lambda x: anp.sum(x) + anp.sum(anp.cos(2 * x[1:-1] - x[0] - x[-1])) / 2, np.arange(60.0) / 60
    )
    assert not result.success, result


@pytest.mark.parametrize("n", [5, 40, 200])
def test_a_rayleigh_quotient_does_not_slide_to_the_origin(n):
    B = np.random.default_rng(0).normal(size=(n, n))
    B = B + B.T
    result = minimize(lambda x: anp.dot(x, anp.dot(B, x)) / anp.dot(x, x), np.ones(n))
    assert result.success, result
    assert result.fun == pytest.approx(np.linalg.eigvalsh(B)[0], rel=1e-12)
    assert np.linalg.norm(result.x) > 1e-2


def test_an_exponential_that_turns_into_a_line_is_no_fit():
    y = 1 + T + 0.1 * np.cos(3 * T)
    y -= np.polyfit(T, y, 2)[0] * T**2  # With no curvature left, the best exponential is the limit, a line.
    for solve in least_squares, lambda r, x0: minimize(lambda p: anp.sum(r(p) ** 2), x0):
        result = solve(lambda p: p[0] + p[1] * anp.exp(p[2] * T) - y, [-5.0, 6.0, 0.1])
        assert not result.success, result


@pytest.mark.parametrize("groups", [10, 60, 150])
def test_a_group_with_no_events_has_no_estimate(groups):
    rng = np.random.default_rng(groups)
    group, z = np.arange(20 * groups) % groups, rng.normal(size=20 * groups)
    counts = rng.integers(0, 2, group.size) * (group != 3)

    def poisson(b):
        return anp.sum(anp.exp(eta := b[group] + b[-1] * z) - counts * eta)

    result = minimize(poisson, np.zeros(groups + 1))
    assert result.status == 9, result
    assert "x[3]" in result.message


def test_a_variance_that_collapses_is_no_success():
    assert not minimize(lambda p: anp.log(p[1] ** 2) + (p[0] - 3) ** 2 / p[1] ** 2, [1.0, 1.0]).success


def test_rtol_sets_the_accuracy():
    fun = lambda x: anp.sum(anp.abs(x - 2) ** 2.5 + (x - 2) ** 4)  # noqa: E731
    loose, tight = (minimize(fun, [3.0, 7.0], method="steihaug", options={"rtol": r}) for r in (1e-2, 1e-9))
    assert_solved(tight, [2, 2], 2e-9)
    assert_solved(loose, [2, 2], 2e-2)
    assert loose.nit < tight.nit


def test_a_gtol_below_rounding_ends_at_the_floor_and_says_so():
    result = minimize(lambda x: anp.sum(anp.exp(x) - np.pi * np.arange(1, 9) * x), np.ones(8), tol=1e-30)
    assert_solved(result, np.log(np.pi * np.arange(1, 9)), 1e-14)
    assert "above gtol" in result.message


@pytest.mark.parametrize("method", ["auto", "trust-ncg"])
@pytest.mark.parametrize(
    "jac",
    [
        lambda x: -rosen_der(x),
        lambda x: rosen_der(x) + 0.01,
        lambda x: rosen_der(x) + np.array([0, 1e-3]),
        lambda x: rosen_der(x)[::-1],
        lambda x: 0 * x,
        lambda x: rosen_der(x) * [1, -1],
    ],
    ids=["sign", "offset", "small offset", "order", "zero", "one sign"],
)
def test_a_wrong_gradient_is_named(jac, method):
    result = minimize(rosen, START, jac=jac, hess=rosen_hess, method=method)
    assert result.status == 8, result
    assert result.fun <= rosen(START)


def test_a_gradient_that_is_wrong_only_in_a_variable_that_never_moved_is_named():
    result = minimize(lambda x: (x[0] - 3) ** 2 + (x[1] - 1) ** 2, [0.0, 0.0], jac=lambda x: 2 * (x - [3, 0]))
    assert result.status == 8


def test_checking_a_right_gradient_costs_few_evaluations():
    result = minimize(rosen, START, **EXACT)
    assert result.success
    assert result.nfev <= result.nit + 2


@pytest.mark.parametrize("factor", [1e20, -1.0, 0.0])
def test_a_wrong_hessian_gives_no_false_success(factor):
    result = minimize(
        rosen, START, jac=rosen_der, hess=lambda x: factor * rosen_hess(x), options={"maxiter": 300}
    )
    assert not result.success or np.allclose(result.x, 1, atol=1e-4)


def test_a_kink_stalls_after_solving_for_the_smooth_variables():
    result = minimize(lambda x: anp.abs(x[0] - 0.3) + (x[1] + 2) ** 2, [2.0, 1.0])
    assert result.status in (0, 2)
    np.testing.assert_allclose(result.x, [0.3, -2], atol=1e-3)


def test_the_edge_of_the_domain_is_no_minimizer():
    result = minimize(lambda x: (x[0] + 1) ** 2 if x[0] > 1 else np.inf, [3.0])
    assert result.status == 2
    assert result.x[0] == pytest.approx(1)


def test_noise_in_f_ends_the_run_soon_and_near_the_minimizer():
    result = minimize(lambda x: rosen(x) + 1e-7 * rough(x), START, **EXACT)
    assert result.status != 8
    assert result.nfev < 200
    np.testing.assert_allclose(result.x, 1, atol=1e-2)


def test_a_named_method_with_gtol_stops_on_the_gradient_alone():
    result = minimize(banana, START, method="trust-ncg", tol=1e-3)
    assert result.success
    assert np.linalg.norm(autograd.grad(banana)(result.x)) <= 1e-3 < result.history[-2]["gnorm"]
