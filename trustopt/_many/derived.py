"""The value and the error of a derived quantity, for every fit of a batch."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from trustopt._core import Vector
from trustopt._many.table import Rows
from trustopt._objectives.foreign import as_floats
from trustopt._result.uncertainty.propagation import value_and_slopes, with_missing_errors
from trustopt._solve.in_step.algebra import as_rows
from trustopt._solve.in_step.costs import ELEMENTS_IN_CACHE
from trustopt._solve.in_step.descent import SAME_VALUE
from trustopt._tracer import Formula, Undo, Unrecordable, batched_formula, replaying


@np.errstate(all="ignore")
def derived(
    function: Callable[[Any], Any], x: Vector, covariance: Vector, rows: Rows
) -> tuple[Vector, Vector]:
    """The function's value and error at each row of x. All but the given `rows` get NaN."""
    if not rows.size:
        return np.full(len(x), np.nan), np.full(len(x), np.nan)
    shape = np.shape(first := function(x[rows[0]].copy()))
    values, errors = np.full((2, len(x), np.size(first)), np.nan)
    undo = Undo.after_a_call(function, x[rows[0]], first)
    formula, is_literal = batched_formula(function, x[rows[0]], [], scalar=False, undo=undo) or (None, False)
    count = max(ELEMENTS_IN_CACHE // max(np.size(first), 1), 1)
    for part in np.split(rows, range(count, rows.size, count)):
        values[part], slopes = _values_and_slopes(function, formula, is_literal, x[part], np.size(first))
        known = np.where(np.isfinite(covariance[part]), covariance[part], 0.0)
        variances = np.einsum("zki,zij,zkj->zk", slopes, known, slopes)
        own_errors = np.sqrt(np.einsum("zii->zi", covariance[part]))
        errors[part] = with_missing_errors(variances, slopes, own_errors[:, None])
    return values.reshape(-1, *shape), errors.reshape(-1, *shape)


def _values_and_slopes(
    function: Callable[[Any], Any], formula: Formula | None, is_literal: bool, x: Vector, size: int
) -> tuple[Vector, Vector]:
    """The function and its Jacobian at each x: by the replay if a plain call agrees, and else one by one."""
    values, slopes = np.full((len(x), size), np.nan), np.full((len(x), size, x.shape[1]), np.nan)
    with suppress(Unrecordable), replaying():
        if formula and (terms := formula.linear(x.T, formula.prepared([])[0], strong_zeros=True)):
            values, slopes = terms.value.T.copy(), as_rows([*terms.slopes, terms.value])[:-1].T

    def agrees(row: int) -> bool:
        return np.allclose(as_floats(function(x[row].copy())).ravel(), values[row], SAME_VALUE, 0)

    is_known = np.isfinite(values).all(axis=1)
    is_trusted = is_literal and is_known[-1] and agrees(-1)
    for row in np.flatnonzero(~is_known).tolist() if is_trusted else range(len(x)):
        try:
            if not (is_known[row] and agrees(row)):
                value, slopes[row] = value_and_slopes(function, x[row])
                values[row] = value.ravel()
        except (ArithmeticError, ValueError):  # As `math.log` raises for a negative estimate.
            values[row] = slopes[row] = np.nan
    return values, slopes
