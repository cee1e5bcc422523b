from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from quadratics import Case, best_decrease, laplacian, planted, random_case, random_metric, seeds
from scipy import sparse

from trustopt._core import Exit
from trustopt._linalg import lanczos
from trustopt.steps.gltr import GLTR
from trustopt.steps.inputs import as_metric
from trustopt.steps.steihaug import Steihaug

kinds = st.sampled_from(["convex", "indefinite"])


def krylov_decreases(case, radius):
    """The best decrease in each Krylov space, from a basis made by QR."""
    basis = case.g[:, None] / np.linalg.norm(case.g)
    for _ in case.g:
        yield best_decrease(basis.T @ case.H @ basis, basis.T @ case.g, radius)
        basis = np.linalg.qr(np.column_stack([basis, case.H @ basis[:, -1]]))[0]


@given(seeds, kinds)
def test_optimal_and_st_in_a_matrix_norm(seed, kind):
    case, M = random_case(seed, kind), random_metric(seed, 12)
    model = case.model(as_metric(M, 12), rtol=1e-10)
    optimal, truncated = GLTR()(model), GLTR("ST")(model)
    for radius in 2, 0.5, 0.05, 4:
        assert optimal(radius).decrease == pytest.approx(case.best(radius, M), rel=1e-8)
        assert truncated(radius).s == pytest.approx(Steihaug()(model)(radius).s, abs=1e-5 * radius)


@given(seeds, kinds, st.sampled_from([0, 1, 3, None]))
def test_90_percent_policies_take_the_first_iterate_that_is_good_enough(seed, kind, extra):
    case = random_case(seed, kind)
    st_point = Steihaug()(case.model())(1)
    step = GLTR("90%best" if extra is None else f"90%(ST+{extra})")(case.model())(1)
    seen = [st_point.decrease, *list(krylov_decreases(case, 1))[st_point.iterations - 1 :]]
    seen = seen[: None if extra is None else extra + 2]
    assert step.decrease == pytest.approx(next(value for value in seen if value >= 0.9 * seen[-1]))
    assert extra is None or step.products <= st_point.products + extra


def test_a_policy_object():
    case, policy = random_case(1, "indefinite"), SimpleNamespace(fraction=1, extra_iterations=2)
    step = GLTR(policy)(case.model())(1)
    assert step.iterations == Steihaug()(case.model())(1).iterations + 2
    assert step.decrease == pytest.approx(list(krylov_decreases(case, 1))[step.iterations - 1])


@pytest.mark.parametrize("policy", ["ST", "optimal", "90%best", "90%(ST+5)"])
@pytest.mark.parametrize("shift", [0.01, -0.5])
def test_a_rejection_costs_no_product(policy, shift):
    case, _ = planted(laplacian(25, 25) + shift * sparse.eye_array(625), 0.01 - shift)
    within = GLTR(policy)(case.model())
    assert within(2).products > 0
    for radius in 0.9, 0.5, 0.01:
        step = within(radius)
        assert step.products == 0 and step.decrease == pytest.approx(case.decrease(step.s))


@pytest.mark.parametrize(("shift", "radius"), [(0.01, 2), (0.005, 1), (-0.5, 1)])
def test_the_second_pass_gives_the_same_step(monkeypatch, shift, radius):
    case, s = planted(laplacian(25, 25) + shift * sparse.eye_array(625), 0.01 - shift)
    stored = GLTR()(case.model())(radius)
    monkeypatch.setattr(lanczos, "MEMORY_BUDGET", 8 * 625 * 10)
    step = GLTR()(case.model())(radius)
    assert step.s == pytest.approx(stored.s, abs=1e-12) and step.s == pytest.approx(s, abs=1e-6)
    assert step.products == (stored.products if step.exit is Exit.INTERIOR else 2 * stored.products - 10)


@pytest.mark.parametrize("rtol", [0.1, 1e-3, 1e-10])
def test_true_figures_after_orthogonality_is_lost(rtol):
    case, _ = planted(sparse.diags_array(np.geomspace(1, 1e6, 300) - 5, format="csr"), 10)
    case = Case(case.H, case.g / np.geomspace(1, 1e5, 300))
    step = GLTR()(case.model(rtol=rtol))(0.5)
    assert step.iterations > 100 and step.norm == pytest.approx(np.linalg.norm(step.s), rel=1e-12)
    assert step.norm <= 0.5 * (1 + 1e-12) and step.decrease == pytest.approx(case.decrease(step.s), rel=1e-8)
    assert step.decrease >= case.best(0.5) * (1 - max(rtol, 1e-8))


@pytest.mark.parametrize("solver", [GLTR(), Steihaug()], ids=repr)
def test_a_badly_scaled_small_problem_gets_its_newton_step(solver):
    w = np.geomspace(1, 1e18, 6)
    step = solver(Case(np.diag(w), np.sqrt(w)).model(rtol=1e-14))(10)
    assert step.exit is Exit.INTERIOR and step.decrease == pytest.approx(3)


def test_no_curvature_along_g():
    case = Case(np.diag([-1.0, 1 + 1e-13]), np.ones(2))
    assert GLTR()(case.model())(1e15).decrease == pytest.approx(case.best(1e15), rel=1e-9)
