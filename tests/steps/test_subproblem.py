import numpy as np
import pytest
from quadratics import Case, laplacian, planted, random_case, random_metric
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, splu

from trustopt import Exit, solve_subproblem
from trustopt.steps.gltr import GLTR
from trustopt.steps.registry import STEPS

H, g = np.diag([2.0, 1.0, -1.0]), np.ones(3)
LOPSIDED = np.triu(np.ones((3, 3)))


def overwriting(matrix):
    """A product that ruins its argument and reuses its result."""
    kept = np.empty(len(matrix))

    def product(v):
        kept[:], v[:] = matrix @ v, np.nan
        return kept

    return product


FORMS = [
    np.ndarray.tolist,
    np.asfortranarray,
    sparse.coo_matrix,
    sparse.lil_array,
    aslinearoperator,
    overwriting,
]


@pytest.mark.parametrize("method", ["auto", *STEPS])
def test_every_form_of_h_gives_the_same_step(method):
    case = random_case(0, "indefinite")
    expected = solve_subproblem(case.H, case.g, 1, method).s
    for form in FORMS:
        assert solve_subproblem(form(case.H), list(case.g), 1, method.upper()).s == pytest.approx(
            expected, abs=1e-6
        )


@pytest.mark.parametrize("method", ["auto", "exact", "bordered", "gltr", "cg-pc"])
def test_every_form_of_the_metric_gives_the_optimum(method):
    case, M = random_case(0, "indefinite", 60), random_metric(0, 60)
    inverse = np.linalg.inv(M)
    for metric in (
        M,
        sparse.csc_array(M),
        aslinearoperator(inverse),
        overwriting(inverse),
        splu(sparse.csc_array(M)),
    ):
        step = solve_subproblem(case.H, case.g, 1, method, metric)
        assert (step.decrease, step.s @ M @ step.s) == pytest.approx((case.best(1, M), 1))


def test_integers_scalars_objects_and_scipy_names():
    assert solve_subproblem(2, 4, 5).s == pytest.approx([-2])
    assert solve_subproblem(sparse.csr_array([[2, 0], [0, 1]]), [2, 1], np.float32(5)).s == pytest.approx(
        [-1, -1]
    )
    assert solve_subproblem(H, g, 1, GLTR("ST")).s == pytest.approx(solve_subproblem(H, g, 1, "trust-ncg").s)


def test_the_callers_matrix_is_left_alone():
    matrix = sparse.csr_array(([1, 3, 1, 3], [1, 0, 0, 1], [0, 2, 4]), shape=(2, 2))
    solve_subproblem(matrix, [1, 1], 1)
    assert (
        matrix.dtype == int
        and matrix.indices.tolist() == [1, 0, 0, 1]
        and matrix.data.tolist() == [1, 3, 1, 3]
    )


@pytest.mark.parametrize("method", ["auto", "bordered"])
def test_a_large_hard_case_stays_matrix_free(method):
    w = np.r_[-1, np.linspace(-0.5, 1, 19_999)]
    a = (w + 1) * 0.5 / np.sqrt(20_000)
    step = solve_subproblem(lambda v: w * v, a, 1, method)
    assert step.decrease == pytest.approx((a[1:] @ (a[1:] / (w[1:] + 1)) + 1) / 2, rel=1e-9)
    assert step.products < 1000 and step.multiplier == pytest.approx(1)


def test_auto_factors_only_where_products_cannot_vouch_for_the_step():
    matrix = laplacian(20, 20, 20)
    case, s = planted(matrix, 0.5)
    step = solve_subproblem(matrix, case.g, 1)
    assert step.factorizations == 0 and step.s == pytest.approx(s, abs=1e-7)
    hidden = Case(
        sparse.block_diag([sparse.csr_array(matrix), -2 * sparse.eye_array(1)], format="csr"),
        np.r_[case.g, 0],
    )
    step = solve_subproblem(hidden.H, hidden.g, 1)
    assert step.exit is Exit.HARD_CASE and step.multiplier == pytest.approx(2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"H": LOPSIDED}, r"H must be symmetric, but H\[0, 1\] = 1 and H\[1, 0\] = 0"),
        ({"H": sparse.csr_array(LOPSIDED)}, "H must be symmetric"),
        ({"H": LOPSIDED.dot}, "H must be symmetric"),
        ({"H": aslinearoperator(LOPSIDED), "method": "gltr", "radius": 100}, "H must be symmetric"),
        ({"H": (np.eye(9) + np.eye(9, k=8)).dot, "g": np.ones(9)}, r"H must be symmetric, but H\[0, 8\] = 1"),
        ({"H": np.eye(2)}, r"H must have shape \(3, 3\).*\(2, 2\)"),
        ({"H": aslinearoperator(np.eye(2))}, r"H must have shape \(3, 3\)"),
        ({"H": lambda v: v[:2]}, "length 3"),
        ({"H": H * np.nan}, "H must be finite, but holds NaN"),
        ({"H": sparse.csr_array(np.diag([1, np.inf, 1]))}, "H must be finite, but holds inf"),
        ({"H": lambda v: v * np.nan, "method": "steihaug"}, "H @ v must be finite"),
        ({"H": H * 1j}, "H must be an array of real numbers"),
        ({"H": None}, "H must be an array of real numbers"),
        ({"g": [1, np.nan, 1]}, "g must be finite"),
        ({"g": np.ones((3, 1))}, r"g must be a 1-D array.*\(3, 1\)"),
        ({"g": []}, "at least one entry"),
        *[({"radius": radius}, "radius must be a positive") for radius in (0, -1, np.nan, np.inf, "1", None)],
        ({"metric": H}, "metric must be positive definite"),
        ({"metric": np.ones((3, 3))}, "metric must be positive definite"),
        ({"metric": sparse.csr_array(2 - np.eye(3))}, "metric must be positive definite"),
        ({"metric": np.negative, "method": "gltr"}, "metric must be positive definite"),
        ({"metric": np.linalg.inv(2 - np.eye(3)).dot, "method": "exact"}, "metric must be positive definite"),
        ({"metric": (2 - np.eye(3)).dot, "method": "exact"}, "metric must be positive definite"),
        ({"metric": LOPSIDED}, "metric must be symmetric"),
        ({"metric": np.eye(4)}, "metric must have shape"),
        ({"metric": "diagnal"}, "Did you mean 'diagonal'"),
        ({"method": "gtlr"}, "Did you mean 'gltr'.*'bordered'"),
        ({"method": "gltr", "policy": "best"}, "Unknown policy 'best'.*'optimal'"),
        ({"method": "gltr", "policy": "90%(ST+k)"}, "whole number for k"),
        ({"method": "gltr", "policy": 3}, "fraction"),
        ({"method": "steihaug", "policy": "ST"}, "option.*'steihaug'.*'policy'"),
        ({"maxitr": 3}, "Did you mean 'maxiter'"),
        ({"maxiter": -1}, "maxiter must be"),
        ({"method": "cauchy", "maxiter": 1.5}, "maxiter must be"),
        ({"tol": 0}, "tol must be"),
        ({"tol": 2}, "below 1"),
        ({"method": "projection", "alpha": -1}, "alpha must be"),
        ({"method": "fixed-mu-pc", "mu": 0}, "mu must be"),
        ({"method": GLTR(), "maxiter": 2}, "holds its own settings"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises(ValueError, match=message):
        solve_subproblem(**{"H": H, "g": g, "radius": 1, **change})
