"""`minimize` and `least_squares`, with SciPy's signatures and results."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from trustopt._objectives.layout import Layout
from trustopt._result.result import Result
from trustopt._solve.arguments import BoundsLike, Callback, Jac, Keywords, UserCallable
from trustopt._solve.bounds import as_in_scipy, read_bounds, require_inside
from trustopt._solve.fit_keywords import SCIPY_FIT_METHODS
from trustopt._solve.fit_problem import FitProblem
from trustopt._solve.functions import unpacked
from trustopt._solve.methods import SciPyMethod, read_method
from trustopt._solve.outcome import Outcome
from trustopt.optimize._dispatch import solve
from trustopt.optimize._fit_runs import solve_like_scipy
from trustopt.optimize._handover import originals
from trustopt.optimize._handover.least_squares import solve_in_scipy
from trustopt.optimize._results import least_squares_result, minimize_result
from trustopt.optimize._signatures import with_scipys_signature

ONLY_FOR_BFGS = ("norm", "c1", "c2", "hess_inv0", "xrtol")
"""These tune SciPy's default method. Ours has no line search, and its tests are at least as strict."""


@with_scipys_signature
def minimize(
    fun: UserCallable,
    x0: object,
    bounds: BoundsLike = None,
    options: Keywords | None = None,
    **rest: Any,
) -> Result:
    """`trustopt.minimize`, with SciPy's status codes. Without bounds, `hess_inv` is an array.

    A copy or a pickle of the result calls none of your functions.
    """
    method = rest.get("method")
    if type(rest.get("jac")) is int and rest["jac"] == 0:  # SciPy reads it as False.
        rest["jac"] = False
    if method is None and isinstance(options, Mapping):
        options = {name: value for name, value in options.items() if name not in ONLY_FOR_BFGS}
    if isinstance(method, str) and isinstance(read_method(method), SciPyMethod) and _is_degenerate(x0):
        return originals.minimize(fun, x0, bounds=bounds, options=options, **rest)
    outcome = solve(fun, x0, bounds=as_in_scipy(bounds), options=options, errors_now=True, **rest)
    if not isinstance(outcome, Outcome):  # The result of a custom method.
        return outcome
    return minimize_result(outcome, has_bounds=bounds is not None)


def _is_degenerate(x0: object) -> bool:
    """Whether a start is empty or not finite. We refuse those, but a method of SciPy's may not.

    Libraries pass such starts, and expect a result: lmfit does when all its parameters are fixed.
    """
    is_array = type(x0) is np.ndarray and x0.dtype.kind == "f"
    is_list = isinstance(x0, list) and all(isinstance(entry, int | float) for entry in x0)
    if not (is_array or is_list):
        return False
    x = np.asarray(x0)
    return not (x.size and np.isfinite(x).all())


@with_scipys_signature
def least_squares(
    fun: UserCallable,
    x0: object,
    jac: Jac = None,
    args: object = (),
    kwargs: Keywords | None = None,
    callback: Callback | None = None,
    **keywords: Any,
) -> Result:
    """`trustopt.least_squares`, with SciPy's order of arguments and its status codes.

    Our solver runs unless `method` is written out, and a tolerance applies only if it is.
    """
    args = unpacked(args)
    if keywords.get("method") in SCIPY_FIT_METHODS and _is_degenerate(x0):
        return originals.least_squares(fun, x0, jac or "2-point", args=args, kwargs=kwargs, **keywords)
    if (bounds := keywords.get("bounds")) is not None:
        _check_bounds_as_scipy_does(bounds, x0)
    fit = FitProblem.read(fun, jac, x0, (args, kwargs or {}), keywords)
    if fit.keywords.method in SCIPY_FIT_METHODS:
        return least_squares_result(solve_in_scipy(fit, keywords, callback))
    return least_squares_result(solve_like_scipy(fit, None, callback))


def _check_bounds_as_scipy_does(bounds: BoundsLike, x0: object) -> None:
    """Refuse a side that is a list of one number, and a start outside. Our own `least_squares` takes both."""
    layout, x = Layout.of(x0)
    sides = bounds if isinstance(bounds, tuple | list) else ()
    if x.size > 1 and any(np.ndim(side) == 1 and len(side) == 1 for side in sides):
        raise ValueError(f"Inconsistent shapes between bounds and `x0`, which has {x.size} entries.")
    require_inside(x, read_bounds(bounds, layout, x.size, sides_first=True))
