"""The second derivatives of eigenvalues divide by their gaps, which may be 0 at the answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import trustopt


@pytest.mark.parametrize("minimize", [trustopt.minimize, trustopt.optimize.minimize])
@pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
def test_errors_are_right_where_the_answer_is_a_multiple_of_the_identity(minimize):
    def f(p):
        eigenvalues = np.linalg.eigvalsh(np.array([[p[0], p[1]], [p[1], p[2]]]))
        return np.sum((eigenvalues - 1) ** 2) / 2

    assert_allclose(minimize(f, [2.0, 0.3, 0]).standard_errors(), [1, 0.5**0.5, 1], rtol=1e-3)
