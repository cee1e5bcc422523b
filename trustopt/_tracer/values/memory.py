"""Records assignments to an array in a graph whose nodes never change.

Each node that is written to the array is called a piece, and the elements of all pieces are numbered in one
sequence. A shadow array, laid out in memory like the real one, holds for each element the number of its
source. A write to a view is the same write to that view's shadow, so slices, masks, broadcasting and overlap
behave exactly as in NumPy.

A read gathers its elements from the pieces. It adds no operation if it finds just what one write left.
"""

from __future__ import annotations

from bisect import bisect_right

import numpy as np
from numpy.lib.array_utils import byte_bounds
from numpy.typing import NDArray

from trustopt._tracer.graph.linear import index, join, reshape, take
from trustopt._tracer.graph.nodes import Graph, Node, positions
from trustopt._tracer.graph.number_types import from_floats, to_floats
from trustopt._tracer.values.contracts import Array, Value

Sources = NDArray[np.intp]
"""A shadow: for each element of an array, the number of the written element that it holds."""


def owner_of(array: Array) -> Array:
    """Finds the array that owns the memory of this view."""
    owner = array
    while (array := getattr(array, "base", None)) is not None:
        owner = array if isinstance(array, np.ndarray) else owner
    return owner


class Memory:
    """The history of assignments to one block of memory, which all its views share."""

    def __init__(self, g: Graph, owner: Value) -> None:
        self._g, self._dtype = g, owner.dtype
        self._address, end = byte_bounds(owner)
        self._shadow = np.zeros((end - self._address) // owner.itemsize, np.intp)
        self._pieces: list[tuple[Node, ...]] = []
        """Each piece as real nodes: one node, or two for the parts of complex numbers."""
        self._starts = [0]
        """The number of each piece's first element, and last the number that comes next."""
        self._is_real = owner.dtype == float
        self.version = -1
        """Counts the writes. The first one sets what the array held to begin with."""

    def shadow(self, view: Array) -> Sources:
        """Makes the view of the shadow that has the same offset and strides, counted in elements."""
        if not view.size:
            return np.empty(view.shape, np.intp)
        shadow_itemsize = self._shadow.itemsize
        first_element = (view.__array_interface__["data"][0] - self._address) // view.itemsize
        strides = [stride // view.itemsize * shadow_itemsize for stride in view.strides]
        return np.ndarray(view.shape, np.intp, self._shadow, first_element * shadow_itemsize, strides)

    def write(self, shadow: Sources, key: Value, node: Node) -> None:
        """Records `view[key] = node`, for the view that has this shadow."""
        start = self._starts[-1]
        shadow[key] = start + positions(node.shape) if node.shape else start
        self._pieces.append((node,) if self._is_real else to_floats(self._g, node, self._dtype))
        self._starts.append(start + node.size if node.shape else start + 1)
        self.version += 1

    def element(self, source: int) -> Node:
        """Returns the node of the one element that has this number."""
        k = bisect_right(self._starts, source) - 1
        parts = self._pieces[k]
        if shape := parts[0].shape:
            offset = source - self._starts[k]
            place = (offset,) if len(shape) == 1 else tuple(map(int, np.unravel_index(offset, shape)))
            parts = tuple([index(self._g, part, place) for part in parts])
        return parts[0] if self._is_real else from_floats(self._g, parts, self._dtype)

    def read(self, shadow: Sources) -> Node:
        """Returns a node for what the view with this shadow holds now."""
        g, sources = self._g, shadow.ravel()
        if not sources.size:
            return g.constant(np.empty(shadow.shape, self._dtype))
        spans, places = self._spans(sources)
        in_order = places.size == places[-1] + 1 and bool((places == np.arange(places.size)).all())
        parts = []
        for part in range(len(self._pieces[0])):
            joined = self._joined_spans(spans, part)
            if in_order and joined.size == places.size:
                parts.append(reshape(g, joined, shadow.shape))
            else:
                parts.append(take(g, joined, g.constant(places.reshape(shadow.shape))))
        return from_floats(g, tuple(parts), self._dtype)

    def _spans(self, sources: Sources) -> tuple[list[tuple[int, int, int]], Sources]:
        """Finds the range (piece, start, stop) that is read from each piece.

        It also returns where each source lies once those ranges are joined end to end.
        """
        low, high = int(sources.min()), int(sources.max()) + 1
        first = bisect_right(self._starts, low) - 1
        if high <= self._starts[first + 1]:
            return [(first, low - self._starts[first], high - self._starts[first])], sources - low
        starts = np.array(self._starts[first : bisect_right(self._starts, high - 1)])
        pieces = starts.searchsorted(sources, "right") - 1
        is_used = np.bincount(pieces) > 0
        used, group = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[pieces]
        lows, highs = np.full(used.size, high), np.zeros(used.size, np.intp)
        np.minimum.at(lows, group, sources)
        np.maximum.at(highs, group, sources + 1)
        shifts = np.cumsum(highs - lows) - highs
        spans = zip((used + first).tolist(), (lows - starts[used]).tolist(), (highs - starts[used]).tolist())
        return list(spans), sources + shifts[group]

    def _joined_spans(self, spans: list[tuple[int, int, int]], part: int) -> Node:
        """Joins the ranges end to end. Neighbours that are single numbers are stacked by one operation."""
        g, blocks, numbers = self._g, [], []
        for k, low, high in spans:
            piece = self._pieces[k][part]
            if not piece.shape:
                numbers.append(piece)
                continue
            if numbers:
                blocks.append(join(g, numbers, 0, stacked=True))
                numbers = []
            if high - low == piece.size and len(spans) == 1:
                return piece
            flat = reshape(g, piece, (piece.size,))
            blocks.append(flat if high - low == piece.size else index(g, flat, (slice(low, high),)))
        if numbers:
            blocks.append(join(g, numbers, 0, stacked=True))
        return blocks[0] if len(blocks) == 1 else join(g, blocks, 0, stacked=False)
