"""Multiplies out the terms AᵀWB of a Hessian, into contributions to its entries or to its diagonal alone.

What comes out is a matrix Q with vᵀQv = vᵀHv, so H is its symmetric part.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from trustopt._core import Indices
from trustopt._tracer.graph.elementwise import MULTIPLY, WHERE, ScaledNode, broadcast
from trustopt._tracer.graph.linear import padded, reshape, take
from trustopt._tracer.graph.matrices import matmul
from trustopt._tracer.graph.nodes import CONSTANT, Array, Graph, Mask, Node, Passive, Shape, broadcast_shape
from trustopt._tracer.graph.scaled import add_term, as_node, times
from trustopt._tracer.sparsity.curvature import HessianTerm, product_summed
from trustopt._tracer.sparsity.entries import Entries, Values, added_up, concatenated_ranges, flat
from trustopt._tracer.sparsity.gathered_sums import GatheredSum
from trustopt._tracer.sparsity.gram import (
    GRAM,
    GRAM_DIAGONAL,
    SYMMETRIC_GRAM,
    DenseBlock,
    SparseTimesDense,
    TakeRows,
)
from trustopt._tracer.sparsity.jacobians import Jacobians
from trustopt._tracer.sparsity.maps import ABSENT, DenseMap, Identity, Rows, SparseMap

KEPT_SQUARES = 4_000_000
"""Up to this many elements, the squares of a dense matrix's entries are kept for the diagonal."""
WORTH_SUMMING = 4000
"""From this many elements on, weights that go to one entry are summed before they are spread."""
WORTH_A_PRODUCT, CONSTANT_FRACTION = 20_000, 0.2
"""From this many contributions on, SciPy multiplies constant matrices, in this fraction of the time."""
LONG_ROWS = 10
"""SciPy's product also needs this many contributions for each element of the weight to pay."""
FACTORS_SEARCHED = 4
"""How many products deep a weight is searched for a constant mask."""
_FIRST = Passive(lambda first, _: first, name="first")


def support(node: Node | None, depth: int = FACTORS_SEARCHED) -> Mask | None:
    """A mask of where constant factors let the node be nonzero; None for everywhere."""
    if node is None or not node.shape:
        return None
    if node.stage == CONSTANT:
        return None if node.value.all() else node.value != 0
    if node.op is WHERE and node.args[0].stage == CONSTANT:
        if_is_zero, else_is_zero = (arg.stage == CONSTANT and not arg.value.any() for arg in node.args[1:])
        if else_is_zero:
            return node.args[0].value != 0
        return node.args[0].value == 0 if if_is_zero else None
    if node.op is not MULTIPLY or depth == 0:
        return None
    a, b = (support(arg, depth - 1) for arg in node.args)
    if a is None or b is None:
        return a if b is None else b
    return a & b


class LeafTerm(NamedTuple):
    """A term of the Hessian between two leaves, with a constant factor beside its weight."""

    left: Rows
    right: Rows
    factor: Array | float
    weight: Node | None
    shape: Shape


