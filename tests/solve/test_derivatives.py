"""`derivatives` follows the function's data, whenever they change."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import trustopt


@pytest.mark.parametrize("black_box", [False, True])
@pytest.mark.parametrize("x", [np.zeros(2), np.array([0.5, -2.0])])
@pytest.mark.parametrize("first", ["fun", "jac", "hess", "hessp"])
@pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
def test_a_change_shows_in_the_next_call_even_where_f_stays_the_same(black_box, x, first):
    data = {"tilt": 0.0, "stiffness": 1.0}

    def f(x):
        x = np.frombuffer(x.tobytes()) if black_box else x
        return 1 + data["tilt"] * x.sum() + data["stiffness"] * (x @ x) / 2

    d = trustopt.derivatives(f, x)
    for tilt, stiffness in [(0, 1), (0, 3), (2, 3), (-1, 5)]:
        data.update(tilt=tilt, stiffness=stiffness)
        wanted = {
            "fun": f(x),
            "jac": tilt + stiffness * x,
            "hess": stiffness * np.eye(2),
            "hessp": [stiffness] * 2,
        }
        for name in (first, *wanted):
            got = d.hessp(x, np.ones(2)) if name == "hessp" else getattr(d, name)(x)
            assert_allclose(got, wanted[name], atol=1e-3 if black_box else 1e-12)


def test_data_that_stay_are_recorded_once():
    kinds = []

    def f(x):
        kinds.append(type(x) is np.ndarray)
        return np.sum(np.cosh(x))

    d = trustopt.derivatives(f, np.ones(3))
    for x in np.random.default_rng(0).normal(size=(5, 3)):
        d.fun(x), d.jac(x), d.hess(x)
    assert kinds.count(False) == 1
