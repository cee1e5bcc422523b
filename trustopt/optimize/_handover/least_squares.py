"""Runs "trf", "dogbox" and "lm" in SciPy, with our Jacobian where it is exact, and checks their answer."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.optimize

from trustopt._core import DENSE_LIMIT, Matrix, Vector, to_dense
from trustopt._objectives.function import once_at_each_x
from trustopt._objectives.jacobians import DIFFERENCE_ERROR
from trustopt._objectives.libraries import UserFunction
from trustopt._objectives.residuals import ResidualObjective
from trustopt._objectives.robust import without_weights
from trustopt._result.uncertainty.final_point import FinalPoint
from trustopt._result.uncertainty.fit_checks import FinalJacobian
from trustopt._result.uncertainty.refits import Refits
from trustopt._solve.arguments import Callback, Keywords, UserCallable
from trustopt._solve.errors import covariance_of_scipys_fit, regression_for
from trustopt._solve.fit_keywords import FitKeywords
from trustopt._solve.fit_problem import FitProblem, StartNotFinite
from trustopt._solve.observers import with_structured_x
from trustopt._solve.outcome import Outcome, SciPyRun, fields_of
from trustopt._solve.runs import Run
from trustopt.optimize._fit_runs import fit_observers, with_points, with_scipys_jacobian
from trustopt.optimize._handover import originals
from trustopt.optimize._handover.adapters import ResidualAdapter
from trustopt.optimize._handover.finishing import SCIPYS_DIFFERENCES, finish
from trustopt.optimize._statuses import LEAST_SQUARES

ENDED_BY = {0: ("max_nfev",), 1: ("gtol",), 2: ("ftol",), 3: ("xtol",), 4: ("ftol", "xtol")}
"""The keywords behind each of SciPy's statuses."""
ERROR_OF_SCIPYS_DIFFERENCES = 100 * DIFFERENCE_ERROR
"""The relative error of its Jacobian, whose steps are one-sided and not fitted to each variable."""


def solve_in_scipy(fit: FitProblem, given: Keywords, callback: Callback | None) -> Outcome:
    """Run the method that the fit names. `given` holds the keywords that the user wrote."""
    assert isinstance(fit.residuals, UserFunction)
    residuals = copy.copy(fit.residuals)
    residuals.function = counted = _CountedResiduals(residuals.function)
    as_given, fit = fit, replace(fit, residuals=residuals)
    with_our_defaults = replace(fit, keywords=FitKeywords(jac_sparsity=fit.keywords.jac_sparsity))
    objective = with_our_defaults.objective(None)
    objective.ledger.is_quiet = True
    with np.errstate(all="ignore"):
        adapter = ResidualAdapter(objective, fit.x0)
        start = adapter.point
        if not np.isfinite(start.r).all():
            raise StartNotFinite(start.r)
        is_exact = fit.jac is None and fit.keywords.diff_step is None and objective.traces(fit.x0)
    keywords = {**given, "bounds": (fit.box.lower, fit.box.upper)}
    if not isinstance(fit.keywords.x_scale, str | None):
        keywords["x_scale"] = fit.layout.flatten(fit.keywords.x_scale)
    if fit.keywords.jac_sparsity is not None:
        keywords["jac_sparsity"] = fit.pattern()
    if callback is not None:
        keywords["callback"] = with_structured_x(callback, fit.layout)
    jac = _in_scipys_form(adapter.jac, fit.keywords) if is_exact else fit.jac or "2-point"
    theirs = originals.least_squares(
        fit.residuals, fit.x0, once_at_each_x(jac) if callable(jac) else jac, **keywords
    )
    if is_exact:
        source, error = objective.source, 0.0
    elif callable(jac):
        source, error = "user", 0.0
    else:
        source, error = SCIPYS_DIFFERENCES, ERROR_OF_SCIPYS_DIFFERENCES
    outcome = _outcome(theirs, as_given, source, error, counted.calls)

    ended_by_user = theirs.status < 0 or any(name in given for name in ENDED_BY[theirs.status])
    if ended_by_user or not is_exact or objective.by_differences:
        return outcome
    objective.points, objective.most_points = theirs.nfev, fit.keywords.max_nfev or np.inf
    run = replace(with_our_defaults, x0=theirs.x).run(None, objective)
    assert isinstance(run, Run)  # SciPy's methods take no constraints.
    run = replace(run, errors_now=True)
    if (finished := finish(run, start, fit_observers(callback, fit), outcome)) is None:
        return outcome
    fields = {name: finished.fields[name] for name in outcome.fields}
    fields |= {"nfev": counted.calls, "njev": fields["njev"] + (theirs.njev or 0)}
    if fit.keywords.verbose:
        print(f"{finished.method}\n{finished.ending.message} Final cost {finished.f:.4e}.")
    counted.remembers = False  # A later call must show whether the data have changed.
    return with_scipys_jacobian(with_points(replace(finished, fields=fields), run), fit)


