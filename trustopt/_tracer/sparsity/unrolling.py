"""Writes out the short axes of a function of many rows, so that each long array is a plain vector.

A mixture or a model of choices has arrays with a long axis of rows, and a short one of components. Read as
they are, those need tables of indices as long as the data. As separate vectors they need none, and the
Hessian becomes inner products that can run in blocks.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np
from numpy.typing import NDArray

from trustopt._core import Indices
from trustopt._tracer.graph.decisions import Extreme, TieWeights
from trustopt._tracer.graph.elementwise import (
    ADD,
    DIVIDE,
    MULTIPLY,
    WHERE,
    Broadcast,
    ZeroDerivative,
    broadcast,
)
from trustopt._tracer.graph.linear import ALL, Index, Join, index, join, reshape, take
from trustopt._tracer.graph.matrices import MATMUL, matmul
from trustopt._tracer.graph.nodes import CONSTANT, Graph, Kind, Node, Recording, Shape, ancestors, positions
from trustopt._tracer.graph.sums import Sum, total

FEWEST_ROWS = 4000
"""On fewer rows, the many more operations would cost more than the tables that they spare."""
MOST_COLUMNS, MOST_VECTORS = 24, 1000
"""The most vectors for one array, and for all of them."""

Cells = NDArray[np.object_]
"""A node for each column of a long array, whose axis of rows has length 1 here; or for each element of a
short one."""

_EXTREME: dict[np.ufunc, ZeroDerivative] = {
    np.maximum: ZeroDerivative(lambda a, b: np.maximum(a, b), name="maximum"),
    np.minimum: ZeroDerivative(lambda a, b: np.minimum(a, b), name="minimum"),
}
_ONE_IF_EQUAL = ZeroDerivative(lambda a, b: (a == b).astype(float), name="one_if_equal")


class _HasNoColumns(Exception):
    """An operation cannot be written out column by column."""


def _row_axis(shape: Shape) -> int | None:
    axes = [axis for axis, length in enumerate(shape) if length >= FEWEST_ROWS]
    if len(axes) > 1:
        raise _HasNoColumns
    return axes[0] if axes else None


def _is_long(node: Node) -> bool:
    return max(node.shape, default=0) >= FEWEST_ROWS


def _table(shape: Shape, make: Callable[[tuple[int | slice, ...]], Node]) -> Cells:
    """The cells of an array of this shape. `make` gets the index of each."""
    axis = _row_axis(shape)
    cells = np.empty([1 if k == axis else length for k, length in enumerate(shape)], object)
    if cells.size > MOST_COLUMNS:
        raise _HasNoColumns
    for place in np.ndindex(cells.shape):
        cells[place] = make(tuple([ALL if k == axis else i for k, i in enumerate(place)]))
    return cells


def _each(function: Callable[..., Node], *tables: Cells) -> Cells:
    """The function of corresponding cells, after broadcasting."""
    return np.asarray(np.frompyfunc(function, len(tables), 1)(*tables), object)


def _reduced(function: Callable[[Node, Node], Node], cells: Cells, axes: Shape) -> Cells:
    """The cells combined along the axes, which stay with length 1."""
    combine = np.frompyfunc(function, 2, 1)
    return reduce(lambda table, axis: combine.reduce(table, axis, keepdims=True), axes, cells)


def unrolled(recording: Recording) -> Recording:
    """A recording of the same value, with no long array but vectors and data. Else the given one."""
    nodes = ancestors([recording.output])
    widths = [node.size // max(node.shape) for node in nodes if _is_long(node)]
    if max(widths, default=1) == 1 or sum(widths) > MOST_VECTORS:
        return recording
    unroller = _Unroller(recording.graph.branch())
    try:
        for node in nodes:
            unroller.add(node)
    except _HasNoColumns:
        return recording
    return replace(recording, graph=unroller.g, output=unroller.whole(recording.output), guards=[])


class _Unroller:
    def __init__(self, g: Graph) -> None:
        self.g = g
        self._wholes: dict[Node, Node] = {}
        """What replaces each short array, and each vector."""
        self._columns: dict[Node, Cells] = {}
        self._data: dict[Node, Cells] = {}

    def whole(self, node: Node) -> Node:
        return self._wholes.get(node, node)

    def add(self, node: Node) -> None:
        """Write the node out. Its arguments must have been added."""
        if node.stage == CONSTANT:
            return
        is_wide = _is_long(node) and node.ndim > 1
        if not is_wide and not any(arg in self._columns for arg in node.args):
            self._wholes[node] = self.g.apply(
                node.op, tuple(map(self.whole, node.args)), node.shape, node.real
            )
            return
        cells = self._new_cells(node)
        if is_wide:
            self._columns[node] = cells
        elif cells.size == 1:
            self._wholes[node] = reshape(self.g, cells.item(), node.shape)
        else:
            self._wholes[node] = reshape(
                self.g, join(self.g, cells.ravel().tolist(), 0, stacked=True), node.shape
            )

    def _cells(self, node: Node) -> Cells:
        g, whole, is_vector = self.g, self.whole(node), node.ndim == 1 and _is_long(node)
        if node in self._columns:
            return self._columns[node]
        if node.stage == CONSTANT and node.shape and not is_vector:
            if node not in self._data:
                self._data[node] = _table(
                    node.shape, lambda at: g.constant(np.asarray(node.value[at], order="C"))
                )
            return self._data[node]
        if not node.shape or is_vector:
            return _table(node.shape, lambda place: whole)
        return _table(node.shape, lambda place: g.apply(Index(place), (whole,), (), node.real))

    def _new_cells(self, node: Node) -> Cells:
        g, op = self.g, node.op
        if op is MATMUL:
            return self._of_product(node)
        if op.kind is Kind.SELECTION and _is_long(node):
            return self._of_selection(node)
        tables, rows = [self._cells(arg) for arg in node.args], (max(node.shape, default=0),)
        if isinstance(op, Broadcast):
            cells = np.broadcast_to(tables[0], _table(node.shape, lambda place: node).shape)
            return _each(lambda cell: broadcast(g, cell, rows), cells)
        if op.kind is Kind.ELEMENTWISE:
            return _each(lambda *args: g.apply(op, args, rows, node.real), *tables)
        if isinstance(op, Join) and op.axis != _row_axis(node.shape):
            return (np.stack if op.stacked else np.concatenate)(tables, op.axis)
        if isinstance(op, Sum):
            cells = _reduced(partial(ADD, g), tables[0], op.axes).squeeze(op.axes)
            return cells if _is_long(node) else _each(lambda cell: total(g, cell, (0,)), cells)
        if isinstance(op, Extreme) and _is_long(node):
            return _reduced(partial(_EXTREME[op.reduction], g), tables[0], op.axes)
        if isinstance(op, TieWeights) and _is_long(node.args[1]):
            ties = _each(partial(_ONE_IF_EQUAL, g), *tables)
            return _each(partial(DIVIDE, g), ties, _reduced(partial(ADD, g), ties, op.axes))
        raise _HasNoColumns

    def _of_product(self, node: Node) -> Cells:
        """Data times a matrix of parameters stays a product for each column. Others become sums."""
        g, (a, b) = self.g, node.args
        if node.ndim == 2 and a.stage == CONSTANT and _row_axis(a.shape) == 0:
            return _table(node.shape, lambda place: matmul(g, a, index(g, self.whole(b), place)))
        if node.ndim == 2 and b.stage == CONSTANT and _row_axis(b.shape) == 1:
            return _table(node.shape, lambda place: matmul(g, index(g, self.whole(a), place), b))
        left, right = self._cells(a), self._cells(b)
        products = _each(partial(MULTIPLY, g), left[..., None] if b.ndim == 2 else left, right)
        cells = _reduced(partial(ADD, g), products, (a.ndim - 1,)).squeeze(a.ndim - 1)
        return cells if _is_long(node) else _each(lambda cell: total(g, cell, (0,)), cells)

    def _of_selection(self, node: Node) -> Cells:
        """A slice, a reshape, a transpose or a gather. It is applied to the numbers of rows and columns."""
        g, (source, *picks) = self.g, node.args
        if any(arg.stage != CONSTANT for arg in picks):
            raise _HasNoColumns

        def selected(numbers: Indices) -> Indices:
            return node.op.run(np.broadcast_to(numbers, source.shape), *[arg.value for arg in picks])

        if not _is_long(source):
            chosen = selected(positions(source.shape))
            return _table(
                node.shape, lambda place: take(g, self.whole(source), g.constant(chosen[place].copy()))
            )
        cells, axis = self._cells(source), _row_axis(source.shape)
        rows = selected(positions(tuple([n if k == axis else 1 for k, n in enumerate(source.shape)])))
        columns = selected(positions(cells.shape))
        return _table(
            node.shape, lambda place: self._picked(cells.ravel().tolist(), rows[place], columns[place])
        )

    def _picked(self, vectors: Sequence[Node], rows: Indices, columns: Indices) -> Node:
        """The vector whose element i is element rows[i] of vectors[columns[i]]."""
        g, used = self.g, np.flatnonzero(np.bincount(columns)) if columns.strides[0] else columns[:1]
        pieces = [vectors[k] for k in used.tolist()]
        if not all(piece.real for piece in pieces):
            raise _HasNoColumns
        if not np.array_equal(rows, np.arange(pieces[0].size)):
            picks = g.constant(rows.copy())
            pieces = [take(g, piece, picks) for piece in pieces]
        picked = pieces[0]
        for k, piece in zip(used[1:], pieces[1:]):
            picked = WHERE(g, g.constant(columns == k), piece, picked)
        return picked
