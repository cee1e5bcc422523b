"""The derivatives of what ODE solvers returned: states and times, with control of the error."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from trustopt._tracer.failures import Unrecordable
from trustopt._tracer.solvers.contract import EQUATION, Batch
from trustopt._tracer.solvers.odes.collocation import SLACK, Collocation, Mesh
from trustopt._tracer.solvers.odes.paths import NO_EVENT, Marks, Paths, Trajectory
from trustopt._tracer.solvers.odes.stages import Band
from trustopt._tracer.solvers.piecewise import Linear, Piecewise, Points
from trustopt._tracer.solvers.switches import MovingTimes, Switches, curvature_of_shift, locate
from trustopt._tracer.solvers.traces import Array

FIRST_STATE = "first state"
"""The role of the function that gives y0 from the parameters."""
TIGHTEST, LOOSEST = 1e-6, 3e-3
"""The error estimate of each step is held to the square root of the solver's rtol, within these limits.
It has order 3 and the method order 5, so the real error is about a hundredth of it."""
LOOSEST_PATH = 5e-4
"""A path is corrected if its relative error is above this or that tolerance. The derivatives inherit it."""
MOST_ROUNDS, MOST_CORRECTIONS, MOST_PARTS = 9, 3, 8
"""How often the mesh is refined, how often the path is corrected, and into how many parts a step is cut."""
UNUSABLE = 0.05
"""An estimated error that is still above this after the last round ends the use of exact derivatives."""
FAR_FROM_EXACT = 0.3
"""Newton's method cannot be trusted to correct a path whose relative error is larger."""


def event_role(event: int) -> Hashable:
    return "event", event


def times_role(entry_offset: int, part: Hashable) -> Hashable:
    """That of the function which gives the last times of a reading, if those depend on x."""
    return "times", entry_offset, part


class _Moving(NamedTuple):
    """Marks whose times move, with the function that determines them."""

    marks: Array
    times: MovingTimes
    function: Piecewise
    rows: Array | None
    """Which of the function's values is each time; None for an event, whose function is 0 at its time."""


