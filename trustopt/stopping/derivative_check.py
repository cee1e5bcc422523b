"""Tests whether the gradient belongs to f, by the steps so far or by a few more values of f."""

import math

import numpy as np

from trustopt._core import SMALL, Vector
from trustopt._core.state import Point, round_off
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.objective import Objective
from trustopt._objectives.rounding import CLEAR
from trustopt.stopping.progress import Progress

HARMLESS_SHIFT = 1e-5
"""An error in the gradient is harmless if it moves the minimizer by less than this fraction of x."""
UNDERFLOW = float(np.finfo(float).tiny)
"""Below this, f loses its digits."""
DIFFERENCE_STEPS = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
"""The steps of the central differences, in sizes: from where rounding spoils them to where curvature does."""
WITHIN_A_STEP = (1.0, 0.618, 0.271)
"""Fractions of a step. They are uneven, so that no period of f fits them all."""
SHARE_OF_THE_ERROR = 0.1
"""A gradient that bends by this share of its supposed error is not shown to be wrong."""


def gradient_confirmed_by_step(point: Point, progress: Progress) -> bool:
    """Whether the last step whose decrease was well measured agrees with the gradient. It costs no f.

    The slopes and curvatures at the step's ends give the decrease in f, exactly if f is a quartic along it.
    That speaks for one direction alone, so it is enough to let a run go on, but not to end one.
    """
    move = progress.last_measured_move
    if move is None or np.count_nonzero(point.x == progress.x0):
        return False
    error = move.decrease - move.decrease_by_slopes
    allowed = move.predicted * min(0.1, HARMLESS_SHIFT / move.length)
    if abs(error) < allowed:
        return True
    curvature_before = -2 * (move.predicted + move.slope_before)
    curvature_after = float(move.s @ (point.H @ move.s))
    return abs(error - (curvature_after - curvature_before) / 12) < allowed


def every_entry_confirmed_by_steps(
    point: Point, sensitivities: Vector | None, progress: Progress, gtol: float
) -> bool:
    """Whether the steps have moved each variable enough to show any error that matters in its slope.

    A free variable must have moved in the last well-measured step. For one on a bound any step will do, since
    only the sign of its slope matters. Errors in two entries could cancel only over equal moves, as by
    symmetry.
    """
    move, objective = progress.last_measured_move, Objective.of(point)
    if move is None or sensitivities is None or objective.by_differences:
        return False
    confirmed = move.slope_errors(point.noise) <= HARMLESS_SHIFT / sensitivities + gtol
    moves = np.abs(move.s)
    if objective.domain.is_bounded:
        held, fixed = objective.pressing(point), objective.domain.lower == objective.domain.upper
        confirmed = np.where(held, fixed | (progress.slope_errors < np.abs(point.g) / 2), confirmed)
        moves = moves[~held]
    moves.sort()
    all_moves_differ = (moves[:-1] < (1 - HARMLESS_SHIFT) * moves[1:]).all()
    return bool(confirmed.all() and all_moves_differ)


def turned_inward(point: Point, v: Vector) -> Vector:
    """v, with each variable on a bound led into the box, so that its multiplier is checked too."""
    objective = Objective.of(point)
    if not objective.domain.is_bounded:
        return v
    domain, sizes = objective.domain, objective.sizes.typical
    lengths = np.minimum(np.maximum(np.abs(v), sizes / 10), domain.upper - domain.lower)
    above, below = domain.upper - point.x, point.x - domain.lower
    is_beside_a_bound = np.minimum(above, below) <= DIFFERENCE_STEPS[2] * np.abs(v)
    v = np.where(is_beside_a_bound, np.where(above > below, lengths, -lengths), v)
    # A variable that is held just short of its bound is so because f is undefined there.
    return np.where(objective.pressing(point) & (np.minimum(above, below) > 0), 0.0, v)


def excess_over_the_model(point: Point, v: Vector, gtol: float) -> float:
    """How far one value of f, a short way along v, lies above what the gradient and the Hessian predict.

    It is 0 if the difference is harmless, and NaN if it cannot be measured. v mixes all the variables, so an
    error in any entry shows. The way is long enough for an error that is not harmless to stand clear of the
    noise. Unless the result is 0, `gradient_disagrees` looks closer.
    """
    objective, curvature = Objective.of(point), float(v @ (point.H @ v))
    # An error in the slope is also harmless if it costs less in f than the errors of f's own solvers do.
    within_solvers = math.sqrt(objective.solver_errors_at(point).noise * abs(curvature))
    harmless = _harmless_error(v, curvature, gtol) + within_solvers
    t = max(HARMLESS_SHIFT, CLEAR * point.noise / harmless) if harmless > 0 else math.inf
    if not (t < 1 and objective.domain.contains(point.x + t * v)):
        return math.nan
    rise = objective.try_at(point.x + t * v).f - point.f
    excess = rise - t * float(point.g @ v) - t * t * curvature / 2
    return 0.0 if abs(excess) <= harmless * t else excess


