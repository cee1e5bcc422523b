"""The routes that `auto` takes on large problems, and what its final check then finds."""

import gc
import weakref
from dataclasses import replace

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression

from trustopt import Hessian, Quadratic, iterate, minimize, step_solver
from trustopt._linalg.reusable import Jacobi, Preconditioner
from trustopt._solve.presets import AUTO
from trustopt.steps.auto import choice, routes
from trustopt.steps.auto.choice import StepSelector
from trustopt.steps.auto.damped import Damped
from trustopt.steps.auto.krylov import Effort, TruncatedCG

RNG = np.random.default_rng(0)
SIDE = 75
NOISY = (np.add.outer(*2 * [np.arange(SIDE)]) > SIDE) + RNG.normal(0, 0.2, (SIDE, SIDE))
DATA = RNG.normal(size=(6000, 100)) @ (np.eye(100) + RNG.normal(0, 0.2, (100, 100))) + 1
LABELS = np.eye(4)[np.argmax(DATA @ RNG.normal(0, 0.05, (100, 4)) + RNG.gumbel(size=(6000, 4)), axis=1)]


def membrane(x):
    u = anp.pad(x.reshape(SIDE, SIDE), 1, mode="constant")
    return anp.sum(anp.diff(u, axis=0) ** 2) + anp.sum(anp.diff(u, axis=1) ** 2) + anp.sum(anp.exp(-x)) / 500


def total_variation(x):
    u = x.reshape(SIDE, SIDE)
    slopes = anp.diff(u, axis=0)[:, 1:] ** 2 + anp.diff(u, axis=1)[1:] ** 2
    return anp.sum((u - NOISY) ** 2) + anp.sum(anp.sqrt(slopes + 1e-5)) / 2


def softmax(x):
    scores = anp.dot(DATA, x.reshape(100, 4))
    return anp.sum(anp.log(anp.sum(anp.exp(scores), axis=1))) - anp.sum(LABELS * scores) + x @ x / 2


def solved(fun, x0, **arguments):
    result = minimize(fun, x0, **arguments)
    assert result.success, result
    gradient = autograd.grad(fun)
    assert np.linalg.norm(gradient(result.x)) < 1e-5 * np.linalg.norm(gradient(x0))
    return result


def products(result):
    return sum(row["products"] for row in result.history)


def test_a_sample_of_the_rows_preconditions_a_regression():
    result = solved(softmax, np.zeros(400))
    assert "a sample of the rows" in result.method
    assert products(result) < products(solved(softmax, np.zeros(400), method="steihaug")) / 3


def test_multigrid_is_named_where_it_runs():
    side = 200
    shuffled = np.random.default_rng(0).permutation(side**2)

    def film(x):
        u = anp.pad(x.reshape(side, side), 1, mode="constant")
        return sum(anp.sum(anp.diff(u, axis=k) ** 2) for k in (0, 1)) + anp.sum(anp.exp(-x)) / 5000

    on_the_grid, on_a_graph = (minimize(f, np.zeros(side**2)) for f in (film, lambda x: film(x[shuffled])))
    assert "multigrid on its grid" in on_the_grid.method and "algebraic multigrid" in on_a_graph.method
    assert on_a_graph.x[shuffled] == pytest.approx(on_the_grid.x, abs=1e-5)


def test_a_route_that_proves_slow_is_left(monkeypatch):
    """This preconditioner promises much, and makes CG slower."""
    builds, weights = [], 10 ** np.random.default_rng(1).uniform(0, 4, SIDE**2)
    useless = Preconditioner("nothing", lambda H, _: builds.append(H) or Jacobi(weights), 2000.0, 1500.0, 1)
    monkeypatch.setattr(routes, "by_grid_multigrid", lambda H: useless)
    monkeypatch.setattr(routes, "by_multigrid", lambda pattern: None)
    monkeypatch.setattr(choice, "factored_routes", lambda H, prices: [])
    solver = StepSelector()
    names = [solver.name for _ in iterate(membrane, np.zeros(SIDE**2), method=solver)]
    assert any("then CG preconditioned by nothing" in name for name in names)
    assert any("nothing cost more than it saved" in name for name in names)
    assert len(builds) < len(names) / 2


def test_a_reused_solver_lets_its_runs_go():
    solver = step_solver("auto")
    *_, last = iterate(membrane, np.zeros(SIDE**2), method=solver)
    run = weakref.ref(last.model.factorizer)
    del _, last
    gc.collect()
    assert run() is None


