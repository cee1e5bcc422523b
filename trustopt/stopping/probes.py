"""The probes of f that come before a verdict, as a table. At a clear minimizer none of them applies.

Each row has a test that fails without it.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from trustopt._core import SMALL, Vector, largest
from trustopt._linalg.face import OnFace
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.differences.valley import gradients_settle_it
from trustopt.stopping.cancellation import has_outdated_sizes, way_out_of_the_rounding
from trustopt.stopping.candidate import Candidate
from trustopt.stopping.close_up import follows_its_model, lower_point_nearby
from trustopt.stopping.curvature_check import CurvatureCheck
from trustopt.stopping.curved_valley import lower_point_in_the_valley, may_be_in_a_level_valley
from trustopt.stopping.dense_check import DenseCheck
from trustopt.stopping.findings import Finding, Plateau
from trustopt.stopping.flat_variables import FlatVariableSearch
from trustopt.stopping.line_probe import MOST_IDLE_GROUPS, STEEP_RISE
from trustopt.stopping.progress import STEP_IN_THE_LAST_DIGITS, AcceptedMove
from trustopt.stopping.symmetry import shows_symmetry
from trustopt.stopping.valleys import runaway_variable
from trustopt.stopping.way_back import SHORT_WAY, WayBack

ABSURD_GROWTH = 1e30
"""A variable grows by this factor only where f hardly feels it, or on the way to a well determined value."""
NARROW = 1e-8
"""A run that stays within this fraction of a variable's size has few digits left for its differences."""
HARDLY_MOVED = 1e-3
"""The steps of a variable that has travelled less than this fraction of its size may have tested nothing."""


class Probe(NamedTuple):
    """A row of the table. If it `applies` to a candidate, `run` tries f and gives what it finds."""

    name: str
    needed_for: str
    """A problem that would end wrongly without it."""
    applies: Callable[[Candidate], object]
    run: Callable[[Candidate], Iterable[Finding]]


def _downhill(c: Candidate) -> Iterator[Finding]:
    """Searches without the model, since after a stall H may be wrong, or a kink may block its steps."""
    directions = [c.point.g * c.check.sizes**2]
    if not c.is_stationary:
        directions.append(c.check.newton().s)
        if c.point.x.size <= SMALL:
            directions.extend(np.diag(c.check.sizes))
    jumps = filter(None, map(c.line.downhill, directions))
    yield max(jumps, key=lambda jump: jump.decrease, default=None)


def _idle_together(c: Candidate) -> Iterator[Finding]:
    """Moves all idle variables on along the way that they came."""
    is_idle = np.isin(np.arange(c.point.x.size), c.idle)
    yield c.line.both_ways((c.point.x - c.progress.x0) * is_idle)


def _gauss_newton_step(c: Candidate) -> Iterator[Finding]:
    if (step := c.objective.gauss_newton_step(c.point)) is not None:
        yield c.line.step(step)


def _along_the_valley(c: Candidate) -> Iterator[Finding]:
    is_worth_a_look = (
        c.objective.hessian_calls() and not c.objective.by_differences and c.valley_variables.any()
    )
    is_settled = is_worth_a_look and gradients_settle_it(c.point, c.valley_variables, c.forgone)
    valley = None if is_settled else c.valley
    if valley and valley.decrease:
        yield c.line.promised_step(valley.step, valley.decrease)
    is_lost = bool(valley and valley.is_lost_in_rounding)
    if is_lost or has_outdated_sizes(c.check):
        yield way_out_of_the_rounding(c.check, c.progress.f0, is_lost)


def _valley(c: Candidate) -> Iterator[Finding]:
    if (runaway := runaway_variable(c.check, c.progress.doublings, c.progress.stalled)) is not None:
        yield Plateau(runaway, in_a_valley=True)


def _undetermined_after_a_plateau(c: Candidate) -> Iterator[Finding]:
    """Reports a variable that left a plateau, or grew absurdly, and is still not determined.

    Such a run often ends on another plateau, which is curved and so passes for a family of minimizers.
    """
    x0 = c.progress.x0
    growth = np.abs(c.point.x / np.where(x0 == 0, np.inf, x0))
    is_undetermined = np.full(x0.size, bool(c.nonpositive) and not c.check.is_barely_definite)
    is_undetermined[c.idle] = True
    if (deviations := c.check.deviations()) is not None:
        is_undetermined |= STEEP_RISE * c.line.least_decrease * deviations**2 > c.check.sizes**2
    growth = np.where(is_undetermined, growth, 0.0)
    if (underflowed := c.progress.underflowed) is not None and is_undetermined[underflowed]:
        yield Plateau(underflowed, from_the_start=True)
    elif growth.max() > ABSURD_GROWTH:
        yield Plateau(int(growth.argmax()), in_a_valley=True)


