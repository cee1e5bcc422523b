"""Rules for elementwise functions."""

from __future__ import annotations

import numpy as np

from trustopt._tracer.graph import elementwise as ew
from trustopt._tracer.graph.elementwise import WHERE, operand
from trustopt._tracer.graph.functions import FUNCTIONS, Builder, has_derivatives
from trustopt._tracer.graph.nodes import Graph, Node, Shape
from trustopt._tracer.values.contracts import Array, Value

from .registry import RULES, Operand, Rule, lowers


def _elementwise_rule(build: Builder, count: int) -> Rule:
    """Makes the rule for a function of `count` arguments. It declines where a derivative is lacking."""

    def rule(g: Graph, shape: Shape, *args: Value) -> Node | None:
        nodes = [operand(g, arg) for arg in args]
        is_covered = len(nodes) == count and has_derivatives(build, nodes)
        return ew.broadcast(g, build(g, *nodes), shape) if is_covered else None

    return rule


RULES.update({fun: _elementwise_rule(build, getattr(fun, "nin", 1)) for fun, build in FUNCTIONS.items()})


def elementwise(op: ew.Elementwise, *args: Value) -> Array:
    """Applies an operation of the graph. A stand-in dispatches this if no public function does the same."""
    return op.run(*args)


@lowers(elementwise)
def _elementwise(g: Graph, shape: Shape, op: ew.Elementwise, *args: Value) -> Node:
    return op(g, *[operand(g, arg) for arg in args])


@lowers(np.where)
def _where(g: Graph, shape: Shape, condition: Operand, a: Operand, b: Operand) -> Node:
    condition = condition if type(condition) is Node else g.constant(condition)
    return WHERE(g, ew.truth(g, condition), operand(g, a), operand(g, b))
