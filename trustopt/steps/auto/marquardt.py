"""The step of `auto` for a large sparse fit: Levenberg and Marquardt's, with one factorization at each point.

It solves (JᵀJ + λD)s = −g, where D is the diagonal of JᵀJ. The damping λ is not searched for, as it is in an
exact step. It follows the radius: it falls while the region has room, and rises when a step is too long.

Source: Marquardt, "An algorithm for least-squares estimation of nonlinear parameters" (1963).
"""

import math

import numpy as np
from scipy.linalg.blas import ddot

from trustopt._core import SMALL, Exit, Hessian, Quadratic, Step, StepSolver, StepWithin, Vector, length_in
from trustopt._linalg.factorization import Factorizer, Pencil
from trustopt.models.gauss_newton import GaussNewtonHessian
from trustopt.steps.auto.shifted_newton import LOOSE_EXACT

FIRST_DAMPING = 1e-5
"""So little leaves the Gauss–Newton step whole, except along directions that the data hardly determine. Along
those it would be far too long, and could carry a distant point of a scene through infinity."""
SMALL_DAMPING = 1e-10
"""It falls below this only if it still holds the steps back. Otherwise rounding in g would send them along
the directions in which f does not change at all, such as a rotation of a whole scene."""
LEAST_DAMPING = 1e-14
"""Above the rounding of the diagonal, so that a singular JᵀJ can be factored."""
FASTEST_FALL, LEAST_RISE, FASTEST_RISE = 300.0, 4.0, 100.0
"""The factors by which λ may fall from one point to the next, and by which it rises if a step is too long."""
LONGEST_CUT = 2.0
"""A step of up to this many radii is cut back to the boundary. A longer one is solved for again."""
NEGLIGIBLE_DAMPING = 0.1
"""A step counts as Gauss and Newton's if the damping has less than this fraction of the curvature along
it."""
MOST_FACTORIZATIONS = 20


def is_sparse_fit(H: Hessian) -> bool:
    """Whether H is the JᵀJ of a large sparse Jacobian, and is sparse itself."""
    has_pattern = (
        H.structure is not None and isinstance(H, GaussNewtonHessian) and H.structure.discovery_work() > 0
    )
    return has_pattern and H.n > SMALL


class Marquardt:
    """The step solver of one run.

    If factors are cheap, `exact` is given. It takes over once the region has cut a step short, since a step
    that suits the region's own norm then saves more iterations than its search for λ costs.
    """

    def __init__(self, exact: StepSolver | None = None) -> None:
        self._exact, self._was_cut_short = exact, False
        self._damping = FIRST_DAMPING
        self._last: Step | None = None
        """The step that led to the point for which the damping was last chosen."""

    def __call__(self, model: Quadratic) -> StepWithin:
        if self._exact and self._was_cut_short:
            return self._exact(model)
        matrix = model.H.assemble()
        # A variable that no residual depends on has no slope either, so any positive weight keeps it still.
        diagonal = matrix.diagonal()
        diagonal = np.where(diagonal > 0, diagonal, 1.0)
        pencil = Factorizer.of(model).pencil(matrix).with_diagonal(diagonal)

        def step_within(radius: float) -> Step:
            if model.last is not None and model.last is not self._last:
                floor = min(self._damping, SMALL_DAMPING) if model.last.exit == Exit.INTERIOR else 0.0
                change = min(max(model.last.norm / radius, 1 / FASTEST_FALL), LEAST_RISE)
                self._damping = max(self._damping * change, floor)
            elif pencil.factorizations:  # The last step from this point was rejected.
                self._damping *= LEAST_RISE
            self._last, self._damping = model.last, max(self._damping, LEAST_DAMPING)
            for count in range(1, MOST_FACTORIZATIONS):
                s = self._solve(pencil, model)
                length = math.inf if s is None else length_in(model.metric, s)
                if self._exact and s is not None and length > radius:
                    self._was_cut_short = Factorizer.of(model).in_use = True
                    return self._exact(model)(radius)
                if s is not None and length <= LONGEST_CUT * radius:
                    return _cut_to(radius, s, length, model.g, self._damping * diagonal, count)
                self._damping *= max(LEAST_RISE * count, min(length / radius, FASTEST_RISE))
            self._damping = FIRST_DAMPING
            return LOOSE_EXACT(model)(radius)

        return step_within

    def _solve(self, pencil: Pencil, model: Quadratic) -> Vector | None:
        if (factor := pencil.factor(self._damping)) is None:
            return None
        # With this preconditioner, the final check of the curvature needs no matrix of its own.
        Factorizer.of(model).preconditioner = factor.solve
        return -factor.solve(model.g)


def _cut_to(radius: float, s: Vector, length: float, g: Vector, shift: Vector, factorizations: int) -> Step:
    """The step along s, which solves (H + diag(shift))s = −g, that ends at s or on the boundary."""
    slope, damped = -ddot(g, s), ddot(s, shift * s)
    t = radius / length if length > radius else 1.0
    decrease = t * slope - t * t * (slope - damped) / 2
    exit = Exit.INTERIOR if t == 1 and damped <= NEGLIGIBLE_DAMPING * slope else Exit.BOUNDARY
    return Step(t * s, decrease, t * length, exit, None, factorizations, 0, factorizations)
