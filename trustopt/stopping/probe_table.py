"""The looks at f that come before a verdict, in their order. At a strict minimizer none of them is needed."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from trustopt._core import SMALL, Vector, largest
from trustopt._linalg.face import OnFace
from trustopt._objectives.differences.conjugate import step_along_the_valley
from trustopt._objectives.objective import Objective
from trustopt._objectives.residuals import ResidualPoint
from trustopt._objectives.rounding import CLEAR
from trustopt.stopping.drift import runaway_variable, went_far_for_nothing
from trustopt.stopping.findings import Finding, Indices, Plateau
from trustopt.stopping.first_order import NOTHING_LEFT
from trustopt.stopping.probes import LineProbe
from trustopt.stopping.progress import Move, Progress
from trustopt.stopping.second_order import CurvatureCheck, DenseCheck
from trustopt.stopping.silent import SilentSearch

HUGE_GROWTH = 1e9
"""Once x has grown by this factor, its rounding can hide a decrease in f from the Hessian."""
ABSURD_GROWTH = 1e30
"""A variable grows by this factor only where f hardly feels it, or on the way to a well determined value."""


class Candidate:
    """A point at which the run is about to end, with what the probes need to know of it.

    `forgone` is the decrease that the stopping test has chosen to give up, which a probe need not report.
    """

    def __init__(self, found: CurvatureCheck, progress: Progress, stationary: bool, forgone: float) -> None:
        self.point, self.progress, self.stationary = found.point, progress, stationary
        self.objective = Objective.of(found.point)
        self.doubtful = found.doubtful_directions()
        self.found, self.runaways = found.within_travel(self.objective.sizes.largest, progress.sizes0)
        self.idle = self.found.idle_variables()
        self.line = LineProbe(self.found, progress, forgone)
        self.is_exact_fit = (
            isinstance(self.point, ResidualPoint) and self.point.f <= NOTHING_LEFT * progress.f0
        )
        self.may_be_on_a_tail = self.objective.by_differences and went_far_for_nothing(progress, self.point.f)
        """A long difference takes a tail for a wall, so there even a positive curvature proves little."""


class Probe(NamedTuple):
    name: str
    needed_for: str
    """A problem that would end wrongly without it."""
    applies: Callable[[Candidate], object]
    look: Callable[[Candidate], Iterable[Finding]]


def _downhill(c: Candidate) -> Iterator[Finding]:
    """After a stall the model is suspect: H may be wrong, or a kink may block every step that it proposes."""
    ways = [c.point.g * c.found.sizes**2]
    if not c.stationary:
        ways += [c.found.newton().s, *(np.diag(c.found.sizes) if c.point.x.size <= SMALL else ())]
    yield max(filter(None, map(c.line.downhill, ways)), key=lambda jump: jump.decrease, default=None)


def _idle_together(c: Candidate) -> Iterator[Finding]:
    yield c.line.doubtful((c.point.x - c.progress.x0) * np.isin(np.arange(c.point.x.size), c.idle))


def _gauss_newton_step(c: Candidate) -> Iterator[Finding]:
    if (step := c.objective.gauss_newton_step(c.point)) is not None:
        yield c.line.step(step)


def _along_the_valley(c: Candidate) -> Iterator[Finding]:
    if (step := step_along_the_valley(c.point, ~c.objective.pressing(c.point))) is not None:
        yield c.line.step(step)


def _valley(c: Candidate) -> Iterator[Finding]:
    if (runaway := runaway_variable(c.found, c.progress.doublings, c.progress.stalled)) is not None:
        yield Plateau(runaway, in_a_valley=True)


def _undetermined_after_a_plateau(c: Candidate) -> Iterator[Finding]:
    """A run that leaves one plateau often ends on another, which is curved and so passes for a family."""
    x0 = c.progress.x0
    growth = np.abs(c.point.x / np.where(x0 == 0, np.inf, x0))
    is_undetermined = np.full(x0.size, bool(c.doubtful) and not c.found.resolves_all)
    is_undetermined[c.idle] = True
    growth = np.where(is_undetermined, growth, 0.0)
    if (underflowed := c.progress.underflowed) is not None and is_undetermined[underflowed]:
        yield Plateau(underflowed, from_the_start=True)
    elif growth.max() > ABSURD_GROWTH:
        yield Plateau(int(growth.argmax()), in_a_valley=True)


def _dying_curvature(c: Candidate) -> Iterator[Finding]:
    if c.progress.move and (way := way_of_dying_curvature(c.found, c.progress.move)) is not None:
        yield c.line.onward(way)


def way_of_dying_curvature(found: CurvatureCheck, move: Move) -> Vector | None:
    """Where f may turn down again, or never up: Newton's method is slow only where the curvature dies away.

    The signs are a next step above a tenth of the last, or a curvature a fifth below its mean over the last.
    """
    heading = found.heading()
    if heading is not None and largest(heading / found.sizes) > 0.1 * move.length:
        return heading
    H = found.point.H.whole if isinstance(found.point.H, OnFace) else found.point.H
    mean = move.slope_after - move.slope_before
    return move.s if move.s @ (H @ move.s) < mean - abs(mean) / 5 else None


def _may_be_silent(c: Candidate) -> Indices:
    """The free variables with no slope to speak of, and no curvature that can be trusted."""
    point = c.point
    suspects = point.g == 0 if c.objective.by_differences else np.zeros(point.x.size, bool)
    if c.idle.size:
        suspects[c.idle] = np.abs(point.g * c.found.sizes)[c.idle] <= CLEAR * point.noise
    return np.flatnonzero(suspects & ~point.H.held if isinstance(point.H, OnFace) else suspects)


def _silent_variables(c: Candidate) -> Iterator[Finding]:
    if not c.is_exact_fit and (suspects := _may_be_silent(c)).size:
        yield SilentSearch(c.point, c.progress.x0, c.line.least_change)(suspects)


PROBES = (
    Probe(
        "onward from a huge x",
        "a linear decrease hidden among ripples",
        lambda c: largest(c.point.x / c.progress.sizes0) > HUGE_GROWTH,
        lambda c: [c.line.beyond()],
    ),
    Probe(
        "downhill after a stall",
        "|x| + y², where the kink blocks the steps in y",
        lambda c: c.progress.stalled,
        _downhill,
    ),
    Probe(
        "curvature lost in the noise",
        "1 + exp(−x)",
        lambda c: c.progress.stalled and 0 < c.found.stiffness <= CLEAR * c.point.noise,
        lambda c: [Plateau(int(np.abs(c.point.g * c.found.sizes).argmax()))],
    ),
    Probe(
        "negative or zero curvature",
        "cos x, from 0",
        lambda c: c.doubtful,
        lambda c: map(c.line.doubtful, c.doubtful),
    ),
    Probe(
        "idle variables",
        "a saturation curve whose rate starts far too high",
        lambda c: c.idle.size,
        lambda c: c.line.idle(c.idle),
    ),
    Probe(
        "variables that have run far out",
        "a Poisson regression in which one group has no events",
        lambda c: c.stationary and c.runaways.size,
        lambda c: c.line.idle(c.runaways),
    ),
    Probe(
        "idle variables together",
        "separable classes, where each weight alone meets a wall",
        lambda c: c.idle.size > 1,
        _idle_together,
    ),
    Probe(
        "the Gauss–Newton step",
        "a fit so ill-conditioned that JᵀJ has lost its least eigenvalue",
        lambda c: not c.found.is_strict,
        _gauss_newton_step,
    ),
    Probe(
        "the floor of a narrow valley",
        "a black box that fits a parabola to Julian dates",
        lambda c: c.objective.by_differences and isinstance(c.found, DenseCheck) and not c.found.is_strict,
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
        "separable classes, with a constant added to the loss",
        lambda c: c.may_be_on_a_tail or (not c.found.is_strict and c.progress.f_half_way < np.inf),
        lambda c: [c.line.outward()],
    ),
    Probe(
        "the softest direction",
        "a black box in which one group is separable",
        lambda c: c.may_be_on_a_tail,
        lambda c: [c.line.doubtful(c.found.softest_direction())],
    ),
    Probe(
        "back towards the start",
        "exp(−x), once it has underflowed",
        lambda c: c.found.stiffness == 0,
        lambda c: [c.line.backward()],
    ),
    Probe(
        "an untested Hessian from differences",
        "x³ as a black box, from 0",
        lambda c: c.progress.move is None and c.objective.by_differences,
        lambda c: [c.line.doubtful(c.found.sizes)],
    ),
    Probe(
        "dying curvature",
        "4x³ + 3x⁴, from the right of its inflection",
        lambda c: not c.progress.stalled and c.idle.size < c.point.x.size,
        _dying_curvature,
    ),
    Probe(
        "silent variables",
        "a peak that starts far from the data, or a product of factors that all start at 0",
        lambda c: c.idle.size or c.objective.by_differences,
        _silent_variables,
    ),
    Probe(
        "undetermined after a plateau",
        "a peak that starts far from the data, and widens into a constant",
        lambda c: (c.doubtful or c.idle.size) and not c.is_exact_fit,
        _undetermined_after_a_plateau,
    ),
)


def findings(candidate: Candidate) -> Iterator[Finding]:
    """What each probe that applies has found. They are lazy, so the first lower point spares the rest."""
    for probe in PROBES:
        if probe.applies(candidate):
            yield from probe.look(candidate)
