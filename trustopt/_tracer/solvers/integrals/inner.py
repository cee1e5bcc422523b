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
from trustopt._tracer.graph.linear import reshape
from trustopt._tracer.graph.nodes import Graph, Node, ancestors
from trustopt._tracer.graph.sums import total
from trustopt._tracer.solvers.function import CHECKED
from trustopt._tracer.solvers.recording import SolverRecording
from trustopt._tracer.solvers.traces import Array
from trustopt._tracer.values.proxies import plain
from trustopt._tracer.values.traced import Traced

NODES_PER_PANEL = 48
PANELS, PANELS_AT_A_ROOT = 3, 24
"""A root's equation is needed at one point only, so it can afford more."""
TOLERANCE = 1e-5
"""For each panel's last two Legendre coefficients, beside the integrand. The error is about its square."""
LARGEST_EXPONENT = 300.0
"""Far in a tail, 1 / (1 + exp(t)) would overflow and have slopes that are NaN. So t is held to this."""
_CAPPED = ew.Elementwise(lambda a: np.minimum(a, LARGEST_EXPONENT), lambda *_: ew.ONE)


def inner_integral(recording: SolverRecording, fun: Callable[[Any], Any], a: Any, b: Any) -> Any:
    """The traced integral of `fun` from a to b."""
    recorder, g = recording.recorder, recording.recorder.graph
    infinite_limits = math.isinf(plain(a)) + math.isinf(plain(b))
    positions, weights = _rule(infinite_limits, PANELS_AT_A_ROOT if recording.is_at_a_root else PANELS)
    earlier_guards = len(recorder.guards)
    s = recording.tracer.placeholder(("position", infinite_limits), positions[positions.size // 3], False)
    if not infinite_limits:
        term = fun(a + (b - a) * s) * (b - a)
    elif math.isinf(plain(b)):
        sign = math.copysign(1.0, plain(b))
        term = sign * fun(s if infinite_limits == 2 else a + sign * s)
    else:
        sign = math.copysign(1.0, plain(a))
        term = -sign * fun(b + sign * s)
    node = term.node if isinstance(term, Traced) else g.number(term)
    guards = [*recorder.guards][earlier_guards:]
    nodes = _depending_on(s.node, [node, *guards])
    if not (node.size == 1 and node.real and all(map(_is_a_formula, nodes))):
        recorder.refuse("an integral within a callback of its solver is not one formula in single numbers")
    terms, uncapped = [
        ew.MULTIPLY(g, _at_all(g, nodes, s.node, positions, caps).get(node, node), g.constant(weights))
        for caps in (True, False)
    ]
    integral = _checked_sum(g, terms, uncapped)
    return recorder.wrap(np.float64(recording.value_of(integral)), integral)


def _depending_on(s: Node, outputs: list[Node]) -> list[Node]:
    found = {s: None}
    for node in ancestors(outputs):
        if not found.keys().isdisjoint(node.args):
            found[node] = None
    return [*found][1:]


def _is_a_formula(node: Node) -> bool:
    is_elementwise = isinstance(node.op, ew.Elementwise) and not isinstance(node.op, ew.Broadcast)
    return is_elementwise and node.op.differentiable and node.shape in ((), (1,))


def _at_all(g: Graph, nodes: list[Node], s: Node, positions: Array, caps_exponents: bool) -> dict[Node, Node]:
    """For s and each of the nodes, the vector of its values at all the positions."""
    vectors = {s: g.constant(positions)}
    for node in nodes:
        args = tuple([vectors.get(arg, arg) for arg in node.args])
        if caps_exponents and node.op in (ew.EXP, ew.EXPM1):
            args = (_CAPPED(g, *args),)
        vectors[node] = g.apply(node.op, args, positions.shape)
    return vectors


def _checked_sum(g: Graph, terms: Node, uncapped: Node) -> Node:
    """The rule's sum. Its replay gives up where the terms are too rough, or the cap on exponents matters."""
    _, weights, to_coefficients = _gauss()
    by_panel = reshape(g, terms, (terms.size // NODES_PER_PANEL, NODES_PER_PANEL))
    integral = total(g, terms, (0,))

    def panel_sums(factors: Array, node: Node) -> Node:
        return total(g, ew.MULTIPLY(g, g.constant(factors), node), (1,))

    last = [panel_sums(row, by_panel) for row in to_coefficients[-2:]]
    squared_error = total(g, ew.ADD(g, *[ew.SQUARE(g, coefficients) for coefficients in last]), (0,))
    squared_limit = total(g, panel_sums(2 * TOLERANCE**2 / weights, ew.SQUARE(g, by_panel)), (0,))
    squared_change = ew.SQUARE(g, ew.SUBTRACT(g, integral, total(g, uncapped, (0,))))
    return CHECKED(g, CHECKED(g, integral, squared_error, squared_limit), squared_change, squared_limit)


@cache
def _gauss() -> tuple[Array, Array, Array]:
    """The nodes and weights on (−1, 1), and the matrix from the weighted values to Legendre coefficients."""
    (nodes, weights), degrees = legendre.leggauss(NODES_PER_PANEL), np.arange(NODES_PER_PANEL)
    return nodes, weights, (legendre.legvander(nodes, degrees[-1]) * (2 * degrees + 1)).T


@cache
def _rule(infinite_limits: int, panels: int) -> tuple[Array, Array]:
    """The nodes and weights on (0, 1), on (0, ∞) or on the whole line.

    The nodes crowd towards a finite limit, which removes a singularity like √t there.
    """
    nodes, weights, _ = _gauss()
    u = (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() / panels
    v, du = 2 * u - 1, np.tile(weights, panels) / (2 * panels)
    if infinite_limits == 2:
        return v / (1 - v**2), 2 * du * (1 + v**2) / (1 - v**2) ** 2
    if infinite_limits == 1:
        return u**2 / (1 - u), du * u * (2 - u) / (1 - u) ** 2
    return u**2 * (3 - 2 * u), du * 6 * u * (1 - u)
