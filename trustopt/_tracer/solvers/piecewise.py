"""The callback of a batch of calls, with all its recorded branches. The points are the first axis here."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from trustopt._tracer.failures import PathChanged
from trustopt._tracer.graph.nodes import CONSTANT, Node
from trustopt._tracer.solvers.function import RecordedFunction, Sharing
from trustopt._tracer.solvers.traces import Array, Trace, fingerprint

UNRECORDED = -1
"""The branch of a point at which the callback does something that no trace holds."""
BESIDE_ZERO = 1e-14
"""A fractional power has an infinite derivative at 0. This share of the largest state stands in for 0."""
ZERO_OF_DATA = 1e-100
"""The same for data, as for a dose of 0 in (dose / K)ⁿ. Its square does not yet underflow."""


class Points(NamedTuple):
    calls: Array
    """The call to which each point belongs, in rising order."""
    times: Array
    states: Array

    def at(self, which: Array | slice) -> Points:
        return Points(self.calls[which], self.times[which], self.states[which])


class Linear(NamedTuple):
    """A function's values at some points, with shape (points, m), and its derivatives along a third axis."""

    value: Array
    by_state: Array
    by_parameters: Array
    by_time: Array

    def at(self, which: Array | slice) -> Linear:
        return Linear(*[part[which] for part in self])

    def row(self, rows: Array) -> Linear:
        """One of the m values at each point."""
        return Linear(*[part[np.arange(rows.size), rows, None] for part in self])


class Branch:
    """The traces of several calls that have one outline. `inputs` numbers the nodes that vary with x."""

    def __init__(
        self,
        traces: dict[int, Trace],
        columns: Array,
        calls: int,
        inputs: dict[Node, int],
        functions: dict[Hashable, RecordedFunction],
    ) -> None:
        self.columns = columns
        """The places of the function's parameters among those of a call."""
        self._members = np.fromiter(traces, int)
        self.place = np.full(calls, -1)
        """Of each call among the traces."""
        self.place[self._members] = np.arange(len(traces))
        first, *others = distinct = list(dict.fromkeys(traces.values()))
        self._shares_parameters = all(trace.parameters == first.parameters for trace in others)
        self._data: list[Array | list[int]] = []
        sharings, constants = [], []
        for k, node in enumerate(first.data):
            is_shared = all(trace.data[k] is node for trace in distinct)
            if is_shared and node.stage == CONSTANT:
                sharings.append(Sharing.CONSTANT)
                constants.append(node.value)
                continue
            sharings.append(Sharing.SHARED if is_shared else Sharing.OWN)
            nodes = [node] if is_shared else [trace.data[k] for trace in traces.values()]
            if all(each.stage == CONSTANT for each in nodes):
                self._data.append(np.stack([each.value for each in nodes], -1))
            else:
                self._data.append([inputs.setdefault(each, len(inputs)) for each in nodes])
        self._is_own = [sharing is Sharing.OWN for sharing in sharings if sharing is not Sharing.CONSTANT]
        key = (first.outline, self._shares_parameters, *sharings, fingerprint(constants))
        if key not in functions:
            parameters = Sharing.SHARED if self._shares_parameters else Sharing.OWN
            functions[key] = RecordedFunction(first, parameters, sharings)
        self.function = functions[key]

    def inputs(self, points: Points, parameters: Array, given: Sequence[Array]) -> list[Array]:
        """Those of the recorded function at these points."""
        places = self.place[points.calls]
        rows = self._members[:1] if self._shares_parameters else points.calls
        inputs = [points.times, np.ascontiguousarray(points.states.T), parameters.T[self.columns][:, rows]]
        for data, is_own in zip(self._data, self._is_own):
            stacked = np.stack([given[k] for k in data], -1) if isinstance(data, list) else data
            inputs.append(stacked[..., places] if is_own else stacked)
        return inputs


