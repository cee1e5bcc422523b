"""Computes products of gathered rows without writing those rows out.

A factorization or an embedding has terms such as `sum(U[i] * V[j], axis=1)`. Its derivatives are more such
sums, and sums of `c[:, None] * V[j]` into the rows i. The latter is a sparse matrix, with c at the places
(i, j), times V. These operations have no derivative rules, so they are put in after all differentiation.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from trustopt._core import Indices, altered
from trustopt._tracer.graph.elementwise import (
    ADD,
    MULTIPLY,
    NEGATIVE,
    SUBTRACT,
    ZERO,
    ScaledNode,
    scaled,
)
from trustopt._tracer.graph.linear import TAKE, Accumulate, reshape
from trustopt._tracer.graph.nodes import CONSTANT, Array, Graph, Node, Op, rewritten
from trustopt._tracer.graph.scaled import as_full_node, plus, times
from trustopt._tracer.graph.sums import Sum

LEAST_ROWS, LEAST_WIDTH = 2000, 4
"""Fewer rows do not repay the calls, and narrower ones are gathered as fast element by element."""
BLOCK = 2**14
"""The elements that are gathered at a time, and so stay in the cache."""
MOST_DEPTH = 4
"""How many sums and products deep a term is looked for."""

_SIGNS: dict[Op, tuple[int, ...]] = {ADD: (1, 1), SUBTRACT: (1, -1), NEGATIVE: (-1,)}


class _Rows(NamedTuple):
    """A gather of whole rows: `source[numbers]`, which the node `picks` gives as flat positions."""

    source: Node
    numbers: Indices
    picks: Node


class _Term(NamedTuple):
    """A product of gathers, and of a weight for each row."""

    weight: ScaledNode
    gathers: list[_Rows]


class _RowProducts(Op):
    """`sum(A[i] * B[j], axis=1)`."""

    def __init__(self, a: _Rows, b: _Rows) -> None:
        i, j, ones = a.numbers, b.numbers, np.ones(a.source.shape[1])
        step = max(BLOCK // ones.size, 1)

        def row_products(A: Array, B: Array) -> Array:
            A, B, result = np.ascontiguousarray(A), np.ascontiguousarray(B), np.empty(i.size)
            for start in range(0, i.size, step):
                block = slice(start, start + step)
                products = A.take(i[block], axis=0)
                products *= B.take(j[block], axis=0)
                products.dot(ones, result[block])
            return result

        super().__init__(row_products, ("row products", a.picks, b.picks))

    def work(self, node: Node) -> float:
        return 5 + 1.5e-3 * node.size * node.args[0].shape[1]


class _WeightedRows(Op):
    """Adds `c[:, None] * B[j]` into the rows i of an array of zeros."""

    def __init__(self, target: _Rows, b: _Rows) -> None:
        shape = target.source.shape[0], b.source.shape[0]
        matrix = sparse.coo_array((np.empty(b.numbers.size), (target.numbers, b.numbers)), shape)

        def weighted_rows(c: Array, B: Array) -> Array:
            return altered(matrix, data=c) @ B

        super().__init__(weighted_rows, ("weighted rows", target.picks, b.picks, shape))

    def work(self, node: Node) -> float:
        return 10 + 8e-4 * node.args[0].size * node.shape[1]


def gathers_rows(nodes: Iterable[Node]) -> bool:
    """Whether any of the nodes might be such a gather."""
    return any(node.op is TAKE and _is_wide_and_long(node) for node in nodes)


def _is_wide_and_long(node: Node) -> bool:
    return node.ndim == 2 and node.shape[0] >= LEAST_ROWS and node.shape[1] >= LEAST_WIDTH


def without_gathers(g: Graph, outputs: Sequence[Node]) -> list[Node]:
    """The same outputs, by the operations above wherever those serve."""
    return rewritten(g, outputs, _Rule(g))


class _Rule:
    """Replaces a sum along the rows, or into rows, whose terms all consist of gathers."""

    def __init__(self, g: Graph) -> None:
        self._g, self._row_numbers = g, cache(_row_numbers)

    def __call__(self, node: Node) -> Node | None:
        g, op, summed = self._g, node.op, node.args[0]
        if not (isinstance(op, Sum | Accumulate) and _is_wide_and_long(summed)):
            return None
        terms = [self._term(sign, part) for sign, part in _summands(1.0, summed, MOST_DEPTH)]
        counts = {term and len(term.gathers) for term in terms}
        if isinstance(op, Sum) and op.axes == (1,) and counts == {2}:
            parts = [self._row_products(term) for term in terms if term]
        elif isinstance(op, Accumulate) and counts == {1} and (target := self._rows(node, node.args[1])):
            parts = [self._weighted_rows(term, target, node) for term in terms if term]
        else:
            return None
        return as_full_node(g, reduce(lambda a, b: plus(g, a, b), parts, ZERO), node.shape)

    def _row_products(self, term: _Term) -> ScaledNode:
        a, b = term.gathers
        products = self._g.apply(_RowProducts(a, b), (a.source, b.source), a.numbers.shape)
        return times(self._g, term.weight, (1.0, products))

    def _weighted_rows(self, term: _Term, target: _Rows, like: Node) -> ScaledNode:
        g, (c, weight), [b] = self._g, term.weight, term.gathers
        weights = as_full_node(g, (1.0, weight), b.numbers.shape)
        sums = g.apply(_WeightedRows(target, b), (weights, b.source), target.source.shape)
        return c, reshape(g, sums, like.shape)

    def _term(self, sign: float, product: Node) -> _Term | None:
        """None if a factor is neither a gather of rows nor the same along each row."""
        g, gathers = self._g, []
        weight: ScaledNode = (sign, None)
        for factor in _factors(product, MOST_DEPTH):
            if factor.shape[-1:] in ((), (1,)):
                flat = reshape(g, factor, () if factor.size == 1 else (factor.size,))
                weight = times(g, weight, scaled(flat))
            elif factor.op is TAKE and factor.shape == product.shape and (rows := self._rows(*factor.args)):
                gathers.append(rows)
            else:
                return None
        return _Term(weight, gathers)

    def _rows(self, source: Node, picks: Node) -> _Rows | None:
        if picks.stage != CONSTANT or not source.real or not _is_wide_and_long(picks):
            return None
        rows, rest = divmod(source.size, picks.shape[1])
        if rest or (numbers := self._row_numbers(picks)) is None:
            return None
        return _Rows(reshape(self._g, source, (rows, picks.shape[1])), numbers, picks)


def _row_numbers(picks: Node) -> Indices | None:
    """The rows that these flat positions are; None if they are not whole rows of their own width."""
    positions, width = picks.value, picks.shape[1]
    numbers, offsets = np.divmod(positions[:, 0], width)
    is_whole = not offsets.any() and (positions[:, 1:] - positions[:, :-1] == 1).all()
    return numbers if is_whole and numbers.min() >= 0 else None


def _summands(sign: float, node: Node, depth: int) -> Iterator[tuple[float, Node]]:
    signs = _SIGNS.get(node.op)
    if signs and depth and all(arg.shape == node.shape for arg in node.args):
        for own_sign, arg in zip(signs, node.args):
            yield from _summands(sign * own_sign, arg, depth - 1)
    else:
        yield sign, node


def _factors(node: Node, depth: int) -> Iterator[Node]:
    if node.op is MULTIPLY and depth and node.shape[-1:] not in ((), (1,)):
        for arg in node.args:
            yield from _factors(arg, depth - 1)
    else:
        yield node
