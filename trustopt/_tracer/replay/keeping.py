"""Which intermediate values a point keeps for its second derivatives. The others are computed again."""

from __future__ import annotations

from trustopt._tracer.graph import elementwise as ew
from trustopt._tracer.graph.matrices import MATMUL
from trustopt._tracer.graph.nodes import Kind, Node, ancestors
from trustopt._tracer.replay.blocks import long_axis

ALWAYS_KEPT = 16_000
"""Up to this many elements in all, a point keeps every value, since they fit in the cache."""
KEPT_ELEMENTS = 4_000_000
"""Beyond this many elements (32 MB), a point keeps none."""

WIDE = 16
"""A product with data is kept if those are this many times as large as the result."""

_ARITHMETIC = frozenset({ew.ADD, ew.SUBTRACT, ew.NEGATIVE, ew.MULTIPLY, ew.SQUARE})
_QUICK = frozenset(
    {ew.DIVIDE, ew.RECIPROCAL, ew.SQRT, ew.ABS, ew.MAXIMUM, ew.MINIMUM, ew.WHERE, ew.STRAIGHT_THROUGH}
)


def worth_keeping(nodes: list[Node], differentiated: Node) -> list[Node]:
    """The nodes whose values a point should keep, for the derivatives of `differentiated`.

    Of large arrays, those are the ones that are expensive, or that a derivative rule may read. A value
    that is not kept is overwritten by the next, so that the work stays in the cache.
    """
    elements = sum([node.size for node in nodes])
    if long_axis(nodes):  # Blocks of rows redo arithmetic in the cache, sooner than memory could supply it.
        slow = [node for node in ancestors([differentiated]) if _is_slow(node)]
        return slow if sum([node.size for node in slow]) <= KEPT_ELEMENTS else []
    if elements > KEPT_ELEMENTS:
        return []
    if elements <= ALWAYS_KEPT:
        return nodes
    # A view shares its argument's memory, so the argument is alive whether or not a rule reads it.
    readers = [node for node in nodes if not (node.op.fresh and node.has_constant_jacobian())]
    read = {arg for node in readers for arg in node.args}
    return [node for node in nodes if node in read or not _is_cheap(node)]


def _is_slow(node: Node) -> bool:
    """Whether the node is an exponential, a logarithm, a product with wide data or the like."""
    op = node.op
    if op is MATMUL:
        return node.args[0].size >= WIDE * node.size
    is_a_function = isinstance(op, ew.Elementwise) and not isinstance(op, ew.Broadcast) and node.active
    return is_a_function and op not in _ARITHMETIC and op not in _QUICK


def _is_cheap(node: Node) -> bool:
    return node.op in _ARITHMETIC or node.op.kind is Kind.PLACEMENT
