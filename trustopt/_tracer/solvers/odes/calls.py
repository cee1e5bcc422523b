"""How `odeint`, `solve_ivp` and its dense output are watched in a plain call, and how they are recorded."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from types import MethodType
from typing import Any, cast

import numpy as np

from trustopt._tracer.instrument.calls import traceable
from trustopt._tracer.rules.stand_ins import as_array
from trustopt._tracer.solvers.contract import EQUATION, Equation, Solved
from trustopt._tracer.solvers.odes.paths import (
    LOOSE,
    NO_EVENT,
    Marks,
    OdeSolution,
    Paths,
    Trajectory,
    nodes_between,
    pieces_from_calls,
    pieces_from_dense_output,
)
from trustopt._tracer.solvers.odes.sensitivities import FIRST_STATE, OdeDerivatives, event_role, times_role
from trustopt._tracer.solvers.piecewise import Points
from trustopt._tracer.solvers.recording import SolverRecording
from trustopt._tracer.solvers.traces import Array, Callback
from trustopt._tracer.values.proxies import plain
from trustopt._tracer.values.traced import Traced, is_active

STEPS = "steps"
"""The part of a solution that has the states at the requested times, or else at the solver's own."""
SAMPLE_EVERY = 37
"""One in this many calls of the right-hand side is kept, to be compared with the recorded function."""
ODEINT_TOLERANCE = 1.49012e-8
NOT_FINITE = "the solution is not finite"
_MULTISTEP = ("LSODA", "BDF")


class _Calls:
    """Notes where a solver calls the right-hand side."""

    def __init__(self) -> None:
        self.times: list[float] = []
        self.states: list[bytes] = []
        self.samples: list[tuple[float, Array, Array]] = []

    def watching(self, fun: Callable[..., Any], time_is_first: bool, size: int) -> Callable[..., Any]:
        times, states, samples = self.times, self.states, self.samples

        def watched(first: Any, second: Any, *args: Any) -> Any:
            t, y = (first, second) if time_is_first else (second, first)
            if y.size != size:  # several columns, for the Jacobian of a vectorized function
                return fun(first, second, *args)
            times.append(t)
            states.append(y.tobytes())
            if len(times) % SAMPLE_EVERY != 1:
                return fun(first, second, *args)
            state, slopes = y.flatten(), fun(first, second, *args)
            if (values := np.array(slopes)).size == size and values.dtype.kind in "fi":
                if not samples and not np.isfinite(values).all() and time_is_first and t == times[0]:
                    self.check_start()
                samples.append((t, state, values.ravel()))
            return slopes

        return watched

    def check_start(self) -> None:
        """Called if the first slope is not finite."""


class _CallsOfRungeKutta(_Calls):
    def check_start(self) -> None:
        # Its first step would be NaN, and no test for a step that is too short would ever end the loop.
        raise ValueError(
            "solve_ivp cannot start, since the right-hand side is not finite at the first state."
        )


def _unmarked(times: Array, states: Array) -> Marks:
    return Marks(times, states, np.full(times.size, NO_EVENT))


def _direction(start: float, end: float) -> float:
    return -1.0 if end < start else 1.0


class _OdeRecorder:
    """Records one call. `start` and `first_state` are the user's own arguments, which may be traced."""

    def __init__(
        self, recording: SolverRecording, trajectory: Trajectory, start: Any, first_state: Any
    ) -> None:
        self._recording, self._trajectory = recording, trajectory
        self.start = start if isinstance(start, Traced) else trajectory.start
        self.equation = Equation(OdeDerivatives, recording.entry, {}, is_relative=isinstance(start, Traced))
        self._first_state = first_state

    def add_function(self, role: Hashable, fun: Callback, time_is_active: bool) -> None:
        trajectory, is_relative = self._trajectory, self.equation.is_relative

        def visited() -> Points:
            mesh = np.union1d(trajectory.pieces.starts, trajectory.pieces.positions[-1])
            positions = nodes_between(mesh[:-1], mesh[1:]).ravel()
            return Paths.of([trajectory], [is_relative])(np.zeros(positions.size, int), positions)

        self.equation.functions[role] = self._recording.branches(
            (lambda t, y: fun(self.start + t, y)) if is_relative else fun,
            lambda: (0.0 if is_relative else trajectory.start, trajectory.first_state),
            visited,
            time_is_active,
        )

    def add_equation(self, fun: Callback, times_move: bool) -> None:
        recording = self._recording
        self.add_function(EQUATION, fun, times_move or self.equation.is_relative)
        if self.equation.functions[EQUATION][0].output.size != self._trajectory.first_state.size:
            recording.recorder.refuse("the right-hand side of its ODE has another shape than the state")
        if is_active(first_state := as_array(self._first_state)):
            self.equation.functions[FIRST_STATE] = [recording.tracer.of_value(first_state)]
        recording.equations.append(self.equation)


