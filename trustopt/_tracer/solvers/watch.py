"""Connects the plain calls of a function that calls solvers with its recordings and their replays.

Once a recording has shown that x reaches a solver, each plain call runs an instrumented copy of the function.
That lets each solver run as it was asked to, and logs what it did. The tape reads the log, and never solves.
If the function's code mentions a solver, the first call is watched too, so that it need not be repeated.
"""

from __future__ import annotations

import traceback
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from trustopt._core import Vector
from trustopt._tracer.budget import Budget
from trustopt._tracer.failures import PathChanged, SolverFailed, Unrecordable, Untraceable, replaying
from trustopt._tracer.graph.nodes import Graph, Recording
from trustopt._tracer.graph.opaque import Opaque
from trustopt._tracer.instrument.user_code import module_of
from trustopt._tracer.instrument.watching import watched_by
from trustopt._tracer.process import collector_paused
from trustopt._tracer.solvers.function import RecordedFunction
from trustopt._tracer.solvers.linking import Linked, SolverErrors, needed
from trustopt._tracer.solvers.mentions import mentions_a_solver
from trustopt._tracer.solvers.operation import Log, parameters_of
from trustopt._tracer.solvers.recording import SolverRecording
from trustopt._tracer.solvers.rolling import rolled
from trustopt._tracer.solvers.traces import Leaves
from trustopt._tracer.solvers.watchers import FirstSight, Logger, Tracer

T = TypeVar("T")
_SOLVER_PACKAGES = ("scipy.integrate.", "scipy.optimize.", "scipy.sparse.linalg.")


def is_solver_failure(error: BaseException) -> bool:
    """Whether an error of the user's function says that a solver within it has failed at this x."""
    if isinstance(error, SolverFailed):
        return True
    modules = (module_of(frame) for frame, _ in traceback.walk_tb(error.__traceback__))
    is_numerical = isinstance(error, ArithmeticError | ValueError | RuntimeError)
    return is_numerical and any(module.startswith(_SOLVER_PACKAGES) for module in modules)


