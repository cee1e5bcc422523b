"""The linear systems of Radau IIA for X′ = A(t) X + B(t): one for each step, and the chain that joins them.

A step of length h has three stages, Xᵢ − h Σⱼ aᵢⱼ Aⱼ Xⱼ = X₀ + forcingᵢ. The last is the step's result.
Source: Hairer and Wanner, "Solving Ordinary Differential Equations II", sections IV.5 and IV.8.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgbtrf, dgbtrs, dtbtrs

from trustopt._tracer.solvers.odes.paths import NODES
from trustopt._tracer.solvers.piecewise import Piecewise
from trustopt._tracer.solvers.traces import Array

_POWERS = np.arange(1, 4)
RADAU = (NODES[1:, None] ** _POWERS / _POWERS) @ np.linalg.inv(NODES[1:, None] ** (_POWERS - 1))
"""The coefficients aᵢⱼ."""
LEAST_FOR_A_BAND = 14
"""With fewer states, inverting all steps' matrices at once is quicker than a loop over banded ones."""


class Links(NamedTuple):
    """How each step begins. It is with the result X of the step before, apart from these."""

    firsts: Array
    """The steps that begin a call. They take nothing from the step before."""
    switches: Array
    """The steps that follow a switch. They begin with X + jump (row · X)."""
    jumps: Array
    rows: Array


class Stages(Protocol):
    """The arrays have the steps as their first axis, and any number of columns as their last."""

    def at_start(self, X: Array) -> Array:
        """A X, with the A at each step's start."""

    def solve(self, sides: Array) -> Array:
        """The stages of each step on its own, for right-hand sides of shape (steps, 3, d, columns)."""

    def chain(self, links: Links, added: Array, forcing: Array) -> Array:
        """X₀ and the stages of each step. `added` contributes to X₀, besides the links."""

    def chain_back(self, links: Links, weights: Array) -> tuple[Array, Array]:
        """The derivatives of Σ weights · (each step's result) by each X₀, and by each step's forcing.

        Call `chain` first, with the same links.
        """


class DenseStages:
    """`A` has shape (steps, 4, d, d), with the matrices at the start and at the three nodes."""

    def __init__(self, A: Array, h: Array) -> None:
        count, _, size, _ = A.shape
        self._first_matrices = A[:, 0]
        scaled = (A[:, 1:] * -h[:, None, None, None]).transpose(0, 2, 1, 3)
        matrices = (RADAU[:, None, :, None] * scaled[:, None]).reshape(count, 3 * size, 3 * size)
        self._inverses = np.linalg.inv(matrices + np.eye(3 * size))
        self._last_rows = self._inverses[:, -size:]
        self._transitions = self._last_rows @ np.tile(np.eye(size), (3, 1))

    def at_start(self, X: Array) -> Array:
        return self._first_matrices @ X

    def solve(self, sides: Array) -> Array:
        return (self._inverses @ sides.reshape(len(sides), -1, sides.shape[-1])).reshape(sides.shape)

    def _triangle(self, links: Links) -> Array:
        """The recurrence for all the X₀ as one banded triangular matrix, in LAPACK's storage."""
        count, size, _ = self._transitions.shape
        band, (rows, columns) = np.zeros((count, size, 2 * size)), np.indices((size, size))
        band[:-1, columns, size + rows - columns] = -_linked(links, self._transitions)[1:]
        return band.reshape(-1, 2 * size).T

    def chain(self, links: Links, added: Array, forcing: Array) -> Array:
        results = self._last_rows @ forcing.reshape(len(forcing), -1, forcing.shape[-1])
        sides = (added + _linked(links, results)).reshape(-1, added.shape[-1])
        self._band = self._triangle(links)
        starts = dtbtrs(self._band, sides, uplo="L", diag="U")[0].reshape(added.shape)[:, None]
        return np.concatenate([starts, self.solve(forcing + starts)], axis=1)

    def chain_back(self, links: Links, weights: Array) -> tuple[Array, Array]:
        sides = (weights[:, None] @ self._transitions).reshape(-1, 1)
        by_start = dtbtrs(self._band, sides, uplo="L", trans="T", diag="U")[0].reshape(weights.shape)
        passed, after = by_start.copy(), links.switches
        passed[after] += links.rows * (links.jumps * by_start[after]).sum(axis=1, keepdims=True)
        passed[links.firsts] = 0.0
        by_result = weights + np.roll(passed, -1, axis=0)
        return by_start, (by_result[:, None] @ self._last_rows).reshape(len(weights), 3, -1)


def _linked(links: Links, results: Array) -> Array:
    """What each step takes from the results of the step before."""
    taken = np.concatenate([results[:1], results[:-1]])
    taken[links.firsts] = 0.0
    if links.switches.size:
        taken[links.switches] += links.jumps[:, :, None] * (links.rows[:, None] @ taken[links.switches])
    return taken