def _vanishing_curvature(c: Candidate) -> Iterator[Finding]:
    if c.progress.move and (way := direction_of_vanishing_curvature(c.check, c.progress.move)) is not None:
        yield c.line.past_the_last_step(way)


def direction_of_vanishing_curvature(check: CurvatureCheck, move: AcceptedMove) -> Vector | None:
    """A direction in which the curvature is vanishing, so that f may turn down again, or never turn up.

    The signs are a Newton step above a tenth of the last step, since only a vanishing curvature slows
    Newton's method, or a curvature that is a fifth below its mean over the last step.
    """
    newton = check.newton_step_if_cheap()
    if newton is not None and largest(newton / check.sizes) > 0.1 * move.length:
        return newton
    H = check.point.H.whole if isinstance(check.point.H, OnFace) else check.point.H
    mean = move.mean_curvature
    return move.s if move.s @ (H @ move.s) < mean - abs(mean) / 5 else None


def _flat_variables(c: Candidate) -> Iterator[Finding]:
    if not c.is_exact_fit and (suspects := c.possibly_flat()).size:
        yield FlatVariableSearch(c.point, c.progress, c.line.least_change)(suspects)


def _way_back(c: Candidate) -> Iterator[Finding]:
    way_back, suspects = WayBack(c.check, c.progress, c.line), c.travel < SHORT_WAY
    # A variable that is back near its start has left no tail behind.
    suspects &= np.abs(c.point.x - c.progress.x0) > c.travel * c.check.sizes / 2
    suspects &= c.has_an_offset
    suspects[c.idle] = True
    suspects &= c.travel > STEP_IN_THE_LAST_DIGITS
    if np.count_nonzero(suspects):
        yield from way_back.along_variables(suspects.nonzero()[0])
    yield from map(way_back.along, c.nonpositive)


def _untested_directions(c: Candidate) -> list[Vector]:
    """The flat directions that the run has hardly followed, with a mixture of such idle variables."""
    flat = [v for v in c.nonpositive if c.travel[np.abs(v / c.check.sizes).argmax()] < HARDLY_MOVED]
    if not (idle := c.idle[c.travel[c.idle] < HARDLY_MOVED]).size:
        return flat
    mixture = np.zeros(c.point.x.size)
    mixture[idle] = (c.check.sizes * fixed_random_vector(mixture.size))[idle]
    return [*flat, mixture]


def _mixture_to_test(c: Candidate) -> Vector | None:
    """A mixture of the variables in which f may not follow its model at short range, if there are any."""
    x, sizes = c.point.x, c.check.sizes
    suspects = c.travel < (np.inf if c.is_below_its_model else HARDLY_MOVED)
    if not c.is_below_its_model:
        suspects &= (c.travel == 0) | c.has_an_offset
    if not (c.is_below_its_model or c.objective.hessian_calls()):
        # An exact Hessian fails only on a kink, to which only a symmetry leads. One value of f has shown any
        # such kink already, unless an offset hides it, or the run has gained nothing to measure sizes by.
        suspects &= (x != 0) | (c.point.f == c.progress.f0)
        way = (x - c.progress.x0)[suspects]
        if c.objective.has_user_hess or not (way.size and shows_symmetry(way, way, sizes[suspects])):
            return None
    return c.line.unit(sizes * fixed_random_vector(x.size) * suspects)


def _close_up(c: Candidate) -> Iterator[Finding]:
    """Searches at short range along the directions in which the run has not put its model to the test."""
    directions = _untested_directions(c)
    # A stall there may mean that the slopes are wrong, though f follows the model's curvature.
    is_suspect = c.progress.stalled and c.objective.by_differences and c.least_travel < NARROW
    if (v := _mixture_to_test(c)) is not None and (is_suspect or not follows_its_model(c.line, c.point, v)):
        directions = [*directions, v]
        unmoved = (c.travel == 0).nonzero()[0]
        if c.objective.hessian_calls() and 1 < unmoved.size <= MOST_IDLE_GROUPS:
            directions.extend(v * (np.arange(v.size) == i) for i in unmoved)
    for direction in directions:
        yield lower_point_nearby(c.line, c.point, direction, c.progress.f0 - c.point.f)


