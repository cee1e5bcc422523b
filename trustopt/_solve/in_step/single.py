"""One small least-squares problem on the in-step solver, which spares it the set-up of the general loop."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dnrm2

from trustopt._core import Exit, Vector
from trustopt._core.state import Status
from trustopt._objectives.losses import Loss
from trustopt._objectives.residuals import ResidualObjective, ResidualPoint
from trustopt._result.uncertainty.covariance import Covariance
from trustopt._result.uncertainty.final_point import FinalPoint
from trustopt._result.uncertainty.fit_checks import CheckedFit
from trustopt._result.uncertainty.inverse import InverseHessian
from trustopt._result.uncertainty.profile import Refits
from trustopt._result.uncertainty.sources import JacobianOfFit
from trustopt._solve.errors import regression_for
from trustopt._solve.fit_keywords import FitKeywords
from trustopt._solve.fit_problem import FitProblem
from trustopt._solve.in_step.algebra import ONE, Array, as_rows
from trustopt._solve.in_step.costs import Model, Models
from trustopt._solve.in_step.descent import (
    CONVERGED,
    MOST_ITERATIONS,
    MOST_VARIABLES,
    Fits,
    Trial,
    descend,
    is_the_same_value,
)
from trustopt._solve.in_step.hopeless import NOISE, is_hopeless
from trustopt._solve.in_step.step import Bounds
from trustopt._solve.in_step.verdict import judge
from trustopt._solve.outcome import Outcome
from trustopt._solve.runs import INTERRUPTED, attach_result
from trustopt._tracer import Formula, formula_of, nearby

MOST_ENTRIES = 200_000
"""Of the Jacobian. In a larger fit the set-up is a small part of the time."""
AMPLE_CALLS = 5 * MOST_ITERATIONS
"""A lower limit might be used up by an attempt that the general loop then has to repeat."""
METHOD = "auto: Levenberg-Marquardt, then Newton, by the solver for small fits"
_DEFAULTS, _SERVED = FitKeywords(), ("bounds", "loss", "f_scale", "max_nfev")
_ONLY_ROW: Any = np.intp(0)


class Observations(NamedTuple):
    """The data of a curve times their weights, and those weights."""

    y: Vector
    weights: Vector


def asks_for_nothing_more(keywords: FitKeywords, options: Mapping[str, Any] | None) -> bool:
    """Whether the user's settings leave the choice of solver to us. Generous limits do."""
    if options is not None and not isinstance(options, Mapping):
        return False
    given = {name: value for name, value in (options or {}).items() if value is not None}
    limits = (given.pop("maxiter", math.inf), MOST_ITERATIONS), (given.pop("maxfev", math.inf), AMPLE_CALLS)
    return (
        not given
        and all(
            value is getattr(_DEFAULTS, name) or name in _SERVED for name, value in vars(keywords).items()
        )
        and (keywords.max_nfev or math.inf) >= AMPLE_CALLS
        and all(isinstance(limit, int | float) and limit >= least for limit, least in limits)
    )


@np.errstate(all="ignore")
def solve_in_step(
    fit: FitProblem, objective: ResidualObjective, data: Observations | None = None
) -> Outcome | None:
    """None unless the ending is plain. The general loop can then take over the objective, with its recording.

    With the `data` of a curve, a fit to mere noise is a plain failure.
    """
    if fit.jac is not None or fit.x0.size > MOST_VARIABLES:
        return None
    start = objective.at(fit.x0)
    if not (math.isfinite(start.f) and start.r.size * fit.x0.size <= MOST_ENTRIES):
        return None
    recording = objective.first_recording(fit.x0)
    if not (recording and recording.output.size == start.r.size and not recording.unboxes):
        return None
    if not (found := formula_of(recording)):
        return None
    attempt = _Attempt(fit, objective, start, *found)
    try:
        return attempt.outcome(recording.may_leak, data)
    except _OtherFunction:
        return None
    except KeyboardInterrupt as interrupt:
        attach_result(interrupt, attempt.ended_at(attempt.best, INTERRUPTED))
        raise


class _OtherFunction(Exception):
    """A plain call has given another value than the recording."""


class _Cost:
    algebra, is_sum_of_squares = ONE, True

    def __init__(self, formula: Formula, data: Sequence[Array], loss: Loss | None) -> None:
        self._models, (self._fixed, _) = Models(formula, ONE, True, loss), formula.prepared(data)

    @property
    def is_smooth(self) -> bool:
        return self._models.is_smooth

    def __call__(self, x: Array, rows: Array, exact: Array) -> Model:
        return self._models.at(x, self._fixed, bool(exact))

    def jacobian(self, x: Vector) -> Vector:
        """At a point whose model is known."""
        terms = self._models.terms(x, self._fixed, exact=False)
        assert terms is not None
        return as_rows([*terms.slopes, terms.value])[:-1].T