class Piecewise:
    """For one x. `parameters` has a row for each call, and `given` holds the data that vary with x."""

    def __init__(self, branches: Sequence[Branch], parameters: Array, given: Sequence[Array]) -> None:
        self.branches, self._parameters, self._given = branches, parameters, given
        self.width = parameters.shape[1]
        self.tolerance = max(branch.function.tolerance for branch in branches)
        """How far it may differ from the user's callback, as a share of its terms."""
        self.has_decisions = any(b.function.has_guards or b.function.decisions.modes for b in branches)

    def _inputs(self, branch: Branch, points: Points) -> list[Array]:
        return branch.inputs(points, self._parameters, self._given)

    def _beside_zero(self, inputs: list[Array], points: Points) -> list[Array]:
        """The inputs at some of the points, with small numbers for the zeros in the states and the data."""
        times, states, parameters, *data = inputs
        least = BESIDE_ZERO * np.abs(points.states).max(axis=0)[:, None]
        least[least == 0] = BESIDE_ZERO**2
        if not self.has_decisions:  # A decision may test the data for 0.
            data = [np.where(each == 0, ZERO_OF_DATA, each) if each.dtype == float else each for each in data]
        return [times, np.where(np.abs(states) < least, least, states), parameters, *data]

    def choose(self, points: Points) -> Array:
        """The branch that each point takes."""
        chosen = np.full(points.calls.size, UNRECORDED)
        for k, branch in enumerate(self.branches):
            open_ = np.flatnonzero((chosen == UNRECORDED) & (branch.place[points.calls] >= 0))
            if open_.size and branch.function.has_guards:
                open_ = open_[branch.function.holds(self._inputs(branch, points.at(open_)))]
            chosen[open_] = k
        return chosen

    def _parts(self, points: Points, chosen: Array | None) -> Iterator[tuple[Branch, Array | slice]]:
        """Each branch with the points that take it."""
        if len(self.branches) == 1 and not self.branches[0].function.has_guards:
            yield self.branches[0], slice(None)
            return
        chosen = self.choose(points) if chosen is None else chosen
        if (chosen == UNRECORDED).any():
            raise PathChanged
        for k in np.flatnonzero(np.bincount(chosen)).tolist():
            yield self.branches[k], np.flatnonzero(chosen == k)

    def size(self, of_levels: bool = False) -> int:
        functions = [branch.function for branch in self.branches]
        return max(f.decisions.can_move.size if of_levels else f.size for f in functions)

    def values(self, points: Points, chosen: Array | None = None) -> Array:
        values = np.zeros((points.calls.size, self.size()))
        for branch, which in self._parts(points, chosen):
            part = branch.function.values(self._inputs(branch, points.at(which)))
            values[which, : len(part)] = part.T
        return values

    def linear(
        self,
        points: Points,
        chosen: Array | None = None,
        seeds: Array | None = None,
        of_levels: bool = False,
        by_time: bool = False,
    ) -> Linear:
        """With `seeds`, the derivatives by the state are those along its rows."""
        seeds = np.eye(points.states.shape[1]) if seeds is None else seeds
        shape = points.calls.size, self.size(of_levels)
        result = Linear(np.zeros(shape), *[np.zeros((*shape, k)) for k in (len(seeds), self.width, 1)])
        for branch, which in self._parts(points, chosen):
            inputs = self._inputs(branch, points.at(which))
            value, by_state, by_parameters, in_time = branch.function.slopes(
                inputs, seeds, of_levels, by_time
            )
            if not np.isfinite(by_state.sum() + by_parameters.sum()):
                inputs = self._beside_zero(inputs, points)
                _, by_state, by_parameters, in_time = branch.function.slopes(
                    inputs, seeds, of_levels, by_time
                )
            rows = which, slice(len(value))
            result.value[rows], result.by_state[rows] = value.T, by_state.T
            result.by_time[(*rows, slice(len(in_time)))] = in_time.T
            wide = np.zeros((value.shape[1], len(value), self.width))
            wide[..., branch.columns] = by_parameters.T
            result.by_parameters[rows] = wide
        return result

    def curvature(
        self,
        points: Points,
        weights: Array,
        states: Array,
        times: Array | None = None,
        chosen: Array | None = None,
        of_levels: bool = False,
    ) -> Array:
        """For each call, the sum over its points of Zᵀ ∇²(weights · values) Z.

        Z is the derivative of the time, the state and the parameters by the parameters. `states` has its rows
        for the state, with shape (points, d, parameters), and `times` its row for the time, if that moves.
        """
        total = np.zeros((len(self._parameters), self.width, self.width))
        if not (used := np.flatnonzero(weights.any(axis=1))).size:
            return total
        times = np.zeros((len(weights), self.width)) if times is None else times
        if used.size < len(weights):
            points, weights, states, times = points.at(used), weights[used], states[used], times[used]
            chosen = None if chosen is None else chosen[used]
        for branch, which in self._parts(points, chosen):
            function, own = branch.function, points.at(which)
            size = function.decisions.can_move.size if of_levels else function.size
            moves = np.concatenate([times[which, None], states[which]], axis=1)
            directions = np.ascontiguousarray(moves.T)
            by_parameters = np.eye(self.width)[:, branch.columns, None]
            inputs = self._inputs(branch, own)
            arguments = weights[which, :size].T.copy(), [directions[:, 0], directions[:, 1:], by_parameters]
            product = function.curvature(inputs, *arguments, of_levels)
            if not np.isfinite(product.sum()):
                inputs = self._beside_zero(inputs, points)
                product = function.curvature(inputs, *arguments, of_levels)
            _add_quadratic_forms(total, own.calls, directions, product, branch.columns)
        return total

    def signatures(self, points: Points) -> Array:
        """An integer for each point, which differs between two points if any decision does."""
        chosen = self.choose(points)
        signatures = chosen.astype(np.int64)
        for k, branch in enumerate(self.branches):
            if (which := np.flatnonzero(chosen == k)).size:
                modes = branch.function.modes(self._inputs(branch, points.at(which)))
                signatures[which] += _scrambled(len(modes)) @ modes
        return signatures

    def first_change(self, before: Points, after: Points, chosen: Array) -> tuple[Array, Array, Array]:
        """For pairs of points, the first decision of the branch `chosen` that differs between them.

        Also whether the state or the parameters take part in it, and whether it has a level.
        """
        rows, can_move, has_level = np.zeros(chosen.size, int), *np.zeros((2, chosen.size), bool)
        for branch, which in self._parts(before, chosen):
            decisions = branch.function.decisions
            if decisions.can_move.any():
                modes = [
                    branch.function.modes(self._inputs(branch, side.at(which))) for side in (before, after)
                ]
                differs = modes[0] != modes[1]
                rows[which] = first = differs.argmax(axis=0)
                can_move[which] = decisions.can_move[first] & differs.any(axis=0)
                has_level[which] = decisions.has_level[first]
        return rows, can_move, has_level

    def ties(self, points: Points) -> Array:
        """For each decision of each branch, whether it is undecided at any of the points."""
        found = {branch: np.zeros(branch.function.decisions.can_tie.size, bool) for branch in self.branches}
        if any(branch.function.decisions.can_tie.any() for branch in self.branches):
            for branch, which in self._parts(points, None):
                levels = branch.function.values(self._inputs(branch, points.at(which)), of_levels=True)
                found[branch] = branch.function.decisions.can_tie & (levels == 0).any(axis=1)
        return np.concatenate(list(found.values()))

    def reproduces(self, points: Points, expected: Array) -> bool:
        """Whether it has the values that the user's callback had, wherever a recorded branch applies."""
        chosen = self.choose(points)
        known = (chosen != UNRECORDED) & np.isfinite(expected).all(axis=1)
        points, expected, chosen = points.at(known), expected[known], chosen[known]
        if not chosen.size:
            return True
        excess = np.abs(self.values(points, chosen) - expected) - self.tolerance * np.abs(expected)
        if (excess <= 0).all():
            return True
        return bool((excess <= self.tolerance * self.term_sizes(points, self.linear(points, chosen))).all())

    def term_sizes(self, points: Points, linear: Linear) -> Array:
        """About how large the terms are that may cancel in each value."""
        parameters = np.abs(self._parameters[points.calls])[..., None]
        by_state = np.abs(linear.by_state) @ np.abs(points.states)[:, : linear.by_state.shape[2], None]
        return np.fmax(by_state + np.abs(linear.by_parameters) @ parameters, 0.0)[..., 0]

    @cached_property
    def pattern(self) -> sparse.csr_array | None:
        """Which values depend on which elements of the state in any branch; None if nearly all do."""
        found: list[Any] = [branch.function.pattern for branch in self.branches]
        return None if any(each is None for each in found) else sum(found[1:], found[0])


def _add_quadratic_forms(
    total: Array, calls: Array, directions: Array, product: Array, columns: Array
) -> None:
    """Adds Zᵀ(HZ) of each point to its call's matrix. The rows of Z for the parameters are unit vectors."""
    moving, starts = directions.shape[1], starts_of_runs(calls)
    if starts.size == 1:
        sums = np.tensordot(directions, product[:, :moving], ([1, 2], [1, 2]))[None]
    else:
        sums = np.add.reduceat(np.einsum("izn,jzn->ijn", directions, product[:, :moving]), starts, 2).T
        sums = sums.swapaxes(1, 2)
    sums[:, columns] += np.add.reduceat(product[:, moving:], starts, 2).T
    total[calls[starts]] += sums


def starts_of_runs(calls: Array) -> Array:
    """Where each run of equal numbers begins."""
    is_first = np.ones(calls.size, bool)
    is_first[1:] = calls[1:] != calls[:-1]
    return np.flatnonzero(is_first)


def _scrambled(count: int) -> Array:
    """Large integers with no pattern, so that sums of their multiples hardly ever agree by chance."""
    return (2.0**40 * np.sin(np.arange(1.0, count + 1) ** 2)).astype(np.int64)
