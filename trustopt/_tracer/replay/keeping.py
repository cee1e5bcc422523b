"""Which intermediate values a point keeps for its second derivatives. The others are computed again."""

from __future__ import annotations

from trustopt._tracer.graph.elementwise import ADD, MULTIPLY, NEGATIVE, SQUARE, SUBTRACT
from trustopt._tracer.graph.nodes import Kind, Node
from trustopt._tracer.replay.blocks import long_axis

ALWAYS_KEPT = 16_000
"""Up to this many elements in all, a point keeps every value, since they fit in the cache."""
KEPT_ELEMENTS = 4_000_000
"""Beyond this many elements (32 MB), a point keeps none."""

_ARITHMETIC = frozenset({ADD, SUBTRACT, NEGATIVE, MULTIPLY, SQUARE})


def worth_keeping(nodes: list[Node]) -> list[Node]:
    """The nodes whose values a point should keep.

    Of large arrays, those are the ones that are expensive, or that a derivative rule may read. A value
    that is not kept is overwritten by the next, so that the work stays in the cache.
    """
    elements = sum([node.size for node in nodes])
    if elements > KEPT_ELEMENTS or long_axis(nodes):
        return []
    if elements <= ALWAYS_KEPT:
        return nodes
    # A view shares its argument's memory, so the argument is alive whether or not a rule reads it.
    readers = [node for node in nodes if not (node.op.fresh and node.has_constant_jacobian())]
    read = {arg for node in readers for arg in node.args}
    return [node for node in nodes if node in read or not _is_cheap(node)]


def _is_cheap(node: Node) -> bool:
    return node.op in _ARITHMETIC or node.op.kind is Kind.PLACEMENT
