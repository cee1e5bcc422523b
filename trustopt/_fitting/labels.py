"""Refuses data whose labels, in pandas or xarray, pair the points differently than their positions do.

A fit pairs x, y and sigma by position, as SciPy's does. After one column has been sorted on its own, that is
wrong. But pairing by label would be wrong for a plot of one sorted sample against another, so neither is
guessed.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np


class Axis(NamedTuple):
    name: Hashable | None
    """The name of a dimension of xarray's."""
    labels: Any
    """An index of pandas, or None."""


def axes_of(value: Any) -> list[Axis]:
    """The axes of a series, a data frame or an array of xarray's. Anything else has none."""
    if _is_of_pandas(value):
        return [Axis(None, labels) for labels in value.axes]
    if hasattr(type(value), "variable"):
        return [Axis(name, value.indexes.get(name)) for name in value.dims]
    return []


def require_paired(xdata: object, ydata: object, sigma: object) -> None:
    """Raise ValueError if two of these have their points in different orders."""
    of_y, of_sigma = axes_of(ydata), axes_of(sigma)
    if not (of_y or of_sigma):
        return
    for of_x in axes_of_columns(xdata, of_y):
        require_same_order("xdata", of_x, "ydata", of_y)
        require_same_order("xdata", of_x, "sigma", of_sigma[: len(of_x)])
    require_same_order("sigma", of_sigma[: len(of_y)], "ydata", of_y)
    if len(of_y) == 1:  # The columns of a covariance matrix.
        require_same_order("sigma", of_sigma[1:], "ydata", of_y)


def require_in_order_of_y(values: object, of_y: Sequence[Axis]) -> None:
    """Raise ValueError if the model has put its `values` in another order than ydata, as a join may."""
    axes = axes_of(values)
    is_made_anew = (
        len(axes) == 1 and type(axes[0].labels).__name__ == "RangeIndex" and _is_new(axes[0].labels)
    )
    if not is_made_anew:
        require_same_order("the model's values", axes, "ydata", of_y)


def require_same_order(name: str, axes: Sequence[Axis], other_name: str, other_axes: Sequence[Axis]) -> None:
    """Raise ValueError if two arrays have the same dimensions, or the same labels, in different orders."""
    if len(axes) != len(other_axes):
        return
    dimensions, others = tuple(axis.name for axis in axes), tuple(axis.name for axis in other_axes)
    if dimensions != others and set(dimensions) == set(others):
        raise ValueError(
            f"The dimensions of {name} are {dimensions}, but those of {other_name} are {others}. "
            "Transpose one of them."
        )
    if any(_are_out_of_step(axis.labels, other.labels) for axis, other in zip(axes, other_axes)):
        raise ValueError(
            f"The labels of {name} and {other_name} are not aligned, so the wrong points would be paired. "
            "Align them first, or pass their .to_numpy() to pair them by position."
        )


def axes_of_columns(x: Any, of_y: Sequence[Axis]) -> Iterator[list[Axis]]:
    """The axes along which the points run, for each labelled part of xdata."""
    if _is_of_pandas(x):
        # A series that holds y's own labels, in their order, is paired rightly.
        if not (of_y and x.ndim == 1 and x.set_axis(x).index.equals(of_y[-1].labels)):
            yield axes_of(x)[:1]
    elif isinstance(x, Mapping):
        yield from filter(None, map(axes_of, x.values()))
    elif isinstance(x, list | tuple):
        yield from map(axes_of, x if len(x) and axes_of(x[0]) else ())
    elif axes := axes_of(x):
        yield axes


def _is_of_pandas(value: object) -> bool:
    return hasattr(type(value), "iloc") and hasattr(type(value), "axes")


def _is_new(labels: Any) -> bool:
    """Whether they count from 0, as those of a series that has just been made from an array do."""
    return np.array_equal(labels, np.arange(len(labels)))


def _are_out_of_step(first: Any, second: Any) -> bool:
    """Whether one index is a shuffle of the other, or they have lost different rows.

    Labels that are all shifted are not: that is how a series is fitted against its own past.
    """
    if first is None or second is None or len(first) != len(second) or first.equals(second):
        return False
    numbers = first.to_flat_index().append(second.to_flat_index()).factorize()[0].reshape(2, -1)
    is_shared, is_in_place = np.isin(*numbers), np.equal(*numbers)
    if not (is_shared & ~is_in_place).any():
        return False
    if is_shared.all() and np.isin(*numbers[::-1]).all():
        return True
    return bool(is_in_place.any() and not (_is_new(first) or _is_new(second)))
