"""Finds where a recorded function rounds a number that depends on x, and goes on to compute with it.

The derivative of a staircase is 0 on each stair. If the stairs are fine, f has a slope that this misses.
"""

from __future__ import annotations

import numpy as np

from trustopt._tracer.graph.nodes import Node, Recording
from trustopt._tracer.graph.opaque import Call

_TO_DIGITS = frozenset({"round", "around"})
_TO_INTEGERS = frozenset({"floor", "ceil", "trunc", "rint", "fix", "int", "floor_divide", "floordiv", "cast"})
_ROUNDINGS = _TO_DIGITS | _TO_INTEGERS


def roundings(recording: Recording) -> list[Node]:
    """The roundings whose results reach the output as numbers, and not only by a comparison or an index."""
    found = [node for node in recording.nodes if not node.active and _rounds(node)]
    if not found:
        return []
    used_as_numbers = {recording.output}
    for node in reversed(recording.nodes):
        if node in used_as_numbers and node.real:
            used_as_numbers.update(node.args)
    return [node for node in found if node in used_as_numbers]


def rounds_finely(node: Node) -> bool:
    """Whether it rounds to two or more decimal places, which tidies a number and is not meant as a step."""
    op = node.op
    if not (isinstance(op, Call) and op.name in _TO_DIGITS):
        return False
    digits = op.constant_argument(1, "decimals", "ndigits")
    return isinstance(digits, int | np.integer) and bool(digits > 1)


def _rounds(node: Node) -> bool:
    return node.op.name in _ROUNDINGS and any(arg.active for arg in node.args)
