"""The errors of quantities that are derived from the estimates, to first order: the delta method."""

from collections.abc import Callable
from typing import Any

import numpy as np

from trustopt._core import Vector, to_dense
from trustopt._objectives.foreign import as_floats
from trustopt._objectives.objective import Conditions
from trustopt._objectives.residuals import ResidualObjective
from trustopt._result.uncertainty.covariance import Covariance


@np.errstate(all="ignore")
def value_and_slopes(function: Callable[[Any], Any], x: Vector) -> tuple[Vector, Vector]:
    """The value, and a row of derivatives for each of its entries. They are NaN where it is not finite."""
    value = np.array(as_floats(function(x.copy())))
    if not (value.size and np.isfinite(value).any()):
        return value, np.full((value.size, x.size), np.nan)
    # A curve may be undefined at a few places, which must not spoil the derivatives at the others.
    finite = np.flatnonzero(np.isfinite(value))
    where_finite = function if finite.size == value.size else lambda p: np.ravel(function(p))[finite]
    objective = ResidualObjective(where_finite, x, Conditions())
    objective.ledger.is_quiet = True  # Differences have digits enough for an error.
    slopes = np.full((value.size, x.size), np.nan)
    slopes[finite] = to_dense(objective.jacobian(x, objective.at(x).r))
    return value, slopes


@np.errstate(all="ignore")
def propagated_errors(slopes: Vector, covariance: Covariance, errors: Vector) -> Vector:
    """√(gᵀCg) for each row g. A quantity has no finite error if a parameter on which it depends has none."""
    free = covariance.inverse.free & np.isfinite(errors)
    if not free.any():
        return with_missing_errors(np.zeros(len(slopes)), slopes, errors)
    columns = np.nan_to_num(slopes * free)[:, covariance.inverse.free].T
    variances = np.einsum("ik,ik->k", columns, covariance.inverse.decomposition.solve(columns))
    return with_missing_errors(covariance.variance * variances, slopes, errors)


def with_missing_errors(variances: Vector, slopes: Vector, errors: Vector) -> Vector:
    """The roots of the variances, but inf or NaN where a slope or the error that it multiplies is so.

    The last axis of `slopes` and of `errors` runs over the parameters.
    """
    effects = np.where(slopes == 0, 0.0, abs(slopes) * errors).sum(axis=-1)
    return np.where(np.isfinite(effects), np.sqrt(np.maximum(variances, 0.0)), effects)
