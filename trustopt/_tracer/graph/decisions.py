"""The places where a recorded function chooses by x: its comparisons, and the kinks of abs, max and min."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from trustopt._tracer.graph import elementwise as ew
from trustopt._tracer.graph.nodes import Graph, Node, Passive
from trustopt._tracer.graph.opaque import Call
from trustopt._tracer.graph.sums import total

LONG = 2**16
"""The ties of a longer array are counted by a sum, which can run in blocks of rows."""

_COMPARISONS = frozenset({np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal})
_KINKS_AT_ZERO = frozenset({ew.ABS, ew.SIGN})
_KINKS_BETWEEN_TWO = frozenset({ew.MAXIMUM, ew.MINIMUM})
_PREDICATES = frozenset({"isclose", "allclose", "array_equal", "any", "all", "count_nonzero"})

_IS_TIED = Passive(operator.eq)
_COUNT_TIED = Passive(lambda a, b: np.count_nonzero(a == b))
_ONE_IF_TIED = ew.ZeroDerivative(lambda a, b: (a == b).astype(float))
_SIDE = Passive(lambda a, b: np.sign(a - b))


class TieWeights(Passive):
    """From an array and its extremes along some axes, each element's share in the derivative of those."""

    def __init__(self, axes: tuple[int, ...]) -> None:
        def shares(values: np.ndarray, best: np.ndarray) -> np.ndarray:
            tied = values == best
            return tied / tied.sum(axes, keepdims=True)

        super().__init__(shares, ("shares", axes))


class Decisions(NamedTuple):
    conditions: list[Node]
    """Nodes whose values say which branch is taken."""
    comparisons: list[Sequence[Node]]
    """The two operands of each question that can tie."""
    kinks: list[Sequence[Node]]
    """The two operands at whose equality there is a kink."""

    @classmethod
    def among(cls, g: Graph, nodes: Sequence[Node]) -> Decisions:
        found = cls([], [], [])
        for node in nodes:
            op, args = node.op, node.args
            if node.active and op not in _KINKS_AT_ZERO and op not in _KINKS_BETWEEN_TWO:
                continue
            if not any(arg.active for arg in args):
                continue
            if op in _KINKS_AT_ZERO:
                found.kinks.append((args[0], g.number(0.0)))
            elif op in _KINKS_BETWEEN_TWO or isinstance(op, TieWeights):
                found.kinks.append(args)
            elif op.key in _COMPARISONS or op is ew.NONZERO:
                found.conditions.append(node)
                found.comparisons.append((*args, g.number(0.0))[:2])
            elif isinstance(op, Call) and getattr(op.fun, "__name__", "") in _PREDICATES:
                found.conditions.append(node)
        return found

    def tie_counts(self, g: Graph) -> list[Node]:
        """For each comparison and kink, a node that counts the elements that tie."""
        return [_tie_count(g, a, b) for a, b in (*self.comparisons, *self.kinks)]

    def sides(self, g: Graph) -> list[Node]:
        """For each kink, a node that is −1 or 1 on either side of it, and 0 on it."""
        return [g.apply(_SIDE, (a, b), (), real=False) for a, b in self.kinks]


def _tie_count(g: Graph, a: Node, b: Node) -> Node:
    if max(a.size, b.size) <= LONG or not (a.real and b.real):
        return g.apply(_COUNT_TIED if a.shape or b.shape else _IS_TIED, (a, b), (), real=False)
    tied = _ONE_IF_TIED(g, a, b)
    return total(g, tied, tuple(range(tied.ndim)))
