"""What happens where an instrumented function calls one of SciPy's solvers."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from functools import partial
from types import BuiltinFunctionType, FunctionType, MethodType
from typing import Any, Protocol, cast

import numpy as np

from trustopt._tracer.failures import Unrecordable
from trustopt._tracer.instrument.calls import construct, instrumented, without_hooks
from trustopt._tracer.instrument.operators import hooks_with
from trustopt._tracer.instrument.recovery import FAILURES
from trustopt._tracer.instrument.user_code import is_users, is_users_frame, is_users_module, name_of
from trustopt._tracer.instrument.watching import WATCHING
from trustopt._tracer.record.lookup import is_our_wrapper
from trustopt._tracer.record.recorder import RecordingState
from trustopt._tracer.solvers import roots
from trustopt._tracer.solvers.contract import Solved, by_name
from trustopt._tracer.solvers.integrals.calls import Dblquad, Quad, QuadVec
from trustopt._tracer.solvers.odes.calls import DenseOutput, Odeint, SolveIvp
from trustopt._tracer.solvers.operation import Log
from trustopt._tracer.solvers.recording import SolverRecording
from trustopt._tracer.values.proxies import (
    THIS_THREAD,
    TRACED_FORMS,
    map_nested,
    plain_if_stopped,
    recorder_in,
    traced_form,
)

Solver = Callable[..., Any]


class Convention(Protocol):
    """One call of a solver, with its arguments."""

    def run(self) -> Solved:
        """Makes the call, on plain values."""

    def recorded(self, recording: SolverRecording, solved: Solved) -> Any:
        """Traces the call's functions, and gives its result with traced numbers."""


QUAD = "scipy.integrate.quad"
CONVENTIONS: dict[str, Callable[[Solver, dict[str, Any]], Convention]] = {
    "scipy.integrate.odeint": Odeint,
    "scipy.integrate.solve_ivp": SolveIvp,
    QUAD: Quad,
    "scipy.integrate.quad_vec": QuadVec,
    "scipy.integrate.dblquad": Dblquad,
    "scipy.optimize.bisect": roots.RootFinder,
    "scipy.optimize.brenth": roots.RootFinder,
    "scipy.optimize.brentq": roots.RootFinder,
    "scipy.optimize.ridder": roots.RootFinder,
    "scipy.optimize.toms748": roots.RootFinder,
    "scipy.optimize.newton": roots.Newton,
    "scipy.optimize.root_scalar": roots.RootScalar,
    "scipy.optimize.fixed_point": roots.FixedPoint,
    "scipy.optimize.fsolve": roots.Fsolve,
    "scipy.optimize.root": roots.GeneralRoot,
}
DENSE_OUTPUT = "scipy.integrate.OdeSolution.__call__"
SOLVER_NAMES = frozenset(name.rpartition(".")[2] for name in (*CONVENTIONS, DENSE_OUTPUT))


def solver_name(fun: Any) -> str:
    """Empty for any other object."""
    if type(fun) not in (FunctionType, MethodType) or getattr(fun, "__name__", "") not in SOLVER_NAMES:
        return ""
    name = name_of(fun)
    return name if name in CONVENTIONS or name == DENSE_OUTPUT else ""


def _plain_arguments(args: Sequence[Any], kwargs: dict[str, Any]) -> tuple[Sequence[Any], dict[str, Any]]:
    return map_nested(plain_if_stopped, args), kwargs and map_nested(plain_if_stopped, kwargs)


