"""Where a linear map can have entries, read from the operations of its product and never from values at x."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from trustopt._core import Indices
from trustopt._tracer.graph.elementwise import MULTIPLY, WHERE, Elementwise
from trustopt._tracer.graph.linear import Index, Reshape, Scatter
from trustopt._tracer.graph.nodes import CONSTANT, DIRECTION, Kind, Mask, Node
from trustopt._tracer.sparsity.entries import starts_of
from trustopt._tracer.sparsity.matrices import MAX_FILL
from trustopt._tracer.sparsity.products import support

MAX_ENTRIES = 30_000_000
"""The search gives up rather than hold a pattern with more entries (150 MB)."""
REPEATS = 4
"""A step of the search may meet each entry about this many times."""
ALWAYS_SEARCHED = 20_000
"""This many entries take too little time to give up over."""


class TooFull(Exception):
    """The pattern has too many entries to be worth finding."""


def entry_limit(rows: int, columns: int) -> float:
    """How many entries, with their repeats, one step of the search for a matrix of this shape may visit."""
    return min(MAX_ENTRIES, ALWAYS_SEARCHED + REPEATS * MAX_FILL * rows * columns)


def incidence(rows: Indices, columns: Indices, shape: tuple[int, int]) -> sparse.csr_array:
    """A Boolean matrix with the given entries."""
    if (rows[1:] < rows[:-1]).any():
        order = np.argsort(rows, kind="stable")
        rows, columns = rows[order], columns[order]
    starts = starts_of(rows, shape[0])
    return sparse.csr_array((np.ones(rows.size, bool), columns.astype(np.int32), starts), shape)


def bounded_product(a: sparse.csr_array, b: sparse.csr_array, limit: float) -> sparse.csr_array:
    """The Boolean product ab. Raises `TooFull` if it would visit more than `limit` entries."""
    if np.diff(b.indptr)[a.indices].sum(dtype=np.int64) > limit:
        raise TooFull
    return a @ b


def search_work(direction: Node, nodes: Sequence[Node], result: Node) -> float:
    """The counted work of `search`, from an estimate of how many inputs each element depends on."""
    widths, work, limit = {direction: 1.0}, 500.0, entry_limit(result.size, direction.size)
    for node in nodes:
        moving = [(i, arg) for i, arg in enumerate(node.args) if arg.stage == DIRECTION]
        counts = [node.op.entry_count(node, i) * widths[arg] for i, arg in moving]
        entries = sum(counts)
        if entries > 4 * limit:  # the search will give up here
            return work
        # The terms of a sum tend to share their inputs, so widths do not simply add up.
        adds_terms = node.op.kind is Kind.ELEMENTWISE or isinstance(node.op, Scatter)
        distinct = math.hypot(*counts) if adds_terms else entries
        widths[node] = min(distinct / max(node.size, 1), direction.size)
        if not _keeps_places(node, moving[0][1]):
            work += (120 + 0.02 * node.size) * len(moving) + 0.008 * entries
        elif len(moving) > 1:
            work += 40 + 0.01 * entries
    return work + 0.3 * result.size * math.sqrt(widths.get(result, 0))  # the colouring


def search(direction: Node, nodes: Sequence[Node], result: Node) -> sparse.csr_array | None:
    """The pattern of the map from `direction` to `result`, through `nodes`; None if it grows too full."""
    n, limit = direction.size, entry_limit(result.size, direction.size)
    patterns = {direction: incidence(np.arange(n), np.arange(n), (n, n))}
    last_reader = {arg: node for node in nodes for arg in node.args}
    try:
        for node in nodes:
            parts = [
                _through(node, i, patterns[arg], limit) for i, arg in enumerate(node.args) if arg in patterns
            ]
            parts = list({id(part): part for part in parts}.values())
            if sum(part.nnz for part in parts) > 2 * limit:
                return None
            while len(parts) > 1:  # in pairs, so that many parts take n log n
                unpaired = parts[-1:] if len(parts) % 2 else []
                parts = [a + b for a, b in zip(parts[::2], parts[1::2])] + unpaired
            patterns[node] = parts[0]
            for arg in node.args:
                if last_reader[arg] is node:
                    patterns.pop(arg, None)
    except TooFull:
        return None
    return patterns.get(result, sparse.csr_array((result.size, n), dtype=bool))


def _keeps_places(node: Node, arg: Node) -> bool:
    """Whether each element of the node depends only on the argument's element at the same flat position."""
    return isinstance(node.op, (Elementwise, Reshape)) and arg.size == node.size


def _through(node: Node, i: int, pattern: sparse.csr_array, limit: float) -> sparse.csr_array:
    """The pattern of the node by way of argument i, given the pattern of that argument."""
    arg, unmasked = node.args[i], _unmasked_elements(node, i)
    if _keeps_places(node, arg) and unmasked is None:
        return pattern
    if isinstance(node.op, Index) and arg.ndim == node.ndim == len(node.op.slices) == 1:
        return pattern[node.op.slices[0]]
    if node.op.entry_count(node, i) > limit:
        raise TooFull
    entries = node.op.jacobian_entries(node, i)
    if entries is None:  # every element may depend on every element
        everything = incidence(np.zeros(arg.size, int), np.arange(arg.size), (1, arg.size))
        to_all = incidence(np.arange(node.size), np.zeros(node.size, int), (node.size, 1))
        # No entry of this product repeats, so a matrix that is too full to store shows before it is built.
        return bounded_product(to_all, everything @ pattern, max(limit / REPEATS, ALWAYS_SEARCHED))
    rows, columns, _ = entries
    if unmasked is not None:
        unmasked = np.broadcast_to(unmasked, node.shape).ravel()
        rows, columns = rows[unmasked], columns[unmasked]
    return bounded_product(incidence(rows, columns, (node.size, arg.size)), pattern, limit)


def _unmasked_elements(node: Node, i: int) -> Mask | None:
    """Where a constant mask lets argument i through; None for everywhere."""
    if node.op is WHERE and node.args[0].stage == CONSTANT:
        return (node.args[0].value != 0) == (i == 1)
    return support(node.args[1 - i]) if node.op is MULTIPLY else None
