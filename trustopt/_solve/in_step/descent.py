"""The trust-region iteration, for all fits at once. Each has its own radius, and leaves when it is done.

A sum of squares begins with Gauss and Newton's model, as in Moré, "The Levenberg-Marquardt algorithm:
implementation and theory" (1978). Near the end, or where that model is slow, it goes over to Newton's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from trustopt._core import EPS
from trustopt._core.state import Code, Status
from trustopt._solve.in_step.algebra import Algebra, Array, on_free
from trustopt._solve.in_step.costs import Cost, Model
from trustopt._solve.in_step.step import Bounds, Subproblem, length, within_bounds, within_radius

CONVERGED = Status(
    Code.CONVERGED, "Optimization terminated successfully: x is within rtol = 1e-06 of a minimizer."
)
MOST_VARIABLES = 16
"""A formula has a term for each entry of the Hessian, so beyond this the general loop is faster."""
MOST_ITERATIONS = 100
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
FIRST_RADIUS = 1.0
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
        return type(self)(*[_combined(lambda a: a.take(chosen, -1), part) for part in vars(self).values()])

    @classmethod
    def joined(cls, groups: list[Self]) -> Self:
        parts = zip(*[vars(group).values() for group in groups])
        return cls(*[_combined(lambda *arrays: np.concatenate(arrays, -1), *part) for part in parts])

    def sizes(self) -> Array:
        """The typical size of each variable. As in the general loop, a start of 0 stands for a size of 1."""
        return np.maximum(abs(self.x), abs(self.x0) + (self.x0 == 0))


def _combined(function: Callable[..., Array], first: Any, *others: Any) -> Any:
    """`function` of these arrays, or of the arrays at each place in these tuples."""
    if isinstance(first, tuple):
        return type(first)(*map(function, first, *others))
    return None if first is None else function(first, *others)


class Trial(NamedTuple):
    """What an observer is told of an iteration."""

    x: Array
    f: Array
    radius: Array
    norm: Array
    ratio: Array
    is_newtons: Array
    factorizations: int
    is_accepted: Array


def descend(
    cost: Cost,
    x0: Array,
    bounds: Bounds | None,
    rows: Array,
    observe: Callable[[Fits, Trial], None] | None = None,
) -> Fits:
    """Moves the fits until each has converged or has stopped making progress. Their order is not kept."""
    algebra, fits, ended = cost.algebra, _start(cost, x0, bounds, rows), list[Fits]()
    while True:
        x, (f, g, H, _) = fits.x, fits.model
        held = fits.bounds and fits.bounds.holding(x, g)
        g, H = g if held is None else np.where(held, 0.0, g), on_free(algebra, H, held)
        L = algebra.cholesky(H)
        newton, pivots = -algebra.solve(L, g), algebra.diagonal(L)
        if algebra.any(fits.is_exact):
            fits.has_converged = _has_converged(algebra, fits, newton, -algebra.dot(g, newton) / 2, pivots)
        ends = fits.has_converged | (fits.futile >= MOST_FUTILE) | (fits.nit >= MOST_ITERATIONS)
        if algebra.all(ends):
            return Fits.joined([*ended, fits]) if ended else fits
        if algebra.any(ends):
            ended.append(fits.take(np.flatnonzero(ends)))
            fits = fits.take(rest := np.flatnonzero(~ends))
            x, f, g, H, L, newton, pivots = (a.take(rest, -1) for a in (x, f, g, H, L, newton, pivots))
            held = held if held is None else held.take(rest, -1)

        problem = Subproblem(g, H, fits.metric, fits.radius)
        step = within_radius(algebra, problem, L, newton)
        if fits.bounds is None:
            s, trial_x = step.s, x + step.s
        else:
            trial_x = within_bounds(algebra, problem, step, x, fits.x0, fits.bounds, held)
            s = trial_x - x
        predicted = -algebra.dot(s, g + algebra.times(H, s) / 2)
        is_short = algebra.every(abs(s) <= NEARLY_THERE * abs(x))
        exact = fits.is_exact | (predicted <= NEARLY_THERE * f) | is_short
        exact = exact | (f <= EPS * fits.f0)
        model = cost(trial_x, fits.rows, exact)

        noise = noise_in_f(algebra, fits) if algebra.any(exact) else 0.0
        noise = algebra.where(exact, noise, 0.0)
        ratio = (f - model.f + noise) / (abs(predicted) + noise)
        is_accepted = (ratio >= ACCEPTED) | ((predicted == 0) & (model.f == f))
        trial = Trial(
            trial_x,
            model.f,
            fits.radius,
            length(algebra, s, fits.metric),
            ratio,
            step.shift == 0,
            step.factorizations,
            is_accepted,
        )
        fits.radius = _next_radius(algebra, trial, model.f <= f)
        fits.futile = fits.futile + ((abs(predicted) <= noise) | (model.f != model.f))
        fits.nit = fits.nit + 1
        if algebra.any(is_accepted):
            _move(algebra, fits, is_accepted, trial_x, model, exact, pivots)
        if observe:
            observe(fits, trial)


def _start(cost: Cost, x0: Array, bounds: Bounds | None, rows: Array) -> Fits:
    algebra, no = cost.algebra, rows < 0
    exact = no if cost.is_sum_of_squares else ~no
    model = cost(x0, rows, exact)
    metric = abs(algebra.diagonal(model.H))
    if np.count_nonzero(metric) < metric.size:  # Until it has an effect, a variable counts by its size.
        sizes = abs(x0) + (x0 == 0)
        metric = np.where(metric == 0, (metric * sizes**2).max(axis=0) / sizes**2, metric)
    radius = FIRST_RADIUS * np.maximum(length(algebra, x0, metric), length(algebra, model.g, 1 / metric))
    is_usable = abs(model.f) + radius < np.inf
    futile = MOST_FUTILE * ~is_usable
    return Fits(
        rows, x0, model.f, x0, model, bounds, metric, radius, exact, x0 * np.nan, futile, 0 * rows, no
    )


def _next_radius(algebra: Algebra, trial: Trial, has_fallen: Array) -> Array:
    shrunk = algebra.where(has_fallen, 0.5, 0.25) * algebra.where(
        trial.norm < trial.radius, trial.norm, trial.radius
    )
    kept = algebra.where(trial.ratio >= GOOD, np.maximum(2 * trial.norm, trial.radius), trial.radius)
    return algebra.where((trial.ratio >= POOR) | (trial.norm == 0), kept, shrunk)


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


def term_size(algebra: Algebra, fits: Fits) -> Array:
    """Σ Hᵢᵢxᵢ²: about the size of the terms that cancel in f. For a fit, the squared length of the curve."""
    return algebra.dot(abs(algebra.diagonal(fits.model.information)), fits.x * fits.x)


def _rounding(f: Array, terms: Array) -> Array:
    """The decrease that Newton's step promises at a minimizer, only because the gradient is rounded."""
    return 10 * EPS * abs(f) + (30 * EPS) ** 2 * terms


