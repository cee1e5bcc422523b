"""The trust-region iteration, for all fits at once. Each has its own radius, and leaves when it is done.

A sum of squares begins with Gauss and Newton's model, as in Moré, "The Levenberg-Marquardt algorithm:
implementation and theory" (1978). Near the end, or where that model is slow, it goes over to Newton's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from trustopt._core import EPS
from trustopt._core.state import Code, Status
from trustopt._solve.in_step.algebra import Algebra, Array, concatenated, taken
from trustopt._solve.in_step.costs import Cost, Model
from trustopt._solve.in_step.step import (
    Bounds,
    Newton,
    Step,
    length,
    newton_step,
    within_bounds,
    within_radius,
)

CONVERGED = Status(
    Code.CONVERGED, "Optimization terminated successfully: x is within rtol = 1e-06 of a minimizer."
)
MOST_VARIABLES = 16
"""A formula has a term for each entry of the Hessian, so beyond this the general loop is faster."""
MOST_ITERATIONS = 100
ITERATIONS_ON_NOISE = 30
"""A fit that has not converged by then leaves if it is hopeless."""
MOST_FUTILE = 6
"""A fit leaves after so many steps that gained next to nothing, or that led to where f is not defined."""
RTOL = 1e-6
"""The relative accuracy of x, as in the general loop."""
STEADY = 0.05
"""Newton's step tells the distance to a minimizer only if the last step changed the curvature by less than
this share. On a tail such as exp(−x), or at an inflection, every step changes it by half or more."""
NEARLY_THERE = 1e-4
"""Newton's model takes over once a step promises less than this share of f, or moves x by less."""
ACCEPTED, POOR, GOOD = 1e-4, 0.25, 0.75
"""Ratios of the actual to the predicted decrease."""
FIRST_STEPS, ACCURATE = 10, 0.25
"""In so many steps a variable may change its sign only where the model has been this accurate."""
ALL_THAT_IS_LEFT = 0.5
"""A step that promises this share of f shows that the data may be exact."""
SLIGHT_GAIN = 1e-6
"""Newton's method takes two or three steps that gain less than this share. A run-off takes hundreds."""
OFF_A_SPECIAL_VALUE = 0.01
"""How far a variable without any effect at the start is moved, as a share of its size."""
SAME_VALUE = 1e-10
"""The replay adds in another order than the function, so their values may differ by this share."""
HIDDEN_CANCELLATION = 1e-8
"""The terms of f may be far larger than f, so their rounding may hide a change of this share."""


@dataclass
class Fits:
    """The state of the fits. The last axis of each array is the batch."""

    rows: Array
    """The numbers by which the cost knows them."""
    x0: Array
    f0: Array
    x: Array
    model: Model
    bounds: Bounds | None
    metric: Array
    """The square of the scaling D: the largest diagonal of H so far."""
    radius: Array
    is_exact: Array
    """Whether the model's H is the Hessian."""
    earlier_pivots: Array
    """The diagonal of the Cholesky factor of the Hessian at the point before. NaN if that is not known."""
    futile: Array
    nit: Array
    has_converged: Array

    def take(self, chosen: Array) -> Self:
        """The fits at these places in the batch."""
        return type(self)(*[taken(part, chosen) for part in vars(self).values()])

    @classmethod
    def joined(cls, groups: list[Self]) -> Self:
        parts = zip(*[vars(group).values() for group in groups])
        return cls(*[concatenated(*part) for part in parts])

    def sizes(self) -> Array:
        """The typical size of each variable. As in the general loop, a start of 0 stands for a size of 1."""
        return np.maximum(abs(self.x), abs(self.x0) + (self.x0 == 0))


class Trial(NamedTuple):
    """A step, and what came of it."""

    step: Step
    x: Array
    f: Array
    radius: Array
    ratio: Array
    is_accepted: Array
    is_futile: Array


