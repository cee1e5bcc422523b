"""One small least-squares problem on the in-step solver, which spares it the set-up of the general loop."""

import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy.linalg.blas import dnrm2

from trustopt._core import EPS, Vector, identical
from trustopt._core.state import Status
from trustopt._objectives.foreign import as_plain
from trustopt._objectives.function import has_failed_numerically, precision_of
from trustopt._objectives.losses import Loss
from trustopt._objectives.residuals import ResidualObjective
from trustopt._objectives.returns import as_real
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
from trustopt._solve.in_step.single_outcome import Called, history_row, outcome_of
from trustopt._solve.in_step.step import Bounds
from trustopt._solve.in_step.verdict import judge
from trustopt._solve.options import Options
from trustopt._solve.outcome import Outcome
from trustopt._solve.runs import INTERRUPTED, attach_result
from trustopt._tracer import (
    HUGE_GROWTH,
    Formula,
    Terms,
    formula_of,
    mentions_a_solver,
    nearby,
    recall,
    remember,
)

MOST_ENTRIES = 200_000
"""Of the Jacobian. In a larger fit the set-up is a small part of the time."""
AMPLE_CALLS = 5 * MOST_ITERATIONS
"""A lower limit might be used up by an attempt that the general loop then has to repeat."""
HARDLY_MOVED = 1e-4
"""What a formula has wrong about a variable shows in f only once that has moved by more than this share."""
SAME_RESIDUALS, SAME_TERMS = 1e-9, 1e-13
"""Replayed residuals may be off by the first share of their norm, or the second of the terms that cancel."""
_other_keywords = operator.attrgetter(*vars(FitKeywords()).keys() - {"bounds", "loss", "f_scale", "max_nfev"})
_DEFAULTS = _other_keywords(FitKeywords())
ONLY_ROW: Any = np.intp(0)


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


class Attempt:
    """One attempt at a fit. Failing that, the general loop goes on with its calls and its recording."""

    def __init__(self, fit: FitProblem, maxfev: float) -> None:
        self._fit, self._maxfev, self._calls = fit, maxfev, 0
        self._objective: ResidualObjective | None = None
        self._first_value: object = None
        self._first_squares = math.inf
        self._history = list[dict[str, Any]]()

    def objective(self) -> ResidualObjective:
        """The general loop's objective, which knows of the calls so far. A plain fit in a loop needs none."""
        if self._objective is None:
            self._objective = self._fit.objective(Options(maxfev=self._maxfev))
            if self._first_value is not None:
                self._objective.take_first_value(self._fit.x0, self._first_value)
        self._objective.count_earlier_points(self._calls)
        return self._objective

    def _call_at_the_start(self) -> Called | None:
        """None unless it gives a short vector of finite residuals, in NumPy's double precision."""
        x0, function = self._fit.x0, self._fit.residuals
        value = self._first_value = self._value_at(x0)
        if value is None or getattr(function, "library", None) or precision_of(value) > EPS:
            return None
        if as_plain(value).dtype != float:
            return None
        start = self._last = self._read(x0, value)
        self._first_value = start.r  # The function may reuse its buffer.
        return start if math.isfinite(start.f) and 0 < start.r.size * x0.size <= MOST_ENTRIES else None

    def _count_call(self) -> None:
        self._calls += 1

    def _value_at(self, x: Vector) -> object:
        """None for an error that only says that the function is undefined at x."""
        self._count_call()
        try:
            return self._fit.residuals(x.copy())
        except (ArithmeticError, ValueError) as error:
            if self._fit.box.touches(x) or (has_failed_numerically(error) and self._calls > 1):
                self.objective().undo.after_an_ordinary_error(x, error, self._count_call)
                return None
            self.objective().undo.put_back_copies()  # The search for a start may go on.
            raise

    def _read(self, x: Vector, value: object) -> Called:
        r, loss = as_real(value, "residuals").ravel(), self._fit.loss
        squares = float(r.dot(r))
        if self._calls == 1:
            self._first_squares = squares or 1.0
        elif not squares < HUGE_GROWTH * self._first_squares:
            self.objective().undo.after_an_ordinary_call(x, r, self._count_call)
        return Called(x, r, loss(r).cost if loss and r.size else squares / 2)


