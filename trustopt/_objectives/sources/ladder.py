"""Chooses the source of first derivatives with which a run starts."""

from collections.abc import Callable
from typing import Generic

from trustopt._core import Matrix
from trustopt._objectives.differences.first import Differences
from trustopt._objectives.function import UserCallable
from trustopt._objectives.jacobians import Jacobian
from trustopt._objectives.objective import Objective
from trustopt._objectives.sources.automatic import Automatic
from trustopt._objectives.sources.by_differences import ByDifferences, ByGroups
from trustopt._objectives.sources.engine import EngineOf
from trustopt._objectives.sources.given import ComplexStep, FromUser
from trustopt._objectives.sources.source import Accuracy, D, Source, V

SCHEMES = ("2-point", "3-point", "cs")
"""SciPy's names for derivatives by differences."""


class Ladder(Generic[V, D]):
    """The sources of one function's first derivatives. `top` is the one to ask.

    `jac` is a function that gives the user's Jacobian at a point, one of SCHEMES, or None. `pattern` says
    where the Jacobian can be nonzero.
    """

    top: Source[V, D]
    differences: Differences | None = None
    """The differences along each variable, if they are on the ladder."""
    groups: ByGroups[V, D] | None = None
    """The differences by groups of variables, which take their place if there is a pattern."""

    def __init__(
        self,
        objective: Objective,
        fun: UserCallable,
        jac: Callable[..., Jacobian] | str | None,
        engine: EngineOf[V, D],
        pattern: Callable[[], Matrix] | None = None,
    ) -> None:
        if callable(jac):
            self.top = FromUser(jac)
            return
        if jac == "cs":
            self.top = ComplexStep(fun, objective.sizes, objective.ledger)
            return

        conditions = objective.conditions
        if pattern is None:
            is_forward = conditions.forward_first and not conditions.steps and jac != "3-point"
            self.differences = Differences(objective, Accuracy.FORWARD if is_forward else Accuracy.CENTRAL)
            self.top = ByDifferences(self.differences)
        else:
            self.top = self.groups = ByGroups(objective, pattern)

        # A user who names a scheme or gives steps has asked for differences.
        if not (jac or conditions.steps):
            self.top = Automatic(objective, engine, fallback=self.top)
