"""Factors a dense Hessian without its matrix: by its sparse extended form, or else hierarchically."""

import numpy as np

from trustopt._core import DenseMatrix, Hessian, Vector
from trustopt._linalg import hierarchical
from trustopt._linalg.cholesky import Layout, Solve
from trustopt._linalg.factorization import Factorizer, Pencil


def compress(H: Hessian, scale: Vector, factorizer: Factorizer) -> Pencil | None:
    """H, ready to be factored; None if it has neither form. `scale` has the variables' sizes."""
    if H.extended is None:
        return hierarchical.compress(H, scale)
    matrix = H.extended.matrix
    plan = factorizer.of_extended.plan(matrix)
    layout, entries = plan.layout, plan.entries_of(matrix)
    assert entries is not None
    packed = layout.pack(entries)
    return Pencil(_Leading(layout, H.n, matrix.shape[0], packed.size), packed, 1.0)


class _Leading:
    """A layout of `size` variables, seen from the first n. The others are eliminated in each solve."""

    def __init__(self, layout: Layout, n: int, size: int, packed_size: int) -> None:
        self._layout, self._n, self._size = layout, n, size
        self.kind, self.work, self.solve_work = layout.kind, layout.work, layout.solve_work
        self.diagonal = np.arange(packed_size)[layout.diagonal][:n]

    def pack(self, data: Vector) -> Vector:
        return self._layout.pack(data)

    def decompose(self, packed: Vector) -> Solve | None:
        if (solve_whole := self._layout.decompose(packed)) is None:
            return None

        def solve(r: DenseMatrix) -> DenseMatrix:
            whole = np.zeros((self._size, *r.shape[1:]))
            whole[: self._n] = r
            return solve_whole(whole)[: self._n]

        return solve
