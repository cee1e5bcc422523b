"""One small least-squares problem on the in-step solver, which spares it the set-up of the general loop."""

import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Protocol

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
from trustopt._tracer import Formula, formula_of, nearby, recall, remember

MOST_ENTRIES = 200_000
"""Of the Jacobian. In a larger fit the set-up is a small part of the time."""
AMPLE_CALLS = 5 * MOST_ITERATIONS
"""A lower limit might be used up by an attempt that the general loop then has to repeat."""
HARDLY_MOVED = 1e-4
"""What a formula has wrong about a variable shows in f only once that has moved by more than this share."""
METHOD = "auto: Levenberg-Marquardt, then Newton, by the solver for small fits"
_other_keywords = operator.attrgetter(*vars(FitKeywords()).keys() - {"bounds", "loss", "f_scale", "max_nfev"})
_DEFAULTS = _other_keywords(FitKeywords())
_ONLY_ROW: Any = np.intp(0)


class CurveData(Protocol):
    """A curve whose start is the user's."""

    def observations(self) -> tuple[Vector, Vector] | None:
        """The data of a curve times their weights, and those weights. None if their errors are correlated."""


def asks_for_nothing_more(keywords: FitKeywords, options: Mapping[str, Any] | None) -> bool:
    """Whether the user's settings leave the choice of solver to us. Generous limits do."""
    if options is not None and not isinstance(options, Mapping):
        return False
    given = {name: value for name, value in (options or {}).items() if value is not None}
    limits = (given.pop("maxiter", math.inf), MOST_ITERATIONS), (given.pop("maxfev", math.inf), AMPLE_CALLS)
    return (
        not given
        and all(map(operator.is_, _other_keywords(keywords), _DEFAULTS))
        and (keywords.max_nfev or math.inf) >= AMPLE_CALLS
        and all(isinstance(limit, int | float) and limit >= least for limit, least in limits)
    )


@np.errstate(all="ignore")
def solve_in_step(
    fit: FitProblem, objective: ResidualObjective, data: CurveData | None = None, if_linear: bool = False
) -> Outcome | None:
    """None unless the ending is plain. The general loop can then take over the objective, with its recording.

    With the `data` of a curve, a fit to mere noise is a plain failure. A start that is only our own
    guess needs the general loop's care, so it is tried only `if_linear`, where any start will do.
    """
    if fit.jac is not None or fit.x0.size > MOST_VARIABLES:
        return None
    start = objective.at(fit.x0)
    if not (
        math.isfinite(start.f) and start.r.size * fit.x0.size <= MOST_ENTRIES and objective.may_be_recorded
    ):
        return None
    for formula, its_data in _formulas(fit, objective):
        if if_linear and not formula.is_linear:
            return None
        attempt = _Attempt(fit, objective, start, _Cost(formula, its_data, fit.loss, start))
        try:
            return attempt.outcome(data)
        except _OtherFunction:
            continue
        except KeyboardInterrupt as interrupt:
            attach_result(interrupt, attempt.ended_at(attempt.best, INTERRUPTED))
            raise
    return None


def _formulas(fit: FitProblem, objective: ResidualObjective) -> Iterator[tuple[Formula, list[Array]]]:
    """That of the function's last fit, and then that of a new recording."""
    if recalled := recall(fit.origin, fit.x0.size):
        yield recalled
    if (recording := objective.first_recording(fit.x0)) and (found := formula_of(recording)):
        remember(fit.origin, fit.x0.size, *found)
        yield found


class _OtherFunction(Exception):
    """A plain call has given another value than the formula."""


class _Cost:
    algebra, is_sum_of_squares = ONE, True

    def __init__(
        self, formula: Formula, data: Sequence[Array], loss: Loss | None, start: ResidualPoint
    ) -> None:
        self._formula, self._data, self._start = formula, data, start
        self._models, self._fixed = Models(formula, ONE, True, loss), list[Array]()

    @property
    def is_smooth(self) -> bool:
        return self._models.is_smooth

    def __call__(self, x: Array, rows: Array, exact: Array) -> Model:
        return self._models.at(x, self._fixed, bool(exact))

    def at_the_start(self) -> Model:
        """It must agree with the plain call there."""
        self._fixed, holds = self._formula.prepared(self._data)
        if not holds or self._formula.count_of_values != self._start.r.size:
            raise _OtherFunction
        model = self._models.at(self._start.x, self._fixed, exact=False)
        if not is_the_same_value(ONE, self._start.f, model.f, self._start.x, model):
            raise _OtherFunction
        return model

    def jacobian(self, x: Vector) -> Vector:
        terms = self._models.terms(x, self._fixed, exact=False)
        if terms is None:
            return np.full((self._start.r.size, x.size), np.nan)
        return as_rows([*terms.slopes, terms.value])[:-1].T


class _Attempt:
    """The user's function is called at each trial point, as in the general loop, and must agree there."""

    def __init__(
        self, fit: FitProblem, objective: ResidualObjective, start: ResidualPoint, cost: _Cost
    ) -> None:
        self._fit, self._objective, self._cost = fit, objective, cost
        self._start = self.best = start
        self._history: list[dict[str, Any]] = []

    def outcome(self, data: CurveData | None) -> Outcome | None:
        cost, x0, box = self._cost, self._fit.x0, self._fit.box
        bounds, at_start = Bounds(box.lower, box.upper) if box.is_bounded else None, cost.at_the_start()
        is_noise = partial(self._is_noise, at_start, data)
        fits = descend(cost, x0, at_start, bounds, _ONLY_ROW, is_noise, self._observe)
        self._objective.ledger.njev += int(fits.nit) + 1
        if not fits.nit:
            return None
        verdict = judge(cost, fits)
        fits.x = verdict.x
        if not verdict.is_plain:
            return self.ended_at(self._last_point(fits), NOISE) if is_noise(fits) else None
        if np.count_nonzero((abs(fits.x - x0) <= HARDLY_MOVED * abs(x0)) & (box.lower < box.upper)):
            there = nearby(fits.x, box)
            plain, replayed = self._objective.try_at(there).f, cost(there, _ONLY_ROW, np.False_).f
            if math.isfinite(replayed):
                self._require_value(plain, replayed, fits)
        return self.ended_at(self._last_point(fits), CONVERGED)

    def _is_noise(self, at_start: Model, data: CurveData | None, fits: Fits) -> bool:
        if data is None or (found := data.observations()) is None:
            return False
        (y, weights), r = found, self.best.r
        return bool(is_hopeless(ONE, fits, at_start, self._start.r + y, y, weights, r.dot(r)))

    def _last_point(self, fits: Fits) -> ResidualPoint:
        """The function is left at the answer."""
        point = self._objective.at(fits.x)
        self._require_value(point.f, fits.model.f, fits)
        self._history[-1]["f"] = point.f
        return point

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
                "step_norm": float(trial.step.norm),
                "products": 0,
                "factorizations": trial.step.factorizations,
                "exit": str(Exit.BOUNDARY if trial.step.shift else Exit.INTERIOR),
            }
        )

    @staticmethod
    def _require_value(plain: float, replayed: Array, fits: Fits) -> None:
        if not is_the_same_value(ONE, plain, replayed, fits.x, fits.model):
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
            is_plain=ending is not INTERRUPTED,
        )
