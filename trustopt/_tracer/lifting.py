"""Rewrites recorded functions without their kinks, by a new variable for each value of abs, max and min.

    |u|  becomes  t,  with the gaps t − u ≥ 0 and t + u ≥ 0.

That is the epigraph form (Boyd and Vandenberghe, "Convex Optimization", 2004, section 4.1.3). It is smooth,
and equals the original wherever one gap of each t is 0.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from trustopt._core import Matrix, Vector
from trustopt._tracer.audit import replayed
from trustopt._tracer.graph import elementwise as ew
from trustopt._tracer.graph.decisions import Extreme
from trustopt._tracer.graph.linear import Reshape, index, join, reshape
from trustopt._tracer.graph.nodes import CONSTANT, Graph, Node, Recording
from trustopt._tracer.limits import LocalDerivatives
from trustopt._tracer.process import quietly
from trustopt._tracer.replay.assembly import Assembler
from trustopt._tracer.replay.program import Program
from trustopt._tracer.replay.replay import ArrayTape

LARGEST_KINK = 50_000
"""Each element adds a variable and two rows. So a longer array, as of many residuals, stays as it is."""


def _is_kink(node: Node) -> bool:
    return node.active and (node.op in (ew.ABS, ew.MAXIMUM, ew.MINIMUM) or _extreme_of(node) is not None)


def _extreme_of(node: Node) -> Node | None:
    """If the node is the result of `np.max` or `np.min`, the one that does the reduction."""
    if node.op is not ew.STRAIGHT_THROUGH:
        return None
    value = node.args[0].args[0] if isinstance(node.args[0].op, Reshape) else node.args[0]
    return value if isinstance(value.op, Extreme) else None


def _gaps(g: Graph, kink: Node, nodes: dict[Node, Node]) -> list[Node]:
    """By how much the kink's value lies beyond each candidate for it. `nodes` has their counterparts on g."""
    value, is_least = nodes[kink], kink.op is ew.MINIMUM
    candidates = [nodes[arg] for arg in kink.args]
    if kink.op is ew.ABS:
        candidates.append(ew.NEGATIVE(g, candidates[0]))
    elif extreme := _extreme_of(kink):
        assert isinstance(extreme.op, Extreme)
        value, is_least = reshape(g, value, extreme.shape), extreme.op.reduction is np.minimum
        candidates = [nodes[extreme.args[0]]]
    gaps = [ew.SUBTRACT(g, *((one, value) if is_least else (value, one))) for one in candidates]
    return [_flat(g, gap) for gap in gaps]


def _flat(g: Graph, node: Node) -> Node:
    return reshape(g, node, (node.size,))


@quietly
def crossed_kinks(recording: Recording, points: Sequence[Vector]) -> list[Node]:
    """The nodes of abs, max and min that do not choose alike at all the points."""
    if recording.solver_errors:  # The inputs of its graph come from watching a plain call.
        return []
    kinks = [node for node in recording.nodes if _is_kink(node) and node.size <= LARGEST_KINK]
    if not kinks:
        return []
    g, same = recording.graph.branch(), {one: one for node in recording.nodes for one in (node, *node.args)}
    gaps = Program([recording.x], [join(g, _gaps(g, kink, same), 0, stacked=False) for kink in kinks])
    choices = [[(gap == 0).tobytes() for gap in gaps(x)] for x in points]
    return [kink for kink, *of_kink in zip(kinks, *choices) if len(set(of_kink)) > 1]


class LiftedPoint(NamedTuple):
    """The values and the derivatives of a `Lifted` function at one point."""

    derivatives: LocalDerivatives

    @property
    def values(self) -> Vector:
        return self.derivatives.point.value

    @quietly
    def jacobian(self) -> Matrix:
        return self.derivatives.matrix()

    @quietly
    def curvature(self, weights: Vector) -> Matrix:
        """The Hessian of weightsᵀvalues."""
        return self.derivatives.weighted(weights).matrix()


class Lifted:
    """One function of x and then all the t. It gives the values of each recording, and then the gaps."""

    def __init__(self, functions: Sequence[tuple[Recording, list[Node]]]) -> None:
        """Each recording comes with the kinks that are to go."""
        g, n = Graph(), functions[0][0].x.size
        self._at_kinks = [Program([recording.x], kinks) for recording, kinks in functions]
        variables = g.variables((n + sum(kink.size for _, kinks in functions for kink in kinks),))
        outputs, gaps, guards, used = [], [], [], n
        for recording, kinks in functions:
            nodes, replaced = {recording.x: index(g, variables, (slice(0, n),))}, set(kinks)
            for node in recording.nodes:
                nodes |= {arg: _copy_of_constant(g, arg) for arg in node.args if arg not in nodes}
                if node in replaced:
                    nodes[node] = reshape(
                        g, index(g, variables, (slice(used, used + node.size),)), node.shape
                    )
                    gaps += _gaps(g, node, nodes)
                    used += node.size
                else:
                    nodes[node] = g.apply(
                        node.op, tuple(nodes[arg] for arg in node.args), node.shape, node.real
                    )
            outputs.append(_flat(g, nodes[recording.output]))
            guards += [nodes[guard] for guard in recording.guards]
        self.gaps = sum(gap.size for gap in gaps)
        """Their number."""
        whole = Recording(g, variables, join(g, [*outputs, *gaps], 0, stacked=False), guards, extended=True)
        self._tape = ArrayTape(whole, scalar=False)
        self._assembler = Assembler(self._tape, symmetric=False)

    @quietly
    def variables(self, x: Vector) -> Vector:
        """x, and the t with which the functions keep their values."""
        return np.concatenate(
            [x, *(value for at_kinks in self._at_kinks for value in at_kinks(x))], axis=None
        )

    @quietly
    def at(self, variables: Vector) -> LiftedPoint | None:
        """None where a function would take another branch than it did when it was recorded."""
        point = replayed(self._tape, variables)
        return None if point is None else LiftedPoint(LocalDerivatives(point, self._assembler))


def _copy_of_constant(g: Graph, constant: Node) -> Node:
    copy = g.input(constant.shape, CONSTANT, real=constant.real)
    copy.value = constant.value
    return copy
