"""One run: its states for `iterate`, and its result for `minimize` and `least_squares`."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from trustopt._box import Mask
from trustopt._core import Hessian, Quadratic, Step, Vector
from trustopt._front.observers import History, Observer, ProgressLine
from trustopt._front.parts import Parts
from trustopt._loop import run
from trustopt._objectives.layout import Layout
from trustopt._objectives.objective import Objective
from trustopt._options import Options
from trustopt._result import Result
from trustopt._state import Code, Halt, Point, State, Status
from trustopt._text import in_ascii
from trustopt._uncertainty.covariance import Covariance
from trustopt._uncertainty.inverse import InverseHessian
from trustopt._uncertainty.profile import Refit, Refitted
from trustopt._warnings import warn

INSIDE = 0.01
"""How far a start moves off a singular bound: as a share of itself, or of the box if that is narrower."""
LARGEST_CHEAP = 300
"""Up to this n, inverting the Hessian takes a few milliseconds at most."""


@dataclass(frozen=True)
class Run:
    objective: Objective
    x0: Vector
    parts: Parts
    layout: Layout
    options: Options
    refit: Refit

    def states(self, on_start: Callable[[Point], None] = lambda start: None) -> Iterator[State]:
        """The loop's states, with floating-point warnings off inside it and a `Halt` as the last status."""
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
                    state = replace(state or _without_model(start), status=halt.status)
                yield state
        finally:
            self.objective.release()

    def _off_singular_bounds(self, start: Point) -> Point:
        """A start on a bound where f or its slope is not finite, as with log 0 or √0, moves inside."""
        objective, x = self.objective, start.x
        with suppress(Halt):
            if not start.has_finite_gradient():
                domain = objective.domain
                inward = (
                    -domain.sides(x) * INSIDE * np.minimum(domain.upper - domain.lower, np.abs(x) + (x == 0))
                )
                return objective.at(x + inward)
        return start

    def _loop(self, start: Point) -> Iterator[State]:
        if not start.has_finite_gradient():
            what = "its gradient (jac)" if math.isfinite(start.f) else f"f, which is {start.f},"
            raise Halt(Code.NOT_FINITE, f"Cannot start: {what} is not finite at x0. Start inside f's domain.")
        parts = self.parts

        def build(point: Point, step: Step | None) -> Quadratic:
            self.objective.sizes.visit(point.x)
            return parts.build(point, step)

        yield from run(self.objective.at, start, build, parts.solver, parts.rule, parts.stop)

    def result(self, watchers: Sequence[Observer] = ()) -> Result:
        """Run to the end. On Ctrl-C, the KeyboardInterrupt carries the result so far."""
        history = History(self.options.return_all)
        observers: list[Observer] = [history, *watchers]
        line = ProgressLine() if self.options.progress else None
        if line:
            observers.append(line)
        best: Point | None = None
        nit = -1

        def keep(point: Point) -> None:
            nonlocal best
            best = point if best is None or point.f <= best.f else best

        try:
            for state in self.states(keep):
                keep(state.point)
                if state.nit > nit:
                    nit = state.nit
                    for observe in observers:
                        observe(state)
            assert best is not None and state.status is not None
            return self._finish(best if state.status.code else state.point, state.status, history)
        except Halt as halt:
            if best is None:  # The function itself has met the limit of a run that this one is part of.
                raise
            return self._finish(best, halt.status, history)
        except KeyboardInterrupt as interrupt:
            if best is not None:
                status = Status(Code.INTERRUPTED, "Interrupted by Ctrl-C.")
                interrupt.result = self._finish(best, status, history)  # type: ignore[attr-defined]
                interrupt.add_note(
                    f"The best point so far (f = {best.f:.8g}) is in this exception's `result`: "
                    "catch it, or at a prompt use sys.last_value.result.x."
                )
            raise
        finally:
            if line:
                line.close()

    def refitted(self) -> Refitted:
        """The lowest point of the run, and nothing else. A profile may lead outside the domain of math.*."""
        x, f, code = self.x0, math.inf, Code.NOT_FINITE
        with suppress(ArithmeticError, ValueError):
            for state in self.states():
                x, f = (state.x, state.f) if state.f < f else (x, f)
                code = Code(state.status.code) if state.status else Code.MAXITER
        return Refitted(x, f, code == Code.MAXITER)

    def _covariance(self, point: Point, free: Mask) -> Covariance:
        objective, box = self.objective, self.objective.domain
        inverse = InverseHessian(free, lambda: objective.for_covariance(point), objective.ledger.what_is_left)
        inverse.is_cheap = point.x.size <= LARGEST_CHEAP and (
            point.has_assembled_hessian() or not objective.hessian_calls()
        )
        return Covariance(inverse, box.lower == box.upper, objective.regression(point))

    def _finish(self, point: Point, status: Status, history: History) -> Result:
        objective, ledger, layout = self.objective, self.objective.ledger, self.layout
        with np.errstate(all="ignore"):
            fields = objective.fields(point, complete=status.code != Code.INTERRUPTED)
            sides = objective.active_mask(point)
            covariance = self._covariance(point, sides == 0)
        ledger.close()
        gradient = "grad" if "grad" in fields else "jac"
        fields[gradient] = layout.unflatten(fields[gradient])
        result = Result(
            x=layout.unflatten(point.x.copy()),
            **fields,
            active_mask=layout.unflatten(sides),
            success=status.code == 0,
            status=int(status.code),
            message=in_ascii(status.message),
            nit=len(history.rows),
            nfev=ledger.nfev,
            njev=ledger.njev,
            nhev=ledger.nhev,
            method=in_ascii(self.parts.describe()),
            derivatives=in_ascii(objective.source),
            history=history.rows,
        )
        result._set_covariance(covariance)
        result._attach(_problem=(self.refit, objective.domain), _ending=status, _calls=ledger.nfev)
        if self.options.return_all:
            vectors = [*history.vectors[:-1], point.x] if history.rows else [point.x]
            result.allvecs = [layout.unflatten(x.copy()) for x in vectors]
        if self.options.disp:
            _display(result, point.f)
        return result


@np.errstate(all="ignore")
def _next_quietly(loop: Iterator[State]) -> State:
    return next(loop)


def _without_model(point: Point) -> State:
    """The state of a run that ended before it had a model."""
    unknown = np.full(point.x.size, np.nan)
    return State(point, Quadratic(unknown, Hessian(unknown.size, lambda v: unknown.copy())), math.nan)


def _display(result: Result, f: float) -> None:
    """SciPy's summary."""
    if result.success:
        print(result.message)
    else:
        warn(result.message, RuntimeWarning)
    print(f"         Current function value: {f:f}")
    for label, key in (
        ("Iterations", "nit"),
        ("Function evaluations", "nfev"),
        ("Gradient evaluations", "njev"),
        ("Hessian evaluations", "nhev"),
    ):
        print(f"         {label}: {result[key]}")
