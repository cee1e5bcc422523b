"""The Levenberg–Marquardt step from the singular values of J, so that no digits are lost to JᵀJ.

In a curved valley the step is bent to follow the floor. That is geodesic acceleration, as in GSL's nonlinear
least squares, but the residuals' second derivative comes from the last two Jacobians and costs no call.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgesdd, dpocon, dpotrf, dsyevd

from trustopt._core import (
    EPS,
    SMALL,
    Matrix,
    Quadratic,
    Scaled,
    Step,
    StepWithin,
    Vector,
    gram,
    is_finite,
    to_dense,
)
from trustopt._linalg.secular import Eigenbasis
from trustopt.models.gauss_newton import GaussNewtonHessian
from trustopt.steps.auto.choice import StepSelector
from trustopt.steps.auto.krylov import TruncatedCG
from trustopt.steps.auto.second_order_correction import bent, multiple_of_last

LEAST_EIGENVALUE_RATIO = 1e-8
"""The least ratio of JᵀJ's eigenvalues at which it keeps half the digits."""
FEWEST_ENTRIES_TO_SQUARE = 1000
"""With fewer entries, the SVD costs next to nothing."""
MOST_DENSE_WORK, MOST_SPARSE_WORK = 2e10, 1e8
"""The largest mn² that is decomposed, for a dense and for a sparse J."""


@dataclass
class FactorJacobian:
    """Solves a Gauss–Newton model at J's condition number, not its square. Other models go to `otherwise`."""

    otherwise: StepSelector
    points: int = 0
    """How many models it has solved itself."""

    @property
    def name(self) -> str:
        own = "auto: Levenberg–Marquardt steps from an SVD of J, which is small enough"
        return own if self.points else self.otherwise.name

    def plain_cg(self, model: Quadratic, is_new: bool) -> TruncatedCG | None:
        """As the selector's. For a fit it is None until the call has shown that J needs no SVD."""
        if isinstance(model.H, GaussNewtonHessian) and (is_new or self.points):
            return None
        return self.otherwise.plain_cg(model, is_new)

    def __call__(self, model: Quadratic) -> StepWithin:
        H, metric = model.H, model.metric
        if not (isinstance(H, GaussNewtonHessian) and isinstance(metric, Scaled)):
            return self.otherwise(model)
        most_work = MOST_DENSE_WORK if isinstance(H.J, np.ndarray) else MOST_SPARSE_WORK
        if H.J.shape[0] * H.n * min(H.J.shape) > most_work:
            return self.otherwise(model)
        J = to_dense(H.J) * metric.scale
        if SMALL < H.n <= len(J) and _squares_safely(J):
            return self.otherwise(model)
        if not is_finite(J):  # The scaling overflowed.
            return self.otherwise(model)
        if (found := _decomposed(J)) is None:
            return self.otherwise(model)
        self.points += 1
        values, V, slopes = found
        basis = Eigenbasis(values, slopes(H.r), V * metric.scale[:, None], noise=0.0)

        def step_within(radius: float) -> Step:
            step = basis.within(radius)
            if (bend := _bend(H, metric, step)) is None:
                return step
            return bent(
                step, V.dot(slopes(bend) / (values + (step.multiplier or 0.0))) / -2, metric.scale, radius
            )

        return step_within


def _decomposed(J: Matrix) -> tuple[Vector, Matrix, Callable[[Vector], Vector]] | None:
    """The eigenvalues of JᵀJ that are not 0, ascending; their eigenvectors V; and the map r ↦ VᵀJᵀr.

    For a tall J that is well conditioned, JᵀJ keeps half the digits, and takes a tenth of the SVD's time.
    LAPACK is called directly, since on a small J SciPy's checks take longer than the work.
    """
    if J.size >= FEWEST_ENTRIES_TO_SQUARE and J.shape[1] <= min(SMALL, len(J)):
        values, V, failed = dsyevd(gram(J))
        if not failed and values[0] > LEAST_EIGENVALUE_RATIO * values[-1]:
            return values, V, lambda r: r.dot(J).dot(V)
    U, sigma, Vt, failed = dgesdd(J, full_matrices=False)
    kept = slice(np.count_nonzero(sigma > EPS * sigma[0]) - 1, None, -1)
    if failed or not sigma[0] > 0:
        return None
    return sigma[kept] ** 2, Vt[kept].T, lambda r: (sigma * r.dot(U))[kept]


def _bend(H: GaussNewtonHessian, metric: Scaled, step: Step) -> Vector | None:
    """The residuals' second derivative along a step, if it is nearly parallel to the last."""
    if H.last is None:
        return None
    before, J_before = H.last
    if not (along := multiple_of_last(before, step, metric.scale)):
        return None
    v = 2 * along * step.s - along * along * before
    return H.J.dot(v) - J_before.dot(v)


def _squares_safely(J: Matrix) -> bool:
    """Whether JᵀJ keeps half its digits. Finding that out costs far less than the SVD."""
    square = gram(J)
    root = np.sqrt(square.diagonal())
    square = square / root / root[:, None]
    factor, failed = dpotrf(square)
    return not failed and dpocon(factor, np.abs(square).sum(axis=0).max())[0] > LEAST_EIGENVALUE_RATIO
