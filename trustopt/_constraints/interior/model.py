"""The model builder: Newton's equations at each point, and the barrier parameter that goes with them."""

from dataclasses import dataclass

import numpy as np

from trustopt._constraints.interior.barrier import BarrierProblem, Iterate
from trustopt._constraints.interior.newton import Factored, NewtonSystem, longest_step
from trustopt._core import Quadratic, Scaled, Step
from trustopt._core.state import Point
from trustopt._linalg.kkt import KKTFactorizer

FASTEST_DECREASE, FASTEST_INCREASE = 1e-4, 10
"""The factors by which μ may change in one iteration."""
DECREASE_IF_NOT_CONVEX = 0.2
"""Near a saddle the probing step is short although much is left to gain, so μ must not follow it."""
SHARE_OF_DECREASE = 0.01
"""The barrier terms together stay above this share of the change in f that is still to come. With a smaller
μ the iterates would hug curved constraints, and creep along them."""
OVER_LAST_DECREASE = 10.0
"""That change is taken to be no more than this many times the last one."""


@dataclass(frozen=True, kw_only=True)
class BarrierModel(Quadratic):
    """g is f's gradient, and H the Hessian of the Lagrangian."""

    newton: Factored


@dataclass(frozen=True, kw_only=True)
class InteriorStep(Step):
    fraction: float
    """How much of Newton's direction was taken, and so of the residuals is predicted to go."""


class BarrierModels:
    """Builds the models of one run."""

    def __init__(self, problem: BarrierProblem, factorizer: KKTFactorizer) -> None:
        self._problem, self._factorizer = problem, factorizer
        self._last_shift, self._last_f = 0.0, -np.inf

    def __call__(self, point: Point, step: Step | None) -> BarrierModel:
        assert isinstance(point, Iterate)
        problem = self._problem
        system = NewtonSystem(problem, point, point.H.matrix(), self._factorizer)
        newton = system.factored(last_shift=self._last_shift)
        self._last_shift = newton.shift or self._last_shift
        if point.s.size:
            problem.mu = self._next_mu(newton, step)
        self._last_f = point.sample.f
        point.f = problem.merit(point)
        only_x = Scaled(np.concatenate((system.sizes, np.full(point.x.size - problem.n, np.inf))))
        return BarrierModel(point.g, point.H, only_x, last=step, newton=newton)

    def _next_mu(self, newton: Factored, step: Step | None) -> float:
        problem, point = self._problem, newton.system.point
        to_come = _decrease_to_come(newton)
        if isinstance(step, InteriorStep):  # Once the barrier problem is solved, μ must fall in any case.
            to_come = min(to_come, OVER_LAST_DECREASE * step.decrease / step.fraction)
        wanted = max(_by_probing(newton), SHARE_OF_DECREASE * to_come / point.s.size, np.finfo(float).tiny)
        # It may rise only while f falls, since a larger μ raises the multipliers, and so the estimate.
        earned = OVER_LAST_DECREASE * SHARE_OF_DECREASE * (self._last_f - point.sample.f) / point.s.size
        return min(wanted, max(problem.mu, min(earned, problem.first_mu, FASTEST_INCREASE * problem.mu)))


def _by_probing(newton: Factored) -> float:
    """Mehrotra's μ, which is small if a step with no barrier would get far (Nocedal and Wright, 19.22)."""
    point, affine = newton.system.point, newton.to_solution
    s, z, dz = point.s, point.z, affine.y[newton.system.problem.equalities :]
    now = s @ z
    then = (s + longest_step(s, affine.s) * affine.s) @ (z + longest_step(z, dz) * dz)
    least = DECREASE_IF_NOT_CONVEX if newton.shift else FASTEST_DECREASE
    return float(now / s.size * max(min(float(then / now), 1.0) ** 3, least))


def _decrease_to_come(newton: Factored) -> float:
    """An estimate from the step with no barrier. It leaves out what the barrier itself holds back."""
    system, affine = newton.system, newton.to_solution
    problem, point = system.problem, system.point
    of_residuals = np.abs(point.y + affine.y)[: problem.rows] @ np.abs(point.r)
    return float(newton.curvature_in_x(affine) + of_residuals)
