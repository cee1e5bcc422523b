"""`curve_fit`."""

import math
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeWarning

from trustopt._box import Box
from trustopt._core import Vector
from trustopt._front import minpack
from trustopt._front.bounds import UNBOUNDED, read_bounds, require_inside
from trustopt._front.curves.attempts import Attempts
from trustopt._front.curves.data import Curve, CurveData
from trustopt._front.mirror.results import least_squares_status
from trustopt._names import signature_of
from trustopt._objectives.layout import Layout
from trustopt._result import Result
from trustopt._warnings import warn


def curve_fit(
    f: Callable[..., ArrayLike],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = UNBOUNDED,
    method: str | None = None,
    jac: Callable[..., ArrayLike] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *parameters)` to ydata. The arguments are those of `scipy.optimize.curve_fit`.

    Parameters
    ----------
    p0
        The start. Without it, the fit starts from ones, and if that leads nowhere it solves for the
        parameters that enter linearly and searches for the others.
    sigma, absolute_sigma
        The standard deviation of each point, or the covariance matrix of all. Unless `absolute_sigma`, they
        are only relative, and the scatter of the residuals sets their size.
    bounds
        The lower and the upper bounds. Equal ones fix a parameter.
    method
        None for our solver, or one of SciPy's "lm", "trf" and "dogbox".
    nan_policy
        "omit" leaves out the points that have a NaN.
    **kwargs
        Any keyword of `least_squares`, such as `loss`, or of `leastsq`, such as `maxfev`.

    Returns
    -------
    popt, pcov
        The parameters and their covariance. If the data do not determine them all, pcov is infinite.
    infodict, mesg, ier
        With `full_output`. `infodict["result"]` is the whole `Result`, with its `summary()` and intervals.

    Raises
    ------
    RuntimeError
        If no minimizer is found.
    """
    if "args" in kwargs:
        raise ValueError("'args' is not a supported keyword argument. Bind them in f, with a lambda.")
    names = _parameter_names(f)
    if p0 is None and not names:
        raise ValueError("Unable to determine number of fit parameters. Give p0.")
    start = np.ones(len(names)) if p0 is None else Layout.of(np.ravel(p0))[1]
    box = read_bounds(bounds, Layout(), start.size, sides_first=True)
    if p0 is None:
        start = _default_start(box)
    require_inside(start, box)
    data = CurveData.read(xdata, ydata, sigma, check_finite, nan_policy)
    if method in (None, "lm") and not box.is_bounded and start.size > data.y.size > 1:
        raise TypeError(
            f"The number of func parameters={start.size} must not exceed "
            f"the number of data points={data.y.size}"
        )

    curve = Curve(f, jac if callable(jac) else None, bool(kwargs.pop("col_deriv", False)), data)
    attempts = Attempts(curve, box, method, curve.jacobian if callable(jac) else jac, kwargs)
    outcome = attempts.best(start, guessed=p0 is None)
    result = outcome.result()
    result._attach(_names=names[: start.size] if len(names) >= start.size else None)
    if absolute_sigma:
        result._set_covariance(result._covariance.with_unit_variance())
    covariance = result._covariance.ignoring_bounds().matrix()
    if not np.isfinite(covariance).all():
        why = _why_not_estimated(result, covariance)
        warn(f"Covariance of the parameters could not be estimated. {why}", OptimizeWarning)
        covariance = np.full(covariance.shape, np.inf)
    if not full_output:
        return result.x, covariance
    status = least_squares_status(outcome)
    code = minpack.ier(status) if method in (None, "lm") and not box.is_bounded else status
    return result.x.copy(), covariance, minpack.infodict(result, attempts.ledger.nfev), result.message, code


def _parameter_names(f: Callable[..., Any]) -> list[str]:
    """Those of f's positional parameters that follow x."""
    if type(f) is FunctionType and not vars(f):  # It wraps no other, and `inspect` is slow.
        return list(f.__code__.co_varnames[1 : f.__code__.co_argcount])
    try:
        parameters = signature_of(f).parameters.values()
    except ValueError:  # A builtin, or a ufunc.
        return []
    return [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]


def _default_start(box: Box) -> Vector:
    """SciPy's: 1, or the middle of two bounds, or 1 inside a single one."""
    low, high = np.isfinite(box.lower), np.isfinite(box.upper)
    with np.errstate(invalid="ignore"):
        return np.select(
            [low & high, low, high], [(box.lower + box.upper) / 2, box.lower + 1, box.upper - 1], 1.0
        )


def _why_not_estimated(result: Result, covariance: Vector) -> str:
    if result._covariance.variance == math.inf:
        return "Too few points are left to measure their scatter. Give sigma, with absolute_sigma=True."
    names = [
        name for name, variance in zip(result._labels(), covariance.diagonal()) if not variance < math.inf
    ]
    return f"The data do not determine {', '.join(names[:8])}. Fix one by equal bounds, or try another p0."
