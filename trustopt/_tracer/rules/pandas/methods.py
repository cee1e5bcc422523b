"""The methods of series and frames that compute with the numbers.

Most call pandas on the plain table for the labels, and repeat the arithmetic on traced arrays.
"""

from __future__ import annotations

import operator
from functools import partial

import numpy as np

from trustopt._tracer.rules.pandas.tables import TABLE_METHODS, Table, aligned, axis_number, labelled
from trustopt._tracer.values.contracts import Array, Value
from trustopt._tracer.values.proxies import dispatch, guarded_value, plain


def _cumulative(name: str, neutral: float, table: Table, axis: int | str = 0) -> Value:
    """A missing value stays missing, and counts as `neutral` for those after it."""
    data = table.to_numpy()
    missing = np.isnan(plain(data))
    result = getattr(np, name)(np.where(missing, neutral, data), axis=axis_number(axis) or 0)
    return labelled(getattr(table.value, name)(axis), np.where(missing, np.nan, result))


def _cummax(table: Table) -> Value:
    data = table.to_numpy()
    missing = np.isnan(plain(data))
    highest = np.maximum.accumulate(np.where(missing, -np.inf, data) if missing.any() else data)
    return labelled(table.value.cummax(), np.where(missing, np.nan, highest))


def _round(table: Table, decimals: int = 0) -> Value:
    return labelled(table.value.round(decimals), np.round(table.to_numpy(), decimals))


def _clip(table: Table, lower: Value = None, upper: Value = None) -> Value:
    value = table.value.clip(plain(lower), plain(upper))
    return labelled(value, dispatch(np.clip, *[aligned(part, value) for part in (table, lower, upper)]))


def _where(table: Table, cond: Value, other: Value = np.nan) -> Value:
    value = table.value.where(plain(cond), plain(other))
    return labelled(value, dispatch(np.where, *[aligned(part, value) for part in (cond, table, other)]))


def _quantile(table: Table, q: Array = 0.5) -> Value:
    data = table.to_numpy()
    present = data[~np.isnan(plain(data))] if table.ndim == 1 else _require_complete(data)
    return labelled(table.value.quantile(q), np.quantile(present, q, axis=0))


def _cov(table: Table, other: Value = None) -> Value:
    if other is None:
        return labelled(table.value.cov(), np.cov(_require_complete(table.to_numpy()), rowvar=False))
    return dispatch(np.cov, *_complete_pairs(table, other))[0, 1]


def _corr(table: Table, other: Value) -> Value:
    return dispatch(np.corrcoef, *_complete_pairs(table, other))[0, 1]


def _complete_pairs(series: Table, other: Value) -> tuple[Array, Array]:
    """Returns the numbers of two series, at the labels where both have one."""
    first, second = series.to_numpy(), aligned(other, series.value)
    present = ~(np.isnan(plain(first)) | np.isnan(plain(second)))
    return first[present], second[present]


def _require_complete(data: Array) -> Array:
    """Stops tracing a frame with missing values, which pandas would skip column by column."""
    return guarded_value(data) if np.isnan(plain(data)).any() else data


TABLE_METHODS |= {
    "abs": operator.abs,
    "clip": _clip,
    "corr": _corr,
    "cov": _cov,
    "cummax": _cummax,
    "cumprod": partial(_cumulative, "cumprod", 1.0),
    "cumsum": partial(_cumulative, "cumsum", 0.0),
    "diff": lambda table, periods=1: table - table.shift(periods),
    "dot": lambda table, other: table @ other,
    "mask": lambda table, cond, other=np.nan: _where(table, ~cond, other),
    "pct_change": lambda table, periods=1: table / table.shift(periods) - 1,
    "quantile": _quantile,
    "round": _round,
    "where": _where,
}
