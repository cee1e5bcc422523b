"""What is computed after a run is right or refused, and leaves the user's objects at the answer."""

import pickle
import warnings

import numpy as np
import pytest
from functions import untraceable
from scipy import special
from scipy.sparse.linalg import aslinearoperator

from trustopt import curve_fit, least_squares, minimize, optimize

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning"),
]
T = np.linspace(0, 3, 25)
WIGGLE = 0.05 * np.sin(17 * T)
METHODS = [None, "BFGS", "L-BFGS-B", "Nelder-Mead"]


def right_or_changed(ask, want):
    try:
        got = ask()
    except ValueError as error:
        assert "has changed since the run" in str(error)
    else:
        np.testing.assert_allclose(got, want, rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", ["traced", "black box", "jac"])
@pytest.mark.parametrize("offset", [0.0, 1e7])
def test_a_weight_that_changes_leaves_f_alone_at_its_minimum(method, form, offset):
    n, weight = 3 if method == "Nelder-Mead" else 60, [4.0]

    def fun(x):
        return offset + weight[0] * np.sum(np.cosh(x - 1) - 1)

    jac = (lambda x: weight[0] * np.sinh(x - 1)) if form == "jac" and n > 3 else None
    result = minimize(untraceable(fun) if form == "black box" else fun, np.zeros(n), method=method, jac=jac)
    weight[0] = 9.0
    right_or_changed(result.standard_errors, 0.5)


@pytest.mark.parametrize("keywords", [{}, {"method": "lm"}, {"method": "trf", "loss": "huber"}])
@pytest.mark.parametrize("change", [lambda y: y.__iadd__(0.01), lambda y: y.resize(3, refcheck=False)])
def test_a_fit_keeps_its_errors_and_refuses_its_intervals(keywords, change):
    y = 1 + 2 * T + WIGGLE
    want = np.sqrt(np.polyfit(T, y, 1, cov=True)[1].diagonal())
    result = least_squares(lambda p: p[0] * T[: y.size] + p[1] - y, [1.0, 1.0], **keywords)
    change(y)
    np.testing.assert_allclose(result.standard_errors(), want, rtol=1e-4)
    with pytest.raises(ValueError, match="has changed"):
        result.confidence_intervals()


def test_errors_in_scipys_style_with_a_jac_outlast_the_data():
    results = []
    for weight in 4.0, 9.0:
        results.append(
            optimize.minimize(
                lambda x: weight * np.sum(np.cosh(x - 1)),  # noqa: B023
                np.zeros(3),
                jac=lambda x: weight * np.sinh(x - 1),  # noqa: B023
            )
        )
    for result in results[0], pickle.loads(pickle.dumps(results[0])):
        np.testing.assert_allclose(result.standard_errors(), 0.5, rtol=1e-5)


def test_a_pickle_takes_no_hessian_from_other_data():
    weight = [4.0]
    result = minimize(lambda x: weight[0] * np.cosh(x[0] - 1), [0.0], method="Powell")
    weight[0] = 9.0
    with pytest.raises(ValueError, match="f had changed"):
        pickle.loads(pickle.dumps(result)).standard_errors()
    assert "has changed" in str(result.summary())
    weight[0] = 4.0
    np.testing.assert_allclose(result.standard_errors(), 0.5, rtol=1e-5)


def test_a_jacobian_that_is_an_operator_is_guarded_too():
    A = np.column_stack([T, np.ones(T.size)])
    result = least_squares(lambda p: A @ p - T - WIGGLE, [2.0, 1.0], jac=lambda p: aslinearoperator(A))
    A *= 2
    with pytest.raises(ValueError, match="has changed"):
        result.standard_errors()


def test_random_noise_is_no_change_of_data():
    rng = np.random.default_rng(0)
    result = minimize(lambda x: 2 * (x[0] - 1) ** 2 + 1e-5 * rng.normal(), [0.0], method="Nelder-Mead")
    np.testing.assert_allclose(result.standard_errors(), 0.5, rtol=0.05)


class Model:
    """Loads its argument, as a network does."""

    def __init__(self):
        self.loaded = None

    def residuals(self, p):
        self.loaded = p.copy()
        return p[0] * np.exp(-p[1] * T) - 2 * np.exp(-T) - WIGGLE

    def jacobian(self, p):
        self.loaded = p.copy()
        return np.column_stack([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T)])

    def loss(self, p):
        return 400 * np.sum(self.residuals(p) ** 2)

    def gradient(self, p):
        return 800 * self.jacobian(p).T @ self.residuals(p)


