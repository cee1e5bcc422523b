"""What all step solvers promise."""

from dataclasses import fields

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from quadratics import KINDS, cauchy_decrease, random_case, random_metric, seeds
from scipy import sparse

from trustopt import check_step_solver
from trustopt._core import Exit, Hessian, Quadratic, Scaled
from trustopt._linalg.metrics import InverseMetric
from trustopt.steps.bordered import Bordered
from trustopt.steps.certified import CertifiedGLTR
from trustopt.steps.cg_pc import CGPC
from trustopt.steps.exact import Exact
from trustopt.steps.gltr import GLTR
from trustopt.steps.registry import STEPS

SOLVERS = [kind(maxiter=50) if issubclass(kind, CGPC) else kind() for kind in STEPS.values()]
SOLVERS += [GLTR("ST"), GLTR("90%(ST+1)"), GLTR("90%best"), Exact(tol=0.1), CertifiedGLTR()]
ITERATIVE = [kind for kind in STEPS.values() if "maxiter" in [field.name for field in fields(kind)]]
every = pytest.mark.parametrize("solver", SOLVERS, ids=repr)


@every
def test_passes_the_public_check(solver):
    check_step_solver(solver, metrics=True)


@pytest.mark.parametrize("solver", [Exact(), Bordered(), CertifiedGLTR()], ids=repr)
@given(seeds, st.sampled_from(KINDS), st.sampled_from([2, 12, 40]), st.booleans())
def test_global_methods_reach_the_optimum(solver, seed, kind, n, euclidean):
    case, M = random_case(seed, kind, n), np.eye(n) if euclidean else random_metric(seed, n)
    within = solver(case.model() if euclidean else case.model(InverseMetric(lambda r: np.linalg.solve(M, r))))
    for radius in 1, 0.1, 5:
        step = within(radius)
        assert step.s @ M @ step.s <= radius**2 * (1 + 1e-9)
        assert case.decrease(step.s) == pytest.approx(case.best(radius, M), rel=1e-8)
        assert (case.H + step.multiplier * M) @ step.s == pytest.approx(-case.g, abs=1e-4 * radius)


@pytest.mark.parametrize("kind", ITERATIVE)
@settings(max_examples=15)
@given(seeds, st.sampled_from(KINDS), st.integers(0, 3))
def test_cauchy_decrease_even_at_the_iteration_limit(kind, seed, shape, maxiter):
    case = random_case(seed, shape, 30)
    step = kind(maxiter=maxiter)(case.model())(1.0)
    assert step.decrease == pytest.approx(case.decrease(step.s))
    assert step.decrease >= cauchy_decrease(case.H, case.g, 1.0) * (1 - 1e-8)


@every
@pytest.mark.parametrize("n", [5, 30])
def test_scales_from_1e_minus_100_to_1e100_change_nothing(solver, n):
    case, scale = random_case(3, "indefinite", n), 2.0 ** np.linspace(-332, 332, n).round()
    scaled = Quadratic(case.g / scale, Hessian.of(case.H / scale / scale[:, None]), Scaled(scale))
    assert solver(scaled)(0.7).s / scale == pytest.approx(solver(case.model())(0.7).s, abs=1e-9)


@every
@pytest.mark.parametrize("poison", [np.nan, np.inf])
@pytest.mark.parametrize("n", [3, 30])
def test_a_hessian_that_is_not_finite_gives_steepest_descent(solver, poison, n):
    H, g = np.eye(n), np.ones(n)
    H[0, 1] = H[1, 0] = poison
    for matrix in H, sparse.csr_array(H):
        within = solver(Quadratic(g, Hessian.of(matrix)))
        for radius in 2, 1:
            with np.errstate(invalid="ignore"):
                step = within(radius)
            assert step.exit is Exit.BREAKDOWN and step.s == pytest.approx(-radius * g / np.sqrt(n))


@every
def test_each_step_counts_its_own_products(solver):
    case, calls = random_case(0, "indefinite"), []
    within = solver(Quadratic(case.g, Hessian(12, lambda v: calls.append(1) or case.H @ v)))
    for radius in 1, 0.3, 0.1:
        calls.clear()
        assert within(radius).products == len(calls)
