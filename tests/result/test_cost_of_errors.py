"""A run pays for its errors only if they are asked for, or if its result must hold them as SciPy's does."""

import pickle

import numpy as np
import pytest
from scipy.linalg import hilbert, invhilbert
from scipy.optimize import rosen, rosen_der, rosen_hess

from trustopt import iterate, least_squares, minimize, optimize

T = np.linspace(0, 3, 25)
Y = 2 * np.exp(-T) + 0.05 * np.sin(17 * T)


@pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
@pytest.mark.parametrize(
    "given", [{"jac": rosen_der, "hess": rosen_hess}, {"jac": rosen_der}, {"jac": "2-point"}]
)
def test_minimize_visits_only_the_points_of_its_loop(given):
    of_loop, of_minimize = set(), set()
    list(iterate(lambda x: of_loop.add(x.tobytes()) or rosen(x), [-1.2, 1.0, 0.5], **given))
    result = minimize(lambda x: of_minimize.add(x.tobytes()) or rosen(x), [-1.2, 1.0, 0.5], **given)
    assert of_minimize == of_loop
    np.testing.assert_allclose(result.covariance(), np.linalg.inv(rosen_hess(np.ones(3))), rtol=1e-2)


def test_a_fit_in_the_general_loop_tests_its_jac_when_the_errors_are_asked_for():
    calls, design = [], np.column_stack([T, np.ones(T.size)])
    result = least_squares(
        lambda p: calls.append(p) or design @ p - Y, [1.0, 1.0], jac=lambda p: design, xtol=1e-7
    )
    during_the_run = len(calls)
    result.fun[:] = 0  # The errors do not depend on what becomes of the fields.
    np.testing.assert_allclose(result.covariance(), np.polyfit(T, Y, 1, cov=True)[1])
    assert len(calls) > during_the_run
    np.testing.assert_array_equal(calls[-1], result.x)


def test_an_untested_jac_gives_no_errors_once_the_data_have_changed():
    weight = [4.0]
    result = minimize(
        lambda x: weight[0] * np.cosh(x - 1).sum(), np.zeros(3), jac=lambda x: 4 * np.sinh(x - 1)
    )
    weight[0] = 9.0
    with pytest.raises(ValueError, match="has changed"):
        result.standard_errors()


@pytest.mark.parametrize("n", [2, 6, 8])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_hess_inv_of_a_narrow_valley_is_an_array(n, unit):
    H = hilbert(n) / unit**2
    result = optimize.minimize(
        lambda x: (x - unit) @ H @ (x - unit) / 2, np.full(n, 3 * unit), jac=lambda x: H @ (x - unit)
    )
    for copy in result, pickle.loads(pickle.dumps(result)):
        assert type(copy.hess_inv) is np.ndarray
        np.testing.assert_allclose(copy.hess_inv, invhilbert(n) * unit**2, rtol=1e-2)


def test_hess_inv_with_a_stand_in_for_hess_is_an_array():
    result = optimize.minimize(
        lambda x: np.cosh(x - 1).sum(),
        np.zeros(20),
        jac=lambda x: np.sinh(x - 1),
        hess=lambda x: 1.5 * np.eye(20),
    )
    assert type(result.hess_inv) is np.ndarray
    np.testing.assert_allclose(result.hess_inv, np.eye(20), atol=1e-5)
