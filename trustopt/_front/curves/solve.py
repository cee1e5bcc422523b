"""Finds the parameters of a curve: with less weight on its pins, and on a sample first if it is long."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import OptimizeWarning

from trustopt._core import Vector
from trustopt._front.curves import failures, waves
from trustopt._front.curves.attempts import Attempts
from trustopt._front.curves.model import Curve
from trustopt._front.curves.parameters import Parameters
from trustopt._front.curves.runner import Runner
from trustopt._front.curves.weights import Pins
from trustopt._front.outcome import Outcome
from trustopt._objectives.jacobians import with_rows_scaled
from trustopt._state import Code, Status
from trustopt._warnings import warn

SAMPLE = 4000
"""The points on which a start is found for a long curve. They show a peak that is 0.1% of it wide."""
LONG = 4 * SAMPLE
"""Below this many points, a sample saves too little."""
FEWEST_CALLS = 100
"""With a lower limit on the calls, none can be spared for a sample."""


def solve(runner: Runner, curve: Curve, parameters: Parameters) -> Outcome:
    """The best fit. Raises RuntimeError if there is none."""
    pins = Pins.among(curve.data.weights)
    outcome = _best(runner, curve, parameters) if pins is None else _pinned(runner, curve, parameters, pins)
    if outcome is None:
        raise failures.not_finite(curve.data, parameters)
    if outcome.ending.code == Code.STALLED and _is_within_its_errors(outcome):
        warn(
            "The fit stalled, as it does where the model has a kink or is noisy. It is within two "
            "standard errors of the best that its derivatives promise.",
            OptimizeWarning,
        )
    elif not outcome.success:
        raise failures.not_found(outcome, parameters)
    return outcome


def _pinned(runner: Runner, curve: Curve, parameters: Parameters, pins: Pins) -> Outcome | None:
    lighter = replace(curve, data=replace(curve.data, weights=pins.lighter))
    outcome = _best(runner, lighter, parameters)
    if outcome is None or (runner.calls_left < 1 and not outcome.success):
        return outcome
    if pins.hold(outcome.fields["jac"], outcome.fields["fun"], lighter.target()):
        return _with_given_weights(outcome, pins.excess)
    if runner.calls_left < 1:
        return replace(outcome, ending=Status(Code.MAXFEV, "Stopped at the limit of function evaluations."))
    return _best(
        runner, curve, _starting_at(outcome.fields["x"], parameters) if outcome.success else parameters
    )


def _with_given_weights(outcome: Outcome, excess: Vector) -> Outcome:
    """The errors follow from the pins' own sigmas. Their residuals are 0 but for rounding, and stay."""
    covariance = outcome.covariance
    assert covariance.regression is not None
    regression = covariance.regression._replace(J=with_rows_scaled(covariance.regression.J, excess))
    fields = {**outcome.fields, "jac": with_rows_scaled(outcome.fields["jac"], excess)}
    return replace(outcome, fields=fields, covariance=covariance.with_regression(regression))


def _best(runner: Runner, curve: Curve, parameters: Parameters) -> Outcome | None:
    frequency = partial(_frequency, curve)
    if parameters.unknown.any() and curve.data.size > LONG:
        parameters = _from_a_sample(runner, curve, parameters, frequency) or parameters
    return _attempted(Attempts(runner, curve, parameters, frequency))


def _attempted(attempts: Attempts) -> Outcome | None:
    outcome = attempts.best()
    if attempts.was_cut_short and outcome and outcome.success:
        warn(
            "The fit is a poor one, and the limit on calls ended the search for a better start. "
            "Raise maxfev, or give a p0 whose curve is near the data.",
            OptimizeWarning,
        )
    return outcome


def _from_a_sample(
    runner: Runner, curve: Curve, parameters: Parameters, frequency: Callable[[], float | None]
) -> Parameters | None:
    """The parameters with the start that a sample gives. None if the model cannot be fitted on a sample."""
    if runner.calls_left < FEWEST_CALLS or (sample := curve.sample(SAMPLE, parameters.start)) is None:
        return None
    on_the_sample = runner.for_a_sample()
    outcome = _attempted(Attempts(on_the_sample, sample, parameters, frequency))
    runner.ledger.nfev += on_the_sample.ledger.nfev
    if not (outcome and outcome.success):
        # The search would fail on all the data too, at a far greater cost.
        return _starting_at(parameters.start, parameters)
    # At the default start the model may have been flat, which shows nothing.
    is_pointwise = curve.sample(SAMPLE, outcome.fields["x"]) is not None
    return _starting_at(outcome.fields["x"], parameters) if is_pointwise else None


def _starting_at(start: Vector, parameters: Parameters) -> Parameters:
    return replace(parameters, start=start, unknown=np.zeros(start.size, bool))


def _frequency(curve: Curve) -> float | None:
    data = curve.data
    if (x := data.axis()) is None:
        return None
    return waves.dominant_frequency(data.at_observed(x), data.at_observed(data.y.ravel()))


def _is_within_its_errors(outcome: Outcome) -> bool:
    """The Gauss–Newton step is √(gᵀCg)/s² standard errors long, for the covariance C and the variance s²."""
    covariance = outcome.covariance
    free = covariance.inverse.free
    g, C = outcome.fields["grad"][free], covariance.matrix()[np.ix_(free, free)]
    return bool(np.isfinite(C).all() and g @ C @ g < (2 * covariance.variance) ** 2)
