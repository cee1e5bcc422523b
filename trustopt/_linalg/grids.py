"""Operators on a regular grid with a few unknowns at each node, and their coarser versions.

A vector on the grid is an array with an axis for the fields, and then one for each dimension of space.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from itertools import compress
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Shape = tuple[int, ...]
Values = NDArray[np.floating[Any]]

MOST_FIELDS = 4
"""An axis of x up to this long counts the fields, such as the components of a displacement."""
LONGEST_REACH = 4
"""A stencil may tie nodes that are this far apart along each axis, also round a periodic one."""
INTERPOLATION = {-1: 0.5, 0: 1.0, 1: 0.5}
"""Coarse node i lies at fine node 2i. These are its weights in that node and in the two beside it."""


class Link(NamedTuple):
    """An arm of a stencil: from one field at each node, to another at the node that lies `shift` away."""

    field: int
    other: int
    shift: Shape


class Arrangement:
    """How the variables, as an array of this shape, are arranged into fields on a grid."""

    def __init__(self, shape: Shape) -> None:
        self._order = sorted(range(len(shape)), key=lambda axis: shape[axis] > MOST_FIELDS)
        self.shape, self.nodes = shape, tuple([length for length in shape if length > MOST_FIELDS])
        self.fields = prod(shape) // prod(self.nodes)

    def on_grid(self, vector: Values) -> Values:
        return vector.reshape(self.shape).transpose(self._order).reshape(self.fields, *self.nodes)

    def as_vector(self, values: Values) -> Values:
        axes = [self.shape[axis] for axis in self._order]
        return values.reshape(axes).transpose(np.argsort(self._order)).ravel()

    def links(self, offset: int) -> Iterator[Link]:
        """All links between variables that lie this far apart in x. Most hold at some of the nodes alone."""
        axes = self._order[: len(self.shape) - len(self.nodes)]
        fields = list(np.ndindex(*[self.shape[axis] for axis in axes]))
        for steps in _mixed_radix(offset, self.shape):
            shift = tuple([steps[axis] for axis in self._order[len(axes) :]])
            for field, index in enumerate(fields):
                if (other := tuple([k + steps[axis] for k, axis in zip(index, axes)])) in fields:
                    yield Link(field, fields.index(other), shift)


def _mixed_radix(offset: int, shape: Shape) -> list[Shape]:
    """The ways to write an offset in a flat array as steps along its axes, forward or back."""
    if not shape:
        return [] if offset else [()]
    carry, step = divmod(offset, shape[-1])
    ways = [(carry, step), (carry + 1, step - shape[-1])] if step else [(carry, 0)]
    return [(*before, last) for rest, last in ways for before in _mixed_radix(rest, shape[:-1])]


class GridOperator:
    """A symmetric matrix, as the coefficients of each of its links at every node."""

    def __init__(self, fields: int, links: tuple[Link, ...], coefficients: Values) -> None:
        self.links, self.coefficients = links, coefficients
        self.shape = (fields, *coefficients.shape[1:])

    @staticmethod
    def of(matrix: sparse.dia_array, arrangement: Arrangement) -> GridOperator | None:
        """The symmetric matrix on this grid; None unless it ties only nodes that are near each other."""
        parts, nodes = {}, arrangement.nodes
        for offset, diagonal in zip(matrix.offsets.tolist(), matrix.data):
            # SciPy numbers a diagonal by columns. By symmetry, that is the opposite one by rows.
            on_grid = arrangement.on_grid(diagonal)
            for link in arrangement.links(-offset):
                window = tuple([slice(max(-step, 0), k - max(step, 0)) for step, k in zip(link.shift, nodes)])
                part = on_grid[link.field][window]
                if not (part.item(part.size // 2) or part.any()):
                    continue
                if any(LONGEST_REACH < abs(step) < k - LONGEST_REACH for step, k in zip(link.shift, nodes)):
                    return None
                parts[link] = window, part
        coefficients = np.zeros((len(parts), *nodes))
        for row, (window, part) in zip(coefficients, parts.values()):
            row[window] = part
        return GridOperator(arrangement.fields, tuple(parts), coefficients)

    def strengths(self) -> list[float]:
        """How strongly the nodes are tied along each axis, to a vector that is smooth along the others."""
        totals = self.coefficients.reshape(len(self.links), -1).sum(axis=1).tolist()
        own = [(link.shift, total) for link, total in zip(self.links, totals) if link.field == link.other]
        return [
            abs(sum(total for shift, total in own if shift[axis] == 1)) for axis in range(len(self.shape) - 1)
        ]

    def coarsened(self, axis: int) -> GridOperator:
        """PᵀAP, where P interpolates linearly along one axis of space."""
        links, weights = _coarse_links(self.links, axis)
        fine = np.moveaxis(self.coefficients, axis + 1, 0)
        length, shape = len(fine), list(self.coefficients.shape)
        shape[axis + 1] = length // 2 + 1
        # The coefficients at the fine nodes before, at and after each coarse node.
        samples = np.zeros((3, *shape))
        before, at, after = np.moveaxis(samples, axis + 2, 1)
        at[: (length + 1) // 2] = fine[::2]
        before[1:] = after[:-1] = fine[1::2]
        coarse = weights @ samples.reshape(3 * len(self.links), -1)
        if not all(is_used := [bool(row[row.size // 2] or row.any()) for row in coarse]):
            links, coarse = tuple(compress(links, is_used)), coarse[is_used]
        return GridOperator(self.shape[0], links, coarse.reshape(len(links), *shape[1:]))

    def matrix(self, dtype: type[np.floating]) -> sparse.dia_array:
        """The matrix that acts on the flattened vectors."""
        strides = [prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        offsets = [-sum(map(int.__mul__, (b - a, *shift), strides)) for a, b, shift in self.links]
        rows = {offset: row for row, offset in enumerate(sorted(set(offsets)))}
        table, n = np.zeros((len(rows), *self.shape), dtype), prod(self.shape)
        for link, offset, coefficients in zip(self.links, offsets, self.coefficients.astype(dtype)):
            table[rows[offset], link.field] += coefficients  # On a tiny grid, two links may share a diagonal.
        return sparse.dia_array((table.reshape(len(rows), n), list(rows)), (n, n))


@lru_cache(maxsize=32)
def _coarse_links(links: tuple[Link, ...], axis: int) -> tuple[tuple[Link, ...], sparse.csr_array]:
    """The links after coarsening, and the map to their coefficients from the samples of the fine ones."""
    parts: dict[Link, list[tuple[int, float]]] = defaultdict(list)
    for side, (start, left) in enumerate(INTERPOLATION.items()):
        for k, (field, other, shift) in enumerate(links):
            for end, right in INTERPOLATION.items():
                step, is_between = divmod(start + shift[axis] - end, 2)
                if not is_between:
                    link = Link(field, other, (*shift[:axis], step, *shift[axis + 1 :]))
                    parts[link].append((side * len(links) + k, left * right))
    coarse = tuple(sorted(parts))  # In one order, so that the coarser levels find their answers cached.
    samples, weights = zip(*[part for link in coarse for part in parts[link]])
    starts = np.cumsum([0, *[len(parts[link]) for link in coarse]])
    return coarse, sparse.csr_array((weights, samples, starts), (len(parts), 3 * len(links)))


def restricted(values: Values, axis: int) -> Values:
    """Pᵀ times a vector, along one axis of space."""
    fine, shape = values.swapaxes(0, axis + 1), list(values.shape)
    shape[axis + 1] = len(fine) // 2 + 1
    result = np.zeros(shape, values.dtype)
    coarse, halves = result.swapaxes(0, axis + 1), 0.5 * fine[1::2]
    coarse[: (len(fine) + 1) // 2] = fine[::2]
    coarse[:-1] += halves
    coarse[1:] += halves
    return result


def interpolated(values: Values, axis: int, length: int) -> Values:
    """P times a vector, along one axis of space, which gets this length."""
    coarse, shape = values.swapaxes(0, axis + 1), list(values.shape)
    shape[axis + 1] = length
    result = np.empty(shape, values.dtype)
    fine = result.swapaxes(0, axis + 1)
    fine[::2] = coarse[: (length + 1) // 2]
    np.multiply(coarse[:-1] + coarse[1:], 0.5, out=fine[1::2])
    return result
