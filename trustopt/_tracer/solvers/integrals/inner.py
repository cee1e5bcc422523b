"""An integral within the callback of another solver, written as one Gauss rule in that callback's formula.

The outer solver's rule needs the callback at points of its own choice, where SciPy has computed no integral.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from trustopt._tracer.graph import elementwise as ew
from trustopt._tracer.graph.nodes import Graph, Node, ancestors
from trustopt._tracer.graph.sums import total
from trustopt._tracer.solvers.function import CHECKED
from trustopt._tracer.solvers.recording import SolverRecording
from trustopt._tracer.solvers.traces import Array
from trustopt._tracer.values.proxies import plain
from trustopt._tracer.values.traced import Traced

NODE_COUNT = 96
"""Enough for a peak that is a thirtieth as wide as the range."""
TOLERANCE = 1e-5
"""For the last two Legendre coefficients, beside the integrand. The rule's error is about its square."""


def inner_integral(recording: SolverRecording, fun: Callable[[Any], Any], a: Any, b: Any) -> Any:
    """The traced integral of `fun` from a to b."""
    recorder, g = recording.recorder, recording.recorder.graph
    infinite_limits = math.isinf(plain(a)) + math.isinf(plain(b))
    positions, weights = _rule(infinite_limits)
    earlier_guards = len(recorder.guards)
    s = recording.tracer.placeholder(("position", infinite_limits), positions[NODE_COUNT // 3], False)
    if not infinite_limits:
        term = fun(a + (b - a) * s) * (b - a)
    elif math.isinf(plain(b)):
        sign = math.copysign(1.0, plain(b))
        term = sign * fun(s if infinite_limits == 2 else a + sign * s)
    else:
        sign = math.copysign(1.0, plain(a))
        term = -sign * fun(b + sign * s)
    node, guards = (
        term.node if isinstance(term, Traced) else g.number(term),
        [*recorder.guards][earlier_guards:],
    )
    copies = _at_all_positions(g, [node, *guards], s.node, positions)
    if copies is None or not copies.keys().isdisjoint(guards) or node.size != 1 or not node.real:
        recorder.refuse("an integral within a callback of its solver is not one formula in single numbers")
    integral = _checked_sum(g, ew.MULTIPLY(g, copies.get(node, node), g.constant(weights)))
    return recorder.wrap(np.float64(recording.value_of(integral)), integral)


def _at_all_positions(g: Graph, outputs: list[Node], s: Node, positions: Array) -> dict[Node, Node] | None:
    """A vector for each node that depends on the number s. None unless all their operations allow that."""
    copies = {s: g.constant(positions)}
    for node in ancestors(outputs):
        if not copies.keys().isdisjoint(node.args):
            op = node.op
            is_a_formula = isinstance(op, ew.Elementwise) and not isinstance(op, ew.Broadcast)
            if not (is_a_formula and op.differentiable and node.shape in ((), (1,))):
                return None
            copies[node] = g.apply(op, tuple([copies.get(arg, arg) for arg in node.args]), positions.shape)
    return copies


def _checked_sum(g: Graph, terms: Node) -> Node:
    """The Gauss rule's sum. Its replay gives up wherever the terms are too rough for the rule."""
    nodes, weights = _gauss()
    degrees = np.array([NODE_COUNT - 2, NODE_COUNT - 1])
    to_coefficients = (legendre.legvander(nodes, NODE_COUNT - 1)[:, degrees] * (2 * degrees + 1)).T

    def weighted_sum(factors: Array, node: Node) -> Node:
        return total(g, ew.MULTIPLY(g, g.constant(factors), node), (0,))

    squared_error = ew.ADD(g, *[ew.SQUARE(g, weighted_sum(row, terms)) for row in to_coefficients])
    squared_limit = weighted_sum(2 * TOLERANCE**2 / weights, ew.SQUARE(g, terms))
    return CHECKED(g, total(g, terms, (0,)), squared_error, squared_limit)


@cache
def _gauss() -> tuple[Array, Array]:
    return legendre.leggauss(NODE_COUNT)


def _rule(infinite_limits: int) -> tuple[Array, Array]:
    """The nodes and weights on (0, 1), on (0, ∞) or on the whole line.

    The nodes crowd towards a finite limit, which removes a singularity like √t there.
    """
    v, weights = _gauss()
    if infinite_limits == 2:
        return v / (1 - v**2), weights * (1 + v**2) / (1 - v**2) ** 2
    u = (v + 1) / 2
    if infinite_limits == 1:
        return u**2 / (1 - u), weights / 2 * u * (2 - u) / (1 - u) ** 2
    return u**2 * (3 - 2 * u), weights * 3 * u * (1 - u)
