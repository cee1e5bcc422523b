"""The places where a recorded function chooses by x: its comparisons, and the kinks of abs, max and min."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from trustopt._tracer.graph import elementwise as ew
from trustopt._tracer.graph.nodes import CONSTANT, Array, Graph, Kind, Node, Passive, Shape, ancestors
from trustopt._tracer.graph.sums import total

LONGEST_COUNTED = 2**16
"""The ties of a longer array are counted by a sum of floats, which can run in blocks of rows."""

_INEQUALITIES = frozenset({"less", "less_equal", "greater", "greater_equal"})
_COMPARISONS = _INEQUALITIES | {"equal", "not_equal", "nonzero"}
_PREDICATES = frozenset({"isclose", "allclose", "array_equal", "any", "all", "count_nonzero", "isnan"})
_KINKS_AT_ZERO = frozenset({ew.ABS, ew.SIGN})
_KINKS_BETWEEN_TWO = frozenset({ew.MAXIMUM, ew.MINIMUM})
_KINKS = _KINKS_AT_ZERO | _KINKS_BETWEEN_TWO

_IS_TIED = Passive(operator.eq)
_COUNT_TIED = Passive(lambda a, b: np.count_nonzero(a == b), name="count_tied")
_ONE_IF_TIED = ew.ZeroDerivative(lambda a, b: (a == b).astype(float), name="one_if_tied")
_SIDE = Passive(lambda a, b: np.sign(a - b), name="side")


class Extreme(Passive):
    """The maximum or the minimum along some axes, which stay as axes of length 1."""

    def __init__(self, reduction: np.ufunc, axes: Shape) -> None:
        def extreme(values: Array) -> Array:
            return reduction.reduce(values, axes, keepdims=True)

        super().__init__(extreme, (reduction, axes))
        self.reduction, self.axes = reduction, axes


class TieWeights(Passive):
    """The derivative of an `Extreme`, from the array and its extremes: k elements that tie get 1/k each."""

    def __init__(self, axes: Shape) -> None:
        def tie_weights(values: Array, extremes: Array) -> Array:
            tied = values == extremes
            return tied / tied.sum(axes, keepdims=True)

        super().__init__(tie_weights, ("tie weights", axes))
        self.axes = axes


class Decisions(NamedTuple):
    """The decisions among some nodes."""

    conditions: list[Node]
    """Nodes whose values say which branch is taken."""
    comparisons: list[Sequence[Node]]
    """The two operands of each condition that can tie."""
    kinks: list[Sequence[Node]]
    """The two operands at whose equality there is a kink."""

    @classmethod
    def among(cls, g: Graph, nodes: Sequence[Node]) -> Decisions:
        found = cls([], [], [])
        for node in nodes:
            op, args = node.op, node.args
            is_smooth = node.active and op not in _KINKS
            if is_smooth or not any(arg.active for arg in args):
                continue
            if op in _KINKS_AT_ZERO:
                found.kinks.append((args[0], g.number(0.0)))
            elif op in _KINKS_BETWEEN_TWO or isinstance(op, TieWeights):
                found.kinks.append(args)
            elif op.kind is Kind.ELEMENTWISE and op.name in _COMPARISONS:
                found.conditions.append(node)
                found.comparisons.append(args if len(args) == 2 else (args[0], g.number(0.0)))
            elif op.name in _PREDICATES:
                found.conditions.append(node)
        return found

    def may_isolate_a_point(self, least_width: float) -> bool:
        """Whether a branch might hold at one point, or nearly so, and on neither side of it.

        That cannot be for an inequality between affine functions, nor for `abs(a) < c` with c of some width.
        """

        def is_wide(a: Node, b: Node) -> bool:
            return a.op is ew.ABS and b.stage == CONSTANT and bool(np.all(b.value >= least_width))

        def is_harmless(node: Node) -> bool:
            if node.op.name not in _INEQUALITIES:
                return node.op.name == "isnan"  # Mostly it only finds the gaps in the data.
            is_affine = all(step.active and step.is_linear() for step in ancestors(node.args))
            return is_affine or is_wide(*node.args) or is_wide(*node.args[::-1])

        return not all(map(is_harmless, self.conditions))

    def tie_counts(self, g: Graph) -> list[Node]:
        """For each comparison and kink, a node that counts the elements that tie."""
        return [_tie_count(g, a, b) for a, b in (*self.comparisons, *self.kinks)]

    def sides(self, g: Graph) -> list[Node]:
        """For each kink, a node that is −1 or 1 on either side of it, and 0 on it."""
        return [g.apply(_SIDE, (a, b), (), real=False) for a, b in self.kinks]


def _tie_count(g: Graph, a: Node, b: Node) -> Node:
    if max(a.size, b.size) <= LONGEST_COUNTED or not (a.real and b.real):
        return g.apply(_COUNT_TIED if a.shape or b.shape else _IS_TIED, (a, b), (), real=False)
    tied = _ONE_IF_TIED(g, a, b)
    return total(g, tied, tuple(range(tied.ndim)))