def descend(
    cost: Cost,
    x0: Array,
    at_start: Model,
    bounds: Bounds | None,
    rows: Array,
    is_hopeless: Callable[[Fits], Array | bool],
    observe: Callable[[Fits, Trial], None] | None = None,
) -> Fits:
    """Moves the fits until each has converged or has stopped making progress. Their order is not kept.

    `at_start` is their model at x0, which for a sum of squares is Gauss and Newton's.
    """
    algebra, fits, ended = cost.algebra, _start(cost, x0, at_start, bounds, rows), list[Fits]()
    while True:
        newton = newton_step(algebra, fits.model, fits.x, fits.bounds)
        if algebra.any(fits.is_exact):
            fits.has_converged = _has_converged(algebra, fits, newton)
        ends = fits.has_converged | (fits.futile >= MOST_FUTILE) | (fits.nit >= MOST_ITERATIONS)
        if algebra.all(ends):
            return Fits.joined([*ended, fits]) if ended else fits
        if algebra.any(ends):
            ended.append(fits.take(np.flatnonzero(ends)))
            fits, newton = fits.take(rest := np.flatnonzero(~ends)), taken(newton, rest)

        step = within_radius(algebra, newton, fits.metric, fits.radius)
        x = fits.x + step.s
        if fits.bounds:
            x, step = within_bounds(algebra, newton, step, fits.metric, fits.x, fits.x0, fits.bounds)
        exact = fits.is_exact | _is_nearly_there(algebra, fits, step)
        model = cost(x, fits.rows, exact)

        trial = _judged(algebra, fits, step, x, model, exact)
        fits.radius, fits.nit = _next_radius(algebra, trial, fits.model.f), fits.nit + 1
        fits.futile = algebra.where(trial.is_futile, fits.futile + 1, fits.futile)
        if algebra.any(trial.is_accepted):
            _move(algebra, fits, trial.is_accepted, x, model, exact, algebra.diagonal(newton.L))
        if observe:
            observe(fits, trial)
        if algebra.any(fits.nit == ITERATIONS_ON_NOISE):
            fits.futile = algebra.where(np.asarray(is_hopeless(fits)), fits.futile + MOST_FUTILE, fits.futile)


def _start(cost: Cost, x0: Array, model: Model, bounds: Bounds | None, rows: Array) -> Fits:
    algebra, no = cost.algebra, rows < 0
    exact = no if cost.is_sum_of_squares else ~no
    x, metric = x0, abs(algebra.diagonal(model.H))
    if np.count_nonzero(metric) < metric.size:
        sizes = abs(x0) + (x0 == 0)
        if not cost.is_smooth:  # A branch for a special value, such as a shape of 0, has no derivatives.
            x = x0 + OFF_A_SPECIAL_VALUE * sizes * (metric == 0)
            x = np.clip(x, *bounds) if bounds else x
            model = cost(x, rows, exact)
            metric = abs(algebra.diagonal(model.H))
        # Until it has an effect, a variable counts by its size.
        metric = np.where(metric == 0, (metric * sizes**2).max(axis=0) / sizes**2, metric)
    by_size, by_slope = length(algebra, x, metric), length(algebra, model.g, 1 / metric)
    radius = algebra.where(by_size > by_slope, by_size, by_slope)
    zero = 0 * rows
    futile = algebra.where(abs(model.f) + radius < np.inf, zero, zero + MOST_FUTILE)
    return Fits(rows, x0, model.f, x, model, bounds, metric, radius, exact, x0 * np.nan, futile, zero, no)


def _is_nearly_there(algebra: Algebra, fits: Fits, step: Step) -> Array:
    """With exact data each step promises all that is left of f, so then its length must tell."""
    f = fits.model.f
    gains_little = step.decrease <= NEARLY_THERE * f
    if algebra.all(gains_little | (step.decrease < ALL_THAT_IS_LEFT * f)):
        return gains_little
    is_short = algebra.every(abs(step.s) <= NEARLY_THERE * abs(fits.x)) | (f <= EPS * fits.f0)
    return gains_little | (is_short & (step.decrease >= ALL_THAT_IS_LEFT * f))


def _judged(algebra: Algebra, fits: Fits, step: Step, x: Array, model: Model, exact: Array) -> Trial:
    f, before, predicted = model.f, fits.model.f, abs(step.decrease)
    noise = slight = 0.0 * predicted
    if algebra.any(exact):
        noise = algebra.where(exact, _noise(algebra, fits), noise)
        slight = noise + SLIGHT_GAIN * _scale_of_f(algebra, fits)
    ratio = algebra.where(
        (predicted == 0) & (f == before), np.float64(1), (before - f + noise) / (predicted + noise)
    )
    if algebra.any(is_early := (fits.nit < FIRST_STEPS) & (predicted > slight)):
        ratio = algebra.where(
            is_early & _may_cross_a_pole(algebra, fits, step, model, ratio), 0 * ratio, ratio
        )
    is_futile = (exact & (predicted <= slight)) | (f != f)
    return Trial(step, x, f, fits.radius, ratio, ratio >= ACCEPTED, is_futile)


