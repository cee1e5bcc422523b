import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, matrix_power

from trustopt import solve_inequality_subproblem as solve

KEARSLEY = {  # rows, power of the Laplacian: the best decreases at radii 0.1 and 10, from IPOPT
    (100, 1): (0.5857935561, 3.167831921),
    (100, 2): (0.5296984293, 1.502920266),
    (100, 3): (0.4138071936, 0.845931472),
    (300, 1): (0.5765563175, 2.089228101),
    (300, 2): (0.5138461427, 1.084851932),
    (300, 3): (0.378699677, 0.5725846132),
}


def tridiagonal(n, diagonal=2.0):
    return sparse.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def kearsley(m, power):
    rs, n = np.random.RandomState(0), 100
    A = rs.uniform(-10, 10, (m, n))
    A *= rs.uniform(0, 1, (m, n)) < 0.1
    g, b = rs.uniform(-1, 1, n), rs.uniform(-1, 1, m) + 1.01
    return matrix_power(sparse.csr_array(sparse.kronsum(tridiagonal(10), tridiagonal(10))), power), g, A, b


def decrease(H, g, s):
    return -(g @ s + s @ (H @ s) / 2)


def plant(rng, H, A, multiplier, D=None):
    """g and b that make a known x a KKT point for radius 1, with a third of the rows active."""
    m, n = A.shape
    D = sparse.eye_array(n) if D is None else D
    x, active = rng.normal(size=n), np.arange(m) % 3 == 0
    x *= (1 if multiplier else 0.5) / norm(D @ x)
    lengths = np.sqrt((A * A).sum(axis=1))
    y = active * rng.uniform(0.1, 1, m) / lengths / np.sqrt(n)
    b = A @ x + ~active * rng.uniform(0.1, 1, m) * lengths / np.sqrt(n)
    return -(H @ x + A.T @ y + multiplier * (D.T @ (D @ x))), b, x, y


@pytest.mark.parametrize(("m", "power"), KEARSLEY)
def test_kearsley_optima(m, power):
    H, g, A, b = kearsley(m, power)
    for radius, best in zip((0.1, 10), KEARSLEY[m, power]):
        step = solve(H, g, radius, sparse.csr_array(A), b)
        assert step.decrease == pytest.approx(best, rel=2e-8)
        assert step.error_bound <= 1e-8 * best
        assert (A @ step.s <= b).all()
        assert (step.norm == pytest.approx(radius)) == (step.multiplier > 0) == (radius == 0.1)


@given(
    st.integers(0, 10**6), st.integers(1, 12), st.sampled_from([0, 0.5]), st.integers(-40, 40), st.booleans()
)
def test_planted_solution_in_any_units(seed, n, multiplier, exponent, with_D):
    rng, scale, radius = np.random.default_rng(seed), 10.0**exponent, 10.0 ** (exponent % 25 - 12)
    B, A = rng.normal(size=(n, n)), rng.normal(size=(2 * n - 1, n))
    H, D = B @ B.T / n + 0.1 * np.eye(n), np.eye(n) + np.triu(B, 1) / n if with_D else None
    g, b, x, _ = plant(rng, H, A, multiplier, D)
    weights = 10.0 ** rng.uniform(-200, 200, len(b))
    step = solve(
        scale * H / radius**2, scale * g / radius, radius, weights[:, None] * A / radius, weights * b, D
    )
    best = decrease(H, g, x)
    assert step.decrease / scale == pytest.approx(best, rel=2e-8, abs=1e-11)
    assert best - step.decrease / scale <= step.error_bound / scale + 1e-13
    assert_allclose(step.s / radius, x, atol=1e-3)


@pytest.mark.parametrize("form", [np.array, sparse.coo_matrix, aslinearoperator, lambda H: H.dot])
def test_multipliers_for_every_form_of_H(form):
    rng, H, D = np.random.default_rng(1), tridiagonal(9).toarray(), np.diag(np.arange(1.0, 10))
    A = rng.normal(size=(12, 9))
    g, b, _, y = plant(rng, H, A, 0.7, D)
    step = solve(form(H), 3 * g, 3, A, 3 * b, D, tol=1e-11)
    assert step.multiplier == pytest.approx(0.7, rel=1e-5)
    assert_allclose(step.row_multipliers, 3 * y, atol=1e-6)


@pytest.mark.parametrize("multiplier", [0, 1])
@pytest.mark.parametrize("kind", ["random", "bounds", "bounds and dense rows", "banded D"])
def test_large_problems_take_few_products(kind, multiplier):
    rng, n = np.random.default_rng(2), 400 if kind == "random" else 10_000
    H, A, D = tridiagonal(n, 3.0), sparse.eye_array(n, format="csr"), None
    if kind == "random":
        A = sparse.csr_array(rng.normal(size=(2 * n, n)) * (rng.random((2 * n, n)) < 0.15))
    elif kind == "banded D":
        D = tridiagonal(n, 4.0)
    elif kind != "bounds":
        A = sparse.vstack([A, sparse.csr_array(rng.normal(size=(5, n)))], format="csr")
    g, b, x, _ = plant(rng, H, A, multiplier, D)
    calls = []
    step = solve(lambda v: calls.append(1) or H @ v, g, 1, A, b, D)
    assert step.decrease == pytest.approx(decrease(H, g, x), rel=2e-8)
    assert step.products == len(calls) < 400


def test_ill_conditioned_function_is_assembled_when_that_is_cheaper():
    rng, n = np.random.default_rng(3), 300
    H, A = matrix_power(tridiagonal(n), 2), rng.normal(size=(30, n))
    g, b, x, _ = plant(rng, H, A, 0)
    step = solve(lambda v: H @ v, g, 1, A, b)
    assert step.decrease == pytest.approx(decrease(H, g, x), rel=1e-7)
    assert step.products < 3 * n


