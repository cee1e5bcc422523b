"""What each kind of solver provides: a watched plain call, its recording, and the derivatives of a batch."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from types import MethodType
from typing import Any, NamedTuple, Protocol

from trustopt._tracer.graph.nodes import Node
from trustopt._tracer.solvers.piecewise import Piecewise
from trustopt._tracer.solvers.traces import Array, Trace

EQUATION = "equation"
"""The role of the callback itself among the functions of a call."""


class Solution(Protocol):
    def values(self, part: Hashable, count: int) -> Array:
        """Some of the numbers that the solver returned. `count` is the length that the tape has for them."""


@dataclass(slots=True)
class Solved:
    """What one call of a solver did, within a plain call of the user's function."""

    result: Any
    """What it returned. The user's function gets copies of the arrays that a recording reads."""
    solution: Any = None
    """A `Solution`, or None if this use of the solver cannot be differentiated."""
    outcome: Hashable = None
    """All that the user's function might branch on. A tape holds only where this is as it was recorded."""
    failure: str = ""
    """Why the numbers are no solution, if they are not."""
    error: Exception | None = None
    """What it raised."""
    dense_output: object = None
    """A function in the result, from which more of the solution can be read later."""
    name: str = ""


class Reading(NamedTuple):
    """Numbers that a solver returned. While the function is recorded, `node` is an input in their place."""

    node: Node
    entry: int
    """The solver's place among those that the function calls."""
    part: Hashable


class Derivatives(Protocol):
    """Those of a batch at one x. The rows are the numbers of all its readings, in order."""

    jacobian: Array
    """Of each row, by the parameters of its own call."""
    errors: Array
    """An estimate of the exact solution less the solver's."""
    holds: bool
    """Whether the recorded equations are those that the solver was given."""
    ties: Array

    def curvature(self, weights: Array) -> Array:
        """For each call, the Hessian of weights · rows by its parameters."""


@dataclass(eq=False)
class Equation:
    """One call of a solver, as it was recorded."""

    rule: Callable[[Batch], Derivatives]
    entry: int
    functions: dict[Hashable, list[Trace]]
    """By role, the recorded branches of each function."""
    readings: list[Reading] = field(default_factory=list)
    is_relative: bool = False
    """Whether the recorded time counts from the start, or from the lower limit, since that depends on x."""


class Batch(NamedTuple):
    """Similar calls at one x."""

    equations: Sequence[Equation]
    log: Sequence[Solved]
    functions: Mapping[Hashable, Piecewise]

    @property
    def solutions(self) -> list[Any]:
        return [self.log[equation.entry].solution for equation in self.equations]


def by_name(solver: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of a call as keywords."""
    names = _parameter_names(solver.__func__)[1:] if type(solver) is MethodType else _parameter_names(solver)
    return dict(zip(names, args), **kwargs)


def callback_name(solver: Callable[..., Any]) -> str:
    return _parameter_names(solver)[0]


@cache
def _parameter_names(solver: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(solver).parameters)
