"""Finds where a recorded function rounds a number that depends on x, and goes on to compute with it.

The slope of a staircase is 0 on each stair. If the stairs are fine, that is not the slope that f shows.
"""

from __future__ import annotations

import numpy as np

from trustopt._tracer.graph.nodes import Node, Recording
from trustopt._tracer.graph.opaque import Call

_TO_DIGITS = frozenset({"round", "around"})
_TO_INTEGERS = frozenset({"floor", "ceil", "trunc", "rint", "fix", "int", "floor_divide", "floordiv"})


def roundings(recording: Recording) -> list[Node]:
    """Those whose results reach the output as numbers, and not only through a comparison or an index."""
    found = [node for node in recording.nodes if not node.active and _rounds(node)]
    if not found:
        return []
    used = {recording.output}
    for node in reversed(recording.nodes):
        if node in used and node.real:
            used.update(node.args)
    return [node for node in found if node in used]


def rounds_finely(node: Node) -> bool:
    """Whether it rounds to two or more decimal places, which tidies a number and is not meant as a step."""
    op = node.op
    if not (isinstance(op, Call) and _name(node) in _TO_DIGITS):
        return False
    digits = op.constant_argument(1, "decimals", "ndigits")
    return isinstance(digits, int | np.integer) and bool(digits > 1)


def _name(node: Node) -> str:
    op = node.op
    return getattr(op.fun if isinstance(op, Call) else op.key, "__name__", "")


def _rounds(node: Node) -> bool:
    key = node.op.key
    is_cast = isinstance(key, tuple) and key[0] == "cast"
    if not (is_cast or _name(node) in _TO_DIGITS or _name(node) in _TO_INTEGERS):
        return False
    return any(arg.active for arg in node.args)
