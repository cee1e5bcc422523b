"""Linear operations that move elements. Each one's transpose is another of them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import accumulate
from math import prod
from operator import itemgetter, methodcaller
from types import EllipsisType

import numpy as np
from numpy.typing import NDArray

from trustopt._core import Indices
from trustopt._tracer.graph.elementwise import ZERO, ScaledNode, broadcast
from trustopt._tracer.graph.nodes import (
    CONSTANT,
    EVERY_ARGUMENT,
    ArgumentTangents,
    Array,
    Graph,
    JacobianEntries,
    Kernel,
    Kind,
    Node,
    Op,
    Passive,
    Shape,
    first_tangent,
    positions,
)
from trustopt._tracer.graph.scaled import as_node
from trustopt._tracer.graph.short_axes import is_reordered, memory_order

Slices = tuple[int | slice | EllipsisType | None, ...]
"""What NumPy calls a basic index."""
ALL = slice(None)
_NO_BYTES = np.dtype([])


def shape_only(shape: Shape) -> NDArray[np.void]:
    """An array that takes no memory, for asking NumPy about shapes."""
    return np.empty(shape, _NO_BYTES)


def padded(shape: Shape, ndim: int) -> Shape:
    """The shape with leading axes of length 1, as broadcasting to `ndim` axes would add them."""
    return (1,) * (ndim - len(shape)) + shape


def _hashable(slices: Slices) -> Hashable:
    return tuple([(s.start, s.stop, s.step) if type(s) is slice else s for s in slices])


class _View(Op):
    """A selection whose result may share the memory of its only argument."""

    kind = Kind.SELECTION
    linear_arguments = EVERY_ARGUMENT
    lists_entries = True
    fresh = False

    def entry_count(self, node: Node, i: int) -> int:
        return node.size

    def jacobian_entries(self, node: Node, i: int) -> JacobianEntries:
        return np.arange(node.size), np.ravel(self.run(positions(node.args[0].shape))), 1.0


class Index(_View):
    """`a[slices]`. It has no `pull`: reverse mode turns all reads of one array into a single `Scatter`."""

    name = "index"

    def __init__(self, slices: Slices) -> None:
        self.slices, self.key = slices, ("index", _hashable(slices))
        self.run = itemgetter(slices[0] if len(slices) == 1 else slices)

    def push(self, g: Graph, node: Node, tangents: ArgumentTangents, batch_shape: Shape) -> Node:
        op = Index((ALL, *self.slices)) if batch_shape else self
        return g.apply(op, (first_tangent(tangents),), batch_shape + node.shape)


def index(g: Graph, a: Node, slices: Slices) -> Node:
    return g.apply(Index(slices), (a,), shape_only(a.shape)[slices].shape)


class Reshape(_View):
    def __init__(self, shape: Shape) -> None:
        super().__init__(methodcaller("reshape", shape), ("reshape", shape), "reshape")

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        return reshape(g, cotangent, node.args[0].shape)

    def push(self, g: Graph, node: Node, tangents: ArgumentTangents, batch_shape: Shape) -> Node:
        return reshape(g, first_tangent(tangents), batch_shape + node.shape)


def reshape(g: Graph, a: Node, shape: Shape) -> Node:
    """The node in another shape. Two reshapes in a row become one, or none."""
    if a.shape != shape and type(a.op) is Reshape:
        a = a.args[0]
    return a if a.shape == shape else g.apply(Reshape(shape), (a,), shape)


class Transpose(_View):
    def __init__(self, axes: Shape) -> None:
        super().__init__(methodcaller("transpose", axes), ("transpose", axes), "transpose")
        self.axes = axes

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        inverse_permutation = tuple(map(self.axes.index, range(node.ndim)))
        return transpose(g, cotangent, inverse_permutation)

    def push(self, g: Graph, node: Node, tangents: ArgumentTangents, batch_shape: Shape) -> Node:
        axes = (0, *[axis + 1 for axis in self.axes]) if batch_shape else self.axes
        return transpose(g, first_tangent(tangents), axes)


def transpose(g: Graph, a: Node, axes: Shape) -> Node:
    """The node with its axes permuted. Two transposes in a row become one, or none."""
    if isinstance(earlier := a.op, Transpose):
        a, axes = a.args[0], tuple([earlier.axes[axis] for axis in axes])
    if axes == tuple(range(a.ndim)):
        return a
    return g.apply(Transpose(axes), (a,), tuple([a.shape[axis] for axis in axes]))


class Placement(Op):
    """Puts each argument in a slice of the result, with a sign."""

    kind = Kind.PLACEMENT
    linear_arguments = EVERY_ARGUMENT
    lists_entries = True

    def place(self, i: int) -> Slices:
        """Where argument i goes."""
        raise NotImplementedError

    def sign(self, i: int) -> float:
        return 1.0

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        """The transpose, for an argument that fills its place with the sign 1, as all in a recording do."""
        return index(g, cotangent, self.place(i))


class Scatter(Placement):
    """Adds or subtracts each argument in its own slices of an array of zeros. The first sign must be 1."""

    def __init__(self, shape: Shape, places: Sequence[Slices], signs: Sequence[float]) -> None:
        self.places, self.signs = places, signs
        first_place, order = places[0], memory_order(shape)
        later = [  # With an Ellipsis in the index, even a single element is a view.
            (place if ... in place else (*place, ...), np.add if sign > 0 else np.subtract)
            for place, sign in zip(places[1:], signs[1:])
        ]

        def scatter(first_part: Array, *parts: Array) -> Array:
            follows_its_part = is_reordered(first_part) and first_part.ndim == len(shape)
            out = order.zeros(shape) if order and follows_its_part else np.zeros(shape)
            out[first_place] = first_part
            for (place, combine), part in zip(later, parts):
                view = out[place]
                combine(view, part, view)
            return out

        super().__init__(scatter, ("scatter", shape, *map(_hashable, places), *signs))

    def place(self, i: int) -> Slices:
        return self.places[i]

    def sign(self, i: int) -> float:
        return self.signs[i]

    def work(self, node: Node) -> float:
        return 0.6 + 3e-4 * node.size + sum(0.8 + 6e-4 * arg.size for arg in node.args)

    def jacobian_entries(self, node: Node, i: int) -> JacobianEntries:
        rows = positions(node.shape)[self.places[i]]
        columns = np.broadcast_to(positions(node.args[i].shape), rows.shape)
        return rows.ravel(), columns.ravel(), self.signs[i]

    def entry_count(self, node: Node, i: int) -> int:
        return shape_only(node.shape)[self.places[i]].size


def scatter(g: Graph, shape: Shape, parts: Sequence[tuple[Slices, ScaledNode]]) -> ScaledNode:
    """The sum of the parts, each broadcast to its place in an array of zeros."""
    places = [place for place, (c, _) in parts if c]
    terms = [term for _, term in parts if term[0]]
    if not terms:
        return ZERO
    common = terms[0][0]  # With it factored out, parts of equal size need no multiplication.
    args = tuple([as_node(g, (abs(c / common), node)) for c, node in terms])
    signs = [1.0 if c / common > 0 else -1.0 for c, _ in terms]
    return common, g.apply(Scatter(shape, places, signs), args, shape)


class Join(Placement):
    """Concatenation along an axis, or stacking along a new one, which may be the first or the second."""

    def __init__(self, axis: int, stacked: bool, parts: Sequence[Node]) -> None:
        def concatenate(*values: Array) -> Array:
            return np.concatenate(values, axis)

        def stack(*values: Array) -> Array:
            return np.array(values).swapaxes(0, 1) if axis else np.array(values)

        super().__init__(stack if stacked else concatenate, ("join", axis, stacked))
        self.axis, self.stacked = axis, stacked
        self.edges = [] if stacked else [0, *accumulate(part.shape[axis] for part in parts)]

    def place(self, i: int) -> Slices:
        along_the_axis = i if self.stacked else slice(self.edges[i], self.edges[i + 1])
        return (*[ALL] * self.axis, along_the_axis)

    def work(self, node: Node) -> float:
        return 0.7 + 0.1 * len(node.args) + 4e-4 * node.size

    def push(self, g: Graph, node: Node, tangents: ArgumentTangents, batch_shape: Shape) -> Node:
        parts = [
            tangent or broadcast(g, g.number(0.0), batch_shape + arg.shape)
            for tangent, arg in zip(tangents, node.args)
        ]
        return join(g, parts, self.axis + len(batch_shape), self.stacked)

    def jacobian_entries(self, node: Node, i: int) -> JacobianEntries:
        return np.ravel(positions(node.shape)[self.place(i)]), np.arange(node.args[i].size), 1.0

    def entry_count(self, node: Node, i: int) -> int:
        return node.args[i].size


def join(g: Graph, parts: Sequence[Node], axis: int, stacked: bool) -> Node:
    op, shape = Join(axis, stacked, parts), list(parts[0].shape)
    if stacked:
        shape.insert(axis, len(parts))
    else:
        shape[axis] = op.edges[-1]
    return g.apply(op, tuple(parts), tuple(shape))


def _for_each_direction(g: Graph, picks: Node, size: int, batch_shape: Shape) -> Node:
    """Turns flat positions in an array of this size into positions in a batch of such arrays."""
    if not batch_shape:
        return picks

    def offsets(flat: Indices) -> Indices:
        return np.add.outer(size * np.arange(batch_shape[0]), flat)

    op = Passive(offsets, ("offsets", size, batch_shape))
    return g.apply(op, (picks,), batch_shape + picks.shape, real=False)


class Take(Op):
    """A gather: the elements of the first argument at the flat positions in the second, which may vary."""

    kind = Kind.SELECTION
    linear_arguments = (0,)
    lists_entries = True

    def kernel(self, node: Node) -> Kernel:
        if order := memory_order(node.shape):
            return lambda a, picks: a.take(order.stored(picks)).transpose(order.inverse)
        return self.run

    def work(self, node: Node) -> float:
        return 0.5 + 1e-3 * node.size

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        source, picks = node.args
        return g.apply(Accumulate(source.shape), (cotangent, picks), source.shape)

    def push(self, g: Graph, node: Node, tangents: ArgumentTangents, batch_shape: Shape) -> Node:
        source, picks = node.args
        return take(g, first_tangent(tangents), _for_each_direction(g, picks, source.size, batch_shape))

    def jacobian_entries(self, node: Node, i: int) -> JacobianEntries | None:
        picks = node.args[1]
        return (np.arange(node.size), picks.value.ravel(), 1.0) if picks.stage == CONSTANT else None


TAKE = Take(lambda a, picks: a.take(picks), name="take")


def take(g: Graph, a: Node, picks: Node) -> Node:
    return g.apply(TAKE, (a, picks), picks.shape)


class Accumulate(Op):
    """The transpose of `Take`: adds the first argument to zeros, at the flat positions in the second."""

    kind = Kind.SUMMATION
    linear_arguments = (0,)
    lists_entries = True

    def __init__(self, shape: Shape) -> None:
        size = prod(shape)

        def add_at(values: Array, picks: Indices) -> NDArray[np.number]:
            if not picks.size:  # `bincount` would return integers.
                return np.zeros(shape)
            return np.bincount(picks.ravel(), values.ravel(), size).reshape(shape)

        super().__init__(add_at, ("accumulate", shape))

    def kernel(self, node: Node) -> Kernel:
        if order := memory_order(node.args[1].shape):
            return lambda values, picks: self.run(
                order.stored(values.reshape(picks.shape)), order.stored(picks)
            )
        return self.run

    def work(self, node: Node) -> float:
        return 1 + 3e-4 * node.size + 2e-3 * node.args[0].size

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        return take(g, cotangent, node.args[1])

    def push(self, g: Graph, node: Node, tangents: ArgumentTangents, batch_shape: Shape) -> Node:
        picks, shape = _for_each_direction(g, node.args[1], node.size, batch_shape), batch_shape + node.shape
        return g.apply(Accumulate(shape), (first_tangent(tangents), picks), shape)

    def jacobian_entries(self, node: Node, i: int) -> JacobianEntries | None:
        picks = node.args[1]
        return (picks.value.ravel(), np.arange(picks.size), 1.0) if picks.stage == CONSTANT else None