def _harmless_error(v: Vector, curvature: float, gtol: float) -> float:
    """The error in the slope along v that hardly moves the minimizer, or that `gtol` allows anyway."""
    # The curvature grows with the number of variables, but errors of random sign only with its root.
    shift = HARMLESS_SHIFT / math.sqrt(max(v.size / SMALL, 1.0))
    return shift * abs(curvature) + gtol * math.sqrt(v @ v / v.size)


def gradient_disagrees(point: Point, v: Vector | None = None, gtol: float = 0.0) -> bool:
    """Whether f's own slope along one direction contradicts the gradient. It usually costs two f.

    The direction is v, or else a random one. An error is blamed on the gradient only if two step lengths
    measure the same one, which noise in f would not, and if no kink or ripple could explain it.
    """
    objective, x = Objective.of(point), point.x
    v = turned_inward(point, objective.sizes.typical * fixed_random_vector(x.size)) if v is None else v
    if not _slopes_disagree(point, v, gtol):
        return False
    # With a bound behind x the differences are one-sided, and cannot show a kink in the free variables.
    behind = x - DIFFERENCE_STEPS[-1] * v
    is_one_sided = objective.domain.project(behind) != behind
    if is_one_sided.all() or not is_one_sided.any():
        return True
    return any(_slopes_disagree(point, v * part, gtol) for part in (~is_one_sided, is_one_sided))


def _slopes_disagree(point: Point, v: Vector, gtol: float) -> bool:
    objective, last_error, last_gap = Objective.of(point), math.nan, math.nan
    # Over the short steps, the errors of solvers within f would hide any error of the gradient.
    for t in (
        DIFFERENCE_STEPS[-2:]
        if objective.solver_errors_at(point).noise > round_off(point.f)
        else DIFFERENCE_STEPS
    ):
        forward, backward, claimed = _one_sided_slopes(point, v, t)
        error, gap = (forward + backward) / 2 - claimed, abs(forward - backward)
        if not math.isfinite(error):
            return False
        noise = CLEAR * max(point.noise, UNDERFLOW) / t
        # Where the terms of f cancel and swallow the whole step, its values show no curvature.
        curvature = gap / t if forward or backward else float(v @ (point.H @ v))
        harmless = _harmless_error(v, curvature, gtol) + 1e-6 * abs(claimed)
        if abs(error) <= noise + harmless:
            # Agreement counts once the noise could not have hidden an error that matters.
            if noise < max(10 * harmless, 1e-3 * abs(claimed)):
                return False
        elif abs(error - last_error) < 0.2 * abs(error):
            # The gap between the one-sided slopes grows with t where f is smooth, and not at a kink.
            is_smooth = abs(error) > last_gap or gap > 5 * last_gap
            return is_smooth and not _spans_ripples(point, v, t, error)
        elif abs(error) > 30 * abs(last_error):  # It grows as t², so it is the difference's own error.
            return False
        else:
            last_error, last_gap = error, gap
    return False


def _spans_ripples(point: Point, v: Vector, t: float, error: float) -> bool:
    """Whether the gradient itself varies within this step, by enough to explain the error.

    A step in proportion to a large x can pass over many periods of f. It then measures the slope of their
    trend, which is not the slope at x. A gradient that is merely wrong changes in proportion to the move.
    """
    objective = Objective.of(point)
    if objective.by_differences:
        return False
    v = np.where(objective.domain.project(point.x + t * v) == point.x + t * v, v, 0.0)
    changes = []
    for fraction in WITHIN_A_STEP:
        there = objective.try_at(point.x + fraction * t * v)
        changes.append(float((there.g - point.g) @ v) / fraction if math.isfinite(there.f) else math.nan)
    return bool(np.ptp(changes) > SHARE_OF_THE_ERROR * abs(error))


def _one_sided_slopes(point: Point, v: Vector, t: float) -> tuple[float, float, float]:
    """f's slopes forward and backward along v, and the gradient's.

    Where a bound is behind x, the parabola through two values ahead stands in for the slope backward.
    """
    objective, x = Objective.of(point), point.x
    domain, v = objective.domain, ((x + t * v) - x) / t  # The gradient must be asked about the rounded move.
    v[domain.project(x + 2 * t * v) != x + 2 * t * v] = 0.0
    if not v.any():
        return math.nan, math.nan, math.nan
    forward = (objective.try_at(x + t * v).f - point.f) / t
    if domain.contains(x - t * v):
        return forward, (point.f - objective.try_at(x - t * v).f) / t, float(point.g @ v)
    return forward, 3 * forward - (objective.try_at(x + 2 * t * v).f - point.f) / t, float(point.g @ v)
