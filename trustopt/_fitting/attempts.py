"""Fits a curve from its start, and if that leads nowhere, from better ones."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.optimize import OptimizeWarning

from trustopt._core import Vector
from trustopt._core.state import Code, Halt, Status
from trustopt._core.warnings import warn
from trustopt._fitting import kinks, runaway, waves
from trustopt._fitting.model import Curve
from trustopt._fitting.parameters import Parameters
from trustopt._fitting.quality import (
    SAME_COST,
    Quality,
    is_discredited,
    may_have_missed_a_bump,
    quality_of,
    standard_errors,
)
from trustopt._fitting.runs import Runs
from trustopt._fitting.variable_projection import VariableProjection
from trustopt._solve.fit_problem import StartNotFinite
from trustopt._solve.outcome import Outcome

FIRST_RUN_MAXITER = 100
"""After this many iterations the first run is probably running off, so other starts are tried."""
LATER_RUN_MAXITER = 2 * FIRST_RUN_MAXITER
"""The limit for a run from one of those starts."""
MOST_KINKS = 5
"""How often a run that stalls may go on from a better point nearby."""
MOST_BUMPS = 4
"""How often the search may move a term of its best fit to a bump or a wave that the fit has missed."""
PROMISING = 2.0
"""Unless all else has failed, a term is moved only where that raises the squares by less than this factor."""
SAME_PLATEAU = 1e-3
"""Two runs that end on one plateau agree only to this fraction."""
FINAL_CODES = (Code.MAXFEV, Code.CALLBACK, Code.WRONG_GRADIENT)
"""Endings that no other start would change."""
UNRESPONSIVE = Status(Code.PLATEAU, "The model does not respond to its parameters here.")
ALIAS = Status(
    Code.PLATEAU, "The best fit is an alias: it oscillates faster than the spacing of xdata can show."
)


class Attempts:
    """Makes the runs for one curve, and picks the best.

    `frequency` gives the angular frequency of the data, if they look like a wave.
    """

    def __init__(
        self, runner: Runs, curve: Curve, parameters: Parameters, frequency: Callable[[], float | None]
    ) -> None:
        self._runner, self._curve, self._frequency = runner, curve, frequency
        self._p0, self._unknown, self._box = parameters.start, parameters.unknown, parameters.box

    def best(self) -> Outcome | None:
        """The best success, or else the best failure. None if the model is finite at no start."""
        best = self._best_of_all_runs()
        return self._with_positive_widths(best) if best and best.success and not best.is_plain else best

    def _with_positive_widths(self, best: Outcome) -> Outcome:
        """The same fit with a positive value for each parameter that had no start, and whose sign is free.

        A width that enters only by its square can come out negative after a long way from the default start.
        """
        p = best.x
        for index in np.flatnonzero(self._unknown & (p < 0) & (-p <= self._box.upper)):
            flipped = np.where(np.arange(p.size) == index, -p, p)
            with suppress(Halt, Exception), np.errstate(all="ignore"):
                self._runner.ledger.count_values()
                if np.array_equal(self._curve.residuals(flipped), best.residuals):
                    p = flipped
        if np.array_equal(p, best.x):
            return best
        with suppress(Halt):
            if (again := self._run_from(p, LATER_RUN_MAXITER)) and again.success:
                return again
        return best

    def _best_of_all_runs(self) -> Outcome | None:
        # Without a start of the user's, even data that look like noise get their search.
        has_start = not self._unknown.any()
        try:
            first = self._runner.solve(self._curve, self._p0, FIRST_RUN_MAXITER, is_users_start=has_start)
            first = self._checked(first, from_p0=True)
        except StartNotFinite:
            return self._search(None, Quality.POOR)
        except Exception as error:
            # The default start is ours, so the user cannot be blamed for where it leads.
            if not (self._unknown.any() and self._curve.has_raised(error)):
                raise
            found = self._search(None, Quality.POOR)
            if quality_of(found, self._curve) is Quality.POOR:
                raise
            return found
        if first.ending.code in FINAL_CODES or (has_start and (first.success or first.is_plain)):
            return first
        quality = quality_of(first, self._curve)
        if first.success and _rises_and_falls(first, self._curve) and self._is_alias(first.x):
            lowest = self._search(replace(first, ending=ALIAS), Quality.POOR)
            return lowest if lowest and lowest.success else first  # The model itself may be that fast.
        if quality is Quality.GOOD and not may_have_missed_a_bump(first, self._curve):
            return first
        found = self._search(first, quality)
        if found and not found.success and first.ending.code == Code.MAXITER and self._runner.calls_left >= 1:
            unlimited = self._checked(self._runner.solve(self._curve, self._p0, None), from_p0=True)
            if unlimited.success:
                return found if is_discredited(unlimited, found, self._curve) else unlimited
            return found if _is_better_to_report(found, unlimited) else unlimited
        return found

    def run_once(self, start: Vector, maxiter: int | None) -> Outcome | None:
        """Make one run and no search. None if the model is not finite at the start, or raises an error."""
        outcome = self._run_from(start, maxiter)
        return outcome and self._checked(outcome, from_p0=start is self._p0)

    def _search(self, first: Outcome | None, quality: Quality) -> Outcome | None:
        """Run from other starts, until a fit is not poor and misses nothing. `quality` is that of `first`."""
        best = first if first and first.success else None
        failure = None if best else first
        everywhere = quality is Quality.POOR

        def starts() -> Iterator[Vector]:
            if quality < Quality.GOOD:
                known = self._p0, self._unknown, self._frequency, self._is_alias, everywhere
                for count, start in enumerate(self._projection.starts(*known)):
                    yield start
                    if not count and (best or failure) is not first:
                        yield from completions(PROMISING)  # Often the background is right by now.
                    if best is not first and quality > Quality.POOR:
                        break
            yield from completions(math.inf if quality is Quality.POOR else PROMISING)

        def completions(allowed_growth: float) -> Iterator[Vector]:
            for _ in range(MOST_BUMPS if self._unknown.any() else 0):
                if (lowest := best or failure) is None:
                    return
                for start in self._on_what_is_missed(lowest, quality, allowed_growth):
                    yield start
                    if best and best is not lowest:
                        break
                if best is None or best is lowest:
                    return

        try:
            for start in starts():
                if (found := self._run_from(start, LATER_RUN_MAXITER)) is None:
                    continue
                if not _improves_on(found, best, first):
                    continue
                found = self._checked(found, from_p0=False)
                if found.success and self._is_alias(found.x):
                    found = replace(found, ending=ALIAS)
                if found.success:
                    best, quality = found, quality_of(found, self._curve)
                elif not failure or _is_better_to_report(found, failure):
                    failure = found
        except Halt:
            if best and quality is Quality.POOR:
                warn(
                    "The fit is a poor one, and the limit on calls ended the search for a better start. "
                    "Raise maxfev, or give a p0 whose curve is near the data.",
                    OptimizeWarning,
                )
        if best and failure and quality is Quality.POOR and is_discredited(best, failure, self._curve):
            return failure
        return best or failure

    def _on_what_is_missed(self, fit: Outcome, quality: Quality, allowed_growth: float) -> Iterator[Vector]:
        """Yield starts that have a term on a wave or a bump that is left in the residuals of this fit.

        Moving the term there may raise the sum of squares by the factor `allowed_growth` at most.
        """
        r = fit.residuals
        most_squares = allowed_growth * float(r @ r)
        if quality < Quality.GOOD and (frequency := self._curve.data.frequency_in(r)) is not None:
            yield from self._projection.on_a_wave(fit.x, frequency, self._unknown, most_squares)
        if quality < Quality.GOOD or may_have_missed_a_bump(fit, self._curve):
            yield from self._projection.on_the_largest_bump(fit.x, r, self._unknown, most_squares)

    def _run_from(self, start: Vector, maxiter: int | None) -> Outcome | None:
        """Run from `start`. None if the model is not finite there, or raises an error on the way."""
        try:
            return self._runner.solve(self._curve, start, maxiter)
        except StartNotFinite:
            return None
        except Exception as error:
            if not self._curve.has_raised(error):
                raise
            self._projection.after_an_error(start, error)
            return None

    @cached_property
    def _projection(self) -> VariableProjection:
        return self._runner.projection(self._curve, self._p0)

    def _checked(self, outcome: Outcome, from_p0: bool) -> Outcome:
        """The outcome of a run, after a second look at a success or a stall."""
        outcome = self._unless_on_a_plateau(outcome, from_p0)
        with suppress(Halt), np.errstate(all="ignore"):
            for _ in range(MOST_KINKS):
                if not (outcome.ending.code == Code.STALLED and kinks.is_near_its_minimizer(outcome)):
                    break
                better = kinks.better_point(outcome, self._runner.cost(self._curve, outcome.x), self._box)
                again = outcome if better is None else self._run_from(better, LATER_RUN_MAXITER)
                if again is None:
                    break
                if not kinks.is_clearly_lower(again.f, outcome):  # Under noise, `better` may have been luck.
                    return replace(outcome, ending=kinks.ON_A_KINK)
                outcome = self._unless_on_a_plateau(again, from_p0)
        return outcome

    def _unless_on_a_plateau(self, outcome: Outcome, from_p0: bool) -> Outcome:
        """Turn a success into a failure if it lies on a plateau, and name the cause of a stall there."""
        if outcome.is_plain or not (outcome.success or outcome.ending.code == Code.STALLED):
            return outcome
        p, J = outcome.x, outcome.jacobian
        is_flat = isinstance(J, np.ndarray) and not J.any()
        if is_flat and outcome.success and outcome.f > 0 and not self._box.sides(p).all():
            return replace(outcome, ending=UNRESPONSIVE)
        stayed_near_p0 = from_p0 and (np.abs(p) <= runaway.FAR_FROM_START * np.abs(self._p0)).all()
        if stayed_near_p0 and outcome.scipy_run is None:  # Our own run has looked for plateaus.
            return outcome
        end, index = runaway.RunawayCheck(outcome, self._curve.target()), None
        with suppress(Halt):
            if outcome.success and not end.is_well_determined():
                index = end.runaway_coefficient(self._projection.linear, came_from_the_search=not from_p0)
                if index is None:
                    index = end.runaway_by_probes(self._projection, self._box, self._p0)
            if index is None and end.may_be_lost_in_rounding(self._p0):
                index = end.runaway_into_rounding(self._projection, self._box, self._p0)
        return outcome if index is None else replace(outcome, ending=runaway.ending(index))

    @cached_property
    def _grid(self) -> tuple[Vector, float] | None:
        """x and its spacing, if it is an even grid. None if the user gave a start, which picks an alias."""
        x = self._curve.data.axis()
        if not self._unknown.all() or x is None or (step := waves.grid_step(x)) is None:
            return None
        return x, step

    def _is_alias(self, p: Vector) -> bool:
        """Whether the curve at p oscillates faster than the grid of x can show."""
        if self._grid is None:
            return False

        def values(places: Vector) -> Vector:
            self._runner.ledger.count_values()
            return self._curve.at(places.reshape(self._curve.data.y.shape), p)

        # A model may well be defined on its own grid alone.
        with suppress(Halt, Exception), np.errstate(all="ignore"):
            return waves.is_alias(values, *self._grid)
        return False


@np.errstate(all="ignore")
def _rises_and_falls(outcome: Outcome, curve: Curve) -> bool:
    """Whether the fitted values both rise and fall, as an alias's do. This takes no call of the model."""
    fitted = (outcome.residuals + curve.target()) / curve.data.weighted(np.ones(curve.data.y.size))
    rises = fitted[1:] - fitted[:-1]
    return bool((rises > 0).any() and (rises < 0).any())


def _improves_on(found: Outcome, best: Outcome | None, first: Outcome | None) -> bool:
    """Whether a later run is better than the best success, or as good as a first run that failed."""
    if best:
        return found.f < best.f * (1 - SAME_COST)
    if not first:
        return math.isfinite(found.f)
    is_on_a_plateau = first.ending.code == Code.PLATEAU and first.ending is not ALIAS
    is_as_high = found.f > first.f * (1 - SAME_PLATEAU)
    if is_on_a_plateau and is_as_high and not np.isfinite(standard_errors(found)).all():
        return False  # It began on the plateau that the first run came to.
    return found.f <= first.f * (1 + SAME_COST)


def _is_better_to_report(found: Outcome, failure: Outcome) -> bool:
    """Whether a later failure is the one to report: it is lower, or it shows where a long run was going."""
    if found.ending.code not in (Code.PLATEAU, Code.STALLED):
        return found.f < failure.f / 2
    margin = SAME_PLATEAU if failure.ending.code == Code.MAXITER else -SAME_PLATEAU
    return found.f < failure.f * (1 + margin)
