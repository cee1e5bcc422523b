"""How a call ended, before any entry point has put that in its own terms."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from trustopt._core import Matrix, Vector
from trustopt._core.state import Code, Status
from trustopt._objectives.jacobians import weightless_rows
from trustopt._result.result import Result
from trustopt._result.uncertainty.covariance import Covariance
from trustopt._result.uncertainty.refits import Refits


@dataclass(frozen=True)
class SciPyRun:
    """A run of one of SciPy's methods."""

    method: str
    """Its name, in lower case."""
    result: OptimizeResult
    """As SciPy returned it."""
    stopped_short: bool = False
    """Whether our loop had to carry on from there."""


def fields_of(theirs: OptimizeResult) -> dict[str, Any]:
    """The entries of a result of SciPy's, without those that say how the run ended."""
    return {name: value for name, value in theirs.items() if name not in ("success", "status", "message")}


@dataclass(frozen=True)
class Outcome:
    """What a solver returns. `result` reports it in our terms, and `optimize/_results.py` in SciPy's."""

    fields: Mapping[str, Any]
    """What was found and counted, such as x, fun and nit. `nfev` includes the calls for differences."""
    ending: Status
    """How the run ended, in our own codes, whichever solver ran."""
    method: str
    derivatives: str
    covariance: Covariance
    refits: Refits
    points: int = 0
    """After a fit, the calls of the residuals without those for differences. That is SciPy's `nfev`."""
    scipy_run: SciPyRun | None = None
    is_plain: bool = False
    """Whether the ending needs no second look: a well-conditioned minimizer, or a fit to mere noise."""

    @property
    def success(self) -> bool:
        return self.ending.code == Code.CONVERGED

    @property
    def f(self) -> float:
        """The value of what was minimized."""
        return float(self.fields["cost"] if "cost" in self.fields else self.fields["fun"])

    @property
    def x(self) -> Vector:
        """The final point, as a flat vector. The result has a copy."""
        return self.refits.final.x

    @property
    def residuals(self) -> Vector:
        """The residuals at x, after a fit."""
        return self.fields["fun"]

    @property
    def jacobian(self) -> Matrix:
        """The Jacobian of the residuals at x, after a fit."""
        return self.fields["jac"]

    @property
    def solvers(self) -> tuple[str, ...]:
        """Whose solvers ran, in order."""
        if self.scipy_run is None:
            return ("trustopt",)
        return ("scipy", "trustopt") if self.scipy_run.stopped_short else ("scipy",)

    def result(self) -> Result:
        """The result with our status codes. After a method of SciPy's, its keys are that method's."""
        keys = None if self.scipy_run is None else {*self.scipy_run.result, "status"}
        return self.result_with({}, keys)

    def result_with(self, changes: Mapping[str, object], keys: Collection[str] | None) -> Result:
        """The result with some fields changed. A field outside `keys` is no key, but can be read by name."""
        result = Result(
            self.fields,
            success=self.success,
            status=int(self.ending.code),
            message=self.ending.message,
            method=self.method,
            solvers=self.solvers,
            derivatives=self.derivatives,
        )
        result.update(changes)
        if "cost" in self.fields and not isinstance(result["jac"], LinearOperator):
            # The errors rest on the original, which the user must not be able to edit.
            result["jac"] = result["jac"].copy()
        weightless = weightless_rows(self.residuals, self.jacobian) if "cost" in self.fields else None
        result._set_covariance(
            self.covariance if weightless is None else replace(self.covariance, weightless=weightless)
        )
        result._attach(_refits=self.refits)
        if keys is not None:
            result._unlist([name for name in result if name not in keys])
        return result
