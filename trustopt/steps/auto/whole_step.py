"""The first radius of a large sparse fit, which leaves room for the whole Gauss–Newton step."""

from dataclasses import dataclass

from trustopt._core import Quadratic
from trustopt._core.state import RadiusRule, State, Trial
from trustopt.steps.auto.marquardt import is_sparse_fit

WIDER = 1e4
"""A first region this many times the usual one hardly ever cuts the step short. One rejection shrinks it."""


@dataclass(frozen=True)
class WholeStepFirst:
    """Wraps a radius rule, and widens its first radius if the Jacobian is large and sparse.

    In a network of measurements, the long step corrects the drift of the start as a whole. Short steps mend
    each neighbourhood first, and can lock twists into the network that are local minima.
    """

    rule: RadiusRule

    def initial(self, model: Quadratic) -> float:
        return self.rule.initial(model) * (WIDER if is_sparse_fit(model.H) else 1.0)

    def judge(self, state: State, trial: Trial) -> bool:
        return self.rule.judge(state, trial)

    def resize(self, state: State, trial: Trial, accepted: bool) -> float:
        return self.rule.resize(state, trial, accepted)
