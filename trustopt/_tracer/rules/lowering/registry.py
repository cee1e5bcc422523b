"""The table of rules.

A rule gets the graph, the shape of the result, and the call's arguments, with nodes for the traced ones.
It declines a form that it does not cover by returning None, or by a signature that does not fit.
"""

from collections.abc import Callable, Hashable
from typing import TypeAlias, TypeVar

from trustopt._tracer.graph.nodes import Node
from trustopt._tracer.values.contracts import Array

Operand: TypeAlias = Array
"""An argument of a rule: a node if the user's argument was traced, and else that argument itself."""
Rule = Callable[..., Node | None]
R = TypeVar("R", bound=Rule)
RULES: dict[Hashable, Rule] = {}
"""By function. A primitive of autograd's counts as the function that it wraps."""


def lowers(*functions: Array) -> Callable[[R], R]:
    """Registers the decorated rule for these functions."""

    def register(rule: R) -> R:
        RULES.update(dict.fromkeys(functions, rule))
        return rule

    return register