class OdeDerivatives:
    def __init__(self, batch: Batch) -> None:
        self._batch, self._function = batch, batch.functions[EQUATION]
        trajectories: list[Trajectory] = [solution.trajectory for solution in batch.solutions]
        self._paths = Paths.of(trajectories, [equation.is_relative for equation in batch.equations])
        self._read_marks(trajectories)
        self.holds = self._function.reproduces(*self._samples(trajectories))
        self._steps = self._accurate_steps(trajectories)
        self.ties = self._function.ties(self._steps.middles())

        steps, marks = self._steps, self._marks
        self._marked = steps.mesh.step_to(self._calls, self._positions)
        # A row for each mark's time, and one for each of its states. The last column is the solver's error.
        rows = np.zeros((marks.times.size, 1 + marks.states.shape[1], self._function.width + 1))
        rows[:, 1:] = steps.X[self._marked, 3]
        rows[:, 1:, -1] += steps.states[self._marked, 3] - marks.states
        self._moving = self._moving_marks()
        for moving in self._moving:
            X = rows[moving.marks, 1:]
            velocities = (moving.times.by_state[:, None] @ X)[:, 0]
            velocities[:, :-1] += moving.times.by_parameters
            rows[moving.marks] = np.concatenate(
                [velocities[:, None], moving.times.moved(X, velocities)], axis=1
            )
        self.jacobian, self.errors = rows[..., :-1].reshape(-1, self._function.width), rows[..., -1].ravel()

    def _read_marks(self, trajectories: list[Trajectory]) -> None:
        """Gathers the marks of all readings, and notes those whose times are given and depend on x."""
        parts, calls, count = [], [], 0
        self._given_times: dict[Hashable, list[tuple[int, int]]] = {}
        for call, equation in enumerate(self._batch.equations):
            for node, entry, part in equation.readings:
                parts.append(self._batch.log[entry].solution.marks(part, node.shape[0]))
                calls.append(call)
                count += node.shape[0]
                if (role := times_role(entry - equation.entry, part)) in equation.functions:
                    size = equation.functions[role][0].output.size
                    self._given_times.setdefault(role, []).extend(
                        zip(range(count - size, count), range(size))
                    )
        self._marks = Marks(*map(np.concatenate, zip(*parts)))
        self._calls = np.repeat(calls, [marks.times.size for marks in parts])
        starts = np.array([trajectory.start for trajectory in trajectories])[self._calls]
        self._positions = self._paths.directions[self._calls] * (self._marks.times - starts)
        if self._positions.min() < 0:
            raise Unrecordable("it reads the solution of an ODE before its start")

    def _samples(self, trajectories: list[Trajectory]) -> tuple[Points, Array]:
        found = [(k, t - each.start, y, f) for k, each in enumerate(trajectories) for t, y, f in each.samples]
        size = self._marks.states.shape[1]
        calls, times, states, values = map(np.array, zip(*found)) if found else np.zeros((4, 0), int)
        return Points(calls, times + self._paths.origins[calls], states.reshape(-1, size)), values.reshape(
            -1, size
        )

    def _first_mesh(self, trajectories: list[Trajectory]) -> Mesh:
        """Some of the solver's steps, up to each call's last mark, and the marks themselves."""
        ends = np.zeros(len(trajectories))
        np.maximum.at(ends, self._calls, self._positions)
        meshes = [trajectory.pieces.mesh for trajectory in trajectories]
        calls, positions = np.arange(ends.size).repeat([mesh.size for mesh in meshes]), np.concatenate(meshes)
        return Mesh(
            np.union1d((calls + 1j * positions)[positions <= ends[calls]], self._calls + 1j * self._positions)
        )

    def _accurate_steps(self, trajectories: list[Trajectory]) -> Collocation:
        """Refines the mesh and corrects the path, until both are accurate enough."""
        function, paths, mesh = self._function, self._paths, self._first_mesh(trajectories)
        count, size = len(trajectories), self._marks.states.shape[1]
        tolerances = np.clip(np.sqrt([trajectory.rtol for trajectory in trajectories]), TIGHTEST, LOOSEST)
        floors = (
            np.array([trajectory.atol + np.zeros(size) for trajectory in trajectories]) + np.finfo(float).tiny
        )
        self._origins = Points(np.arange(count), np.zeros(count), np.zeros((count, 0)))
        first, band = self._first_sensitivities(size), Band.of(function, size)
        calls, before, after = (
            locate(function, paths, *mesh.nodes()) if function.has_decisions else np.zeros((3, 0), int)
        )
        if calls.size:
            mesh = Mesh(np.unique(np.concatenate([mesh.edges, calls + 1j * before, calls + 1j * after])))
        gaps = calls, after
        self._switches: Switches | None = None
        corrections = MOST_CORRECTIONS
        for attempt in range(MOST_ROUNDS):
            steps = Collocation(function, paths, mesh, band)
            if calls.size and not attempt:
                switches = Switches(
                    function, paths(calls, before), paths(calls, after), mesh.largest(steps.slopes)
                )
                calls, before = calls[switches.which], before[switches.which]
                self._switches = switches if calls.size else None
                # A correction would move such a switch away from its place in the mesh.
                corrections *= not (calls.size and switches.jumps_by_state)
            self._before_switches = mesh.step_to(calls, before)
            steps.solve(first, self._switches, self._before_switches)
            sizes = mesh.largest(steps.states[:, 3]) + floors
            excess = steps.errors(sizes, tolerances)
            excess[mesh.step_to(*gaps)] = 0.0  # No cut would make a step across a switch smooth.
            drift = (mesh.largest(steps.X[:, 3, :, -1]) / sizes).max(axis=1)
            corrects = (
                corrections
                and (drift > np.minimum(tolerances, LOOSEST_PATH)).any()
                and drift.max() < FAR_FROM_EXACT
            )
            if not (corrects or excess.max() > SLACK):
                return steps
            if corrects:
                paths, corrections = steps.corrected_paths(), corrections - 1
            mesh = mesh.refined(np.clip(np.ceil(np.cbrt(2 * excess)), 1, MOST_PARTS).astype(int))
        if (excess * tolerances[steps.mesh.calls]).max() > UNUSABLE:
            raise Unrecordable("the sensitivities of its ODE do not converge")
        return steps

    def _first_sensitivities(self, size: int) -> Array:
        first = np.zeros((self._origins.calls.size, size, self._function.width))
        if function := self._batch.functions.get(FIRST_STATE):
            points = self._origins.at(function.choose(self._origins) >= 0)
            first[points.calls] = function.linear(points).by_parameters
        return first

    def _moving_marks(self) -> list[_Moving]:
        found, marks, functions = [], self._marks, self._batch.functions
        for event in np.unique(marks.events[marks.events != NO_EVENT]).tolist():
            which = np.flatnonzero(marks.events == event)
            points, function = self._points_at(which), functions[event_role(event)]
            condition = function.linear(points, by_time=True)
            times = MovingTimes(points, self._function.linear(points, by_time=True), condition)
            found.append(_Moving(which, times, function, None))
        for role, pairs in self._given_times.items():
            (which, rows), function = np.array(pairs).T, functions[role]
            points, calls = self._points_at(which), np.unique(self._calls[which])
            velocities = function.linear(self._origins.at(calls)).by_parameters[
                calls.searchsorted(points.calls), rows
            ]
            ones = np.ones((which.size, 1, 1))  # The condition is t − T(p) = 0.
            condition = Linear(0 * ones[:, 0], 0 * points.states[:, None], -velocities[:, None], ones)
            times = MovingTimes(points, self._function.linear(points, by_time=True), condition)
            found.append(_Moving(which, times, function, rows))
        return found

    def _points_at(self, marks: Array) -> Points:
        steps = self._marked[marks]
        points = self._steps.points.at(4 * steps + 3)
        # At a switch, a correction could carry the state over to the other branch.
        is_smooth = not self._function.has_decisions
        return points._replace(states=points.states + self._steps.X[steps, 3, :, -1]) if is_smooth else points

    def curvature(self, weights: Array) -> Array:
        steps, width = self._steps, self._function.width
        weights = weights.reshape(self._calls.size, -1)
        by_state = weights[:, 1:].copy()
        total = np.zeros((self._origins.calls.size, width, width))
        for moving in self._moving:
            which, times = moving.marks, moving.times
            by_time = weights[which, 0] + (by_state[which] * times.slope.value).sum(axis=1)
            by_state[which] += by_time[:, None] * times.by_state
            S = steps.X[self._marked[which], 3, :, :-1]
            velocities = times.velocities(S)
            np.add.at(
                total, times.points.calls, curvature_of_shift(times.slope, by_state[which], S, velocities)
            )
            if moving.rows is None:
                multipliers = (-by_time / times.rate)[:, None]
                total += moving.function.curvature(
                    times.points, multipliers, times.moved(S, velocities), velocities
                )
            else:
                spread = np.zeros((len(total), moving.function.size()))
                spread[times.points.calls, moving.rows] = by_time
                total += self._curvature_of_given(moving.function, spread)
        by_result = np.zeros((steps.h.size, by_state.shape[1]))
        np.add.at(by_result, self._marked, by_state)
        of_steps, by_start = steps.curvature(by_result)
        if self._switches:
            before = self._before_switches
            total += self._switches.curvature(steps.X[before, 3, :, :-1], by_start[before + 1])
        if function := self._batch.functions.get(FIRST_STATE):
            has_it = function.choose(self._origins) >= 0
            total += self._curvature_of_given(function, by_start[steps.mesh.firsts] * has_it[:, None])
        return total + of_steps

    def _curvature_of_given(self, function: Piecewise, weights: Array) -> Array:
        """For a function of the parameters alone, with a row of weights for each call."""
        return function.curvature(self._origins, weights, np.zeros((len(weights), 0, function.width)))
