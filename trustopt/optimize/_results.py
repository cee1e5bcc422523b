"""Reports an outcome as SciPy would: with its status codes, its keys and its types."""

import numpy as np

from trustopt._core import Vector
from trustopt._result.result import Result
from trustopt._result.uncertainty.inverse import InverseHessian
from trustopt._result.uncertainty.inverse_forms import LazyArray, ProductOperator
from trustopt._solve.outcome import Outcome
from trustopt.optimize._statuses import BFGS, LEAST_SQUARES, OF_MINIMIZE, StatusCodes

KEYS_OF_EVERY_RESULT = {"x", "fun", "jac", "success", "status", "message", "nfev", "njev"}
KEYS_OF_MINIMIZE = KEYS_OF_EVERY_RESULT | {"nit", "nhev", "hess", "hess_inv", "allvecs"}
KEYS_OF_SLSQP = KEYS_OF_EVERY_RESULT | {"nit", "multipliers"}
KEYS_OF_LEAST_SQUARES = KEYS_OF_EVERY_RESULT | {"cost", "grad", "optimality", "active_mask"}


def minimize_result(outcome: Outcome, has_bounds: bool) -> Result:
    """The result of `scipy.optimize.minimize`. Copying or pickling it calls none of the user's functions."""
    inverse, run = outcome.covariance.inverse, outcome.scipy_run
    if run is None and "multipliers" in outcome.fields:  # With constraints, SciPy would have run SLSQP.
        inverse.forbid_calls_by_copies()
        status = OF_MINIMIZE["slsqp"].of(outcome.ending)
        return outcome.result_with({"status": status, "fun": np.float64(outcome.f)}, KEYS_OF_SLSQP)
    changes: dict[str, object] = {"status": _status(outcome, OF_MINIMIZE[run.method] if run else BFGS)}
    if "trustopt" in outcome.solvers:
        changes["fun"] = np.float64(outcome.f)
    if run is not None:
        if "method" in run.result:  # trust-constr names the variant that it chose.
            changes["method"] = run.result.method
    elif not has_bounds:
        changes["hess_inv"] = as_array(inverse)
    else:
        changes["hess_inv"] = as_operator(inverse)
    inverse.forbid_calls_by_copies()
    return outcome.result_with(changes, run.result.keys() if run else KEYS_OF_MINIMIZE)


def as_array(inverse: InverseHessian) -> Vector | LazyArray:
    """`hess_inv` as BFGS gives it. One that would be costly, or needs a warning, waits for its first use."""
    is_ready = inverse.source.keep_if_cheap() and not inverse.decomposition.is_noisy
    return inverse.todense() if is_ready else LazyArray(inverse)


def as_operator(inverse: InverseHessian) -> ProductOperator:
    """`hess_inv` as L-BFGS-B gives it."""
    inverse.source.keep_if_cheap()
    return ProductOperator(inverse)


def least_squares_result(outcome: Outcome) -> Result:
    """The result of `scipy.optimize.least_squares`."""
    changes = {"status": least_squares_status(outcome), "nfev": outcome.points}
    outcome.covariance.inverse.forbid_calls_by_copies()
    return outcome.result_with(changes, KEYS_OF_LEAST_SQUARES)


def least_squares_status(outcome: Outcome) -> int:
    return _status(outcome, LEAST_SQUARES)


def _status(outcome: Outcome, statuses: StatusCodes) -> int:
    """SciPy's number for the ending. A run that ended in SciPy keeps its own, which may say more."""
    run = outcome.scipy_run
    if run is not None and not run.stopped_short and "status" in run.result:
        return run.result.status
    return statuses.of(outcome.ending)
