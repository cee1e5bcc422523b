"""Yuan's truncated conjugate gradients for the CDT subproblem: §3, Algorithm 3.3.

As printed, step 2 has its test negated, and the start must be g₁ = ∇m(x₁), d₁ = −g₁.
"""

import numpy as np
from numpy.linalg import norm

from trustopt._core import EPS, Exit, Hessian, Matrix, Quadratic, Vector, to_dense
from trustopt.steps.cdt.dense import CDTStep
from trustopt.steps.cdt.ellipsoid import NEAR_MISS, ellipsoid_of, empty_set, fraction_towards_nearest
from trustopt.steps.cdt.problem import step_to_boundary
from trustopt.steps.gltr import GLTR

LARGEST_SVD = 4_000_000
"""Up to this many entries in A, the start comes from an SVD, and beyond it from GLTR."""

LEAST_RESIDUAL_RTOL = 1e-12
"""The accuracy of that GLTR solve. It is well below `NEAR_MISS`, by which the set is judged to be empty."""


def truncated_cg(
    H: Hessian, g: Vector, A: Matrix, c: Vector, xi: float, x: Vector, tol: float, maxiter: int
) -> CDTStep:
    """Follow CG from the interior point x, until it converges or meets either boundary."""
    gradient = g + H @ x if x.any() else g
    d, target, iterations, exit = -gradient, tol * norm(gradient), 0, Exit.INTERIOR
    while norm(gradient) > target and exit is Exit.INTERIOR:
        if iterations == maxiter:
            exit = Exit.LIMIT
            break
        iterations += 1
        Hd, square = H @ d, float(gradient @ gradient)
        curvature = float(d @ Hd)
        alpha = min(step_to_boundary(x, d, 1.0), step_to_boundary(A @ x + c, A @ d, xi))
        if square < alpha * curvature:
            alpha = square / curvature
        else:
            exit = Exit.BOUNDARY if curvature > 0 else Exit.NEGATIVE_CURVATURE
        x, gradient = x + alpha * d, gradient + alpha * Hd
        d = -gradient + (gradient @ gradient) / square * d
    return CDTStep(x, -float((g + gradient) @ x) / 2, float(norm(x)), exit, iterations=iterations)


def interior_point(A: Matrix, c: Vector, xi: float, unit: float) -> Vector:
    """The start that the algorithm assumes: 0, or else a point on the way to the least residual."""
    n = A.shape[1]
    if norm(c) < xi or not len(c):
        return np.zeros(n)
    if len(c) * n <= LARGEST_SVD:
        ellipsoid = ellipsoid_of(to_dense(A), c, xi, unit)
        nearest = ellipsoid.nearest @ ellipsoid.axes
    else:
        squares = Quadratic(A.T @ c, Hessian(n, lambda v: A.T @ (A @ v)), rtol=LEAST_RESIDUAL_RTOL)
        nearest = GLTR()(squares)(1.0).s
    least = float(norm(A @ nearest + c))
    if least > xi + NEAR_MISS * norm(c):
        raise empty_set(least * unit, xi * unit)
    if xi - least <= 100 * EPS * norm(c):
        raise ValueError(
            f'"truncated-cg" must start strictly inside the feasible set, but with xi = {xi * unit:.12g} '
            'the set has no interior. Use method="auto".'
        )
    return fraction_towards_nearest(float(norm(c)), least, xi) * nearest
