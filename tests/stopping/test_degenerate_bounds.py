"""At a corner where every multiplier is 0, success needs f to curve upward along every way into the box."""

import numpy as np
import pytest
from functions import untraceable
from scipy.optimize import Bounds

from trustopt import minimize

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
HORN = np.array([np.roll([1.0, -1, 1, 1, -1], shift) for shift in range(5)])
"""Horn's matrix: indefinite, and copositive though it is no sum of a definite and a positive matrix."""


def with_a_hidden_way_down(n, rng):
    """Large positive entries make the eigenvectors leave the box. Three variables together curve down."""
    H = rng.uniform(0.5, 6, (n, n))
    H = (H + H.T) / 2
    three = rng.choice(n, 3, replace=False)
    H[np.ix_(three, three)] = -0.6
    np.fill_diagonal(H, 1.0)
    return H


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("n", "wrap"), [(6, untraceable), (9, lambda f: f), (60, lambda f: f)])
def test_a_hidden_way_down_is_found(n, wrap, seed):
    rng = np.random.default_rng(seed)
    H, units = with_a_hidden_way_down(n, rng), rng.choice([-1, 1], n) * 10.0 ** rng.integers(-1, 2, n)
    box = Bounds(np.minimum(units, 0), np.maximum(units, 0))
    result = minimize(wrap(lambda x: (x / units) @ H @ (x / units)), np.zeros(n), bounds=box)
    assert result.success and result.fun == pytest.approx(3 - 6 * 0.6)


@pytest.mark.parametrize("seed", range(4))
def test_a_way_down_among_many_negative_entries(seed):
    n, rng = 30, np.random.default_rng(seed)
    H = with_a_hidden_way_down(n, rng)
    ring = np.roll(np.eye(n, dtype=bool), 1, axis=1)
    H[(ring | ring.T) & (H > 0)] = -0.1
    assert minimize(lambda x: x @ H @ x, np.zeros(n), bounds=(0, 1)).fun < -0.5


@pytest.mark.parametrize("seed", range(4))
def test_a_way_down_that_needs_a_free_variable_to_follow(seed):
    rng = np.random.default_rng(seed)
    H, follows = with_a_hidden_way_down(8, rng), rng.normal(size=8)

    def f(x):
        return x[1:] @ H @ x[1:] + 5 * (x[0] - follows @ x[1:]) ** 2

    result = minimize(f, np.zeros(9), bounds=[(None, None)] + [(0, 1)] * 8)
    assert result.success and result.fun == pytest.approx(-0.6)


def test_an_indefinite_matrix_with_no_way_down_is_a_success():
    result = minimize(lambda x: x @ (HORN + 0.01 * np.eye(5)) @ x, np.zeros(5), bounds=(0, 1))
    assert result.success and not result.x.any()
