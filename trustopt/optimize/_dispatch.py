"""Sends a problem of `minimize` to our loop or to a method of SciPy's."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import scipy.optimize
from scipy.optimize import OptimizeResult

from trustopt._solve.methods import SciPyMethod, describe_method, read_method
from trustopt._solve.observers import callback_observer
from trustopt._solve.outcome import Outcome
from trustopt._solve.presets import Preset
from trustopt._solve.scalar_problem import ScalarProblem
from trustopt.optimize._handover.constraints import has_constraints
from trustopt.optimize._handover.minimize import Handover


def solve(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    errors_now: bool = False,
) -> Outcome | OptimizeResult:
    """The outcome of a call of `minimize`. A custom method in SciPy's style returns what it likes."""
    chosen = read_method(method)
    if isinstance(chosen, SciPyMethod) and callable(chosen.method):
        given = jac, hess, hessp, bounds, constraints, tol, callback, options
        return scipy.optimize.minimize(fun, x0, args, chosen.method, *given)
    problem = ScalarProblem.read(fun, x0, args, jac, hess, hessp, bounds)
    if isinstance(chosen, SciPyMethod):
        return Handover(problem, method, constraints, tol, callback, options or {}).outcome()
    require_support(chosen, method, problem.box.is_bounded or has_constraints(constraints))
    if has_constraints(constraints):
        return Handover(problem, None, constraints, tol, callback, options or {}).outcome()
    observers = [] if callback is None else [callback_observer(callback, problem.layout)]
    return replace(problem.run(chosen, tol, options), errors_now=errors_now).outcome(observers)


def require_support(preset: Preset, method: Any, is_constrained: bool) -> None:
    """Refuse bounds or constraints that the method would ignore."""
    if is_constrained and not preset.takes_bounds:
        raise ValueError(
            f"method={describe_method(method)!r} cannot handle bounds or constraints. Leave the method out, "
            'or choose one of SciPy\'s that can, such as "L-BFGS-B" or "SLSQP".'
        )
