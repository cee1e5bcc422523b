"""What the search for a fit needs from whoever runs the solver."""

from collections.abc import Callable
from typing import Protocol, Self

from trustopt._core import Vector
from trustopt._fitting.model import Curve
from trustopt._fitting.variable_projection import VariableProjection
from trustopt._objectives.ledger import Ledger
from trustopt._solve.outcome import Outcome


class Runs(Protocol):
    """Makes all the runs of one curve fit, under one limit on the calls of the model."""

    ledger: Ledger

    @property
    def calls_left(self) -> float: ...

    def solve(
        self, curve: Curve, start: Vector, maxiter: int | None, is_users_start: bool = False
    ) -> Outcome:
        """Make one run. Raises `StartNotFinite`, or `Halt` if no calls are left for it.

        From the user's own start, a run that shows the data to be mere noise ends at once.
        """

    def cost(self, curve: Curve, near: Vector) -> Callable[[Vector], float]:
        """What the runs minimize, as a function. It is inf where the model is undefined."""

    def leave_model_at(self, curve: Curve, p: Vector) -> None:
        """Make sure that the model's last call was at p."""

    def for_a_sample(self) -> Self:
        """The runs for a fit to some of the points, with a limit of their own."""

    def projection(self, curve: Curve, p0: Vector) -> VariableProjection:
        """The curve as a function of its nonlinear parameters alone."""
