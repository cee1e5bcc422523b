"""The Cauchy point, the doglegs, the plane and the two CG methods, against Yuan's and Leul's results."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from quadratics import Case, cauchy_decrease, random_case, seeds

from trustopt import solve_subproblem
from trustopt._core import Exit
from trustopt.steps.cauchy import Cauchy
from trustopt.steps.dogleg import Dogleg, DoubleDogleg
from trustopt.steps.modified_cg import ModifiedCG
from trustopt.steps.steihaug import Steihaug
from trustopt.steps.subspace_2d import Subspace2D

radii = st.floats(0.01, 3)


@given(seeds, st.sampled_from(["convex", "indefinite"]), radii)
def test_cauchy_point(seed, kind, radius):
    case = random_case(seed, kind)
    step = Cauchy()(case.model())(radius)
    assert step.s == pytest.approx(-step.norm * case.g / np.linalg.norm(case.g))
    assert step.decrease == pytest.approx(cauchy_decrease(case.H, case.g, radius))


@given(seeds, st.floats(0.01, 1.2))
def test_doglegs_follow_their_paths_and_the_plane_holds_both(seed, share):
    case = random_case(seed, "convex")
    H, g = case.H, case.g
    cauchy, newton = -g * (g @ g) / (g @ H @ g), -np.linalg.solve(H, g)
    eta, radius = 0.2 + 0.8 * (g @ g) ** 2 / (g @ H @ g) / -(g @ newton), share * np.linalg.norm(newton)
    plane = Subspace2D()(case.model())(radius)
    for solver, corners in (Dogleg(), [cauchy, newton]), (DoubleDogleg(), [cauchy, eta * newton, newton]):
        corners = np.array([0 * g, *corners])
        path = np.concatenate([np.linspace(a, b, 2001) for a, b in pairwise(corners)])
        expected = [np.interp(radius, np.linalg.norm(path, axis=1), column) for column in path.T]
        step = solver(case.model())(radius)
        assert step.s == pytest.approx(expected, abs=1e-4 * radius)
        assert plane.decrease >= step.decrease * (1 - 1e-12)


@pytest.mark.parametrize(
    ("epsilon", "optimum", "in_plane"),
    [(0.1, 0.0042499996018, 0.0010425119975), (0.01, 3.8e-05, 1.0038113656e-06)],
)
def test_yuan_lemma_2_6_the_plane_can_gain_next_to_nothing(epsilon, optimum, in_plane):
    problem = np.diag([epsilon**-3, 1, epsilon**3]), -np.array([1, epsilon, epsilon**3]), epsilon / 2
    assert solve_subproblem(*problem, "exact").decrease == pytest.approx(optimum, rel=1e-6)
    assert solve_subproblem(*problem, "subspace-2d").decrease == pytest.approx(in_plane, rel=1e-6)


@given(seeds, radii)
def test_yuan_conjecture_2_4_steihaug_gains_half_the_optimum(seed, radius):
    case = random_case(seed, "convex")
    assert Steihaug()(case.model())(radius).decrease >= case.best(radius) / 2


def test_leul_steihaug_trap():
    problem = np.diag([-2e-4, -2]), [1e-3, 0], 1
    trapped = solve_subproblem(*problem, "steihaug")
    assert trapped.decrease == pytest.approx(1.1e-3) and trapped.exit is Exit.NEGATIVE_CURVATURE
    for method in "exact", "bordered", "auto", "cg-pc":
        assert solve_subproblem(*problem, method).decrease == pytest.approx(1.00000025003, rel=1e-10)


def test_steihaug_spends_no_product_after_a_rejection():
    case = random_case(0, "convex", 40)
    within = Steihaug()(case.model())
    radius = within(1e6).norm * 0.9
    again, fresh = within(radius), Steihaug()(case.model())(radius)
    assert again.products == 0 < fresh.products and np.array_equal(again.s, fresh.s)


def test_modified_cg_does_not_stop_halfway():
    assert ModifiedCG()(Case(np.eye(1), np.array([-2.0])).model())(1).s == pytest.approx([1])


def test_modified_cg_is_nearly_optimal_as_a_rule():
    cases = [random_case(seed, "convex") for seed in range(40)]
    assert np.median([ModifiedCG()(case.model())(0.3).decrease / case.best(0.3) for case in cases]) > 0.99
