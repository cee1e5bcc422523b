"""One run under general constraints: its states for `iterate`, and its outcome for the other entry points."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import OptimizeWarning

from trustopt._constraints.interior.landing import Solution
from trustopt._constraints.interior.method import INFEASIBLE, NOT_FINITE, InteriorMethod, Iteration, Settings
from trustopt._constraints.interior.verdict import Tolerances
from trustopt._constraints.problem.reading import Constraint, read_constraints
from trustopt._constraints.problem.sources import OfObjective
from trustopt._constraints.problem.user_program import UserProgram, UserSample
from trustopt._constraints.problem.without_kinks import without_kinks
from trustopt._constraints.program import Sample
from trustopt._core import Vector, is_finite
from trustopt._core.state import Code, Halt, Point, State, Status
from trustopt._core.warnings import warn
from trustopt._objectives.layout import Layout
from trustopt._objectives.objective import Objective
from trustopt._objectives.residuals import ResidualPoint
from trustopt._result.uncertainty.final_point import FinalPoint
from trustopt._result.uncertainty.refits import IsEnough, Refit, RefitResult
from trustopt._solve.arguments import Constraints
from trustopt._solve.constrained_errors import ConstrainedErrors
from trustopt._solve.constrained_searches import search_for_feasibility, search_the_surface
from trustopt._solve.functions import of_flat_x
from trustopt._solve.observers import History, Observer
from trustopt._solve.options import Options
from trustopt._solve.outcome import Outcome
from trustopt._solve.parts import read_x_scale
from trustopt._solve.runs import INTERRUPTED, assemble_outcome, attach_result, observing, without_model

METHOD = "interior (primal-dual steps in a trust region)"
MAXITER = 3000
"""An interior method takes a few dozen iterations, whatever n is."""
NOT_FOR_CONSTRAINTS = (
    *("initial_trust_radius", "max_trust_radius", "eta", "radius_rule", "model", "stop"),
    *("policy", "preconditioner", "inexact", "subproblem_maxiter"),
)


def read_flat_constraints(given: Constraints, layout: Layout, n: int) -> list[Constraint]:
    """The user's constraints as functions of the flat x."""
    return read_constraints(given, n, partial(of_flat_x, layout=layout))


