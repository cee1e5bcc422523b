"""`leastsq`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from trustopt._front import minpack
from trustopt._front.fits.conventions import StartNotFinite, solve_like_scipy
from trustopt._front.fits.problem import Fit
from trustopt._front.functions import as_tuple
from trustopt._front.mirror.results import least_squares_status
from trustopt._front.mirror.signatures import with_scipys_signature
from trustopt._warnings import warn


@with_scipys_signature
def leastsq(
    func: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    Dfun: Callable[..., Any] | None = None,
    full_output: bool = False,
    col_deriv: bool = False,
    maxfev: int = 0,
    **settings: Any,
) -> tuple[Any, ...]:
    """Our least-squares solver, in the form of SciPy's `leastsq`. `infodict["result"]` is the `Result`."""
    x0 = np.ravel(x0)
    jac = Dfun and minpack.Jacobian(Dfun, bool(col_deriv))
    options, keywords = {"maxfev": maxfev or None}, minpack.as_keywords(settings)
    fit = Fit.read(minpack.Enough(func, x0.size), jac, x0, (as_tuple(args), {}), keywords)
    try:
        outcome = solve_like_scipy(fit, options, None)
    except StartNotFinite as error:
        warn(str(error), RuntimeWarning)
        details = None, {"nfev": 1, "fvec": error.residuals}, str(error)
        return x0.astype(float), *details[: 3 * bool(full_output)], minpack.NO_PROGRESS
    result, ier = outcome.result(), minpack.ier(least_squares_status(outcome))
    if not full_output:
        if not result.success:
            warn(result.message, RuntimeWarning)
        return result.x, ier
    inverse = outcome.covariance.with_unit_variance().matrix()
    covariance = inverse if result.success and np.isfinite(inverse).all() else None
    return result.x.copy(), covariance, minpack.infodict(result, result.nfev), result.message, ier