class Products:
    """The terms of a Hessian, with every combination of maps written out.

    Those with a dense map are kept apart, by class, since they become matrix products and not single entries.
    """

    def __init__(self, jacobians: Jacobians, terms: Sequence[HessianTerm]) -> None:
        self._g, self._rows_cache, self._n = jacobians.g, jacobians.rows_cache, jacobians.n
        self._x = jacobians.x
        self._sparse: list[LeafTerm] = []
        self._dense: dict[tuple[Rows, Rows], ScaledNode] = {}
        for term in terms:
            (c, weight), shape, others = term.weight, term.shape, self._rows_cache.leaves(term.right)
            same = term.left is term.right
            for k, (p, left) in enumerate(self._rows_cache.leaves(term.left)):
                for j, (q, right) in enumerate(others[k:] if same else others):
                    count = 2 if same and j else 1  # In a square, two different leaves meet twice.
                    self._add(LeafTerm(left, right, count * c * p * q, weight, shape))

    def _add(self, pair: LeafTerm) -> None:
        """Files a term as sparse or dense.

        Weights that multiply the same two rows are summed first, if that pays.
        """
        left, right, factor, weight, shape = pair
        g, target = self._g, broadcast_shape(left.picks.shape, right.picks.shape)
        dense = isinstance(left.map, DenseMap) or isinstance(right.map, DenseMap)
        if dense or (target != shape and prod(shape) >= WORTH_SUMMING):
            constant = (factor, None) if isinstance(factor, float) else (1.0, g.constant(factor))
            factor, weight = product_summed(g, (1.0, weight), constant, shape, target)
            pair = LeafTerm(left, right, float(factor), weight, target)
        if not dense:
            self._sparse.append(pair)
            return
        assert isinstance(pair.factor, float)
        for a, b, part in self._by_class(pair):
            in_order = (isinstance(a.map, DenseMap), a.number) <= (isinstance(b.map, DenseMap), b.number)
            add_term(g, self._dense, (a, b) if in_order else (b, a), (pair.factor, part))

    def _by_class(self, pair: LeafTerm) -> Iterator[tuple[Rows, Rows, Node]]:
        """Splits a term into flat ones with no absent rows, in which each dense map keeps to one class."""
        g, size = self._g, prod(pair.shape)
        i, j = flat(pair.left.picks, pair.shape), flat(pair.right.picks, pair.shape)
        weight = reshape(g, broadcast(g, pair.weight or g.number(1.0), pair.shape), (size,))
        m, n = (leaf.map.classes if isinstance(leaf.map, DenseMap) else 1 for leaf in pair[:2])
        if m == n == 1 and not (pair.left.gaps or pair.right.gaps):
            yield self._rows_cache.rows(pair.left.map, i), self._rows_cache.rows(pair.right.map, j), weight
            return
        # Each pair of classes has a number below mn, and the absent rows have mn.
        groups = np.where((i == ABSENT) | (j == ABSENT), m * n, i % m * n + j % n)
        for group in np.flatnonzero(np.bincount(groups)[: m * n]):
            chosen = np.flatnonzero(groups == group)
            a, b = (
                self._rows_cache.rows(pair.left.map, i[chosen]),
                self._rows_cache.rows(pair.right.map, j[chosen]),
            )
            yield a, b, weight if chosen.size == size else take(g, weight, g.constant(chosen))

    def between_variables(self) -> list[LeafTerm] | None:
        """The terms, if each ties elements of x itself; else None."""
        maps = [leaf.map for pair in self._sparse for leaf in pair[:2]]
        return None if self._dense or not all(isinstance(map, Identity) for map in maps) else self._sparse

    def count(self) -> float:
        """About how many contributions the terms without a dense map make."""
        return sum(map(_contributions, self._sparse))

    def sorted_count(self) -> float:
        """About how many of those take the time of being listed and sorted."""
        pairs = [group[0] for group in _by_variables(self._sparse).values()]
        return sum(
            _contributions(pair) * (CONSTANT_FRACTION if _is_constant_product(pair) else 1) for pair in pairs
        )

    def largest_data(self) -> Shape:
        """The shape of the dense matrix with the most rows."""
        maps = [leaf.map for pair in self._dense for leaf in pair]
        return max([map.matrix.shape for map in maps if isinstance(map, DenseMap)], default=(0, 0))

    def __len__(self) -> int:
        return len(self._sparse) + len(self._dense)

    def _flattened(self, pair: LeafTerm) -> tuple[Indices, Indices, Values]:
        """The picks and the weights of the elements that can contribute."""
        left, right, factor, weight, shape = pair
        i, j = flat(left.picks, shape), flat(right.picks, shape)
        values = Values.of(weight, shape).scaled(factor if isinstance(factor, float) else flat(factor, shape))
        masks = [np.minimum(i, j) != ABSENT] if left.gaps or right.gaps else []
        if (nonzero := support(weight)) is not None:
            masks.append(flat(nonzero, shape))
        if not (isinstance(factor, float) or factor.all()):
            masks.append(np.not_equal(values.factors, 0))
        if not masks:
            return i, j, values
        chosen = reduce(np.logical_and, masks).nonzero()[0]
        return i[chosen], j[chosen], values.at(chosen)

    def entries(self) -> Iterator[Entries]:
        """What the terms without a dense map contribute."""
        for pair in merged(self._g, self._sparse):
            i, j, weights = self._flattened(pair)
            if isinstance(pair.left.map, Identity) and isinstance(pair.right.map, Identity):
                yield Entries(i, j, weights)
            elif _is_constant_product(pair):
                yield self._constant_product(pair, i, j, weights)
            else:
                yield self._entry_by_entry(pair, i, j, weights)

    def _entry_by_entry(self, pair: LeafTerm, i: Indices, j: Indices, weights: Values) -> Entries:
        """Multiplies every entry of row i on the left with every entry of row j on the right.

        If the two sides are the same, each pair of entries is taken once, and doubled.
        """
        g, left, right = self._g, pair.left.map.entries(i), pair.right.map.entries(j)
        lengths = np.bincount(right.rows, minlength=i.size)
        ends = np.cumsum(lengths)[left.rows]
        starts = np.arange(ends.size) if pair.left is pair.right else ends - lengths[left.rows]
        first, second = concatenated_ranges(starts, ends - starts)
        doubled = 2.0 - (first == second) if pair.left is pair.right else 1.0
        values = weights.at(left.rows).times(g, left.values).at(first).times(g, right.values.at(second))
        return Entries(left.columns[first], right.columns[second], values.scaled(doubled))

    def _constant_product(self, pair: LeafTerm, i: Indices, j: Indices, weights: Values) -> Entries:
        """Multiplies a constant AᵀWB out once, so that only the scales of its rows and columns vary."""
        a, b = pair.left.map, pair.right.map
        assert isinstance(a, SparseMap) and isinstance(b, SparseMap)
        A, B = (
            sparse.csr_array((values.value, columns, starts), (starts.size - 1, self._n))
            for starts, columns, values in (a.matrix, b.matrix)
        )
        W = sparse.csr_array((np.full(i.size, weights.factors), (i, j)), (a.size, b.size))
        Q = A.T @ (W @ B)
        Q = sparse.triu(Q + Q.T, format="coo") if a is b else Q.tocoo()
        rows, columns = Q.row.astype(np.intp), Q.col.astype(np.intp)
        values = Values(Q.data * np.where(rows == columns, 0.5, 1.0) if a is b else Q.data)
        for map, places in (a, rows), (b, columns):
            values = values.times(self._g, Values(1.0, map.scales, places))
        return Entries(rows, columns, values)

    def blocks(self) -> list[DenseBlock]:
        """What the terms with a dense map contribute."""
        g, blocks = self._g, []
        for (a, b), term in self._dense.items():
            weight, (right, columns) = self._deferred(as_node(g, term)), self._block(b)
            if isinstance(a.map, DenseMap):
                left, rows = self._block(a)
                op, args = (
                    (SYMMETRIC_GRAM, (left, weight)) if left is right else (GRAM, (left, weight, right))
                )
                blocks.append(DenseBlock(rows, columns, g.apply(op, args, (rows.size, columns.size))))
                continue
            part = a.map.entries(a.picks.ravel())
            rows, places = np.unique(part.columns, return_inverse=True)
            if isinstance(a.map, Identity) and rows.size == 1:  # An intercept.
                blocks.append(
                    DenseBlock(rows, columns, reshape(g, matmul(g, weight, right), (1, columns.size)))
                )
            elif rows.size:
                values = Values.of(weight, weight.shape).at(part.rows).times(g, part.values)
                data = added_up(g, [(np.arange(places.size), values)], places.size)
                product = SparseTimesDense(places, part.rows, (rows.size, weight.size))
                blocks.append(
                    DenseBlock(rows, columns, g.apply(product, (data, right), (rows.size, columns.size)))
                )
        return blocks

    def _deferred(self, weight: Node) -> Node:
        """The weight as a node that is not constant.

        The graph evaluates constants at once, but a dense product must wait until the matrix is asked for.
        """
        return self._g.apply(_FIRST, (weight, self._x), weight.shape) if weight.stage == CONSTANT else weight

    def _block(self, leaf: Rows) -> tuple[Node, Indices]:
        """The rows of a dense map within one class, and their columns."""
        assert isinstance(leaf.map, DenseMap)
        matrix, picks, classes = leaf.map.matrix, leaf.picks.ravel(), leaf.map.classes
        rows = picks // classes
        if not np.array_equal(rows, np.arange(matrix.shape[0])):
            matrix = self._g.apply(TakeRows(rows), (matrix,), (rows.size, matrix.shape[1]))
        return matrix, leaf.map.columns[picks[0] % classes]

    def diagonal(self) -> Node:
        """The node of the Hessian's diagonal, which costs far less than the whole matrix."""
        g, parts = self._g, []
        pairs = list(self._sparse)
        for (a, b), term in self._dense.items():
            if not np.isin(_columns(b), _columns(a)).any():
                continue
            weight = as_node(g, term)
            if not (isinstance(a.map, DenseMap) and np.array_equal(_columns(a), _columns(b))):
                pairs.append(LeafTerm(a, b, 1.0, weight, weight.shape))
                continue
            (left, columns), (right, _) = self._block(a), self._block(b)
            if left.stage == right.stage == CONSTANT and left.size <= KEPT_SQUARES:
                sums = matmul(g, weight, MULTIPLY(g, left, right))
            else:
                sums = g.apply(GRAM_DIAGONAL, (left, self._deferred(weight), right), columns.shape)
            parts.append((columns, Values.of(sums, sums.shape)))
        for pair in pairs:
            map, factor = pair.left.map, pair.factor
            if (
                isinstance(map, GatheredSum)
                and isinstance(factor, float)
                and self._is_plain_square(pair, map)
            ):
                parts += map.gram_diagonal(g, factor, pair.weight, self._n)
            elif pair.left is pair.right or _may_share_columns(pair.left, pair.right):
                parts.append(self._on_the_diagonal(pair))
        return added_up(g, [part for part in parts if part[0].size], self._n)

    def _is_plain_square(self, pair: LeafTerm, map: GatheredSum) -> bool:
        whole = self._rows_cache.whole(map, (map.size,))
        return pair.left is pair.right is whole and pair.shape == (map.size,) and map.has_few_repeats

    def _on_the_diagonal(self, pair: LeafTerm) -> tuple[Indices, Values]:
        """The variables on whose diagonal entries a term has contributions, and those contributions."""
        g, (i, j, weights) = self._g, self._flattened(pair)
        if isinstance(pair.left.map, Identity) and isinstance(pair.right.map, Identity):
            same = slice(None) if pair.left is pair.right else (i == j).nonzero()[0]
            return i[same], weights.at(same)
        if isinstance(pair.left.map, Identity) and isinstance(dense := pair.right.map, DenseMap):
            # As in xᵀQx, one entry of each row is on the diagonal, so the others need not be listed.
            columns, places = _columns(pair.right), np.full(self._n, ABSENT)
            places[columns] = np.arange(columns.size)
            same = np.flatnonzero(places[i] != ABSENT)
            at = j[same] // dense.classes * columns.size + places[i[same]]
            return i[same], weights.at(same).times(g, Values.of(dense.matrix, dense.matrix.shape).at(at))
        left = right = pair.left.map.entries(i)
        if pair.left is not pair.right:
            right = pair.right.map.entries(j)
            ours, theirs = (part.rows * self._n + part.columns for part in (left, right))
            _, first, second = np.intersect1d(ours, theirs, assume_unique=True, return_indices=True)
            left, right = left.at(first), right.at(second)
        return left.columns, weights.at(left.rows).times(g, left.values.times(g, right.values))


