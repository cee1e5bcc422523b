"""Rules for elementwise functions."""

from __future__ import annotations

from typing import Any

import numpy as np

from trustopt._tracer.graph import elementwise as ew
from trustopt._tracer.graph.elementwise import WHERE, operand
from trustopt._tracer.graph.functions import FUNCTIONS, Builder, has_derivatives
from trustopt._tracer.graph.nodes import Graph, Node, Shape

from .registry import RULES, Rule, lowers


def _rule(build: Builder, count: int) -> Rule:
    def rule(g: Graph, shape: Shape, *args: Any) -> Node | None:
        nodes = [operand(g, arg) for arg in args]
        is_covered = len(nodes) == count and has_derivatives(build, nodes)
        return ew.broadcast(g, build(g, *nodes), shape) if is_covered else None

    return rule


RULES.update({fun: _rule(build, getattr(fun, "nin", 1)) for fun, build in FUNCTIONS.items()})


def elementwise(op: ew.Elementwise, *args: Any) -> Any:
    """Lets a stand-in apply an operation that no public function stands for."""
    return op.run(*args)


RULES[elementwise] = lambda g, shape, op, *args: op(g, *[operand(g, arg) for arg in args])


@lowers(np.where)
def _where(g: Graph, shape: Shape, condition: Any, a: Any, b: Any) -> Node:
    condition = condition if type(condition) is Node else g.constant(condition)
    return WHERE(g, ew.truth(g, condition), operand(g, a), operand(g, b))
