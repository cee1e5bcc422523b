"""The probes of f that come before a verdict, as a table. At a clear minimizer none of them applies.

Each row has a test that fails without it.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from trustopt._core import SMALL, Indices, Vector, largest
from trustopt._linalg.face import OnFace
from trustopt._objectives.differences.conjugate import step_along_the_valley
from trustopt._objectives.objective import Objective
from trustopt._objectives.residuals import ResidualPoint
from trustopt._objectives.rounding import CLEAR
from trustopt.stopping.curvature_check import CurvatureCheck
from trustopt.stopping.dense_check import DenseCheck
from trustopt.stopping.findings import Finding, Plateau
from trustopt.stopping.flat_variables import FlatVariableSearch
from trustopt.stopping.line_probe import LineProbe
from trustopt.stopping.progress import AcceptedMove, Progress
from trustopt.stopping.stationarity import NEGLIGIBLE_GAIN
from trustopt.stopping.valleys import runaway_variable, went_far_for_nothing

ABSURD_GROWTH = 1e30
"""A variable grows by this factor only where f hardly feels it, or on the way to a well determined value."""


class Candidate:
    """A point at which the run is about to end, with what the probes need to know of it.

    `forgone` is the decrease that the stopping test has chosen to give up, which a probe need not report.
    """

    def __init__(
        self, check: CurvatureCheck, progress: Progress, is_stationary: bool, forgone: float
    ) -> None:
        self.point, self.progress, self.is_stationary = check.point, progress, is_stationary
        self.objective = Objective.of(check.point)
        self.nonpositive = check.nonpositive_directions()
        """The directions of negative or zero curvature."""
        self.check, self.runaways = check.for_probing(self.objective.sizes.largest, progress.sizes0)
        self.idle = self.check.idle_variables()
        self.line = LineProbe(self.check, progress, forgone)
        self.is_exact_fit = (
            isinstance(self.point, ResidualPoint) and self.point.f <= NEGLIGIBLE_GAIN * progress.f0
        )
        self.may_be_on_a_tail = self.objective.by_differences and went_far_for_nothing(progress, self.point.f)
        """A long difference step reaches back to where a tail is steep, so a positive curvature proves
        little."""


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
    if step := step_along_the_valley(c.point, ~c.objective.pressing(c.point)):
        yield c.line.promised_step(*step)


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


def _may_be_flat(c: Candidate) -> Indices:
    """The free variables with no slope to speak of, and no curvature that can be trusted."""
    point = c.point
    suspects = point.g == 0 if c.objective.by_differences else np.zeros(point.x.size, bool)
    if c.idle.size:
        suspects[c.idle] = np.abs(point.g * c.check.sizes)[c.idle] <= CLEAR * point.noise
    return np.flatnonzero(suspects & ~point.H.held if isinstance(point.H, OnFace) else suspects)


def _flat_variables(c: Candidate) -> Iterator[Finding]:
    if not c.is_exact_fit and (suspects := _may_be_flat(c)).size:
        yield FlatVariableSearch(c.point, c.progress.x0, c.line.least_change)(suspects)


PROBES = (
    Probe(
        "downhill after a stall",
        "Rosenbrock's function with a Hessian that is far too large",
        lambda c: c.progress.stalled,
        _downhill,
    ),
    Probe(
        "negative or zero curvature",
        "cos x, from 0",
        lambda c: c.nonpositive,
        lambda c: map(c.line.both_ways, c.nonpositive),
    ),
    Probe(
        "idle variables",
        "1 + exp(−x)",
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
        lambda c: c.objective.by_differences and isinstance(c.check, DenseCheck) and not c.check.is_definite,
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
        "flat variables",
        "a peak that starts far from the data, or a product of factors that all start at 0",
        lambda c: c.idle.size or c.objective.by_differences,
        _flat_variables,
    ),
    Probe(
        "undetermined after a plateau",
        "a peak that starts far from the data, and widens into a constant",
        lambda c: (c.nonpositive or c.idle.size) and not c.is_exact_fit,
        _undetermined_after_a_plateau,
    ),
)


def findings(candidate: Candidate) -> Iterator[Finding]:
    """What each probe that applies has found. They are lazy, so the first lower point spares the rest."""
    for probe in PROBES:
        if probe.applies(candidate):
            yield from probe.run(candidate)
