"""Reads the arrays of other libraries: masked arrays, nullable columns, dates and quantities with units.

None of those libraries is imported. Each is known by its public attributes, which are looked up on the type,
because a table also offers its columns as attributes, and a column may well be called "magnitude".
"""

import sys
from contextlib import suppress
from typing import Any

import numpy as np

from trustopt._core import Vector
from trustopt._core.box import Mask

IS_COMPLEX = "it is complex"


def unit_of(value: object) -> Any:
    """The unit of a quantity of pint's or astropy's, and None for anything else."""
    if not hasattr(type(value := without_labels(value)), "to"):
        return None
    return getattr(value, "units" if hasattr(type(value), "magnitude") else "unit", None)


def without_labels(value: Any) -> Any:
    """The quantity within an array of xarray's. Anything else is unchanged."""
    if hasattr(type(value), "variable") and unit_of(value.data) is not None:
        return value.data
    return value


def with_units_cancelled(value: Any) -> Any:
    """A quantity whose unit is a ratio such as m/cm, as a pure number. Anything else is unchanged.

    Neither library cancels units unasked, so residuals in metres over errors in centimetres look 100 times
    too small.
    """
    if type(value) in (np.ndarray, np.float64, float):  # The usual, quick case.
        return value
    if (unit := unit_of(value)) is not None and "/" in str(unit):
        with suppress(TypeError, ValueError):
            return without_labels(value).to("")
    return value


def _without_unit(value: Any) -> Any:
    """The array within a quantity of pint's, which would warn if NumPy unwrapped it."""
    value = without_labels(value)
    return value.magnitude if hasattr(type(value), "magnitude") else value


def mask_of(value: Any) -> Mask | None:
    """Which entries of a masked array, or of a list of such, are masked. None if it has no mask."""
    if type(value) is np.ndarray:
        return None
    value = _without_unit(value)
    if isinstance(value, list | tuple):
        kinds = set(map(type, value)) - {np.ndarray}
        if not any(issubclass(kind, np.ndarray | list | tuple) for kind in kinds):  # The usual, quick case.
            return None
        masks = [mask_of(part) for part in value]
        if all(mask is None for mask in masks):
            return None
        parts = zip(value, masks)
        return np.array([np.zeros(np.shape(part), bool) if mask is None else mask for part, mask in parts])
    if isinstance(value, np.ndarray) and hasattr(value, "mask"):
        return np.broadcast_to(np.asarray(value.mask), value.shape)
    if hasattr(type(value), "uncertainty") and getattr(value, "mask", None) is not None:  # astropy's images
        return np.broadcast_to(np.asarray(value.mask, bool), np.shape(value.data))
    return None


def as_plain(value: Any) -> np.ndarray:
    """A NumPy array of the bare values, which may share their memory. Masks and units are left behind."""
    if type(value) is np.ndarray:
        return value
    value = _without_unit(value)
    if isinstance(value, list | tuple) and mask_of(value) is not None:
        return np.array([as_plain(part) for part in value])
    return np.asarray(value)


def missing_in(array: np.ndarray) -> Mask:
    """Which entries of a plain array are NaN, NaT, None or pandas's NA."""
    if array.dtype.kind in "fcmM":
        return np.isnan(array)
    if array.dtype.kind != "O":
        return np.zeros(array.shape, bool)
    na = getattr(sys.modules.get("pandas"), "NA", None)
    # Only NaN and NaT differ from themselves. An array as an entry would give an array, and not True.
    gaps = [entry is None or entry is na or (entry != entry) is True for entry in array.flat]
    return np.array(gaps, bool).reshape(array.shape)


def as_floats(value: Any) -> Vector:
    """Real numbers as a float array, with NaN for each entry that is masked or missing.

    Dates and durations count in their own unit, as in SciPy. Raises TypeError for complex numbers, and
    TypeError or ValueError for anything that is not a number.
    """
    array = as_plain(value)
    if array.dtype.kind == "c":
        raise TypeError(IS_COMPLEX)
    if array.dtype.kind == "O":
        array = np.where(missing_in(array), np.nan, array)
    numbers = array.astype(float, copy=False)
    if array.dtype.kind in "mM":
        numbers = np.where(np.isnat(array), np.nan, numbers)
    mask = mask_of(value)
    return numbers if mask is None else np.where(mask, np.nan, numbers)