def _read(
    recording: SolverRecording,
    equation: Equation,
    start: Any,
    solution: OdeSolution,
    part: Hashable,
    times: Any = None,
) -> tuple[Any, Any]:
    """The traced times and states of a part. `times` are its last ones, as the user gave them."""
    marks = solution.parts[part]
    if times is not None and (is_active(times) or is_active(start)):
        role = times_role(recording.entry - equation.entry, part)
        equation.functions[role] = [recording.tracer.of_value(times - start)]
    table = recording.read(equation, part, solution.values(part, marks.times.size))
    wrap = recording.recorder.wrap
    return wrap(marks.times.copy(), (table[:, 0] + start).node), wrap(marks.states.copy(), table[:, 1:].node)


class Odeint:
    def __init__(self, solver: Callable[..., Any], given: dict[str, Any]) -> None:
        self._solver, self._given = solver, given

    def run(self) -> Solved:
        given, calls = self._given, _Calls()
        watched = calls.watching(given["func"], bool(given.get("tfirst")), np.size(given["y0"]))
        states, info = self._solver(**given | {"func": watched, "full_output": True})
        times, failure = np.array(given["t"], float).ravel(), ""
        direction = _direction(times[0], times[-1])
        if not info["message"].startswith(("Integration successful", "Nothing was done")):
            failure = info["message"]
            short = np.flatnonzero(~(direction * (info["tcur"] - times[1:]) >= 0))
            states[1 + (short[0] if short.size else 0) :] = np.nan  # SciPy leaves these rows uninitialized.
        elif not np.isfinite(states).all():
            failure = NOT_FINITE
        rtol, atol = (
            ODEINT_TOLERANCE if given.get(name) is None else given[name] for name in ("rtol", "atol")
        )
        make_pieces = partial(
            pieces_from_calls, calls.times or [times[0]], calls.states or [states[0].tobytes()]
        )
        trajectory = Trajectory(
            times[0], direction, states[0].copy(), np.min(rtol), np.array(atol), make_pieces, calls.samples
        )
        solution = OdeSolution(trajectory, {STEPS: _unmarked(times, states.copy())})
        return Solved((states, info) if given.get("full_output") else states, solution, states.shape, failure)

    def recorded(self, recording: SolverRecording, solved: Solved) -> Any:
        given, solution = self._given, solved.solution
        fun, args, times = traceable(given["func"]), given.get("args", ()), np.ravel(as_array(given["t"]))
        call = _OdeRecorder(recording, solution.trajectory, _first_of(given["t"], times), given["y0"])
        if given.get("tfirst"):
            call.add_equation(lambda t, y: fun(t, y, *args), is_active(times))
        else:
            call.add_equation(lambda t, y: fun(y, t, *args), is_active(times))
        _, states = _read(recording, call.equation, call.start, solution, STEPS, times)
        return (states, solved.result[1]) if given.get("full_output") else states


def _with_arguments(fun: Callable[..., Any], args: tuple[Any, ...]) -> Callback:
    return lambda t, y: fun(t, y, *args)


def _first_of(given: Any, times: Any) -> Any:
    """In a list, the first time may be a constant though later ones are traced."""
    return given[0] if isinstance(given, list | tuple) else times[0]


