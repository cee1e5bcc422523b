"""A function whose Hessian lacks a fraction of another's downward curvature, and whose gradient is the same.

An elementwise operation on `a` adds w∘(δa)² to vᵀHv. Adding ½z∘(a − a₀)² to f, where a₀ is a's value at the
point and z = −fraction·min(w, 0), takes that fraction away wherever w is negative.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from trustopt._tracer.graph.elementwise import (
    ADD,
    MULTIPLY,
    ONE,
    SQUARE,
    SUBTRACT,
    ScaledNode,
    ZeroDerivative,
    broadcast,
)
from trustopt._tracer.graph.nodes import POINT, Graph, Node, Recording, Value
from trustopt._tracer.graph.reverse import pull_back
from trustopt._tracer.graph.scaled import as_full_node, as_node
from trustopt._tracer.graph.sums import total
from trustopt._tracer.replay.blocks import compiled
from trustopt._tracer.sparsity.curvature import downward_parts

_VALUE_AT_THE_POINT = ZeroDerivative(np.positive, name="value")


class DampedFunction:
    """A recorded function plus the terms ½z∘(a − a₀)², one for each operation that can curve downward.

    `cotangents` are those of the recording's nodes, and `kept` the nodes whose values a point keeps.
    """

    def __init__(
        self, recording: Recording, kept: Sequence[Node], cotangents: dict[Node, ScaledNode]
    ) -> None:
        self._recording, self._g = recording, recording.graph.branch()
        self._parts = downward_parts(self._g, cotangents)
        weights = [as_node(self._g, weight) for _, weight, _ in self._parts]
        self._weights = compiled(kept, weights)
        self.inputs = [self._g.input(weight.shape, POINT) for weight in weights]
        """The nodes of z."""

    def removed_curvatures(self, kept: Sequence[Value], fraction: float) -> list[Value] | None:
        """The values of z at a point; None if nothing curves downward there."""
        removed = [-fraction * np.minimum(weight, 0.0) for weight in self._weights(*kept)]
        return removed if 0 < sum(z.sum() for z in removed) < np.inf else None

    def gradient(self) -> tuple[Graph, Node]:
        """The function's gradient, on a graph of its own."""
        g, x, output = self._g.branch(), self._recording.x, self._recording.output
        for (a, _, shape), z in zip(self._parts, self.inputs):
            change = SUBTRACT(g, a, _VALUE_AT_THE_POINT(g, a))
            terms = broadcast(g, MULTIPLY(g, z, SQUARE(g, change)), shape)
            output = ADD(g, output, MULTIPLY(g, g.number(0.5), total(g, terms, tuple(range(len(shape))))))
        return g, as_full_node(g, pull_back(g, output, ONE, [x])[0], x.shape)
