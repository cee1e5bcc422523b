"""Starts a run over very many rows by minimizing f on a sample of them.

Most iterations only bring x near the minimizer, and a sample serves as well for those. From the sample's own
minimizer, two or three Newton steps on all the rows finish. This is a subsampled Newton method with two sizes
of sample.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from trustopt._core import SMALL, Hessian, Matrix, Step, Vector, is_finite, to_dense
from trustopt._core.state import Code, Jump, Point, State
from trustopt._objectives.objective import Objective
from trustopt._objectives.sample import Sample
from trustopt._objectives.scalar import ScalarPoint
from trustopt._tracer import ONE_IN
from trustopt.models.quadratic import Curvature
from trustopt.models.response import curvatures

MOST_DISAGREEMENT = 2.0
"""At a sample's minimizer, all the rows must give the same curvature to within this factor. They do not
where the sample has fitted its own noise, as with a faint peak, or a mixture of components that overlap."""
COUNT_ROWS_EVERY = 8
"""The iterations on the sample between tests that it still rests on many rows."""
CORRECTED_POINTS = 3
"""After the jump, the Hessians of this many points come from the sample. A run seldom needs more."""
FLAT = 1e-10
"""With a unit diagonal, a curvature below this is 0, as that of a redundant variable is."""


class _SampleMinimizer(NamedTuple):
    """The sample's minimizer, as a point of f and as one of the sample. `jump` leads there."""

    jump: Jump
    point: Point
    of_sample: Point
    first_H: Hessian
    """The sample's Hessian at the start."""


class SampleFirst:
    """Wraps the curvature of one run. Its `jump` is a stopping test that leads to the sample's minimizer.

    `run_from` yields the states of the same method on the objective of another point.
    """

    def __init__(self, curvature: Curvature, run_from: Callable[[Point], Iterator[State]]) -> None:
        self._curvature, self._run_from = curvature, run_from
        self._points = 0
        self._found: _SampleMinimizer | None = None
        """Kept until the jump is over."""
        self._corrected: Callable[[Point], Matrix] | None = None
        self._note = ""

    @property
    def note(self) -> str:
        """What the result's `method` adds."""
        return getattr(self._curvature, "note", "") + self._note

    def __call__(self, point: Point, step: Step | None) -> Hessian:
        """The model's H. Newton's comes from the sample at the start, and after the jump if it is small."""
        H, self._points = self._curvature(point, step), self._points + 1
        is_newton = isinstance(point, ScalarPoint)
        found, self._found = self._found, None
        if self._points == 1 and (sample := Sample.of(Objective.of(point))):
            self._found = self._solve(sample, point)
            if self._found and is_newton:
                return self._found.first_H  # No step is taken from here, so it only sets the scales.
        elif found and found.point is point:
            self._note = f"; first on one row in {ONE_IN}"
            self._corrected = _corrected_hessians(found) if is_newton and H.n <= SMALL else None
        elif self._corrected and self._points <= 2 + CORRECTED_POINTS:
            return Hessian(H.n, assemble=partial(self._corrected, point))
        return H

    def jump(self, state: State) -> Jump | None:
        return self._found.jump if self._found and not state.nit else None

    def evaluate(self, objective: Objective, x: Vector) -> Point:
        """The loop's trial point. That of the jump has its derivatives already."""
        if self._found and np.array_equal(self._found.point.x, objective.domain.project(x)):
            return self._found.point
        return objective.at(x)

    def _solve(self, sample: Sample, start: Point) -> _SampleMinimizer | None:
        """Minimize the sample. None unless all the rows bear the result out."""
        if not sample.function.rests_on_many_rows(start.x):
            return None
        first = sample.objective(start.x).at(start.x)
        if not _gradients_agree(first, start, sample.share) or not (last := self._minimizer(sample, first)):
            return None
        s = _step_to(last.x, start)
        try:
            point = sample.whole.at(start.x + s)
        except (ArithmeticError, ValueError):  # The run itself might never have gone there.
            return None
        if point.f < start.f and point.has_finite_gradient() and _curvatures_agree(last, point, sample.share):
            return _SampleMinimizer(Jump(s, start.f - point.f), point, last, first.H)
        return None

    def _minimizer(self, sample: Sample, first: Point) -> Point | None:
        """None if the sample has none, as when it is separable. All the rows may still have one."""
        states = self._run_from(first)
        while (state := next(states)).status is None:
            sample.whole.ledger.check_time()
            if (state.nit + 1) % COUNT_ROWS_EVERY == 0 and not sample.function.rests_on_many_rows(state.x):
                return None
        return state.point if state.status.code == Code.CONVERGED else None


def _corrected_hessians(found: _SampleMinimizer) -> Callable[[Point], Matrix]:
    """Hessians near the sample's minimizer: the sample's, plus what it lacks there.

    Only the change in H is then estimated, so Newton's method converges almost as fast as with the true H.
    """
    sample = Objective.of(found.of_sample)
    lacking = to_dense(found.point.H.matrix()) - to_dense(found.of_sample.H.matrix())

    def matrix_at(point: Point) -> Matrix:
        if point.has_assembled_hessian() or not (of_sample := sample.at(point.x)).has_finite_gradient():
            return point.H.matrix()
        return to_dense(of_sample.H.matrix()) + lacking

    return matrix_at


def _gradients_agree(of_sample: Point, point: Point, share: float) -> bool:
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


def _curvatures_agree(of_sample: Point, point: Point, share: float) -> bool:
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
    return all(is_finite(margin) and np.linalg.eigvalsh(margin)[0] > -FLAT for margin in margins)


def _step_to(x: Vector, point: Point) -> Vector:
    """The step from the point to x. Rounding cannot leave it short of a bound on which x lies."""
    domain = Objective.of(point).domain
    sides, room = domain.sides(x), domain.steps_from(point.x)
    return np.select([sides < 0, sides > 0], [room.lower, room.upper], x - point.x)
