"""Two parts of a loop tape: the pattern of its sparse matrices, and its forward run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from trustopt._core import Indices, Vector, altered
from trustopt._tracer.graph.nodes import (
    CONSTANT,
    Array,
    Kernel,
    Node,
    Value,
)


class FixedPattern:
    """The fixed pattern of a square matrix whose entries come in blocks, repeats included."""

    def __init__(self, blocks: Sequence[tuple[Indices, Indices]], size: int) -> None:
        keys = [(columns * size + rows).ravel() for rows, columns in blocks]
        unique, self._places = np.unique(np.concatenate([np.zeros(0, int), *keys]), return_inverse=True)
        self.rows, self.columns = (unique % size).astype(np.int32), (unique // size).astype(np.int32)
        starts = self.columns.searchsorted(np.arange(size + 1)).astype(np.int32)
        self._pattern = sparse.csc_array((np.ones(unique.size), self.rows, starts), (size, size))
        self._pattern.has_canonical_format = True

    def matrix(self, blocks: Sequence[Array]) -> sparse.csc_array:
        """The matrix with these values in the blocks. Values at the same place add up."""
        data = np.bincount(self._places, np.concatenate([np.zeros(0), *blocks], axis=None), self.rows.size)
        return altered(self._pattern, data=data.astype(float, copy=False))


class ForwardRun:
    """Runs a recording forward. It keeps every value, so it is built in a fraction of a `Program`'s time."""

    def __init__(self, x: Node, nodes: list[Node], wanted: list[Node]) -> None:
        constants = list({arg: None for node in nodes for arg in node.args if arg.stage == CONSTANT})
        place = {node: k for k, node in enumerate([x, *constants, *nodes])}
        self._constants, self._wanted = [node.value for node in constants], [place[node] for node in wanted]
        # A step with two arguments has their places. Any other has a list of places, and None.
        self._code: list[tuple[Kernel, Any, int | None]] = [
            (node.op.kernel(node), place[args[0]], place[args[1]])
            if len(args := node.args) == 2
            else (node.op.kernel(node), [place[arg] for arg in args], None)
            for node in nodes
        ]

    def __call__(self, x: Vector) -> list[Value]:
        values = [x, *self._constants]
        for kernel, a, b in self._code:
            if b is not None:
                values.append(kernel(values[a], values[b]))
            else:
                values.append(kernel(values[a[0]]) if len(a) == 1 else kernel(*[values[k] for k in a]))
        return [values[k] for k in self._wanted]
