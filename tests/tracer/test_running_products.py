"""The relatives of `cumprod` and `cumsum` have exact derivatives, for short and long x."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import trustopt

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("n", [5, 400])
@pytest.mark.parametrize("running", [np.multiply.accumulate, np.nancumprod])
def test_the_gradient_of_a_running_product(running, n):
    x = 1 + np.sin(np.arange(n)) / 10
    tails = np.cumsum(np.cumprod(x)[::-1])[::-1]
    assert_allclose(trustopt.derivatives(lambda x: running(x).sum(), x).jac(x), tails / x, rtol=1e-11)


def test_missing_terms_are_skipped():
    x, data = np.array([2.0, 3.0, 5.0]), np.array([0.0, np.nan, 0.0])
    both = trustopt.derivatives(lambda x: np.nancumsum(x + data).sum() + np.nancumprod(x + data).sum(), x)
    assert_allclose(both.jac(x), [3 + 7, 0, 1 + 2])
