"""Hessians without their downward curvature, as products and as matrices, and the runs that use them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from trustopt import Bounds, iterate, minimize
from trustopt._core import to_dense

N = 70
DIFFERENCES, SUMS = np.diff(np.eye(N), axis=0), np.tril(np.ones((N, N)))


def hessian_at(f, x):
    return next(iter(iterate(f, x))).point.H


@pytest.mark.parametrize(
    ("linear", "A"), [(np.diff, DIFFERENCES), (np.cumsum, SUMS)], ids=["terms", "products"]
)
@settings(max_examples=5, deadline=None, derandomize=True)
@given(seed=st.integers(0, 99), fraction=st.floats(0.01, 2))
def test_damping_moves_from_newton_to_reweighted_least_squares(linear, A, seed, fraction):
    x, v = np.random.default_rng(seed).normal(size=(2, N))
    a = A @ x
    root = np.sqrt(a**2 + 0.1)
    expected = A.T @ ((1 / root - (1 - fraction) * a**2 / root**3)[:, None] * A)
    H = hessian_at(lambda x: np.sum(np.sqrt(linear(x) ** 2 + 0.1)), x).damped(fraction)
    assert H @ v == pytest.approx(expected @ v, rel=1e-9, abs=1e-9)
    assert to_dense(H.matrix()) == pytest.approx(expected, rel=1e-9, abs=1e-9)


def test_a_sum_of_convex_terms_has_nothing_to_damp():
    assert hessian_at(lambda x: np.sum(np.logaddexp(0, np.diff(x))) + x @ x, np.ones(N)).damped(1.0) is None


@pytest.mark.parametrize("bounds", [None, Bounds(0, np.inf)], ids=["free", "positive"])
def test_deblurring_takes_few_iterations_although_its_hessian_is_never_assembled(bounds):
    side = 60

    def blurred(u):
        for _ in range(2):
            u = (u[2:] + 2 * u[1:-1] + u[:-2]) / 4
            u = (u[:, 2:] + 2 * u[:, 1:-1] + u[:, :-2]) / 4
        return u

    disc = 1.0 * (np.hypot(*(np.indices((side, side)) - 25)) < 15)
    seen = blurred(disc) + np.random.default_rng(0).normal(0, 0.05, (side - 4, side - 4))

    def f(x):
        u = x.reshape(side, side)
        jumps = np.sqrt(np.diff(u, axis=0)[:, 1:] ** 2 + np.diff(u, axis=1)[1:] ** 2 + 1e-3)
        return np.sum((blurred(u) - seen) ** 2) + 0.02 * np.sum(jumps) + 1e-4 * x @ x

    result = minimize(f, np.full(side * side, 0.1), bounds=bounds)
    assert result.success and result.nit < 35
    assert np.abs(result.x - disc.ravel()).mean() < 0.05


def test_a_chain_that_starts_indefinite_waits_for_its_banded_factors():
    """Multigrid would be the next cheapest, and takes five times the iterations from this start."""
    tilt = np.random.default_rng(1).uniform(0.5, 1.5, 100_000)
    result = minimize(lambda x: 25 * np.sum(np.diff(x) ** 2) + np.sum(x**4 - 2 * x**2 - tilt * x), 0 * tilt)
    assert result.success and "banded" in result.method and result.nit < 25
