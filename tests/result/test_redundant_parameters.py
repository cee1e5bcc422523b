"""A redundant parameter uses up no degree of freedom."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import trustopt

pytestmark = pytest.mark.filterwarnings("ignore:The data do not determine")


def test_the_others_have_the_errors_and_intervals_of_the_plain_model():
    x = np.linspace(0, 5, 6)
    y = 3 * np.exp(-x) + np.random.default_rng(0).normal(0, 0.02, 6)
    plain = trustopt.least_squares(lambda p: p[1] * np.exp(-p[0] * x) - y, [1, 1])
    padded = trustopt.least_squares(lambda p: p[1] * p[2] * p[3] * np.exp(-p[0] * x) - y, [1, 1, 1, 1])
    assert_allclose(padded.standard_errors()[0], plain.standard_errors()[0], rtol=1e-5)
    assert_allclose(*(fit.confidence_intervals(parameters=0) for fit in (padded, plain)), rtol=1e-5)
    assert "Degrees of freedom: 4." in repr(padded.summary())


def test_so_do_those_of_a_large_sparse_fit():
    groups, pairs = 2000, 500
    y = np.random.default_rng(0).normal(size=(groups, 2))
    A = sparse.kron(sparse.eye_array(groups), np.ones((2, 1)), format="csr")
    A = sparse.csr_array(sparse.hstack((A, A[:, -pairs:])))
    fit = trustopt.least_squares(lambda p: A @ p - y.ravel(), np.zeros(groups + pairs), jac=lambda p: A)
    assert_allclose(fit.standard_errors()[0], np.sqrt(y.var(axis=1, ddof=1).mean() / 2), rtol=1e-4)