def _round_the_bend(c: Candidate) -> Iterator[Finding]:
    is_left_to_gtol = c.forgone == np.inf and c.progress.slope > 0
    if isinstance(c.check, DenseCheck) and c.idle.size < c.point.x.size and not is_left_to_gtol:
        for direction in _untested_directions(c):
            yield c.line.along_a_curve(direction, c.check.step_where_curved)


PROBES = (
    Probe(
        "negative or zero curvature",
        "a saddle to which a symmetry leads the run",
        lambda c: c.nonpositive,
        lambda c: map(c.line.both_ways, c.nonpositive),
    ),
    Probe(
        "downhill after a stall",
        "Rosenbrock's function with a Hessian that is far too large",
        lambda c: c.progress.stalled,
        _downhill,
    ),
    Probe(
        "idle variables",
        "1 + exp(−x), from 30",
        lambda c: c.idle.size,
        lambda c: c.line.each_of(c.idle),
    ),
    Probe(
        "variables that have run far out",
        "a Poisson regression in which one group has no events",
        lambda c: c.is_stationary and c.runaways.size,
        lambda c: c.line.each_of(c.runaways),
    ),
    Probe(
        "idle variables together",
        "separable classes, where f rises along each weight alone",
        lambda c: c.idle.size > 1,
        _idle_together,
    ),
    Probe(
        "the Gauss–Newton step",
        "a fit so ill-conditioned that JᵀJ has lost its least eigenvalue",
        lambda c: not c.check.is_definite,
        _gauss_newton_step,
    ),
    Probe(
        "the floor of a narrow valley",
        "a black box that fits a parabola to Julian dates",
        lambda c: not c.check.is_definite,
        _along_the_valley,
    ),
    Probe(
        "a valley to infinity",
        "an exponential fitted to a straight line",
        lambda c: c.progress.doublings,
        _valley,
    ),
    Probe(
        "outward from the start",
        "separable classes as a black box",
        lambda c: c.may_be_on_a_tail or (not c.check.is_definite and c.progress.f_half_way < np.inf),
        lambda c: [c.line.further_from_the_start()],
    ),
    Probe(
        "an untested Hessian from differences",
        "exp(−x) as a black box, from a start that already meets gtol",
        lambda c: c.progress.move is None and c.objective.by_differences,
        lambda c: [c.line.both_ways(c.check.sizes)],
    ),
    Probe(
        "vanishing curvature",
        "−log x, once its slope is within gtol",
        lambda c: not c.progress.stalled and c.idle.size < c.point.x.size,
        _vanishing_curvature,
    ),
    Probe(
        "the way back",
        "exp(−(x − c)²) from beside c, for a c of a million",
        lambda c: (c.least_travel < SHORT_WAY or c.idle.size) and c.progress.f0 > c.point.f,
        _way_back,
    ),
    Probe(
        "close up",
        "x² − |x| from 0, or an inflection at a large x",
        lambda c: c.is_below_its_model or c.least_travel < HARDLY_MOVED,
        _close_up,
    ),
    Probe(
        "round the bend",
        "Peano's saddle (y − x²)(y − 2x²), which rises along every straight line from 0",
        lambda c: c.least_travel < HARDLY_MOVED and not (c.check.is_definite or c.is_exact_fit),
        _round_the_bend,
    ),
    Probe(
        "flat variables",
        "a peak that starts far from the data, or a product of factors that all start at 0",
        lambda c: c.idle.size or c.objective.by_differences,
        _flat_variables,
    ),
    Probe(
        "the edge of a flat bottom",
        "max(0, x − 1)² as a black box",
        lambda c: c.objective.by_differences and not c.is_stationary,
        lambda c: [c.line.onto_a_flat_bottom()],
    ),
    Probe(
        "a level valley that bends",
        "a peak that has shrunk onto one data point",
        may_be_in_a_level_valley,
        lower_point_in_the_valley,
    ),
    Probe(
        "undetermined after a plateau",
        "a peak that starts far from the data, and widens into a constant",
        lambda c: (c.nonpositive or c.idle.size or c.progress.underflowed is not None) and not c.is_exact_fit,
        _undetermined_after_a_plateau,
    ),
)


def findings(candidate: Candidate) -> Iterator[Finding]:
    """What each probe that applies has found. They are lazy, so the first lower point spares the rest."""
    for probe in PROBES:
        if probe.applies(candidate):
            for finding in probe.run(candidate):
                # The floor of a very narrow valley seems level to the other probes, whose lines miss it.
                if not (isinstance(finding, Plateau) and candidate.is_in_a_narrow_bowl):
                    yield finding
