"""Linear operations that move elements. Each one's transpose is another of them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from math import prod
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np

from trustopt._tracer.graph.elementwise import ScaledNode, broadcast
from trustopt._tracer.graph.nodes import Graph, JacobianEntries, Node, Op, Passive, Shape, positions
from trustopt._tracer.graph.scaled import as_node

Slices = tuple[Any, ...]
"""A basic index: integers, slices, None and Ellipsis."""
ALL = slice(None)
_NO_BYTES = np.dtype([])


def shape_only(shape: Shape) -> Any:
    """An array that takes no memory, for asking NumPy about shapes."""
    return np.empty(shape, _NO_BYTES)


def _hashable(slices: Slices) -> Slices:
    return tuple([(s.start, s.stop, s.step) if type(s) is slice else s for s in slices])


class _Selection(Op):
    """Each element of the result is one element of the first argument."""

    fresh = False

    def entry_count(self, node: Node, i: int) -> int:
        return node.size

    def jacobian_entries(self, node: Node, i: int) -> JacobianEntries | None:
        return np.arange(node.size), np.ravel(self.run(positions(node.args[0].shape))), 1.0


class Index(_Selection):
    def __init__(self, slices: Slices) -> None:
        self.slices, self.key = slices, ("index", _hashable(slices))
        self.run = itemgetter(slices[0] if len(slices) == 1 else slices)

    def push(self, g: Graph, node: Node, tangents: Sequence[Any], lead: Shape) -> Node:
        op = Index((ALL, *self.slices)) if lead else self
        return g.apply(op, (tangents[0],), lead + node.shape)


def index(g: Graph, a: Node, slices: Slices) -> Node:
    return g.apply(Index(slices), (a,), shape_only(a.shape)[slices].shape)


class Scatter(Op):
    """Zeros, plus or minus each argument in its own slices: the transpose of all reads of one array."""

    def __init__(self, shape: Shape, places: Sequence[Slices], signs: Sequence[float]) -> None:
        self.places, self.signs = places, signs
        first = places[0]
        rest = [  # with an Ellipsis, even one element is a view
            (place if ... in place else (*place, ...), np.add if sign > 0 else np.subtract)
            for place, sign in zip(places[1:], signs[1:])
        ]

        def run(part: Any, *parts: Any) -> Any:
            out = np.zeros(shape)
            out[first] = part
            for (place, combine), part in zip(rest, parts):
                view = out[place]
                combine(view, part, view)
            return out

        super().__init__(run, ("scatter", shape, *map(_hashable, places), *signs))

    def work(self, node: Node) -> float:
        return 0.6 + 3e-4 * node.size + sum(0.8 + 6e-4 * arg.size for arg in node.args)

    def jacobian_entries(self, node: Node, i: int) -> JacobianEntries:
        rows = positions(node.shape)[self.places[i]]
        return rows.ravel(), np.broadcast_to(positions(node.args[i].shape), rows.shape).ravel(), self.signs[i]

    def entry_count(self, node: Node, i: int) -> int:
        return shape_only(node.shape)[self.places[i]].size

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        """Only a recorded scatter is pulled back, and that has one argument, which fills its place."""
        return index(g, cotangent, self.places[i])


def scatter(g: Graph, shape: Shape, parts: Sequence[tuple[Slices, ScaledNode]]) -> ScaledNode:
    """The sum of the parts, each broadcast to its place in an array of zeros."""
    parts = [part for part in parts if part[1][0]]
    if not parts:
        return 0.0, None
    common = parts[0][1][0]
    args = tuple([as_node(g, (abs(c / common), node)) for _, (c, node) in parts])
    signs = [1.0 if c / common > 0 else -1.0 for _, (c, _) in parts]
    return common, g.apply(Scatter(shape, [place for place, _ in parts], signs), args, shape)


class Reshape(_Selection):
    def __init__(self, shape: Shape) -> None:
        super().__init__(methodcaller("reshape", shape), ("reshape", shape))

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        return reshape(g, cotangent, node.args[0].shape)

    def push(self, g: Graph, node: Node, tangents: Sequence[Any], lead: Shape) -> Node:
        return reshape(g, tangents[0], lead + node.shape)


def reshape(g: Graph, a: Node, shape: Shape) -> Node:
    if a.shape != shape and type(a.op) is Reshape:
        a = a.args[0]
    return a if a.shape == shape else g.apply(Reshape(shape), (a,), shape)


def padded(shape: Shape, ndim: int) -> Shape:
    return (1,) * (ndim - len(shape)) + shape


class Transpose(_Selection):
    def __init__(self, axes: Shape) -> None:
        super().__init__(methodcaller("transpose", axes), ("transpose", axes))
        self.axes = axes

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        return transpose(g, cotangent, tuple(map(self.axes.index, range(node.ndim))))

    def push(self, g: Graph, node: Node, tangents: Sequence[Any], lead: Shape) -> Node:
        return transpose(g, tangents[0], (0, *[axis + 1 for axis in self.axes]) if lead else self.axes)


def transpose(g: Graph, a: Node, axes: Shape) -> Node:
    if isinstance(before := a.op, Transpose):
        a, axes = a.args[0], tuple([before.axes[axis] for axis in axes])
    if axes == tuple(range(a.ndim)):
        return a
    return g.apply(Transpose(axes), (a,), tuple([a.shape[axis] for axis in axes]))


class Join(Op):
    """Concatenation along an axis, or stacking along a new one."""

    def __init__(self, axis: int, stacked: bool, parts: Sequence[Node]) -> None:
        def concatenate(*values: Any) -> Any:
            return np.concatenate(values, axis)

        def stack(*values: Any) -> Any:
            return np.array(values).swapaxes(0, 1) if axis else np.array(values)

        super().__init__(stack if stacked else concatenate, ("join", axis, stacked))
        self.axis, self.stacked = axis, stacked
        self.edges = [] if stacked else [0, *accumulate(part.shape[axis] for part in parts)]

    def place(self, i: int) -> Slices:
        return (*[ALL] * self.axis, i if self.stacked else slice(*self.edges[i : i + 2]))

    def work(self, node: Node) -> float:
        return 0.7 + 0.1 * len(node.args) + 4e-4 * node.size

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        return index(g, cotangent, self.place(i))

    def push(self, g: Graph, node: Node, tangents: Sequence[Any], lead: Shape) -> Node:
        parts = [t or broadcast(g, g.number(0.0), lead + arg.shape) for t, arg in zip(tangents, node.args)]
        return join(g, parts, self.axis + len(lead), self.stacked)

    def jacobian_entries(self, node: Node, i: int) -> JacobianEntries:
        return np.ravel(positions(node.shape)[self.place(i)]), np.arange(node.args[i].size), 1.0

    def entry_count(self, node: Node, i: int) -> int:
        return node.args[i].size


def join(g: Graph, parts: Sequence[Node], axis: int, stacked: bool) -> Node:
    op, shape = Join(axis, stacked, parts), list(parts[0].shape)
    shape[axis : axis + (not stacked)] = [len(parts) if stacked else op.edges[-1]]
    return g.apply(op, tuple(parts), tuple(shape))


def _for_each_direction(g: Graph, picks: Node, size: int, lead: Shape) -> Node:
    if not lead:
        return picks
    op = Passive(lambda flat: np.add.outer(size * np.arange(lead[0]), flat), ("offsets", size, lead))
    return g.apply(op, (picks,), lead + picks.shape, real=False)


class Take(Op):
    """The elements of the first argument at the flat positions in the second, which may depend on x."""

    def work(self, node: Node) -> float:
        return 0.5 + 1e-3 * node.size

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        return g.apply(Accumulate(node.args[0].shape), (cotangent, node.args[1]), node.args[0].shape)

    def push(self, g: Graph, node: Node, tangents: Sequence[Any], lead: Shape) -> Node:
        return take(g, tangents[0], _for_each_direction(g, node.args[1], node.args[0].size, lead))

    def jacobian_entries(self, node: Node, i: int) -> JacobianEntries | None:
        picks = node.args[1]
        return None if picks.stage else (np.arange(node.size), picks.value.ravel(), 1.0)


TAKE = Take(lambda a, picks: a.take(picks))


def take(g: Graph, a: Node, picks: Node) -> Node:
    return g.apply(TAKE, (a, picks), picks.shape)


class Accumulate(Op):
    """The transpose of `take`. Repeated positions add up."""

    def __init__(self, shape: Shape) -> None:
        size = prod(shape)

        def run(values: Any, picks: Any) -> Any:
            return (
                np.bincount(picks.ravel(), values.ravel(), size).reshape(shape)
                if picks.size
                else np.zeros(shape)
            )

        super().__init__(run, ("accumulate", shape))

    def work(self, node: Node) -> float:
        return 1 + 3e-4 * node.size + 2e-3 * node.args[0].size

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        return take(g, cotangent, node.args[1])

    def push(self, g: Graph, node: Node, tangents: Sequence[Any], lead: Shape) -> Node:
        picks = _for_each_direction(g, node.args[1], node.size, lead)
        return g.apply(Accumulate(lead + node.shape), (tangents[0], picks), lead + node.shape)

    def jacobian_entries(self, node: Node, i: int) -> JacobianEntries | None:
        picks = node.args[1]
        return None if picks.stage else (picks.value.ravel(), np.arange(picks.size), 1.0)
