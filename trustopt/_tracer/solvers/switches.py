"""Times that move with the parameters: where a callback switches, where an event occurs, or as given.

Each is fixed by a condition g(t, y, p) = 0. Along the solution y′ = f, its derivative is therefore
−(g_y S + g_p) / (g_t + g_y f), where S is the derivative of y at a fixed time. Across a switch, S jumps by
(f⁻ − f⁺) times that.

Source: Galán, Feehery and Barton, "Parametric sensitivity functions for hybrid discrete/continuous systems"
(1999).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from trustopt._tracer.failures import Unrecordable
from trustopt._tracer.solvers.piecewise import Linear, Piecewise, Points
from trustopt._tracer.solvers.traces import Array

Place = Callable[[Array, Array], Points]
"""The points of the solution, from their calls and their positions along it."""

SECTIONS = np.concatenate([[0.0], (np.arange(1, 64) - 0.5 + np.sqrt(0.2)) / 64, [1.0]])
"""Where an interval is searched for a switch. No round number is hit, where `t == 10` might hold."""
ROUNDS = 4
"""They leave an interval of 6e-8 steps."""
MOST_SWITCHES = 2000
"""For each call. With more, the callback chatters between its branches, or rounds its input."""
LEAST_JUMP = 1e-5
"""A change across a switch below this share of the callback's largest value means that it has only a kink."""


def locate(function: Piecewise, place: Place, calls: Array, positions: Array) -> tuple[Array, Array, Array]:
    """The call of each switch between neighbouring positions, and positions just before and just after it."""
    signatures = function.signatures(place(calls, positions))
    found = np.flatnonzero((signatures[1:] != signatures[:-1]) & (calls[1:] == calls[:-1]))
    limit = MOST_SWITCHES * (calls[-1] + 1)
    calls, before, after = calls[found], positions[found], positions[found + 1]
    for _ in range(ROUNDS if found.size else 0):
        if calls.size > limit:
            raise Unrecordable("a callback of its solver switches too often")
        grid = before[:, None] + (after - before)[:, None] * SECTIONS
        grid[:, -1] = after
        signatures = function.signatures(place(calls.repeat(SECTIONS.size), grid.ravel())).reshape(grid.shape)
        rows, columns = np.nonzero(signatures[:, 1:] != signatures[:, :-1])
        calls, before, after = calls[rows], grid[rows, columns], grid[rows, columns + 1]
        if not calls.size:
            break
    return calls, before, after


class MovingTimes:
    """Points whose times keep `condition` constant, on a solution with the `slope` f just before them."""

    def __init__(self, points: Points, slope: Linear, condition: Linear) -> None:
        self.points, self.slope = points, slope
        self.state_slope = slope.value[:, : points.states.shape[1]]
        """f, or nothing for an integral, which has no state."""
        self.rate = rate_of(condition, slope)
        self.by_state = -condition.by_state[:, 0] / self.rate[:, None]
        self.by_parameters = -condition.by_parameters[:, 0] / self.rate[:, None]

    def velocities(self, S: Array) -> Array:
        """The derivatives of the times by the parameters, given those of the state at fixed times."""
        return (self.by_state[:, None] @ S)[:, 0] + self.by_parameters

    def moved(self, S: Array, velocities: Array) -> Array:
        """The derivatives of the state at the moving times."""
        return S + self.state_slope[:, :, None] * velocities[:, None]


def rate_of(condition: Linear, slope: Linear) -> Array:
    """How fast the condition changes along the solution."""
    by_state = condition.by_state[:, 0]
    return condition.by_time[:, 0, 0] + (by_state * slope.value[:, : by_state.shape[1]]).sum(axis=1)


def curvature_of_shift(slope: Linear, weights: Array, S: Array, velocities: Array) -> Array:
    """At each point, the second-order part of weights · y(t + δ), where δ has these velocities.

    By the midpoint rule, y(t + δ) = y + δ f at t + δ/2. S is the derivative of y at the fixed time t.
    """
    half = velocities[:, None] / 2
    states = S + slope.value[:, : S.shape[1], None] * half
    change = weights[:, None] @ (slope.by_time * half + slope.by_state @ states + slope.by_parameters)
    product = velocities[:, :, None] * change
    return product + product.swapaxes(1, 2)


class Switches:
    """Those of the located switches that move with the parameters.

    `sizes` has, for each call, the largest magnitude of each of the callback's values.
    """

    def __init__(self, function: Piecewise, before: Points, after: Points, sizes: Array) -> None:
        self._function = function
        chosen = function.choose(before)
        rows, can_move, has_level = function.first_change(before, after, chosen)
        self.which = np.flatnonzero(can_move)
        """Their places among the given ones."""
        if not self.which.size:
            return
        before, after = before.at(can_move), after.at(can_move)
        rows, chosen, has_level = rows[can_move], chosen[can_move], has_level[can_move]
        left, right = (function.linear(side, by_time=True) for side in (before, after))
        levels = function.linear(before, chosen, of_levels=True, by_time=True)
        self._level_count, level = levels.value.shape[1], levels.row(rows)
        jumps = (np.abs(left.value - right.value) > LEAST_JUMP * sizes[before.calls]).any(axis=1)
        rate = rate_of(level, left)
        if (jumps & ~has_level).any():
            raise Unrecordable("a callback of its solver jumps at a choice that cannot be differentiated")
        if (jumps & (rate * rate_of(level, right) < 0)).any():
            raise Unrecordable("the solution of its ODE slides along a switch")
        # Where a state lingers on a kink, the solver's errors make crossings that the equation does not.
        rise = function.linear(after, chosen, of_levels=True).row(rows).value[:, 0] - level.value[:, 0]
        expected = rate * (after.times - before.times)
        moves = (rate != 0) & (jumps | (np.abs(rise - expected) <= np.abs(expected) / 2))
        self.which, self._rows, self._chosen = self.which[moves], rows[moves], chosen[moves]
        self.times = MovingTimes(before.at(moves), left.at(moves), level.at(moves))
        self._after = right.at(moves)
        self.jumps = (left.value - right.value)[moves]
        """f⁻ − f⁺."""
        self.jumps_by_state = bool(self.times.by_state[jumps[moves]].any())

    def curvature(self, S: Array, weights: Array) -> Array:
        """For each call, the second-order part of weights · (the solution just after each switch).

        S is the derivative of the state just before it.
        """
        times, size = self.times, S.shape[1]
        velocities = times.velocities(S)
        by_time = (weights * self.jumps).sum(axis=1)
        weights_before = weights.copy()
        weights_before[:, :size] += by_time[:, None] * times.by_state
        S_after = S + self.jumps[:, :size, None] * velocities[:, None]
        multipliers = np.zeros((len(S), self._level_count))
        multipliers[np.arange(len(S)), self._rows] = -by_time / times.rate
        total = self._function.curvature(
            times.points, multipliers, times.moved(S, velocities), velocities, self._chosen, of_levels=True
        )
        shifts = curvature_of_shift(times.slope, weights_before, S, velocities)
        np.add.at(
            total, times.points.calls, shifts - curvature_of_shift(self._after, weights, S_after, velocities)
        )
        return total
