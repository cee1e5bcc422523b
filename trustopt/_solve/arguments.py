"""The types of the arguments that the entry points take, before they are checked."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

from scipy.optimize import Bounds, HessianUpdateStrategy, LinearConstraint, NonlinearConstraint

from trustopt._core import StepSolver
from trustopt._objectives.function import UserCallable

Callback: TypeAlias = Callable[..., object]
Jac: TypeAlias = UserCallable | str | bool | None
"""A function, a scheme of differences, or True if `fun` returns its gradient too."""
Hess: TypeAlias = UserCallable | str | HessianUpdateStrategy | None
"""A function, a scheme of differences, or a quasi-Newton update."""
Method: TypeAlias = str | StepSolver | UserCallable | None
"""A name, a step solver, or a custom method in SciPy's style."""
BoundsLike: TypeAlias = Bounds | Iterable[object] | None
"""A `Bounds`, pairs, two sides, or a dict by name. bounds.py reads them all."""
Constraint: TypeAlias = dict[str, Any] | LinearConstraint | NonlinearConstraint
Constraints: TypeAlias = Constraint | Iterable[Constraint] | None
Keywords: TypeAlias = Mapping[str, Any]
"""Options or keyword arguments, as the user wrote them."""
WorkersLike: TypeAlias = int | Callable[..., Iterable[object]] | None
"""A number of processes, or a function like `map`."""


def listed(constraints: Constraints) -> list[Constraint]:
    """One constraint, none, or any collection of them, as a list. An iterator is used up."""
    if isinstance(constraints, Mapping | str):
        return [constraints] if constraints else []
    if isinstance(constraints, Iterable):
        return list(constraints)
    return [] if constraints is None else [constraints]