def _may_cross_a_pole(algebra: Algebra, fits: Fits, step: Step, model: Model, ratio: Array) -> Array:
    """Whether a variable leaves the sign of its start, in a step along which f is not plainly quadratic.

    Beyond a pole, as at a width or a denominator of 0, f may be lower in a basin with no way back.
    """
    keeps_signs = algebra.every((fits.x + step.s) * fits.x >= 0)
    if algebra.all(keeps_signs):
        return ~keeps_signs
    keeps_signs = algebra.every(((fits.x + step.s) * fits.x >= 0) | (fits.x * fits.x0 <= 0))
    before, after = (
        algebra.dot(step.s, algebra.times(each.information, step.s)) for each in (fits.model, model)
    )
    return ~(
        keeps_signs | ((abs(ratio - 1) <= ACCURATE) & (abs(after - before) <= 2 * ACCURATE * abs(before)))
    )


def _next_radius(algebra: Algebra, trial: Trial, f_before: Array) -> Array:
    """A step that the bounds have changed may be longer than the radius."""
    norm, radius = trial.step.norm, trial.radius
    shrunk = algebra.where(trial.f <= f_before, 0.5, 0.25) * algebra.where(norm < radius, norm, radius)
    kept = algebra.where((trial.ratio >= GOOD) & (2 * norm > radius), 2 * norm, radius)
    return algebra.where(trial.ratio >= POOR, kept, shrunk)


def _move(
    algebra: Algebra, fits: Fits, accepted: Array, x: Array, model: Model, exact: Array, pivots: Array
) -> None:
    pivots = algebra.where(fits.is_exact, pivots, fits.earlier_pivots)
    if not algebra.all(accepted):
        x, exact = algebra.where(accepted, x, fits.x), algebra.where(accepted, exact, fits.is_exact)
        model = Model(*[algebra.where(accepted, new, old) for new, old in zip(model, fits.model)])
        pivots = algebra.where(accepted, pivots, fits.earlier_pivots)
    fits.x, fits.model, fits.is_exact, fits.earlier_pivots = x, model, exact, pivots
    fits.metric = np.maximum(fits.metric, abs(algebra.diagonal(model.information)))


def term_size(algebra: Algebra, x: Array, model: Model) -> Array:
    """Σ Hᵢᵢxᵢ²: about the size of the terms that cancel in f. For a fit, the squared length of the curve."""
    return algebra.dot(abs(algebra.diagonal(model.information)), x * x)


def _rounding(f: Array, terms: Array) -> Array:
    """The decrease that Newton's step promises at a minimizer, only because the gradient is rounded."""
    return 10 * EPS * abs(f) + (30 * EPS) ** 2 * terms


def _scale_of_f(algebra: Algebra, fits: Fits) -> Array:
    """The lesser of |f| and its decrease so far, since f may hold a large constant, or have begun far up."""
    size, decrease = abs(fits.model.f), abs(fits.f0 - fits.model.f)
    return algebra.where(size < decrease, size, decrease)


def _noise(algebra: Algebra, fits: Fits) -> Array:
    """A change in f that rounding might cause. The ratio allows for it, or the last steps would fail."""
    f, terms = fits.model.f, term_size(algebra, fits.x, fits.model)
    rounding = 10 * _rounding(f, terms) + 10 * EPS * (abs(f) * terms) ** 0.5
    return rounding + HIDDEN_CANCELLATION * _scale_of_f(algebra, fits)


def is_the_same_value(
    algebra: Algebra, plain: Array | float, replayed: Array, x: Array, model: Model
) -> Array:
    """Whether a plain call of the user's function agrees with the replay, at or near the model's point x."""
    excess = abs(plain - replayed) - SAME_VALUE * abs(replayed)
    if algebra.all(excess <= 0):
        return excess <= 0
    terms = term_size(algebra, x, model)
    cancelled = np.sqrt(abs(replayed) * terms) + SAME_VALUE * terms
    return excess <= SAME_VALUE / 1000 * cancelled


def _has_converged(algebra: Algebra, fits: Fits, newton: Newton) -> Array:
    """Whether the Hessian is positive definite and steady, and Newton's step is short and gains nothing.

    A variable near 0 has no digits to count. Its step must be lost in rounding, and short beside its size.
    """
    pivots = algebra.diagonal(newton.L)
    is_steady = algebra.every(abs(pivots - fits.earlier_pivots) <= STEADY / 2 * pivots)
    if not algebra.any(is_steady):
        return is_steady
    moves, decrease = abs(newton.s), -algebra.dot(newton.g, newton.s) / 2
    rounding = _rounding(fits.model.f, term_size(algebra, fits.x, fits.model))
    gains_nothing = decrease <= RTOL**2 * _scale_of_f(algebra, fits) + rounding
    has_digits = gains_nothing & algebra.every(moves <= RTOL * abs(fits.x))
    if algebra.all(has_digits):
        return is_steady
    return is_steady & (has_digits | ((decrease <= rounding) & algebra.every(moves <= RTOL * fits.sizes())))
