"""An objective on a sample of its rows."""

from __future__ import annotations

from dataclasses import dataclass

from trustopt._core import Vector
from trustopt._objectives.ledger import Ledger
from trustopt._objectives.objective import Conditions, Objective
from trustopt._objectives.residuals import ResidualObjective
from trustopt._objectives.robust import RobustObjective
from trustopt._objectives.scalar import ScalarObjective
from trustopt._tracer import ONE_IN, ResidualSample, ScalarSample


def _is_linear_least_squares(objective: ResidualObjective) -> bool:
    """Whether one Gauss–Newton step solves it, from any start."""
    if objective.recording is None or isinstance(objective, RobustObjective):
        return False
    return all(node.is_linear() for node in objective.recording.nodes if node.active)


@dataclass(frozen=True)
class Sample:
    """The `whole` objective on some of its rows. Its evaluations count towards none of the user's limits."""

    whole: Objective
    function: ScalarSample | ResidualSample

    @staticmethod
    def of(whole: Objective) -> Sample | None:
        """None unless the derivatives come from a recording that can be sampled."""
        function: ScalarSample | ResidualSample | None = None
        if isinstance(whole, ScalarObjective):
            function = ScalarSample.of(whole.recording)
        elif isinstance(whole, ResidualObjective) and not _is_linear_least_squares(whole):
            function = ResidualSample.of(whole.recording)
        return None if function is None else Sample(whole, function)

    @property
    def share(self) -> float:
        """Its f as a fraction of the whole f. Residuals get no weights, which would change a robust loss."""
        return 1.0 if isinstance(self.function, ScalarSample) else 1 / ONE_IN

    def objective(self, x0: Vector) -> Objective:
        """A new objective, for a run from x0 within the same bounds."""
        ledger, function, whole = Ledger(), self.function, self.whole
        ledger.is_quiet = True
        conditions = Conditions(ledger, whole.domain)
        if isinstance(function, ScalarSample):
            return ScalarObjective(function, x0, conditions, engine=function)
        if isinstance(whole, RobustObjective):
            return RobustObjective(whole.loss, function, x0, conditions, engine=function)
        return ResidualObjective(function, x0, conditions, engine=function)
