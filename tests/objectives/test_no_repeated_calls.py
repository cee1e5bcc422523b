"""A recording that gives up is not a wasted call, and one made beside the start is right at the start."""

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

from trustopt import minimize


def bowl(x):
    return np.sum(np.cosh(x - 0.25))


@pytest.mark.filterwarnings("ignore:This function cannot be traced")
@pytest.mark.parametrize("start", [0.0, -3.0, 1.0])
@pytest.mark.parametrize("bounds", [None, [(-3, 1)] * 2])
def test_a_black_box_gets_the_calls_that_differences_alone_would_make(start, bounds):
    def points(**keywords):
        seen = []

        def black_box(x):
            seen.append(x.tobytes())
            return bowl(x)

        assert minimize(black_box, [start, 0.5], bounds=bounds, **keywords).nfev == len(seen)
        return seen

    assert points() == points(jac="2-point")


@pytest.mark.parametrize("beyond", ["raises", "is infinite", "is another formula"])
def test_a_start_on_the_edge_of_a_branch_is_traced(beyond):
    def fun(x):
        if x[0] <= 1:
            return bowl(x)
        if beyond == "raises":
            raise ValueError("out of range")
        return np.inf if beyond == "is infinite" else bowl(x) + 5 * (x[0] - 1)

    np.testing.assert_allclose(minimize(fun, [1.0, 0.5], options={"maxiter": 0}).jac, np.sinh([0.75, 0.25]))
    np.testing.assert_allclose(minimize(fun, [1.0, 0.5]).x, 0.25, rtol=1e-5)


def test_a_model_that_jac_has_moved_returns_to_the_answer_with_no_second_call_of_f():
    calls = []

    def logged(name, function):
        return lambda x: (calls.append((name, *x)), function(x))[1]

    result = minimize(logged("f", rosen), [2.0, -1.0], jac=logged("jac", rosen_der), hess=rosen_hess)
    values = [call for call in calls if call[0] == "f"]
    assert values[-1][1:] == calls[-1][1:] == tuple(result.x)
    assert len(set(values)) == len(values)