class SolveIvp:
    def __init__(self, solver: Callable[..., Any], given: dict[str, Any]) -> None:
        self._solver, self._given = solver, given
        events = given.get("events")
        self._events = [] if events is None else [events] if callable(events) else list(events)

    def run(self) -> Solved:
        given = self._given
        method = given.get("method", "RK45")
        name, first_state = getattr(method, "__name__", method), np.array(given["y0"])
        if np.iscomplexobj(first_state) or not first_state.size:
            return Solved(self._solver(**given))
        is_multistep = name in _MULTISTEP
        calls = _Calls() if is_multistep else _CallsOfRungeKutta()
        changes = {"fun": calls.watching(given["fun"], True, first_state.size)}
        result = self._solver(**given | changes | ({} if is_multistep else {"dense_output": True}))
        parts = (3 if name == "DOP853" else 1) * (1 if np.min(given.get("rtol", 1e-3)) > LOOSE else 2)
        if is_multistep:
            make_pieces = partial(
                pieces_from_calls,
                calls.times or [given["t_span"][0]],
                calls.states or [first_state.astype(float).tobytes()],
            )
        else:
            make_pieces = partial(pieces_from_dense_output, result.sol, result.sol.ts, parts)
            result.sol = result.sol if given.get("dense_output") else None
        start, end = map(float, given["t_span"])
        tolerances = np.min(given.get("rtol", 1e-3)), np.array(given.get("atol", 1e-6))
        trajectory = Trajectory(
            start, _direction(start, end), first_state.astype(float), *tolerances, make_pieces, calls.samples
        )
        solution = OdeSolution(trajectory, self._parts(result, first_state.size))
        counts = [
            marks.times.size
            for part, marks in solution.parts.items()
            if part != STEPS or given.get("t_eval") is not None
        ]
        failure = result.message if result.status < 0 else "" if np.isfinite(result.y).all() else NOT_FINITE
        return Solved(result, solution, (result.status, *counts), failure, dense_output=result.sol)

    def _parts(self, result: Any, size: int) -> dict[Hashable, Marks]:
        steps = _unmarked(np.array(result.t, float), np.array(result.y, float).reshape(size, -1).T)
        parts: dict[Hashable, Marks] = {STEPS: steps}
        for event, (times, states) in enumerate(zip(result.t_events or (), result.y_events or ())):
            parts[event] = Marks(times.copy(), states.reshape(-1, size).copy(), np.full(times.size, event))
            if (
                result.status == 1
                and self._given.get("t_eval") is None
                and times.size
                and times[-1] == steps.times[-1]
            ):
                steps.events[-1] = event
        return parts

    def recorded(self, recording: SolverRecording, solved: Solved) -> Any:
        given, solution, result = self._given, solved.solution, type(solved.result)(solved.result)
        args = () if given.get("args") is None else tuple(given["args"])
        (start, end), fun, times = given["t_span"], traceable(given["fun"]), given.get("t_eval")
        call = _OdeRecorder(recording, solution.trajectory, start, given["y0"])
        if times is not None:
            given_times = times = as_array(times)[: len(result.t)]
        else:
            given_times = as_array([end]) if result.status == 0 else None
        times_move = bool(self._events or given.get("dense_output") or is_active(given_times))
        if given.get("vectorized"):
            call.add_equation(lambda t, y: fun(t, y[:, None], *args), times_move)
        else:
            call.add_equation(_with_arguments(fun, args), times_move)
        read = partial(_read, recording, call.equation, call.start, solution)
        if len(result.t):
            t, states = read(STEPS, given_times)
            result.t, result.y = t if times is None else times * 1.0, states.T
        if self._events:
            result.t_events, result.y_events = list(result.t_events), list(result.y_events)
        for k, event in enumerate(map(traceable, self._events)):
            if solution.parts[k].times.size:
                call.add_function(event_role(k), _with_arguments(event, args), True)
                result.t_events[k], result.y_events[k] = read(k)
        if result.sol is not None:
            recording.dense_outputs[id(result.sol)] = (
                call.equation,
                call.start.node if isinstance(call.start, Traced) else None,
            )
        return result


class DenseOutput:
    """A call of the `sol` that `solve_ivp` returned."""

    def __init__(self, solver: Callable[..., Any], given: dict[str, Any], trajectory: Trajectory) -> None:
        self._solver, self._given, self._trajectory = solver, given, trajectory

    def run(self) -> Solved:
        states = self._solver(**self._given)
        times = np.array(self._given["t"], float).ravel()
        marks = _unmarked(times, states.reshape(len(states), -1).T.copy())
        return Solved(states, OdeSolution(self._trajectory, {STEPS: marks}), states.shape)

    def recorded(self, recording: SolverRecording, solved: Solved) -> Any:
        equation, start_node = recording.dense_outputs[id(cast(MethodType, self._solver).__self__)]
        times, start = as_array(self._given["t"]), self._trajectory.start
        start = start if start_node is None else recording.recorder.wrap(np.float64(start), start_node)
        if is_active(times):  # They may depend on the call's own results, so they get a call of their own.
            equation = Equation(
                equation.rule, equation.entry, dict(equation.functions), [], equation.is_relative
            )
            recording.equations.append(equation)
        _, states = _read(recording, equation, start, solved.solution, STEPS, np.ravel(times))
        return states.T if np.ndim(plain(times)) else states[0]
