"""The linear maps of which Jacobians are made. Each is a matrix with a column for every variable."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from trustopt._core import Indices
from trustopt._tracer.graph.elementwise import ScaledNode
from trustopt._tracer.graph.nodes import CONSTANT, Array, Node, Shape, positions
from trustopt._tracer.sparsity.entries import Compressed, E, Entries, Values, concatenated_ranges, flat

ABSENT = -1
"""In place of the number of a row: a row of zeros, as padding makes."""
LONGEST_HASHED, SAMPLE_STRIDE = 4096, 1021
"""Longer picks are hashed by a sample. The stride is prime, so that it does not follow the rows of a grid."""


class Map:
    """A matrix of `size` rows, with a column for every variable and a pattern that is the same at every x."""

    size: int

    def entries(self, picks: Indices) -> Entries:
        """The entries of the picked rows, which are numbered as they come."""
        raise NotImplementedError

    @property
    def width(self) -> float:
        """The number of entries in a row, as a root mean square, so that its square counts their pairs."""
        return 1.0


@dataclass(eq=False)
class Identity(Map):
    """The Jacobian of x itself. Slices, gathers and broadcasts of x are rows of it."""

    size: int

    def entries(self, picks: Indices) -> Entries:
        return Entries(np.arange(picks.size), picks, Values(1.0))


class SparseMap(Map):
    """A matrix with any fixed pattern.

    Either its values may depend on x, or the `scales` that multiply its columns.
    """

    def __init__(self, matrix: Compressed, scales: Node | None = None) -> None:
        assert scales is None or matrix.values.stage == CONSTANT
        self.matrix, self.scales, self.size = matrix, scales, matrix.starts.size - 1
        self.lengths = np.diff(matrix.starts).astype(np.intp)

    def entries(self, picks: Indices) -> Entries:
        starts, columns, values = self.matrix
        rows, places = concatenated_ranges(starts[picks], self.lengths[picks])
        found, columns = Values.of(values, values.shape).at(places), columns[places]
        return Entries(rows, columns, Values(found.factors, self.scales, columns) if self.scales else found)

    @cached_property
    def width(self) -> float:
        return float(np.sqrt(self.lengths @ self.lengths / max(self.size, 1)))


class DenseMap(Map):
    """A dense matrix times some of the variables: `matrix @ x[columns.T]`, flattened.

    Each row of `columns` is one *class*, as in a multinomial regression. Most often there is only one.
    """

    def __init__(self, matrix: Node, columns: Indices) -> None:
        self.matrix, self.columns = matrix, columns
        self.classes = len(columns)
        self.size = matrix.shape[0] * self.classes

    def entries(self, picks: Indices) -> Entries:
        width = self.columns.shape[1]
        rows, places = concatenated_ranges(picks // self.classes * width, np.full(picks.size, width))
        values = Values.of(self.matrix, self.matrix.shape).at(places)
        return Entries(rows, self.columns[picks % self.classes].ravel(), values)

    @property
    def width(self) -> float:
        return self.columns.shape[1]


class Combination(Map):
    """A sum of rows of other maps with constant factors, as in a finite difference or a linear predictor."""

    def __init__(self, shape: Shape, leaves: list[Leaf]) -> None:
        self.shape, self.leaves, self.size = shape, leaves, int(np.prod(shape))


@dataclass(eq=False)
class Rows:
    """Rows of a map, one for each element of an array. `picks` is left to be broadcast to that array."""

    map: Map
    picks: Indices
    gaps: bool
    """Whether any pick is ABSENT."""
    number: int
    """Gives the two sides of a term a fixed order, so that AᵀWB and BᵀWA are merged."""


Leaf = tuple[Array | float, Rows]
"""A constant factor, left to be broadcast, and rows of a map that is not a combination."""
NodeJacobian = dict[Rows, ScaledNode]
"""A Jacobian Σ diag(c)·A, as the coefficient c of each A."""


def trimmed(array: NDArray[E]) -> NDArray[E]:
    """The array without its leading axes of length 1, which broadcasting puts back."""
    while array.shape[:1] == (1,):
        array = array.reshape(array.shape[1:])
    return array


class RowsCache:
    """Makes each `Rows` only once, so that terms in the same rows can be found and merged."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Rows] = {}
        self._leaves: dict[Rows, list[Leaf]] = {}

    def rows(self, map: Map, picks: Indices, gaps: bool = False) -> Rows:
        """The picked rows of the map. `gaps` says whether any pick may be ABSENT."""
        picks = np.asarray(picks)
        if 0 in picks.strides:  # Undo the broadcasting.
            picks = picks[tuple([slice(None if stride else 1) for stride in picks.strides])]
        picks = trimmed(picks)
        long = picks.size > LONGEST_HASHED  # Then a match of the sample is compared in full.
        key: Hashable = (map, picks.shape, (picks.flat[::SAMPLE_STRIDE] if long else picks).tobytes())
        while (found := self._known.get(key)) and long:
            if np.array_equal(found.picks, picks):
                break
            key = (key, "another with the same sample")
        if found is None:
            gaps = gaps and bool(picks.min(initial=0) == ABSENT)
            found = self._known[key] = Rows(map, picks, gaps, len(self._known))
        return found

    def whole(self, map: Map, shape: Shape) -> Rows:
        """All rows of the map, in order, for an array of this shape."""
        return self.rows(map, positions(shape))

    def leaves(self, rows: Rows) -> list[Leaf]:
        """The rows as a sum in which no combination is left."""
        combination = rows.map
        if not isinstance(combination, Combination):
            return [(1.0, rows)]
        if rows not in self._leaves:
            if rows is self.whole(combination, combination.shape):
                self._leaves[rows] = combination.leaves
            else:
                self._leaves[rows] = [
                    self._picked(*leaf, combination.shape, rows) for leaf in combination.leaves
                ]
        return self._leaves[rows]

    def _picked(self, factor: Array | float, leaf: Rows, shape: Shape, outer: Rows) -> Leaf:
        """One leaf of a combination of this shape, restricted to the `outer` picks of that combination."""
        picks = flat(leaf.picks, shape)[outer.picks] if leaf.picks.shape else leaf.picks
        if outer.gaps:
            picks = np.where(outer.picks == ABSENT, ABSENT, picks)
        if not isinstance(factor, float):
            factor = flat(factor, shape)[outer.picks]
        return factor, self.rows(leaf.map, picks, leaf.gaps or outer.gaps)

    def is_dense(self, rows: Rows) -> bool:
        """Whether any leaf of the rows is a dense map."""
        return any(isinstance(leaf.map, DenseMap) for _, leaf in self.leaves(rows))