def noise_in_f(algebra: Algebra, fits: Fits) -> Array:
    """A change in f that rounding might cause. The ratio allows for it, or the last steps would fail."""
    f, terms = fits.model.f, term_size(algebra, fits)
    hidden = HIDDEN_CANCELLATION * np.minimum(abs(f), abs(fits.f0 - f))
    return hidden + 10 * _rounding(f, terms) + 10 * EPS * np.sqrt(abs(f) * terms)


def is_the_same_value(algebra: Algebra, plain: Array | float, replayed: Array, fits: Fits) -> Array:
    """Whether a plain call of the user's function agrees with the replay, at or near the fits' points."""
    excess = abs(plain - replayed) - SAME_VALUE * abs(replayed)
    if algebra.all(excess <= 0):
        return excess <= 0
    terms = term_size(algebra, fits)
    cancelled = np.sqrt(abs(replayed) * terms) + SAME_VALUE * terms
    return excess <= SAME_VALUE / 1000 * cancelled


def _has_converged(algebra: Algebra, fits: Fits, newton: Array, decrease: Array, pivots: Array) -> Array:
    """Whether the Hessian is positive definite and steady, and Newton's step is short and gains nothing.

    A variable near 0 has no digits to count. Its step must be lost in rounding, and short beside its size.
    """
    is_steady = algebra.every(abs(pivots - fits.earlier_pivots) <= STEADY / 2 * pivots)
    if not algebra.any(is_steady):
        return is_steady
    f, moves = fits.model.f, abs(newton)
    rounding = _rounding(f, term_size(algebra, fits))
    negligible = RTOL**2 * np.minimum(abs(f), fits.f0 - f) + rounding
    has_digits = algebra.every(moves <= RTOL * abs(fits.x)) & (decrease <= negligible)
    return is_steady & (has_digits | (algebra.every(moves <= RTOL * fits.sizes()) & (decrease <= rounding)))
