"""Geometric multigrid, as a preconditioner for stencils on a grid, of any order and with several fields.

The coarse operators are Galerkin's, with linear interpolation. That reproduces each field's smooth vectors,
such as a body's rotations. Every level is kept as diagonals in single precision, with no array of indices.

Source: Trottenberg, Oosterlee and Schüller, "Multigrid" (2001), chapters 2, 5 and 8.
"""

from __future__ import annotations

from math import prod

import numpy as np
from scipy import sparse

from trustopt._core import Grid, Vector, largest
from trustopt._linalg.cholesky import Solve
from trustopt._linalg.grids import Arrangement, GridOperator, Values, interpolated, restricted
from trustopt._linalg.multigrid import (
    COARSEST_LEVEL_SIZE,
    FEWEST_VARIABLES,
    has_stiff_constants,
    positive_inverse,
)

SMOOTHING = (1.15, 3.2)
"""The weights of the Jacobi sweeps. They are Chebyshev's for the upper four fifths of the spectrum."""
WEAK_AXIS = 0.3
"""An axis is coarsened only if it has this fraction of the strongest ties. The sweeps smooth no other."""
LEAST_PIVOT = 1e-4
"""A node's block counts as singular if a pivot is below this fraction of its row's sum of magnitudes."""
WIDEST_RANGE = 1e12
"""A field's diagonal suits single precision if it is within this factor of its typical value."""


def grid_multigrid_work(grid: Grid) -> tuple[float, float] | None:
    """The counted work of building the levels and of one cycle; None unless the grid has a use for them."""
    arrangement, n = Arrangement(grid.shape), prod(grid.shape)
    if n < FEWEST_VARIABLES or len(arrangement.nodes) < 2:
        return None
    entries = grid.entries + arrangement.fields * n * 1.5 ** len(arrangement.nodes)
    return grid.work + 2000 * arrangement.fields + 0.013 * entries, 400 + 0.007 * n + 1e-3 * entries


def grid_multigrid(matrix: sparse.dia_array, shape: tuple[int, ...]) -> Solve | None:
    """One symmetric V-cycle, which is positive definite; None if the matrix does not suit the grid."""
    arrangement = Arrangement(shape)
    diagonal = arrangement.on_grid(matrix.diagonal())
    if not diagonal.min() > 0 or (arrangement.fields == 1 and has_stiff_constants(matrix, matrix.diagonal())):
        return None
    if (operator := GridOperator.of(matrix, arrangement)) is None:
        return None
    # Each field gets units in which its typical diagonal entry is 1.
    space = tuple(range(1, diagonal.ndim))
    typical = np.exp(np.log(diagonal).mean(axis=space, keepdims=True))
    if not 1 / WIDEST_RANGE < (ratios := diagonal / typical).min() <= ratios.max() < WIDEST_RANGE:
        return None
    units = typical**-0.5
    for link, coefficients in zip(operator.links, operator.coefficients):
        coefficients *= units[link.field] * units[link.other]
    finest = _Level(operator, ratios, is_finest=True)
    largest_unit = float(units.max())

    def solve(r: Vector) -> Vector:
        size = largest(r) * largest_unit or 1.0
        scaled = np.empty(operator.shape, np.float32)
        np.multiply(arrangement.on_grid(r), units / size, out=scaled, casting="same_kind")
        return np.asarray(arrangement.as_vector(finest.cycle(scaled) * (units * size)), float)

    return solve


