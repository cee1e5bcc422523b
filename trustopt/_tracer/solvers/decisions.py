"""The places where a callback chooses between formulas, and so may jump or have a kink."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from trustopt._tracer.graph import elementwise as ew
from trustopt._tracer.graph.linear import join, reshape
from trustopt._tracer.graph.nodes import Graph, Node, Passive, ancestors
from trustopt._tracer.graph.opaque import Call

_COMPARISONS = frozenset({np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal})
_ROUNDINGS = frozenset({"floor", "ceil", "trunc", "rint", "fix", "round", "around", "sign"})
_GREATER = Passive(np.greater, np.greater)
_WHOLE_PART = {np.remainder: ew.ZeroDerivative(np.floor), np.fmod: ew.ZeroDerivative(np.trunc)}


class Decisions:
    """Each decision has a *mode*, its outcome, and a *level*: a smooth function whose value decides it.

    For `a < b` the level is a − b, and for `floor(a)` it is a. A switch keeps its level as it moves.
    """

    def __init__(self, g: Graph, outputs: list[Node], guards: list[Node], variables: Sequence[Node]) -> None:
        self._g = g
        self.modes: list[Node] = []
        self._levels: list[Node | None] = []
        moving, can_move, can_tie = set(variables), list[bool](), list[bool]()
        for node in ancestors([*outputs, *guards]):
            depends = not moving.isdisjoint(node.args)
            if depends and node.op.differentiable:
                moving.add(node)
            if (node not in guards or isinstance(node.op, Call)) and (found := _decision(g, node)):
                mode, level, is_a_threshold = found
                self.modes.append(mode)
                self._levels.append(level)
                can_move.append(depends)
                can_tie.append(depends and is_a_threshold)
        sizes = [mode.size for mode in self.modes]
        self.can_move = np.repeat(np.array(can_move, bool), sizes)
        """For each element, whether the state or the parameters take part in the decision."""
        self.can_tie = np.repeat(np.array(can_tie, bool), sizes)
        """The same for those that are undecided where the level is 0."""
        self.has_level = np.repeat(np.array([level is not None for level in self._levels], bool), sizes)

    @cached_property
    def levels(self) -> Node:
        g = self._g
        parts = [
            reshape(g, ew.broadcast(g, level or g.number(1.0), mode.shape), (mode.size,))
            for mode, level in zip(self.modes, self._levels)
        ]
        return join(g, [g.constant(np.zeros(0)), *parts], 0, stacked=False)


def _decision(g: Graph, node: Node) -> tuple[Node, Node | None, bool] | None:
    """The mode, the level if there is one, and whether the mode changes only where the level is 0."""
    op, args = node.op, node.args
    varying = [arg for arg in args if arg.stage and arg.real]
    if not varying:
        return None
    if op in (ew.ABS, ew.SIGN, ew.MAXIMUM, ew.MINIMUM) or op.key in _COMPARISONS or op is ew.NONZERO:
        pair = tuple([ew.operand(g, arg) for arg in (*args, g.number(0.0))][:2])
        mode = g.apply(_GREATER, pair, node.shape, real=False) if node.real else node
        return mode, ew.SUBTRACT(g, *pair), True
    if op.run in _WHOLE_PART or op.run is np.floor_divide:
        ratio = ew.DIVIDE(g, *[ew.operand(g, arg) for arg in args])
        return _WHOLE_PART.get(op.run, _WHOLE_PART[np.remainder])(g, ratio), ratio, False
    name = getattr(op.fun if isinstance(op, Call) else op.run, "__name__", "")
    is_discrete = not node.real or name in _ROUNDINGS or any(arg.active for arg in varying)
    if op.differentiable or not is_discrete:
        return None
    return node, varying[0] if len(varying) == 1 and varying[0].shape == node.shape else None, False
