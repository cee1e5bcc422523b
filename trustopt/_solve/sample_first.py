"""Starts a run over very many rows by minimizing f on a sample of them.

Most iterations only bring x near the minimizer, and a sample serves as well for those. From the sample's own
minimizer, two or three Newton steps on all the rows finish.

Source: Mokhtari and others, "Adaptive Newton method for empirical risk minimization to statistical accuracy"
(2016); and Bollapragada, Byrd and Nocedal, "Exact and inexact subsampled Newton methods" (2019).
"""

from collections.abc import Callable, Iterator

import numpy as np

from trustopt._core import SMALL, Hessian, Step, Vector, to_dense
from trustopt._core.state import Code, Jump, Point, State
from trustopt._objectives.objective import Objective
from trustopt._objectives.sample import Sample
from trustopt._tracer import ONE_IN
from trustopt.models.gauss_newton import GaussNewtonHessian
from trustopt.models.quadratic import Curvature
from trustopt.models.response import curvatures

MOST_DISAGREEMENT = 2.0
"""At a sample's minimizer, all the rows must give the same curvature to within this factor. They do not
where the sample has fitted its own noise, as with a faint peak, or a mixture of components that overlap."""
FLAT = 1e-10
"""With a unit diagonal, a curvature below this is 0, as that of a redundant variable is."""


class SampleFirst:
    """Wraps the curvature of one run. Its `jump` is a stopping test that leads to the sample's minimizer.

    `run_from` yields the states of the same method on the objective of another point.
    """

    def __init__(self, curvature: Curvature, run_from: Callable[[Point], Iterator[State]]) -> None:
        self._curvature, self._run_from = curvature, run_from
        self._is_at_the_start = True
        self._jump: Jump | None = None
        self._landing: Point | None = None
        self._note = ""

    @property
    def note(self) -> str:
        """What the result's `method` adds."""
        return getattr(self._curvature, "note", "") + self._note

    def __call__(self, point: Point, step: Step | None) -> Hessian:
        """The model's H. Before a jump it only sets the scales, so a small one comes from the sample."""
        H = self._curvature(point, step)
        is_at_the_start, self._is_at_the_start = self._is_at_the_start, False
        if is_at_the_start and (sample := Sample.of(Objective.of(point), point.x)):
            first = sample.objective(point.x).at(point.x)
            if _shows_the_way(first, point, sample.share):
                self._look_for_a_jump(first, point, sample.share)
            if self._jump and H.n <= SMALL and not isinstance(H, GaussNewtonHessian):
                return first.H
        return H

    def jump(self, state: State) -> Jump | None:
        jump, self._jump = self._jump, None
        if state.nit or jump is None:
            return None
        self._note = f"; first on one row in {ONE_IN}"
        return jump

    def evaluate(self, objective: Objective, x: Vector) -> Point:
        """The loop's trial point. That of the jump has its derivatives already."""
        landing, self._landing = self._landing, None
        is_known = landing and np.array_equal(landing.x, objective.domain.project(x))
        return landing if landing and is_known else objective.at(x)

    def _look_for_a_jump(self, first: Point, point: Point, share: float) -> None:
        whole, states = Objective.of(point), self._run_from(first)
        while (last := next(states)).status is None:
            whole.ledger.check_time()
        # A sample can be separable, or lack a minimizer for another reason, where all the rows have one.
        if last.status.code != Code.CONVERGED:
            return
        s = _step_to(last.x, point)
        landing = whole.try_at(point.x + s)
        if (
            landing.f < point.f
            and landing.has_finite_gradient()
            and _curves_alike(last.point, landing, share)
        ):
            self._jump, self._landing = Jump(s, point.f - landing.f), landing


def _shows_the_way(of_sample: Point, point: Point, share: float) -> bool:
    """Whether the sample has a slope wherever f has one, and its gradient errs by less than f's own size.

    A start that is nearer to the minimizer than the sample could bring it fails.
    """
    if not of_sample.has_finite_gradient():
        return False
    objective = Objective.of(of_sample)
    slopes, true_slopes = objective.free_gradient(of_sample), share * Objective.of(point).free_gradient(point)
    if ((of_sample.g == 0) & (true_slopes != 0)).any():
        return False
    curvature = curvatures(of_sample.H, objective.sizes.typical)
    weights = np.divide(1, curvature, out=np.zeros(curvature.size), where=curvature > 0)
    return bool(weights @ (slopes - true_slopes) ** 2 <= weights @ true_slopes**2)


def _curves_alike(of_sample: Point, point: Point, share: float) -> bool:
    """Whether the sample has about the true curvature in each direction that no bound blocks.

    Among many variables, only the directions of the axes are compared.
    """
    sizes, free = Objective.of(of_sample).sizes.typical, ~Objective.of(point).pressing(point)
    ours, true = curvatures(of_sample.H, sizes)[free], share * curvatures(point.H, sizes)[free]
    if not (np.maximum(ours, true) <= MOST_DISAGREEMENT * np.minimum(ours, true)).all():
        return False
    if point.x.size > SMALL or not free.any():
        return True
    roots = np.sqrt(np.where(ours > 0, ours, 1.0))
    A, B = (to_dense(p.H.matrix())[np.ix_(free, free)] / roots / roots[:, None] for p in (of_sample, point))
    margins = MOST_DISAGREEMENT * A - share * B, MOST_DISAGREEMENT * share * B - A
    return all(np.linalg.eigvalsh(margin)[0] > -FLAT for margin in margins)


def _step_to(x: Vector, point: Point) -> Vector:
    """The step from the point to x. Rounding cannot leave it short of a bound on which x lies."""
    domain = Objective.of(point).domain
    sides, room = domain.sides(x), domain.steps_from(point.x)
    return np.select([sides < 0, sides > 0], [room.lower, room.upper], x - point.x)
