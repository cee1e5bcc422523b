"""Old scripts write 0 for False."""

import pytest

from trustopt.optimize import minimize


@pytest.mark.parametrize("method", [None, "BFGS"])
def test_a_jac_of_zero_is_no_jac(method):
    assert minimize(lambda x: (x[0] - 2) ** 2, [1.0], method=method, jac=0).x == pytest.approx([2])