@pytest.mark.parametrize("lower", [-np.inf, 0.0])
def test_increments_under_a_running_sum(lower):
    """With bounds this is an isotonic regression, and without them the sums meet the data."""
    y = np.sqrt(np.arange(1500.0)) + 5 + np.random.default_rng(2).normal(0, 0.5, 1500)
    result = minimize(lambda d: np.sum((np.cumsum(d) - y) ** 2), np.ones(1500), bounds=(lower, np.inf))
    assert result.success and result.nit < 40
    assert np.cumsum(result.x) == pytest.approx(y if lower else isotonic_regression(y).x, abs=1e-4)


def test_every_costly_solve_gives_a_direction():
    """With three distinct eigenvalues, three directions reach Newton's step. Two would meet the tolerance."""
    diagonal, solves = np.array([1.0, 2.0, 3.0]), []
    model = Quadratic(np.ones(3), Hessian.of(np.diag(diagonal)), rtol=0.05)
    step = TruncatedCG(9, Effort(), lambda r: solves.append(r) or r.copy(), solve_work=1e3)(model)(10.0)
    assert len(solves) == 3
    assert step.s == pytest.approx(-1 / diagonal)
    assert step.decrease == pytest.approx(np.sum(1 / diagonal) / 2)


def test_a_preconditioned_step_gains_a_share_of_the_cauchy_decrease():
    model = Quadratic(np.array([1.0, 1e-6]), Hessian.of(np.diag([1.0, 1e-20])))
    step = TruncatedCG(9, Effort(), Jacobi(np.array([1.0, 1e-20])))(model)(1.0)
    assert step.decrease > 0.2 * 0.5


def test_damping_shortens_total_variation():
    damped, plain = (
        solved(total_variation, NOISY.ravel(), method=replace(AUTO, solver=lambda _, s=solver: s))
        for solver in (Damped(StepSelector()), StepSelector())
    )
    assert damped.fun == pytest.approx(plain.fun, rel=1e-10)
    assert damped.nit < 0.7 * plain.nit


def test_damping_settles_near_the_least_share_that_suits():
    """Steps are poor below a share of 0.2. Fixed factors of 3 and 4 would overshoot it fourfold."""
    damping, shares = Damped(StepSelector()), []
    for _ in range(40):
        damping._increase() if damping.fraction < 0.2 else damping._decrease()
        shares.append(damping.fraction)
    assert min(shares[10:]) > 0.05 and max(shares[10:]) < 0.5


def test_damping_fades_so_that_a_robust_regression_ends_as_newton_does():
    rng = np.random.default_rng(3)
    data = rng.normal(size=(4000, 55))
    y = data @ rng.normal(size=55) + rng.standard_t(2, 4000)
    assert solved(lambda w: anp.sum(anp.log1p((y - anp.dot(data, w)) ** 2 / 4)), np.zeros(55)).nit < 20


@pytest.mark.parametrize(("fun", "x0"), [(total_variation, NOISY.ravel()), (softmax, np.zeros(400))])
def test_watching_changes_nothing(fun, x0):
    def values(watch):
        return [(watch and state.model.H.matrix() is None, state.f) for state in iterate(fun, x0)]

    assert values(True) == values(False)


@pytest.mark.parametrize("with_multigrid", [False, True])
def test_a_saddle_beside_a_mesh_is_left(with_multigrid, monkeypatch):
    """The two last variables stay at their saddle throughout, where H's diagonal is positive."""
    if not with_multigrid:
        monkeypatch.setattr(routes, "by_multigrid", lambda pattern: None)

    def fun(x):
        a, b = x[-2], x[-1]
        return membrane(x[:-2]) + a**2 + b**2 - 3 * a * b + a**4 + b**4

    assert abs(solved(fun, np.zeros(SIDE**2 + 2)).x[-2:]) == pytest.approx([0.5, 0.5], rel=1e-4)


def test_convex_terms_without_a_ridge_are_still_checked_for_a_plateau():
    data = np.random.default_rng(4).normal(size=(2000, 80))
    sign = np.sign(data[:, 0] + data[:, 1])
    assert not minimize(lambda w: anp.sum(anp.logaddexp(0, -sign * anp.dot(data, w))), np.zeros(80)).success


def test_a_ridge_spares_the_search_for_negative_curvature():
    picks = np.random.default_rng(5).integers(4000, size=(5000, 60))

    def fun(x):
        return anp.sum(anp.logaddexp(0, anp.sum(x[picks], axis=1) - 1)) + x @ x

    result = solved(fun, np.zeros(4000), tol=1e-6)
    assert "matrix-free" in result.method
    assert result.nhev - products(result) <= 6