class Band(NamedTuple):
    """An order of the states in which the Jacobian has `reach` diagonals on either side."""

    order: Array
    reach: int

    @classmethod
    def of(cls, function: Piecewise, size: int) -> Band | None:
        """None if the Jacobian is small or wide."""
        if size < LEAST_FOR_A_BAND or (pattern := function.pattern) is None:
            return None
        return cls._of_pattern(size, *[places.astype(int).tobytes() for places in pattern.nonzero()])

    @classmethod
    @lru_cache(maxsize=4)
    def _of_pattern(cls, size: int, *places: bytes) -> Band | None:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        rows, columns = (np.frombuffer(each, int) for each in places)
        pattern = sparse.csr_array((np.ones(rows.size), (rows, columns)), (size, size))
        bands = [
            cls(order, int(np.abs(np.argsort(order)[rows] - np.argsort(order)[columns]).max(initial=0)))
            for order in (np.arange(size), reverse_cuthill_mckee(pattern))
        ]
        best = min(bands, key=lambda band: band.reach)
        return best if 4 * best.reach < size else None

    @property
    def seeds(self) -> Array:
        """Directions whose products with the Jacobian give all its entries: columns far apart share one."""
        width = 2 * self.reach + 1
        return (np.argsort(self.order) % width == np.arange(width)[:, None]).astype(float)


class BandedStages:
    """For many states that each feel only their neighbours. `products` are A times the band's seeds."""

    def __init__(self, products: Array, h: Array, band: Band) -> None:
        count, _, size, width = products.shape
        self._order, self._places = band.order, np.argsort(band.order)
        self._reach = reach = 3 * band.reach + 2
        columns = np.arange(size)[:, None]
        rows = columns + np.arange(-band.reach, band.reach + 1)
        is_inside, rows = (rows >= 0) & (rows < size), np.clip(rows, 0, size - 1)
        self._neighbours = band.order[rows][self._places]
        self._first_rows = (products[:, 0][:, band.order[:, None], rows % width] * is_inside)[:, self._places]
        entries = products[:, 1:, band.order[rows], columns % width] * (is_inside * -h[:, None, None, None])
        # The unknowns are ordered by step, then by state, then by stage. That keeps the band narrow.
        storage = np.zeros((count, size, 3, 3 * reach + 1))
        for j in range(3):
            top = 2 * reach - 3 * band.reach - j
            storage[:, :, j, top : top + 3 * width] = (entries[:, j, ..., None] * RADAU[:, j]).reshape(
                count, size, -1
            )
        storage[..., 2 * reach] += 1.0
        self._factors, self._pivots, _ = dgbtrf(
            storage.reshape(-1, 3 * reach + 1).T, reach, reach, overwrite_ab=True
        )
        self._own_pivots = (self._pivots % (3 * size)).reshape(count, -1)

    def at_start(self, X: Array) -> Array:
        return (self._first_rows[:, :, None] @ X[:, self._neighbours])[:, :, 0]

    def solve(self, sides: Array) -> Array:
        ordered = sides[:, :, self._order].swapaxes(1, 2)
        flat = ordered.reshape(-1, sides.shape[-1])
        solved = dgbtrs(self._factors, self._reach, self._reach, flat, self._pivots)[0]
        return solved.reshape(ordered.shape).swapaxes(1, 2)[:, :, self._places]

    def _solve_one(self, step: int, sides: Array, transposed: bool) -> Array:
        size = 3 * len(sides)
        factors, flat = self._factors[:, step * size : (step + 1) * size], sides.reshape(size, -1)
        solved = dgbtrs(factors, self._reach, self._reach, flat, self._own_pivots[step], trans=transposed)[0]
        return solved.reshape(sides.shape)

    def _in_order(self, links: Links) -> tuple[set[int], dict[int, tuple[Array, Array]]]:
        pairs = zip(links.jumps[:, self._order], links.rows[:, self._order])
        return set(links.firsts.tolist()), dict(zip(links.switches.tolist(), pairs))

    def chain(self, links: Links, added: Array, forcing: Array) -> Array:
        (firsts, switches), starts = self._in_order(links), added[:, self._order]
        stages, result = np.ascontiguousarray(forcing[:, :, self._order].swapaxes(1, 2)), starts[0]
        for step, start in enumerate(starts):
            if step in switches:
                jump, row = switches[step]
                start += np.outer(jump, row @ result)
            if step not in firsts:
                start += result
            stages[step] = self._solve_one(step, stages[step] + start[:, None], transposed=False)
            result = stages[step, :, 2]
        return np.concatenate([starts[:, None], stages.swapaxes(1, 2)], axis=1)[:, :, self._places]

    def chain_back(self, links: Links, weights: Array) -> tuple[Array, Array]:
        (firsts, switches), weights = self._in_order(links), weights[:, self._order]
        by_forcing, passed = np.zeros((*weights.shape, 3)), np.zeros(weights.shape[1])
        for step in reversed(range(len(weights))):
            by_forcing[step, :, 2] = weights[step] + passed
            by_forcing[step] = self._solve_one(step, by_forcing[step], transposed=True)
            passed = by_forcing[step].sum(axis=1) * (step not in firsts)
            if step in switches:
                jump, row = switches[step]
                passed += row * (jump @ passed)
        by_forcing = by_forcing[:, self._places]
        return by_forcing.sum(axis=2), by_forcing.swapaxes(1, 2)