class _Level:
    """An operator with its smoother, and the coarser levels below it.

    `magnitudes` are the sums of the finest diagonal's entries that have gone into each row.
    """

    def __init__(self, operator: GridOperator, magnitudes: Values, is_finest: bool = False) -> None:
        self._shape, self._inverse = operator.shape, None
        if prod(operator.shape) <= COARSEST_LEVEL_SIZE:
            self._inverse = positive_inverse(
                operator.matrix(np.float64).toarray(), magnitudes.astype(float).ravel()
            )
            return
        self._matrix = operator.matrix(np.float32)
        blocks, off_node = _node_blocks(operator)
        inverses = _inverses(blocks, off_node)
        self._smoothers = [(weight * inverses).astype(np.float32) for weight in SMOOTHING]
        # A variable with no tie to another node, such as one that is held on a bound, gets no correction.
        self._is_tied = (off_node > 0).astype(np.float32) if is_finest and not off_node.all() else None
        if self._is_tied is not None:
            _leave_out_the_untied(operator, self._is_tied)
            magnitudes = magnitudes * self._is_tied
        strengths = [
            strength * (length > 2) for strength, length in zip(operator.strengths(), self._shape[1:])
        ]
        self._axes = [
            axis for axis, strength in enumerate(strengths) if strength > WEAK_AXIS * max(strengths)
        ]
        for axis in self._axes:
            operator, magnitudes = operator.coarsened(axis), restricted(magnitudes, axis)
        self._coarser = _Level(operator, magnitudes) if self._axes else None

    def cycle(self, r: Values) -> Values:
        """An approximation of A⁻¹r."""
        if self._inverse is not None:
            return (self._inverse @ r.ravel()).astype(np.float32).reshape(self._shape)
        first, *others = self._smoothers
        s = _times(first, r)
        for smoother in others:
            s += _times(smoother, self._residual(r, s))
        if self._coarser:
            s += self._correction(self._coarser, self._residual(r, s))
        for smoother in reversed(self._smoothers):
            s += _times(smoother, self._residual(r, s))
        return s

    def _residual(self, r: Values, s: Values) -> Values:
        product = (self._matrix @ s.ravel()).reshape(self._shape)
        return np.subtract(r, product, out=product)

    def _correction(self, coarser: _Level, values: Values) -> Values:
        if self._is_tied is not None:
            values *= self._is_tied
        for axis in self._axes:
            values = restricted(values, axis)
        values = coarser.cycle(values)
        for axis in reversed(self._axes):
            values = interpolated(values, axis, self._shape[axis + 1])
        return values if self._is_tied is None else values * self._is_tied


def _times(blocks: Values, values: Values) -> Values:
    """Each node's block times its values."""
    return blocks[0] * values if len(blocks) == 1 else np.einsum("ab...,b...->a...", blocks, values)


def _node_blocks(operator: GridOperator) -> tuple[Values, Values]:
    """The entries that tie the fields of one node, and the sum of the magnitudes of each row's others."""
    blocks, off_node = np.zeros((operator.shape[0], *operator.shape)), np.zeros(operator.shape)
    for (field, other, shift), coefficients in zip(operator.links, operator.coefficients):
        if any(shift):
            off_node[field] += np.abs(coefficients)
        else:
            blocks[field, other] = coefficients
    return blocks, off_node


def _inverses(blocks: Values, off_node: Values) -> Values:
    """The inverses of the blocks with `off_node` added to their diagonals, by Gauss and Jordan's elimination.

    Those blocks exceed the matrix, so the sweeps cannot diverge. Raising a pivot only adds to a block.
    """
    fields = range(len(blocks))
    row_sums = np.abs(blocks).sum(axis=1) + off_node
    row_sums[row_sums == 0] = np.inf
    blocks[fields, fields] += off_node
    for k in fields:
        pivot = np.where(blocks[k, k] > LEAST_PIVOT * row_sums[k], blocks[k, k], row_sums[k])
        column = blocks[:, k].copy()
        column[k], blocks[:, k], blocks[k, k] = 0.0, 0.0, 1.0
        blocks[k] /= pivot
        if len(blocks) > 1:
            blocks -= column[:, None] * blocks[k]
    return blocks


def _leave_out_the_untied(operator: GridOperator, is_tied: Values) -> None:
    for (field, other, shift), coefficients in zip(operator.links, operator.coefficients):
        if not any(shift):
            coefficients *= is_tied[field] * is_tied[other]
