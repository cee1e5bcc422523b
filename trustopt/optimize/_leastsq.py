"""`leastsq`: our least-squares solver, with the arguments and return values of SciPy's wrapper of MINPACK."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import trustopt.optimize._minpack as minpack
from trustopt._core import Vector
from trustopt._core.warnings import warn
from trustopt._solve.arguments import UserCallable
from trustopt._solve.fit_problem import FitProblem, StartNotFinite
from trustopt._solve.functions import as_tuple
from trustopt.optimize._astropy import clipping_bounds
from trustopt.optimize._fit_runs import solve_like_scipy
from trustopt.optimize._results import least_squares_status
from trustopt.optimize._signatures import with_scipys_signature

NOTHING_TO_VARY = "Improper input parameters: x0 is empty, so there is nothing to vary."
MET_AT_THE_LIMIT = {
    1: "A Gauss-Newton step would lower the sum of squares by less than ftol.",
    2: "A Gauss-Newton step would change x by less than xtol.",
}


@with_scipys_signature
def leastsq(
    func: UserCallable,
    x0: ArrayLike,
    args: object = (),
    Dfun: UserCallable | None = None,
    full_output: bool = False,
    col_deriv: bool = False,
    maxfev: int = 0,
    **settings: Any,
) -> tuple[Any, ...]:
    """Our least-squares solver, in the form of SciPy's `leastsq`. `infodict["result"]` is the `Result`."""
    x0 = np.ravel(x0)
    if not x0.size:  # As lmfit calls it when every parameter is fixed.
        if not full_output:
            raise TypeError(NOTHING_TO_VARY)
        residuals = np.ravel(func(x0.astype(float), *as_tuple(args)))
        return _without_a_run(x0, residuals, NOTHING_TO_VARY, minpack.IMPROPER_INPUT, full_output)
    # Whoever gives `epsfcn` expects differences, and the functions of libraries cannot be traced.
    differences = None if settings.get("epsfcn") is None else "2-point"
    jac = minpack.Jacobian(Dfun, bool(col_deriv)) if Dfun else differences
    options, keywords = {"maxfev": maxfev or None}, minpack.as_keywords(settings)
    if bounds := clipping_bounds(func, as_tuple(args)):
        keywords["bounds"] = bounds
    fit = FitProblem.read(minpack.EnoughResiduals(func, x0.size), jac, x0, (as_tuple(args), {}), keywords)
    try:
        outcome = solve_like_scipy(fit, options, None)
    except StartNotFinite as error:
        warn(str(error), RuntimeWarning)
        return _without_a_run(x0, error.residuals, str(error), minpack.NO_PROGRESS, full_output)
    result, ier = outcome.result(), minpack.ier(least_squares_status(outcome))
    success, message = result.success, result.message
    if ier == minpack.LIMIT and (met := minpack.tolerance_met(result, fit.x0, settings)):
        success, ier = True, met
        message = f"{MET_AT_THE_LIMIT[met]} The limit on calls left no room for further checks."
    if not full_output:
        if not success:
            warn(message, RuntimeWarning)
        return result.x, ier
    outcome.covariance.forbid_calls()
    inverse = outcome.covariance.ignoring_bounds().with_unit_variance().matrix()
    covariance = inverse if success and np.isfinite(inverse).all() else None
    return result.x.copy(), covariance, minpack.infodict(result, result.nfev), message, ier


def _without_a_run(
    x0: Vector, residuals: Vector, message: str, ier: int, full_output: bool
) -> tuple[object, ...]:
    """What `leastsq` returns if it cannot start."""
    x = x0.astype(float)
    return (x, None, {"nfev": 1, "fvec": residuals}, message, ier) if full_output else (x, ier)
