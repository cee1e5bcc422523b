"""Finds the parameters of a curve, or raises the error that says why there are none."""

from dataclasses import replace

import numpy as np

from trustopt._core import Vector
from trustopt._core.state import Code, Status
from trustopt._fitting import failures
from trustopt._fitting.attempts import Attempts
from trustopt._fitting.long_curves import fit_if_long
from trustopt._fitting.model import Curve
from trustopt._fitting.parameters import Parameters
from trustopt._fitting.runs import Runs
from trustopt._fitting.weights import PinnedPoints
from trustopt._objectives.jacobians import with_rows_scaled
from trustopt._solve.outcome import Outcome


def solve(runner: Runs, curve: Curve, parameters: Parameters) -> Outcome:
    """Find the best fit. Raises RuntimeError if there is none."""
    if not np.isfinite(curve.data.y).all():  # The user has turned the check off, but no start could help.
        raise failures.not_finite(curve.data, parameters)
    pins = PinnedPoints.among(curve.data.weights)
    outcome = (
        _best_fit(runner, curve, parameters)
        if pins is None
        else _fit_with_pinned_points(runner, curve, parameters, pins)
    )
    if outcome is None:
        raise failures.not_finite(curve.data, parameters)
    runner.leave_model_at(curve, outcome.x)
    if not outcome.success:
        raise failures.not_found(outcome, parameters)
    ignored = curve.data.weights.ignored(outcome.residuals, outcome.jacobian)
    if ignored is None:
        return outcome
    return replace(outcome, covariance=replace(outcome.covariance, weightless=ignored))


def _fit_with_pinned_points(
    runner: Runs, curve: Curve, parameters: Parameters, pins: PinnedPoints
) -> Outcome | None:
    """Fit with lighter weights on the pinned points, and again with the given ones if that is not enough."""
    lighter = replace(curve, data=replace(curve.data, weights=pins.lighter))
    outcome = _best_fit(runner, lighter, parameters)
    if outcome is None or (runner.calls_left < 1 and not outcome.success):
        return outcome
    if pins.hold(outcome.jacobian, outcome.residuals, lighter.target()):
        return _with_given_weights(outcome, pins.excess)
    if runner.calls_left < 1:
        return replace(outcome, ending=Status(Code.MAXFEV, "Stopped at the limit of function evaluations."))
    return _best_fit(runner, curve, _starting_at(outcome.x, parameters) if outcome.success else parameters)


def _with_given_weights(outcome: Outcome, excess: Vector) -> Outcome:
    """Give the Jacobian the pinned points' own weights, for the errors. Their residuals are 0, and stay."""
    covariance = outcome.covariance
    assert covariance.regression is not None
    regression = covariance.regression._replace(J=with_rows_scaled(covariance.regression.J, excess))
    fields = {**outcome.fields, "jac": with_rows_scaled(outcome.jacobian, excess)}
    return replace(outcome, fields=fields, covariance=covariance.with_regression(regression))


def _best_fit(runner: Runs, curve: Curve, parameters: Parameters) -> Outcome | None:
    if outcome := fit_if_long(runner, curve, parameters):
        return outcome
    return Attempts(runner, curve, parameters, curve.data.dominant_frequency).best()


def _starting_at(start: Vector, parameters: Parameters) -> Parameters:
    return replace(parameters, start=start, unknown=np.zeros(start.size, bool))
