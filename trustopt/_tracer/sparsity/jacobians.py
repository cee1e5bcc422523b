"""The Jacobian of each node of a tape, as a sum of terms diag(c)·A with a map A of fixed pattern.

An elementwise operation changes only the coefficients c. A slice, gather or broadcast picks rows of A and
elements of c. A sum or a matrix product makes a new map.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from math import prod

import numpy as np

from trustopt._tracer.graph.elementwise import MULTIPLY, ONE, Elementwise, ScaledNode, broadcast
from trustopt._tracer.graph.linear import (
    ALL,
    Accumulate,
    Index,
    Join,
    Reshape,
    Scatter,
    Slices,
    Take,
    Transpose,
    index,
    join,
    padded,
    reshape,
    scatter,
)
from trustopt._tracer.graph.matrices import MATMUL, matmul, matrix_transpose
from trustopt._tracer.graph.nodes import CONSTANT, Graph, Node, Shape, ancestors, positions
from trustopt._tracer.graph.scaled import add_term, as_full_node, partial_times
from trustopt._tracer.graph.sums import SparseProduct, Sum, total_of_broadcast, without_axes
from trustopt._tracer.sparsity.entries import (
    MAX_ENTRIES,
    Compressed,
    Entries,
    Integers,
    Unstructured,
    Values,
    added_up,
    compress,
    flat,
)
from trustopt._tracer.sparsity.maps import (
    ABSENT,
    Catalogue,
    Combination,
    DenseMap,
    Form,
    Identity,
    Rows,
    SparseMap,
    trimmed,
)

MAX_TERMS = 8
"""A longer sum becomes one map, since a nonlinear function of it has a weight for each pair of terms."""
MAX_OVERLAP = 12
"""The dense terms of one sum may cover the variables this many times over."""
SHORT_AXIS = 3
"""A sum along an axis up to this long, such as the coordinates of a point, is written out term by term."""
MAX_CLASSES = 40
"""The same for the classes of a dense map. Each pair of them is one matrix product."""
GROWTH, FREE_ENTRIES = 16, 500_000
"""A map may have this many times the entries of the tape's largest array. A larger one would cost more to
read than the products that it saves."""
SPARSE_SHARE = 0.1
"""A constant matrix with a smaller share of nonzeros is a sparse map."""


def _is_constant(term: ScaledNode) -> bool:
    return term[1] is None or term[1].stage == CONSTANT


class Jacobians:
    """The forms of the nodes of one graph. Raises `Unstructured` at an operation that has none."""

    def __init__(self, g: Graph, x: Node, output: Node) -> None:
        self.g, self.x, self.n, self.catalogue = g, x, x.size, Catalogue()
        self.identity = Identity(x.size)
        self._variables = self.catalogue.whole(self.identity, x.shape)
        self._forms: dict[Node, Form] = {x: {self._variables: ONE}}
        self._combined: dict[Node, Form] = {}
        self._output = output
        self.scattered = False
        """Whether there are gathers or sparse products. Their entries have to be sorted, unlike a grid's."""

    @cached_property
    def _budget(self) -> float:
        nodes = ancestors([self._output])
        matrices = [node.op.matrix.nnz for node in nodes if isinstance(node.op, SparseProduct)]
        return GROWTH * max([0, *matrices, *[arg.size for node in nodes for arg in node.args]])

    def _require_room(self, entries: float) -> None:
        if entries > FREE_ENTRIES and entries > min(self._budget, MAX_ENTRIES):
            raise Unstructured

    def prepare(self, nodes: Iterable[Node]) -> None:
        """Finds the forms of these nodes, and of those that they depend on."""
        needed, pending = set(), list(nodes)
        while pending:
            if (node := pending.pop()).active and node not in needed and node not in self._forms:
                needed.add(node)
                pending += node.args
        for node in ancestors(needed, self._forms):
            if node in needed:
                self._forms[node] = self._shortened(self._form(node), node.shape)

    def __getitem__(self, node: Node) -> Form:
        return self._forms[node]

    def combined(self, node: Node) -> Form:
        """The node's form; but as one term if all its coefficients are constant."""
        form = self._forms[node]
        if len(form) < 2 or not all(map(_is_constant, form.values())):
            return form
        if node not in self._combined:
            leaves = [
                (c * factor if array is None else c * factor * trimmed(array.value), leaf)
                for rows, (c, array) in form.items()
                for factor, leaf in self.catalogue.leaves(rows)
            ]
            self._combined[node] = {self.catalogue.whole(Combination(node.shape, leaves), node.shape): ONE}
        return self._combined[node]

    def entries(self, form: Form, shape: Shape, elements: Integers | None = None) -> list[Entries]:
        """The entries in the rows of some elements of an array, which are numbered as they come."""
        chosen = slice(None) if elements is None else elements
        widths = [leaf.map.width for rows in form for _, leaf in self.catalogue.leaves(rows)]
        self._require_room(sum(widths) * (prod(shape) if elements is None else elements.size))
        parts = []
        for rows, (c, coefficient) in form.items():
            weights = Values.of(coefficient, shape)
            for factor, leaf in self.catalogue.leaves(rows):
                values = weights.scaled(c * (factor if isinstance(factor, float) else flat(factor, shape)))
                part = present_entries(leaf, flat(leaf.picks, shape)[chosen])
                values = values.at(chosen).at(part.rows).times(self.g, part.values)
                parts.append(Entries(part.rows, part.columns, values).without_zeros())
        return parts

    def _form(self, node: Node) -> Form:
        op, active = node.op, [i for i, arg in enumerate(node.args) if arg.active]
        if not all(node.args[i].real for i in active) or not node.real:
            raise Unstructured
        if not node.size or not any(self._forms[node.args[i]] for i in active):
            return {}
        self.scattered |= isinstance(op, Take | Accumulate | SparseProduct)
        if isinstance(op, Elementwise):
            return self._elementwise(node, active)
        if isinstance(op, Index | Reshape | Transpose):
            return self._selected(node)
        if isinstance(op, Take | Accumulate) and node.args[1].stage != CONSTANT:
            raise Unstructured
        if isinstance(op, Take):
            return self._selected(node)
        if isinstance(op, Scatter | Join) and len(active) <= SHORT_AXIS:
            return self._placed(node, active)
        if isinstance(op, Sum):
            return self._summed(self._forms[node.args[0]], node.args[0].shape, op.axes)
        if op is MATMUL:
            return self._multiplied(node, active)
        if isinstance(op, SparseProduct) and (diagonal := self._as_diagonal(node.args[0])):
            c, scales = diagonal
            map = SparseMap(Compressed.of(self.g, op.matrix), scales and broadcast(self.g, scales, (self.n,)))
            return {self.catalogue.whole(map, node.shape): (c, None)}
        if isinstance(op, Scatter | Join | Accumulate | SparseProduct):
            return self._linked(node, active)
        raise Unstructured

    def _as_diagonal(self, node: Node) -> ScaledNode | None:
        """The Jacobian's diagonal, if the node is x or an elementwise function of it."""
        form = self._forms[node]
        return form.get(self._variables) if len(form) == 1 and node.shape == (self.n,) else None

    def _elementwise(self, node: Node, active: list[int]) -> Form:
        form: Form = {}
        for i in active:
            by_partial, arg = partial_times(self.g, node, i), node.args[i]
            terms = self._forms[arg] if _is_constant(by_partial(ONE)) else self.combined(arg)
            for rows, coefficient in terms.items():
                add_term(self.g, form, rows, by_partial(coefficient))
        return form

    def _selected(self, node: Node) -> Form:
        (arg, *others), g, form = node.args, self.g, Form()
        for rows, (c, coefficient) in self._forms[arg].items():
            if rows.picks.shape:
                picks = (
                    rows.picks if rows.picks.shape == arg.shape else np.broadcast_to(rows.picks, arg.shape)
                )
                picks = node.op.run(picks, *[other.value for other in others])
                rows = self.catalogue.rows(rows.map, picks, rows.gaps)
            if coefficient is not None and coefficient.shape:
                coefficient = g.apply(node.op, (broadcast(g, coefficient, arg.shape), *others), node.shape)
            add_term(g, form, rows, (c, coefficient))
        return form

    def _placed(self, node: Node, active: list[int]) -> Form:
        op, form = node.op, Form()
        for i in active:
            place = op.place(i) if isinstance(op, Join) else op.places[i]  # type: ignore[attr-defined]
            sign = op.signs[i] if isinstance(op, Scatter) else 1.0
            for rows, (c, coefficient) in self._forms[node.args[i]].items():
                picks = np.full(node.shape, ABSENT)
                picks[place] = rows.picks
                if coefficient is not None and coefficient.shape:
                    coefficient = scatter(self.g, node.shape, [(place, (1.0, coefficient))])[1]
                placed = self.catalogue.rows(rows.map, picks, gaps=True)
                add_term(self.g, form, placed, (sign * c, coefficient))
        return form

    def _summed(self, terms: Form, shape: Shape, axes: Shape) -> Form:
        g, form, rest = self.g, Form(), Form()
        length, kept = prod(shape[axis] for axis in axes), without_axes(shape, axes)
        for rows, (c, coefficient) in terms.items():
            own = padded(rows.picks.shape, len(shape))
            if all(own[axis] == 1 for axis in axes):
                same = self.catalogue.rows(rows.map, rows.picks.reshape(without_axes(own, axes)), rows.gaps)
                add_term(g, form, same, total_of_broadcast(g, (c, coefficient), shape, axes))
            elif len(axes) == 1 and length <= (MAX_CLASSES if self.catalogue.is_dense(rows) else SHORT_AXIS):
                whole = coefficient and broadcast(g, coefficient, shape)
                for k in range(length):
                    place: Slices = (*[ALL] * axes[0], k)
                    one = self.catalogue.rows(rows.map, rows.picks.reshape(own)[place], rows.gaps)
                    add_term(g, form, one, (c, whole and index(g, whole, place)))
            else:
                rest[rows] = c, coefficient
        if rest:
            owners = flat(positions(tuple([1 if k in axes else n for k, n in enumerate(shape)])), shape)
            parts = [part._replace(rows=owners[part.rows]) for part in self.entries(rest, shape)]
            form |= self._new_map(parts, kept)
        return form

    def _linked(self, node: Node, active: list[int]) -> Form:
        """For any linear operation that can list its entries."""
        parts = []
        for i in active:
            arg = node.args[i]
            self._require_room(node.op.entry_count(node, i))
            links = node.op.jacobian_entries(node, i)
            if links is None or links[2] is None or (isinstance(node.op, SparseProduct) and arg.ndim != 1):
                raise Unstructured
            rows, columns, weights = links
            for part in self.entries(self._forms[arg], arg.shape, columns):
                values = part.values.scaled(weights if isinstance(weights, float) else weights[part.rows])
                parts.append(Entries(rows[part.rows], part.columns, values))
        return self._new_map(parts, node.shape)

    def _new_map(self, parts: list[Entries], shape: Shape) -> Form:
        m = prod(shape)
        matrix = compress(self.g, parts, (m, self.n))
        if not matrix.columns.size:
            return {}
        first = matrix.columns[: matrix.starts[1]].astype(np.intp)
        full = first.size > SHORT_AXIS and matrix.columns.size == m * first.size
        if full and (matrix.columns.reshape(m, -1) == first).all():
            dense = DenseMap(reshape(self.g, matrix.values, (m, first.size)), first[None])
            return {self.catalogue.whole(dense, shape): ONE}
        return {self.catalogue.whole(SparseMap(matrix), shape): ONE}

    def _multiplied(self, node: Node, active: list[int]) -> Form:
        g, (a, b) = self.g, node.args
        if a.ndim == b.ndim == 1:
            product = MULTIPLY(g, a, b)
            return self._summed(self._elementwise(product, active), product.shape, (0,))
        if len(active) == 2 or max(a.ndim, b.ndim) > 2:
            raise Unstructured
        data, arg = (a, b) if b.active else (matrix_transpose(g, b), a)
        classes = arg.size // data.shape[-1]
        if data.ndim == 1 or classes > MAX_CLASSES or _is_sparse(data):
            return self._linked(node, active)
        # The elements of the result, and of the argument, with the classes along the last axis.
        order = positions((data.shape[0], classes))
        order = (order if b.active else order.T).reshape(node.shape)
        form: Form = {}
        for rows, (c, coefficient) in self._forms[arg].items():
            columns = flat(rows.picks, arg.shape).reshape((-1, classes) if b.active else (classes, -1))
            plain = rows.map is self.identity and not rows.gaps and np.bincount(columns.ravel()).max() == 1
            if plain and (coefficient is None or not coefficient.shape):
                dense = DenseMap(data, columns.T if b.active else columns)
                form[self.catalogue.rows(dense, order)] = c, coefficient
            elif classes > 1:
                return self._linked(node, active)
            else:
                dense = self._composed(data, {rows: (c, coefficient)}, arg.shape, columns if plain else None)
                if dense.columns.size:
                    form[self.catalogue.rows(dense, order)] = ONE
        return form

    def _composed(self, data: Node, form: Form, shape: Shape, columns: Integers | None) -> DenseMap:
        """`data` times a Jacobian. With `columns`, that has one entry in a row, and only scales them."""
        g, k = self.g, data.shape[1]
        if columns is not None:
            (term,) = form.values()
            scales = reshape(g, as_full_node(g, term, shape), (k,))
            return DenseMap(MULTIPLY(g, data, scales), columns.reshape(1, k))
        parts = self.entries(form, shape)
        used = np.unique(np.concatenate([part.columns for part in parts])).astype(np.intp)
        self._require_room(max(data.shape) * used.size)
        spans = [(part.rows * used.size + used.searchsorted(part.columns), part.values) for part in parts]
        inner = reshape(g, added_up(g, spans, k * used.size), (k, used.size))
        return DenseMap(matmul(g, data, inner), used[None])

    def _shortened(self, form: Form, shape: Shape) -> Form:
        if len(form) <= MAX_TERMS or all(map(_is_constant, form.values())):
            return form
        g, m = self.g, prod(shape)
        single = [
            rows for rows in form if rows.map is self.identity and not rows.picks.shape and not rows.gaps
        ]
        if len(single) == len(form):  # Each element depends on the same few parameters.
            if len(form) <= 4 * MAX_TERMS:
                return form
            slopes = [reshape(g, as_full_node(g, term, shape), (m,)) for term in form.values()]
            dense = DenseMap(join(g, slopes, 1, stacked=True), np.array([[rows.picks for rows in single]]))
            return {self.catalogue.whole(dense, shape): ONE}
        kept = {rows: term for rows, term in form.items() if self.catalogue.is_dense(rows)}
        # Dense terms are worth keeping apart as classes, each with variables of its own. Shifted rows of one
        # map, as a running product makes them, cover the same variables over and over: products cost less.
        widths = [leaf.map.width for rows in kept for _, leaf in self.catalogue.leaves(rows)]
        if len(kept) > MAX_OVERLAP and sum(widths) > MAX_OVERLAP * self.n:
            raise Unstructured
        rest = {rows: term for rows, term in form.items() if rows not in kept}
        return form if len(rest) <= MAX_TERMS else kept | self._new_map(self.entries(rest, shape), shape)


def present_entries(leaf: Rows, picks: Integers) -> Entries:
    """The entries of some of a leaf's picks, which are numbered as they come, the absent ones included."""
    if not leaf.gaps:
        return leaf.map.entries(picks)
    present = np.flatnonzero(picks != ABSENT)
    part = leaf.map.entries(picks[present])
    return part._replace(rows=present[part.rows])


def _is_sparse(data: Node) -> bool:
    if data.stage != CONSTANT:
        return False
    sample = data.value[:: 1 + data.size // 200_000]
    return bool(np.count_nonzero(sample) < SPARSE_SHARE * sample.size)
