"""The sensitivities on one mesh, by Radau IIA collocation along a given path: order 5, and L-stable.

One more column beside them is a Newton step towards the exact solution, which shows the path's own error.
"""

from __future__ import annotations

import numpy as np

from trustopt._tracer.failures import Unrecordable
from trustopt._tracer.solvers.odes.paths import NODES, Paths, nodes_between
from trustopt._tracer.solvers.odes.stages import RADAU, Band, BandedStages, DenseStages, Links, Stages
from trustopt._tracer.solvers.piecewise import Piecewise, Points, starts_of_runs
from trustopt._tracer.solvers.switches import Switches
from trustopt._tracer.solvers.traces import Array

SLOPE_AT_THE_START = np.linalg.inv(np.vander(NODES, increasing=True))[1]
"""Gives the slope at 0 of the cubic through values at the nodes."""
DEFECT_WEIGHT = 0.275
"""Hairer and Wanner's γ₀: the weight of the slope at a step's start in the embedded method of order 3."""
SHARE_OF_THE_LARGEST = 0.05
"""An error is measured against its sensitivity's size in that step, plus this share of its largest size."""
NEGLIGIBLE = 1e-6
"""A state whose relative sensitivity is below this share of another state's is not held to its own size."""
SLACK = 3.0
"""An estimate that exceeds the tolerance by less than this factor is not worth another round."""
SHORT_STEP = 1e-9
"""As a share of the time."""
MOST_ELEMENTS = 60_000_000
"""Of the largest arrays, about 0.5 GB."""


class Mesh:
    """`edges` are sorted complex numbers: the call, and the position. Step k ends at edge k.

    So each call begins with a step of length 0, and the state at any edge is the result of some step.
    """

    def __init__(self, edges: Array) -> None:
        self.edges, self.calls, self.ends = edges, edges.real.astype(int), edges.imag
        self.firsts = starts_of_runs(self.calls)
        self.starts = np.append(0.0, self.ends[:-1])
        self.starts[self.firsts] = 0.0
        self.positions = nodes_between(self.starts, self.ends)

    def nodes(self) -> tuple[Array, Array]:
        return self.calls.repeat(NODES.size), self.positions.ravel()

    def step_to(self, calls: Array, positions: Array) -> Array:
        return self.edges.searchsorted(calls + 1j * positions)

    def largest(self, values: Array) -> Array:
        """For each call, the largest magnitudes among its steps."""
        return np.maximum.reduceat(np.abs(values), self.firsts)

    def refined(self, parts: Array) -> Mesh:
        """With each step cut into a number of equal parts."""
        steps = np.arange(parts.size).repeat(parts - 1)
        shares = (np.arange(1, steps.size + 1) - np.searchsorted(steps, steps)) / parts[steps]
        positions = self.starts[steps] + shares * (self.ends - self.starts)[steps]
        return Mesh(np.union1d(self.edges, self.calls[steps] + 1j * positions))


