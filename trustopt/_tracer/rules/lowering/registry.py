"""The table of rules.

A rule gets the graph, the shape of the result, and the call's arguments, with nodes for the traced ones.
It declines a form that it does not cover by returning None, or by a signature that does not fit.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from trustopt._tracer.graph.nodes import Node

Rule = Callable[..., Node | None]
R = TypeVar("R", bound=Rule)
RULES: dict[Any, Rule] = {}
"""By function. A primitive of autograd's counts as the function that it wraps."""


def lowers(*functions: Any) -> Callable[[R], R]:
    def register(rule: R) -> R:
        RULES.update(dict.fromkeys(functions, rule))
        return rule

    return register
