"""The entry points `minimize`, `iterate` and `least_squares`."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from trustopt._constraints.problem.reading import has_constraints
from trustopt._core.state import State
from trustopt._result.result import Result
from trustopt._solve.arguments import (
    BoundsLike,
    Callback,
    Constraints,
    Hess,
    Jac,
    Keywords,
    Method,
    UserCallable,
)
from trustopt._solve.fit_keywords import SCIPY_FIT_METHODS
from trustopt._solve.fit_problem import FitProblem, StartNotFinite
from trustopt._solve.functions import as_tuple
from trustopt._solve.methods import SciPyMethod, read_method, require_support
from trustopt._solve.outcome import Outcome
from trustopt._solve.scalar_problem import ScalarProblem
from trustopt.optimize._dispatch import run_of, solve
from trustopt.optimize._fit_runs import solve_by_either_loop, with_cost_as_fun
from trustopt.optimize._handover.least_squares import solve_in_scipy


@np.errstate()  # Restores the caller's error state even if an interrupt cuts an inner `errstate` short.
def minimize(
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
) -> Result:
    """Minimize `fun(x, *args)` from x0. The arguments are those of `scipy.optimize.minimize`.

    Parameters
    ----------
    fun
        The objective. It gets exact derivatives if it can be traced, and finite differences otherwise.
        A NaN, an inf or a `LinAlgError` at a trial point rejects the step.
    x0
        The start: a vector, or a dict or tuple of arrays, whose form `fun` and the result then share.
    method
        "auto" (the default), a named step such as "gltr", a step solver object, or any method of SciPy's.
    jac, hess, hessp
        Your own derivatives, in any of SciPy's forms. `hess` may also be "bfgs", "sr1" or "l-bfgs".
    bounds
        A (lower, upper) for each variable or one for all, a `Bounds(lows, highs)`, or a dict by name. `fun`
        is never called outside them.
    constraints
        Dicts such as `{"type": "ineq", "fun": c}`, `LinearConstraint`s or `NonlinearConstraint`s. The result
        then has `multipliers` and `constr_violation`. See docs/constraints.md.
    tol
        Stop when ‖g‖₂ ≤ tol. Without it, the test is free of units and gives about 6 digits of x.
    options
        Among others: maxiter, maxfev, max_time, rtol, x_scale, preconditioner, progress. See docs/options.md.

    Returns
    -------
    Result
        With "auto", `success` means that x is a local minimizer, and no saddle, plateau or stall. Without
        success, x is the best point that was found. `status` has our codes, whichever solver ran.
    """
    outcome = solve(fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options)
    return outcome.result() if isinstance(outcome, Outcome) else outcome


def iterate(
    fun: UserCallable,
    x0: object,
    args: object = (),
    method: Method = None,
    jac: Jac = None,
    hess: Hess = None,
    hessp: UserCallable | None = None,
    tol: float | None = None,
    options: Keywords | None = None,
    *,
    bounds: BoundsLike = None,
    constraints: Constraints = (),
) -> Iterator[State]:
    """The trust-region loop itself: yields a `State` at the start and after each iteration.

    The arguments are `minimize`'s, and are checked at once. The last state has a `status`. States hold x as a
    flat vector.
    """
    if isinstance(chosen := read_method(method), SciPyMethod):
        raise ValueError(f"method={method!r} is SciPy's, and has no states to yield. Use minimize for it.")
    problem = ScalarProblem.read(fun, x0, args, jac, hess, hessp, bounds)
    require_support(chosen, method, problem.box.is_bounded, has_constraints(constraints))
    run = run_of(problem, chosen, constraints, tol, options)
    if run.options.disp or run.options.return_all or run.options.progress:
        raise ValueError("disp, return_all and progress are for minimize. With iterate, read the states.")
    return run.states()


@np.errstate()
def least_squares(
    residuals: UserCallable,
    x0: object,
    args: object = (),
    jac: Jac = None,
    options: Keywords | None = None,
    *,
    kwargs: Keywords | None = None,
    callback: Callback | None = None,
    **scipy_settings: Any,
) -> Result:
    """Minimize cost = ½‖r‖², where r = `residuals(x, *args, **kwargs)`.

    `jac` gives the Jacobian, dense or sparse; without it, the Jacobian and its sparsity are found for you.
    x0, `options` and `callback` are as for `minimize`, and so is the meaning of `success`. The result has
    SciPy's `cost`, `fun` (the residuals), `jac` and `grad`.

    It also takes every other keyword of `scipy.optimize.least_squares`, such as `bounds` and `loss`, and
    `constraints` as in `minimize`. Only a `method` of SciPy's, which is "trf", "dogbox" or "lm", sends
    the problem to SciPy. Whichever solver runs, `status` and `nfev` mean what they do after `minimize`.
    A named step such as "dogleg", or a step solver object, runs in our loop on Gauss–Newton's model.
    """
    fit = FitProblem.read(residuals, jac, x0, (as_tuple(args), kwargs or {}), scipy_settings)
    callback = with_cost_as_fun(callback)
    if fit.keywords.method in SCIPY_FIT_METHODS:
        if options:
            raise ValueError(
                f"method={fit.keywords.method!r} is SciPy's, and takes no options. Leave one out."
            )
        with suppress(StartNotFinite):  # Our loop reports such a start by a status.
            return solve_in_scipy(fit, scipy_settings, callback).result()
        fit = replace(fit, keywords=replace(fit.keywords, method=None))
    return solve_by_either_loop(fit, options, callback).result()
