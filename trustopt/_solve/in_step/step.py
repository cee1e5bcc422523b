"""The step of each fit: the minimizer of its model within its radius and its bounds.

Source: Moré and Sorensen, "Computing a trust region step" (1983). The region is ‖Ds‖ ≤ Δ, as in MINPACK.
"""

from typing import NamedTuple

import numpy as np

from trustopt._solve.in_step.algebra import Algebra, Array, on_free, taken
from trustopt._solve.in_step.costs import Model

SHORTEST, LONGEST = 0.9, 1.1
"""A step on the boundary may have any length between these multiples of the radius."""
MOST_FACTORIZATIONS = 8
"""Two or three are usual. In the hard case none gives a step that long, and a shorter one must do."""
FIRST_GUESS = 0.01
"""Until λ has a lower bound of some use, each try is this share of the upper one."""
TOWARDS_A_BOUND = 0.9
"""A step that would cross a bound goes this share of the way. On the bound, a height of 0 would leave the
other parameters of its peak without effect, and a width of 0 has no value at all."""
CLOSE_TO_A_BOUND = 0.02
"""Within this share of the start's distance from a bound, the step goes all the way."""


class Bounds(NamedTuple):
    lower: Array
    upper: Array

    def holding(self, x: Array, g: Array) -> Array | None:
        """The variables that are fixed, or press on a bound. None if there are none."""
        at_lower, at_upper = x <= self.lower, x >= self.upper
        if not np.count_nonzero(at_lower | at_upper):
            return None
        return (at_lower & (g >= 0)) | (at_upper & (g <= 0))


class Newton(NamedTuple):
    """The model on the free variables, and its minimizer s. L and s have NaNs if it has none."""

    g: Array
    H: Array
    held: Array | None
    L: Array
    """The Cholesky factor of H."""
    s: Array


class Step(NamedTuple):
    s: Array
    norm: Array
    """‖Ds‖."""
    decrease: Array
    """That of the model."""
    shift: Array
    """The λ of (H + λD²)s = −g. It is 0 for Newton's step."""
    factorizations: int = 1
    """The most that any fit has taken."""


def length(algebra: Algebra, s: Array, metric: Array) -> Array:
    """‖Ds‖, where `metric` is the diagonal of D²."""
    return algebra.dot(s * metric, s) ** 0.5


def newton_step(algebra: Algebra, model: Model, x: Array, bounds: Bounds | None) -> Newton:
    g, H, held = model.g, model.H, bounds.holding(x, model.g) if bounds else None
    if held is not None:
        g, H = np.where(held, 0.0, g), on_free(algebra, H, held)
    L = algebra.cholesky(H)
    return Newton(g, H, held, L, -algebra.solve(L, g))


def within_radius(algebra: Algebra, newton: Newton, metric: Array, radius: Array) -> Step:
    s, norm, shift, count = newton.s, length(algebra, newton.s, metric), 0.0 * radius, 1
    is_inside = norm <= LONGEST * radius
    if not algebra.any(is_inside):
        s, shift, count = _on_the_boundary(algebra, newton, metric, radius)
    elif not algebra.all(is_inside):
        rows, s = np.flatnonzero(~is_inside), s.copy()
        s[:, rows], shift[rows], count = _on_the_boundary(algebra, *taken((newton, metric, radius), rows))
    norm = norm if count == 1 else length(algebra, s, metric)
    return Step(s, norm, (shift * norm * norm - algebra.dot(newton.g, s)) / 2, shift, count)


def _on_the_boundary(
    algebra: Algebra, newton: Newton, metric: Array, radius: Array
) -> tuple[Array, Array, int]:
    """s, λ and the count of factorizations. It is Newton's method on 1/‖Ds(λ)‖ = 1/Δ, within a bracket."""
    g, H, _, L, s = newton
    inverse_metric, norm = 1 / metric, length(algebra, s, metric)
    size_of_H = algebra.dot(algebra.times(H * H, inverse_metric), inverse_metric) ** 0.5
    low = shift = 0.0 * radius
    high = length(algebra, g, inverse_metric) / radius + size_of_H
    best, best_shift, done, count = -g / (high * metric), high, radius < 0, 1
    while count <= MOST_FACTORIZATIONS and not algebra.all(done):
        slope = algebra.dot(weighted := metric * s, algebra.solve(L, weighted))
        guess = shift + (norm / radius - 1) * norm * norm / slope
        between = algebra.where(low > FIRST_GUESS**2 * high, (low * high) ** 0.5, FIRST_GUESS * high)
        shift = algebra.where((low < guess) & (guess < high), guess, between)
        L, count = algebra.cholesky(algebra.shifted(H, shift * metric)), count + 1
        s = -algebra.solve(L, g)
        norm = length(algebra, s, metric)
        is_inside = norm <= LONGEST * radius
        is_better = is_inside & ~done
        best, best_shift = algebra.where(is_better, s, best), algebra.where(is_better, shift, best_shift)
        done = done | (is_inside & (norm >= SHORTEST * radius))
        low, high = algebra.where(is_inside, low, shift), algebra.where(is_inside, shift, high)
    return best, best_shift, count


def within_bounds(
    algebra: Algebra, newton: Newton, step: Step, metric: Array, x: Array, x0: Array, bounds: Bounds
) -> tuple[Array, Step]:
    """The trial point and its step. Variables that would cross a bound stop short, and the rest adapt."""
    trial = x + step.s
    crossing = (trial < bounds.lower) | (trial > bounds.upper)
    if not np.count_nonzero(crossing):
        return trial, step
    stopped, (g, H, held, *_) = _stopped(trial, x, x0, bounds), newton
    settled = crossing if held is None else crossing | held
    slopes = np.where(settled, 0.0, g + algebra.times(H, np.where(crossing, stopped - x, 0.0)))
    L = algebra.cholesky(on_free(algebra, algebra.shifted(H, step.shift * metric), settled))
    again = _stopped(np.where(crossing, stopped, x - algebra.solve(L, slopes)), x, x0, bounds)
    s, is_clear = again - x, algebra.every(~crossing)
    changed = s, length(algebra, s, metric), -algebra.dot(s, g + algebra.times(H, s) / 2)
    s, norm, decrease = (algebra.where(is_clear, old, new) for old, new in zip(step[:3], changed))
    return algebra.where(is_clear, trial, again), Step(s, norm, decrease, step.shift, step.factorizations + 1)


def _stopped(trial: Array, x: Array, x0: Array, bounds: Bounds) -> Array:
    end = np.minimum(np.maximum(trial, bounds.lower), bounds.upper)
    is_far = (end != trial) & (abs(end - x) > CLOSE_TO_A_BOUND * abs(end - x0))
    return np.where(is_far, x + TOWARDS_A_BOUND * (end - x), end)
