"""Sets up the errors of a result, at the end of our own run or after a method of SciPy's."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from trustopt._core import Matrix, Vector
from trustopt._core.box import Mask
from trustopt._core.state import Code, Halt, Point
from trustopt._objectives.jacobians import Regression
from trustopt._objectives.losses import Loss
from trustopt._objectives.objective import Objective
from trustopt._objectives.residuals import ResidualObjective, ResidualPoint
from trustopt._objectives.returns import as_scalar
from trustopt._objectives.robust import RobustObjective, robust_regression
from trustopt._objectives.sources.source import Accuracy
from trustopt._result.uncertainty.covariance import Covariance
from trustopt._result.uncertainty.final_hessian import FinalHessian
from trustopt._result.uncertainty.final_point import FinalPoint
from trustopt._result.uncertainty.fit_checks import FinalJacobian
from trustopt._result.uncertainty.inverse import InverseHessian
from trustopt._result.uncertainty.sources import HessianOfRun, JacobianOfFit, MatrixSource
from trustopt._solve.arguments import UserCallable


def covariance_of_run(final: FinalPoint, point: Point, free: Mask, code: int, errors_now: bool) -> Covariance:
    """The covariance at the end of our own run, which ended with `code`. The last call of f is at x.

    The tests of the derivatives cost calls, so they wait until the errors are asked for. With `errors_now`
    the cheap ones are made at once, within the run's limits.
    """
    objective = final.objective
    fixed = objective.domain.lower == objective.domain.upper
    may_call = code not in (Code.INTERRUPTED, Code.NOT_FINITE)
    source: MatrixSource
    objective.ledger.reserved = 0
    with _within_max_nfev(objective):
        if isinstance(point, ResidualPoint):
            source = _jacobian_of_run(final, point, ~fixed, may_call, errors_now)
        else:
            hessian = FinalHessian(final, free, point)
            if errors_now and may_call:
                with suppress(Halt):
                    hessian.prepare_if_cheap(converged=code == Code.CONVERGED)
            source = HessianOfRun(hessian)
        if may_call:
            final.return_to_x()
    return Covariance(InverseHessian(free, source), fixed)


@contextmanager
def _within_max_nfev(objective: Objective) -> Iterator[None]:
    """Count the calls inside as points of a fit that has a `jac`, since SciPy then counts every call."""
    if not (isinstance(objective, ResidualObjective) and objective.has_user_jac):
        yield
        return
    ledger = objective.ledger
    calls_before, maxfev = ledger.nfev, ledger.maxfev
    ledger.maxfev = min(maxfev, calls_before + objective.most_points - objective.points)
    yield
    ledger.maxfev = maxfev
    objective.points += ledger.nfev - calls_before


def _jacobian_of_run(
    final: FinalPoint, point: ResidualPoint, movable: Mask, may_call: bool, errors_now: bool
) -> JacobianOfFit:
    objective = final.objective
    assert isinstance(objective, ResidualObjective)
    unweighted, r = objective.regression(point), point.r.copy()
    loss = objective.loss if isinstance(objective, RobustObjective) else None
    by_differences = objective.accuracy is not Accuracy.EXACT
    jacobian = FinalJacobian(
        final, r, unweighted.J, unweighted.error, movable, regression_for(r, loss), by_differences
    )
    if not may_call:
        return JacobianOfFit(jacobian.unchecked, final)
    if not errors_now:
        return JacobianOfFit(jacobian.checked_later, final)
    try:
        checked = jacobian.checked(is_later=False)
    except Halt:
        source = JacobianOfFit(jacobian.checked_later, final)
        source.without_calls = jacobian.untested()
        return source
    return JacobianOfFit(lambda: checked, final)


def covariance_of_scipys_fit(jacobian: FinalJacobian, free: Mask) -> Covariance:
    """The covariance after a fit by SciPy. Its tests wait, so the fit makes only SciPy's own calls."""
    source = JacobianOfFit(jacobian.checked_after_scipy, jacobian.final)
    if jacobian.is_from_differences:
        source.without_calls = jacobian.untested()
    return Covariance(InverseHessian(free, source), np.zeros(free.size, bool))


class WithFirstCall:
    """Wraps the function that SciPy minimizes, and keeps its first x and f for the `FinalPoint`."""

    def __init__(self, fun: UserCallable, has_gradient: bool) -> None:
        self._fun, self._has_gradient = fun, has_gradient
        self.first: tuple[Vector, Vector] | None = None

    def __call__(self, x: Vector, *args: object) -> object:
        if self.first is not None:
            return self._fun(x, *args)
        start, value = np.array(x, float), self._fun(x, *args)
        with suppress(TypeError, ValueError, IndexError):  # SciPy raises its own error for a bad value.
            self.first = start, np.array([as_scalar(value[0] if self._has_gradient else value)])
        return value


def regression_for(r: Vector, loss: Loss | None) -> Callable[[Matrix, float], Regression]:
    """A function that makes the regression of these residuals, given a Jacobian and its relative error."""

    def regression(J: Matrix, error: float) -> Regression:
        return robust_regression(J, r, loss, error) if loss else Regression(J, float(r.dot(r)), error)

    return regression
