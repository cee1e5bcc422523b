"""A recording that gives up is not a wasted call, and one made beside the start is right at the start."""

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

from trustopt import curve_fit, least_squares, minimize
from trustopt.optimize import leastsq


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


@pytest.mark.filterwarnings("ignore:This function cannot be traced")
@pytest.mark.parametrize("limit", [{}, {"maxfev": 5000}])
@pytest.mark.parametrize("entry", ["minimize", "least_squares", "leastsq", "curve_fit"])
def test_a_black_box_is_called_once_at_the_start(entry, limit):
    t, start, seen = np.linspace(0, 4, 9), np.array([1.0, 2.0]), []
    y = 3 * np.exp(-t) + 0.01 * np.cos(9 * t)

    def model(p):
        seen.append(np.array(p).tobytes())
        height, rate = np.frombuffer(seen[-1])
        return height * np.exp(-rate * t)

    if entry == "minimize":
        x = minimize(lambda p: np.sum((model(p) - y) ** 2), start, options=limit).x
    elif entry == "least_squares":
        x = least_squares(lambda p: model(p) - y, start, options=limit).x
    elif entry == "leastsq":
        x = leastsq(lambda p: model(p) - y, start, **limit)[0]
    else:
        x = curve_fit(lambda t, *p: model(p), t, y, start, **limit)[0]
    np.testing.assert_allclose(x, [3, 1], rtol=0.01)
    assert seen.count(start.tobytes()) == 1