@given(st.integers(0, 10**6), st.sampled_from([2, 3, 5, 8, 160]))
def test_indefinite_model_gets_a_kkt_point_no_worse_than_zero(seed, n):
    rng = np.random.default_rng(seed)
    B, A, g = rng.normal(size=(n, n)), rng.normal(size=(8, n)), rng.normal(size=n) / 10
    H, b = (B + B.T) / np.sqrt(n) - np.eye(n), rng.uniform(0, 1, 8) * (np.arange(8) > 0)
    step = solve(H, g, 1, A, b)
    s, y = step.s, step.row_multipliers
    assert step.decrease >= 0
    assert (A @ s <= b + 1e-12).all() and norm(s) <= 1 + 1e-12 and (y >= 0).all()
    assert norm(H @ s + g + A.T @ y + step.multiplier * s) < 1e-5
    assert y @ (b - A @ s) + step.multiplier * (1 - norm(s)) < 1e-6
    assert (step.error_bound == np.inf) == (np.linalg.eigvalsh(H)[0] < 0)


def test_local_minimum_worse_than_zero_is_not_returned():
    # The barrier's centre, 0.45, is past the ridge at 0.3; beyond it the best point is s = 0.5, with m > 0.
    step = solve([[-1.0]], [0.3], 1, [[1.0]] + [[-1.0]] * 9, [0.5] + [0.0] * 9)
    assert abs(step.s[0]) < 1e-9
    assert step.row_multipliers[1:].sum() == pytest.approx(0.3, rel=1e-4)


@pytest.mark.parametrize("radius", [10, 1e6, 1e12])
def test_vast_region_with_zero_outside(radius):
    step = solve(np.eye(3), [-3, 1, -1], radius, [[1, 0, 0], [0, -1, 0]], [2, -1])
    assert_allclose(step.s, [2, 1, 1], atol=1e-6)


@pytest.mark.parametrize(
    ("A", "b", "s"),
    [
        ([[1, 1, 0], [-1, -1, 0]], [1, -1], [0.5, 0.5, np.sqrt(0.5)]),  # an equation as two rows
        ([[1, 0, 0], [0, 1, 0], [-1, -1, 0], [0, 0, 1]], [0, 0, 0, 0.25], [0, 0, 0.25]),
        ([[1, 0, 0]], [-1], [-1, 0, 0]),  # a plane that touches the ball
    ],
)
def test_set_without_an_interior(A, b, s):
    assert_allclose(solve(np.eye(3), [0, 0, -2], 1, A, b).s, s, atol=1e-7)


@pytest.mark.parametrize(("A", "b"), [(None, None), ([], []), (sparse.csr_array((0, 2)), []), ([0, 0], 0)])
def test_no_rows(A, b):
    assert_allclose(solve(np.eye(2), [3, 4], 1, A, b).s, [-0.6, -0.8])


def test_exit_says_whether_a_constraint_is_active():
    assert [solve(np.eye(2), [-0.5, 0], 1, [1, 0], b).exit for b in (0.9, 0.1)] == ["interior", "boundary"]


def test_limit_returns_the_best_feasible_point_with_a_true_bound():
    H, g, A, b = kearsley(300, 2)
    steps = [solve(H, g, 10, A, b, maxiter=k) for k in (0, 1, 4, 8)]
    for step in steps:
        assert step.exit == "limit" and (A @ step.s <= b).all()
        assert step.decrease < KEARSLEY[300, 2][1] < step.decrease + step.error_bound
    assert np.all(np.diff([step.decrease for step in steps]) > 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"H": [[1, 1], [0, 1]]}, "H must be symmetric"),
        ({"H": np.array([[1, 1], [0, 1]]).dot}, "H must be symmetric"),
        ({"H": np.eye(3)}, "H must have shape"),
        ({"H": lambda v: v * np.nan}, "NaN"),
        ({"g": [1, np.nan]}, "g must be finite"),
        ({"A": [[1, np.nan]]}, "A must be finite"),
        ({"A": sparse.csr_array([[1, np.inf]])}, "A must be finite"),
        ({"A": [[1, 0, 0]]}, "A must have 2 columns"),
        ({"A": aslinearoperator(np.ones((1, 2)))}, "A must be an array"),
        ({"b": [np.nan]}, "b must be finite"),
        ({"b": [1, 2]}, "b must have one entry"),
        ({"b": None}, "b must be an array"),
        ({"D": [[1, 2], [2, 4]]}, "D must be invertible"),
        ({"D": [[1, 1], [1, 1 + 1e-15]]}, "D must be invertible"),
        ({"D": sparse.diags_array([1.0, 0.0])}, "D must be invertible"),
        ({"D": [1, 2]}, "D must have shape"),
        ({"radius": 0}, "radius must be a positive"),
        ({"tol": 2}, "tol must be below 1"),
        ({"maxiter": 1.5}, "maxiter must be a whole number"),
        ({"max_iter": 3}, "Did you mean 'maxiter'"),
        ({"b": [-1.001]}, "feasible set is empty"),
        ({"A": [[0, 0]], "b": [-1]}, "a row of A is zero"),
        ({"A": [[1, 0], [-1, 0]], "b": [0.2, -0.200001]}, "feasible set is empty"),
        ({"A": np.eye(2), "b": [-0.71, -0.71]}, "feasible set is empty"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        solve(**{"H": np.eye(2), "g": [1, 1], "radius": 1, "A": [[1, 0]], "b": [0.5]} | change)
