"""A solver's solution as piecewise cubics. A *position* on it is the distance in time from its start."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from trustopt._tracer.solvers.piecewise import Points
from trustopt._tracer.solvers.traces import Array

NODES = np.array([0.0, (4 - np.sqrt(6)) / 10, (4 + np.sqrt(6)) / 10, 1.0])
"""The start of a step, and the three nodes of Radau IIA."""
NO_EVENT = -1
LOOSE, FEW_STATES = 1e-5, 4
"""With a larger rtol than this, a solver's steps are about as long as our own may be."""


class Pieces(NamedTuple):
    """Each piece begins at `starts`, and is the cubic through four positions and their states."""

    starts: Array
    positions: Array
    states: Array
    mesh: Array
    """Positions that are about as far apart as our own steps should be."""


class Marks(NamedTuple):
    """Points of a solution that the solver returned."""

    times: Array
    states: Array
    events: Array
    """The event that determines each time, or `NO_EVENT`."""


@dataclass
class Trajectory:
    start: float
    direction: float
    first_state: Array
    rtol: float
    atol: Array
    make_pieces: Callable[[Trajectory], Pieces]
    samples: list[tuple[float, Array, Array]]
    """Some calls of the right-hand side: the time, the state and the result."""

    @cached_property
    def pieces(self) -> Pieces:
        return self.make_pieces(self)


@dataclass
class OdeSolution:
    """What one call returned: that of a solver, or of the dense output of an earlier one."""

    trajectory: Trajectory
    parts: dict[Hashable, Marks] = field(default_factory=dict)

    def marks(self, part: Hashable, count: int) -> Marks:
        """The number of a solver's own steps varies with x. A tape that reads only the last still holds."""
        marks = self.parts[part]
        if marks.times.size == count:
            return marks
        picks = np.append(np.minimum(np.arange(count - 1), marks.times.size - 1), -1)
        return Marks(*[array[picks] for array in marks])

    def values(self, part: Hashable, count: int) -> Array:
        """A row for each mark: the time since the start, and the state."""
        times, states, _ = self.marks(part, count)
        return np.concatenate([(times - self.trajectory.start)[:, None], states], axis=1)


def pieces_from_calls(times: list[float], states: list[bytes], trajectory: Trajectory) -> Pieces:
    """For a multistep method, which last calls the right-hand side of each step almost on its solution."""
    size = trajectory.first_state.size
    positions = trajectory.direction * (np.array(times) - trajectory.start)
    # A later call that is no farther along takes the place of a predictor's, or of a rejected step's.
    is_final = np.append(positions[:-1] < np.minimum.accumulate(positions[::-1])[-2::-1], True)
    is_final &= positions > 0
    positions = np.append(0.0, positions[is_final])
    path = np.vstack([trajectory.first_state, np.frombuffer(b"".join(states)).reshape(-1, size)[is_final]])
    if positions.size < 4:
        evenly = np.linspace(0, positions[-1] or 1.0, 4)
        positions, path = evenly, np.array([np.interp(evenly, positions, column) for column in path.T]).T
    # Like the solver, each piece looks back: steps grow slowly, but may shrink abruptly.
    stencils = np.clip(np.arange(-2, positions.size - 3), 0, None)[:, None] + np.arange(4)
    # Our steps can be longer than the solver's. For a few states, more steps cost less than a second round.
    stride = 1 if trajectory.rtol > LOOSE else 2 if size <= FEW_STATES else 3
    return Pieces(positions[:-1], positions[stencils], path[stencils], positions[::stride])


def pieces_from_dense_output(
    dense: Callable[[Array], Array], times: Array, parts: int, trajectory: Trajectory
) -> Pieces:
    """For a one-step method that stopped at these `times`. Each of its steps is cut into `parts`."""
    steps = np.unique(trajectory.direction * (times - trajectory.start))
    steps = steps if steps.size > 1 else np.array([0.0, 1.0])
    edges = np.interp(np.arange((steps.size - 1) * parts + 1) / parts, np.arange(steps.size), steps)
    positions = nodes_between(edges[:-1], edges[1:])
    states = dense(trajectory.start + trajectory.direction * positions.ravel()).T
    return Pieces(edges[:-1], positions, states.reshape(*positions.shape, -1), edges)


def nodes_between(starts: Array, ends: Array) -> Array:
    return starts[:, None] * (1 - NODES) + ends[:, None] * NODES


class Paths:
    """The solutions of a batch of calls, as one function of the call and the position.

    `origins` has the recorded function's time at each call's start.
    """

    def __init__(self, calls: Array, pieces: Sequence[Array], origins: Array, directions: Array) -> None:
        starts, positions, states = pieces
        self.origins, self.directions = origins, directions
        self._keys = calls + 1j * starts  # Complex numbers sort by the call first.
        self._positions, self._differences = positions, np.array(states)
        for k in range(1, 4):  # Newton's divided differences
            spans = (positions[:, k:] - positions[:, :-k])[..., None]
            self._differences[:, k:] = (self._differences[:, k:] - self._differences[:, k - 1 : -1]) / spans

    @classmethod
    def of(cls, trajectories: Sequence[Trajectory], are_relative: Sequence[bool]) -> Paths:
        pieces = [trajectory.pieces for trajectory in trajectories]
        calls = np.arange(len(pieces)).repeat([each.starts.size for each in pieces])
        starts, directions = np.array([(t.start, t.direction) for t in trajectories]).T
        joined = [np.concatenate(parts) for parts in list(zip(*pieces))[:3]]
        return cls(calls, joined, np.where(are_relative, 0.0, starts), directions)

    def __call__(self, calls: Array, positions: Array) -> Points:
        piece = self._keys.searchsorted(calls + 1j * positions, "right") - 1
        differences, offsets = self._differences[piece], positions[:, None] - self._positions[piece]
        states = differences[:, 3]
        for k in (2, 1, 0):
            states = differences[:, k] + offsets[:, k, None] * states
        return Points(calls, self.origins[calls] + self.directions[calls] * positions, states)
