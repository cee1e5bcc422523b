"""What an array holds after assignments, as nodes of a graph that never changes a value.

Every node that was written is a piece, and the elements of all pieces are numbered in one sequence. A shadow
array, laid out in memory like the real one, holds the number of each element's source. A write to a view is
the same write to that view's shadow, so slices, masks, broadcasting and overlap follow NumPy by construction.
A read gathers from the pieces, and adds nothing to the graph if it finds just what one write left.
"""

from __future__ import annotations

from bisect import bisect_right
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds
from numpy.typing import NDArray

from trustopt._tracer.graph.linear import index, join, reshape, take
from trustopt._tracer.graph.nodes import Graph, Node, positions
from trustopt._tracer.graph.number_types import from_floats, to_floats

Sources = NDArray[np.intp]


def owner_of(array: Any) -> Any:
    """The array whose memory this one uses."""
    owner = array
    while (array := getattr(array, "base", None)) is not None:
        owner = array if isinstance(array, np.ndarray) else owner
    return owner


class Memory:
    def __init__(self, g: Graph, owner: Any) -> None:
        self._g, self._dtype = g, owner.dtype
        self._address, end = byte_bounds(owner)
        self._shadow = np.zeros((end - self._address) // owner.itemsize, np.intp)
        self._pieces: list[tuple[Node, ...]] = []
        """Each as nodes of floats: one, or the two parts of complex numbers."""
        self._starts = [0]
        self._is_real = owner.dtype == float
        self.version = -1
        """Counts the writes. The first one sets what the array held to begin with."""

    def shadow(self, view: Any) -> Sources:
        if not view.size:
            return np.empty(view.shape, np.intp)
        ours, theirs = self._shadow.itemsize, view.itemsize
        offset = (view.__array_interface__["data"][0] - self._address) // theirs * ours
        return np.ndarray(
            view.shape, np.intp, self._shadow, offset, [s // theirs * ours for s in view.strides]
        )

    def write(self, shadow: Sources, key: Any, node: Node) -> None:
        start = self._starts[-1]
        shadow[key] = start + positions(node.shape) if node.shape else start
        self._pieces.append((node,) if self._is_real else to_floats(self._g, node, self._dtype))
        self._starts.append(start + node.size if node.shape else start + 1)
        self.version += 1

    def element(self, source: int) -> Node:
        k = bisect_right(self._starts, source) - 1
        parts = self._pieces[k]
        if shape := parts[0].shape:
            offset = source - self._starts[k]
            place = (offset,) if len(shape) == 1 else tuple(map(int, np.unravel_index(offset, shape)))
            parts = tuple([index(self._g, part, place) for part in parts])
        return parts[0] if self._is_real else from_floats(self._g, parts, self._dtype)

    def read(self, shadow: Sources) -> Node:
        g, sources = self._g, shadow.ravel()
        if not sources.size:
            return g.constant(np.empty(shadow.shape, self._dtype))
        spans, places = self._spans(sources)
        in_order = places.size == places[-1] + 1 and bool((places == np.arange(places.size)).all())
        parts = []
        for part in range(len(self._pieces[0])):
            pool = self._pool(spans, part)
            if in_order and pool.size == places.size:
                parts.append(reshape(g, pool, shadow.shape))
            else:
                parts.append(take(g, pool, g.constant(places.reshape(shadow.shape))))
        return from_floats(g, tuple(parts), self._dtype)

    def _spans(self, sources: Sources) -> tuple[list[tuple[int, int, int]], Sources]:
        """The stretch (piece, from, to) that is read of each piece, and each source's place in them all."""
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

    def _pool(self, spans: list[tuple[int, int, int]], part: int) -> Node:
        """The stretches end to end. Neighbours that are single numbers are stacked by one operation."""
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
