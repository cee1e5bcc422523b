"""`curve_fit`, with SciPy's arguments and return values. The search for the fit is in `_fitting`."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import OptimizeWarning

import trustopt.optimize._minpack as minpack
from trustopt._constraints.problem.reading import has_constraints
from trustopt._core import StepSolver, Vector
from trustopt._core.warnings import warn
from trustopt._fitting.data import CurveData
from trustopt._fitting.failures import named_result
from trustopt._fitting.model import Curve
from trustopt._fitting.parameters import Parameters
from trustopt._result.result import Result
from trustopt._solve.arguments import BoundsLike
from trustopt._solve.bounds import UNBOUNDED
from trustopt._tracer import nearby
from trustopt.optimize._constrained_curve import solve_curve
from trustopt.optimize._curve_runner import CurveRunner
from trustopt.optimize._results import least_squares_status

MOST_NAMES = 8
"""A warning names at most this many parameters."""


@np.errstate()  # Restores the caller's error state even if an interrupt cuts an inner one short.
def curve_fit(
    f: Callable[..., ArrayLike],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | Mapping[str, float] | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: BoundsLike = UNBOUNDED,
    method: str | StepSolver | None = None,
    jac: Callable[..., ArrayLike] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *parameters)` to ydata. The arguments are those of `scipy.optimize.curve_fit`.

    Parameters
    ----------
    xdata, ydata
        Arrays, masked arrays, columns or tables of any library, or quantities. Masked points are left out.
    p0
        The start, as a list or as a dict by the model's names. A parameter that has none starts from 1, and
        if that leads nowhere the fit solves for those that enter linearly and searches for the others.
    sigma, absolute_sigma
        The standard deviation of each point, or the covariance matrix of all. Unless `absolute_sigma`, they
        are only relative, and the scatter of the residuals sets their size. An infinite one leaves its point
        out, and a tiny one forces the curve through it.
    bounds
        The lower and the upper bounds, or a dict with a pair for each name. Equal ones fix a parameter.
    method
        None for our solver, one of our steps or its name, or one of SciPy's "lm", "trf" and "dogbox".
    nan_policy
        "omit" leaves out the points that have a NaN, a NaT or a null.
    **kwargs
        Any keyword of `least_squares`, such as `loss`, or of `leastsq`, such as `maxfev`. The functions
        in `constraints` get the parameters as one array.

    Returns
    -------
    popt, pcov
        The parameters and their covariance. If the data do not determine them all, pcov is infinite.
    infodict, mesg, ier
        With `full_output`. `infodict["result"]` is the whole `Result`, with its `summary()` and intervals.

    Raises
    ------
    RuntimeError
        If no minimizer is found. Its `result` holds the best point.
    """
    if "args" in kwargs:
        raise ValueError("'args' is not a supported keyword argument. Bind them in f, with a lambda.")
    parameters = Parameters.read(f, p0, bounds)
    start = parameters.start
    # In this case SciPy calls MINPACK, which has its own checks and status codes.
    is_minpack = method in (None, "lm") and not parameters.box.is_bounded

    def near_the_start(x: object) -> object:
        return f(x, *nearby(start, parameters.box))  # At the start itself, a 0 may hide a term.

    data = CurveData.read(xdata, ydata, sigma, check_finite, nan_policy, near_the_start)
    if (
        is_minpack
        and not has_constraints(kwargs.get("constraints"))
        and start.size > data.size
        and data.y.size > 1
    ):
        raise TypeError(
            f"The number of func parameters={start.size} must not exceed "
            f"the number of data points={data.size}"
        )
    if kwargs.get("jac_sparsity") is not None and data.observed is not None:
        kwargs["jac_sparsity"] = data.at_observed(sparse.csr_array(kwargs["jac_sparsity"]))

    curve = Curve(f, jac if callable(jac) else None, bool(kwargs.pop("col_deriv", False)), data)
    constraints = kwargs.pop("constraints", None)
    runner = CurveRunner(parameters.box, method, None if callable(jac) else jac, minpack.as_keywords(kwargs))
    outcome = solve_curve(runner, curve, parameters, constraints)
    result = named_result(outcome, parameters)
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
    details = minpack.infodict(result, runner.ledger.nfev) | {"fvec": data.at_all_points(result.fun)}
    ier = minpack.ier(status) if is_minpack else status
    return result.x.copy(), covariance, details, result.message, ier


def _why_not_estimated(result: Result, covariance: Vector) -> str:
    """A sentence that says why the covariance is not finite, and what to do about it."""
    if reason := result._covariance.why_unknown():
        return reason
    if result._covariance.variance == math.inf:
        return "Too few points are left to measure their scatter. Give sigma, with absolute_sigma=True."
    names = [
        name for name, variance in zip(result._labels(), covariance.diagonal()) if not variance < math.inf
    ]
    listed = ", ".join(names[:MOST_NAMES])
    return f"The data do not determine {listed}. Fix one by equal bounds, or try another p0."
