"""Large problems with bounds: the matrix-free step, and the work of whole runs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from trustopt import Bounds, Hessian, iterate, minimize
from trustopt._core import Exit, Quadratic, Scaled
from trustopt._core.box import Box
from trustopt._linalg.box_bfgs import PAIRS, BoxBFGS
from trustopt._linalg.face import OnFace, fitted_to
from trustopt.steps.auto.krylov import Effort, TruncatedCG
from trustopt.steps.auto.projected_bfgs import projected_bfgs

SEEDS = st.integers(0, 10**6)


def random_box(rng, n):
    """It holds 0, and has sides that are infinite, that touch 0, and that are equal."""
    return Box(-rng.choice([0, 0.1, 1, np.inf], n), rng.choice([0, 0.2, 1, np.inf], n))


def step_for(A, g, box, radius, scale, rtol=1e-9, guess=None):
    model = Quadratic(g, Hessian.of(A), Scaled(scale), rtol)
    return projected_bfgs(model, box, radius, TruncatedCG(1000, Effort()), guess)


@given(seed=SEEDS, pairs=st.integers(1, 3 * PAIRS))
def test_the_move_on_a_face_is_that_of_the_textbooks_bfgs_matrix(seed, pairs):
    rng, n = np.random.default_rng(seed), 30
    root = rng.normal(size=(2 * n, n)) / n**0.5
    B, kept = BoxBFGS(np.ones(n, bool)), []
    for _ in range(pairs):
        B.set_face(rng.random(n) < 0.7)
        s = B.on_face(rng.normal(size=n))
        kept.append((s, y := root.T @ (root @ s)))
        B.append(s, y, s @ y)
    dense = np.eye(n) * (s @ y) / (s @ s)
    for s, y in kept[-PAIRS:]:
        dense += np.outer(y, y) / (s @ y) - np.outer(dense @ s, dense @ s) / (s @ dense @ s)
    B.set_face(free := rng.random(n) < 0.7)
    g, expected = B.on_face(rng.normal(size=n)), np.zeros(n)
    expected[free] = -np.linalg.solve(dense[np.ix_(free, free)], g[free])
    point, is_blocked = B.move(np.zeros(n), g, Box(np.full(n, -np.inf), np.full(n, np.inf)))
    assert not is_blocked
    np.testing.assert_allclose(point, expected, atol=1e-9)


@given(seed=SEEDS, unit_of_f=st.sampled_from([1e-100, 1.0, 1e100]), has_guess=st.booleans())
def test_a_convex_step_agrees_with_bvls_in_any_units(seed, unit_of_f, has_guess):
    rng, n = np.random.default_rng(seed), 40
    J, b, box = rng.normal(size=(3 * n, n)), 5 * rng.normal(size=3 * n), random_box(rng, n)
    best, units = np.zeros(n), 10.0 ** rng.integers(-6, 7, n)
    sides = box.lower[box.movable], box.upper[box.movable]
    best[box.movable] = optimize.lsq_linear(J[:, box.movable], b, sides, "bvls", tol=1e-14).x
    J, box = J / units, Box(box.lower * units, box.upper * units)
    guess = box.project(rng.normal(size=n) * units) if has_guess else None
    step = step_for(unit_of_f * J.T @ J, -unit_of_f * J.T @ b, box, 1e3, units, guess=guess)
    np.testing.assert_allclose(step.s / units, best, atol=1e-7)


@given(seed=SEEDS, radius=st.sampled_from([1e-3, 0.3, 3.0, 30.0]), shift=st.sampled_from([-9, 0, 30]))
def test_any_step_keeps_to_the_box_and_the_region_and_reports_its_decrease(seed, radius, shift):
    rng, n = np.random.default_rng(seed), 40
    A, g, box = rng.normal(size=(n, n)), rng.normal(size=n), random_box(rng, n)
    A, scale = A + A.T + shift * np.eye(n), rng.uniform(0.5, 2, n)
    step = step_for(A, g, box, radius, scale, rtol=0.01)
    assert box.contains(step.s)
    assert step.norm == pytest.approx(np.linalg.norm(step.s / scale)) and step.norm <= radius * (1 + 1e-9)
    assert 0 < step.decrease == pytest.approx(-(g + A @ step.s / 2) @ step.s)
    if step.exit == Exit.INTERIOR:
        assert not np.any((box.sides(step.s) != 0) & (step.s != 0))


@pytest.mark.parametrize(("entry", "slope", "radius"), [(np.nan, 1, 1.0), (1.0, 0, 1.0), (-1.0, 1, 0.0)])
def test_a_breakdown_leaves_the_step_to_others(entry, slope, radius):
    box = Box(np.full(3, -1.0), np.ones(3))
    with np.errstate(all="ignore"):
        assert step_for(entry * np.eye(3), slope * np.ones(3), box, radius, np.ones(3)) is None


def test_a_preconditioner_from_another_face_leaves_the_held_variables_to_themselves():
    held, A = np.array([True, False, False]), np.eye(3) + 1
    solve = fitted_to(OnFace(Hessian.of(A), held, np.full(3, 4.0)), lambda r: np.linalg.solve(A, r))
    np.testing.assert_array_equal(solve(np.array([2.0, 0, 0])), [0.5, 0, 0])
    assert solve(np.array([0, 1.0, 1.0]))[0] == 0


@pytest.mark.parametrize("penalty", [1.0, 1e3])
def test_a_stiff_penalty_on_the_sum_takes_few_products(penalty):
    """Each x is a clipped function of one multiplier, which a root finder gives."""
    rng, n = np.random.default_rng(1), 5000
    wanted, weights = rng.normal(size=n), rng.uniform(0.5, 2, n)

    def best_for(multiplier):
        return np.clip(wanted - multiplier / weights, 0, 1)

    multiplier = optimize.brentq(lambda m: penalty * (best_for(m).sum() - n / 10) - m, -9, 9, xtol=1e-14)
    result = minimize(
        lambda x: np.sum(weights * (x - wanted) ** 2) + penalty * (np.sum(x) - n / 10) ** 2,
        np.full(n, 0.5),
        bounds=Bounds(0, 1),
    )
    assert result.success and result.nhev < 200
    np.testing.assert_allclose(result.x, best_for(multiplier), atol=1e-6)


def test_the_diagonal_of_a_quadratic_form_in_some_of_the_variables_is_exact():
    rng = np.random.default_rng(2)
    Q, chosen = rng.normal(size=(70, 70)), rng.permutation(100)[:70]
    state = next(iterate(lambda x: np.sin(x[30:]) @ (Q @ x[chosen]) + np.sum(x**4), rng.normal(size=100)))
    H = state.point.H
    np.testing.assert_allclose(H.terms.diagonal(), [(H @ e) @ e for e in np.eye(100)], atol=1e-12)


@pytest.mark.parametrize("has_jac", [False, True])
@pytest.mark.parametrize("side", [1, -1])
def test_many_bounds_on_which_f_is_undefined_are_learned_together(has_jac, side):
    """Half of the variables have an entropy, and the others end on plain bounds or beside them."""
    rng, half = np.random.default_rng(4), 400
    prices, wanted = rng.normal(0, 2, half), rng.normal(size=half)

    def fun(x):
        p, q = side * x[:half], side * x[half:]
        return np.sum(p * (np.log(p) - 1 + prices)) + np.sum((q - wanted) ** 2)

    def jac(x):
        return side * np.append(np.log(side * x[:half]) + prices, 2 * (side * x[half:] - wanted))

    bounds = Bounds(*sorted([0, side * np.inf]))
    result = minimize(fun, np.full(2 * half, float(side)), jac=jac if has_jac else None, bounds=bounds)
    assert result.success and result.nit < (300 if has_jac else 40)
    np.testing.assert_allclose(side * result.x, np.append(np.exp(-prices), wanted.clip(0)), 1e-4, 1e-4)
    np.testing.assert_array_equal(result.active_mask[half:], -side * (wanted < 0))
