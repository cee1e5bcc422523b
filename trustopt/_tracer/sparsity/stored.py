"""Stores a Hessian term by term, if each term ties elements of x itself. That needs no pattern and no sort.

A term Σ w·v[i]·v[j] of vᵀHv is kept in one of three forms:

- on a diagonal, if j − i is constant, as in a stencil on a grid;
- as a dense block, if i and j vary along different axes, as in `a[:, None] + b`;
- as a list of entries otherwise, as for the edges of a graph.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache, cached_property
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from trustopt._core import DenseMatrix, Indices, Vector, altered
from trustopt._tracer.graph.elementwise import MULTIPLY, WHERE
from trustopt._tracer.graph.nodes import CONSTANT, Array, Graph, Node, Shape
from trustopt._tracer.sparsity.boxes import Box, Window, overlap, placed_boxes, suggested_shape
from trustopt._tracer.sparsity.entries import require_room
from trustopt._tracer.sparsity.maps import ABSENT
from trustopt._tracer.sparsity.products import LeafTerm, merged, support

CACHED_ENTRIES = 2_000_000
"""Diagonals with more entries are read from memory at each product."""
EMPTIEST_DIAGONAL = 1 / 16
"""A diagonal is stored whole, so it must get at least this many contributions for each variable."""
MOST_DIAGONALS_PER_FULL_ONE = 4
"""If there are no more diagonals than this, the emptier ones are stored too. Such ones close a periodic grid,
and multigrid needs them."""


class _OnDiagonal(NamedTuple):
    """A term whose elements within the `window` go to a diagonal, in the `rows` of the upper triangle."""

    term: LeafTerm
    window: Window
    rows: Box
    offset: int


class _Block(NamedTuple):
    """A term whose elements within the `window` form a dense block, once their axes are in this `order`."""

    term: LeafTerm
    window: Window
    order: list[int]
    rows: Indices
    columns: Indices


class _Listed(NamedTuple):
    """A term whose elements within the `window` are listed one by one."""

    term: LeafTerm
    window: Window

    @property
    def size(self) -> int:
        return prod([part.stop - part.start for part in self.window] or self.term.shape)


class StoredHessian(NamedTuple):
    """H at one point: its `diagonals`, plus B + Bᵀ for each of the blocks and of the lists B."""

    diagonals: sparse.dia_array
    blocks: list[tuple[Indices, Indices, float, DenseMatrix]]
    """The rows, the columns, a factor and the entries."""
    lists: list[sparse.coo_array]
    """Each list is followed by its transpose."""
    diagonal: Vector

    def multiply(self, v: Vector) -> Vector:
        image = self.diagonals @ v
        for entries in self.lists:
            image += entries @ v
        if self.blocks:
            with np.errstate(all="ignore"):
                for rows, columns, factor, block in self.blocks:
                    image[rows] += factor * (block @ v[columns])
                    image[columns] += factor * (v[rows] @ block)
        return image


class Storage:
    """The form of each term, and the counted work of storing H and of a product with it.

    `weights` are the nodes whose values `store` needs.
    """

    def __init__(self, g: Graph, terms: Sequence[LeafTerm], n: int) -> None:
        self._n = n
        self._on_diagonals: list[_OnDiagonal] = []
        self._blocks: list[_Block] = []
        self._listed: list[_Listed] = []
        self._placed_boxes = cache(placed_boxes)
        irregular = [term for term in terms if not self._file(g, term)]
        self._listed += [_Listed(_with_one_factor(g, term), ()) for term in merged(g, irregular)]
        counts = Counter({0: n})
        for part in self._on_diagonals:
            counts[part.offset] += part.rows.size
        upper = sorted(offset for offset, count in counts.items() if count >= EMPTIEST_DIAGONAL * n)[1:]
        if len(counts) <= MOST_DIAGONALS_PER_FULL_ONE * (1 + len(upper)):
            upper = sorted(counts)[1:]
        self._offsets = [*[-offset for offset in reversed(upper)], 0, *upper]
        require_room(self.slots)
        self._listed += [
            _Listed(*part[:2]) for part in self._on_diagonals if part.offset not in self._offsets
        ]
        self._on_diagonals = [part for part in self._on_diagonals if part.offset in self._offsets]
        every = [part.term for parts in (self._on_diagonals, self._blocks, self._listed) for part in parts]
        self.weights = list({term.weight: None for term in every if term.weight and _varies(term)})

    def _file(self, g: Graph, term: LeafTerm) -> bool:
        """Files the term box by box, and says whether its picks are regular enough for that."""
        lefts, rights = self._placed_boxes(term.left, term.shape), self._placed_boxes(term.right, term.shape)
        if lefts is None or rights is None:
            return False
        term = _with_one_factor(g, term)
        for left, right in product(lefts, rights):
            if (window := overlap(left.window, right.window)) is not None:
                self._file_part(term, window, left.within(window), right.within(window))
        return True

    def _file_part(self, term: LeafTerm, window: Window, i: Box, j: Box) -> None:
        if i.strides == j.strides and not i.has_repeats:
            self._on_diagonals.append(_OnDiagonal(term, window, min(i, j), abs(j.first - i.first)))
            return
        rows, columns = i.without_broadcasting(), j.without_broadcasting()
        is_block = all(bool(a) != bool(b) or k == 1 for a, b, k in zip(i.strides, j.strides, i.shape))
        if is_block and not (rows.has_repeats or columns.has_repeats):
            order = sorted(range(len(window)), key=lambda axis: not i.strides[axis])
            self._blocks.append(
                _Block(term, window, order, rows.positions().ravel(), columns.positions().ravel())
            )
        else:
            self._listed.append(_Listed(term, window))

    @property
    def is_stencil(self) -> bool:
        """Whether all of H's entries are on the stored diagonals."""
        return not self._blocks and all(term.left is term.right for term, _ in self._listed)

    @cached_property
    def slots(self) -> int:
        """The number of places on the stored diagonals."""
        return len(self._offsets) * self._n

    @cached_property
    def entries(self) -> int:
        """How many of those places lie within the matrix."""
        return sum(self._n - abs(offset) for offset in self._offsets)

    @cached_property
    def shape(self) -> Shape:
        """The shape of x that the stencil's slices suggest."""
        strides = {abs(stride) for part in self._on_diagonals for stride in part.rows.strides}
        return suggested_shape(self._n, strides, self._offsets)

    @cached_property
    def product_work(self) -> float:
        listed = sum(part.size for part in self._listed if part.term.left is not part.term.right)
        blocks = sum(12 + 4e-4 * part.rows.size * part.columns.size for part in self._blocks)
        per_entry = 3.5e-4 if self.entries < CACHED_ENTRIES else 6e-4
        return 6 + per_entry * self.entries + blocks + (15 + 1e-3 * self._n + 3e-3 * listed if listed else 0)

    @cached_property
    def store_work(self) -> float:
        """The work at each point, besides that of the weights."""
        on_diagonals = sum(_adding_work(part.rows) for part in self._on_diagonals if _varies(part.term))
        listed = sum(10 + 2e-3 * part.size for part in self._listed if _varies(part.term))
        return 20 + 4e-4 * self.slots * bool(self.weights) + on_diagonals + listed + 10 * len(self._blocks)

    def store(self, *weights: Array) -> StoredHessian:
        """H, from the values of the `weights`. The constant terms are added up only once."""
        return self._add(self._constant, dict(zip(self.weights, weights))) if weights else self._constant

    @cached_property
    def _constant(self) -> StoredHessian:
        n, table = self._n, np.zeros((len(self._offsets), self._n))
        return self._add(
            StoredHessian(sparse.dia_array((table, self._offsets), (n, n)), [], [], np.zeros(n)), {}
        )

    def _add(self, H: StoredHessian, weights: dict[Node, Array]) -> StoredHessian:
        """H plus the terms that vary; or plus the constant ones, if there are no `weights`."""

        def value(term: LeafTerm) -> Array:
            assert term.weight is not None
            return np.broadcast_to(weights[term.weight] if weights else term.weight.value, term.shape)

        def is_due(term: LeafTerm) -> bool:
            return _varies(term) == bool(weights)

        table, middle = H.diagonals.data.copy(), len(self._offsets) // 2
        on_diagonal = H.diagonal - table[middle]  # What the blocks and the lists have there.
        self._add_to_diagonals(
            table, [(part, value(part.term)) for part in self._on_diagonals if is_due(part.term)]
        )
        blocks, lists = list(H.blocks), list(H.lists)
        for part, (rows, columns) in zip(self._blocks, self._crossings):
            if is_due(part.term):
                block = value(part.term)[part.window].transpose(part.order).reshape(part.rows.size, -1)
                blocks.append(
                    (part.rows, part.columns, float(part.term.factor) / 2, np.ascontiguousarray(block))
                )
                on_diagonal[part.rows[rows]] += part.term.factor * block[rows, columns]
        listed = self._lists[bool(weights)]
        for (term, window), chosen, variables in listed.on_diagonal:
            table[middle] += term.factor * np.bincount(
                variables, value(term)[window].ravel()[chosen], self._n
            )
        if listed.pattern.nnz:
            data = np.empty(listed.pattern.nnz)
            for (term, window), chosen, span in listed.off_diagonal:
                np.multiply(value(term)[window].ravel()[chosen], term.factor / 2, out=data[span])
            lists += [altered(listed.pattern, data=data), altered(listed.transposed, data=data)]
        return StoredHessian(altered(H.diagonals, data=table), blocks, lists, on_diagonal + table[middle])

    def _add_to_diagonals(self, table: DenseMatrix, parts: list[tuple[_OnDiagonal, Array]]) -> None:
        """Adds to the diagonals below the main one, which SciPy numbers by columns, and mirrors them."""
        last, scaled = None, np.zeros(())
        for part, weight in parts:
            # A squared difference gives the same amount to several entries, so that is computed once.
            factor = float(part.term.factor) / (2 if part.offset else 1)
            if (amount := (part.term.weight, part.term.shape, abs(factor))) != last:
                last, scaled = amount, np.multiply(weight, abs(factor), out=np.empty(weight.shape))
            target = part.rows.view(table[self._offsets.index(-part.offset)])
            (np.add if factor > 0 else np.subtract)(target, scaled[part.window], out=target)
        for offset in {part.offset for part, _ in parts} - {0}:
            table[self._offsets.index(offset), offset:] = table[self._offsets.index(-offset), :-offset]

    @cached_property
    def _crossings(self) -> list[Sequence[Indices]]:
        """For each block, the rows and the columns at which it crosses H's diagonal."""
        return [
            np.intersect1d(part.rows, part.columns, assume_unique=True, return_indices=True)[1:]
            for part in self._blocks
        ]

    @cached_property
    def _lists(self) -> list[_List]:
        """The listed terms that are constant, and those that vary."""
        return [
            _List([part for part in self._listed if _varies(part.term) == varies], self._n)
            for varies in (0, 1)
        ]

    def pattern(self) -> tuple[sparse.csr_array, Indices]:
        """Of a stencil: where H can be nonzero, and the place of each such entry among the diagonals."""
        n, offsets = self._n, np.array(self._offsets, np.int32)
        used = np.zeros((offsets.size, n), bool)
        for part in self._on_diagonals:
            nonzero, target = (
                support(part.term.weight),
                part.rows.view(used[self._offsets.index(part.offset)]),
            )
            target |= True if nonzero is None else np.broadcast_to(nonzero, part.term.shape)[part.window]
        used[offsets.size // 2] = True
        for k, offset in enumerate(self._offsets[: offsets.size // 2]):
            used[k, -offset:] = used[-1 - k, :offset]
        starts = np.zeros(n + 1, np.int32)
        used.sum(axis=0, dtype=np.int32).cumsum(out=starts[1:])
        by_rows, rows = used.T.ravel(), np.arange(n, dtype=np.int32)[:, None]
        columns = (rows + offsets).ravel()[by_rows]
        places = (rows + n * np.arange(offsets.size)[::-1]).ravel()[by_rows]
        pattern = sparse.csr_array((np.ones(columns.size, bool), columns, starts), (n, n))
        pattern.has_canonical_format = True
        return pattern, places


class _List:
    """The entries of some terms. Those on H's diagonal are kept apart."""

    def __init__(self, parts: Iterable[_Listed], n: int) -> None:
        self.on_diagonal: list[tuple[_Listed, Indices | slice, Indices]] = []
        """A part, its chosen elements, and their variables."""
        self.off_diagonal: list[tuple[_Listed, Indices | slice, slice]] = []
        """A part, its chosen elements, and their places in the pattern."""
        rows, columns, end = [np.zeros(0, int)], [np.zeros(0, int)], 0
        for part in parts:
            term, window = part
            i, j = (np.broadcast_to(rows.picks, term.shape)[window].ravel() for rows in term[:2])
            is_present = np.minimum(i, j) != ABSENT if term.left.gaps or term.right.gaps else True
            for is_on_diagonal, mask in (True, (i == j) & is_present), (False, (i != j) & is_present):
                if not (count := int(np.count_nonzero(mask))):
                    continue
                chosen = slice(None) if count == mask.size else mask.nonzero()[0]
                if is_on_diagonal:
                    self.on_diagonal.append((part, chosen, i[chosen]))
                else:
                    self.off_diagonal.append((part, chosen, slice(end, end := end + count)))
                    rows.append(i[chosen])
                    columns.append(j[chosen])
        places = np.concatenate(rows, dtype=np.int32), np.concatenate(columns, dtype=np.int32)
        self.pattern = sparse.coo_array((np.empty(end), places), (n, n))
        self.transposed = altered(self.pattern, coords=self.pattern.coords[::-1])


def _adding_work(box: Box) -> float:
    """Adding to every third number takes as long as adding to all, and reading the weights adds to that."""
    gaps = min([abs(stride) for stride in box.strides if stride], default=1)
    return 5 + 8e-4 * box.size * min(gaps, 4)


def _varies(term: LeafTerm) -> bool:
    return term.weight is not None and term.weight.stage != CONSTANT


def _with_one_factor(g: Graph, term: LeafTerm) -> LeafTerm:
    """The term with a single number as its factor, and with a node as its weight."""
    factor, weight = term.factor, term.weight or g.number(1.0)
    if not isinstance(factor, float):
        factor, weight = 1.0, MULTIPLY(g, weight, g.constant(factor))
    if weight.stage != CONSTANT and (nonzero := support(weight)) is not None:
        # What a constant mask hides may be infinite, and must not spoil the sums.
        weight = WHERE(g, g.constant(nonzero), weight, g.number(0.0))
    return term._replace(factor=factor, weight=weight)
