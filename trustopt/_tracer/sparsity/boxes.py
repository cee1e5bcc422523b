"""Recognizes the picks that slicing, padding and broadcasting make. Those need no array of indices."""

from __future__ import annotations

from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from trustopt._core import Indices
from trustopt._tracer.graph.linear import padded
from trustopt._tracer.graph.nodes import Shape
from trustopt._tracer.sparsity.entries import E
from trustopt._tracer.sparsity.maps import ABSENT, Rows

NEAR = 4
"""A stencil reaches at most this many steps along an axis, and ties at most this many fields."""
Window = tuple[slice, ...]
"""A range along each axis of an array."""


class Box(NamedTuple):
    """Evenly spaced positions in a vector: element k of an array of this shape is at first + k·strides."""

    first: int
    shape: Shape
    strides: Shape
    """0 along an axis of length 1."""

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def has_repeats(self) -> bool:
        """Whether a position may come twice, as it does in a broadcast or in a sliding window."""
        span = 0
        for stride, length in sorted(zip(map(abs, self.strides), self.shape)):
            if length > 1 and stride <= span:
                return True
            span += stride * (length - 1)
        return False

    def without_broadcasting(self) -> Box:
        """The box with a length of 1 along each axis that only repeats the positions."""
        return self._replace(shape=tuple([k if stride else 1 for k, stride in zip(self.shape, self.strides)]))

    def positions(self) -> Indices:
        positions = np.array(self.first)
        for stride, length in zip(self.strides, self.shape):
            positions = positions[..., None] + stride * np.arange(length)
        return positions

    def view(self, vector: NDArray[E]) -> NDArray[E]:
        """These positions of a contiguous vector, as an array that shares its memory."""
        strides = [vector.itemsize * stride for stride in self.strides]
        return np.ndarray(self.shape, vector.dtype, vector, vector.itemsize * self.first, strides)


class PlacedBox(NamedTuple):
    """Picks that form a box within a window, and are absent outside it."""

    window: Window
    box: Box

    def within(self, window: Window) -> Box:
        """The picks in a part of the window."""
        shifts = [inner.start - outer.start for inner, outer in zip(window, self.window)]
        shape = tuple([part.stop - part.start for part in window])
        first = self.box.first + sum(k * stride for k, stride in zip(shifts, self.box.strides))
        return Box(first, shape, tuple([stride * (k > 1) for k, stride in zip(shape, self.box.strides)]))


def placed_box(rows: Rows, shape: Shape) -> PlacedBox | None:
    """The picks, broadcast to `shape`, as a box; None if they form none."""
    picks = rows.picks.reshape(padded(rows.picks.shape, len(shape)))
    window = tuple([slice(0, length) for length in picks.shape])
    if rows.gaps:
        present = (picks != ABSENT).ravel()
        corners = present.argmax(), present.size - 1 - present[::-1].argmax()
        window = tuple([slice(int(a), int(b) + 1) for a, b in np.unravel_index(corners, picks.shape)])
        if np.count_nonzero(present) != picks[window].size:
            return None
    inner = np.asarray(picks[window])
    if not inner.size:
        return None
    first = inner.item(0)
    strides = [
        inner.item(prod(inner.shape[axis + 1 :])) - first if k > 1 else 0
        for axis, k in enumerate(inner.shape)
    ]
    box = Box(first, inner.shape, tuple(strides))
    last = first + sum(stride * (k - 1) for stride, k in zip(strides, inner.shape))
    if (
        inner.item(-1) != last
        or not np.array_equal(inner, box.positions())
        or (rows.gaps and inner.min() < 0)
    ):
        return None
    window = tuple([part if own == k else slice(0, k) for part, own, k in zip(window, picks.shape, shape)])
    return PlacedBox(window, box._replace(shape=tuple([part.stop - part.start for part in window])))


def overlap(a: Window, b: Window) -> Window | None:
    """The window that two have in common; None if it is empty."""
    common = tuple([slice(max(p.start, q.start), min(p.stop, q.stop)) for p, q in zip(a, b)])
    return common if all(part.start < part.stop for part in common) else None


def suggested_shape(n: int, strides: set[int], offsets: list[int]) -> Shape:
    """The shape of n elements whose slices have these strides, and tie elements this far apart."""
    if max(strides, default=1) <= NEAR:  # The array was never given a shape, so only the offsets show one.
        strides = strides | {offset for offset in offsets if offset > NEAR * max([1, *strides])}
    chain = [1]
    for stride in sorted(strides):
        if stride > chain[-1] and n % stride == stride % chain[-1] == 0:
            chain.append(stride)
    # Fields that lie one after the other are sliced apart, and show only in the offsets between them.
    for fields in range(1, NEAR + 1):
        size = n // fields
        is_near = all(
            abs((offset + size // 2) % size - size // 2) <= (NEAR + 0.5) * chain[-1] for offset in offsets
        )
        if is_near and n % (fields * chain[-1]) == 0:
            chain += [size] if chain[-1] < size < n else []
            break
    return tuple([outer // inner for inner, outer in pairwise([*chain, n])])[::-1]
