"""Runs a fit in our own loop, with the callback, the printing and the accuracy of SciPy's `least_squares`."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from trustopt._core import DENSE_LIMIT, Vector
from trustopt._core.state import Code, State
from trustopt._objectives.residuals import ResidualObjective, ResidualPoint
from trustopt._objectives.sources.source import Accuracy
from trustopt._result.uncertainty.long_differences import TEST_CALLS
from trustopt._solve.arguments import Callback, Keywords
from trustopt._solve.constrained_run import ConstrainedRun
from trustopt._solve.fit_problem import FitProblem, StartNotFinite
from trustopt._solve.in_step.single import CurveData, SmallFit, asks_for_nothing_more
from trustopt._solve.in_step.single_with_jac import SmallFitWithJac
from trustopt._solve.observers import Observer, callback_observer, wants_result
from trustopt._solve.outcome import Outcome
from trustopt._solve.runs import Run
from trustopt.stopping.fit_tolerances import SCIPYS_FTOL, LastDigits, optimality

AMPLE_LIMIT = 5 * TEST_CALLS
"""A smaller limit on calls is left to the run alone."""


def solve_in_our_loop(fit: FitProblem, run: Run | ConstrainedRun, callback: Callback | None) -> Outcome:
    """Carry out the run, with the keyword `verbose` and a callback in SciPy's style."""
    verbose, watch = fit.keywords.verbose, _StartObserver(fit, run.errors_now)
    observers: list[Observer] = [watch, _VerboseTable()] if verbose == 2 else [watch]
    outcome = with_points(run.outcome([*observers, *fit_observers(callback, fit)]), run)
    if verbose:
        print(outcome.ending.message)
        print(
            f"Function evaluations {outcome.points}, initial cost {watch.first_cost:.4e}, "
            f"final cost {outcome.f:.4e}, first-order optimality {outcome.fields['optimality']:.2e}."
        )
    return outcome


def solve_by_either_loop(
    fit: FitProblem,
    options: Keywords | None,
    callback: Callback | None,
    last_gain: float | None = None,
    data: CurveData | None = None,
    is_a_guess: bool = False,
) -> Outcome:
    """A small fit goes to the in-step solver first, unless the user has asked for more than that offers."""
    objective = None
    if callback is None and asks_for_nothing_more(fit.keywords, options):
        maxfev = (options or {}).get("maxfev") or math.inf
        with_jac = callable(fit.jac) and not is_a_guess
        small = SmallFitWithJac(fit, maxfev) if with_jac else SmallFit(fit, maxfev, data, is_a_guess)
        if outcome := small.solve():
            return outcome
        objective = small.objective()
    run = fit.run(options, objective)
    if last_gain is not None:
        run = _to_the_last_digits(run, last_gain) if isinstance(run, Run) else replace(run, errors_now=True)
    return solve_in_our_loop(fit, run, callback)


def solve_like_scipy(
    fit: FitProblem,
    options: Keywords | None,
    callback: Callback | None,
    last_gain: float = SCIPYS_FTOL,
    data: CurveData | None = None,
    is_a_guess: bool = False,
) -> Outcome:
    """Fit as SciPy's users expect: with a dense `jac`, and with an error for a start that is not finite.

    A run that succeeds takes one more step if its last one lowered the cost by the fraction `last_gain`.
    """
    outcome = solve_by_either_loop(fit, options, callback, last_gain, data, is_a_guess)
    if outcome.ending.code == Code.NOT_FINITE and not np.isfinite(outcome.residuals).all():
        raise StartNotFinite(outcome.residuals)
    return with_scipys_jacobian(outcome, fit)


def _to_the_last_digits(run: Run, last_gain: float) -> Run:
    """Let the run take that last step, and test its Jacobian at once, so that a pickle calls nothing."""
    objective, n = run.objective, run.x0.size
    assert isinstance(objective, ResidualObjective)

    def has_room(state: State) -> bool:
        """Whether the limits allow one more point, with the costliest differences: four calls a variable."""
        has_calls = objective.ledger.nfev + 4 * n + 1 < objective.ledger.maxfev
        has_steps = run.options.maxiter is None or state.nit < run.options.maxiter
        return has_calls and has_steps and objective.points < objective.most_points

    stop = LastDigits(run.parts.stop, has_room, last_gain)
    return replace(run, parts=replace(run.parts, stop=stop), errors_now=True)


