import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from quadratics import KINDS, Case, laplacian, planted, random_case, random_metric, seeds
from scipy import sparse

from trustopt._core import Exit
from trustopt._linalg import cholesky
from trustopt._linalg.metrics import InverseMetric
from trustopt.steps.exact import Exact


@given(seeds, st.sampled_from(KINDS), st.sampled_from([0.1, 1e-9]), st.booleans())
def test_tol_bounds_the_error_whatever_a_factorization_costs(seed, kind, tol, costly):
    case = random_case(seed, kind, 40)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cholesky, "dense_work", lambda n: 1e6 if costly else 1.0)
        within = Exact(tol)(case.model())
        for radius in 1, 0.4, 3:
            step = within(radius)
            assert step.decrease == pytest.approx(case.decrease(step.s))
            assert step.decrease >= (1 - tol) * case.best(radius) and step.norm <= radius * (1 + 1e-12)


@pytest.mark.parametrize("sides", [(100_000,), (70, 70)])
@pytest.mark.parametrize("shift", [0.0, -0.7])
def test_large_sparse_problems(sides, shift):
    H = laplacian(*sides)
    case, s = planted(H + shift * sparse.eye_array(H.shape[0]), 0.01 - shift)
    step = Exact()(case.model())(1)
    assert step.multiplier == pytest.approx(0.01 - shift, rel=1e-5)
    assert np.linalg.norm(step.s - s) < 1e-4


def test_one_costly_factorization_serves_a_step_and_its_rejection():
    case, _ = planted(laplacian(100, 100) - 0.5 * sparse.eye_array(10_000), 0.6)
    within = Exact(tol=0.1)(case.model())
    assert [within(radius).factorizations for radius in (1, 0.5)] == [1, 0]


def test_a_warm_multiplier_and_a_loose_tolerance_save_factorizations():
    case, _ = planted(laplacian(500) - 0.5 * sparse.eye_array(500), 0.52)
    cold = Exact()(case.model())(1)
    assert Exact(tol=0.1)(case.model())(1).factorizations < cold.factorizations
    assert Exact()(case.model(last=cold))(1).factorizations == 1


def test_a_small_problem_takes_one_eigendecomposition_a_point():
    within = Exact()(random_case(0, "indefinite").model())
    assert [within(radius).factorizations for radius in (1, 0.5)] == [1, 0]


@pytest.mark.parametrize("n", [4, 40])
def test_bad_scaling_costs_the_newton_step_no_digits(n):
    case, units = (
        random_case(0, "convex", n),
        np.random.default_rng(0).permutation(np.geomspace(1e-9, 1e9, n)),
    )
    step = Exact()(Case(case.H * np.outer(units, units), case.g * units).model())(1e30)
    assert step.s * units == pytest.approx(-np.linalg.solve(case.H, case.g), rel=1e-9)


@pytest.mark.parametrize("n", [10, 200])
def test_a_singular_matrix_gets_the_shortest_solution(n):
    H = laplacian(n).tolil()
    H[0, 0] = H[-1, -1] = 1  # now constants are in the null space
    s = np.cos(np.arange(n))
    s -= s.mean()
    step = Exact()(Case(H.tocsr(), -(H @ s)).model())(1e4)
    assert step.exit is Exit.INTERIOR and step.s == pytest.approx(s, abs=1e-3)


def test_a_singular_hessian_that_rounding_lets_through_does_not_end_the_search():
    """In about one case in a hundred, H can be factored but H + 1e-17·M cannot."""
    for seed in range(300):
        case, M = random_case(seed, "singular", 40), random_metric(seed, 40)
        step = Exact()(case.model(InverseMetric(np.linalg.inv(M).dot)))(5)
        assert case.decrease(step.s) == pytest.approx(case.best(5, M), rel=1e-8)
