"""Bounds, constraints and SciPy's other methods; and our methods inside SciPy's callers."""

import math

import autograd.numpy as anp
import numpy as np
import pytest
import statsmodels.api as sm
from functions import EXACT, START, assert_solved, banana, bowl, untraceable
from scipy import optimize
from scipy.optimize import rosen, rosen_der

from trustopt import least_squares, minimize, scipy_method

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")


@pytest.mark.parametrize("method", ["BFGS", "CG", "L-BFGS-B", "Newton-CG", "TNC", "SLSQP", "trust-constr"])
def test_scipys_methods_get_our_derivatives(method):
    result = minimize(bowl, [3.0, -1.0], args=(2.0,), method=method)
    assert_solved(result, [2, 2], 1e-3)
    assert (result.method, result.derivatives) == (f"scipy:{method.lower()}", "replayed autograd")
    np.testing.assert_allclose(result.standard_errors(), np.sqrt(0.5), rtol=1e-4)


@pytest.mark.parametrize(
    ("method", "given"), [("Nelder-Mead", {}), ("BFGS", {"jac": rosen_der}), ("Newton-CG", EXACT)]
)
def test_with_nothing_to_add_the_run_is_scipys_own(method, given):
    ours, theirs = (solve(rosen, START, method=method, **given) for solve in (minimize, optimize.minimize))
    np.testing.assert_array_equal(ours.x, theirs.x)
    assert ours.nfev == theirs.nfev


@pytest.mark.parametrize("bounds", [[(-5, 5)] * 2, [(None, None)] * 2])
def test_bounds_do_not_stop_a_small_f_at_the_start(bounds):
    assert_solved(minimize(lambda x: 1e-9 * bowl(x), [3.0, -2.0], bounds=bounds), [1, 1], 1e-3)


def test_an_untraceable_function_is_never_called_outside_its_bounds():
    result = minimize(
        untraceable(lambda x: math.sqrt(x[0]) + (x[1] - 1) ** 2), [-1.0, 0.0], bounds=[(0, 4), (0, 4)]
    )
    assert_solved(result, [0, 1], 1e-4)


@pytest.mark.parametrize(
    "constraints",
    [{"type": "eq", "fun": lambda x: x[0] + x[1] - 1}, [optimize.LinearConstraint([[1, 1]], 1, 1)]],
)
def test_constraints(constraints):
    assert_solved(minimize(bowl, [3.0, 0.0], constraints=constraints), [0.5, 0.5], 1e-3)


def test_a_custom_method_in_scipys_style_is_called_as_scipy_would():
    def custom(fun, x0, args, **options):
        return optimize.OptimizeResult(x=x0, fun=fun(x0) + options["bonus"])

    assert minimize(rosen, START, method=custom, options={"bonus": 1}).fun == rosen(START) + 1


@pytest.mark.parametrize("settings", [{"bounds": (0, 1.5)}, {"loss": "soft_l1"}])
def test_least_squares_hands_over_only_for_a_method_of_scipys(settings):
    t, y = np.arange(8.0), np.array([0, 2, 4, 6, 8, 90, 12, 14.0])
    theirs = optimize.least_squares(lambda p: p[0] * t - y, [1.0], **settings)
    for method, solver in (None, "trustopt"), ("trf", "scipy"):
        ours = least_squares(lambda p: p[0] * t - y, [1.0], method=method, **settings)
        assert_solved(ours, theirs.x, 1e-5)
        assert ours.solvers == (solver,) and ours.status == 0


@pytest.mark.parametrize("method", ["auto", "gltr", "trust-exact"])
def test_inside_scipys_minimize(method):
    result = optimize.minimize(banana, START, method=scipy_method(method), tol=1e-9, options={"maxiter": 99})
    assert_solved(result, [1, 1])
    assert np.linalg.norm(result.jac) <= 1e-9


def test_jac_true_inside_scipys_minimize():
    result = optimize.minimize(lambda x: (banana(x), rosen_der(x)), START, jac=True, method=scipy_method())
    assert_solved(result, [1, 1])


def test_scipy_method_checks_its_name_at_once():
    with pytest.raises(ValueError, match="Did you mean 'gltr'"):
        scipy_method("glrt")


def wells(x):
    """Two minima a variable, of which the one near −1.06 is the lower."""
    return anp.sum((x**2 - 1) ** 2 + x / 2)


@pytest.mark.parametrize("method", ["auto", "gltr"])
@pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")
def test_inside_the_global_optimizers(method):
    local, box = {"method": scipy_method(method)}, [(-3, 3)] * 2
    lowest = np.roots([4, 0, -4, 0.5]).min()
    for result in (
        optimize.basinhopping(wells, [1.0, 1.0], niter=25, stepsize=2, minimizer_kwargs=local, rng=0),
        optimize.shgo(wells, box, n=32, sampling_method="sobol", minimizer_kwargs=local),
        optimize.dual_annealing(wells, box, maxiter=30, minimizer_kwargs=local, rng=0),
    ):
        np.testing.assert_allclose(result.x, lowest, atol=1e-4)


def test_inside_statsmodels():
    rng = np.random.default_rng(0)
    X = sm.add_constant(rng.normal(size=(200, 3)) * [1, 100, 0.01])
    model = sm.Logit((rng.random(200) < 1 / (1 + np.exp(-X @ [0.3, 1, 0.01, 50]))).astype(float), X)
    ours = model.fit(method="minimize", min_method=scipy_method(), disp=False)
    assert ours.mle_retvals["converged"]
    np.testing.assert_allclose(ours.params, model.fit(disp=False).params, rtol=1e-6)
