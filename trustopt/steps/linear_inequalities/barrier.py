"""Path following for F(x) = m(x) − τ·Σ log(b − Ax) over the region, as τ falls to 0.

Source: A. J. Kearsley, "Matrix-free algorithm for the large-scale constrained trust-region subproblem",
Algorithms CP and BP, with the line search of §3.1. His Hessian weighs row i by τ/rᵢ², for the slack rᵢ. We
carry multipliers y and weigh it by yᵢ/rᵢ: the same on the central path, but still good after τ is cut.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from trustopt._core import EPS, Vector
from trustopt.steps.linear_inequalities.newton import BarrierModel, Newton
from trustopt.steps.linear_inequalities.problem import InequalityProblem

FRACTION_TO_BOUNDARY = 0.99
"""Kearsley's ν: the fraction of the way to the nearest face that a step may go."""
ARMIJO = 1e-4
"""A step must gain this fraction of what its slope promises."""
IDLE_STEPS = 3
"""After this many steps in a row with nothing to gain, what is left of the gap is rounding."""

TAU_DIVISOR = 10.0
"""Kearsley's M: what τ is divided by."""
DAMPINGS = (0.0, 1 / 512, 1 / 64, 1 / 8, 1.0)
"""The fractions of negative curvature to remove, tried in turn where Newton's direction fails."""

LEAST_MULTIPLE, MOST_MULTIPLE = 1e-10, 1e10
"""Each multiplier stays between these multiples of its value on the central path, as in IPOPT."""


@dataclass(frozen=True)
class Iterate:
    """A strictly feasible point on the way, with its multipliers and the work so far."""

    x: Vector
    value: float
    multiplier: float
    row_multipliers: Vector
    gap: float
    """For a convex model, a bound on value − optimum. For any model, 0 only at a KKT point."""
    settled: bool
    """Whether the last steps found nothing more to gain, though rounding may keep `gap` large."""
    barrier_cuts: int
    factorizations: int


def follow_path(
    p: InequalityProblem, x: Vector, accuracy: Callable[[Vector, float], float], barrier_scale: float = 1.0
) -> Iterator[Iterate]:
    """Yield a strictly feasible x, and each iterate after it. `accuracy(x, m(x))` is the gap to aim for.

    The first τ makes a gap of `barrier_scale` times the size of the model.
    """
    rows = max(1, len(p.b))
    tau, slack = barrier_scale * p.size(x) / rows, p.b - p.A @ x
    y, multiplier, newton = tau / slack, 0.0, Newton(p)
    cuts = idle = first_level = 0
    while True:
        gradient = p.g + p.H @ x
        value, gap = float((p.g + gradient) @ x) / 2, _gap(p, x, gradient, slack, y, multiplier)
        yield Iterate(x, value, multiplier, y, gap, idle >= IDLE_STEPS, cuts, newton.factorizations)

        wanted = accuracy(x, value)
        last_tau = wanted / 4 / rows
        residual_limit = rows * tau if tau <= 2 * TAU_DIVISOR * last_tau else np.inf
        model = BarrierModel(x, gradient + p.A.T @ (tau / slack), y / slack, residual_limit)
        for level in range(first_level, len(DAMPINGS)):
            step = newton.direction(model, DAMPINGS[level])
            slope, curvature = float(gradient @ step.delta), float(step.delta @ (p.H @ step.delta))
            approach = p.A @ step.delta
            if t := _line_search(slope, curvature, approach / slack, tau, p.size(x)):
                break
        first_level = max(0, level - 1)

        y = np.maximum((tau + y * approach) / slack, y / 20)  # Newton's step for y·slack = τ, kept positive
        x, slack, multiplier = x + t * step.delta, slack - t * approach, step.multiplier
        y = y.clip(LEAST_MULTIPLE * tau / slack, MOST_MULTIPLE * tau / slack)
        idle = idle + 1 if y @ slack + step.predicted <= wanted / 2 else 0
        if step.predicted <= rows * tau and tau > 1.5 * last_tau:  # x is as near the path as the gap is wide
            tau, cuts = max(tau / TAU_DIVISOR, last_tau), cuts + 1


def _gap(
    p: InequalityProblem, x: Vector, gradient: Vector, slack: Vector, y: Vector, multiplier: float
) -> float:
    """Bound value − optimum by the tangent plane of the Lagrangian, which lies below it if it is convex."""
    tangent = gradient + p.A.T @ y
    gap = float(y @ slack) + max(0.0, float(tangent @ x) + p.region.dual_norm(tangent))
    if p.nonconvex:  # the gap then bounds no value, so ask for a small gradient along the sphere too
        gap += p.region.dual_norm(tangent + multiplier * p.region.normal(x)) / 100
    return gap


def _line_search(slope: float, curvature: float, used: Vector, tau: float, size: float) -> float:
    """Armijo's backtracking on F; 0 if it fails. A unit step uses these fractions of the slacks.

    F's change is summed directly, so that it does not cancel.
    """
    t = FRACTION_TO_BOUNDARY / max(FRACTION_TO_BOUNDARY, used.max(initial=0))
    barrier_slope = slope + tau * used.sum()
    while t > EPS:
        change = t * (slope + t * curvature / 2) - tau * np.log1p(-t * used).sum()
        if change <= -ARMIJO * t * abs(barrier_slope) + 100 * EPS * size:
            return t
        if barrier_slope > 0:  # a chord of the sphere may end lower though it starts uphill, but not sooner
            break
        t /= 2
    return 0.0
