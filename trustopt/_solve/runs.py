"""Runs the loop once. `iterate` takes the run's states, and `minimize` and `least_squares` its outcome."""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from trustopt._core import Hessian, Quadratic, Vector, largest
from trustopt._core.state import Code, Halt, Point, State, Status
from trustopt._core.text import in_ascii
from trustopt._core.warnings import warn
from trustopt._objectives.layout import Layout
from trustopt._objectives.objective import Objective
from trustopt._objectives.residuals import ResidualPoint
from trustopt._result.uncertainty.covariance import Covariance
from trustopt._result.uncertainty.final_point import FinalPoint
from trustopt._result.uncertainty.refits import IsEnough, Refit, RefitResult, Refits
from trustopt._solve.errors import covariance_of_run
from trustopt._solve.observers import History, Observer, ProgressLine, print_iteration
from trustopt._solve.options import Options
from trustopt._solve.outcome import Outcome
from trustopt._solve.parts import Parts

INTERRUPTED = Status(Code.INTERRUPTED, "Interrupted by Ctrl-C.")
MOVE_OFF_BOUND = 0.01
"""How far a start moves off a singular bound: as a fraction of itself, or of the box if that is less."""
LEAST_RESIDUAL = 1e-153
"""The square of a smaller number loses digits to underflow."""


@dataclass(frozen=True)
class Run:
    """A problem with its parts, ready for the loop. It can be run once."""

    objective: Objective
    x0: Vector
    parts: Parts
    layout: Layout
    options: Options
    refit: Refit
    errors_now: bool = False
    """Whether the derivatives are tested for the errors as the run ends, and not when those are asked for."""

    def states(self, on_start: Callable[[Point], None] = lambda start: None) -> Generator[State, None, None]:
        """Yield the loop's states. NumPy's warnings are off inside it, and a `Halt` gives the last status."""
        try:
            with np.errstate(all="ignore"):
                start = self.objective.at(self.x0)
                if self.objective.domain.touches(start.x):
                    start = self._off_singular_bounds(start)
            on_start(start)
            loop, state = self._loop(start), None
            while state is None or state.status is None:
                try:
                    state = _next_quietly(loop)
                except Halt as halt:
                    state = replace(state or without_model(start), status=halt.status)
                with self.objective.observed(state.point):
                    yield state
        finally:
            self.objective.release()

    def _off_singular_bounds(self, start: Point) -> Point:
        """Move a start off its bounds if f or its slope is not finite there, as with log 0 or √0."""
        objective, x = self.objective, start.x
        with suppress(Halt):
            if not start.has_finite_gradient():
                domain = objective.domain
                room = np.minimum(domain.upper - domain.lower, np.where(x == 0, 1.0, np.abs(x)))
                return objective.at(x - domain.sides(x) * MOVE_OFF_BOUND * room)
        return start

    def _loop(self, start: Point) -> Iterator[State]:
        if not start.has_finite_gradient():
            what = "its gradient (jac)" if math.isfinite(start.f) else f"f, which is {start.f},"
            raise Halt(Code.NOT_FINITE, f"Cannot start: {what} is not finite at x0. Start inside f's domain.")
        if isinstance(start, ResidualPoint) and _squares_underflow(start):
            raise Halt(
                Code.NOT_FINITE,
                "Cannot start: the residuals are so small that their squares underflow. Use other units.",
            )
        yield from self.parts.states(start)

    def outcome(self, watchers: Sequence[Observer] = ()) -> Outcome:
        """Run to the end. On Ctrl-C, the KeyboardInterrupt carries the result so far."""
        history = History(self.options.return_all)
        best: Point | None = None
        start = self.x0, np.array([math.nan])

        def keep(point: Point) -> None:
            """Note the first point, and the lowest so far."""
            nonlocal best, start
            if best is None:
                start = point.x, self.objective.value_at(point)
            if best is None or point.f <= best.f:
                best = point

        try:
            with observing(self.options, [history, *watchers]) as observe:
                for state in self.states(keep):
                    keep(state.point)
                    observe(state)
            assert best is not None and state.status is not None
            last = state.point if state.status.code == Code.CONVERGED else best
            return self._finish(last, state.status, history, start)
        except Halt as halt:
            if best is None:  # The function itself has met the limit of a run that this one is part of.
                raise
            return self._finish(best, halt.status, history, start)
        except KeyboardInterrupt as interrupt:
            if best is not None:
                attach_result(interrupt, self._finish(best, INTERRUPTED, history, start))
            raise

    def refitted(self, is_enough: IsEnough) -> RefitResult:
        """Run for a profile, which needs only the lowest point, and may say that it has seen enough."""
        self.objective.ledger.is_quiet = True  # An overflow far from the answer is no fault of f's.
        x, lowest, code, nit = self.x0, [math.inf], Code.NOT_FINITE, 0
        # A profile may lead outside the domain of math.log.
        with suppress(ArithmeticError, ValueError), closing(self.states()) as states:
            for state in states:
                code, nit = Code(state.status.code) if state.status else Code.MAXITER, state.nit
                if state.f < lowest[-1]:
                    x = state.x
                    lowest.append(state.f)
                    if is_enough(lowest):
                        return RefitResult(x, state.f, False, nit)
        return RefitResult(x, lowest[-1], code != Code.CONVERGED and lowest[-1] < math.inf, nit)

    def _finish(
        self, point: Point, status: Status, history: History, start: tuple[Vector, Vector]
    ) -> Outcome:
        """Make the outcome of a run that ends at `point`. `start` has the first x, and the value there."""
        objective = self.objective
        if status is not INTERRUPTED:
            f, point = point.f, objective.with_own_value(point)
            history.correct(f, point.f)
        final = FinalPoint(lambda: objective, point.x, objective.value_at(point), start)
        with np.errstate(all="ignore"):
            fields = objective.fields(point, complete=status.code != Code.INTERRUPTED)
            sides = objective.active_mask(point)
            covariance = covariance_of_run(final, point, sides == 0, status.code, self.errors_now)
        fields["active_mask"] = sides
        return assemble_outcome(
            self, final, point.f, status, history, fields, covariance, self.parts.describe()
        )


