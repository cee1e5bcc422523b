"""Sends a problem of `minimize` to our loop or to a method of SciPy's."""

from collections.abc import Mapping
from numbers import Real

import numpy as np
from scipy.optimize import OptimizeResult

from trustopt._constraints.problem.reading import has_constraints
from trustopt._core import altered
from trustopt._solve.arguments import (
    BoundsLike,
    Callback,
    Constraints,
    Hess,
    Jac,
    Keywords,
    Method,
    UserCallable,
    listed,
)
from trustopt._solve.constrained_run import ConstrainedRun, read_flat_constraints
from trustopt._solve.methods import SciPyMethod, read_method, require_support
from trustopt._solve.observers import callback_observer
from trustopt._solve.outcome import Outcome
from trustopt._solve.presets import AUTO, Preset
from trustopt._solve.runs import Run
from trustopt._solve.scalar_problem import ScalarProblem
from trustopt.optimize._handover import originals
from trustopt.optimize._handover.minimize import Handover


def solve(
    fun: UserCallable,
    x0: object,
    args: object = (),
    method: Method = None,
    jac: Jac = None,
    hess: Hess = None,
    hessp: UserCallable | None = None,
    bounds: BoundsLike = None,
    constraints: Constraints = (),
    tol: float | None = None,
    callback: Callback | None = None,
    options: Keywords | None = None,
    errors_now: bool = False,
) -> Outcome | OptimizeResult:
    """Carry out a call of `minimize`. The result of a custom method in SciPy's style is passed on as it is.

    `errors_now` is for a result that must hold its errors, and may call no function later: see `Run`.
    """
    chosen = read_method(method)
    if isinstance(chosen, SciPyMethod) and callable(chosen.method):
        given = jac, hess, hessp, bounds, constraints, tol, callback, options
        return originals.minimize(fun, x0, args, chosen.method, *given)
    problem = ScalarProblem.read(fun, x0, args, jac, hess, hessp, bounds)
    if isinstance(chosen, SciPyMethod):
        return Handover(problem, str(method), listed(constraints), tol, callback, options or {}).outcome()
    require_support(chosen, method, problem.box.is_bounded, has_constraints(constraints))
    is_alone = all(given is None for given in (jac, hess, hessp, callback)) and not has_constraints(
        constraints
    )
    if chosen is AUTO and is_alone and _are_plain_data(options):
        return problem.outcome_alone(tol, options, errors_now)
    observers = [] if callback is None else [callback_observer(callback, problem.layout)]
    run = run_of(problem, chosen, constraints, tol, options)
    return altered(run, errors_now=errors_now).outcome(observers)


def _are_plain_data(options: Keywords | None) -> bool:
    """Whether no option is a part of the user's, which might change the function's data during the run."""
    values = options.values() if isinstance(options, Mapping) else ()
    return all(isinstance(value, Real | str | np.ndarray | None) for value in values)


def run_of(
    problem: ScalarProblem,
    preset: Preset,
    constraints: Constraints,
    tol: float | None,
    options: Keywords | None,
) -> Run | ConstrainedRun:
    """Set up a run of our own loop."""
    if flat := read_flat_constraints(constraints, problem.layout, problem.x0.size):
        return problem.constrained_run(flat, tol, options)
    return problem.run(preset, tol, options)
