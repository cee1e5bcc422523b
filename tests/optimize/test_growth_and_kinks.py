"""Sparse Jacobians stay sparse, and a model's kinks cost no covariance within a library's limit on calls."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from trustopt import optimize


@pytest.mark.parametrize("start", [0.0, 0.1])
def test_a_sparse_constraint_of_trust_constr_takes_no_square_memory(start):
    n = 3000
    small = optimize.NonlinearConstraint(
        lambda x: x**2,
        -1,
        4,
        hess=lambda x, v: sparse.diags_array(2 * v),
        finite_diff_jac_sparsity=sparse.eye(n),
    )
    tracemalloc.start()
    try:
        result = optimize.minimize(
            lambda x: np.sum((x - 1) ** 2),
            np.full(n, start),
            method="trust-constr",
            constraints=small,
            options={"maxiter": 2},
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * n * n / 2
    assert_allclose(result.jac[0].diagonal(), 2 * result.x, atol=1e-7)


def test_a_pattern_gives_a_small_fit_a_sparse_jac():
    result = optimize.least_squares(lambda p: p**2 - [4, 9], [1, 1], jac_sparsity=np.eye(2))
    assert_allclose(result.jac.toarray(), np.diag([4, 6]), rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_ramp_has_its_covariance_within_a_hundred_calls(seed):
    t = np.linspace(0, 10, 150)

    def ramp(p):
        return p[0] * np.clip((t - p[1]) / p[2], 0, 1) + p[3]

    y = ramp([2, 3.01, 4, 1]) + np.random.default_rng(seed).normal(0, 0.03, t.size)
    p, covariance, *_ = optimize.leastsq(
        lambda p: ramp(p) - y, [1.8, 3.2, 3.5, 0.9], full_output=True, maxfev=100, epsfcn=2e-16
    )
    u = (t - p[1]) / p[2]
    slope = -p[0] / p[2] * ((u > 0) & (u < 1))
    J = np.column_stack([u.clip(0, 1), slope, slope * u, np.ones(t.size)])
    assert_allclose(covariance.diagonal(), np.linalg.inv(J.T @ J).diagonal(), rtol=0.05)