@pytest.mark.parametrize(
    "solve",
    [
        lambda m: minimize(m.loss, [1.0, 2.0]),
        lambda m: minimize(m.loss, [1.0, 2.0], options={"maxiter": 2}),
        lambda m: minimize(untraceable(m.loss), [1.0, 2.0], bounds=[(0, 9)] * 2),
        lambda m: minimize(m.loss, [1.0, 2.0], jac=m.gradient),
        lambda m: optimize.minimize(m.loss, [1.0, 2.0], jac=m.gradient),
        lambda m: optimize.minimize(lambda p: (m.loss(p), m.gradient(p)), [1.0, 2.0], jac=True),
        lambda m: least_squares(m.residuals, [1.0, 2.0]),
        lambda m: least_squares(m.residuals, [1.0, 2.0], jac=m.jacobian),
        lambda m: optimize.least_squares(m.residuals, [1.0, 2.0], "3-point", loss="soft_l1"),
    ],
)
def test_a_model_is_left_at_the_answer(solve):
    warnings.simplefilter("ignore", optimize.OptimizeWarning)  # One run is cut short.
    result = solve(model := Model())
    np.testing.assert_array_equal(model.loaded, result.x)
    for ask in result.standard_errors, result.confidence_intervals, lambda: pickle.dumps(result):
        ask()
        np.testing.assert_array_equal(model.loaded, result.x)


@pytest.mark.parametrize("method", METHODS[1:])
def test_errors_after_a_method_of_scipys_return_to_the_answer(method):
    model = Model()
    result = minimize(untraceable(model.loss), [1.0, 2.0], method=method)
    result.standard_errors()
    np.testing.assert_array_equal(model.loaded, result.x)


class TestDerivativesOfTheUsers:
    X = np.random.default_rng(1).normal(size=(150, 3)) @ [[1e3, 0, 0], [0, 1, 1e-3], [0, 0, 1e-4]]
    y = np.random.default_rng(2).random(150) < special.expit(2e-3 * X[:, 0])

    def fun(self, w):
        return np.sum(np.logaddexp(0, self.X @ w) - self.y * (self.X @ w))

    def jac(self, w):
        return self.X.T @ (special.expit(self.X @ w) - self.y)

    def hess(self, w):
        return self.X.T * special.expit(self.X @ w) * special.expit(-self.X @ w) @ self.X

    @pytest.mark.parametrize("method", [None, "trust-exact", "Newton-CG"])
    @pytest.mark.parametrize(
        "spoil", [lambda H: H, lambda H: 1.05 * H, lambda H: H + np.diag([0, 0, 0.002 * H[2, 2]])]
    )
    def test_a_wrong_hess_is_replaced(self, method, spoil):
        result = minimize(
            self.fun, np.zeros(3), method=method, jac=self.jac, hess=lambda w: spoil(self.hess(w))
        )
        np.testing.assert_allclose(result.covariance(), np.linalg.inv(self.hess(result.x)), rtol=2e-3)

    @pytest.mark.parametrize("method", [None, "BFGS"])
    @pytest.mark.parametrize("factors", [[1.1, 1.1, 1.1], [1.2, 1, 1]])
    @pytest.mark.filterwarnings("ignore:The run did not succeed")
    def test_a_jac_that_is_off_by_a_factor(self, method, factors):
        result = minimize(self.fun, np.zeros(3), method=method, jac=lambda w: factors * self.jac(w))
        want = np.sqrt(np.linalg.inv(self.hess(result.x)).diagonal())
        np.testing.assert_allclose(result.standard_errors(), want, rtol=0.01)

    @pytest.mark.parametrize("keywords", [{}, {"method": "lm"}, {"bounds": (0, np.inf)}])
    @pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
    def test_a_column_of_a_jacobian_that_is_off_by_a_factor(self, keywords, unit):
        y = unit * (1 + 2 * T + WIGGLE)
        wrong = np.column_stack([T, np.full(T.size, 1.2)])
        pcov = curve_fit(lambda t, a, b: a * t + b, T, y, [unit, unit], jac=lambda *_: wrong, **keywords)[1]
        np.testing.assert_allclose(pcov, np.polyfit(T, y, 1, cov=True)[1], rtol=1e-4)


