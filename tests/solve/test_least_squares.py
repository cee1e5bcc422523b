"""Fits, against closed forms and SciPy."""

import autograd.numpy as anp
import numpy as np
import pytest
from functions import assert_solved, untraceable
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse
from scipy.optimize import OptimizeWarning

import cutest_like_problems
from trustopt import least_squares

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
T = np.linspace(0, 4, 40)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.02 * np.random.default_rng(0).normal(size=40)


def decay(p, y=Y):
    return p[0] * anp.exp(-p[1] * T) + p[2] - y


def decay_jacobian(p):
    return np.column_stack([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), np.ones(40)])


@pytest.mark.parametrize(
    ("residuals", "jac"),
    [
        (decay, None),
        (untraceable(decay), None),
        (lambda p: list(decay(p)), None),
        (lambda p: decay(p).reshape(5, 8), None),
        (decay, decay_jacobian),
        (decay, lambda p: sparse.coo_matrix(decay_jacobian(p))),
        (decay, "2-point"),
        (decay, "cs"),
    ],
)
def test_a_fit_and_its_errors_match_curve_fit(residuals, jac):
    best, covariance = optimize.curve_fit(lambda t, *p: decay(p, 0), T, Y, np.ones(3), xtol=1e-14, ftol=1e-14)
    result = least_squares(residuals, np.ones(3), jac=jac)
    assert_solved(result, best)
    np.testing.assert_allclose(result.standard_errors(), np.sqrt(np.diag(covariance)), rtol=1e-4)
    np.testing.assert_allclose(result.fun, decay(result.x))
    np.testing.assert_allclose(result.grad, result.jac.T @ result.fun, atol=1e-14)
    assert result.cost == pytest.approx(result.fun @ result.fun / 2)


@given(seed=st.integers(0, 10**6), m=st.integers(1, 12), n=st.integers(1, 6))
def test_linear_problems_of_any_shape_reach_the_least_cost(seed, m, n):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(m, n)) * 10.0 ** rng.integers(-4, 5, n), rng.normal(size=m)
    result = least_squares(lambda x: A @ x - b, np.zeros(n))
    assert result.success
    assert result.cost == pytest.approx(np.sum((A @ np.linalg.lstsq(A, b)[0] - b) ** 2) / 2, abs=1e-12)


@pytest.mark.parametrize("blocks", [1, 150])
def test_the_condition_number_is_not_squared(blocks):
    V = np.vander(np.linspace(0, 1, 40), 14)
    assert np.linalg.cond(V) > 1e9
    A = sparse.kron(sparse.eye_array(blocks), V, format="csr") if blocks > 1 else V
    b = A @ np.ones(14 * blocks)
    assert_solved(
        least_squares(lambda x: A @ x - b, np.zeros(14 * blocks), jac=lambda x: A), np.ones(14 * blocks), 1e-5
    )


@pytest.mark.parametrize("name", ["BROWNDEN", "JENSMP"])
@pytest.mark.parametrize("wrap", [lambda f: f, untraceable], ids=["autograd", "differences"])
def test_large_residuals_converge_fast(name, wrap):
    problem = cutest_like_problems.get(name)
    result = least_squares(wrap(problem.residuals), problem.x0)
    assert result.success
    assert 2 * result.cost == pytest.approx(problem.f_best, rel=1e-5)
    assert result.nit <= 40
    assert "Newton's" in result.method


def test_a_large_sparse_jacobian_is_found():
    n = 20_000
    result = least_squares(lambda x: anp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x]), np.full(n, 0.7))
    assert_solved(result, np.ones(n))
    assert sparse.issparse(result.jac)
    assert result.jac.nnz <= 3 * n


def test_a_maximum_of_the_cost_is_left():
    assert_solved(least_squares(lambda x: x**2 - 4, [0.0, 0.0]), [2, 2], view=abs)


def test_redundant_parameters_have_infinite_errors():
    result = least_squares(lambda p: decay([p[0] * p[1], p[2], p[3]]), np.ones(4))
    assert result.success
    with pytest.warns(OptimizeWarning, match=r"x\[0\], x\[1\],"):
        assert list(np.isinf(result.standard_errors())) == [True, True, False, False]


def test_structure_args_and_kwargs():
    def residuals(p, t, *, y):
        return p["line"][0] + p["line"][1] * t - y

    result = least_squares(residuals, {"line": np.zeros(2)}, args=(T,), kwargs={"y": 1 + 2 * T})
    np.testing.assert_allclose(result.x["line"], [1, 2])


def test_a_wrong_jacobian_is_named():
    assert (
        least_squares(decay, np.ones(3), jac=lambda p: decay_jacobian(p) + np.sin(T)[:, None] / 9).status == 8
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"jac": lambda p: np.ones((3, 40))}, r"shape \(40, 3\)"),
        ({"residuals": lambda p: decay(p)[: 40 if p[0] == 1 else 30]}, "40 values at every x"),
        ({"jac": True}, "jac=True"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises(ValueError, match=words):
        least_squares(**{"residuals": decay, "x0": np.ones(3), **change})


@pytest.mark.parametrize("loss", ["cauchy", "arctan"])
def test_a_start_at_which_every_point_is_an_outlier(loss):
    t = np.linspace(-1, 1, 11)
    for seed in range(10):
        y = 1 + np.exp(0.1 * t) + 0.1 * np.random.default_rng(seed).normal(size=11) + 3 * (t == t[seed])
        result = least_squares(
            lambda p, y=y: p[0] + np.exp(p[1] * t) - y, np.zeros(2), loss=loss, f_scale=0.1
        )
        assert result.success and np.allclose(result.x, [1, 0.1], atol=0.25), (seed, result.x)


def test_a_tall_fit_keeps_its_digits_whatever_its_condition():
    t = np.linspace(0, 1, 500)
    for degree in 2, 9:
        powers = np.vander(t, degree + 1)
        y = np.cos(3 * t) + 1e-3 * np.cos(500 * t)
        result = least_squares(lambda p, powers=powers, y=y: powers @ p - y, np.ones(degree + 1))
        assert result.success and np.allclose(result.x, np.linalg.lstsq(powers, y)[0], rtol=1e-5, atol=0)
