"""Chooses the form in which the model gets `xdata`: how wide its numbers are, and whether it has a unit.

A model may need the form that the user gave, such as integers for indices. So it is tried on each new form.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from trustopt._core import Vector
from trustopt._fitting import columns
from trustopt._objectives.foreign import as_floats, as_plain, unit_of
from trustopt._objectives.libraries import library_of

Model = Callable[[Any], Any]
"""The user's model at some parameters, as a function of x."""

NARROW = re.compile(r"(u?int|float)(8|16|32)|uint64", re.IGNORECASE)
"""The types that are widened, by their names in NumPy, pandas and polars. A negated unsigned one wraps."""
SAME_VALUES = 1e-6
"""A unit has no effect on the model if its values with and without it agree to this fraction."""


def widened(x: Any, model: Model) -> Any:
    """A column or a table with 64 bits for each number, since the cube of a year overflows in 32.

    A single column of integers becomes floats, as an array does.
    """
    is_integer_column = columns.is_array_like(x) and not library_of(x) and as_plain(x).dtype.kind in "iu"
    wide = _with_64_bits(x)
    if wide is x and not is_integer_column:
        return x
    forms = [_cast(x, float), wide, x] if is_integer_column else [wide, x]
    return next((form for form in forms if _values(model, form) is not None), wide)


def with_unit_if_needed(quantity: Any, numbers: Vector, model: Model) -> Any:
    """The bare `numbers` of a quantity of astropy's, as in SciPy, unless the model works only with its unit.

    Raises ValueError if it works with both and they differ, as the sine of an angle in degrees does.
    """
    with_unit = numbers << quantity.unit
    if (values := _values(model, with_unit)) is None:
        return numbers
    if (bare := _values(model, numbers)) is None:
        return with_unit
    if not np.allclose(bare, values, SAME_VALUES, 0, equal_nan=True):
        raise ValueError(
            f"The model gives other values for xdata in '{quantity.unit}' than for its bare numbers. "
            "Pass xdata.to_value(unit), with the unit that the model expects."
        )
    return numbers


def _values(model: Model, x: object) -> Vector | None:
    """The model's values as bare numbers. None if it does not accept this x."""
    try:
        with np.errstate(all="ignore"):
            values = as_floats(model(x))
    except Exception:  # Each library has its own errors for a wrong type or unit.
        return None
    return values if np.isfinite(values).any() else None


def _with_64_bits(x: Any) -> Any:
    """The same object if nothing in it is narrower."""
    if isinstance(x, np.ndarray) and x.dtype.names:
        fields = [(name, _wider(x[name]) or x[name].dtype, x.dtype[name].shape) for name in x.dtype.names]
        return x.astype(fields) if any(_wider(x[name]) for name in x.dtype.names) else x
    if (names := columns.column_names(x)) is None:
        return _cast(x, kind) if (kind := _wider(x)) else x
    if not (kinds := {name: kind for name in names if (kind := _wider(x[name]))}):
        return x
    if hasattr(type(x), "with_columns"):  # polars
        return x.cast(kinds)
    if not hasattr(type(x), "copy"):
        return x
    table = x.copy()
    for name, kind in kinds.items():
        table[name] = _cast(x[name], kind)
    return table


def _wider(column: Any) -> type | None:
    """int or float for a column of narrow numbers, and otherwise None."""
    if library_of(column) or not hasattr(column, "dtype"):
        return None
    name = getattr(column.dtype, "name", str(column.dtype))
    if not NARROW.fullmatch(name) or (name.lower() == "uint64" and (as_floats(column) >= 2**63).any()):
        return None
    return float if name.lower().startswith("float") else int


def _cast(column: Any, kind: type) -> Any:
    if hasattr(type(column), "null_count"):  # polars, or Arrow, whose arithmetic is checked.
        return column.cast(kind) if hasattr(column, "dtype") else column
    if not (hasattr(type(column), "astype") or unit_of(column) is not None):
        return column
    if isinstance(column.dtype, np.dtype):
        return column.astype(kind)
    return column.astype("Float64" if kind is float else "Int64")  # These keep the nulls of pandas.