@dataclass
class ConstrainedRun:
    """Has the methods of `Run`. Its states hold the user's x and f, not those of the barrier problem."""

    f: OfObjective
    constraints: Sequence[Constraint]
    x0: Vector
    layout: Layout
    options: Options
    refit: Refit
    errors_now: bool = False

    def __post_init__(self) -> None:
        options = self.options
        if idle := [name for name in NOT_FOR_CONSTRAINTS if getattr(options, name) != getattr(Options, name)]:
            warn(f"With constraints, these options have no effect: {', '.join(idle)}.", OptimizeWarning)
        self._settings = Settings(
            Tolerances(options.rtol, options.ftol or options.gtol),
            MAXITER if options.maxiter is None else options.maxiter,
            None if options.x_scale is None else read_x_scale(options.x_scale, self.layout, self.x0.size),
        )
        self._method: InteriorMethod | None = None

    @property
    def objective(self) -> Objective:
        return self.f.objective

    def states(self) -> Iterator[State]:
        """The start and each iteration. The last state has the status, and the solution as its point."""
        try:
            for state in self._states():
                with self.objective.observed(state.point):
                    yield state
        finally:
            self.objective.release()

    def _states(self) -> Iterator[State]:
        with np.errstate(all="ignore"):
            self._program = UserProgram(self.f, self.constraints, self.x0, self.layout)
            self._start = self._program.at(self.x0)
        settings = replace(self._settings, without_kinks=partial(without_kinks, self._program))
        if settings.tries_other_starts:
            settings = replace(
                settings,
                search_the_surface=partial(search_the_surface, self._program, self.x0),
                search_for_feasibility=partial(search_for_feasibility, self._program),
            )
        self._method = InteriorMethod(self._program, self._start, settings)
        iterations, state = self._method.iterations(), without_model(self._point(self._start))
        may_be_last = False
        while True:
            try:
                with np.errstate(all="ignore"):
                    iteration = next(iterations)
            except (StopIteration, Halt) as end:
                status = self._explained(end.status if isinstance(end, Halt) else end.value)
                yield _at(replace(state, status=status), self._final_point(self._method.solution))
                return
            if may_be_last:
                yield state
            # The end of one run of the loop may be the end of all, so its state waits for the next.
            state, may_be_last = self._as_users(iteration), iteration.state.status is not None
            if not may_be_last:
                yield state

    def outcome(self, watchers: Sequence[Observer] = ()) -> Outcome:
        """Run to the end. On Ctrl-C, the KeyboardInterrupt carries the result so far."""
        history = History(self.options.return_all)
        try:
            with observing(self.options, [history, *watchers]) as observe:
                for state in self.states():
                    observe(state)
            assert state.status is not None
            return self._finish(state.status, history)
        except Halt as halt:
            if (
                self._method is None
            ):  # The function itself has met the limit of a run that this one is part of.
                raise
            return self._finish(halt.status, history)
        except KeyboardInterrupt as interrupt:
            if self._method is not None:
                attach_result(interrupt, self._finish(INTERRUPTED, history))
            raise

    def refitted(self, is_enough: IsEnough) -> RefitResult:
        """The lowest feasible point, for a profile. Where there is none, f counts as infinite.

        The points on the way need not be feasible, so none of them `is_enough`.
        """
        self._settings = replace(self._settings, tries_other_starts=False)
        with suppress(ArithmeticError, ValueError):
            *_, last = self.states()
            assert last.status is not None and self._method is not None
            if self._method.has_feasible_solution:
                return RefitResult(last.x, last.f, last.status.code != Code.CONVERGED, last.nit)
        return RefitResult(self.x0, math.inf, False, 0)

    def _as_users(self, iteration: Iteration) -> State:
        state, point = iteration.state, self._point(iteration.sample)
        trial = state.trial
        if trial is not None:
            step = replace(trial.step, s=trial.step.s[: self.x0.size])
            tried = point if state.accepted else self._point(iteration.tried)
            trial = replace(trial, step=step, point=tried)
        violation = float(iteration.sample.violations.max(initial=0))
        return State(point, state.model, state.radius, trial, iteration.nit, violation=violation)

    def _point(self, sample: Sample, nearby: Sample | None = None) -> Point:
        """The objective's own point, with the gradient that the method has, so that looking costs no call."""
        assert isinstance(sample, UserSample) and sample.of_f.point is not None
        point, source = sample.of_f.point, nearby or sample
        is_known = source.has_derivatives and math.isfinite(point.f)
        return point.with_derivatives(source.g if is_known else point.g_so_far, None)

    def _final_point(self, solution: Solution) -> Point:
        """Exact derivatives are taken at x itself. Differences at the last iterate will do as well."""
        sample, nearby = solution.sample, solution.nearby
        assert isinstance(sample, UserSample) and sample.of_f.point is not None
        if self.f.known and sample is not nearby:
            with suppress(Halt), np.errstate(all="ignore"):
                if sample.of_f.point.has_finite_gradient():
                    return sample.of_f.point
            if isinstance(sample.of_f.point, ResidualPoint) and isinstance(nearby, UserSample):
                sample.of_f.point.J = getattr(nearby.of_f.point, "J", None)
        return self._point(sample, nearby)

    def _explained(self, status: Status) -> Status:
        """The status, with the name of the function that caused it."""
        assert self._method is not None
        sample, rows = self._method.solution.sample, self._program.rows
        if status is INFEASIBLE:
            worst = int(np.argmax(sample.violations / self._method.row_sizes))
            return Status(
                status.code,
                f"{status.message} x has the least violation that was found. The worst is "
                f"{rows.name(worst)}, which misses by {sample.violations[worst]:.3g}. Relax it, or start "
                "nearer to a feasible point.",
            )
        if status is not NOT_FINITE:
            return status
        if not is_finite(sample.c):
            what = rows.name(int(np.argmin(np.isfinite(sample.c))))
        else:
            what = "a gradient (jac)" if math.isfinite(sample.f) else f"f, which is {sample.f},"
        return Status(status.code, f"Cannot start: {what} is not finite at x0. Start inside its domain.")

    def _finish(self, status: Status, history: History) -> Outcome:
        assert self._method is not None
        solution, objective = self._method.solution, self.objective
        point, start = self._final_point(solution), self._point(self._start)
        final = FinalPoint(
            lambda: objective, point.x, objective.value_at(point), (start.x, objective.value_at(start))
        )
        box = objective.domain
        sides = np.where(box.lower == box.upper, -1, solution.sides).astype(int)
        with np.errstate(all="ignore"):
            fields = objective.fields(point, complete=False)
            if "optimality" in fields and solution.nearby.has_derivatives:
                lagrangian = point.g_so_far - solution.y @ solution.nearby.A
                fields["optimality"] = float(np.max(np.abs(lagrangian)[sides == 0], initial=0.0))
            errors = ConstrainedErrors(self._program, solution, self._method.sizes, sides == 0)
            covariance = errors.covariance(final, point, status.code, self.errors_now)
        fields.pop("hess", None)
        fields["active_mask"], fields["multipliers"] = sides, solution.y.copy()
        fields["constr_violation"] = float(solution.sample.violations.max(initial=0.0))
        outcome = assemble_outcome(self, final, point.f, status, history, fields, covariance, METHOD)
        if status is not INTERRUPTED:  # A model that only the constraints load is left at the answer too.
            with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
                self._program.rows_at(point.x)
        refits = replace(outcome.refits, refit=errors.guarded(self.refit))
        return replace(outcome, derivatives=self._program.origins(), refits=refits)


def _at(state: State, point: Point) -> State:
    """The state with another point. If its trial was accepted, it stays so."""
    trial = replace(state.trial, point=point) if state.trial and state.accepted else state.trial
    return replace(state, point=point, trial=trial)
