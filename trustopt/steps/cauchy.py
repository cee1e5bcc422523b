"""The Cauchy point: the best step along steepest descent.

Source: Leul, "Trust region Newton with conjugate gradient method", (3.5) and (3.6).
"""

from dataclasses import dataclass

from trustopt._core import StepWithin
from trustopt.steps.method import Method, Subproblem


@dataclass(frozen=True)
class Cauchy(Method):
    """The Cauchy point: the model's minimizer along −g within the region. It costs one product with H."""

    name = "cauchy"

    def prepare(self, problem: Subproblem) -> StepWithin:
        return problem.cauchy_step
