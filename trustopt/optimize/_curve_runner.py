"""Runs the solver for `curve_fit`, with the user's keywords and one limit on the calls of all its runs."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from trustopt._core import StepSolver, Vector
from trustopt._core.box import Box
from trustopt._core.state import Code, Halt, Status
from trustopt._fitting.model import Curve
from trustopt._fitting.variable_projection import VariableProjection
from trustopt._objectives.ledger import Ledger
from trustopt._objectives.sources.automatic import NOT_FINITE
from trustopt._result.uncertainty.fit_checks import MISLED
from trustopt._solve.arguments import Callback, Constraints, Keywords
from trustopt._solve.fit_keywords import SCIPY_FIT_METHODS, FitKeywords
from trustopt._solve.fit_problem import FitProblem
from trustopt._solve.in_step.single import AMPLE_CALLS, asks_for_nothing_more
from trustopt._solve.outcome import Outcome
from trustopt.optimize._fit_runs import solve_like_scipy
from trustopt.optimize._handover.least_squares import solve_in_scipy

EXACT_DATA = 0.01
"""If the last step lowers the cost by this fraction, the data have next to no noise. Only such data can fix
more than six digits of a parameter, so only then is one more step taken."""


class CurveRunner:
    """Makes the runs of one call of `curve_fit`.

    `keywords` are those of `least_squares`, and `scheme` is a `jac` such as "3-point".
    """

    def __init__(
        self,
        box: Box,
        method: str | StepSolver | None,
        scheme: str | None,
        keywords: Keywords,
    ) -> None:
        self.box, self._scheme = box, scheme
        self._keywords: dict[str, Any] = {**keywords, "method": method}
        self.callback: Callback | None = self._keywords.pop("callback", None)
        self._counts_differences = "max_nfev" not in keywords and method is None and not box.is_bounded
        """Whether the limit includes the calls for differences, as MINPACK's `maxfev` does."""
        max_nfev, maxfev = self._keywords.pop("max_nfev", None), self._keywords.pop("maxfev", None)
        self.ledger = Ledger(max_nfev or maxfev or math.inf)
        self._last_run: tuple[Vector | None, int] = None, 0
        """Where the last run ended, and the count of calls by then."""
        self._warnings_given: set[str] = set()
        if method == "lm":
            self._keywords.setdefault("x_scale", "jac")

    @property
    def calls_left(self) -> float:
        return self.ledger.maxfev - self.ledger.nfev

    @property
    def may_go_in_step(self) -> bool:
        """Whether the keywords allow the solver for small fits."""
        is_ours = self.callback is None and self._scheme is None and self.calls_left >= AMPLE_CALLS
        return is_ours and asks_for_nothing_more(FitKeywords.read(self._keywords), None)

    def solve(
        self,
        curve: Curve,
        start: Vector,
        maxiter: int | None,
        is_users_start: bool = False,
        constraints: Constraints = None,
    ) -> Outcome:
        """Make one run. Raises `StartNotFinite`, or `Halt` if no calls are left for it."""
        if (left := self.calls_left) < 1:
            raise Halt(Code.MAXFEV, "")
        max_nfev = int(left) if left < math.inf and not self._counts_differences else None
        fit = self._fit(curve, start)
        keywords = replace(fit.keywords, max_nfev=max_nfev) if max_nfev else fit.keywords
        if constraints is not None:
            keywords = FitKeywords.read(self._keywords | {"max_nfev": max_nfev, "constraints": constraints})
        if not is_users_start:  # A model that overflows at a start of our choosing is not at fault.
            self._warnings_given.add(NOT_FINITE)
        fit = replace(fit, keywords=keywords, origin=curve.origin(), warnings_given=self._warnings_given)
        if fit.keywords.method in SCIPY_FIT_METHODS:
            given = self._keywords | ({"max_nfev": max_nfev} if max_nfev else {})
            outcome = solve_in_scipy(fit, given, self.callback)
        else:
            options = {"maxiter": maxiter, "maxfev": left if self._counts_differences else None}
            outcome = solve_like_scipy(
                fit, options, self.callback, EXACT_DATA, curve if is_users_start else None, not is_users_start
            )
            outcome.covariance.forbid_calls()
        self.ledger.nfev += outcome.fields["nfev"] if self._counts_differences else outcome.points
        self._last_run = outcome.x, self.ledger.nfev
        if outcome.scipy_run and outcome.success and outcome.covariance.refusal() == MISLED:
            return self._carried_on(curve, outcome, maxiter)
        return outcome

    def _carried_on(self, curve: Curve, first: Outcome, maxiter: int | None) -> Outcome:
        """Go on with our own solver, where a wrong Jacobian has made SciPy's stop short."""
        if self.calls_left < 1:
            return replace(first, ending=Status(Code.MAXFEV, MISLED), is_plain=True)
        ours = copy(self)
        ours._keywords = self._keywords | {"method": None}
        outcome = ours.solve(curve, first.x, maxiter)
        self._last_run = ours._last_run
        return replace(outcome, method=f"{first.method}, which stopped short; then {outcome.method}")

    def cost(self, curve: Curve, near: Vector) -> Callable[[Vector], float]:
        """What the runs minimize, as a function. It is inf where the model is undefined."""
        objective = self._fit(curve, near).objective(None)

        def cost(p: Vector) -> float:
            self.ledger.count_values()
            return f if (f := objective.try_at(p).f) < math.inf else math.inf

        return cost

    def leave_model_at(self, curve: Curve, p: Vector) -> None:
        """Call the model once more if it was last called elsewhere, since it may load p into an object."""
        ended_at, calls = self._last_run
        is_at_p = ended_at is p and calls == self.ledger.nfev
        if not is_at_p and self.calls_left >= 1:
            self.ledger.count_values()
            with np.errstate(all="ignore"):
                curve.residuals(p.copy())

    def for_a_sample(self) -> Self:
        """A runner with half of the calls that are left, and nothing that refers to all the points."""
        other = copy(self)
        other.ledger, other.callback = Ledger(max(self.calls_left / 2, 1)), None
        other._keywords = {name: value for name, value in self._keywords.items() if name != "jac_sparsity"}
        return other

    def projection(self, curve: Curve, p0: Vector) -> VariableProjection:
        """The curve with its linear parameters, which a recording shows if the model can be traced at p0."""
        self.ledger.count_values()
        objective = self._fit(curve, p0).objective(None)
        objective.ledger.is_quiet = True  # The first run has said whether the model can be traced.
        try:
            with np.errstate(all="ignore"):
                linear = objective.linear_parameters(p0)
        except Exception as error:
            if not curve.has_raised(error):
                raise
            linear = None
        return VariableProjection(curve, self.box, self.ledger, p0, linear)

    def _fit(self, curve: Curve, start: Vector) -> FitProblem:
        jac = curve.jacobian if curve.jac else self._scheme
        return FitProblem.read(curve.residuals, jac, start, None, self._keywords, self.box)