def with_points(outcome: Outcome, run: Run | ConstrainedRun) -> Outcome:
    """Add SciPy's count of evaluations to the outcome of a run."""
    assert isinstance(run.objective, ResidualObjective)
    return replace(outcome, points=run.objective.points)


def with_scipys_jacobian(outcome: Outcome, fit: FitProblem) -> Outcome:
    """Give `jac` the form of SciPy's: sparse if the user asked for that, and otherwise dense unless huge."""
    J = outcome.fields["jac"]
    if callable(fit.jac):
        return outcome
    if fit.keywords.jac_sparsity is not None:
        J = sparse.csr_array(J) if isinstance(J, np.ndarray) else J
    elif sparse.issparse(J) and np.prod(J.shape) <= DENSE_LIMIT**2:
        J = J.toarray()
    else:
        return outcome
    return replace(outcome, fields={**outcome.fields, "jac": J})


def with_cost_as_fun(callback: Callback | None) -> Callback | None:
    """Adapt a callback that expects the minimized value as `fun`, where SciPy passes the residuals."""
    if callback is None or not wants_result(callback):
        return callback

    def adapted(intermediate_result: OptimizeResult) -> object:
        changed = OptimizeResult(intermediate_result, fun=intermediate_result.cost)
        return callback(intermediate_result=changed)

    return adapted


def fit_observers(callback: Callback | None, fit: FitProblem) -> list[Observer]:
    return [] if callback is None else [callback_observer(callback, fit.layout, _progress)]


def _progress(state: State) -> dict[str, object]:
    """The fields that SciPy's `least_squares` passes to a callback."""
    point, objective = state.point, ResidualObjective.of(state.point)
    assert isinstance(point, ResidualPoint) and isinstance(objective, ResidualObjective)
    return {"fun": point.r.copy(), "cost": point.f, "nfev": objective.points}


class _StartObserver:
    """Notes the first cost, and acts on the kind of Jacobian.

    Some keywords are refused with some kinds. Differences need a few calls for their test, if the errors are
    due as the run ends.
    """

    def __init__(self, fit: FitProblem, errors_now: bool) -> None:
        self._fit, self._errors_now, self.first_cost = fit, errors_now, np.nan

    def __call__(self, state: State) -> None:
        if state.nit:
            return
        assert isinstance(state.point, ResidualPoint)
        objective = ResidualObjective.of(state.point)
        if self._errors_now and objective.accuracy is not Accuracy.EXACT:
            objective.ledger.reserved = TEST_CALLS if objective.ledger.maxfev >= AMPLE_LIMIT else 0
        self.first_cost, J, keywords = state.f, state.point.J, self._fit.keywords
        if callable(self._fit.jac) and keywords.tr_solver == "exact" and not isinstance(J, np.ndarray | None):
            raise ValueError("tr_solver='exact' works only with dense Jacobian matrices. Leave it out.")
        if isinstance(J, LinearOperator) and isinstance(keywords.x_scale, str):
            raise ValueError("x_scale='jac' can't be used when `jac` returns LinearOperator. Leave it out.")


class _VerboseTable:
    """Prints the table of SciPy's verbose=2, with a line for the start and for each accepted step."""

    COLUMNS = "Iteration", "Total nfev", "Cost", "Cost reduction", "Step norm", "Optimality"
    _last: tuple[Vector, float] | None = None

    def __call__(self, state: State) -> None:
        if self._last is None:
            print("".join(f"{title:^15}" for title in self.COLUMNS))
            changes = ["", ""]
        elif state.accepted:
            changes = [f"{self._last[1] - state.f:.2e}", f"{np.linalg.norm(state.x - self._last[0]):.2e}"]
        else:
            return
        self._last = state.x, state.f
        slope = optimality(state.point) if np.isfinite(state.point.g_so_far).all() else np.nan
        cells = state.nit, _progress(state)["nfev"], f"{state.f:.4e}", *changes, f"{slope:.2e}"
        print("".join(f"{cell:^15}" for cell in cells))
