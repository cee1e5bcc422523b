"""Finds the missing values in the `xdata` of `curve_fit`, and picks out points, in any container.

An array has its points along its last axes, as in SciPy, or else along its first. A table is anything with
named columns: a data frame of pandas or polars, a table of Arrow or astropy, an xarray dataset, or a dict.
"""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from trustopt._core.box import Mask
from trustopt._objectives.foreign import as_plain, mask_of, missing_in

Shape = tuple[int, ...]


def column_names(x: Any) -> list[Hashable] | None:
    """The names of a table's columns, or None if x is no table."""
    if isinstance(x, np.ndarray):
        return None
    if isinstance(x, Mapping):
        return list(x)
    for attribute in ("column_names", "colnames", "columns"):
        if hasattr(type(x), attribute):
            return list(getattr(x, attribute))
    return None


def is_array_like(x: object) -> bool:
    return hasattr(type(x), "__array__") and column_names(x) is None


def gaps_in(array: object) -> Mask:
    """Which entries are masked or missing."""
    missing, mask = missing_in(as_plain(array)), mask_of(array)
    return missing if mask is None else missing | mask


def has_points(x: Any, shape: Shape) -> bool:
    """Whether x has an entry, or several, for each point of a `ydata` of this shape."""
    if (names := column_names(x)) is not None:
        return any(has_points(x[name], shape) for name in names)
    return is_array_like(x) and _other_axes(np.shape(x), shape) is not None


def _other_axes(of_x: Shape, of_y: Shape) -> tuple[int, ...] | None:
    """The axes of x along which the points do not run. None if x has no axes like those of y."""
    extra = len(of_x) - len(of_y)
    if extra >= 0 and of_y:
        if of_x[extra:] == of_y:
            return tuple(range(extra))
        if of_x[: len(of_y)] == of_y:
            return tuple(range(len(of_y), len(of_x)))
    return None


def by_point(marks: Mask, shape: Shape) -> Mask | None:
    """The points for which any entry of x is marked. None if x does not have such points."""
    axes = _other_axes(marks.shape, shape)
    return None if axes is None else np.asarray(marks.any(axis=axes))


def gaps_by_column(
    table: Any, shape: Shape, find: Callable[[object], Mask | None] = gaps_in
) -> dict[Hashable, Mask]:
    """The points that each column lacks, for those columns that lack any."""
    gaps = {}
    for name in column_names(table) or []:
        if has_points(table[name], shape) and (marks := find(table[name])) is not None:
            missing = by_point(marks, shape)
            if missing is not None and missing.any():
                gaps[name] = missing
    return gaps


def without_column(table: Any, name: Hashable) -> object:
    """The table without this column, in a container of the same kind."""
    if hasattr(type(table), "drop_vars"):  # xarray
        return table.drop_vars(name)
    if isinstance(table, Mapping):
        return {key: column for key, column in table.items() if key != name}
    others = [other for other in column_names(table) or [] if other != name]
    return table.select(others) if hasattr(type(table), "select") else table[others]


def select(x: Any, kept: Mask) -> object:
    """x with only these points, in a container of the same kind."""
    if hasattr(type(x), "data_vars"):  # A dataset of xarray's.
        along = next(column for column in x.values() if column.shape == kept.shape)
        return x.isel({along.dims[0]: kept})
    if isinstance(x, Mapping):
        return {key: select(part, kept) if has_points(part, kept.shape) else part for key, part in x.items()}
    rows = np.flatnonzero(kept)
    if column_names(x) is None and np.ndim(x) > 1:
        points_are_last = np.shape(x)[-kept.ndim :] == kept.shape
        return x[..., kept] if points_are_last else x[kept]
    return x.take(rows) if hasattr(type(x), "take") else x[rows]
