"""The status codes of SciPy's methods, and how they translate to ours and back."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import OptimizeResult

from trustopt._core.state import Code, Status
from trustopt.stopping.fit_tolerances import BY_FTOL, BY_GTOL

LIMITS = (Code.MAXITER, Code.MAXFEV, Code.MAX_TIME)


@dataclass(frozen=True)
class StatusCodes:
    """The numbers by which one of SciPy's methods says how it ended. The defaults are those of BFGS."""

    success: int = 0
    limit: int = 1
    """The number for its limit on iterations, or on calls if `limit_counts_calls`."""
    limit_counts_calls: bool = False
    call_limit: int | None = None
    """The number for a limit on calls, if that has one of its own."""
    call_limit_words: tuple[str, ...] = ()
    """Words in the message that show that limit, for a method whose number differs between releases."""
    callback: int = Code.CALLBACK.value
    not_finite: int = 3
    infeasible: int | None = None
    """The number for constraints that cannot be met, if that has one of its own."""
    failure: int = 2
    """The number for every other way to fail."""
    by_tolerance: Mapping[Status, int] = field(default_factory=dict)
    """The numbers for a success by one particular test."""

    def of(self, ending: Status) -> int:
        """The method's number for the ending of a run of ours."""
        if ending.code == Code.CONVERGED:
            return self.by_tolerance.get(ending, self.success)
        if ending.code in LIMITS:
            return self.limit
        if ending.code == Code.INFEASIBLE and self.infeasible is not None:
            return self.infeasible
        special: dict[int, int] = {Code.CALLBACK: self.callback, Code.NOT_FINITE: self.not_finite}
        return special.get(ending.code, self.failure)

    def ending(self, theirs: OptimizeResult) -> Status:
        """Our code for the ending of the method's own run, with its message."""
        return Status(self._code(theirs), theirs.message)

    def _code(self, theirs: OptimizeResult) -> Code:
        if theirs.success:
            return Code.CONVERGED
        if "status" not in theirs:  # The bounds fix every variable, where a constraint does not hold.
            return Code.STALLED
        if theirs.status in (self.callback, Code.CALLBACK):
            return Code.CALLBACK
        if not np.isfinite(theirs.fun).all():
            return Code.NOT_FINITE
        names_call_limit = any(words in theirs.message for words in self.call_limit_words)
        if theirs.status == self.call_limit or names_call_limit:
            return Code.MAXFEV
        if theirs.status == self.limit:
            return Code.MAXFEV if self.limit_counts_calls else Code.MAXITER
        return Code.STALLED


BFGS = StatusCodes()
OF_MINIMIZE = {
    "bfgs": BFGS,
    "cg": BFGS,
    "newton-cg": BFGS,
    "l-bfgs-b": StatusCodes(call_limit_words=("EVALUATIONS EXCEEDS LIMIT",), not_finite=2),
    "tnc": StatusCodes(limit=3, limit_counts_calls=True, callback=7, not_finite=6, failure=6),
    "slsqp": StatusCodes(limit=9, not_finite=8, infeasible=4, failure=8),
    "trust-constr": StatusCodes(success=1, limit=0, callback=3, not_finite=0, failure=0),
    "nelder-mead": StatusCodes(limit=2, call_limit=1),
    "powell": StatusCodes(limit=2, call_limit=1),
    "cobyla": StatusCodes(limit=20, callback=30, call_limit_words=("MAXFUN", "function evaluations")),
    "cobyqa": StatusCodes(limit=6, call_limit=5),
}
LEAST_SQUARES = StatusCodes(
    success=3,
    limit=0,
    limit_counts_calls=True,
    callback=-2,
    not_finite=-1,
    failure=-1,
    by_tolerance={BY_GTOL: 1, BY_FTOL: 2},
)
"""SciPy has no code for a stall, a plateau or a wrong Jacobian. The message tells them apart."""
