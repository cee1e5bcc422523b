"""The exceptions of a `curve_fit` that fails. Their messages use the model's own names."""

import re

from trustopt._core.state import Code
from trustopt._fitting.data import CURE, CurveData
from trustopt._fitting.parameters import Parameters
from trustopt._result.result import Result
from trustopt._solve.outcome import Outcome

PREFIX = "Optimal parameters not found:"
"""SciPy's words, which scripts look for."""


class _NoStart(RuntimeError, ValueError):
    """The model is finite at no start. SciPy raises a RuntimeError without bounds, and else a ValueError."""

    result = None


def named_result(outcome: Outcome, parameters: Parameters) -> Result:
    """The result, with the model's names in place of x[0], x[1] and so on. In a model, x means the data."""
    result = outcome.result()
    result.message = re.sub(r"\bx\[(\d+)\]", lambda found: parameters.names[int(found[1])], result.message)
    result._set_covariance(outcome.covariance)  # Here every residual is an observation, even one that is 0.
    result._attach(_names=parameters.names)
    return result


def not_found(outcome: Outcome, parameters: Parameters) -> RuntimeError:
    """The error for a run that failed. Its `result` holds the best point."""
    result = named_result(outcome, parameters)
    cure = "Raise maxfev, or give" if outcome.ending.code in (Code.MAXFEV, Code.MAXITER) else "Give"
    error = RuntimeError(
        f"{PREFIX} {result.message} The last parameters were {parameters.describe(result.x)}. "
        f"{cure} a p0 whose curve is near the data."
    )
    error.result = result  # type: ignore[attr-defined]
    return error


def not_finite(data: CurveData, parameters: Parameters) -> RuntimeError:
    """The error for a model that no start has made finite."""
    if where := data.missing_values():
        return _NoStart(f"{PREFIX} the residuals are not finite, and there are NaNs in {where}. {CURE}")
    start = parameters.describe(parameters.start)
    return _NoStart(f"{PREFIX} the model is masked or not finite at p0, where {start}. Give another p0.")