class SmallFit(Attempt):
    """An attempt with the derivatives of a recorded formula.

    With the `data` of a curve, a fit to mere noise is a plain failure. A start that is only our own guess
    needs the general loop's care, so it is tried only `if_linear`, where any start will do.
    """

    def __init__(self, fit: FitProblem, maxfev: float, data: CurveData | None, if_linear: bool) -> None:
        super().__init__(fit, maxfev)
        self._data, self._if_linear = data, if_linear

    @np.errstate(all="ignore")
    def solve(self) -> Outcome | None:
        """None unless the ending is plain."""
        fit = self._fit
        if (
            fit.jac is not None
            or fit.x0.size > MOST_VARIABLES
            or mentions_a_solver(fit.origin.function)
            or (start := self._call_at_the_start()) is None
        ):
            return None
        for formula, data in self._formulas():
            if self._if_linear and not formula.is_linear:
                return None
            cost = _Cost(formula, data, fit.loss)
            self._best = self._last = start
            self._history = []
            try:
                return self._descend(cost, start)
            except _OtherFunction:
                continue
            except KeyboardInterrupt as interrupt:
                if (J := cost.jacobian(self._best)) is None:
                    J = np.full((start.r.size, start.x.size), np.nan)
                attach_result(interrupt, self._outcome(start, self._best, J, INTERRUPTED))
                raise
        return None

    def _formulas(self) -> Iterator[tuple[Formula, list[Array]]]:
        """That of the function's last fit, and then that of a new recording."""
        origin, x0 = self._fit.origin, self._fit.x0
        if recalled := recall(origin, x0.size):
            yield recalled
        if (recording := self.objective().first_recording(x0)) and (found := formula_of(recording)):
            if not self.objective().undo.has_copies:  # Only a recording shows which arrays need a copy.
                remember(origin, x0.size, *found)
            yield found

    def _descend(self, cost: "_Cost", start: Called) -> Outcome | None:
        x0, box, at_start = start.x, self._fit.box, cost.at_the_start(start)
        bounds = Bounds(box.lower, box.upper) if box.is_bounded else None
        is_noise = partial(self._is_noise, start, at_start)
        fits = descend(cost, x0, at_start, bounds, ONLY_ROW, is_noise, self._observe)
        if not fits.nit:
            return None
        verdict = judge(cost, fits)
        if not (verdict.is_plain or is_noise(fits)):
            return None
        has_stayed = abs(verdict.x - x0) <= HARDLY_MOVED * abs(x0)
        if np.count_nonzero(has_stayed & (box.lower < box.upper) if bounds else has_stayed):
            there = nearby(verdict.x, box)
            if math.isfinite(replayed := cost(there, ONLY_ROW, ONLY_ROW < 0).f):
                self._confirmed(there, replayed, fits)
        # The last call leaves the function at the answer.
        is_called = self._last is self._best and identical(self._best.x, verdict.x)
        end = self._best if is_called else self._confirmed(verdict.x, fits.model.f, fits)
        self._history[-1]["f"] = end.f
        if (J := cost.jacobian(end)) is None:
            raise _OtherFunction
        return self._outcome(start, end, J, CONVERGED if verdict.is_plain else NOISE)

    def _outcome(self, start: Called, end: Called, J: Vector, ending: Status) -> Outcome:
        return outcome_of(self._fit, start, end, J, ending, self._history, self._calls)

    def _is_noise(self, start: Called, at_start: Model, fits: Fits) -> bool:
        if self._data is None or (found := self._data.observations()) is None:
            return False
        (y, weights), r = found, self._best.r
        return bool(is_hopeless(ONE, fits, at_start, start.r + y, y, weights, r.dot(r), self._fit.loss))

    def _observe(self, fits: Fits, trial: Trial) -> None:
        """The user's function is called at each trial point, as in the general loop, and must agree there."""
        if math.isfinite(trial.f) and not identical(trial.x, self._last.x):
            self._confirmed(trial.x, trial.f, fits)
        if trial.is_accepted:
            self._best = self._last
        self._history.append(history_row(fits, trial, self._best.f))

    def _confirmed(self, x: Vector, replayed: Array, fits: Fits) -> Called:
        if (value := self._value_at(x)) is None:
            raise _OtherFunction
        called = self._last = self._read(x, value)
        is_alike = called.r.size == self._best.r.size
        if not (is_alike and is_the_same_value(ONE, called.f, replayed, fits.x, fits.model)):
            raise _OtherFunction
        return called


class _OtherFunction(Exception):
    """A plain call has given another value than the formula."""


class _Cost:
    algebra, is_sum_of_squares = ONE, True

    def __init__(self, formula: Formula, data: Sequence[Array], loss: Loss | None) -> None:
        self._formula, self._models = formula, Models(formula, ONE, True, loss)
        self._fixed, self._holds = formula.prepared(data)

    @property
    def is_smooth(self) -> bool:
        return self._models.is_smooth

    def __call__(self, x: Array, rows: Array, exact: Array) -> Model:
        return self._models.at(x, self._fixed, bool(exact))

    def at_the_start(self, start: Called) -> Model:
        """It must agree with the plain call there."""
        if not self._holds or self._formula.count_of_values != start.r.size:
            raise _OtherFunction
        terms = self._models.terms(start.x, self._fixed, exact=False)
        if terms is None or not _gives_the_residuals(terms, start):
            raise _OtherFunction
        model = self._models.from_terms(terms, start.x, self._fixed, exact=False)
        if not is_the_same_value(ONE, start.f, model.f, start.x, model):
            raise _OtherFunction
        return model

    def jacobian(self, at: Called) -> Vector | None:
        """None unless the formula gives the residuals of this call."""
        terms = self._models.terms(at.x, self._fixed, exact=False) if self._holds else None
        if terms is None or not _gives_the_residuals(terms, at):
            return None
        return as_rows([*terms.slopes, terms.value])[:-1].T


def _gives_the_residuals(terms: Terms, called: Called) -> bool:
    """Whether a replay agrees with a call. Equal costs would not show other signs, or another order."""
    if terms.value.size != called.r.size:
        return False
    error = dnrm2(terms.value.ravel() - called.r)
    if error == 0 or error <= SAME_RESIDUALS * dnrm2(called.r):
        return True
    slopes = as_rows([*terms.slopes, terms.value])[:-1]
    return bool(error <= SAME_TERMS * dnrm2(abs(called.x).dot(abs(slopes))))
