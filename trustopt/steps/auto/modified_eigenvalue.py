"""The step of `auto` for small problems: the exact one, but with less trust in negative curvature.

Far from a minimizer, negative curvature rarely lasts. The exact step runs along it to the edge of the region,
where it is often rejected or lands in a worse basin. So the multiplier is kept at twice |λ₁| or more, which
turns the most negative eigenvalue into its mirror image, and the step resembles Levenberg and Marquardt's.

Source: Nocedal and Wright, "Numerical Optimization" (2006), section 3.4, on modified eigenvalues.
"""

import math

from scipy.linalg.blas import ddot, dnrm2
from scipy.linalg.lapack import dposv, dsyevd

from trustopt._core import Exit, Quadratic, Scaled, Step, StepWithin, Vector, is_finite, to_dense
from trustopt._linalg.secular import Eigenbasis, diagonal_decrease, solve_diagonal
from trustopt.steps.exact import Exact
from trustopt.steps.negative_curvature import EIGENVALUE_ROUNDING

EIGENVALUE_FLIP = 2.0
"""A shift of this many times |λ₁| turns the lowest eigenvalue λ₁ into its opposite."""
LEAST_FRACTION_OF_EXACT = 1e-4
"""The exact step is taken if the modified one would gain less than this fraction of its decrease."""
EXACT = Exact(tol=1e-2)

LEAST_PIVOT = 1e-13
"""A pivot below this fraction of its diagonal entry is mostly rounding, and so would Newton's step be."""


def modified_eigenvalue_step(model: Quadratic) -> StepWithin:
    """The exact step for H with its lowest eigenvalue flipped.

    Near a saddle, where it would gain next to nothing, it takes the exact step for H itself.
    """
    matrix = to_dense(model.H.assemble())
    if not isinstance(model.metric, Scaled):
        return EXACT(model)
    scale = model.metric.scale
    factor, newton, indefinite = dposv(matrix, model.g)
    if not indefinite:
        return _newton_first(model, -newton, scale, factor.diagonal() ** 2 / matrix.diagonal())
    scaled = matrix * scale * scale[:, None]
    if not is_finite(scaled):
        return EXACT(model)
    values, vectors, failed = dsyevd(scaled)
    if failed or values[0] >= -EIGENVALUE_ROUNDING * values[-1]:
        return EXACT(model)
    slopes = (model.g * scale) @ vectors
    slope = math.sqrt(slopes @ slopes)
    basis = Eigenbasis(values, slopes, scale[:, None] * vectors)

    def step_within(radius: float) -> Step:
        y, multiplier, exit = solve_diagonal(values, slopes, radius)
        # A shift of the gradient's order keeps the step from sliding along a family of minimizers.
        shift = max(-EIGENVALUE_FLIP * float(values[0]), 0.2 * slope / radius)
        if multiplier < shift:
            modified = -slopes / (values + shift)
            gains = [diagonal_decrease(values, slopes, step) for step in (modified, y)]
            if gains[0] > LEAST_FRACTION_OF_EXACT * gains[1]:
                return basis.step(modified, shift, Exit.NEGATIVE_CURVATURE)
        return basis.step(y, multiplier, exit)

    return step_within


def _newton_first(model: Quadratic, s: Vector, scale: Vector, pivots: Vector) -> StepWithin:
    """Newton's step s where it fits, which needs no eigenvalues. `pivots` are relative to H's diagonal."""
    norm, decrease = dnrm2(s / scale), -ddot(model.g, s) / 2
    reliable = min(pivots.tolist()) > LEAST_PIVOT and 0 <= decrease < math.inf
    exact: list[StepWithin] = []

    def step_within(radius: float) -> Step:
        if reliable and norm <= radius:
            return Step(s, decrease, norm, Exit.INTERIOR, 0.0, 1, 0, 1)
        if not exact:
            exact.append(EXACT(model))
        return exact[0](radius)

    return step_within
