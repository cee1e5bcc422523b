"""The Jacobian of each node of a tape, as a sum of terms diag(c)·A with a map A of fixed pattern.

An elementwise operation changes only the coefficients c. A slice, gather or broadcast picks rows of A and
elements of c. A sum or a matrix product makes a new map.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from math import prod

import numpy as np

from trustopt._core import Indices
from trustopt._tracer.graph.elementwise import MULTIPLY, ONE, Elementwise, ScaledNode, broadcast
from trustopt._tracer.graph.linear import (
    ALL,
    Accumulate,
    Placement,
    Slices,
    Take,
    index,
    join,
    padded,
    reshape,
    scatter,
)
from trustopt._tracer.graph.matrices import MATMUL, matmul, matrix_transpose
from trustopt._tracer.graph.nodes import CONSTANT, Graph, Kind, Node, Shape, ancestors, positions
from trustopt._tracer.graph.scaled import add_term, as_full_node, partial_times
from trustopt._tracer.graph.sums import SparseProduct, Sum, total_of_broadcast, with_unit_axes, without_axes
from trustopt._tracer.sparsity.entries import (
    MAX_ENTRIES,
    Compressed,
    Entries,
    Unstructured,
    Values,
    added_up,
    compress,
    flat,
)
from trustopt._tracer.sparsity.gathered_sums import GatheredSum, is_gathered_sum
from trustopt._tracer.sparsity.maps import (
    ABSENT,
    Combination,
    DenseMap,
    Identity,
    NodeJacobian,
    Rows,
    RowsCache,
    SparseMap,
    trimmed,
)

MAX_TERMS = 8
"""A longer sum becomes one map, since a nonlinear function of it has a weight for each pair of terms."""
MAX_TERMS_OF_RESIDUALS = 40
"""Takes its place where only first derivatives are wanted, so that there are no such pairs."""
MAX_OVERLAP = 12
"""The dense terms of one sum may cover the variables this many times over."""
SHORT_AXIS = 3
"""A sum along an axis up to this long, such as the coordinates of a point, is written out term by term."""
MAX_CLASSES = 40
"""The same for the classes of a dense map. Each pair of them is one matrix product."""
MAX_GROWTH, FREE_ENTRIES = 16, 500_000
"""A map may have this many times the entries of the tape's largest array. A larger one would cost more to
read than the products that it saves."""
SPARSE_FRACTION = 0.1
"""A constant matrix with a smaller fraction of nonzeros is a sparse map."""
SAMPLE_SIZE = 200_000
"""That share is estimated from about this many elements."""
MAX_PARAMETER_TERMS = 4 * MAX_TERMS
"""Takes the place of `MAX_TERMS` where each term is one variable, since such terms are the cheapest."""


def _is_constant(term: ScaledNode) -> bool:
    return term[1] is None or term[1].stage == CONSTANT


class Jacobians:
    """The Jacobians of the nodes of one graph.

    Raises `Unstructured` at an operation that has no fixed pattern.
    """

    def __init__(
        self,
        g: Graph,
        x: Node,
        output: Node,
        most_terms: int = MAX_TERMS,
        more_variables: Sequence[Node] = (),
    ) -> None:
        self._most_terms = most_terms
        self.g, self.x, self.n, self.rows_cache = g, x, x.size, RowsCache()
        self.identity = Identity(x.size + sum(node.size for node in more_variables))
        self._variables = self.rows_cache.whole(self.identity, x.shape)
        self._jacobians: dict[Node, NodeJacobian] = {x: {self._variables: ONE}}
        for node in more_variables:  # These count as independent, and are numbered after x.
            self._jacobians[node] = {self.rows_cache.rows(self.identity, self.n + positions(node.shape)): ONE}
            self.n += node.size
        self._combined: dict[Node, NodeJacobian] = {}
        self._output = output
        self.scattered = False
        """Whether there are gathers or sparse products. Their entries have to be sorted, unlike a grid's."""

    @cached_property
    def _budget(self) -> float:
        """The most entries that a map of this graph is worth."""
        nodes = ancestors([self._output])
        matrices = [node.op.matrix.nnz for node in nodes if isinstance(node.op, SparseProduct)]
        return MAX_GROWTH * max([0, *matrices, *[arg.size for node in nodes for arg in node.args]])

    def _require_room(self, entries: float) -> None:
        if entries > FREE_ENTRIES and entries > min(self._budget, MAX_ENTRIES):
            raise Unstructured

    def prepare(self, nodes: Iterable[Node]) -> None:
        """Finds the Jacobians of these nodes, and of those that they depend on."""
        needed, pending = set(), list(nodes)
        while pending:
            if (node := pending.pop()).active and node not in needed and node not in self._jacobians:
                needed.add(node)
                pending += node.args
        for node in ancestors(needed, self._jacobians):
            if node in needed:
                self._jacobians[node] = self._shortened(self._of_node(node), node.shape)

    def __getitem__(self, node: Node) -> NodeJacobian:
        return self._jacobians[node]

    def combined(self, node: Node) -> NodeJacobian:
        """The node's Jacobian, merged into one term if all its coefficients are constant."""
        jacobian = self._jacobians[node]
        if len(jacobian) < 2 or not all(map(_is_constant, jacobian.values())):
            return jacobian
        if node not in self._combined:
            leaves = [
                (c * factor if array is None else c * factor * trimmed(array.value), leaf)
                for rows, (c, array) in jacobian.items()
                for factor, leaf in self.rows_cache.leaves(rows)
            ]
            self._combined[node] = {self.rows_cache.whole(Combination(node.shape, leaves), node.shape): ONE}
        return self._combined[node]

    def entries(self, jacobian: NodeJacobian, shape: Shape, elements: Indices | None = None) -> list[Entries]:
        """The entries of the Jacobian of an array of this shape.

        With `elements`, only the rows of those are listed, and numbered in the order in which they are given.
        """
        chosen = slice(None) if elements is None else elements
        leaves = [leaf for rows in jacobian for _, leaf in self.rows_cache.leaves(rows)]
        widths = [leaf.map.width * (np.mean(leaf.picks != ABSENT) if leaf.gaps else 1) for leaf in leaves]
        self._require_room(sum(widths) * (prod(shape) if elements is None else elements.size))
        parts = []
        for rows, (c, coefficient) in jacobian.items():
            weights = Values.of(coefficient, shape)
            for factor, leaf in self.rows_cache.leaves(rows):
                values = weights.scaled(c * (factor if isinstance(factor, float) else flat(factor, shape)))
                part = present_entries(leaf, flat(leaf.picks, shape)[chosen])
                values = values.at(chosen).at(part.rows).times(self.g, part.values)
                parts.append(Entries(part.rows, part.columns, values).without_zeros())
        return parts

    def _of_node(self, node: Node) -> NodeJacobian:
        op, active = node.op, [i for i, arg in enumerate(node.args) if arg.active]
        if not all(node.args[i].real for i in active) or not node.real:
            raise Unstructured
        if not node.size or not any(self._jacobians[node.args[i]] for i in active):
            return {}
        self.scattered |= isinstance(op, Take | Accumulate | SparseProduct)
        if isinstance(op, Elementwise):
            return self._of_elementwise(node, active)
        if isinstance(op, Take | Accumulate) and node.args[1].stage != CONSTANT:
            raise Unstructured  # The pattern would change with x.
        if op.kind is Kind.SELECTION:
            return self._of_selection(node)
        if isinstance(op, Placement) and len(active) <= SHORT_AXIS:
            return self._of_placement(node, op, active)
        if isinstance(op, Sum):
            return self._of_sum(self._jacobians[node.args[0]], node.args[0].shape, op.axes)
        if op is MATMUL:
            return self._of_matrix_product(node, active)
        if isinstance(op, SparseProduct) and (diagonal := self._as_diagonal(node.args[0])):
            c, scales = diagonal
            map = SparseMap(Compressed.of(self.g, op.matrix), scales and broadcast(self.g, scales, (self.n,)))
            return {self.rows_cache.whole(map, node.shape): (c, None)}
        if op.lists_entries:
            return self._from_entries(node, active)
        raise Unstructured

    def _as_diagonal(self, node: Node) -> ScaledNode | None:
        """The Jacobian's diagonal, if the node is x or an elementwise function of it."""
        jacobian = self._jacobians[node]
        return jacobian.get(self._variables) if len(jacobian) == 1 and node.shape == (self.n,) else None

    def _of_elementwise(self, node: Node, active: list[int]) -> NodeJacobian:
        """The chain rule, which multiplies only the coefficients."""
        jacobian: NodeJacobian = {}
        for i in active:
            by_partial, arg = partial_times(self.g, node, i), node.args[i]
            terms = self._jacobians[arg] if _is_constant(by_partial(ONE)) else self.combined(arg)
            for rows, coefficient in terms.items():
                add_term(self.g, jacobian, rows, by_partial(coefficient))
        return jacobian

    def _of_selection(self, node: Node) -> NodeJacobian:
        """Applies the same selection to the picks of the rows, and to the coefficients."""
        (arg, *others), g, jacobian = node.args, self.g, NodeJacobian()
        for rows, (c, coefficient) in self._jacobians[arg].items():
            if rows.picks.shape:
                picks = (
                    rows.picks if rows.picks.shape == arg.shape else np.broadcast_to(rows.picks, arg.shape)
                )
                picks = node.op.run(picks, *[other.value for other in others])
                rows = self.rows_cache.rows(rows.map, picks, rows.gaps)
            if coefficient is not None and coefficient.shape:
                coefficient = g.apply(node.op, (broadcast(g, coefficient, arg.shape), *others), node.shape)
            add_term(g, jacobian, rows, (c, coefficient))
        return jacobian

    def _of_placement(self, node: Node, op: Placement, active: list[int]) -> NodeJacobian:
        """Puts each argument's rows in their place, with absent rows around them."""
        jacobian = NodeJacobian()
        for i in active:
            place, sign = op.place(i), op.sign(i)
            for rows, (c, coefficient) in self._jacobians[node.args[i]].items():
                picks = np.full(node.shape, ABSENT)
                picks[place] = rows.picks
                if coefficient is not None and coefficient.shape:
                    coefficient = scatter(self.g, node.shape, [(place, (1.0, coefficient))])[1]
                placed = self.rows_cache.rows(rows.map, picks, gaps=True)
                add_term(self.g, jacobian, placed, (sign * c, coefficient))
        return jacobian

    def _of_sum(self, terms: NodeJacobian, shape: Shape, axes: Shape) -> NodeJacobian:
        """The Jacobian of a sum.

        A short sum keeps a term for each summand, and a long one makes a new map.
        """
        g, jacobian, rest = self.g, NodeJacobian(), NodeJacobian()
        length, kept = prod(shape[axis] for axis in axes), without_axes(shape, axes)
        for rows, (c, coefficient) in terms.items():
            own = padded(rows.picks.shape, len(shape))
            if all(own[axis] == 1 for axis in axes):  # The same rows repeat along the axes.
                same = self.rows_cache.rows(rows.map, rows.picks.reshape(without_axes(own, axes)), rows.gaps)
                add_term(g, jacobian, same, total_of_broadcast(g, (c, coefficient), shape, axes))
            elif len(axes) == 1 and length <= (MAX_CLASSES if self.rows_cache.is_dense(rows) else SHORT_AXIS):
                whole = coefficient and broadcast(g, coefficient, shape)
                for k in range(length):
                    place: Slices = (*[ALL] * axes[0], k)
                    one = self.rows_cache.rows(rows.map, rows.picks.reshape(own)[place], rows.gaps)
                    add_term(g, jacobian, one, (c, whole and index(g, whole, place)))
            else:
                rest[rows] = c, coefficient

        def parts() -> list[Entries]:
            owners = flat(positions(with_unit_axes(shape, axes)), shape)
            return [part._replace(rows=owners[part.rows]) for part in self.entries(rest, shape)]

        if is_gathered_sum(rest, shape, axes):
            self._require_room(len(rest) * prod(shape))
            map = GatheredSum(rest, shape, lambda: compress(g, parts(), (shape[0], self.n)))
            return jacobian | {self.rows_cache.whole(map, kept): ONE}
        return jacobian | self._new_map(parts(), kept) if rest else jacobian

    def _from_entries(self, node: Node, active: list[int]) -> NodeJacobian:
        """A new map, for any linear operation that can list the entries of its own Jacobian."""
        parts = []
        for i in active:
            arg = node.args[i]
            self._require_room(node.op.entry_count(node, i))
            entries = node.op.jacobian_entries(node, i)
            if entries is None or (isinstance(node.op, SparseProduct) and arg.ndim != 1):
                raise Unstructured
            rows, columns, weights = entries
            if weights is None:
                raise Unstructured
            for part in self.entries(self._jacobians[arg], arg.shape, columns):
                values = part.values.scaled(weights if isinstance(weights, float) else weights[part.rows])
                parts.append(Entries(rows[part.rows], part.columns, values))
        return self._new_map(parts, node.shape)

    def _new_map(self, parts: list[Entries], shape: Shape) -> NodeJacobian:
        """One map that adds up the parts. It is dense if all its rows have the same columns."""
        m = prod(shape)
        matrix = compress(self.g, parts, (m, self.n))
        if not matrix.columns.size:
            return {}
        first = matrix.columns[: matrix.starts[1]].astype(np.intp)
        full = first.size > SHORT_AXIS and matrix.columns.size == m * first.size
        if full and (matrix.columns.reshape(m, -1) == first).all():
            dense = DenseMap(reshape(self.g, matrix.values, (m, first.size)), first[None])
            return {self.rows_cache.whole(dense, shape): ONE}
        return {self.rows_cache.whole(SparseMap(matrix), shape): ONE}

    def _of_matrix_product(self, node: Node, active: list[int]) -> NodeJacobian:
        """The Jacobian of an inner product, or of a matrix of data times an active vector or matrix."""
        g, (a, b) = self.g, node.args
        if a.ndim == b.ndim == 1:
            product = MULTIPLY(g, a, b)
            return self._of_sum(self._of_elementwise(product, active), product.shape, (0,))
        if len(active) == 2 or max(a.ndim, b.ndim) > 2:
            raise Unstructured
        data, arg = (a, b) if b.active else (matrix_transpose(g, b), a)
        classes = arg.size // data.shape[-1]
        if data.ndim == 1 or classes > MAX_CLASSES or _is_sparse(data):
            return self._from_entries(node, active)
        # The elements of the result, and of the argument, with the classes along the last axis.
        order = positions((data.shape[0], classes))
        order = (order if b.active else order.T).reshape(node.shape)
        jacobian: NodeJacobian = {}
        for rows, (c, coefficient) in self._jacobians[arg].items():
            columns = flat(rows.picks, arg.shape).reshape((-1, classes) if b.active else (classes, -1))
            are_distinct_variables = (
                rows.map is self.identity and not rows.gaps and np.bincount(columns.ravel()).max() == 1
            )
            if are_distinct_variables and (coefficient is None or not coefficient.shape):
                dense = DenseMap(data, columns.T if b.active else columns)
                jacobian[self.rows_cache.rows(dense, order)] = c, coefficient
            elif classes > 1:
                return self._from_entries(node, active)
            else:
                dense = self._composed(
                    data, {rows: (c, coefficient)}, arg.shape, columns if are_distinct_variables else None
                )
                if dense.columns.size:
                    jacobian[self.rows_cache.rows(dense, order)] = ONE
        return jacobian

    def _composed(
        self, data: Node, jacobian: NodeJacobian, shape: Shape, columns: Indices | None
    ) -> DenseMap:
        """`data` times a Jacobian, as a dense map.

        `columns` is given if the Jacobian has one entry in each row, at those columns, so that it only scales
        the data.
        """
        g, k = self.g, data.shape[1]
        if columns is not None:
            (term,) = jacobian.values()
            scales = reshape(g, as_full_node(g, term, shape), (k,))
            return DenseMap(MULTIPLY(g, data, scales), columns.reshape(1, k))
        parts = self.entries(jacobian, shape)
        used = np.unique(np.concatenate([part.columns for part in parts])).astype(np.intp)
        self._require_room(max(data.shape) * used.size)
        spans = [(part.rows * used.size + used.searchsorted(part.columns), part.values) for part in parts]
        inner = reshape(g, added_up(g, spans, k * used.size), (k, used.size))
        return DenseMap(matmul(g, data, inner), used[None])

    def _shortened(self, jacobian: NodeJacobian, shape: Shape) -> NodeJacobian:
        """The same Jacobian, with its terms merged into one map if there are too many."""
        if len(jacobian) <= MAX_TERMS or all(map(_is_constant, jacobian.values())):
            return jacobian
        g, m = self.g, prod(shape)
        single = [
            rows for rows in jacobian if rows.map is self.identity and not rows.picks.shape and not rows.gaps
        ]
        if len(jacobian) <= MAX_PARAMETER_TERMS and not any(rows.picks.shape for rows in jacobian):
            return jacobian  # Each element depends on the same few parameters, or functions of them.
        if len(single) == len(jacobian):
            slopes = [reshape(g, as_full_node(g, term, shape), (m,)) for term in jacobian.values()]
            dense = DenseMap(join(g, slopes, 1, stacked=True), np.array([[rows.picks for rows in single]]))
            return {self.rows_cache.whole(dense, shape): ONE}
        kept = {rows: term for rows, term in jacobian.items() if self.rows_cache.is_dense(rows)}
        # Dense terms are worth keeping apart as classes, each with variables of its own. Shifted rows of one
        # map, as a running product makes them, cover the same variables over and over: products cost less.
        widths = [leaf.map.width for rows in kept for _, leaf in self.rows_cache.leaves(rows)]
        if len(kept) > MAX_OVERLAP and sum(widths) > MAX_OVERLAP * self.n:
            raise Unstructured
        rest = {rows: term for rows, term in jacobian.items() if rows not in kept}
        return (
            jacobian
            if len(rest) <= self._most_terms
            else kept | self._new_map(self.entries(rest, shape), shape)
        )


def present_entries(leaf: Rows, picks: Indices) -> Entries:
    """The entries in the picked rows of a leaf's map. An absent pick has none, but keeps its row number."""
    if not leaf.gaps:
        return leaf.map.entries(picks)
    present = np.flatnonzero(picks != ABSENT)
    part = leaf.map.entries(picks[present])
    return part._replace(rows=present[part.rows])


def _is_sparse(data: Node) -> bool:
    if data.stage != CONSTANT:
        return False
    sample = data.value[:: 1 + data.size // SAMPLE_SIZE]
    return bool(np.count_nonzero(sample) < SPARSE_FRACTION * sample.size)
