"""The Hessian of a fit, JᵀWJ + Σwᵢ∇²rᵢ, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from trustopt._core import to_dense
from trustopt._objectives.losses import read_loss
from trustopt._objectives.objective import Conditions
from trustopt._objectives.residuals import ResidualObjective
from trustopt._objectives.robust import RobustObjective

A = np.cos(np.arange(21.0) ** 2).reshape(7, 3)
X = np.array([0.3, -1.2, 0.8])
# A run silences these, but here the objectives are used without one.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def waves(x):
    return np.sin(A @ x) - 0.5


def waves_jacobian(x):
    return np.cos(A @ x)[:, None] * A


def waves_curvature(w):
    return -A.T @ ((w * np.sin(A @ X))[:, None] * A)


@pytest.mark.parametrize(
    ("jac", "tolerance"), [(None, 1e-13), (waves_jacobian, 1e-6), ("cs", 1e-6), ("3-point", 1e-3)]
)
@pytest.mark.parametrize("is_robust", [False, True])
def test_each_source_gives_the_hessian_of_the_cost(is_robust, jac, tolerance):
    r, J = waves(X), waves_jacobian(X)
    if is_robust:  # Cauchy's loss is ½log(1 + r²).
        objective = RobustObjective(read_loss("cauchy", 1.0), waves, X, Conditions(), jac)
        w, W = r / (1 + r**2), (1 - r**2) / (1 + r**2) ** 2
    else:
        objective, w, W = ResidualObjective(waves, X, Conditions(), jac), r, np.ones(7)
    H, expected = objective.at(X).H, J.T @ (W[:, None] * J) + waves_curvature(w)
    assert_allclose(H @ X, expected @ X, atol=10 * tolerance)
    assert_allclose(H.matrix(), expected, atol=tolerance)


def test_the_curvature_takes_any_weights_and_needs_an_engine():
    w = np.arange(7.0) - 2
    traced = ResidualObjective(waves, X, Conditions())
    assert_allclose(traced.curvature(X, traced.at(X).r, w).matrix(), waves_curvature(w), atol=1e-13)
    for jac in waves_jacobian, "2-point":
        other = ResidualObjective(waves, X, Conditions(), jac)
        assert other.curvature(X, other.at(X).r, w) is None


def test_a_large_fit_knows_its_price_and_diagonal_before_it_is_assembled():
    x = np.linspace(0.5, 1.5, 400)
    objective = ResidualObjective(lambda x: x[1:] - x[:-1] ** 2, x, Conditions())
    H, r = objective.at(x).H, x[1:] - x[:-1] ** 2
    diagonal = np.append(4 * x[:-1] ** 2 - 2 * r, 0) + np.append(0, np.ones(399))
    assert H.structure.product_work() > 0 and H.structure.discovery_work() > 0
    assert_allclose(H.diagonal(), diagonal)
    assert objective.ledger.nhev == 0 and not H.explicit
    assert sparse.issparse(H.matrix()) and H.structure.pattern().nnz <= 3 * 400
    beside = np.diag(-2 * x[:-1], 1)
    assert_allclose(to_dense(H.matrix()), np.diag(diagonal) + beside + beside.T)


def test_a_ridge_penalty_bounds_the_hessian_from_below():
    x = np.linspace(0.5, 1.5, 400)
    objective = ResidualObjective(lambda x: np.concatenate((np.diff(x), x**2)), x, Conditions())
    H = objective.at(x).H
    floor = H.terms.floor()
    assert floor.min() > 0
    assert np.linalg.eigvalsh(to_dense(H.matrix()) - np.diag(floor)).min() > -1e-10


def test_a_column_that_is_not_finite_is_replaced_and_the_others_stay_exact():
    def residuals(x):
        return np.array([np.sqrt(x[0] ** 4) + x[0], np.exp(x[1])])

    x = np.array([0.0, 1.0])
    objective = ResidualObjective(residuals, x, Conditions())
    objective.ledger.is_quiet = True
    J = objective.jacobian(x, objective.at(x).r)
    assert_allclose(J[:, 0], [1, 0], atol=1e-6)
    assert_allclose(J[:, 1], [0, np.e], rtol=1e-14)
