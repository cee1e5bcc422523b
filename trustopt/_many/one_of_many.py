"""One fit of a batch as a `Result`, from the little that is kept of it."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from trustopt._core import Vector
from trustopt._core.state import Code
from trustopt._many.table import Table
from trustopt._objectives.jacobians import Regression
from trustopt._objectives.layout import Layout
from trustopt._result.result import Result
from trustopt._result.uncertainty.covariance import Covariance
from trustopt._result.uncertainty.fit_checks import CheckedFit
from trustopt._result.uncertainty.inverse import InverseHessian
from trustopt._result.uncertainty.refits import Refits
from trustopt._result.uncertainty.sources import JacobianOfFit, MatrixSource, StoredHessian

SAME_MINIMUM = 1e-6
"""A fit that is repeated from its answer ends within this fraction of its f, unless its data have changed."""
LEAST_VARIANCE = 1e-16
"""The variance across a constraint is 0. This relative one takes its place, so that there is an inverse."""


def as_result(row: Table, layout: Layout, is_curve: bool, has_unit_variance: bool) -> Result:
    # Like a single run, a fit that could not start reports its start.
    result = Result(
        x=layout.unflatten(np.where(np.isfinite(row.x), row.x, np.nan_to_num(row.x0))),
        fun=float(row.f),
        success=int(row.status) == Code.CONVERGED,
        status=int(row.status),
        message=np.asarray(row.message, object).item(),
        nit=int(row.nit),
        active_mask=layout.unflatten(row.active_mask.astype(int)),
    )
    free, root = row.active_mask == 0, _root_of_information(row)
    source: MatrixSource = StoredHessian({"matrix": root.T @ root, "error": 0.0})
    if is_curve:
        result.cost = result.fun
        fit = CheckedFit(_regression(row, root, has_unit_variance), np.zeros(free.size, bool))
        source = JacobianOfFit(lambda: fit)
    result._set_covariance(Covariance(InverseHessian(free, source), ~free & (row.covariance.diagonal() == 0)))
    result._attach(_names=layout.names)
    return result


def _root_of_information(row: Table) -> Vector:
    """An R with RᵀR = C⁻¹. A result finds its errors from such a Jacobian or Hessian, and not from C."""
    variances, n = row.covariance.diagonal(), row.x.size
    if np.isnan(variances[row.active_mask == 0]).any():
        return np.full((n, n), np.nan)
    known, root = (variances > 0) & (variances < np.inf), np.zeros((n, n))
    errors = np.sqrt(variances[known])
    values, vectors = np.linalg.eigh(row.covariance[np.ix_(known, known)] / errors / errors[:, None])
    root[: errors.size, known] = vectors.T / np.sqrt(np.maximum(values, LEAST_VARIANCE))[:, None] / errors
    return root


def _regression(row: Table, root: Vector, has_unit_variance: bool) -> Regression:
    """A regression with the fit's covariance. Rows of zeros in its J give it the degrees of freedom."""
    if np.isnan(root).any():  # With no degree of freedom, unknown errors would read as infinite ones.
        return Regression(
            np.full((max(int(row.points), len(root) + 1), len(root)), np.nan), 2 * float(row.f), 0.0
        )
    J = np.pad(root, ((0, max(int(row.points) - len(root), 0)), (0, 0)))
    squares, freedom = 2 * float(row.f), len(J) - int(np.count_nonzero(row.active_mask == 0))
    if has_unit_variance:
        return Regression(J, None, 0.0)
    if squares == 0:  # Exact data have errors of 0 with any J that determines the parameters.
        return Regression(np.eye(*J.shape) * (row.covariance.diagonal() == 0), squares, 0.0)
    return Regression(J * math.sqrt(squares / max(freedom, 1)), squares, 0.0)


class RefitsOnDemand:
    """Stands for the `Refits` of one fit. Only when an interval needs them is that fit set up on its own."""

    def __init__(self, solve_again: Callable[[int, Vector], Result], row: Table) -> None:
        self._solve_again, self._row = solve_again, row

    def variance(self, covariance: Covariance) -> float:
        """That of the fit on its own. The batch keeps too little to give it for a robust loss."""
        own = self._on_its_own._covariance
        return (own.with_unit_variance() if covariance.has_unit_variance else own).variance

    @cached_property
    def _on_its_own(self) -> Result:
        return self._solve_again(int(self._row.number), self._row.x.copy())

    @cached_property
    def _refits(self) -> Refits:
        row, refits = self._row, self._on_its_own._refits
        assert refits is not None
        has_stayed = np.allclose(refits.final.x, row.x, SAME_MINIMUM**2, 0)  # An f of 0 has no digits.
        if not (has_stayed or math.isclose(refits.f, float(row.f), rel_tol=SAME_MINIMUM)):
            raise ValueError("The function or its data have changed since the fits. Fit this one again.")
        return refits

    def __getattr__(self, name: str) -> Any:
        return getattr(self._refits, name)
