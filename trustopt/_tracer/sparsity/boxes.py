"""Recognizes the picks that slicing, padding and broadcasting make. Those need no array of indices."""

from __future__ import annotations

from itertools import pairwise, product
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
MOST_BOXES = 27
"""As many as padding all faces of a cube makes."""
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


def placed_boxes(rows: Rows, shape: Shape) -> list[PlacedBox] | None:
    """The picks, broadcast to `shape`, as a few boxes; None if they are not so regular.

    A slice is one box, with or without zeros around it. `roll` and the padding of an edge make several.
    """
    picks = rows.picks.reshape(padded(rows.picks.shape, len(shape)))
    if not picks.size:
        return None
    ranges = [_even_ranges(picks, axis) for axis in range(picks.ndim)]
    if not all(ranges) or prod(map(len, ranges)) > MOST_BOXES:
        return None
    boxes = []
    for window in product(*ranges):
        inner = np.asarray(picks[window])
        if rows.gaps and inner.item(0) == ABSENT == inner.max():
            continue
        if (box := _as_box(inner)) is None or (rows.gaps and inner.min() == ABSENT):
            return None
        whole = tuple([part if own == k else slice(0, k) for part, own, k in zip(window, picks.shape, shape)])
        boxes.append(PlacedBox(whole, box._replace(shape=tuple([part.stop - part.start for part in whole]))))
    return boxes


def _even_ranges(picks: Indices, axis: int) -> list[slice]:
    """The ranges along an axis in which the picks are evenly spaced, or absent; none if they are many.

    They are read from one line, through the middle of the picks that are present.
    """
    middle: list[int | slice] = [length // 2 for length in picks.shape]
    if picks[tuple(middle)] == ABSENT:
        middle = list(map(int, np.unravel_index(picks.argmax(), picks.shape)))
    middle[axis] = slice(None)
    line = picks[tuple(middle)]
    is_present, steps = line != ABSENT, np.diff(line)
    between_present = steps[is_present[1:] & is_present[:-1]]
    sample = np.sort(between_present[:: 1 + between_present.size // 9])
    usual = sample[sample.size // 2] if sample.size else 0
    is_cut = (is_present[1:] != is_present[:-1]) | (is_present[1:] & (steps != usual))
    if np.count_nonzero(is_cut) > 2 * NEAR:
        return []
    return [slice(*ends) for ends in pairwise([0, *(is_cut.nonzero()[0] + 1).tolist(), line.size])]


def _as_box(picks: Indices) -> Box | None:
    first, shape = picks.item(0), picks.shape
    strides = [picks.item(prod(shape[axis + 1 :])) - first if k > 1 else 0 for axis, k in enumerate(shape)]
    box = Box(first, shape, tuple(strides))
    return box if np.array_equal(picks, box.positions()) else None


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
