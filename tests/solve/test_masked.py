"""Masked arrays in `least_squares`, `leastsq` and `minimize`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import trustopt
from trustopt import optimize

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
X = np.linspace(-1, 2, 14)
A = np.column_stack([X, np.ones(14)])
Y = np.ma.masked_greater(3 * X + np.cos(9 * X), 4)
BEST, COVARIANCE = np.polyfit(X[~Y.mask], Y.compressed(), 1, cov=True)


@pytest.mark.parametrize("keywords", [{}, {"method": "lm"}, {"jac": lambda p: A}, {"bounds": (-9, 9)}])
@pytest.mark.parametrize("form", [lambda r: r, lambda r: [r[:7], r[7:]], list])
def test_masked_residuals_are_no_part_of_the_fit(form, keywords):
    result = optimize.least_squares(lambda p: form(A @ p - Y), [1.0, 1.0], **keywords)
    assert_allclose(result.x, BEST, rtol=1e-6)
    assert_allclose(result.covariance(), COVARIANCE, rtol=1e-5)
    assert result.fun.size == Y.count()


def test_leastsq_leaves_them_out_too():
    assert_allclose(optimize.leastsq(lambda p: Y - A @ p, [1.0, 1.0])[0], BEST, rtol=1e-6)


def test_a_step_that_masks_a_residual_is_rejected():
    result = trustopt.least_squares(
        lambda p: np.ma.log(p - np.array([0.0, 5.0])) - np.log([5.1, 0.1]), [40.0]
    )
    assert result.success
    assert_allclose(result.x, [5.1], rtol=1e-6)


def test_a_residual_that_only_the_start_masks_is_not_lost():
    with pytest.raises(ValueError, match="masked at the start, but not at other parameters"):
        trustopt.least_squares(lambda p: np.ma.log(p - np.array([0.0, 5.0])) - 2, [1.0])


def test_a_masked_value_of_f_is_not_zero():
    result = trustopt.minimize(lambda x: np.ma.sum(x - np.ma.log(x)), [30.0])
    assert result.success
    assert_allclose(result.x, [1], rtol=1e-5)


def test_nor_is_it_zero_for_a_method_of_scipys():
    result = trustopt.minimize(lambda x: np.ma.sum(x - np.ma.log(x)), [9.0], method="Nelder-Mead")
    assert_allclose(result.x, [1], rtol=1e-3)


def test_a_masked_start_or_subproblem_is_refused():
    with pytest.raises(ValueError, match="masked"):
        trustopt.minimize(lambda x: x @ x, Y)
    with pytest.raises(ValueError, match="masked"):
        trustopt.curve_fit(lambda x, *p: p[0] * x, X, X, p0=Y)
    with pytest.raises(ValueError, match="masked"):
        trustopt.solve_subproblem(np.eye(14), Y, 1.0)


@pytest.mark.parametrize("method", [None, "trf"])
@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.lil_matrix])
@pytest.mark.parametrize("has_masked_rows", [True, False])
def test_a_pattern_may_have_rows_for_the_masked_residuals(method, form, has_masked_rows):
    group = np.arange(12) // 4
    data = np.ma.masked_greater([1, 2, 99, 3, 4, 5, 6, 7, 99, 99, 8, 9.0], 50)
    pattern = np.eye(3)[group if has_masked_rows else group[~data.mask]]
    fit = optimize.least_squares(
        lambda p: p[group] - data, np.ones(3), "2-point", method=method, jac_sparsity=form(pattern)
    )
    assert_allclose(fit.x, [2, 5.5, 8.5], rtol=1e-6)
    assert_allclose(fit.standard_errors(), np.sqrt(7.5 / 6 / np.array([3, 4, 2])), rtol=1e-5)


def test_a_pattern_has_one_row_for_a_complex_residual():
    fit = optimize.least_squares(lambda p: p * (1 + 1j) - [2, 4j], [5, 5], "2-point", jac_sparsity=np.eye(2))
    assert_allclose(fit.x, [1, 2], rtol=1e-6)