def _call_plainly(solver: Solver, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    args, kwargs = _plain_arguments(args, kwargs)
    return solver(*map(without_hooks, args[:1]), *args[1:], **kwargs)


class _Watcher:
    def __init__(self, log: Log) -> None:
        self.log = log

    def callee(self, fun: Solver) -> Solver | None:
        if (name := solver_name(fun)) and (name != DENSE_OUTPUT or self._source_of(fun)):
            return lambda *args, **kwargs: self._call(name, fun, args, kwargs)
        return None

    def _source_of(self, dense_output: Any) -> Solved | None:
        return next((each for each in reversed(self.log) if each.dense_output is dense_output.__self__), None)

    def _convention(
        self, name: str, solver: Solver, args: Sequence[Any], kwargs: dict[str, Any]
    ) -> Convention:
        given = by_name(solver, args, kwargs)
        if name == DENSE_OUTPUT and (source := self._source_of(solver)):
            return DenseOutput(solver, given, source.solution.trajectory)
        return CONVENTIONS[name](solver, given)

    def _call(self, name: str, solver: Solver, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        """Lets the solver run, and logs what it did. Its callback is the user's original."""
        WATCHING.watcher = None  # The callback runs unwatched.
        try:
            solved = self._convention(name, solver, [*map(without_hooks, args[:1]), *args[1:]], kwargs).run()
        except Exception as error:
            self.log.append(Solved(None, error=error, name=name))
            raise
        finally:
            WATCHING.watcher = self
        solved.name = name
        self.log.append(solved)
        return solved.result


class Logger(_Watcher):
    """Watches a plain call. The user's functions get hooks only at their calls, and so keep their speed."""

    def __init__(self, log: Log) -> None:
        super().__init__(log)
        self._solvers: dict[Solver, Solver] = {}
        """What stands for each solver that has been met, since a loop may call it thousands of times."""

    def forget(self) -> None:
        """Ends a cycle of references, which would keep the log alive until the next garbage collection."""
        self._solvers.clear()

    def watched(self, fun: Any) -> Any:
        """What is called in the place of `fun`."""
        kind = type(fun)
        if kind is np.ufunc or kind is BuiltinFunctionType:
            return fun
        if kind is FunctionType or kind is MethodType:
            if solver := self._solvers.get(fun) if kind is FunctionType else None:
                return solver
            code = fun.__func__ if kind is MethodType else fun
            if is_users(code) or (is_our_wrapper(fun) and not _is_called_by_the_user()):
                return instrumented(fun, _PLAIN_HOOKS)
            if (solver := self.callee(fun)) and kind is FunctionType:
                self._solvers[fun] = solver
            return solver or fun
        if kind is partial:
            return partial(self.watched(fun.func), *fun.args, **fun.keywords)
        if (
            kind is np.vectorize
        ):  # With a cache, it calls the function once for each element, as a recording does.
            return np.vectorize(self.watched(fun.pyfunc), fun.otypes, None, fun.excluded, True, fun.signature)
        if fun is map or fun is np.apply_along_axis:
            return lambda function, *args, **kwargs: fun(self.watched(function), *args, **kwargs)
        if kind is type:
            return partial(construct, self.watched, fun) if is_users_module(fun.__module__) else fun
        has_python_call = callable(fun) and type(kind.__call__) is FunctionType
        return self.watched(MethodType(kind.__call__, fun)) if has_python_call else fun


class _PlainCallee:
    def __getitem__(self, fun: Any) -> Any:
        return watcher.watched(fun) if type(watcher := WATCHING.watcher) is Logger else fun


_PLAIN_CALLEE = _PlainCallee()
_PLAIN_HOOKS = hooks_with(_PLAIN_CALLEE, _PLAIN_CALLEE.__getitem__, _PLAIN_CALLEE.__getitem__)._replace(
    sees_values=False
)


def _is_called_by_the_user() -> bool:
    """Our wrappers lead to the user's function, and are followed. A fit within that function is not."""
    frame: Any = sys._getframe(1)
    while frame.f_globals is globals():
        frame = frame.f_back
    return is_users_frame(frame)


class FirstSight(_Watcher):
    """Watches a recording until x is seen to reach a solver. The rest of it then serves as a plain call."""

    has_met_x = False

    def _call(self, name: str, solver: Solver, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        recorder = cast(RecordingState, THIS_THREAD.recorders[0])
        was_running, operations = recorder.is_running, recorder.operations_until_check
        if not (was_running or self.has_met_x):
            return _call_plainly(solver, args, kwargs)
        # The callback may read a plain array to which traced values were written, and that would not show.
        if was_running and (recorder.has_traced_forms or recorder_in((args, kwargs))):
            recorder.stop(Unrecordable())
        try:
            return super()._call(name, solver, *_plain_arguments(args, kwargs))
        finally:
            if was_running and (recorder.operations_until_check != operations or not recorder.is_running):
                recorder.stop(Unrecordable())
                # The later calls of solvers are seen only while the user's functions stay instrumented.
                self.has_met_x, recorder.has_plain_variables = True, False


class Tracer(_Watcher):
    """Watches a recording, which takes the solvers' results from the log of a plain call at the same x."""

    def __init__(self, recording: SolverRecording) -> None:
        super().__init__(recording.log)
        self._recording = recording

    def _call(self, name: str, solver: Solver, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        recording, recorder, solved = self._recording, self._recording.recorder, None
        is_an_inner_integral = name == QUAD and recording.tracer.is_in_a_callback
        if recorder.is_running and (is_an_inner_integral or (solved := self._next(name))):
            if solved and solved.error:
                raise solved.error.with_traceback(None)
            try:
                traced = map_nested(traced_form, (args, kwargs)) if TRACED_FORMS else (args, kwargs)
                if solved:
                    result = self._convention(name, solver, *traced).recorded(recording, solved)
                else:
                    result = Quad(solver, by_name(solver, *traced)).within_a_callback(recording)
                if recorder.is_running:
                    return result
            except FAILURES as error:
                recorder.stop_for(error)
        return _call_plainly(solver, args, kwargs)

    def _next(self, name: str) -> Solved | None:
        """The entry of the log for this call. If there is none to use, the recording stops."""
        recording, recorder, short = self._recording, self._recording.recorder, name.split(".")[2]
        recording.entry += 1
        solved = self.log[recording.entry] if recording.entry < len(self.log) else None
        if recording.tracer.is_in_a_callback:
            recorder.stop_because(f"it calls {short} within the callback of another solver")
        elif solved is None or solved.name != name:
            recorder.stop_because(f"it does not call {short} in the same way each time")
        elif solved.solution is None and not solved.error:
            recorder.stop_because(f"there is no derivative rule for {short} with these arguments")
        return solved if recorder.is_running else None
