"""Sets up the errors of a result, at the end of our own run or after a method of SciPy's."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from trustopt._core import Matrix, Vector
from trustopt._core.box import Mask
from trustopt._core.state import Halt, Point
from trustopt._objectives.jacobians import Regression
from trustopt._objectives.losses import Loss
from trustopt._objectives.objective import Objective
from trustopt._objectives.residuals import ResidualObjective, ResidualPoint
from trustopt._objectives.returns import as_scalar
from trustopt._objectives.robust import RobustObjective, robust_regression
from trustopt._result.uncertainty.covariance import Covariance
from trustopt._result.uncertainty.final_hessian import FinalHessian
from trustopt._result.uncertainty.final_point import FinalPoint
from trustopt._result.uncertainty.fit_checks import CheckedFit, FinalJacobian
from trustopt._result.uncertainty.inverse import InverseHessian
from trustopt._result.uncertainty.sources import HessianOfRun, JacobianOfFit


def covariance_of_run(final: FinalPoint, point: Point, free: Mask, may_call: bool) -> Covariance:
    """If it `may_call` the function, it makes the cheap tests at once, and ends with a call at x."""
    with _within_max_nfev(final.objective):
        covariance = _covariance(final, point, free, may_call)
        if may_call:
            final.return_to_x()
    return covariance


@contextmanager
def _within_max_nfev(objective: Objective) -> Iterator[None]:
    """For a fit with a `jac`, SciPy's `nfev` and `max_nfev` are about every call, so about these too."""
    if not (isinstance(objective, ResidualObjective) and objective.has_user_jac):
        yield
        return
    ledger, calls = objective.ledger, objective.ledger.nfev
    ledger.maxfev, limit = min(ledger.maxfev, calls + objective.most_points - objective.points), ledger.maxfev
    yield
    ledger.maxfev, objective.points = limit, objective.points + ledger.nfev - calls


def _covariance(final: FinalPoint, point: Point, free: Mask, may_call: bool) -> Covariance:
    objective = final.objective
    fixed = objective.domain.lower == objective.domain.upper
    if isinstance(point, ResidualPoint) and (plain := objective.regression(point)):
        loss = objective.loss if isinstance(objective, RobustObjective) else None
        ending = FinalJacobian(final, point.r, plain.J, plain.error, ~fixed, regression_for(point.r, loss))
        fit = _checked_within_limits(ending) if may_call else ending.unchecked()
        return Covariance(InverseHessian(free, JacobianOfFit(lambda: fit, final)), fixed)
    curvature = FinalHessian(final, free, point)
    if may_call:
        curvature.confirm()
    return Covariance(InverseHessian(free, HessianOfRun(curvature)), fixed)


def covariance_of_scipys_fit(ending: FinalJacobian, free: Mask) -> Covariance:
    """The tests wait until the errors are asked for, so that the fit makes no call that SciPy would not."""

    def checked() -> CheckedFit:
        ledger = ending.final.objective.ledger
        calls = ledger.nfev
        try:
            return ending.checked(is_later=True)
        except ValueError as error:  # The data have changed.
            return ending.unchecked()._replace(refusal=str(error))
        finally:
            if ledger.nfev > calls:
                ending.final.return_to_x()

    source = JacobianOfFit(checked, ending.final)
    return Covariance(InverseHessian(free, source), np.zeros(free.size, bool))


class WithFirstCall:
    """The function that a method of SciPy's minimizes, which keeps its first x and f for an `FinalPoint`."""

    def __init__(self, fun: Callable[..., Any], has_gradient: bool) -> None:
        self._fun, self._has_gradient = fun, has_gradient
        self.first: tuple[Vector, Vector] | None = None

    def __call__(self, x: Vector, *args: Any) -> Any:
        if self.first is not None:
            return self._fun(x, *args)
        start, value = np.array(x, float), self._fun(x, *args)
        with suppress(TypeError, ValueError, IndexError):  # SciPy has its own words for a bad value.
            self.first = start, np.array([as_scalar(value[0] if self._has_gradient else value)])
        return value


def regression_for(r: Vector, loss: Loss | None) -> Callable[[Matrix, float], Regression]:
    """Gives the regression of these residuals from their Jacobian, and its relative error."""

    def regression(J: Matrix, error: float) -> Regression:
        return robust_regression(J, r, loss, error) if loss else Regression(J, float(r.dot(r)), error)

    return regression


def _checked_within_limits(ending: FinalJacobian) -> CheckedFit:
    with suppress(Halt):
        return ending.checked(is_later=False)
    return ending.unchecked()