class TestConstraints:
    @staticmethod
    def fun(x):
        return 2 * np.sum((x - 1) ** 2)

    @pytest.mark.parametrize("method", ["SLSQP", "trust-constr", "COBYQA"])
    @pytest.mark.parametrize("limits", [(2, 2), (-np.inf, 1.5)])
    @pytest.mark.filterwarnings("ignore::UserWarning")
    def test_an_active_one_refuses_the_errors(self, method, limits):
        constraint = optimize.LinearConstraint([[1, 1]], *limits)
        result = minimize(self.fun, [0.0, 0.5], method=method, constraints=constraint, tol=1e-8)
        for ask in result.standard_errors, result.covariance, result.hess_inv.todense:
            with pytest.raises(ValueError, match="constraint holds x"):
                ask()
        with pytest.raises(ValueError, match="constraint holds x"):
            pickle.loads(pickle.dumps(result)).standard_errors()

    def test_one_that_is_not_active_leaves_them(self):
        result = minimize(self.fun, [0.0, 0.5], constraints={"type": "ineq", "fun": lambda x: 9 - x @ x})
        np.testing.assert_allclose(result.standard_errors(), 0.5)


@pytest.mark.parametrize("max_nfev", [None, 1, 2, 7])
def test_the_last_calls_of_a_fit_with_a_jac_are_counted_and_limited(max_nfev):
    model, calls = Model(), []
    result = optimize.least_squares(
        lambda p: calls.append(p) or model.residuals(p), [1.0, 2.0], model.jacobian, max_nfev=max_nfev
    )
    assert result.nfev == len(calls) <= (max_nfev or np.inf)


def test_one_wrong_entry_among_many_in_a_gradient_is_found():
    factors = np.where(np.arange(400) == 7, 1.2, 1.0)
    result = minimize(lambda x: np.sum(np.cosh(x - 1)), np.zeros(400), jac=lambda x: factors * np.sinh(x - 1))
    with pytest.raises(ValueError, match="missing factor"):
        result.standard_errors()


def test_hess_inv_at_a_kink_is_unknown():
    result = optimize.minimize(lambda x: np.sum(np.abs(x - 1)), [0.0, 3.0], jac="2-point")
    with pytest.warns(optimize.OptimizeWarning, match="Noise"):
        assert np.isnan(np.diag(result.hess_inv)).all()


def test_a_pickle_keeps_a_hessian_from_jac_that_is_singular():
    A = np.array([[1.0, 1.0, 0.0], [0.0, 0.0, 2.0]])
    result = optimize.minimize(
        lambda x: np.sum((A @ x - 1) ** 2) / 2, np.zeros(3), jac=lambda x: (A @ x - 1) @ A
    )
    inverse = pickle.loads(pickle.dumps(result)).hess_inv
    np.testing.assert_allclose(np.diag(inverse), [np.inf, np.inf, 0.25], rtol=1e-5)


@pytest.mark.parametrize("method", [None, "trf"])
def test_editing_the_jacobian_of_a_result_leaves_its_errors(method):
    t, y = np.arange(6.0), np.array([0.1, 1.2, 1.9, 3.2, 3.9, 5.1])
    fit = least_squares(lambda p: p[0] * t + p[1] - y, [1.0, 1.0], method=method)
    fit.jac *= 3
    assert fit.covariance() == pytest.approx(np.polyfit(t, y, 1, cov=True)[1])
