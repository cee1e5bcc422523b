"""A strictly feasible start, by the same barrier method on a problem that has an obvious one.

That problem is to maximize t subject to Ax + 2t ≤ b and ‖Dx‖² + t² ≤ 1. Its optimum is positive if the
feasible set has an interior, negative if the set is empty, and 0 if the set is flat.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from trustopt._core import Hessian, Matrix, Vector, to_dense
from trustopt._core.box import Mask
from trustopt.steps.linear_inequalities.barrier import follow_path
from trustopt.steps.linear_inequalities.problem import InequalityProblem
from trustopt.steps.linear_inequalities.region import Region

THINNEST_INTERIOR = 1e-10
"""A set that is this thin, beside its distance from the origin, has no interior that can be worked in."""
MOST_ITERATIONS = 300
"""The Newton steps allowed in the search for a start."""

CLEARLY_INSIDE = 1e-6
"""The origin is the start if every face is at least this many radii away from it."""


@dataclass(frozen=True)
class Start:
    """A feasible point, and the work that it took to find."""

    x: Vector
    equations: Mask | None = None
    """If the set is flat, a mask of rows that hold with equality all over it; x is then nearly feasible."""
    iterations: int = 0
    factorizations: int = 0


def find_start(p: InequalityProblem) -> Start | None:
    """Find a feasible point, strictly inside if there is one. None if the feasible set is empty."""
    distances = abs(p.b[p.b != 0])
    # In a vast region, the search stays near the faces for as long as it can.
    radius = min(1.0, 1e3 * max(np.median(distances), -p.b.min())) if len(distances) else 1.0
    if (p.b > CLEARLY_INSIDE * radius).all():
        return Start(np.zeros(len(p.g)))
    while (start := _search(p, radius)) is None and radius < 1:
        radius = min(1.0, 1e3 * radius)
    return start


def _search(p: InequalityProblem, radius: float) -> Start | None:
    n, b = len(p.g), p.b / radius
    if -b.min() > (1 + THINNEST_INTERIOR) * p.region.dual_norm(to_dense(p.A[[np.argmin(b)]])[0]):
        return None
    weight = 2 * max(1.0, -b.min())
    lifted = InequalityProblem(
        Hessian.of(sparse.csr_array((n + 1, n + 1))),
        np.r_[np.zeros(n), -1.0],
        _beside(p.A, np.full((len(b), 1), weight)),
        b,
        _with_one_more(p.region),
    )

    def resolution(x: Vector) -> float:
        return THINNEST_INTERIOR * max(p.region.norm(x[:n]), 1e-3)

    path = follow_path(lifted, np.r_[np.zeros(n), -0.75], lambda x, value: resolution(x) / 10)
    for count, point in enumerate(path):
        x, t = point.x[:n], point.x[n]
        if t > resolution(point.x) and (t > point.gap or point.settled):
            return Start(radius * x, None, count, point.factorizations)
        if t + point.gap < -resolution(point.x) or (point.settled and t < -resolution(point.x)):
            return None
        if point.gap < resolution(point.x) or point.settled:
            if radius < 1 and p.region.norm(x) > 0.99:
                return None
            equations = point.row_multipliers > b - lifted.A @ point.x
            return Start(radius * x, equations, count, point.factorizations)
        if count == MOST_ITERATIONS:
            break
    raise ValueError(
        f"No point with As ≤ b was found in {MOST_ITERATIONS} iterations: the set is empty, or nearly."
    )


def _beside(A: Matrix, column: Matrix) -> Matrix:
    return sparse.hstack([A, column], format="csr") if sparse.issparse(A) else np.hstack([A, column])


def _with_one_more(region: Region) -> Region:
    if region.D is None:
        return region
    D = sparse.block_diag([sparse.csr_array(region.D), sparse.eye_array(1)], format="csr")
    return Region(D, lambda r, transposed: np.r_[region.solve(r[:-1], transposed), r[-1]])
