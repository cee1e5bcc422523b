"""Stores a long array whose last axes are short, such as points in space, with those axes first in memory.

NumPy's inner loop runs along the axis that is last in memory. Over three coordinates, it spends several times
as long on starting that loop as on its arithmetic. Only the strides change, so any operation can read these
arrays, and the kernels here make them.
"""

from __future__ import annotations

from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from trustopt._tracer.graph.nodes import Array, Kernel, Shape, Value

SHORT = 8
"""Along an axis up to this length, an inner loop is slow."""
LEAST_LOOPS, LEAST_LENGTH = 2000, 64
"""Another order pays if it saves this many inner loops, and the axis that then comes last is this long."""


class MemoryOrder(NamedTuple):
    """The axes in the order in which they are stored, and the permutation that undoes that."""

    axes: Shape
    inverse: Shape

    def stored(self, a: Array) -> Array:
        """A view with the axes in this order. Any that broadcasting would add are added first."""
        return a[(None,) * (len(self.axes) - a.ndim)].transpose(self.axes) if a.ndim else a

    def zeros(self, shape: Shape) -> Array:
        return np.zeros([shape[axis] for axis in self.axes]).transpose(self.inverse)

    def copy(self, a: Array) -> Array:
        return np.ascontiguousarray(a.transpose(self.axes)).transpose(self.inverse)

    def of_ufunc(self, ufunc: np.ufunc, broadcasts: bool) -> Kernel:
        """The ufunc, with its result in this order. One more argument may offer an array to overwrite.

        Arrays in NumPy's order stay so unless one is broadcast, since their axes merge into one long loop.
        """
        count = ufunc.nin

        def run(*args: Value) -> Array:
            if not (broadcasts or any(map(is_reordered, args))):
                return ufunc(*args)
            if len(args) > count and not is_reordered(args[count]):
                args = args[:count]
            if len(self.axes) == 2:
                return ufunc(*args, order="F")
            views = [self.stored(np.asarray(arg)) for arg in args]
            return ufunc(*views, order="C").transpose(self.inverse)

        return run


@lru_cache(maxsize=1024)
def memory_order(shape: Shape) -> MemoryOrder | None:
    """The order for an array of this shape; None if NumPy's own is as good."""
    split = len(shape)
    while split and shape[split - 1] <= SHORT:
        split -= 1
    leading, trailing = shape[:split], shape[split:]
    if prod(trailing) <= 1 or prod(leading) < LEAST_LOOPS or leading[-1] < LEAST_LENGTH:
        return None
    axes = (*range(split, len(shape)), *range(split))
    return MemoryOrder(axes, tuple(map(axes.index, range(len(shape)))))


def is_reordered(a: Value) -> bool:
    """Whether it is an array of several axes, of which the last does not come last in memory."""
    return type(a) is np.ndarray and a.ndim > 1 and a.strides[-1] > a.itemsize


def empty(shape: Shape) -> Array:
    """A new array, in the order that suits its shape."""
    if order := memory_order(shape):
        return np.empty([shape[axis] for axis in order.axes]).transpose(order.inverse)
    return np.empty(shape)