class Collocation:
    """The right-hand side, linearized at the nodes of a mesh. `solve` then gives X."""

    X: Array
    """With shape (steps, 4, d, parameters + 1): the sensitivities at the nodes, and the path's correction."""

    def __init__(self, function: Piecewise, paths: Paths, mesh: Mesh, band: Band | None) -> None:
        self._function, self._paths, self.mesh = function, paths, mesh
        self.points = points = paths(*mesh.nodes())
        count, size = mesh.calls.size, points.states.shape[1]
        bandwidth = size if band is None else 3 * (2 * band.reach + 1)
        if count * size * (9 * bandwidth + 4 * function.width) > MOST_ELEMENTS:
            raise Unrecordable("the sensitivities of its ODE would take too much memory")
        self.h = h = paths.directions[mesh.calls] * (mesh.ends - mesh.starts)
        self.states = points.states.reshape(count, 4, size)
        linear = function.linear(points, seeds=None if band is None else band.seeds)
        A = linear.by_state.reshape(count, 4, size, -1)
        B = np.concatenate([linear.by_parameters, linear.value[..., None]], axis=2).reshape(
            count, 4, size, -1
        )
        # A derivative may be infinite at the start of a call. No stage lies there, only the error estimate.
        A[mesh.firsts] = B[mesh.firsts] = 0.0
        self.slopes, self._B_at_start = B[:, 3, :, -1], B[:, 0]
        self._stages: Stages = DenseStages(A, h) if band is None else BandedStages(A, h, band)
        self._forcing = (RADAU @ B[:, 1:].reshape(count, 3, -1) * h[:, None, None]).reshape(
            count, 3, size, -1
        )
        self._forcing[..., -1] += self.states[:, :1] - self.states[:, 1:]

    def solve(self, first: Array, switches: Switches | None, before_switches: Array) -> None:
        """`first` has the sensitivities of the first states. `before_switches` are steps of the mesh."""
        added = np.zeros(self._B_at_start.shape)
        added[self.mesh.firsts, :, :-1] = first
        after, jumps = before_switches + 1, np.zeros((0, self.states.shape[-1]))
        self._links = Links(self.mesh.firsts, after, jumps, jumps)
        if switches:
            self._links = Links(self.mesh.firsts, after, switches.jumps, switches.times.by_state)
            added[after, :, :-1] = switches.jumps[:, :, None] * switches.times.by_parameters[:, None]
        self.X = self._stages.chain(self._links, added, self._forcing)

    def errors(self, state_sizes: Array, tolerances: Array) -> Array:
        """For each step, the largest estimated error over its tolerance. The arguments are by call.

        It comes from the defect at the step's start, which overrates a stiff component. So one that is too
        large is damped, as the step itself damps such a component.
        """
        X, calls = self.X, self.mesh.calls
        polynomial_slopes = (SLOPE_AT_THE_START @ X.reshape(len(X), 4, -1)).reshape(X[:, 0].shape)
        polynomial_slopes[..., -1] += SLOPE_AT_THE_START @ self.states
        errors = (
            self.h[:, None, None] * (self._stages.at_start(X[:, 0]) + self._B_at_start) - polynomial_slopes
        )
        errors[~np.isfinite(errors)] = 0.0
        sizes = np.abs(X[:, 0]) + np.abs(X[:, 3])
        largest, units = self.mesh.largest(sizes), state_sizes[..., None]
        floors = SHARE_OF_THE_LARGEST * largest + NEGLIGIBLE * units * (largest / units).max(
            axis=1, keepdims=True
        )
        sizes += floors[calls]
        sizes[..., -1] = state_sizes[calls]
        allowed = sizes * (tolerances[calls, None, None] / DEFECT_WEIGHT) + np.finfo(float).tiny
        for _ in range(2):
            if (np.abs(errors) > SLACK * allowed).any():
                errors = self._stages.solve(NODES[1:, None, None] * errors[:, None])[:, 2]
        return np.nan_to_num(np.abs(errors) / allowed).reshape(len(X), -1).max(axis=1)

    def corrected_paths(self) -> Paths:
        mesh, paths = self.mesh, self._paths
        # A call that ends where it starts has no step, and keeps one piece of any length.
        is_empty = mesh.largest(self.h) == 0
        used = (np.diff(mesh.positions).min(axis=1) > 0) | is_empty[mesh.calls]
        positions = np.where(is_empty[mesh.calls, None], NODES, mesh.positions)
        pieces = mesh.starts[used], positions[used], (self.states + self.X[..., -1])[used]
        return Paths(mesh.calls[used], pieces, paths.origins, paths.directions)

    def middles(self) -> Points:
        """One point inside each step, apart from those so short that rounding could put it on a switch."""
        is_long = np.abs(self.h) > SHORT_STEP * np.abs(self.points.times[3::4])
        return self.points.at(2 + NODES.size * np.flatnonzero(is_long))

    def curvature(self, weights: Array) -> tuple[Array, Array]:
        """For Σ weights · (each step's result): what the steps add to each call's Hessian, by the adjoint.

        Also the derivative of that sum by the state at each step's start.
        """
        by_start, by_forcing = self._stages.chain_back(self._links, weights)
        multipliers = np.zeros(self.states.shape)
        multipliers[:, 1:] = RADAU.T @ by_forcing * self.h[:, None, None]
        size, S = self.states.shape[2], self.X[..., :-1]
        total = self._function.curvature(
            self.points, multipliers.reshape(-1, size), S.reshape(-1, *S.shape[2:])
        )
        return total, by_start