class Watch:
    """For one function and one run."""

    def __init__(self, fun: Callable[[Vector], Any], count_value: Callable[[], None], budget: Budget) -> None:
        self._fun, self._count_value, self._budget = fun, count_value, budget
        self.is_on = False
        """Whether x has been seen to reach a solver."""
        self._has_been_called = False
        self._logs: dict[bytes, Log] = {}
        """By x: that of the latest plain call, and the last two that a tape has read."""
        self._last_read = (b"", b"")
        self._sound_outcomes: set[Hashable] = set()
        """Those with which the function's value is known to rest on no failure."""
        self._functions: dict[Hashable, RecordedFunction] = {}
        self._leaves: Leaves | None = None

    def call(self, fun: Callable[[Vector], T], x: Vector) -> T:
        """A plain call on a copy of x. `fun` is the function, or one that calls the same solvers."""
        if not self.is_on:
            is_first, self._has_been_called = not self._has_been_called, True
            if not (is_first and mentions_a_solver(fun)):
                return fun(x.copy())
        logger = Logger(Log())
        try:
            value = watched_by(logger, lambda: logger.watched(fun)(x.copy()))
        except Exception as error:
            # A failure may leave the solution too short for the data, for example.
            if self.is_on and any(solved.failure for solved in logger.log):
                raise SolverFailed("a solver fails in it") from error
            raise
        finally:
            logger.forget()
        if self.is_on or logger.log:
            self._keep(x, logger.log)
        return value

    def checked_call(self, fun: Callable[[Vector], T], x: Vector, record: Callable[[Vector], object]) -> T:
        """As `call`, but it raises `SolverFailed` if the value rests on a failure.

        The function may have dealt with it, as by trying another method. Only a recording can tell.
        A run that starts among failures is not stopped by them until it has once been free of them.
        """
        value = self.call(fun, x)
        if self.is_on and (log := self._logs[x.tobytes()]).outcomes not in self._sound_outcomes:
            if not any(solved.failure for solved in log):
                self._sound_outcomes.add(log.outcomes)
            elif self._sound_outcomes:
                try:
                    record(x)
                except (Unrecordable, Untraceable) as refusal:
                    raise SolverFailed("a solver fails in it") from refusal
        return value

    def _keep(self, x: Vector, log: Log) -> None:
        self._logs = {key: kept for key, kept in self._logs.items() if key in self._last_read}
        self._logs[x.tobytes()] = log

    def has_met_solvers_at(self, x: Vector) -> bool:
        """Whether a watched call at x has called any."""
        return bool(self._logs.get(x.tobytes()))

    def log_at(self, x: Vector) -> Log:
        """It calls the function, unless that was watched at x just now."""
        if x.tobytes() not in self._logs:
            self._count_value()
            try:
                self.call(self._fun, np.array(x))
            except Exception as error:
                raise Unrecordable("it is not defined there") from error
        if x.tobytes() != self._last_read[1]:
            self._last_read = self._last_read[1], x.tobytes()
        return self._logs[x.tobytes()]

    @collector_paused
    def record(self, x: Vector, g: Graph, record: Callable[[], Recording]) -> Recording:
        """`record` records the function at x on the graph g. This adds the operations of its solvers."""
        if self.is_on:
            return self._with_solvers(x, g, record)[0]
        refusals: dict[Hashable, BaseException] = {}
        if log := self._logs.get(x.tobytes()):
            self._budget.calls_solvers = True
            try:
                recording, solvers = self._with_solvers(x, g, record)
                if any(map(parameters_of, solvers.equations)):
                    self.is_on = True
                    return recording
            except (Unrecordable, Untraceable) as refusal:
                refusals[log.outcomes] = refusal.with_traceback(None)
                self._count_value()  # The function ran to its end on plain values.
            # Either x does not reach them, or they cannot be differentiated. What follows tells which.
            self._logs, self._budget.calls_solvers = {}, False
        first = FirstSight(Log())
        try:
            return watched_by(first, record)
        except (Unrecordable, Untraceable):
            if not first.has_met_x:
                raise
        self.is_on = self._budget.calls_solvers = True
        self._keep(x, first.log)
        if first.log.outcomes in refusals:
            raise refusals[first.log.outcomes]
        self._count_value()
        return self._with_solvers(x, g, record)[0]

    def _with_solvers(
        self, x: Vector, g: Graph, record: Callable[[], Recording]
    ) -> tuple[Recording, SolverRecording]:
        if self._leaves is None or self._leaves.graph is not g:
            self._leaves = Leaves(g)
        solvers = SolverRecording(self._leaves, self.log_at(x), x)
        recording = watched_by(Tracer(solvers), record)
        try:
            with replaying():
                return self._linked(recording, solvers), solvers
        except Unrecordable as refusal:  # Plain autograd differentiates no solver.
            raise Untraceable(str(refusal)) from refusal

    def _linked(self, recording: Recording, solvers: SolverRecording) -> Recording:
        log, g = solvers.log, recording.graph
        equations, reached = needed(solvers.equations, [recording.output, *recording.guards])
        if solvers.entry + 1 != len(log):
            raise Untraceable("it does not call its solvers in the same way each time")
        if not reached.isdisjoint(solvers.tracer.inner):
            raise Untraceable("it uses a value that a solver's callback has stored")
        if any(solved.failure for solved in log):
            for equation in needed([replace(each) for each in equations], [recording.output])[0]:
                if (solved := log[equation.entry]).failure:
                    reason = " ".join(solved.failure.split())
                    raise SolverFailed(f"{solved.name.split('.')[2]} fails in it: {reason}")
        self._sound_outcomes.add(log.outcomes)
        log_node = g.apply(_LogAt(self, log.outcomes), (recording.x,), (), real=False)
        linked = Linked(g, recording.x, log_node, equations, self._functions)
        output = rolled(g, recording.output, linked.copies.readings)
        output, *guards = linked.copies([output, *recording.guards])
        return replace(
            recording,
            output=output,
            guards=guards + (linked.kinks() if equations else [log_node]),
            extended=True,
            may_leak=recording.may_leak or bool(solvers.dense_outputs),
            solver_errors=SolverErrors(recording.x, output),
        )


class _LogAt(Opaque):
    """The log of a plain call at x. Like a guard, it raises `PathChanged` if the solvers ended otherwise."""

    differentiable = False

    def __init__(self, watch: Watch, outcomes: Hashable) -> None:
        def run(x: Vector) -> Log:
            if (log := watch.log_at(x)).outcomes != outcomes:
                raise PathChanged
            return log

        super().__init__(run, ("log", watch, outcomes))