def merged(g: Graph, pairs: Sequence[LeafTerm]) -> list[LeafTerm]:
    """The same terms, with the long ones between the same variables added up, as in an element's matrix."""
    result, sums = [], dict[Hashable, ScaledNode]()
    groups = _by_variables(pairs)
    for key, group in groups.items():
        if len(group) == 1:
            result += group
            continue
        for pair in group:
            factor = (pair.factor, None) if isinstance(pair.factor, float) else (1.0, g.constant(pair.factor))
            add_term(g, sums, key, times(g, factor, (1.0, pair.weight)))
        if key in sums:
            result.append(group[0]._replace(factor=float(sums[key][0]), weight=sums[key][1]))
    return result


def _by_variables(pairs: Sequence[LeafTerm]) -> dict[Hashable, list[LeafTerm]]:
    """Groups the terms that `merged` adds up. One with a mask stays alone, so that its zeros are known."""
    groups: dict[Hashable, list[LeafTerm]] = {}
    for k, pair in enumerate(pairs):
        is_plain = isinstance(pair.left.map, Identity) and pair.left.map is pair.right.map
        is_long = is_plain and prod(pair.shape) >= WORTH_SUMMING
        may_merge = is_long and support(pair.weight) is None and np.all(pair.factor)
        groups.setdefault((frozenset(pair[:2]), pair.shape) if may_merge else k, []).append(pair)
    return groups