class _CountedResiduals:
    """Counts the calls by SciPy and by us, and lets both share a value at the same x, such as the start."""

    def __init__(self, residuals: UserCallable) -> None:
        self._residuals, self.calls, self.remembers = residuals, 0, True
        self._last: tuple[bytes, Any] | None = None

    def __call__(self, x: Any) -> Any:
        is_plain = x.__class__ is np.ndarray and x.dtype == float  # Not traced, and no complex step.
        if not (is_plain and self.remembers):
            self.calls += 1
            return self._residuals(x)
        if self._last is None or self._last[0] != x.tobytes():
            self.calls += 1
            self._last = x.tobytes(), self._residuals(x)
        value = self._last[1]
        return copy.copy(value) if isinstance(value, np.ndarray | list) else value


def _in_scipys_form(
    jacobian: Callable[[Vector], Matrix], keywords: FitKeywords
) -> Callable[[Vector], Matrix]:
    """Make a Jacobian dense wherever SciPy's own would be, since SciPy chooses its solver by the form."""
    may_be_sparse = keywords.method != "lm" and keywords.tr_solver != "exact"

    def converted(x: Vector) -> Matrix:
        J = jacobian(x)
        wants_sparse = keywords.jac_sparsity is not None or np.prod(J.shape) > DENSE_LIMIT**2
        return scipy.sparse.csr_array(J) if may_be_sparse and wants_sparse else to_dense(J)

    return converted


def _outcome(
    theirs: scipy.optimize.OptimizeResult, fit: FitProblem, source: str, error: float, calls: int
) -> Outcome:
    """SciPy's result as an outcome. `source` and `error` describe the Jacobian that it used."""
    x, r, layout = theirs.x.copy(), theirs.fun.copy(), fit.layout

    def objective() -> ResidualObjective:
        made = fit.objective(None)
        made.ledger.is_quiet = True
        made.sizes.visit(x)
        return made

    final = FinalPoint(objective, x, r)
    J = scipy.sparse.csr_array(theirs.jac) if scipy.sparse.issparse(theirs.jac) else theirs.jac
    J = without_weights(J, fit.loss(r)) if fit.loss else J
    jacobian = FinalJacobian(
        final, r, J, error, np.ones(x.size, bool), regression_for(r, fit.loss), source == SCIPYS_DIFFERENCES
    )
    vectors = {name: layout.unflatten(theirs[name]) for name in ("x", "grad", "active_mask")}
    return Outcome(
        fields=fields_of(theirs) | vectors | {"nfev": calls},
        ending=LEAST_SQUARES.ending(theirs),
        method=f"scipy:{fit.keywords.method}",
        derivatives=source,
        covariance=covariance_of_scipys_fit(jacobian, theirs.active_mask == 0),
        refits=Refits(final, theirs.cost, fit.refit, fit.box),
        points=theirs.nfev,
        scipy_run=SciPyRun(str(fit.keywords.method), theirs),
    )