class AnyRun(Protocol):
    """What a run with constraints has in common with one without."""

    @property
    def layout(self) -> Layout: ...

    @property
    def options(self) -> Options: ...

    @property
    def refit(self) -> Refit: ...


@contextmanager
def observing(options: Options, observers: Sequence[Observer]) -> Iterator[Observer]:
    """One observer for these and for what the options print. It skips a state that only adds the status."""
    line, nit = ProgressLine() if options.progress else None, -1
    if options.prints_iterations:
        observers = [print_iteration, *observers]
    everyone: list[Observer] = [*observers, line] if line else [*observers]

    def observe(state: State) -> None:
        nonlocal nit
        if state.nit > nit:
            nit = state.nit
            for observer in everyone:
                observer(state)

    try:
        yield observe
    finally:
        if line:
            line.close()


def assemble_outcome(
    run: AnyRun,
    final: FinalPoint,
    f: float,
    status: Status,
    history: History,
    fields: dict[str, object],
    covariance: Covariance,
    method: str,
) -> Outcome:
    """Add the counts to the `fields` of the final point, and give its vectors the form of x0."""
    objective, ledger, layout = final.objective, final.objective.ledger, run.layout
    ledger.close()
    gradient = "grad" if "grad" in fields else "jac"
    fields[gradient] = layout.unflatten(fields[gradient])
    fields |= {
        "x": layout.unflatten(final.x.copy()),
        "active_mask": layout.unflatten(fields["active_mask"]),
        "nit": len(history.rows),
        "nfev": ledger.nfev,
        "njev": ledger.njev,
        "nhev": ledger.nhev,
        "history": history.rows,
    }
    if run.options.return_all:
        vectors = [*history.vectors[:-1], final.x] if history.rows else [final.x]
        fields["allvecs"] = [layout.unflatten(x.copy()) for x in vectors]
    outcome = Outcome(
        fields=fields,
        ending=Status(status.code, in_ascii(status.message)),
        method=in_ascii(method),
        derivatives=in_ascii(objective.source),
        covariance=covariance,
        refits=Refits(final, f, run.refit, objective.domain),
    )
    if run.options.disp:
        _print_summary(outcome)
    return outcome


def attach_result(interrupt: KeyboardInterrupt, outcome: Outcome) -> None:
    """Let the exception of a Ctrl-C carry the result so far."""
    interrupt.result = outcome.result()  # type: ignore[attr-defined]
    interrupt.add_note(
        f"The best point so far (f = {outcome.f:.8g}) is in this exception's `result`: "
        "catch it, or at a prompt use sys.last_value.result.x."
    )


@np.errstate(all="ignore")
def _next_quietly(loop: Iterator[State]) -> State:
    return next(loop)


def without_model(point: Point) -> State:
    """The state of a run that ended before it had a model."""
    unknown = np.full(point.x.size, np.nan)
    return State(point, Quadratic(unknown, Hessian(unknown.size, lambda v: unknown.copy())), math.nan)


def _print_summary(outcome: Outcome) -> None:
    """Print what the option `disp` asks for, in SciPy's words."""
    if outcome.success:
        print(outcome.ending.message)
    else:
        warn(outcome.ending.message, RuntimeWarning)
    print(f"         Current function value: {outcome.f:f}")
    for label, key in (
        ("Iterations", "nit"),
        ("Function evaluations", "nfev"),
        ("Gradient evaluations", "njev"),
        ("Hessian evaluations", "nhev"),
    ):
        print(f"         {label}: {outcome.fields[key]}")


def _squares_underflow(point: ResidualPoint) -> bool:
    """Whether the residuals and their changes are all tiny. At an exact fit only the former are."""
    if not (point.f < LEAST_RESIDUAL**2 and point.r.any()):
        return False
    return 0 < largest(point.J @ Objective.of(point).sizes.typical) < LEAST_RESIDUAL
