"""The step of each fit: the minimizer of its model within its radius and its bounds.

Source: Moré and Sorensen, "Computing a trust region step" (1983). The region is ‖Ds‖ ≤ Δ, as in MINPACK.
"""

from typing import NamedTuple

import numpy as np

from trustopt._solve.in_step.algebra import Algebra, Array, on_free

SHORTEST, LONGEST = 0.9, 1.1
"""A step on the boundary may have any length between these multiples of the radius."""
MOST_FACTORIZATIONS = 8
"""Two or three are usual. In the hard case none gives a step that long, and a shorter one must do."""
TOWARDS_A_BOUND = 0.9
"""A step that would cross a bound goes this share of the way. On the bound, a height of 0 would leave the
other parameters of its peak without effect, and a width of 0 has no value at all."""
CLOSE_TO_A_BOUND = 0.02
"""Within this share of the start's distance from a bound, the step goes all the way."""


class Subproblem(NamedTuple):
    """Minimize gᵀs + ½sᵀHs with sᵀ·diag(metric)·s ≤ radius². Held variables have no slope or coupling."""

    g: Array
    H: Array
    metric: Array
    radius: Array


class Step(NamedTuple):
    s: Array
    shift: Array
    """The λ of (H + λD²)s = −g. It is 0 for Newton's step."""
    factorizations: int = 1
    """The most that any fit has taken."""


def length(algebra: Algebra, s: Array, metric: Array) -> Array:
    return np.sqrt(algebra.dot(s * metric, s))


def within_radius(algebra: Algebra, problem: Subproblem, L: Array, newton: Array) -> Step:
    """L is the Cholesky factor of H, and `newton` its step. Both have NaNs unless H is positive definite."""
    fits = length(algebra, newton, problem.metric) <= LONGEST * problem.radius
    shift = 0.0 * problem.radius
    if algebra.all(fits):
        return Step(newton, shift)
    if not algebra.any(fits):
        return _on_the_boundary(algebra, problem, L, newton)
    rows, s = np.flatnonzero(~fits), newton.copy()
    part = Subproblem(*[values.take(rows, -1) for values in problem])
    s[:, rows], shift[rows], count = _on_the_boundary(algebra, part, L.take(rows, -1), newton.take(rows, -1))
    return Step(s, shift, count)


def _on_the_boundary(algebra: Algebra, problem: Subproblem, L: Array, s: Array) -> Step:
    """Newton's method on 1/‖Ds(λ)‖ = 1/Δ, kept within a bracket. L and s are those for λ = 0."""
    g, H, metric, radius = problem
    scaled_norm = np.sqrt(algebra.dot(algebra.times(H * H, 1 / metric), 1 / metric))
    low = shift = 0.0 * radius
    high = length(algebra, g, 1 / metric) / radius + scaled_norm
    best, done, norm = Step(-g / (high * metric), high), radius < 0, length(algebra, s, metric)
    for count in range(2, MOST_FACTORIZATIONS + 2):
        slope = algebra.dot(weighted := metric * s, algebra.solve(L, weighted))
        guess = shift + (norm / radius - 1) * norm * norm / slope
        between = np.maximum(np.sqrt(low * high), 1e-2 * high)
        shift = algebra.where((low < guess) & (guess < high), guess, between)
        L = algebra.cholesky(algebra.shifted(H, shift * metric))
        s = -algebra.solve(L, g)
        norm = length(algebra, s, metric)
        is_inside = norm <= LONGEST * radius
        is_better = is_inside & ~done
        best = Step(algebra.where(is_better, s, best.s), algebra.where(is_better, shift, best.shift), count)
        done = done | (is_inside & (norm >= SHORTEST * radius))
        if algebra.all(done):
            break
        low, high = algebra.where(is_inside, low, shift), algebra.where(is_inside, shift, high)
    return best


class Bounds(NamedTuple):
    lower: Array
    upper: Array

    def holding(self, x: Array, g: Array) -> Array | None:
        """The variables that are fixed, or press on a bound. None if there are none."""
        held = ((x <= self.lower) & (g >= 0)) | ((x >= self.upper) & (g <= 0))
        return held if np.count_nonzero(held) else None


def within_bounds(
    algebra: Algebra, problem: Subproblem, step: Step, x: Array, x0: Array, bounds: Bounds, held: Array | None
) -> Array:
    """The trial point. Variables that would cross a bound stop short, and the others are solved for again."""
    trial = x + step.s
    crossing = (trial < bounds.lower) | (trial > bounds.upper)
    if not np.count_nonzero(crossing):
        return trial
    stopped = _stopped(trial, x, x0, bounds)
    moves = np.where(crossing, stopped - x, 0.0)
    settled = crossing if held is None else crossing | held
    g = np.where(settled, 0.0, problem.g + algebra.times(problem.H, moves))
    L = algebra.cholesky(on_free(algebra, algebra.shifted(problem.H, step.shift * problem.metric), settled))
    again = _stopped(np.where(crossing, stopped, x - algebra.solve(L, g)), x, x0, bounds)
    return algebra.where(algebra.every(~crossing), trial, again)


def _stopped(trial: Array, x: Array, x0: Array, bounds: Bounds) -> Array:
    end = np.minimum(np.maximum(trial, bounds.lower), bounds.upper)
    is_far = (end != trial) & (abs(end - x) > CLOSE_TO_A_BOUND * abs(end - x0))
    return np.where(is_far, x + TOWARDS_A_BOUND * (end - x), end)
