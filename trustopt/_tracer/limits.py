"""The derivatives at a special point, as a weighted sum of those at points beside it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import sparse

from trustopt._core import EPS, Extended, Matrix, SparseMatrix, Vector, altered, to_dense
from trustopt._tracer.graph.nodes import Array
from trustopt._tracer.replay.assembly import Assembler, PointDerivatives, Product
from trustopt._tracer.replay.replay import ArrayPoint
from trustopt._tracer.replay.structured import TermsAt

ROUNDING = 100 * EPS
"""Two ways to the same slope may differ by this fraction."""


class LocalDerivatives(NamedTuple):
    """The derivatives at one x, and what builds their matrix."""

    point: PointDerivatives
    assembler: Assembler

    @property
    def gradient(self) -> Vector:
        return self.point.gradient

    def multiplier(self) -> Product:
        return self.assembler.multiplier(self.point)

    def transposed(self, w: Vector) -> Vector:
        return self.point.transposed(w)

    def matrix(self) -> Matrix:
        return self.assembler.matrix(self.point)

    def terms(self) -> TermsAt | None:
        return self.assembler.terms_at(self.point)

    def extended(self) -> Extended | None:
        return self.assembler.extended_at(self.point)

    def damped(self, fraction: float) -> LocalDerivatives | None:
        point = self.point.damped(fraction) if isinstance(self.point, ArrayPoint) else None
        return None if point is None else LocalDerivatives(point, self.assembler)

    def weighted(self, w: Vector) -> LocalDerivatives:
        return LocalDerivatives(self.point.weighted(w), self.assembler.weighted)


class Limit:
    """The derivatives at a point as a weighted sum of those at its `sides`, in place of the tape's `own`.

    Each row of `errors` holds the weights of the sides in one uncertainty of that sum, such as the jump at a
    kink.
    """

    def __init__(
        self,
        own: LocalDerivatives,
        sides: Sequence[LocalDerivatives],
        weights: list[float],
        errors: list[list[float]],
    ) -> None:
        self._own, self._sides, self._weights, self._errors = own, sides, weights, errors
        self.assembler = sides[0].assembler

    @cached_property
    def gradient(self) -> Vector:
        return self._slopes(self._own.gradient, [side.gradient for side in self._sides])

    def multiplier(self) -> Product:
        products = [side.multiplier() for side in self._sides]
        return lambda v: _combined(self._weights, [product(v) for product in products])

    def transposed(self, w: Vector) -> Vector:
        return self._slopes(self._own.transposed(w), [side.transposed(w) for side in self._sides])

    def matrix(self) -> Matrix:
        matrices = [side.matrix() for side in self._sides]
        if self.assembler.is_symmetric:
            pattern, entries = _on_one_pattern(matrices)
            result = _combined(self._weights, entries)
        else:
            pattern, entries = _on_one_pattern([self._own.matrix(), *matrices])
            result = self._slopes(entries[0], entries[1:])
        return result if pattern is None else altered(pattern, data=result)

    def terms(self) -> TermsAt | None:
        """None, since the terms of one side would describe that side alone."""
        return None

    def extended(self) -> None:
        return None

    def damped(self, fraction: float) -> None:
        return None

    def weighted(self, w: Vector) -> Limit:
        sides = [side.weighted(w) for side in self._sides]
        return Limit(self._own.weighted(w), sides, self._weights, self._errors)

    @np.errstate(all="ignore")
    def _slopes(self, own: Vector, sides: Sequence[Vector]) -> Vector:
        """The limit of first derivatives.

        Where the tape's own are within its uncertainty they stay, being exact.
        """
        limit = _combined(self._weights, sides)
        error = sum(np.abs(_combined(row, sides)) for row in self._errors) + ROUNDING * np.abs(sides[0])
        return np.where((np.abs(own - limit) <= error) | ~np.isfinite(limit), own, limit)


Derivatives = LocalDerivatives | Limit


def _combined(weights: Sequence[float], arrays: Sequence[Array]) -> Array:
    """The weighted sum of the arrays."""
    return reduce(add, [weight * array for weight, array in zip(weights, arrays)])


def _on_one_pattern(matrices: Sequence[Matrix]) -> tuple[SparseMatrix | None, list[Array]]:
    """A sparse pattern that holds all the matrices, and their entries on it; or None, and dense matrices."""
    stored = [matrix for matrix in matrices if not isinstance(matrix, np.ndarray)]
    if len(stored) < len(matrices):
        return None, [to_dense(matrix) for matrix in matrices]
    first = stored[0]
    if all(
        np.array_equal(m.indices, first.indices) and np.array_equal(m.indptr, first.indptr) for m in stored
    ):
        return first, [matrix.data for matrix in stored]
    union = reduce(add, [altered(matrix, data=np.ones(matrix.nnz)) for matrix in stored])
    places = sparse.coo_array(union).coords
    return union, [matrix[places] for matrix in stored]
