"""Which intermediate values a point keeps for its second derivatives. The others are computed again."""

from __future__ import annotations

from trustopt._tracer.graph.elementwise import ADD, MULTIPLY, NEGATIVE, SQUARE, SUBTRACT
from trustopt._tracer.graph.linear import Accumulate, Join, Scatter
from trustopt._tracer.graph.nodes import CONSTANT, Node
from trustopt._tracer.graph.sums import Sum
from trustopt._tracer.replay.blocks import long_axis

KEPT_ELEMENTS = 4_000_000
"""Beyond this many elements, a point keeps none."""
FREED_AT_ONCE = 16_000
"""Freeing this many elements makes glibc return their pages to the system, at its first settings."""


def worth_keeping(nodes: list[Node]) -> list[Node]:
    """All of a few elements. Of many, those that are dear, or that a derivative may read.

    A value that is not kept is overwritten by the next, so that the work stays in the cache.
    """
    elements = sum([node.size for node in nodes])
    if elements > KEPT_ELEMENTS or long_axis(nodes):
        return []
    if elements <= FREED_AT_ONCE:
        return nodes
    read = {arg for node in nodes if not _has_constant_slopes(node) for arg in node.args}
    return [node for node in nodes if node in read or not _is_cheap(node)]


def _has_constant_slopes(node: Node) -> bool:
    if node.op is MULTIPLY:
        return CONSTANT in (node.args[0].stage, node.args[1].stage)
    return node.op in (ADD, SUBTRACT, NEGATIVE) or isinstance(node.op, (Sum, Scatter, Join, Accumulate))


def _is_cheap(node: Node) -> bool:
    return node.op in (ADD, SUBTRACT, NEGATIVE, MULTIPLY, SQUARE) or isinstance(node.op, (Scatter, Join))
