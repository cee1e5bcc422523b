"""Rewrites a recording so that each sum over many rows is estimated from a sample of them.

The choice of rows starts at the sum, and is passed back through the operations until it reaches the data.
An operation that needs all the rows, such as a running sum or a sort, makes that impossible.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from trustopt._core import Indices
from trustopt._tracer.graph.decisions import Extreme, TieWeights
from trustopt._tracer.graph.elementwise import MULTIPLY, Broadcast, broadcast
from trustopt._tracer.graph.linear import (
    ALL,
    TAKE,
    Index,
    Join,
    Reshape,
    Transpose,
    index,
    join,
    reshape,
    take,
)
from trustopt._tracer.graph.matrices import MATMUL, Solve, matmul
from trustopt._tracer.graph.nodes import CONSTANT, Kind, Node, Recording, Shape
from trustopt._tracer.graph.sums import RunningSum, SparseProduct, Sum, total

ONE_IN = 16
"""A sample has one row in this many."""
FEWEST_ROWS = 32
"""It has at least this many, even if each is long, as the lines of an image are."""
DEEPEST = 150
"""The longest chain of operations that is followed. It bounds the recursion."""


class NeedsAllRows(Exception):
    """The recording has an operation whose rows cannot be computed apart."""


class _Rows(NamedTuple):
    """Some positions along one axis of an array."""

    axis: int
    picks: Indices

    def of(self, shape: Shape) -> Shape:
        """The shape of what is picked from an array of this shape."""
        return (*shape[: self.axis], self.picks.size, *shape[self.axis + 1 :])

    def along(self, axis: int) -> _Rows:
        return _Rows(axis, self.picks)


def _spread_out(length: int) -> Indices:
    """One row at random from each run of `ONE_IN`. That suits sorted data, and periodic data too."""
    count = length // ONE_IN
    return ONE_IN * np.arange(count) + np.random.default_rng(0).integers(ONE_IN, size=count)


class Sampler:
    """Makes the nodes of a recording's sample. A sum is sampled if that leaves it `fewest` terms."""

    def __init__(self, recording: Recording, fewest: int) -> None:
        self._recording, self._fewest = recording, fewest
        self._g = recording.graph.branch()
        self._known: dict[tuple[Node, int, bytes] | Node, Node] = {}
        self._spread_out = cache(_spread_out)
        self._depth = 0

    def of_scalar(self) -> Recording:
        """The recording of an estimate of the function. Raises `NeedsAllRows`."""
        return self._with_output(self._whole(self._recording.output))

    def of_residuals(self) -> Recording:
        """The recording of some of the residuals, whose sizes stay as they are. Raises `NeedsAllRows`."""
        return self._with_output(self._some_residuals(self._recording.output))

    def _some_residuals(self, r: Node) -> Node:
        """A short group of residuals, such as a penalty, is kept whole, and scaled down to match the rest."""
        g = self._g
        if isinstance(r.op, Reshape):
            return self._some_residuals(r.args[0])
        if isinstance(r.op, Join):
            return join(g, [self._some_residuals(group) for group in r.args], 0, stacked=False)
        if rows := self._choose(r, tuple(range(r.ndim))):
            some = self._part(r, rows)
        else:
            some = MULTIPLY(g, g.number(ONE_IN**-0.5), self._whole(r))
        return reshape(g, some, (some.size,))

    def _with_output(self, output: Node) -> Recording:
        """Only the guards that do not look at rows are kept. A call of the function will test the others."""
        is_short: dict[Node, bool] = {}
        for node in self._recording.nodes:
            is_short[node] = all(arg.size < self._fewest and is_short.get(arg, True) for arg in node.args)
        guards = [guard for guard in self._recording.guards if is_short.get(guard)]
        return replace(self._recording, graph=self._g, output=output, guards=guards)

    # Sums

    def _whole(self, node: Node) -> Node:
        """The node in its own shape, with estimates for the long sums that lead to it."""
        if node.stage == CONSTANT or not node.args:
            return node
        return self._remembered(node, lambda: self._estimate(node) or self._on_whole_arguments(node))

    def _on_whole_arguments(self, node: Node) -> Node:
        return self._g.apply(node.op, tuple(map(self._whole, node.args)), node.shape, node.real)

    def _estimate(self, node: Node) -> Node | None:
        """An estimate of the node, if it is a long sum, or a matrix product that adds up many rows."""
        g, a, b = self._g, node.args[0], node.args[-1]
        if isinstance(node.op, Sum) and (rows := self._choose(b, node.op.axes)):
            of_sample = total(g, self._part(b, rows), node.op.axes)
        elif node.op is MATMUL and (rows := self._choose(b, (0,))):
            of_sample = matmul(g, self._part(a, rows.along(a.ndim - 1)), self._part(b, rows))
        else:
            return None
        return MULTIPLY(g, g.number(b.shape[rows.axis] / rows.picks.size), of_sample)

    def _choose(self, a: Node, axes: Shape) -> _Rows | None:
        """A sample along the longest of the axes that are summed. None if it would be too small."""
        if prod(a.shape[axis] for axis in axes) // ONE_IN < self._fewest:
            return None
        axis = max(axes, key=a.shape.__getitem__)
        return (
            _Rows(axis, self._spread_out(a.shape[axis])) if a.shape[axis] // ONE_IN >= FEWEST_ROWS else None
        )

    # Rows

    def _part(self, node: Node, rows: _Rows) -> Node:
        """A node for these rows of the given one."""
        key = node, rows.axis, rows.picks.tobytes()
        return self._remembered(key, lambda: self._new_part(node, rows))

    def _remembered(self, key: tuple[Node, int, bytes] | Node, make: Callable[[], Node]) -> Node:
        if key not in self._known:
            self._depth += 1
            if self._depth > DEEPEST:
                raise NeedsAllRows
            self._known[key] = make()
            self._depth -= 1
        return self._known[key]

    def _new_part(self, node: Node, rows: _Rows) -> Node:
        g, op, shape = self._g, node.op, rows.of(node.shape)
        if node.stage == CONSTANT:
            return g.constant(node.value.take(rows.picks, rows.axis))
        if isinstance(op, Broadcast):
            return broadcast(g, self._broadcast_part(node.args[0], node, rows), shape)
        if op.kind is Kind.ELEMENTWISE or _stays_within_rows(node, rows.axis):
            args = [self._broadcast_part(arg, node, rows) for arg in node.args]
            return g.apply(op, tuple(args), shape, node.real)
        if op is MATMUL:
            return self._of_product(node, rows)
        if op is TAKE:
            return self._of_gather(node, rows)
        if isinstance(op, Sum):
            kept_axes = [axis for axis in range(node.args[0].ndim) if axis not in op.axes]
            return total(g, self._part(node.args[0], rows.along(kept_axes[rows.axis])), op.axes)
        if isinstance(op, Transpose):
            return g.apply(op, (self._part(node.args[0], rows.along(op.axes[rows.axis])),), shape)
        if isinstance(op, Reshape):
            return self._of_reshape(node, rows)
        if isinstance(op, Index):
            return self._of_slices(node, op, rows)
        if isinstance(op, Join):
            return self._of_join(node, op, rows)
        if isinstance(op, Solve) and rows.axis == 1:
            return g.apply(op, (self._whole(node.args[0]), self._part(node.args[1], rows)), shape)
        if isinstance(op, SparseProduct) and node.ndim == 1:
            some_rows = SparseProduct(sparse.csr_array(op.matrix)[rows.picks])
            return g.apply(some_rows, (self._whole(node.args[0]),), shape)
        raise NeedsAllRows

    def _broadcast_part(self, arg: Node, node: Node, rows: _Rows) -> Node:
        """What these rows of the node need of an argument that is broadcast to its shape."""
        axis = rows.axis - (node.ndim - arg.ndim)
        return self._whole(arg) if axis < 0 or arg.shape[axis] == 1 else self._part(arg, rows.along(axis))

    def _of_product(self, node: Node, rows: _Rows) -> Node:
        a, b = node.args
        if a.ndim == 2 and rows.axis == 0:
            return matmul(self._g, self._part(a, rows), self._whole(b))
        return matmul(self._g, self._whole(a), self._part(b, rows.along(1)))

    def _of_gather(self, node: Node, rows: _Rows) -> Node:
        """A gather from parameters stays one. From rows, as `scores[range(m), labels]` is, it needs fewer."""
        g, source, picks = self._g, node.args[0], self._part(node.args[1], rows)
        if source.size < picks.size or picks.stage != CONSTANT or not source.args:
            return take(g, self._whole(source), picks)
        row_length = source.size // source.shape[0]
        needed, places = np.unique(picks.value // row_length, return_inverse=True)
        if needed.size > source.shape[0] / 2:
            return take(g, self._whole(source), picks)
        positions = places.reshape(picks.shape) * row_length + picks.value % row_length
        return take(g, self._part(source, _Rows(0, needed)), g.constant(positions))

    def _of_join(self, node: Node, op: Join, rows: _Rows) -> Node:
        if op.axis != rows.axis:
            inner = rows.along(rows.axis - (op.stacked and op.axis < rows.axis))
            return join(self._g, [self._part(arg, inner) for arg in node.args], op.axis, op.stacked)
        if op.stacked or (np.diff(rows.picks) < 0).any():
            raise NeedsAllRows
        shares = np.split(rows.picks, rows.picks.searchsorted(op.edges[1:-1]))
        parts = [
            self._part(arg, _Rows(op.axis, picks - edge))
            for arg, picks, edge in zip(node.args, shares, op.edges)
            if picks.size
        ]
        return join(self._g, parts, op.axis, stacked=False)

    def _of_reshape(self, node: Node, rows: _Rows) -> Node:
        """The axis must be one of the argument's too, or else the leading part of one."""
        a, before, length = node.args[0], prod(node.shape[: rows.axis]), node.shape[rows.axis]
        for axis, own_length in enumerate(a.shape):
            if prod(a.shape[:axis]) == before and own_length % length == 0:
                group = own_length // length
                picks = np.add.outer(group * rows.picks, np.arange(group)).ravel()
                return reshape(self._g, self._part(a, _Rows(axis, picks)), rows.of(node.shape))
        raise NeedsAllRows

    def _of_slices(self, node: Node, op: Index, rows: _Rows) -> Node:
        a, slices = node.args[0], list(op.slices)
        missing = a.ndim - sum(item is not None and item is not ... for item in slices)
        place = slices.index(...) if ... in slices else len(slices)
        slices[place : place + 1] = [ALL] * missing
        place = [k for k, item in enumerate(slices) if item is None or isinstance(item, slice)][rows.axis]
        axis, chosen = sum(item is not None for item in slices[:place]), slices[place]
        if not isinstance(chosen, slice):
            raise NeedsAllRows
        start, _, step = chosen.indices(a.shape[axis])
        slices[place] = ALL
        return index(self._g, self._part(a, _Rows(axis, start + step * rows.picks)), tuple(slices))


def _stays_within_rows(node: Node, axis: int) -> bool:
    """Whether the node is a maximum or a running sum along other axes than this."""
    if isinstance(node.op, RunningSum):
        return node.op.axis % node.ndim != axis
    return isinstance(node.op, Extreme | TieWeights) and axis not in node.op.axes
