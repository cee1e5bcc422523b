"""The constraint ‖Ax + c‖ ≤ xi in its own axes, and how it meets the unit ball: Yuan, (3.4) and (3.5)."""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from trustopt._core import EPS, Matrix, Vector
from trustopt._linalg.secular import solve_diagonal

NEAR_MISS = 1e-10
"""A set that is empty by less than this, relative to the terms of Ax + c, is taken to touch the ball."""


@dataclass(frozen=True)
class Ellipsoid:
    """‖sigma·y + c‖ ≤ xi, where y = axes @ x. The axes are an orthonormal basis of A's rows."""

    axes: Matrix
    sigma: Vector
    c: Vector
    xi: float
    nearest: Vector
    """The shortest y in the ball that has the least residual."""


def ellipsoid_of(A: Matrix, c: Vector, xi: float, unit: float) -> Ellipsoid:
    """Raise ValueError if it misses the unit ball. `unit` turns A, c and xi back into the user's units."""
    U, sigma, axes = np.linalg.svd(A, full_matrices=False)
    rank = np.count_nonzero(sigma > EPS * max(A.shape) * sigma.max(initial=0))
    U, sigma, axes = U[:, :rank], sigma[:rank], axes[:rank]
    within = U.T @ c
    beyond = float(norm(c - U @ within)) if rank < len(c) else 0.0  # no step can change this part of c
    nearest = least_residual(sigma, within, 1.0)
    least = float(np.hypot(norm(sigma * nearest + within), beyond))
    if least > xi + NEAR_MISS * (norm(c) + sigma.max(initial=0) * norm(nearest)):
        raise empty_set(least * unit, xi * unit)
    return Ellipsoid(axes, sigma, within, np.sqrt(max(0.0, xi - beyond) * (xi + beyond)), nearest)


def empty_set(least: float, xi: float) -> ValueError:
    return ValueError(
        f"The feasible set is empty: within the radius ‖As + c‖ is at least {least:.12g}, but xi is "
        f"{xi:.12g}. Raise xi or the radius."
    )


def least_residual(sigma: Vector, c: Vector, radius: float) -> Vector:
    """The y with ‖y‖ ≤ radius that minimizes ‖sigma·y + c‖, for falling, positive sigma."""
    if not len(sigma):
        return np.zeros(0)
    return solve_diagonal(sigma[::-1] ** 2, (sigma * c)[::-1], radius, noise=0.0)[0][::-1]


def fraction_towards_nearest(at_zero: float, least: float, xi: float) -> float:
    """How far to go from 0 to the point of least residual, to be well inside both sets.

    The residual's norm is convex, so there it is at most halfway from `least` to xi.
    """
    halfway = (least + xi) / 2
    return 0.0 if at_zero <= halfway or at_zero <= least else (at_zero - halfway) / (at_zero - least)
