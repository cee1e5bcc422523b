"""The interior-point method for a quadratic in a box, and its use by `auto`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, lsq_linear

from trustopt import minimize
from trustopt._core.box import Box
from trustopt._linalg.box_qp import minimize_in_box
from trustopt._linalg.factorization import Factorizer


@given(st.integers(0, 10**6), st.integers(1, 25))
def test_it_agrees_with_bounded_least_squares_in_any_units(seed, n):
    rng = np.random.default_rng(seed)
    A, b, unit = rng.normal(size=(n + 1, n)), 3 * rng.normal(size=n + 1), 10.0 ** rng.integers(-6, 7, n)
    lower, upper = -rng.uniform(0, 1, n) * (rng.random(n) < 0.7), rng.uniform(0.1, 1, n)
    H = (A / unit).T @ (A / unit)
    s, _ = minimize_in_box(H, Factorizer().pencil(H), -b @ A / unit, Box(lower * unit, upper * unit))
    assert s / unit == pytest.approx(lsq_linear(A, b, (lower, upper), method="bvls", tol=1e-14).x, abs=1e-3)


def test_it_refuses_an_indefinite_matrix():
    H = np.diag([1.0, -1.0])
    assert (
        minimize_in_box(H, Factorizer().pencil(H), np.full(2, 0.01), Box(-np.ones(2), np.ones(2)))[0] is None
    )


def test_auto_solves_the_dual_of_a_kernel_classifier_in_few_iterations():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(400, 3))
    sign = np.sign(points[:, 0] ** 2 - 1 + 0.5 * rng.normal(size=400))
    Q = np.outer(sign, sign) * np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / 6)
    upper = np.r_[0.0, np.full(399, 20.0)]  # The first variable is fixed.
    result = minimize(lambda a: a @ (Q @ a) / 2 - np.sum(a), np.zeros(400), bounds=Bounds(0, upper))
    assert result.success and result.nit < 30
    assert np.clip(result.x - (Q @ result.x - 1), 0, upper) == pytest.approx(result.x, abs=1e-6)
