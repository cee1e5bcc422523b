"""Whether a run ended at a minimizer. The rule looks at the returned point alone, never at the solver."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, lobpcg

from trustopt._compare.kkt_judge import judge_by_kkt
from trustopt._compare.problems import ComparedProblem
from trustopt._compare.rows import RunStatus
from trustopt._core import Vector
from trustopt._core.box import Mask
from trustopt._solve.derivatives import Derivatives

NEGLIGIBLE_CHANGE = 1e-10
"""A change in f below this fraction of f, plus gtol², does not matter."""
LARGEST_EIGENDECOMPOSITION = 200
"""Beyond this n, the least eigenvalue comes from LOBPCG."""
LARGEST_ASSEMBLY = 3000
"""Beyond this n, H is used through products alone."""
EIGENVECTOR_ITERATIONS = 60
"""The limit for LOBPCG."""
RUNAWAY_DISTANCE = 100
"""A variable that has moved by this many times its size at the start may be running away."""
DOUBLINGS = 12
"""How often the distance along a ray is doubled. After many more, the error in x would leave a valley."""
STEADY_GAIN = 0.99
"""A doubling gains as much as the last if it gains this fraction of it. On −log x the two are equal."""

BY_DIFFERENCES = " (by finite differences)"


class Verdict(NamedTuple):
    """The judge's finding on one run, with f and the gradient's norm at its end."""

    status: RunStatus
    reason: str
    f: float
    gnorm: float = math.nan


class Face(NamedTuple):
    """The derivatives at x in the `free` variables alone. The entries of the others are 0."""

    at_x: Derivatives
    x: Vector
    g: Vector
    free: Mask

    def product(self, v: Vector) -> Vector:
        return np.where(self.free, self.at_x.hessp(self.x, np.ravel(v) * self.free), 0.0)


@np.errstate(divide="ignore")
def judge(problem: ComparedProblem, x: Vector, f0: float, gtol: float) -> Verdict:
    """Solved: f is the best known; or the gradient is small, or too small to matter, and x is no saddle."""
    if np.isfinite(x).all() and not problem.contains(x):
        return Verdict(RunStatus.UNSOLVED, "x is outside the bounds", math.nan)
    f = _value(problem, x) if np.isfinite(x).all() else math.nan
    if not math.isfinite(f):
        return Verdict(RunStatus.UNSOLVED, "x or f is not finite", f)
    if problem.constraints:
        status, reason, gnorm = judge_by_kkt(problem, x, gtol)
        return Verdict(status, reason, f, gnorm)
    at_x = problem.derivatives(x)
    verdict = _judge_finite(problem, at_x, x, f, f0, gtol)
    # At a huge x, rounding alone can turn the derivatives to differences. That is no fault of the function.
    by_differences = at_x.source == "finite differences" == problem.derivatives(problem.x0).source
    return verdict._replace(reason=verdict.reason + BY_DIFFERENCES * by_differences)


def _judge_finite(
    problem: ComparedProblem, at_x: Derivatives, x: Vector, f: float, f0: float, gtol: float
) -> Verdict:
    lower, upper = (-np.inf, np.inf) if problem.bounds is None else problem.bounds.T
    g = np.where(lower < upper, at_x.jac(x), 0.0)
    projected = problem.projected_gradient(x, g)
    gnorm, negligible = float(np.linalg.norm(projected)), gtol**2 + NEGLIGIBLE_CHANGE * abs(f)

    def face(held: Mask) -> Face:
        free = ~held & (lower < upper)
        return Face(at_x, x, np.where(free, g, 0.0), free)

    if problem.f_best is not None and abs(f - problem.f_best) <= negligible:
        return Verdict(RunStatus.SOLVED, "f is the best known", f, gnorm)
    if f > f0 + negligible:
        return Verdict(RunStatus.UNSOLVED, "f is higher than at the start", f, gnorm)
    # A variable has arrived if the rest of the way downhill to its bound would gain nothing.
    arrived = (g != 0) & (np.where(g > 0, x - lower, upper - x) <= negligible / x.size / np.abs(g))
    if gnorm <= gtol:
        reason = "the gradient is below gtol"
    elif math.isfinite(gnorm) and _newton_gain_is_below(negligible, face(arrived), gtol):
        reason = "a Newton step would gain nothing"
    else:
        return Verdict(RunStatus.UNSOLVED, "the gradient is above gtol, and f can still fall", f, gnorm)
    free_face = face(held=(projected != g) & (np.abs(g) > gtol))
    if _is_saddle(problem, free_face, f, gtol, negligible):
        return Verdict(RunStatus.SADDLE, "f falls along a direction of negative curvature", f, gnorm)
    if _is_unbounded(problem, x, f, free_face.g, negligible):
        return Verdict(RunStatus.UNSOLVED, "f falls without bound beyond x", f, gnorm)
    return Verdict(RunStatus.SOLVED, reason, f, gnorm)


def _is_unbounded(problem: ComparedProblem, x: Vector, f: float, g: Vector, negligible: float) -> bool:
    """Whether f never rises along a ray, and each doubling of the distance gains as much as the last.

    Far out on −log x the gradient is small, and where f is huge any gain looks negligible. The rays are that
    of the variables that ran away, and steepest descent.
    """
    travel = x - problem.x0
    ran_away = np.where(np.abs(travel) > RUNAWAY_DISTANCE * (1 + np.abs(problem.x0)), travel, 0.0)
    downhill = -g / np.abs(g).max() * max(1.0, np.abs(x).max()) if g.any() else g
    for direction, doublings in (ran_away, DOUBLINGS), (downhill, 5 * DOUBLINGS):
        if not direction.any():
            continue
        values = [f]
        for k in range(-3 * DOUBLINGS, doublings + 1):  # The short steps find the rim of a local minimizer.
            values.append(_value(problem, problem.project(x + 2.0**k * direction)))
            if not values[-1] <= values[-2] + negligible:
                break
        else:
            earlier, _, last = -np.diff(values[-4:])
            if values[-1] == -math.inf or negligible < last >= STEADY_GAIN * earlier:
                return True
    return False


def _value(problem: ComparedProblem, x: Vector) -> float:
    """f, or NaN outside its domain."""
    try:
        return float(np.asarray(problem.fun(x.copy())).item())
    except (ArithmeticError, ValueError):
        return math.nan


def _newton_gain_is_below(most: float, face: Face, gtol: float) -> bool:
    """Whether conjugate gradients take the model's gradient below gtol while it falls by less than `most`.

    On a badly scaled problem, rounding keeps ‖g‖ above gtol at every floating-point x near the minimizer.
    """
    at_x, x, g, free = face
    if np.linalg.norm(g) <= gtol:
        return True
    H = at_x.hess(x) if x.size <= LARGEST_ASSEMBLY else None
    diagonal = np.ones(x.size) if H is None else np.abs(H.diagonal())
    diagonal = np.where(diagonal > 0, diagonal, 1.0)
    r, p, gain = g, -g / diagonal, 0.0
    rz = -(r @ p)
    for _ in range(100 + 10 * x.size):
        Hp = face.product(p) if H is None else np.where(free, H @ p, 0.0)
        curvature = p @ Hp
        gain += float(rz * rz / curvature / 2)
        if not (curvature > 0 and gain <= most):
            return False
        r = r + rz / curvature * Hp
        if np.linalg.norm(r) <= gtol:
            return True
        z = r / diagonal
        p, rz = (r @ z) / rz * p - z, r @ z
    return False


def _is_saddle(problem: ComparedProblem, face: Face, f: float, gtol: float, negligible: float) -> bool:
    """Whether some curvature is below −√gtol, and values of f bear that out."""
    curvature, v = _least_curvature(face)
    if not curvature < -math.sqrt(gtol):
        return False
    step = math.sqrt(20 * negligible / -curvature) * v  # The model falls by ten times the negligible.
    ends = problem.project(face.x + step), problem.project(face.x - step)
    return sum(_value(problem, end) - float(face.g @ (end - face.x)) for end in ends) / 2 < f - negligible


def _least_curvature(face: Face) -> tuple[float, Vector]:
    n = face.x.size
    try:
        if n <= LARGEST_EIGENDECOMPOSITION:
            values, vectors = np.linalg.eigh([face.product(unit) for unit in np.eye(n)])
        else:
            H = LinearOperator((n, n), face.product, dtype=float)
            start = np.random.default_rng(0).normal(size=(n, 1))
            values, vectors = lobpcg(H, start, largest=False, maxiter=EIGENVECTOR_ITERATIONS)
    except (np.linalg.LinAlgError, ValueError):  # H is not finite.
        return math.nan, face.x
    return float(values[0]), vectors[:, 0] * face.free