class _Attempt:
    """The user's function is called at each trial point, as in the general loop, and must agree there."""

    def __init__(
        self,
        fit: FitProblem,
        objective: ResidualObjective,
        start: ResidualPoint,
        formula: Formula,
        data: Sequence[Array],
    ) -> None:
        self._fit, self._objective, self._cost = fit, objective, _Cost(formula, data, fit.loss)
        self._start = self.best = start
        self._history: list[dict[str, Any]] = []

    def outcome(self, may_leak: bool, data: Observations | None) -> Outcome | None:
        cost, x0, box, row = self._cost, self._fit.x0, self._fit.box, _ONLY_ROW
        fits = descend(cost, x0, Bounds(box.lower, box.upper) if box.is_bounded else None, row, self._observe)
        self._objective.ledger.njev += int(fits.nit) + 1
        if not (fits.nit and math.isfinite(fits.model.f)):
            return None
        if not judge(cost, fits).is_plain:
            return self._as_hopeless(fits, data) if data else None
        if may_leak:  # What the recording has missed shows only once x moves, and it may hardly have.
            there = nearby(fits.x, box)
            self._require_value(self._objective.try_at(there).f, cost(there, row, np.False_).f, fits)
        return self.ended_at(self._last_point(fits), CONVERGED)

    def _as_hopeless(self, fits: Fits, data: Observations) -> Outcome | None:
        at_start, r = self._cost(fits.x0, fits.rows, np.False_), self.best.r
        if is_hopeless(ONE, fits, at_start, self._start.r + data.y, *data, r.dot(r)):
            return self.ended_at(self._last_point(fits), NOISE)
        return None

    def _last_point(self, fits: Fits) -> ResidualPoint:
        """The function is left at the answer."""
        if not self._objective.was_last_called_at(fits.x):
            self.best = self._objective.at(fits.x)
            self._require_value(self.best.f, fits.model.f, fits)
        return self.best

    def _observe(self, fits: Fits, trial: Trial) -> None:
        if math.isfinite(trial.f):
            point = self._objective.at(trial.x)
            self._require_value(point.f, trial.f, fits)
            self.best = point if trial.is_accepted else self.best
        self._history.append(
            {
                "nit": int(fits.nit),
                "f": self.best.f,
                "gnorm": float(dnrm2(fits.model.g)),
                "radius": float(trial.radius),
                "ratio": float(trial.ratio),
                "accepted": bool(trial.is_accepted),
                "step_norm": float(trial.norm),
                "products": 0,
                "factorizations": int(trial.factorizations),
                "exit": str(Exit.INTERIOR if trial.is_newtons else Exit.BOUNDARY),
            }
        )

    @staticmethod
    def _require_value(plain: float, replayed: Array, fits: Fits) -> None:
        if not is_the_same_value(ONE, plain, replayed, fits):
            raise _OtherFunction

    def ended_at(self, point: ResidualPoint, ending: Status) -> Outcome:
        fit, objective, ledger = self._fit, self._objective, self._objective.ledger
        x, J, box = point.x, self._cost.jacobian(point.x), fit.box
        point = point.with_derivatives(J.T.dot(point.influence), None)
        point.J, sides = J, objective.active_mask(point)
        fields = objective.fields(point, complete=True)
        ledger.close()
        fields |= {
            "x": fit.layout.unflatten(x.copy()),
            "grad": fit.layout.unflatten(fields["grad"]),
            "active_mask": fit.layout.unflatten(sides),
            "nit": len(self._history),
            "nfev": ledger.nfev,
            "njev": ledger.njev,
            "nhev": ledger.nhev,
            "history": self._history,
        }
        answer = FinalPoint(lambda: objective, x, point.r, (self._start.x, self._start.r))
        checked = CheckedFit(regression_for(point.r, fit.loss)(J, 0.0), np.zeros(x.size, bool))
        inverse = InverseHessian(sides == 0, JacobianOfFit(lambda: checked, answer))
        return Outcome(
            fields=fields,
            ending=ending,
            method=METHOD,
            derivatives=objective.source,
            covariance=Covariance(inverse, box.lower == box.upper),
            refits=Refits(answer, point.f, fit.refit, box),
            points=objective.points,
        )
