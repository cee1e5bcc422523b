"""Newton's method on the dual of the CDT subproblem: Yuan, §3, (3.10)–(3.12).

The dual Ψ(λ, μ) is concave wherever K = H + λI + μAᵀA is positive definite, and its maximum over
λ, μ ≥ 0 is the optimum if K is positive definite there. That always holds for a positive definite H.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from trustopt._core import EPS, Matrix, Vector
from trustopt.steps.cdt.problem import Search

REGULARIZATION = 1e-12
"""What is added to the unit diagonal of Ψ's scaled Hessian, so that it can always be factored."""


@dataclass(frozen=True)
class DualPoint:
    """The dual function Ψ and its derivatives at one pair (λ, μ)."""

    multipliers: Vector
    value: float
    gradient: Vector
    root: Matrix
    """The Hessian of Ψ is −rootᵀ·root."""


def dual_newton(search: Search) -> None:
    """Raise Ψ until the gap closes, the iterations run out, or K is about to turn indefinite."""
    p = search.problem
    search.iterations += 1
    point = _evaluate(search, np.zeros(2))
    if point is None:  # H is not positive definite, but K is for any λ above ‖H‖
        safe = 2 * linalg.norm(p.H, 1) + linalg.norm(p.g) / p.radius
        point = _evaluate(search, np.array([safe or 1.0, 0.0]))
    while point is not None and not search.solved and not search.exhausted:
        search.iterations += 1
        point = _line_search(search, point, _newton_target(point))


def _evaluate(search: Search, multipliers: Vector) -> DualPoint | None:
    """Ψ and its derivatives, or None where K is not positive definite."""
    p = search.problem
    K, linear = p.penalized(multipliers[1])
    search.factorizations += 1
    try:
        L = linalg.cholesky(K + multipliers[0] * np.eye(len(K)), lower=True)
    except linalg.LinAlgError:
        return None
    if (L.diagonal() ** 2 <= 10 * EPS * K.diagonal()).any():  # a pivot that is all rounding
        return None
    x = -linalg.cho_solve((L, True), linear)
    root = linalg.solve_triangular(L, p.normals(x), lower=True)
    return DualPoint(multipliers, search.consider_dual(x, multipliers), p.excess(x), root)


def _newton_target(point: DualPoint) -> Vector:
    """The maximizer of Ψ's quadratic model over λ, μ ≥ 0."""
    scale = linalg.norm(point.root, axis=0)
    scale[scale == 0] = 1
    unit = point.root / scale
    # Parallel normals make the Hessian singular. With a trace of I, the step runs on to λ = 0 or μ = 0.
    R = linalg.cholesky(unit.T @ unit + REGULARIZATION * np.eye(2))
    pull = linalg.solve_triangular(R, point.gradient / scale, trans="T")
    return optimize.nnls(R, R @ (scale * point.multipliers) + pull)[0] / scale


def _line_search(search: Search, point: DualPoint, target: Vector) -> DualPoint | None:
    step = target - point.multipliers
    for t in 0.5 ** np.arange(50):
        trial = _evaluate(search, point.multipliers + t * step)
        if trial is None or np.array_equal(trial.multipliers, point.multipliers):
            continue
        # Near the top, rounding hides the gain in Ψ but not the drop in its slope.
        slope, slope_before = trial.gradient @ step, point.gradient @ step
        if trial.value > point.value or slope >= -abs(slope_before) / 2:
            return _extended(search, trial, step) if t == 1 else trial
    return None


def _extended(search: Search, point: DualPoint, step: Vector) -> DualPoint:
    """Go on along the step while Ψ rises: from far below, Newton's method adds only half to a multiplier."""
    while (step >= 0).all() and (step > point.multipliers / 4).any() and not search.solved:
        trial = _evaluate(search, point.multipliers + 3 * step)
        if trial is None or trial.value <= point.value:
            break
        point, step = trial, 3 * step
    return point