def _contributions(pair: LeafTerm) -> float:
    """About how many contributions to entries the term makes."""
    a, b = pair.left, pair.right
    return prod(pair.shape) * a.map.width * ((b.map.width + 1) / 2 if a is b else b.map.width)


def _is_constant_product(pair: LeafTerm) -> bool:
    """Whether all but the scales is constant, and the rows are long enough for SciPy's product to pay."""
    values = [leaf.map.matrix.values for leaf in pair[:2] if isinstance(leaf.map, SparseMap)]
    nodes = [*values, pair.weight] if pair.weight else values
    is_constant = len(values) == 2 and all(node.stage == CONSTANT for node in nodes)
    return is_constant and _contributions(pair) > max(WORTH_A_PRODUCT, LONG_ROWS * prod(pair.shape))


def _may_share_columns(left: Rows, right: Rows) -> bool:
    """False if the leaves lie in different parts of x. Rows of x itself are quicker to compare one by one."""
    if isinstance(left.map, Identity) and isinstance(right.map, Identity):
        return True
    a, b = _columns(left), _columns(right)
    return bool(a.size and b.size and a.min() <= b.max() and b.min() <= a.max())


def _columns(leaf: Rows) -> Indices:
    """The columns that a leaf within one class may touch."""
    if isinstance(leaf.map, DenseMap):
        return leaf.map.columns[leaf.picks.flat[0] % leaf.map.classes]
    if isinstance(leaf.map, GatheredSum):
        return leaf.map.columns
    return leaf.map.matrix.columns if isinstance(leaf.map, SparseMap) else leaf.picks


def sampled(jacobians: Jacobians, terms: Sequence[HessianTerm], length: int, count: int) -> list[HessianTerm]:
    """The terms, with each sum over `length` rows estimated from the same `count` of them."""
    g, chosen = jacobians.g, np.sort(np.random.default_rng(0).choice(length, count, replace=False))
    estimates = []
    for term in terms:
        shape, (c, weight) = term.shape, term.weight
        if shape[:1] != (length,):
            estimates.append(term)
            continue
        left, right = (
            jacobians.rows_cache.rows(rows.map, rows.picks[chosen], rows.gaps)
            if padded(rows.picks.shape, len(shape))[0] == length
            else rows
            for rows in term[:2]
        )
        if weight is not None and padded(weight.shape, len(shape))[0] == length:
            weight = g.apply(TakeRows(chosen), (weight,), (count, *weight.shape[1:]))
        estimates.append(HessianTerm(left, right, times(g, (c, weight), (length / count, None))))
    return estimates
